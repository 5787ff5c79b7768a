"""A spread, a clock and covariates in the fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxcbm as cbm
from benchmarks import recovery
from tests.records import records

GAMMA, WIENER, COSTS = cbm.GammaProcess(3, 3), cbm.WienerProcess(1.0, 0.5), cbm.Costs(1, 3, 30, 80)
STEADY = {"process": "wiener", "exponent": 1}
NORMAL = np.linspace(-7, 7, 701)


@pytest.mark.parametrize("sigma", [0, pytest.param(1e-5, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("kind", "numbers", "spread", "log_likelihood"),
    [
        ("gamma", {"shape": 0.0391396, "rate": 19.5656}, 0.189212, 93.40205),
        ("inverse_gaussian", {"mean": 0.00200182, "shape": 7.49076e-5}, 0.185668, 98.18983),
        ("wiener", {"drift": 0.00199706, "diffusion": 0.0105845}, 0.197991, 73.99971),
    ],
)
def test_the_lasers_match_scipy(data_folder, kind, numbers, spread, log_likelihood, sigma):
    lasers = pd.read_csv(data_folder / "laser.csv")
    fit = cbm.fit(
        lasers.hours, lasers.increase, lasers.unit, process=kind, exponent=1, sigma=sigma, spread=None
    )
    assert {name: getattr(fit.process, name) for name in numbers} == pytest.approx(numbers, rel=1e-4)
    assert fit.spread == pytest.approx(spread, rel=1e-4)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-3 if sigma else 1e-5)
    study = fit.study(10, COSTS)
    assert (study.problem.spread, study.fit.names[-1]) == (fit.spread, "spread")


@pytest.mark.parametrize(("spread", "readings"), [(0.3, 16), (1.0, 2)])
def test_a_spread_under_noise_is_the_mean_of_the_joint_normal_over_the_pace(spread, readings):
    time, value, unit = records(WIENER, 0.4, spread=spread, units=256 // readings, readings=readings)
    fit = cbm.fit(time, value, unit, **STEADY, sigma=0.4, spread=None)
    time, value = time.reshape(-1, readings), value.reshape(-1, readings)
    strengths, axes = np.linalg.eigh(np.minimum(time[:, None], time[..., None]))
    ages, levels = (np.einsum("uij,ui->uj", axes, part) for part in (time, value))

    def log_likelihood(drift, diffusion, spread):
        pace = np.exp(spread * NORMAL)[:, None, None]
        terms = stats.norm.logpdf(
            levels, pace * drift * ages, np.sqrt(pace * diffusion**2 * strengths + 0.16)
        )
        return special.logsumexp(terms.sum(2), 0, b=0.02 * stats.norm.pdf(NORMAL)[:, None]).sum()

    estimates = np.array([fit.process.drift, fit.process.diffusion, fit.spread])
    assert fit.log_likelihood == pytest.approx(log_likelihood(*estimates), abs=0.015)
    for shift in np.linalg.cholesky(fit.covariance).T / 10:
        ahead, behind = (
            log_likelihood(*estimates + way * shift) - log_likelihood(*estimates) for way in (1, -1)
        )
        assert (ahead + behind, ahead - behind) == pytest.approx((-0.01, 0), abs=2e-3)


def test_a_spread_of_none_leaves_the_study_without_one_and_a_given_one_is_kept():
    readings = records(WIENER, seed=1)
    none, given = (cbm.fit(*readings, **STEADY, spread=spread) for spread in (None, 0.25))
    assert (none.spread, none.study(20, COSTS).problem.spread, "spread" in none.names) == (0, None, False)
    assert (given.study(20, COSTS).problem.spread, "spread" in given.names) == (0.25, False)
    assert given.log_likelihood < none.log_likelihood


def test_straight_paths_under_noise_keep_their_spread():
    time, value, unit = records(cbm.WienerProcess(1, 1e-6), 0.3, spread=0.3)
    fit = cbm.fit(time, value, unit, **STEADY, sigma=None, spread=None)
    assert (fit.spread, fit.noise.sigma) == pytest.approx((0.3, 0.3), rel=0.35)
    assert any("as smoothly as the readings can show" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("truth", "formula"),
    [
        (cbm.ExponentialClock(0.15), lambda t, growth: np.expm1(growth * t) / growth),
        (
            cbm.ThreeStageClock(8, 1.5, 11, 5),
            lambda t, a, time, onset, p: (
                t + a * time * (1 - np.exp(-t / time)) + t * (t / onset) ** p / (p + 1)
            ),
        ),
    ],
)
def test_the_clock_is_chosen_and_its_estimates_match_scipy(truth, formula):
    time, value, unit = records(GAMMA, clock=truth.at, seed=1)
    fit = cbm.fit(time, value, unit, clock="auto")
    names = [name for name, _, _ in truth.numbers("clock.")]
    assert (type(fit.clock), fit.names) == (type(truth), ("process.shape", "process.rate", *names))

    def loss(x):
        shape, rate, *clock = np.exp(x)
        step, rise = (np.diff(part.reshape(16, 16), prepend=0) for part in (formula(time, *clock), value))
        return -stats.gamma.logpdf(rise, shape * step, scale=1 / rate).sum()

    best = optimize.minimize(loss, np.log([3, 3, *(x for _, x, _ in truth.numbers())]))
    estimates = [fit.process.shape, fit.process.rate, *(x for _, x, _ in fit.clock.numbers())]
    assert estimates == pytest.approx(np.exp(best.x), rel=1e-3)
    assert fit.study(60, COSTS).problem.clock == fit.clock


def test_steady_wear_gets_no_clock_and_a_missing_stage_is_said():
    assert cbm.fit(*records(GAMMA), clock="auto").clock is None
    runs_in = cbm.ThreeStageClock(8, 1.5, 1e3, 5)
    fit = cbm.fit(*records(GAMMA, clock=runs_in.at), clock="three_stage", exponent=1)
    assert (fit.clock.run_in, fit.clock.run_in_time) == pytest.approx((8, 1.5), rel=0.25)
    assert any("do not show all of the clock" in note for note in fit.notes)


def test_covariates_match_scipy_and_the_covariance_is_that_at_the_conditions():
    celsius, coated = np.repeat([40.0, 60, 80, 100], 4), np.arange(16) % 2

    def log_pace(energy, coating):
        return energy / 8.617333262e-5 * (1 / 298.15 - 1 / (celsius + 273.15)) + coating * (coated - 1)

    time, value, unit = records(GAMMA, pace=np.exp(log_pace(0.3, -0.5)))
    conditions = {"celsius": celsius[unit], "coat": np.array(["bare", "zinc"])[coated[unit]]}
    at = {"celsius": 25, "coat": "Zinc"}
    fit = cbm.fit(time, value, unit, exponent=1, covariates=conditions, laws={"celsius": "arrhenius"}, at=at)

    def loss(x):
        step, rise = (np.diff(part.reshape(16, 16), prepend=0) for part in (time, value))
        return -stats.gamma.logpdf(
            rise, x[0] * np.exp(log_pace(*x[2:]))[:, None] * step, scale=1 / x[1]
        ).sum()

    heat, coat = fit.covariates
    found = np.array([fit.process.shape, fit.process.rate, heat.coefficient, -coat.coefficient["bare"]])
    axes = 1e-4 * np.eye(4)
    hessian = [
        [sum(s * t * loss(found + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-8 for a in axes]
        for b in axes
    ]
    covariance = np.linalg.inv(hessian)
    assert fit.log_likelihood == pytest.approx(-loss(found), abs=1e-7)
    assert loss(found) - optimize.minimize(loss, found).fun < 1e-6
    assert fit.study(50, COSTS).fit.covariance == pytest.approx(covariance[:2, :2], rel=0.01)
    errors = [heat.standard_error, coat.standard_error["bare"]]
    assert errors == pytest.approx(np.sqrt(np.diag(covariance)[2:]), rel=0.01)
    assert sorted(fit.unit_pace) == pytest.approx(sorted(np.exp(log_pace(*found[2:]))))
    assert any("celsius = 25 lies outside the readings' 40 to 100" in note for note in fit.notes)


UNIT = np.repeat(np.arange(16), 16)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"covariates": {"load": UNIT}, "laws": {"load": "arhenius"}}, "did you mean 'arrhenius'"),
        ({"covariates": {"load": UNIT}, "laws": {"load": "power"}}, "load must be a finite number above 0"),
        ({"covariates": {"load": UNIT}, "at": {"lode": 1}}, "did you mean 'load'"),
        ({"covariates": {"load": UNIT}, "at": {"load": "high"}}, "load must be a finite number"),
        ({"covariates": {"load": UNIT[1:]}}, "one entry for each of the 256"),
        ({"covariates": {"load": np.arange(256)}}, "index 1: unit 0 has load = 1 here and 0 above"),
        ({"covariates": {"load": np.where(UNIT == 3, np.nan, UNIT)}}, "unit 3 has no load"),
        ({"covariates": {"load": 0 * UNIT}}, "every unit has load = 0"),
        ({"covariates": {"load": UNIT, "heat": 2 * UNIT}}, "load and heat change together"),
        ({"covariates": {"site": ["a"] * 128 + ["b"] * 128}, "at": {"site": "c"}}, "no unit has site = c"),
        ({"covariates": {"temp_k": UNIT}, "laws": {"temp_k": "arrhenius"}}, "takes degrees Celsius"),
        ({"covariates": [UNIT]}, "covariates must be a dict"),
        ({"clock": "three stages"}, "did you mean 'three_stage'"),
        ({"spread": -1}, "spread must be"),
    ],
)
def test_bad_parts_are_named(arguments, words):
    with pytest.raises(cbm.InputError, match=words):
        cbm.fit(*records(GAMMA), **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("case", recovery.CASES)
def test_estimates_recover_the_truth(case):
    is_slow = case in (recovery.failures, recovery.censored_readings, recovery.nominal_start)
    scores = recovery.scores(case, 6 if is_slow else 20)
    assert np.all(np.isnan(scores).mean(axis=0) <= 0.25)  # a number that is held has no score
    assert np.all(np.abs(np.nanmean(scores, axis=0)) < 1.5)
    assert 0.5 < np.nanmean(scores**2) ** 0.5 < 1.6
