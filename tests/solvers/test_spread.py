"""Units that differ, and clocks that change pace, against outside values, SciPy and the simulator."""

import dataclasses
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import jaxcbm as cbm
from jaxcbm._analysis.evaluate import guess_for_policy
from jaxcbm._solvers.paces import extrapolated
from tests.problems import BLADE, EXAMPLE, LASER, approx

pytestmark, slow = pytest.mark.usefixtures("optimised_code"), pytest.mark.slow
DIFFERING, POLICY = BLADE.replace(spread=0.3), cbm.Policy(5.3, 16, 5)
LASERS = LASER.replace(process=cbm.GammaProcess(0.039139594093, 19.565626780), spread=0.189211603980)
CLOCKS = {
    "exponential": (cbm.ExponentialClock(0.05), lambda t: np.expm1(np.minimum(0.05 * t, 30)) / 0.05),
    "three-stage": (
        cbm.ThreeStageClock(run_in=6, run_in_time=2, onset=20, power=3),
        lambda t: t + 12 * (1 - np.exp(-t / 2)) + 5 * (t / 20) ** 4,
    ),
    "power": (None, lambda t: t),
}
STAGED = BLADE.replace(spread=0.15, clock=CLOCKS["three-stage"][0])
# A rule in the standard normal variable that shares nothing with the engine's.
NORMAL, WEIGHT = special.roots_legendre(400)
NORMAL, WEIGHT = 8 * NORMAL, 8 * WEIGHT * stats.norm.pdf(8 * NORMAL)


def below(problem, shown, level):
    """The chance that a unit's gamma wear is below a level, when the median unit's clock shows this."""
    paces = np.exp((problem.spread or 0) * NORMAL)
    shapes = problem.process.shape * np.multiply.outer(shown**problem.process.exponent, paces)
    return special.gammainc(shapes, problem.process.rate * level) @ WEIGHT


@pytest.mark.parametrize(
    ("problem", "policy", "cost_rate", "p_cm"),
    [
        (DIFFERING, POLICY, 6722.79832, 0.088790919),
        pytest.param(LASERS, cbm.Policy(441.4, 8.5302, 8), 0.25144313065, 0.014753767, marks=slow),
    ],
)
def test_the_reference_values_with_a_spread(problem, policy, cost_rate, p_cm):
    result = cbm.evaluate(problem, policy)
    assert result.cost_rate == approx(cost_rate, rel=1e-8)
    assert result.p_cm == approx(p_cm, rel=1e-7)


@pytest.mark.parametrize("spread", [0, 0.05, 0.12, 0.13, 0.25])
def test_a_spread_is_a_ratio_of_means_over_alike_units(spread):
    normal, weight = special.roots_hermitenorm(40)
    normal, weight = normal[abs(normal) < 6.3], weight[abs(normal) < 6.3]
    each = [cbm.evaluate(BLADE.at_pace(math.exp(spread * z)), POLICY) for z in normal]
    rates, lengths = np.array([(one.cost_rate, one.length) for one in each]).T
    expected = weight @ (rates * lengths) / (weight @ lengths)
    assert cbm.cost_rate(BLADE.replace(spread=spread), POLICY) == approx(expected, rel=1e-7)


@given(st.floats(0.02, 0.5), st.lists(st.floats(-1, 1), min_size=5, max_size=5))
def test_the_weights_of_extrapolated_paces_are_exact_for_a_quartic(spacing, coefficients):
    def weigh(place):
        return np.exp(-((spacing * place - 2) ** 2) / 2)

    made, omitted, quartic = np.arange(80), -np.arange(1, 129), np.polynomial.Polynomial(coefficients)
    added = extrapolated(weigh, spacing, made)
    assert added @ quartic(spacing * made) == approx(weigh(omitted) @ quartic(spacing * omitted), abs=1e-9)


@slow
@pytest.mark.parametrize(
    ("problem", "tau"), [(BLADE.replace(spread=0.8), 6), (EXAMPLE.replace(spread=0.7), 0.5)]
)
def test_the_estimate_covers_the_extrapolation_of_the_slowest_units(problem, tau):
    """The switch is put where the extrapolation begins, which is the worst place for it."""
    for m in 5, 150, 400, 900, math.inf:
        policy = cbm.Policy(tau, 0.7 * problem.d_cm, m)
        usual = guess_for_policy(problem, policy, "exact")
        exact = cbm.cost_rate(problem, policy, resolution=dataclasses.replace(usual, surprise=33.0))
        result = cbm.evaluate(problem, policy, resolution=usual)
        assert abs(result.cost_rate / exact - 1) < min(result.error, 1e-7)


@slow
@pytest.mark.parametrize(
    ("spread", "name"), [(1, "power"), (0.1, "power"), (None, "exponential"), (0.4, "three-stage")]
)
def test_a_hidden_failure_waits_for_as_many_inspections_as_scipy_counts(spread, name):
    clock, shown = CLOCKS[name]
    problem = BLADE.replace({"costs.downtime": 1000}, spread=spread, clock=clock)
    count = 1 + below(problem, shown(8.0 * np.arange(1, 30_000 if spread == 1 else 200)), 16).sum()
    result = cbm.evaluate(problem, cbm.Policy(8, 16, 0))
    assert result.length == approx(8 * count, rel=1e-7)
    assert abs(result.length / (8 * count) - 1) < result.error


@pytest.mark.parametrize(
    ("spread", "name"),
    [
        pytest.param(0.3, "three-stage", marks=slow),
        pytest.param(0.39, "power", marks=slow),
        pytest.param(None, "exponential", marks=slow),
    ],
)
def test_the_yardsticks_are_those_of_scipy(spread, name):
    clock, shown = CLOCKS[name]
    problem = BLADE.replace(spread=spread, clock=clock)

    def served(age):
        return integrate.quad(lambda t: below(problem, shown(t), 20), 0, age, epsrel=1e-11, limit=200)[0]

    def rate(age):
        return (440_000 - 215_000 * below(problem, shown(age), 20)) / served(age)

    found, best = (
        cbm.yardsticks(problem),
        optimize.minimize_scalar(rate, bounds=(5, 1.3 * problem.nominal_life)),
    )
    assert found.mean_life == approx(served(np.inf), rel=1e-8)
    assert found.age_cost_rate == approx(best.fun, rel=1e-8)
    assert found.age == approx(best.x, rel=1e-3)


SIMULATED = {
    "inverse Gaussian, with interest": (
        EXAMPLE.replace(process=cbm.InverseGaussianProcess(1, 1.5, 1.2), spread=0.2, interest=0.05),
        cbm.Policy(1.47, 6.5, 3),
    ),
    "Wiener, on a schedule and an exponential clock": (
        EXAMPLE.replace(process=cbm.WienerProcess(1, 0.8), spread=0.25, clock=cbm.ExponentialClock(0.15)),
        cbm.Schedule([2, 3.5, 4.4], [5.5, 6.5, 6], 2),
    ),
    "gamma, in three stages": (STAGED, cbm.Policy(3, 16, 5)),
}


@slow
@pytest.mark.parametrize("name", SIMULATED)
def test_the_simulator_agrees_on_the_cost_and_the_endings(name):
    cycles = 300_000
    exact, simulated = cbm.evaluate(*SIMULATED[name]), cbm.simulate(*SIMULATED[name], key=2, cycles=cycles)
    assert abs(exact.cost_rate - simulated.cost_rate) < 4 * simulated.standard_error < 0.01 * exact.cost_rate
    chances = np.array(cbm.endings(*SIMULATED[name]))
    assert np.all(abs(np.array(simulated.counts) / cycles - chances) <= 4 * np.sqrt(chances / cycles) + 1e-9)


@slow
def test_the_derivatives_in_the_spread_and_the_clock_are_those_of_differences():
    problem = STAGED
    slopes = jax.grad(cbm.cost_rate)(problem, POLICY)
    for (name, value, _), slope in zip(problem.numbers(), jax.tree.leaves(slopes), strict=True):
        more, less = (cbm.cost_rate(problem.replace({name: value * k}), POLICY) for k in (1.0001, 0.9999))
        assert slope * value == approx((more - less) / 2e-4, rel=1e-4), name


@slow
def test_a_grid_by_convolution_holds_each_policys_own_cost():
    problem = EXAMPLE.replace({"costs.downtime": 5}, spread=0.3)
    tau, d_pm, m = np.linspace(0.8, 3, 45), [5.5, 6.5, 8], [0, 3, math.inf]
    rates = cbm.grid(problem, tau, d_pm, m)
    for i, j, k in (0, 0, 0), (44, 2, 1), (20, 1, 2), (9, 2, 1):
        assert rates[i, j, k] == approx(cbm.cost_rate(problem, cbm.Policy(tau[i], d_pm[j], m[k])), rel=1e-7)


@slow
def test_traced_spreads_are_right_or_flagged():
    resolution = cbm.Resolution("galerkin", nodes=40, points=120, times=20, steps=128)
    spreads = np.array([0, 0.3, 0.7, -0.1])
    rates = jax.vmap(
        lambda spread: cbm.cost_rate(BLADE.replace(spread=spread), POLICY, resolution=resolution)
    )
    found = np.asarray(rates(spreads))
    assert found[:2] == approx([cbm.cost_rate(BLADE, POLICY), 6722.79832], rel=1e-8)
    assert np.isnan(found[2:]).all()


@pytest.mark.parametrize("changes", [{"spread": 0.2}, {"clock": CLOCKS["exponential"][0]}])
def test_the_pairwise_chain_refuses_them(changes):
    with pytest.raises(cbm.InputError, match="use the exact method"):
        cbm.cost_rate(BLADE.replace(changes), POLICY, method="pairwise")


def test_a_spread_out_of_reach_is_refused():
    with pytest.raises(cbm.LimitError, match="a spread of 3 is too wide"):
        cbm.cost_rate(LASERS.replace({"process.rate": 200}, spread=3), cbm.Policy(441.4, 8.5, 8))


_POSITIVE = st.floats(-3, 3).map(math.exp)


@given(st.floats(0, 300), _POSITIVE, _POSITIVE, st.floats(0.3, 12), _POSITIVE)
def test_the_nominal_life_is_where_the_integral_of_the_pace_reaches_failure(run_in, time, onset, power, d_cm):
    clock = cbm.ThreeStageClock(run_in, time, onset, power)
    life = BLADE.replace(process=cbm.GammaProcess(1, 1), d_cm=d_cm, clock=clock).nominal_life
    assert integrate.quad(clock.pace, 0, life, epsrel=1e-10, limit=200)[0] == approx(d_cm, rel=1e-7)
