"""One unit's log likelihood: against SciPy, against `fit`, and inside JAX programs."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxcbm as cbm
from tests.inference.lattice import clock, increment, lasting
from tests.inference.test_filtering import CLOCK, by_integration
from tests.records import records

GAMMA, INVERSE, WIENER = (
    cbm.GammaProcess(1.5, 1.5),
    cbm.InverseGaussianProcess(1, 2),
    cbm.WienerProcess(1, 0.6),
)
TIME, VALUE = np.array([0.8, 2.0, 2.9, 4.5]), np.array([0.5, 2.3, 2.6, 4.9])
STAGES = cbm.ThreeStageClock(run_in=2, run_in_time=0.7, onset=5, power=3)
slow = pytest.mark.slow


def problem_of(process, sigma=0.4, *, bias=None, growth=None, d_cm=6, **more):
    return cbm.Problem(process, d_cm, cbm.GaussianNoise(sigma, bias, growth), cbm.Costs(1, 3, 30, 80), **more)


def total(problem, time, value, unit, **marks):
    rows = (unit == each for each in np.unique(unit))
    return sum(
        cbm.log_likelihood(problem, time[own], value[own], **{name: x[own] for name, x in marks.items()})
        for own in rows
    )


def exact_by_scipy(problem, time, value, pace=1.0):
    steps = pace * np.diff(clock(problem, time), prepend=0)
    return increment(problem.process, steps).logpdf(np.diff(value, prepend=0)).sum()


def joint_normal(problem, time, value):
    (drift, variance), shown, noise = problem.process.moments(), clock(problem, time), problem.noise
    covariance = variance * np.minimum.outer(shown, shown) + noise.sigma**2 * np.eye(len(time))
    return stats.multivariate_normal(drift * shown + (noise.bias or 0), covariance).logpdf(value)


def over_paces(log_likelihood, spread, count=401):
    normal = np.linspace(-8, 8, count)
    terms = [log_likelihood(np.exp(spread * each)) for each in normal] + stats.norm.logpdf(normal)
    return special.logsumexp(terms) + np.log(normal[1] - normal[0])


@pytest.mark.parametrize("process", [GAMMA, pytest.param(INVERSE, marks=slow), WIENER])
def test_exact_readings_have_the_density_of_their_increments(process):
    problem = problem_of(process, 0)
    expected = exact_by_scipy(problem, TIME, VALUE)
    assert cbm.log_likelihood(problem, TIME, VALUE) == pytest.approx(expected, abs=1e-10)
    # Order, gaps, the start, a reading given twice and the failure level change nothing.
    time, value = [4.5, np.nan, 0, 2, 0.8, 2, 9, 2.9], [4.9, np.nan, 0, 2.3, 0.5, 2.3, np.nan, 2.6]
    assert cbm.log_likelihood(problem.replace(d_cm=1e-3), time, value) == pytest.approx(expected, abs=1e-10)
    assert cbm.log_likelihood(problem, [], []) == 0


def test_noisy_wiener_wear_is_jointly_normal_with_shots_a_bias_and_a_clock():
    problem = problem_of(WIENER.replace(exponent=1.2), bias=0.3, clock=STAGES)
    time, value = np.array([2, 0, 0.8, 2, 4.5, 0, 2]), np.array([3.3, 0.2, 1.5, 4.1, 8.9, -0.4, 3.6])
    assert cbm.log_likelihood(problem, time, value) == pytest.approx(
        joint_normal(problem, time, value), abs=1e-10
    )


@pytest.mark.parametrize("kind", [cbm.GammaProcess, pytest.param(cbm.InverseGaussianProcess, marks=slow)])
def test_noisy_monotone_wear_equals_brute_force(kind):
    for steadiness, sigma, values in (1.5, 0.5, [0.9, 1.7, 3.1]), (0.15, 0.3, [-0.2, 2.9, 2.8]):
        problem = problem_of(kind.from_moments(1, 1 / steadiness, 1), sigma)
        expected = by_integration(kind, steadiness, sigma, values)
        assert cbm.log_likelihood(problem, CLOCK, values) == pytest.approx(expected, abs=1e-6)


def test_a_spread_is_the_mean_over_the_pace():
    for spread, speed in (0.05, 1), (0.4, 3), (1.5, 0.2):
        problem, value = problem_of(GAMMA, 0, spread=spread), speed * VALUE
        expected = over_paces(lambda pace: exact_by_scipy(problem, TIME, value, pace), spread)  # noqa: B023
        assert cbm.log_likelihood(problem, TIME, value) == pytest.approx(expected, abs=1e-4)


@slow
def test_limits_failures_and_a_growing_error_equal_scipys_integrals():
    problem = problem_of(GAMMA, 0.3, bias=0.2, growth=0.1)
    first, second = increment(GAMMA, 2.0), increment(GAMMA, 3.0)

    def shown(level):
        return stats.norm(level + 0.2, np.hypot(0.3, 0.1 * level))

    def assert_is(weight, upto, *readings, **marks):
        expected = np.log(integrate.quad(lambda x: first.pdf(x) * weight(x), 0, upto, points=[2, 4])[0])
        assert cbm.log_likelihood(problem, *readings, **marks) == pytest.approx(expected, abs=1e-4)

    assert_is(lambda x: shown(x).pdf(5.8), 6, [2], [5.8], failed=[0])
    assert_is(lambda x: shown(x).cdf(1), 6, [2], [1], censored=[-1], failed=[0])
    assert_is(lambda x: shown(x).pdf(3) * second.sf(6 - x), 6, [2, 5], [3, np.nan], failed=[0, 1])
    assert_is(lambda x: shown(x).sf(3) * second.sf(6 - x), 6, [2, 5], [3, 5], censored=[1, 0], failed=[0, 1])
    # A unit that is read past failure counts by its readings alone.
    assert_is(lambda x: shown(x).pdf(6.5), 30, [2, 5], [6.5, np.nan], failed=[0, 1])
    assert_is(lambda x: shown(x).pdf(6.5), 30, [2], [6.5], failed=[1])


@slow
def test_wiener_wear_fails_when_it_first_touches_the_level_at_any_pace():
    problem = problem_of(WIENER, 0, spread=0.5)

    def by_scipy(pace):
        lasted = np.log1p(-np.exp(-2 * 6 * 1.5 / (0.36 * 3 * pace)))
        failing = stats.invgauss.logcdf(2 * pace, 0.36 / 1.5, scale=1.5**2 / 0.36)
        return increment(WIENER, 3 * pace).logpdf(4.5) + lasted + failing

    found = cbm.log_likelihood(problem, [3, 5], [4.5, np.nan], failed=[0, 1])
    assert found == pytest.approx(over_paces(by_scipy, 0.5), abs=1e-4)
    # With no reading, the likelihood is a cliff in the pace.
    expected = over_paces(lambda pace: np.log(np.maximum(1 - lasting(WIENER, 5 * pace, 6), 1e-300)), 0.5)
    assert cbm.log_likelihood(problem, [5], [np.nan], failed=[1]) == pytest.approx(expected, abs=1e-4)


def problem_from(fit, d_cm=6):
    return problem_of(fit.process, fit.noise.sigma, d_cm=d_cm, spread=fit.spread or None, clock=fit.clock)


def test_the_sum_over_units_is_the_fits():
    readings = records(GAMMA.replace(exponent=1.2), spread=0.3)
    fit = cbm.fit(*readings, spread=None)
    assert total(problem_from(fit), *readings) == pytest.approx(fit.log_likelihood, abs=1e-4)


@slow
def test_the_sum_over_units_is_the_fits_with_noise_and_shots():
    time, value, unit = (np.repeat(part, 2) for part in records(GAMMA, readings=8))
    value = value + np.random.default_rng(0).normal(0, 0.4, value.shape)
    fit = cbm.fit(time, value, unit, sigma=None, exponent=1)
    assert total(problem_from(fit), time, value, unit) == pytest.approx(fit.log_likelihood, abs=1e-5)


@slow
def test_the_sum_over_units_is_the_fits_with_limits_and_failures():
    time, value, unit = records(GAMMA, readings=8)
    failures = np.cumsum(value.reshape(16, 8) > 6, axis=1).ravel()
    shown, kept = np.where(failures, np.nan, np.maximum(value, 1.2)), failures <= 1
    readings = time[kept], shown[kept], unit[kept]
    marks = {"censored": -1 * (value < 1.2)[kept], "failed": failures[kept]}
    fit = cbm.fit(*readings, exponent=1, d_cm=6, **marks)
    assert total(problem_from(fit), *readings, **marks) == pytest.approx(fit.log_likelihood, abs=1e-3)


def padded_units(problem):
    """Four units with 6, 6, 3 and no readings."""
    time, value, _ = (
        x.reshape(4, 6) for x in records(problem.process, problem.noise.sigma, units=4, readings=6)
    )
    value[2, ::2] = value[3] = time[3] = time[2, 4] = np.nan
    return time, value


def of_unit(problem, time, value, censored=None, failed=None):
    return cbm.log_likelihood(problem, time, value, censored=censored, failed=failed)


OF_UNITS = jax.jit(jax.vmap(jax.value_and_grad(of_unit), (None, 0, 0, 0, 0)))


def assert_slopes_are_differences(problem, *rows):
    (values, slopes), (leaves, structure) = OF_UNITS(problem, *rows), jax.tree.flatten(problem)
    assert values[3] == 0
    for at, slope in enumerate(jax.tree.leaves(slopes)):
        moved = ([x + step * (index == at) for index, x in enumerate(leaves)] for step in (1e-5, -1e-5))
        ahead, behind = (OF_UNITS(structure.unflatten(each), *rows)[0] for each in moved)
        np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, rtol=1e-4, atol=1e-4)
    return values, slopes


@pytest.mark.parametrize(
    "problem",
    [
        problem_of(WIENER),
        pytest.param(problem_of(GAMMA, bias=0.1, clock=STAGES), marks=slow),
        pytest.param(problem_of(INVERSE, spread=0.3, clock=cbm.ExponentialClock(0.05)), marks=slow),
    ],
)
def test_the_slopes_of_padded_units_are_differences(problem):
    assert_slopes_are_differences(problem, *padded_units(problem), None, None)


@slow
def test_the_slopes_with_limits_and_failures_are_differences():
    problem = problem_of(GAMMA, growth=0.05, d_cm=5)
    time, value = padded_units(problem)
    failures, censored = np.cumsum(value > 5, axis=1), -1 * (value < 1.2)
    value, failed = np.where(failures, np.nan, np.maximum(value, 1.2)), (failures == 1) & (value > 5)
    assert failed.any() and censored.any()
    _, slopes = assert_slopes_are_differences(problem, time, value, censored, failed)
    assert np.abs(slopes.d_cm).max() > 0.1


@slow
def test_a_traced_sigma_may_be_zero():
    problem = problem_of(GAMMA, 0, bias=0, clock=STAGES)
    time, value = padded_units(problem)
    values, slopes = OF_UNITS(problem, time, value, None, None)
    assert values[0] == pytest.approx(exact_by_scipy(problem, time[0], value[0]), abs=1e-10)
    assert np.isfinite(jax.tree.leaves(slopes)).all() and (slopes.noise.sigma == 0).all()


def test_an_invalid_unit_is_nan_and_adds_nothing_where_it_is_masked():
    problem = problem_of(WIENER)
    time, value = padded_units(problem)
    good = OF_UNITS(problem, time, value, None, None)[1].process.drift
    time[0, 2], value[1, 0] = -1, np.inf
    values, slopes = OF_UNITS(problem, time, value, None, None)
    assert np.isnan(values[:2]).all() and np.isnan(slopes.process.drift[:2]).all()

    @jax.jit
    @jax.grad
    def slope(drift):
        values = jax.vmap(of_unit, (None, 0, 0))(problem.replace({"process.drift": drift}), time, value)
        return jnp.where(jnp.isnan(values), 0, values).sum()

    assert slope(1.0) == pytest.approx(float(good[2]), abs=1e-12)
    assert slope(-1.0) == 0


def test_forward_mode_gives_the_slope_of_reverse_mode():
    def value(sigma):
        return cbm.log_likelihood(
            problem_of(WIENER).replace({"noise.sigma": sigma}), [1, 2, 3], [1.2, np.nan, 2.9]
        )

    assert jax.jacfwd(value)(0.4) == pytest.approx(float(jax.grad(value)(0.4)), rel=1e-12)


def test_it_maps_over_problems_and_flags_the_invalid():
    def at(sigma):
        return cbm.log_likelihood(problem_of(WIENER, sigma), TIME, VALUE)

    values = jax.jit(jax.vmap(at))(np.array([0, 0.4, -0.4]))
    expected = [joint_normal(problem_of(WIENER, sigma), TIME, VALUE) for sigma in (0, 0.4)]
    np.testing.assert_allclose(values[:2], expected, atol=1e-10)
    assert np.isnan(values[2])


@slow
def test_a_plain_call_refines_where_a_fixed_quadrature_is_nan():
    problem, time = problem_of(cbm.GammaProcess(0.05, 0.5), 1), np.arange(1.0, 9)
    value = 40 - 8 * time
    assert np.isnan(cbm.log_likelihood(problem, time, value, refinement=1))
    finest = cbm.log_likelihood(problem, time, value, refinement=3)
    assert cbm.log_likelihood(problem, time, value) == pytest.approx(float(finest), abs=1e-4)


@slow
def test_a_reading_that_is_a_freak_jump_or_a_freak_error_is_refused():
    with pytest.raises(cbm.LimitError, match="all but impossible"):
        cbm.log_likelihood(problem_of(GAMMA.replace(shape=1e-8), 0.05), TIME, VALUE)


@slow
def test_float32_is_accurate_or_refused():
    problem = problem_of(GAMMA)
    expected = cbm.log_likelihood(problem, TIME, VALUE)
    with jax.enable_x64(False):
        found = cbm.log_likelihood(problem, TIME, VALUE)
        with pytest.raises(cbm.LimitError, match="float64"):
            cbm.log_likelihood(problem_of(cbm.WienerProcess(1, 1e-5), 0), TIME, TIME + 1e-5)
    assert found.dtype == np.float32 and float(found) == pytest.approx(float(expected), abs=1e-4)


SHARDED = """
import jax, numpy as np
from jax import P
from tests.inference.test_log_likelihood import *
jax.config.update("jax_enable_x64", True)
mesh = jax.make_mesh((2,), ("unit",), axis_types=(jax.sharding.AxisType.Auto,))

def slope(problem, *rows, sharded=True):
    of_units = lambda problem, rows: jax.vmap(lambda row: of_unit(problem, *row))(rows)
    if sharded:
        of_units = jax.shard_map(of_units, mesh=mesh, in_specs=(P(), P("unit")), out_specs=P("unit"))
    return jax.jit(jax.grad(lambda problem: of_units(problem, rows).sum()))

problem = problem_of(WIENER, spread=0.3)
time, value = padded_units(problem)
found, expected = (jax.tree.leaves(slope(problem, time, value, sharded=s)(problem)) for s in (True, False))
assert np.allclose(found, expected, rtol=1e-9) and np.any(expected)
for marks in (), (0 * time, 0 * time):
    slope(problem := problem_of(GAMMA, spread=0.3), time, value, *marks).trace(problem)
"""


@slow
def test_it_runs_under_shard_map():
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=2"
    command, root = [sys.executable, "-c", SHARDED], Path(__file__).parents[2]
    subprocess.run(command, cwd=root, env={**os.environ, "XLA_FLAGS": flags}, check=True, timeout=600)


@slow
def test_an_exported_gradient_gives_the_same_numbers():
    problem = problem_of(GAMMA, bias=0.1, clock=STAGES)
    arguments = problem, *padded_units(problem), None, None
    found = jax.export.export(OF_UNITS)(*arguments).call(*arguments)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(OF_UNITS(*arguments)), atol=1e-12)


@pytest.mark.parametrize(
    ("time", "value", "more", "words"),
    [
        ([1, -2], [1, 2], {}, "index 1 has no age"),
        ([np.nan, 2], [1, 2], {}, "index 0 has no age"),
        ([1, 2], [1, np.inf], {}, "index 1 is not a finite number"),
        ([1, 2], [1], {}, "equally long"),
        ([2, 1], [1, 2], {}, "index 0 is exact and not above an earlier level"),
        ([1, 2], [3, 2], {"censored": [1, -1]}, "index 1 is exact and not above an earlier level"),
        ([1, 1], [1, 2], {}, "index 1 is exact, and so is another one at its age"),
        ([0, 1], [1, 2], {}, "index 0 is exact, and a new unit has no wear"),
        ([1, 2], [1, 2], {"censored": [0, 2]}, "censored must hold -1 or 0 or 1"),
        ([1, 2], [1, 2], {"failed": [1]}, "failed must have one entry for each"),
        ([1, 2], [np.nan, 2], {"failed": [1, 0]}, "index 1 comes after the unit failed"),
        ([0], [np.nan], {"failed": [True]}, "index 0 is a failure at age 0"),
        ([1], [1], {"refinement": 4}, "refinement must be"),
    ],
)
def test_bad_readings_are_named(time, value, more, words):
    with pytest.raises(cbm.InputError, match=words):
        cbm.log_likelihood(problem_of(GAMMA, 0), time, value, **more)


def test_an_error_that_only_grows_with_the_wear_is_none_on_a_new_unit():
    with pytest.raises(cbm.InputError, match="a new unit has no wear"):
        cbm.log_likelihood(problem_of(GAMMA, 0, growth=0.1), [0, 1], [0.2, 1])


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_fit_sends_traced_numbers_to_the_log_likelihood(transform):
    time, value, unit = records(GAMMA)
    for fit in (
        lambda x: cbm.fit(time, x * value, unit),
        lambda x: cbm.fit(time, value, unit, sigma=x),
        lambda x: cbm.fit(time, value, unit, covariates={"load": x * unit}),
    ):
        with pytest.raises(cbm.InputError, match="use log_likelihood"):
            transform(fit)(1.0)


@slow
def test_the_example_learns_the_wear_and_each_loss_has_its_own_best_policy():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/posterior_policy.py"))
    posterior, losses, costs = example["main"]()
    for name, truth in example["TRUTH"].items():
        assert abs(posterior[name].mean() - truth) < 2.5 * posterior[name].std()
    # The prior's deviation is 0.5.
    assert max(np.log(posterior[name]).std() for name in ("pace", "sigma")) < 0.2
    assert all(each[-1] < 0.99 * each[0] for each in losses.values())
    assert costs["mean"].mean() < costs["CVaR"].mean()
    assert example["cvar"](costs["CVaR"]) < example["cvar"](costs["mean"])
