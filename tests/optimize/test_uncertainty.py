from functools import partial

import numpy as np
import pytest
from scipy import optimize, stats

import jaxcbm as cbm
from jaxcbm._model.evidence import FITTED
from jaxcbm._postoptimal.estimates import Estimates
from jaxcbm._postoptimal.retuning import Retuning
from tests.problems import BLADE

BEST = cbm.Policy(5.1354, 16.1169, 5)
NAMES = ("process.shape", "process.rate")
LEAN = cbm.Resolution(nodes=64, points=160, times=8, steps=32, tolerance=1e-5)
cost_rate = partial(cbm.cost_rate, resolution=LEAN)


def scaled(shape, rate=0.0):
    return BLADE.replace({"process.shape": 0.542 * np.exp(shape), "process.rate": 1.147 * np.exp(rate)})


def judge(problem, policy):
    result = cbm.evaluate(problem, policy, resolution=LEAN)
    return float(result.cost_rate), float(result.p_cm)


def least_cost(problem, search):
    """By SciPy, over the values of m beside the best one."""
    limit = search.get("max_failure_probability")

    def least(m):
        margin = {"type": "ineq", "fun": lambda x: np.log(limit / judge(problem, cbm.Policy(*x, m))[1])}
        return optimize.minimize(
            lambda x: np.log(judge(problem, cbm.Policy(*x, m))[0]),
            [5.5, 15],
            method="SLSQP",
            bounds=[search.get("tau", (2, 9)), search.get("d_pm", (8, 19))],
            constraints=[margin] if limit else [],
            tol=1e-7,
        ).fun

    return np.exp(min(map(least, search.get("m", [6, 7, 8] if limit else [4, 5, 6]))))


def test_an_uncertain_pace_gives_the_costs_at_its_quantiles():
    found = cbm.uncertainty(BLADE, BEST, NAMES[:1], [[(0.1 * 0.542) ** 2]], level=0.8)
    ends = [float(cost_rate(scaled(0.1 * z), BEST)) for z in stats.norm.ppf([0.1, 0.9])]
    assert [found.low, found.high] == pytest.approx(ends, rel=2e-4)
    # Wear that is k times as fast has a best cost that is k times as high.
    normal, weights = np.polynomial.hermite_e.hermegauss(9)
    losses = [cost_rate(scaled(0.1 * z), BEST) / (6885.5225 * np.exp(0.1 * z)) - 1 for z in normal]
    assert found.mean_loss == pytest.approx(np.average(losses, weights=weights), rel=0.03)


def test_range_and_loss_match_direct_draws_and_optima():
    logs = 0.15**2 * np.array([[1, 0.9], [0.9, 1]])
    found = cbm.uncertainty(BLADE, BEST, NAMES, logs * np.outer(*[[0.542, 1.147]] * 2))
    normal, weights = np.polynomial.hermite_e.hermegauss(3)
    losses = []
    for rate in 0.15 * normal:
        best = least_cost(scaled(rate, rate), {})
        for shape in 0.9 * rate + 0.15 * (1 - 0.9**2) ** 0.5 * normal:
            losses.append(cost_rate(scaled(shape, rate), BEST) / (best * np.exp(shape - rate)) - 1)
    expected = np.average(losses, weights=np.outer(weights, weights).ravel())
    assert found.mean_loss == pytest.approx(expected, rel=0.1)
    assert found.mean_loss < found.high_loss < max(losses)
    draws = np.random.default_rng(0).multivariate_normal([0, 0], logs, 400)
    costs = np.array([cost_rate(scaled(*draw), BEST) for draw in draws])
    assert [np.mean(costs < found.low), np.mean(costs > found.high)] == pytest.approx([0.05, 0.05], abs=0.025)


def test_with_no_uncertainty_only_a_poor_policy_loses():
    poor = BEST.replace(d_pm=12)
    found, cost = cbm.uncertainty(BLADE, poor, NAMES, np.zeros((2, 2))), float(cost_rate(BLADE, poor))
    assert [found.low, found.high] == pytest.approx([cost, cost], rel=1e-5)
    assert [found.mean_loss, found.high_loss] == pytest.approx([cost / 6885.5225 - 1] * 2, rel=1e-3)


@pytest.mark.parametrize(
    ("names", "covariance", "level", "words"),
    [
        (["process.shap"], [[1e-3]], 0.9, "did you mean 'process.shape'"),
        (NAMES, [[1e-3]], 0.9, r"shape \(1, 1\), for 2"),
        (NAMES, [[1e-3, 1], [1, 1e-3]], 0.9, "negative variance"),
        (NAMES[:1], [[np.nan]], 0.9, "covariance must be a finite"),
        (NAMES[:1], [[1e-3]], 90, "level must be"),
    ],
)
def test_bad_input_is_named(names, covariance, level, words):
    with pytest.raises(cbm.InputError, match=words):
        cbm.uncertainty(BLADE, BEST, names, covariance, level=level)


@pytest.mark.parametrize(
    "search", [{}, {"tau": (5.5, 7.0)}, {"d_pm": (10.0, 15.0), "m": [5]}, {"max_failure_probability": 1e-3}]
)
def test_retuning_finds_what_scipy_does_within_the_same_limits(search):
    problem = scaled(0.25, 0.25)
    found = Retuning(problem, [cbm.Policy(5.2, 15.5, 5)], search).least(problem)
    assert found == pytest.approx(least_cost(problem, search), rel=1e-4)


def test_the_draws_keep_the_covariance_of_many_numbers():
    problem = BLADE.replace(spread=0.3, clock=cbm.ThreeStageClock(2, 3, 30, 4))
    names, centre = zip(
        *((name, x) for name, x, _ in problem.numbers() if name.startswith(FITTED)), strict=True
    )
    covariance = 1e-6 * np.outer(centre, centre) * (np.eye(9) + 1)
    estimates = Estimates(problem, names, covariance)
    drawn = [{name: x for name, x, _ in estimates(at).numbers()} for at in estimates.draws(np.sum)]
    np.testing.assert_allclose(
        np.cov([[each[name] for each in drawn] for name in names]), covariance, rtol=0.02
    )
    assert Estimates(problem, names, 1e4 * covariance).axes()[1] == 8  # all but the unit of time


def test_a_spread_near_0_is_drawn_by_its_variance():
    estimates = Estimates(
        BLADE.replace(spread=0.01), ["spread"], [[0.25**2]]
    )  # the variance's error is 0.005
    assert max(estimates(np.array([z])).spread for z in (-2, 2)) == pytest.approx(0.13, abs=0.01)


@pytest.mark.slow
def test_with_a_spread_the_surfaces_match_direct_costs_and_optima():
    problem, policy = BLADE.replace(spread=0.3), (best := cbm.optimize(BLADE.replace(spread=0.3))).policy
    found = cbm.uncertainty(
        problem, policy, ["process.shape", "spread"], np.diag([0.0542, 0.06]) ** 2, optimum=best
    )
    normal, weights = np.polynomial.hermite_e.hermegauss(3)
    spreads = [problem.replace(spread=0.3 * np.exp(0.2 * z)) for z in normal]
    paces = np.exp(0.1 * (grid := np.linspace(-3, 3, 7)))
    costs = np.array([[cbm.cost_rate(each.at_pace(pace), policy) for pace in paces] for each in spreads])
    below = [
        weights @ stats.norm.cdf([np.interp(end, row, grid) for row in costs])
        for end in (found.low, found.high)
    ]
    assert below / weights.sum() == pytest.approx([0.05, 0.95], abs=0.008)
    losses = costs / np.outer([cbm.optimize(each).cost_rate for each in spreads], paces) - 1
    expected = np.average(losses, weights=np.outer(weights, stats.norm.pdf(grid)))
    assert found.mean_loss == pytest.approx(expected, rel=0.1)


@pytest.mark.slow
def test_with_a_spread_sensitivity_matches_central_differences():
    problem = BLADE.replace(spread=0.3)
    found = cbm.sensitivity(problem, BEST)
    for name, value, _ in problem.numbers():
        ahead, behind = (
            cbm.cost_rate(problem.replace({name: value * f}), BEST) for f in np.exp([1e-4, -1e-4])
        )
        assert found[name] == pytest.approx(np.log(ahead / behind) / 2e-4, abs=1e-5), name
