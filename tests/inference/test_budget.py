"""The budget, against a plain simulation of the fleet and against the long-run cost rate."""

import numpy as np
import pytest

import jaxcbm as cbm
from jaxcbm._inference.advice import InService, Plan, advise
from jaxcbm._inference.budget import budget, edges_of, runs_for

BLADE, POLICY = cbm.example("blade").problem, cbm.Policy(tau=5, d_pm=16, m=4)


def budget_of(problem, policy, states, horizon, period):
    """That of units which were read exactly at these ages and levels."""
    units = [InService("", *np.array([[age], [level], [0.0]]), age) for age, level in states]
    plan = Plan(problem, policy)
    advice = advise(plan, units, draws=runs_for(len(units)))
    return budget(plan, advice, edges_of(horizon, period, problem.nominal_life))


def simulated(random, age, level, runs, months, ticks=20):
    """Inspections, planned replacements, failures and cost in each year, in small steps of time."""
    tally, tick, level = np.zeros((4, runs, months // 12)), np.full(runs, age * ticks), np.full(runs, level)
    for now in range(months * ticks):
        due = (tick % (5 * ticks) == 0) & (tick > 0)
        cheap = tick <= 4 * 5 * ticks
        planned = due & (level + cheap * random.normal(size=runs) * (now > 0) > 16)
        inspected = due & (now > 0)
        tick, level = tick * ~planned + 1, level * ~planned + random.gamma(0.542 / ticks, 1 / 1.147, runs)
        failed = level >= 20
        cost = inspected * np.where(cheap, 2000, 3000) + 225_000 * planned + 440_000 * failed
        tally[:, :, now // (12 * ticks)] += inspected, planned, failed, cost
        tick, level = tick * ~failed, level * ~failed
    return tally


def test_a_plain_simulation_of_the_fleet_agrees():
    states, runs = [(10, 7.0), (25, 15.0), (30, 13.0), (30, 17.0)], 3000
    random = np.random.default_rng(0)
    fleet = sum(simulated(random, *state, runs, 48) for state in states)
    found = budget_of(BLADE, POLICY, states, 48, 12)
    means = np.array([found.inspections, found.planned, found.failures, found.cost])
    assert np.all(np.abs(means - fleet.mean(1)) <= 4 * fleet.std(1) * (1 / runs + 1 / runs_for(4)) ** 0.5)
    assert found.standard_error == pytest.approx(fleet[3].std(0) / runs_for(4) ** 0.5, rel=0.1)
    for spares, used in (
        (found.spares, fleet[1] + fleet[2]),
        (found.all_spares, (fleet[1] + fleet[2]).cumsum(1)),
    ):
        assert np.all(np.mean(used <= spares, axis=0) > 0.935)
        assert np.all(np.mean(used < spares, axis=0) < 0.965)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "policy"),
    [
        ({"spread": 0.3}, cbm.Policy(tau=5.3, d_pm=16, m=5)),
        ({"costs.downtime": 50_000}, POLICY.replace(d_pm=17, confirm=True)),
    ],
)
def test_it_tends_to_the_cost_rate(changes, policy):
    problem = BLADE.replace(changes)
    found = budget_of(problem, policy, [(10, 5.0)], 600, 200)
    rate, error = float(cbm.cost_rate(problem, policy)), np.linalg.norm(found.standard_error[1:]) / 400
    assert abs(found.cost[1:].sum() / 400 - rate) < 4 * error < 0.01 * rate
