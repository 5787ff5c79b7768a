import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxcbm as cbm
from jaxcbm._inference import objective
from jaxcbm._inference.band import band
from jaxcbm._inference.ranking import Ranking
from tests.records import records

GAMMA = cbm.GammaProcess(1.5, 1.5, 1.2)
WIENER = cbm.WienerProcess(1.0, 1.5, 0.8)


def estimates(process, noise):
    return {name: value for name, value, _ in (*process.numbers("process."), *noise.numbers("noise."))}


@pytest.mark.parametrize(
    ("kind", "numbers", "log_likelihood"),
    [
        ("gamma", {"shape": 0.0287836, "rate": 14.1241}, 69.6352),
        ("inverse_gaussian", {"mean": 0.00203791, "shape": 5.46005e-5}, 75.1154),
        ("wiener", {"drift": 0.00203791, "diffusion": 0.0126597}, 45.5195),
    ],
)
def test_the_lasers_match_scipy_and_surpyval(data_folder, kind, numbers, log_likelihood):
    lasers = pd.read_csv(data_folder / "laser.csv")
    fit = cbm.fit(lasers.hours, lasers.increase, lasers.unit, process=kind, exponent=1)
    assert {name: getattr(fit.process, name) for name in numbers} == pytest.approx(numbers, rel=1e-5)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-4)
    assert fit.aic == pytest.approx(4 - 2 * log_likelihood, abs=2e-4)
    if kind == "gamma":
        assert np.sqrt(np.diag(fit.covariance)) == pytest.approx([0.00257, 1.31], rel=4e-3)


def test_uneven_records_match_scipy():
    time, value, unit = records(GAMMA, units=18)
    kept = np.random.default_rng(1).random(len(time)) < 0.8
    time, value, unit = time[kept], value[kept], unit[kept]
    first = np.diff(unit, prepend=-1) != 0

    def loss(numbers):
        shape, rate, exponent = numbers
        step, rise = (x - np.where(first, 0, np.roll(x, 1)) for x in (time**exponent, value))
        return -stats.gamma.logpdf(rise, shape * step, scale=1 / rate).sum()

    best = optimize.minimize(loss, [1, 1, 1], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    axes = 1e-4 * np.eye(3)
    hessian = [
        [sum(s * t * loss(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-8 for a in axes]
        for b in axes
    ]
    fit = cbm.fit(time, value, unit)
    assert jax.tree.leaves(fit.process) == pytest.approx(best.x, rel=2e-5)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-7)
    assert fit.covariance == pytest.approx(np.linalg.inv(hessian), rel=0.01)
    assert fit.names == ("process.shape", "process.rate", "process.exponent")


@pytest.mark.parametrize(
    ("truth", "sigma", "known", "rounding", "repeats"),
    [
        pytest.param(GAMMA, 0, True, 0, 200, id="gamma, exact"),
        pytest.param(GAMMA, 1.0, False, 0, 50, id="gamma, sigma estimated", marks=pytest.mark.slow),
        pytest.param(
            cbm.InverseGaussianProcess(1, 2, 0.9),
            0.5,
            True,
            0,
            50,
            id="inverse Gaussian, sigma known",
            marks=pytest.mark.slow,
        ),
        pytest.param(WIENER, 1.0, False, 0, 200, id="Wiener, sigma estimated"),
        pytest.param(
            cbm.GammaProcess(1.5, 1.5),
            0,
            True,
            1.0,
            50,
            id="gamma, rounded to a mean step",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_estimates_recover_the_truth_and_intervals_cover_it(
    truth, sigma, known, rounding, repeats, monkeypatch
):
    monkeypatch.setattr(Ranking, "checked", lambda self, d_cm: self.fits[0])  # the checks change no estimate
    true, scores = estimates(truth, cbm.GaussianNoise(sigma)), []
    for seed in range(repeats):
        readings = records(truth, sigma, seed=seed, rounding=rounding)
        fit = cbm.fit(*readings, process=truth.kind, sigma=sigma if known else None)
        found = estimates(fit.process, fit.noise)
        scores.append([(found[name] - true[name]) / error for name, error in fit.standard_errors.items()])
    covered = np.mean(np.abs(scores) < 1.96, axis=0)
    print(f"bias in standard errors {np.mean(scores, axis=0).round(2)}, coverage {covered}")
    assert np.all(np.abs(np.mean(scores, axis=0)) < 0.5)
    assert np.all(covered >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / repeats))
    assert np.all(np.std(scores, axis=0) > 0.7), "the standard errors are too wide"


def test_it_says_when_the_readings_cannot_tell_sigma():
    readings = records(cbm.GammaProcess(12, 12), 0.01, seed=1)
    fit = cbm.fit(*readings, sigma=None)
    assert 0.01 < fit.sigma_below < 0.15
    assert any("cannot tell sigma" in note for note in fit.notes)
    at_bound = cbm.fit(*readings, sigma=fit.sigma_below)
    assert fit.log_likelihood - at_bound.log_likelihood == pytest.approx(1.92, abs=0.06)
    with pytest.raises(cbm.InputError, match="cannot tell sigma"):
        fit.study(20, cbm.Costs(1, 3, 30, 80))
    assert "noise.sigma" not in fit.study(20, cbm.Costs(1, 3, 30, 80), sigma=0.5).fit.names
    assert cbm.fit(*records(GAMMA, 1.0), sigma=None).sigma_below is None


def test_one_reading_of_each_unit_at_one_age_tells_neither_sigma_nor_exponent():
    time, value, unit = np.full(256, 5.0), np.random.default_rng(0).normal(10, 1, 256), np.arange(256)
    fit = cbm.fit(time, value, unit, process="wiener", exponent=1, sigma=None)
    assert fit.noise.sigma == 0
    assert fit.sigma_below == pytest.approx(np.std(value), rel=0.15)
    with pytest.raises(cbm.InputError, match="cannot tell the exponent"):
        cbm.fit(time, value, unit, process="wiener")


def test_wear_without_scatter_is_refused():
    time, _, unit = records(GAMMA)
    with pytest.raises(cbm.InputError, match="scatter"):
        cbm.fit(time, 2 * time, unit)
    with pytest.raises(cbm.InputError, match="scatter from noise"):
        cbm.fit(
            time, 2 * time + np.random.default_rng(0).normal(0, 0.5, 256), unit, process="wiener", sigma=1
        )


def test_a_lattice_too_coarse_is_refused_and_not_trusted(monkeypatch):
    monkeypatch.setattr(objective, "_LATTICES", (16,))
    with pytest.raises(cbm.LimitError, match="same level"):
        cbm.fit(*records(GAMMA, 3.0), sigma=3.0)


@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-100, 100), st.sampled_from([1, -1]), st.integers(0, 99))
def test_scales_start_direction_and_order_change_nothing(log_time, log_level, offset, sign, seed):
    time, value, unit = records(WIENER, 1.0)
    plain = cbm.fit(time, value, unit, process="wiener", sigma=None)
    order, hour, metre = np.random.default_rng(seed).permutation(256), 10.0**log_time, 10.0**log_level
    shown = metre * (offset + sign * value[order])
    fit = cbm.fit(hour * time[order], shown, unit[order], process="wiener", sigma=None, start=metre * offset)
    assert fit.direction == ("rising" if sign > 0 else "falling")
    assert fit.process.exponent == pytest.approx(plain.process.exponent, rel=1e-6)
    assert fit.process.drift * hour**fit.process.exponent == pytest.approx(
        metre * plain.process.drift, rel=1e-6
    )
    assert fit.noise.sigma == pytest.approx(metre * plain.noise.sigma, rel=1e-6)
    assert fit.log_likelihood + 256 * np.log(metre) == pytest.approx(plain.log_likelihood, abs=1e-6)


def test_units_may_each_have_a_start_of_their_own():
    time, value, unit = records(GAMMA, readings=15)
    starts = np.random.default_rng(0).normal(12, 2, 16)
    fit = cbm.fit(np.r_[time, np.zeros(16)], np.r_[starts[unit] - value, starts], np.r_[unit, np.arange(16)])
    assert (fit.start, fit.direction) == (pytest.approx(starts.mean()), "falling")
    assert fit.log_likelihood == pytest.approx(cbm.fit(time, value, unit).log_likelihood, abs=1e-7)
    assert fit.study(-10, cbm.Costs(1, 3, 30, 80)).problem.d_cm == pytest.approx(starts.mean() + 10)


def test_float32_users_get_the_same_fit_and_keep_their_setting():
    with jax.enable_x64(False):
        fit = cbm.fit(*records(GAMMA))
        assert not jax.config.jax_enable_x64
    assert fit.process == cbm.fit(*records(GAMMA)).process


def test_the_band_holds_nine_readings_in_ten():
    time, value, unit = records(WIENER, 1.0)
    fit = cbm.fit(time, 50 - value, unit, process="wiener", sigma=1.0, start=50)
    found = band(fit)
    clock = found.age**fit.process.exponent
    law = stats.norm(50 - fit.process.drift * clock, np.sqrt(fit.process.diffusion**2 * clock + 1))
    assert found.mean == pytest.approx(law.mean())
    assert law.cdf(found.low) == pytest.approx(0.05, abs=0.01)
    assert law.cdf(found.high) == pytest.approx(0.95, abs=0.01)


def test_it_warns_if_each_unit_has_a_pace_of_its_own():
    time, value, unit = records(GAMMA)
    assert not any("units differ" in note for note in cbm.fit(time, value, unit).notes)
    assert any("units differ" in note for note in cbm.fit(time, value * (1 + unit % 2), unit).notes)
