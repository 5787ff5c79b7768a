"""The optimiser against the reference's optima, a dense grid, and odd studies."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcbm as cbm
from jaxcbm._solvers.choice import guess_for_search
from tests import oracle
from tests.problems import BLADE, EXAMPLE, LASER, PROBLEMS, approx

# (tau, d_pm, m, cost rate) of S0, SA and SB. The laser's S0 replaces whatever the reading.
REFERENCE = {
    "example": [
        (2.6058, 5.0713, 0, 7.6917797),
        (1.3807, 6.3002, math.inf, 7.5465271),
        (1.4540, 6.5914, 3, 7.4418919),
    ],
    "blade": [
        (5.9242, 15.8276, 0, 6986.1559),
        (4.8983, 16.0209, math.inf, 6926.1652),
        (5.1354, 16.1169, 5, 6885.5225),
    ],
    "laser": [
        (3982.5, 0, 0, 0.26568030),
        (364.69, 8.3162, math.inf, 0.25423462),
        (441.40, 8.5302, 8, 0.24898644),
    ],
}


def assert_meets(optimum, rows):
    for found, (tau, d_pm, m, cost_rate) in zip(optimum.strategies.values(), rows, strict=True):
        assert found.converged
        assert found.cost_rate == approx(cost_rate, rel=1e-7)
        assert (found.policy.tau, found.policy.d_pm, found.policy.m) == approx((tau, d_pm, m), rel=5e-5)
    assert optimum.cost_rate == optimum.strategies["SB"].cost_rate


@pytest.mark.parametrize("name", ["blade", "laser"])
def test_the_reference_optima_with_no_ranges_given(name):
    assert_meets(cbm.optimize(PROBLEMS[name]), REFERENCE[name])


def test_the_example_has_cheaper_optima_than_those_that_inspect_twice():
    assert_meets(cbm.optimize(EXAMPLE, tau=(0.5, 3), d_pm=(2, 9)), REFERENCE["example"])
    for found, (*_, local) in zip(
        cbm.optimize(EXAMPLE).strategies.values(), REFERENCE["example"], strict=True
    ):
        policy = [float(x) for x in (found.policy.tau, found.policy.d_pm, found.policy.m)]
        independent = oracle.solve(oracle.Case("gamma", (1.5, 1.5), 1.2, 10, 2, (1, 3, 30, 80), *policy))
        assert found.cost_rate == approx(independent.cost_rate, rel=1e-8)
        assert found.cost_rate < 0.97 * local
        assert found.evaluation.n_imperfect + found.evaluation.n_perfect < 1


def test_bounds_are_kept_and_reported():
    optimum = cbm.optimize(EXAMPLE, strategy="SA", tau=(1.9, 3), d_pm=(2, 5.5))
    assert (optimum.policy.tau, optimum.policy.d_pm) == approx((1.9, 5.5), rel=1e-12)
    assert (optimum.tau_bound, optimum.d_pm_bound, optimum.converged) == (-1, 1, True)
    assert list(optimum.strategies) == ["SA"]


@pytest.mark.slow
def test_a_grid_of_the_users_own():
    optimum = cbm.optimize(EXAMPLE, strategy="SB", tau=[2, 1, 1.5], d_pm=6.5, m=[2, 5])
    tau = np.linspace(1, 2, 101)
    assert (optimum.policy.m, optimum.policy.d_pm) == (2, 6.5)
    assert optimum.cost_rate == approx(cbm.grid(EXAMPLE, tau, 6.5, [2, 5]).min(), rel=1e-5)


def test_other_units_give_the_same_policy():
    hours, metres, millions = 730.0, 0.01, 1e-6
    scaled = cbm.Problem(
        cbm.GammaProcess(0.542 / hours, 1.147 / metres),
        20 * metres,
        cbm.GaussianNoise(metres),
        cbm.Costs(*(price * millions for _, price, _ in BLADE.costs.numbers())),
    )
    rows = [
        (tau * hours, d_pm * metres, m, rate * millions / hours) for tau, d_pm, m, rate in REFERENCE["blade"]
    ]
    assert_meets(cbm.optimize(scaled), rows)


@pytest.mark.slow
@settings(max_examples=6)
@given(
    st.floats(4, 150),
    st.floats(0.9, 1.6),
    st.floats(0.07, 0.5),
    st.floats(-2.3, -1),
    st.floats(0.1, 1),
    st.floats(0.3, 1.5),
)
def test_no_point_of_a_dense_grid_is_better(steadiness, exponent, sigma, perfect, share, corrective):
    costs = cbm.Costs(share * 10**perfect, 10**perfect, 1, 10**corrective)
    problem = cbm.Problem(
        cbm.GammaProcess(steadiness, steadiness, exponent), 1, cbm.GaussianNoise(sigma), costs
    )
    optimum = cbm.optimize(problem, resolution=guess_for_search(LASER, padded=True, safe=True))
    coarse = cbm.Resolution(nodes=32, points=128, times=16, surprise=15, tolerance=1e-3, reversible=False)
    m = [0, math.inf, *range(1, 21)]
    rates = cbm.grid(problem, np.geomspace(0.05, 1.2, 40), np.linspace(0.3, 1, 22), m, resolution=coarse)
    for found, searched in zip(optimum.strategies.values(), np.split(rates, [1, 2], axis=2), strict=True):
        assert found.converged
        assert found.cost_rate <= searched.min() * (1 + 1e-5)


def test_a_dear_preventive_replacement_means_running_to_failure():
    problem = EXAMPLE.replace({"costs.preventive": 100})
    optimum, yardsticks = cbm.optimize(problem), cbm.yardsticks(problem)
    assert optimum.cost_rate == approx(80 / 6.97100818520742, rel=1e-8)
    assert (optimum.tau_bound, optimum.converged, optimum.policy.m) == (1, True, 0)
    assert (yardsticks.age, yardsticks.age_p_cm) == (math.inf, 1)


def test_free_perfect_inspections_are_made_as_often_as_allowed():
    optimum = cbm.optimize(EXAMPLE.replace({"costs.perfect": 0}), strategy="S0")
    assert (optimum.tau_bound, optimum.converged) == (-1, True)
    assert optimum.policy.tau == approx(6.97100818520742 / 500, rel=1e-6)


def test_a_noiseless_cheap_gauge_is_used_throughout():
    optimum = cbm.optimize(EXAMPLE.replace({"noise.sigma": 0}))
    at_the_cheap_price = cbm.optimize(EXAMPLE.replace({"costs.perfect": 1}), strategy="S0")
    assert optimum.policy.m == math.inf
    assert optimum.cost_rate == approx(at_the_cheap_price.cost_rate, rel=1e-8)
    assert optimum.strategies["SB"].cost_rate == approx(optimum.cost_rate, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "process",
    [
        cbm.InverseGaussianProcess(1, 1.5, 1.2),
        cbm.WienerProcess(1, 0.8, 1.2),
    ],
)
def test_other_processes(process):
    problem = EXAMPLE.replace({"process": process, "costs.imperfect": 0.5, "costs.perfect": 1})
    optimum = cbm.optimize(problem, strategy="SB", tau=(0.7, 2))
    tau, d_pm, m = (float(x) for x in (optimum.policy.tau, optimum.policy.d_pm, optimum.policy.m))
    around = cbm.grid(
        problem, tau * np.array([0.99, 1, 1.01]), d_pm * np.array([0.99, 1, 1.01]), m + np.arange(-1, 2)
    )
    assert (optimum.converged, optimum.tau_bound, optimum.d_pm_bound) == (True, 0, 0)
    assert around.min() == around[1, 1, 1] == approx(optimum.cost_rate, rel=1e-7)


@pytest.mark.slow
def test_a_batch_under_jit_and_its_derivatives():
    """The first is inside its box, the second on a bound, and the third on the plateau of one inspection."""
    resolution, step = cbm.choose_resolution(EXAMPLE), 1e-3

    def solution(numbers):
        sigma, shape, corrective, longest = numbers
        problem = EXAMPLE.replace(
            {"noise.sigma": sigma, "process.shape": shape, "costs.corrective": corrective}
        )
        best = cbm.optimize(problem, strategy="SB", tau=(0.5, longest), resolution=resolution)
        return jax.numpy.stack([best.policy.tau, best.policy.d_pm, best.cost_rate])

    both = jax.jit(jax.vmap(lambda x: jax.jacrev(lambda x: (solution(x),) * 2, has_aux=True)(x)))
    cases = np.array([[2, 1.5, 80, 3], [2, 1.5, 80, 1.42], [2, 1.5, 80, 9]])
    slopes, values = both(cases)
    np.testing.assert_allclose(values[:, 0], [1.4540, 1.42, 5.1410], rtol=5e-5)
    for index, nudge in enumerate(step * np.eye(4)):
        expected = (both(cases + nudge)[1] - both(cases - nudge)[1]) / (2 * step)
        np.testing.assert_allclose(slopes[:2, :, index], expected[:2], rtol=1e-3, atol=2e-4)
        np.testing.assert_allclose(slopes[2, ::2, index], expected[2, ::2], rtol=1e-3, atol=2e-4)
    elasticities = cbm.sensitivity(EXAMPLE, cbm.Policy(*values[0, :2], 3))
    names = "noise.sigma", "process.shape", "costs.corrective"
    np.testing.assert_allclose(
        [elasticities[name] for name in names], (slopes[0, 2] * cases[0] / values[0, 2])[:3], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"strategy": "SC"}, "there is no strategy 'SC'"),
        ({"method": "exakt"}, "did you mean 'exact'"),
        ({"tau": (3, 1)}, r"must be \(low, high\), not \(3, 1\)"),
        ({"tau": (0, 1)}, "tau must be a finite number above 0, not 0"),
        ({"d_pm": "high"}, "d_pm must hold numbers"),
        ({"m": [2.5]}, "m must be a whole number"),
        ({"m": [0, math.inf]}, "name the strategy"),
        ({"max_failure_probability": 1.5}, "a probability above 0, and at most 1, not 1.5"),
        ({"resolution": 64}, "resolution must be a Resolution"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(cbm.InputError, match=words):
        cbm.optimize(EXAMPLE, **arguments)


@pytest.mark.slow
def test_a_count_that_looks_worse_on_the_grid_than_both_its_neighbours_still_wins():
    wear = cbm.WienerProcess.from_moments(*BLADE.process.moments(), 1.0)
    problem = BLADE.replace(process=wear, costs=cbm.Costs(2103.4, 2503.06, 159_301.8, 459_121))
    best = cbm.optimize(problem)
    assert best.policy.m == 4
    assert best.cost_rate <= cbm.cost_rate(problem, cbm.Policy(4.6547, 15.5483, 4))
