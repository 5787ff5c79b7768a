from functools import partial

import numpy as np
import pytest
from scipy import optimize, stats

import jaxcbm as cbm
from jaxcbm._optimize.retuning import Retuning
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
