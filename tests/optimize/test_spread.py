"""The search over units that differ, which runs on a table, against each policy's own evaluation."""

import math

import numpy as np
import pytest
from scipy import optimize

import jaxcbm as cbm
from tests.problems import BLADE, approx

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised_code")]
DIFFERING = BLADE.replace(spread=0.3)


def slopes(problem, policy, field):
    """Those of a field's logarithm, in the logarithms of tau and d_pm."""

    def value(name, factor):
        moved = policy.replace({name: getattr(policy, name) * factor})
        return math.log(getattr(cbm.evaluate(problem, moved), field))

    return np.array([value(name, 1.001) - value(name, 1 / 1.001) for name in ("tau", "d_pm")]) / 2e-3


@pytest.mark.parametrize(
    "problem",
    [
        DIFFERING,
        BLADE.replace({"costs.downtime": 30_000}, spread=0.5),
        BLADE.replace(spread=0.03, clock=cbm.ExponentialClock(0.02)),
    ],
)
def test_each_optimum_is_level_and_beats_a_grid(problem):
    best = cbm.optimize(problem)
    for optimum in best.strategies.values():
        assert optimum.converged
        assert abs(slopes(problem, optimum.policy, "cost_rate")).max() < 1e-4
    rates = cbm.grid(
        problem, np.geomspace(2.5, 40, 20), [0, 13, 14, 15, 15.5, 16, 17], [*range(10), math.inf]
    )
    assert 0.997 * rates.min() < best.cost_rate <= rates.min()


def test_a_large_m_is_interpolated_to_the_best_one():
    problem = DIFFERING.replace({"costs.imperfect": 150, "costs.perfect": 200})
    best = cbm.optimize(problem, strategy="SB", tau=(1, 1))
    assert best.policy.m > 15

    def least(m):
        found = optimize.minimize_scalar(
            lambda d: cbm.cost_rate(problem, cbm.Policy(1, d, m)), bounds=(15, 20)
        )
        return found.fun

    assert best.cost_rate == approx(least(float(best.policy.m)), rel=1e-7)
    assert all(least(float(best.policy.m) + away) > best.cost_rate * (1 - 1e-6) for away in (-2, 2))


def test_under_a_limit_the_slopes_of_cost_and_risk_are_opposed():
    best = cbm.optimize(DIFFERING, max_failure_probability=0.01)
    assert best.converged
    assert 0.00999 < best.evaluation.p_cm <= 0.01
    cost, risk = (slopes(DIFFERING, best.policy, field) for field in ("cost_rate", "p_cm"))
    assert cost / np.hypot(*cost) == approx(-risk / np.hypot(*risk), abs=1e-3)


def test_a_later_first_inspection_is_refined_with_a_spread():
    problem = BLADE.replace(spread=0.05)
    best = cbm.optimize_schedule(problem, kind="delayed", strategy="S0")
    assert best.cost_rate < 0.98 * cbm.optimize(problem, strategy="S0").cost_rate
    assert abs(slopes(problem, best.policy, "cost_rate")).max() < 2e-3


def test_a_sweep_varies_the_spread_of_a_study_that_has_none():
    swept = cbm.sweep(cbm.example("blade"), {"spread": [0, 0.3]}, strategy="SB")
    assert swept["cost_rate"].values.ravel() == approx(
        [6885.5225, cbm.optimize(DIFFERING).cost_rate], rel=1e-7
    )
