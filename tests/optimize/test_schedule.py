"""Uneven schedules and stages: each must be a minimum, and no worse than what it generalises."""

import functools

import numpy as np
import pytest

import jaxcbm as cbm
from tests.problems import EXAMPLE

STUDY = EXAMPLE.replace({"costs.corrective": 200, "noise.sigma": 2.5})


@functools.cache
def best(kind):
    return cbm.optimize_schedule(STUDY, kind=kind, strategy="SB")


def assert_least(problem, optimum, changes, slack=0.0):
    assert optimum.converged
    for change in changes:
        assert cbm.cost_rate(problem, optimum.policy.replace(change)) > optimum.cost_rate * (1 - slack), (
            change
        )


def nudges(policy, *names):
    return [{name: getattr(policy, name) * factor} for name in names for factor in (0.99, 1.01)]


def test_a_later_first_inspection():
    optimum = best("delayed")
    policy = optimum.policy
    assert policy.first > 2 * policy.tau
    assert optimum.cost_rate < 0.98 * cbm.optimize(STUDY).cost_rate
    assert_least(
        STUDY, optimum, [*nudges(policy, "first", "tau", "d_pm"), {"m": policy.m + 1}, {"m": policy.m - 1}]
    )


@pytest.mark.slow
def test_a_free_schedule():
    optimum = best("free")
    policy = optimum.policy
    assert optimum.cost_rate < 0.999 * best("delayed").cost_rate
    one_each = [1 + sign * 0.01 * (np.arange(len(policy.times)) == n) for n in range(2) for sign in (1, -1)]
    changes = [{name: getattr(policy, name) * factor} for name in ("times", "d_pm") for factor in one_each]
    assert_least(STUDY, optimum, changes, slack=2e-5)
    simulated = cbm.simulate(STUDY, policy, key=2, cycles=400_000)
    assert abs(simulated.cost_rate - optimum.cost_rate) < 4 * simulated.standard_error


@pytest.mark.slow
def test_stages_from_coarse_to_fine():
    problem = STUDY.replace({"costs.imperfect": 0.2, "gauges": [cbm.Gauge(cbm.GaussianNoise(1.2), 0.6)]})
    optimum = cbm.optimize_schedule(problem, kind="staged", strategy="SA")
    policy = optimum.policy
    assert policy.m > 0 and policy.stages[0] > 0
    assert optimum.cost_rate < 0.999 * cbm.optimize(problem).cost_rate
    assert_least(problem, optimum, [*nudges(policy, "tau", "d_pm"), {"m": policy.m + 1}, {"m": policy.m - 1}])


@pytest.mark.slow
def test_a_later_first_inspection_within_a_limit_on_risk():
    optimum = cbm.optimize_schedule(EXAMPLE, kind="delayed", strategy="S0", max_failure_probability=1e-3)
    assert 0.999e-3 < optimum.evaluation.p_cm <= 1e-3
    assert (
        optimum.cost_rate
        < 0.98 * cbm.optimize(EXAMPLE, strategy="S0", max_failure_probability=1e-3).cost_rate
    )


@pytest.mark.parametrize(
    ("kind", "words"), [("fre", "did you mean 'free'"), ("staged", "needs 1 to 4 gauges, not 0")]
)
def test_bad_kinds(kind, words):
    with pytest.raises(cbm.InputError, match=words):
        cbm.optimize_schedule(STUDY, kind=kind)


def test_a_periodic_optimum_that_is_given_is_used_or_refused():
    periodic = cbm.optimize(STUDY, strategy="SB")
    with pytest.raises(cbm.InputError, match="what optimize returned"):
        cbm.optimize_schedule(STUDY, periodic=periodic.policy)
    again = cbm.optimize_schedule(STUDY, kind="delayed", periodic=periodic)
    assert (again.cost_rate, again.policy.m) == (best("delayed").cost_rate, best("delayed").policy.m)
