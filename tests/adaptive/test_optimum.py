"""The best adaptive policy: against reference values, an independent solution, and simulation."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._adaptive import _planner
from jaxcbm._adaptive.bound import with_known_pace
from tests.adaptive_oracle import best_cost_rate

pytestmark = pytest.mark.usefixtures("optimised_code")
slow = pytest.mark.slow
BLADE, LASER, EXAMPLE = (cbm.example(name).problem for name in ("blade", "laser", "example"))
# The optimum, its first wait, the optimum at the cheap price, and the best free schedule.
REFERENCE = {"blade": (6474.35, 23.3, 6364.67, 6631.4), "laser": (0.230112, 3635, 0.220054, 0.23736)}
DEAR = EXAMPLE.replace({"costs.perfect": 0.5})


@functools.cache
def best(name, strategy):
    return cbm.optimize_adaptive(cbm.example(name).problem, strategy=strategy)


def assert_simulated_alike(problem, found, cycles=200_000):
    run = cbm.simulate(problem, found.policy, key=11, cycles=cycles)
    assert abs(run.cost_rate - found.cost_rate) < 4 * np.hypot(run.standard_error, found.standard_error)
    assert abs(run.p_cm - found.p_cm) <= 4.5 * np.sqrt(found.p_cm * abs(1 - found.p_cm) / cycles) + 1e-6
    return run


@pytest.mark.parametrize("name", ["blade", pytest.param("laser", marks=slow)])
def test_perfect_inspections_meet_the_reference(name):
    found, (rate, first, cheap, _) = best(name, "S0"), REFERENCE[name]
    assert_allclose(found.cost_rate, rate, rtol=1e-4)
    assert_allclose(found.policy.decide().wait, first, rtol=3e-3)
    assert found.standard_error == 0 and rate * (1 - 1e-4) < found.lower_bound < rate
    problem = found.policy.problem
    at_cheap_price = cbm.optimize_adaptive(problem.replace({"costs.perfect": problem.costs.imperfect}))
    assert_allclose(at_cheap_price.cost_rate, cheap, rtol=1e-4)
    assert_simulated_alike(problem, found)


@slow
@pytest.mark.parametrize("process", [DEAR.process, cbm.InverseGaussianProcess(1, 1.5, 1.2)])
def test_wear_that_speeds_up_meets_an_independent_solution(process):
    problem = DEAR.replace(process=process)
    found = cbm.optimize_adaptive(problem, strategy="S0")
    coarse, fine = (best_cost_rate(problem, 12, size, size) for size in (120, 240))
    assert_allclose(found.cost_rate, fine + (fine - coarse) / 3, rtol=1e-4)


@settings(max_examples=8)
@given(st.floats(0.3, 0.6), st.floats(1000, 30_000), st.floats(300_000, 900_000))
def test_no_periodic_policy_beats_it(shape, price, failure):
    problem = BLADE.replace({"process.shape": shape, "costs.perfect": price, "costs.corrective": failure})
    found = cbm.optimize_adaptive(problem, strategy="S0")
    assert found.lower_bound <= found.cost_rate < cbm.optimize(problem, strategy="S0").cost_rate


@pytest.mark.parametrize(("failure", "yardstick"), [(440_000, "age_cost_rate"), (200_000, "run_to_failure")])
def test_where_inspecting_does_not_pay_it_is_a_yardstick(failure, yardstick):
    problem = BLADE.replace({"costs.perfect": 1e6, "costs.corrective": failure})
    found = cbm.optimize_adaptive(problem, strategy="S0")
    assert_allclose(found.cost_rate, getattr(cbm.yardsticks(problem), yardstick), rtol=2e-5)
    assert found.policy.decide().kind == -1 and found.rounded() is None


@slow
@pytest.mark.parametrize(
    "problem",
    [
        BLADE.replace(process=cbm.WienerProcess(0.47, 0.5)),
        BLADE.replace({"costs.downtime": 30_000}, interest=0.01),
        BLADE.replace(clock=cbm.ThreeStageClock(9, 1, 25, 4)),
        DEAR.replace(repair=cbm.Repair(8, 0.6)),
    ],
    ids=["wiener", "hidden with interest", "clock", "repair"],
)
def test_each_extension_costs_what_the_simulator_finds(problem):
    found = cbm.optimize_adaptive(problem, strategy="S0")
    assert found.standard_error == 0 and found.gap < 1e-4
    run = assert_simulated_alike(problem, found, 400_000)
    assert problem.repair is None or run.n_repairs > 1


@slow
def test_a_whole_repair_is_a_replacement_at_its_price():
    repaired = cbm.optimize_adaptive(BLADE.replace(repair=cbm.Repair(150_000, 1)), strategy="S0")
    replaced = cbm.optimize_adaptive(BLADE.replace({"costs.preventive": 150_000}), strategy="S0")
    # Only a replacement can be made unseen, which is worth a little.
    assert replaced.cost_rate < repaired.cost_rate < 1.01 * replaced.cost_rate


@slow
def test_a_limit_on_risk_is_kept_and_used():
    found = cbm.optimize_adaptive(BLADE, strategy="S0", max_failure_probability=0.01)
    assert 0.0098 < found.p_cm <= 0.01 and found.gap < 5e-4
    assert found.cost_rate > best("blade", "S0").cost_rate
    assert_simulated_alike(BLADE, found, 1_000_000)
    assert found.rounded().p_cm <= 0.01


@slow
def test_with_noise_a_limit_is_kept_as_the_policy_is_run():
    found = cbm.optimize_adaptive(BLADE, strategy="SA", max_failure_probability=0.02)
    assert isinstance(found.policy, cbm.AdaptivePolicy)
    assert 0.018 < cbm.simulate(BLADE, found.policy, key=11, cycles=600_000).p_cm < 0.0205


@slow
@pytest.mark.parametrize("name", REFERENCE)
def test_cheap_inspections_help_and_stay_above_the_bound(name):
    found, (perfect, _, cheap, free) = best(name, None), REFERENCE[name]
    assert 0 < found.standard_error <= 2e-4 * found.cost_rate
    assert cheap * (1 - 1e-4) < found.lower_bound < cheap < found.cost_rate < perfect * 0.998 < free
    assert assert_simulated_alike(found.policy.problem, found).n_imperfect > 1


@slow
def test_it_learns_the_pace_of_units_that_differ():
    problem = BLADE.replace(spread=0.3)
    found = cbm.optimize_adaptive(problem, strategy="S0")
    assert found.lower_bound < found.cost_rate < 0.97 * 6722.8  # about the best periodic policy's
    assert_simulated_alike(problem, found)
    assert found.policy.decide([10], [10]).wait < 0.7 * found.policy.decide([30], [10]).wait


@slow
def test_units_that_differ_are_planned_with_no_repair():
    planner = _planner(BLADE.replace(spread=0.3, repair=cbm.Repair(40_000, 0.6)), (), True, False)
    planner.solve(None)
    assert not planner.populations[0].policy().repair.any()


@slow
def test_the_bound_with_a_spread_is_that_of_known_paces():
    """A unit of pace z is the usual one with its times over z, so the cost rate is over the mean of 1/z."""
    problem = BLADE.replace({"costs.perfect": 1e6, "costs.corrective": 200_000}, spread=0.5)
    expected = cbm.yardsticks(problem.replace(spread=None)).run_to_failure / np.exp(0.5**2 / 2)
    assert_allclose(with_known_pace(problem, None, for_bound=True).bound, expected, rtol=1e-4)


@slow
def test_the_table_is_round_short_and_nearly_as_cheap():
    found = best("blade", "S0")
    table = found.rounded(start=30.3, direction="falling")
    policy = table.policy
    assert not policy.filtered and len(np.unique(policy.wait)) <= 14
    assert_allclose(30.3 - policy.levels, np.rint(30.3 - policy.levels), atol=1e-9)
    assert np.all(policy.wait % 1 == 0) and policy.decide([23], [19.9]) == (False, 0, -1)
    assert found.cost_rate < table.cost_rate < 1.01 * found.cost_rate


@slow
def test_a_policy_runs_on_other_wear_and_under_jit():
    policy, faster = best("blade", "S0").policy, BLADE.at_pace(1.3)
    plain = cbm.simulate(faster, policy, key=1, cycles=5000)
    assert plain.p_cm > 1.5 * best("blade", "S0").p_cm
    traced = jax.jit(lambda problem: cbm.simulate(problem, policy, key=1, cycles=5000).cost_rate)(faster)
    assert_allclose(traced, plain.cost_rate, rtol=1e-9)


def test_it_computes_in_double_precision_whatever_the_setting():
    with jax.enable_x64(False):
        assert cbm.optimize_adaptive(BLADE, strategy="S0").cost_rate == best("blade", "S0").cost_rate


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda policy: cbm.optimize_adaptive(BLADE, strategy="S1"), "no strategy 'S1'"),
        (lambda policy: cbm.optimize_adaptive(BLADE, max_failure_probability=2), "not 2"),
        (lambda policy: jax.jit(cbm.optimize_adaptive)(BLADE), "outside jit"),
        (lambda policy: cbm.evaluate(BLADE, policy), "simulate"),
        (lambda policy: policy.decide([5, 3], [1, 2]), "time must not fall"),
        (lambda policy: policy.decide([5], [1, 2]), "differ in length"),
        (lambda policy: policy.decide([5], [1], kind=7), "not 7"),
        (lambda policy: policy.replace(wait=0 * policy.wait), "above 0 before an inspection"),
        (lambda policy: policy.replace(ages=[0, 1]), "its axes call for"),
        (
            lambda policy: cbm.simulate(BLADE.replace(gauges=[cbm.Gauge(BLADE.noise, 1)]), policy, key=0),
            "made for 0 further gauges",
        ),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(cbm.InputError, match=words):
        call(best("blade", "S0").policy)
