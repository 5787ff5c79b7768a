"""Failures, censored readings, shots and nominal starts, against SciPy's likelihood of the same rows."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxcbm as cbm
from jaxcbm._inference.histories import histories_of
from tests.records import records

GAMMA, WIENER = cbm.GammaProcess(1.5, 1.5), cbm.WienerProcess(1.0, 0.6)
SIZE = {"units": 16, "readings": 8}


def table(process, sigma=0.0, **more):
    return (part.reshape(16, 8) for part in records(process, sigma, **SIZE, **more))


def assert_is_peak(fit, log_likelihood, estimates, tolerance):
    """The fit has SciPy's value, and lies within a tenth of a standard error of SciPy's peak."""
    assert fit.log_likelihood == pytest.approx(log_likelihood(*estimates), abs=tolerance)
    best = optimize.minimize(lambda x: -log_likelihood(*np.exp(x)), np.log(estimates), options={"gtol": 1e-2})
    assert -best.fun - log_likelihood(*estimates) < 0.005


def test_limits_and_failures_of_exact_gamma_wear():
    time, value, unit = table(GAMMA)
    failed, below = value > 6, value < 1.2
    kept = np.cumsum(failed, axis=1) <= 1
    shown = np.where(failed, np.nan, np.maximum(value, 1.2))
    marks = {"censored": -1 * below[kept], "failed": failed[kept]}
    fit = cbm.fit(time[kept], shown[kept], unit[kept], exponent=1, d_cm=6, **marks)
    nodes, weights = np.polynomial.legendre.leggauss(200)
    hidden = 1.2 * np.sin(np.pi / 4 * (nodes + 1)) ** 2
    weights = weights * 1.2 * np.pi / 4 * np.sin(np.pi / 2 * (nodes + 1))

    def log_likelihood(shape, rate):
        total = 0
        for ages, levels, is_below, is_read in zip(time, value, below, ~below & ~failed, strict=True):
            t, x, last = ages[is_read], levels[is_read], max(ages[is_below], default=0)
            total += stats.gamma.logpdf(np.diff(x), shape * np.diff(t), scale=1 / rate).sum()
            first = stats.gamma.pdf(x[0] - hidden * (last > 0), shape * (t[0] - last), scale=1 / rate)
            total += np.log(
                weights @ (first * stats.gamma.pdf(hidden, shape * last, scale=1 / rate))
                if last
                else first[0]
            )
            if levels[-1] > 6:
                total += stats.gamma.logsf(6 - x[-1], shape * (ages[levels > 6][0] - t[-1]), scale=1 / rate)
        return total

    assert min(below.sum(), failed.any(axis=1).sum()) > 10
    assert_is_peak(fit, log_likelihood, [fit.process.shape, fit.process.rate], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_noisy_wiener_wear_censored_at_both_ends(sign):
    time, value, unit = table(WIENER, 0.3)
    side = np.zeros(value.shape, int)
    side[:, 0], side[:, -1] = -1 * (value[:, 0] < 1), 1 * (value[:, -1] > 8)
    shown = np.where(side == 0, value, np.where(side < 0, 1, 8))
    readings = time.ravel(), 20 + sign * shown.ravel(), unit.ravel()
    fit = cbm.fit(*readings, process="wiener", exponent=1, sigma=0.3, start=20, censored=sign * side.ravel())
    total = 0
    for t, y, s in zip(time, shown, side, strict=True):
        joint, read = fit.process.diffusion**2 * np.minimum.outer(t, t) + 0.09 * np.eye(8), s == 0
        miss, gain = y - fit.process.drift * t, np.linalg.solve(joint[read][:, read], joint[read][:, ~read]).T
        total += stats.multivariate_normal(cov=joint[read][:, read]).logpdf(miss[read])
        if not read.all():
            left = (joint[~read][:, ~read] - gain @ joint[read][:, ~read]) * np.outer(s[~read], s[~read])
            total += stats.multivariate_normal(cov=left).logcdf(s[~read] * (gain @ miss[read] - miss[~read]))
    assert fit.log_likelihood == pytest.approx(total, abs=2e-3)


@pytest.mark.slow
def test_wiener_wear_fails_when_it_first_touches_the_level():
    time, value, unit = table(WIENER)
    failed = np.cumsum(np.maximum.accumulate(value, axis=1) > 5, axis=1)
    kept, shown = failed <= 1, np.where(failed, np.nan, value)
    fit = cbm.fit(
        time[kept], shown[kept], unit[kept], process="wiener", exponent=1, failed=failed[kept], d_cm=5
    )
    drift, variance = fit.process.moments()
    step, after, before = np.diff(time, prepend=0), 5 - value, 5 - np.pad(value, ((0, 0), (1, 0)))[:, :-1]
    s, a, b = (part[failed == 0] for part in (step, after, before))
    lasted = stats.norm.logpdf(b - a, drift * s, np.sqrt(variance * s)) + np.log1p(
        -np.exp(-2 * a * b / variance / s)
    )
    s, b = step[failed == 1], before[failed == 1]
    passage = stats.invgauss.logcdf(s, variance / drift / b, scale=b**2 / variance)
    assert fit.log_likelihood == pytest.approx(lasted.sum() + passage.sum(), abs=1e-5)


@pytest.mark.slow
def test_a_noisy_reading_past_the_failure_level_may_come_before_the_failure():
    time, value, unit = table(WIENER)
    failed = np.cumsum(np.maximum.accumulate(value, axis=1) > 5, axis=1)
    shown = np.where(failed, np.nan, value + np.random.default_rng(0).normal(0, 0.5, value.shape))
    rows = [part[failed <= 1] for part in (time, shown, unit, failed)]
    assert np.any(shown > 5)
    fit = cbm.fit(*rows[:3], process="wiener", exponent=1, sigma=0.5, failed=rows[3], d_cm=5)
    assert fit.process.moments() == pytest.approx((1, 0.36), abs=0.25)


@pytest.mark.slow
def test_a_gauge_may_run_out_before_a_unit_fails():
    time, value, unit = table(GAMMA)
    failed = np.cumsum(value > 7, axis=1)
    columns = time, np.where(failed, np.nan, np.minimum(value, 5)), unit, failed, 1 * (value > 5)
    rows = [part[failed <= 1] for part in columns]
    fit = cbm.fit(*rows[:3], exponent=1, failed=rows[3], censored=rows[4], d_cm=7)
    assert abs(fit.process.shape - 1.5) < 2.5 * fit.standard_errors["process.shape"]
    assert fit.process.moments()[0] == pytest.approx(1, abs=0.15)


def test_shots_and_a_nominal_start_of_wiener_wear():
    time, value, unit = table(WIENER)
    random = np.random.default_rng(0)
    time, value, unit = (np.repeat(part, [1, 2, 3, 1, 2, 2, 1, 3], axis=1) for part in (time, value, unit))
    wall = 50 - value - random.normal(-3, 1, (16, 1)) + random.normal(0, 0.2, value.shape)
    readings = np.r_[time.ravel(), [0] * 16], np.r_[wall.ravel(), [50] * 16], np.r_[unit.ravel(), :16]
    fit = cbm.fit(*readings, process="wiener", exponent=1, sigma=None)

    def log_likelihood(drift, diffusion, sigma, start, deviation):
        covariances = (
            deviation**2 + diffusion**2 * np.minimum(time[:, None], time[..., None]) + sigma**2 * np.eye(15)
        )
        miss = (wall - start + drift * time)[..., None]
        return (
            -(
                np.linalg.slogdet(2 * np.pi * covariances)[1].sum()
                + np.sum(miss * np.linalg.solve(covariances, miss))
            )
            / 2
        )

    estimates = [fit.process.drift, fit.process.diffusion, fit.noise.sigma, fit.start, fit.start_deviation]
    assert_is_peak(fit, log_likelihood, estimates, 1e-6)
    assert estimates == pytest.approx([1, 0.6, 0.2, 53, 1], rel=0.3)
    assert cbm.fit(*readings, process="wiener", exponent=1, sigma=None, start=50).start == 50


@pytest.mark.slow
def test_a_nominal_start_of_exact_gamma_wear():
    time, value, unit = table(GAMMA)
    wear = value + np.random.default_rng(0).normal(-2, 0.7, (16, 1))
    fit = cbm.fit(
        np.r_[time.ravel(), [0] * 16],
        50 - np.r_[wear.ravel(), [0] * 16],
        np.r_[unit.ravel(), :16],
        exponent=1,
    )
    shape, scale, start = (
        fit.process.shape,
        1 / fit.process.rate,
        stats.norm(50 - fit.start, fit.start_deviation),
    )
    total = stats.gamma.logpdf(np.diff(wear), shape * np.diff(time), scale=scale).sum()
    firsts = integrate.quad_vec(
        lambda q: start.pdf(wear[:, 0] - stats.gamma.ppf(q, shape * time[:, 0], scale=scale)), 0, 1, 1e-5
    )
    assert fit.log_likelihood == pytest.approx(total + np.log(firsts[0]).sum(), abs=1e-3)
    assert fit.start == pytest.approx(52, abs=0.6)


TIME, VALUE = [1, 2, 3, 4, 5, 6], [1.1, 1.9, 3.2, 4.0, 5.3, np.nan]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"failed": [0, 0, 0, 0, 0, 1]}, "index 5: unit 1 has failed; give `d_cm`"),
        ({"failed": [0, 0, 1, 0, 0, 0], "d_cm": 9}, "index 3: unit 1 is read after it failed"),
        ({"failed": [0, 1]}, "failed must have one entry for each of the 6"),
        ({"censored": [0, 0, 2, 0, 0, 0]}, "index 2 holds 2"),
        ({"censored": ["<"] * 6}, "censored must hold numbers"),
        (
            {"censored": [0, 0, -1, 0, 0, 0], "value": [1, 2, 1.5, 4, 5, 6.2]},
            "goes back across the gauge's limit",
        ),
        ({"censored": [-1] * 6}, "at least 3 readings"),
        ({"time": [1, 1, 2, 2, 3, 4]}, "give a `sigma` above 0 if they are repeated shots"),
        ({"spread": None}, "one unit cannot show how units differ"),
    ],
)
def test_bad_rows_are_named(arguments, words):
    with pytest.raises(cbm.InputError, match=words):
        cbm.fit(**{"time": TIME, "value": VALUE, "exponent": 1, **arguments})


def test_a_reading_past_failure_is_kept_and_one_short_of_it_is_not():
    past, short = (histories_of(TIME, [*VALUE[:5], last], failed=[0] * 5 + [1], d_cm=6) for last in (6.4, 6))
    assert (past.wear[-1], len(past.limits.age)) == (6.4, 0)
    assert (short.wear[-1], list(short.limits.age)) == (5.3, [6])


def test_a_unit_that_was_read_past_failure_counts_by_its_readings_alone():
    histories = histories_of(TIME, VALUE, failed=[0] * 5 + [1], d_cm=5)
    assert (histories.wear[-1], len(histories.limits.age)) == (5.3, 0)


def test_units_that_were_merged_are_not_taken_for_shots():
    time, value, unit = records(cbm.GammaProcess(30, 30))
    time = np.tile(np.arange(1, 17), 16)
    with pytest.raises(cbm.InputError, match="too far apart for repeated shots"):
        histories_of(time, value * (1 + unit % 2), unit // 2)


def test_only_smoothed_readings_are_thinned():
    time, value, unit = records(GAMMA, units=3, readings=320)
    assert len(histories_of(time, value, unit).age) == 960
    age = np.arange(1, 321)
    smooth = np.concatenate([np.polyval(np.polyfit(age, path, 9), age) for path in value.reshape(3, -1)])
    thinned = histories_of(np.tile(age, 3), smooth, unit)
    assert len(thinned.age) < 150
    assert "smooth curves" in thinned.notes[-1]
