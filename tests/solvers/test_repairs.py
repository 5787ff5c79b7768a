"""Policies with repairs, against an independent chain, the simulator, and the cases that they reduce to."""

import dataclasses
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcbm as cbm
from jaxcbm._analysis.evaluate import guess_for_policy
from jaxcbm._analysis.paths import sample_paths
from tests import repair_oracle
from tests.problems import BLADE, EXAMPLE, PATCHED, approx

TWICE = cbm.Policy(5, 15, 3, repairs=2)
# The quick tests share one compilation.
RULE = guess_for_policy(PATCHED, TWICE, "exact")
AGEING = EXAMPLE.replace(repair=cbm.Repair(8, 0.5))
INVERSE = PATCHED.replace({"repair.effect": 0.1}, process=cbm.InverseGaussianProcess(0.47, 0.25))
WIENER = PATCHED.replace(process=cbm.WienerProcess(0.47, 0.5))
PLANT = PATCHED.replace(
    {"costs.downtime": 30_000, "interest": 0.004, "noise.bias": 0.5, "noise.growth": 0.05},
    gauges=[cbm.Gauge(cbm.GaussianNoise(0.5), 2400)],
)
STAGED = cbm.Policy(5, 15, 4, first=12, stages=[4], confirm=True, repairs=2)


def assert_as_the_chain(problem, policy, resolution=None, **how):
    (cost, length, failures, repairs), doubt = repair_oracle.totals(problem, policy, **how)
    found = cbm.evaluate(problem, policy, resolution=resolution)
    assert doubt < 1e-6
    assert found.cost_rate == approx(cost / length, rel=1e-6)
    if problem.interest is None:
        assert np.array([found.length, found.n_repairs]) == approx([length, repairs], rel=1e-6)
        assert found.p_cm == approx(failures, abs=1e-6)


def assert_as_simulated(problem, policy, cycles):
    found, played = cbm.evaluate(problem, policy), cbm.simulate(problem, policy, key=1, cycles=cycles)
    assert abs(found.cost_rate - played.cost_rate) < 4 * played.standard_error
    assert played.n_repairs == approx(found.n_repairs, rel=5 / cycles**0.5)
    return np.array(played.counts)


@pytest.mark.parametrize(("effect", "m"), [(0.6, 0), (0.6, 8), (1, math.inf)])
def test_the_cost_is_that_of_the_chain(effect, m):
    assert_as_the_chain(PATCHED.replace({"repair.effect": effect}), TWICE.replace(m=m), RULE, cells=80)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "policy"),
    [
        pytest.param(AGEING, cbm.Policy(1.5, 6.5, 3, repairs=3), id="ageing"),
        pytest.param(PATCHED, cbm.Policy(6, 17, 9, repairs=math.inf), id="endless"),
        pytest.param(INVERSE, cbm.Policy(5, 12, 7, repairs=5), id="inverse Gaussian, repaired slightly"),
        pytest.param(PLANT, STAGED, id="every extension"),
        pytest.param(WIENER, cbm.Schedule([20, 26], [14, 15.5], 2, repairs=2), id="Wiener, scheduled"),
    ],
)
def test_each_process_and_extension_costs_what_the_chain_says(problem, policy):
    assert_as_the_chain(problem, policy, cells=80)


def test_no_repairs_is_the_plain_policy():
    plain = cbm.evaluate(BLADE, TWICE.replace(repairs=None))
    for problem in BLADE, PATCHED:
        assert cbm.cost_rate(problem, TWICE.replace(repairs=0)) == plain.cost_rate
    assert plain.n_repairs is None
    assert cbm.evaluate(PATCHED, TWICE.replace(repairs=None)).n_repairs == 0


@given(st.floats(4, 8), st.floats(14, 17), st.sampled_from([1, 2, 7, math.inf]), st.floats(0, 3e5))
def test_a_full_repair_of_wear_that_never_ages_is_a_replacement_at_its_price(tau, d_pm, repairs, price):
    problem, policy = BLADE.replace(repair=cbm.Repair(price, 1)), cbm.Policy(tau, d_pm, 0)
    life = cbm.evaluate(BLADE.replace({"costs.preventive": price}), policy)
    # The last of the lives in a cycle pays for a replacement, if no failure came first.
    reached = (1 - life.p_cm) ** (repairs + 1)
    length = life.length * (1 - reached) / life.p_cm
    expected = life.cost_rate + reached * (BLADE.costs.preventive - price) / length
    found = cbm.evaluate(problem, policy.replace(repairs=repairs), resolution=RULE)
    assert np.array([found.cost_rate, found.length]) == approx([expected, length], rel=1e-6)


def test_the_simulator_agrees():
    counts = assert_as_simulated(PATCHED, policy := TWICE.replace(m=15), 60_000)
    expected = 60_000 * np.array(cbm.endings(PATCHED, policy))
    assert np.all(abs(counts - expected) < 4.5 * np.sqrt(expected)) and counts.min() > 30


@pytest.mark.slow
def test_the_simulator_agrees_for_units_that_differ_and_age():
    assert_as_simulated(PATCHED.replace(spread=0.1, clock=cbm.ExponentialClock(0.01)), TWICE, 60_000)


def test_what_a_resolution_cannot_vouch_for_is_flagged():
    assert np.isnan(
        cbm.cost_rate(PATCHED.replace({"process.rate": 50, "process.shape": 24}), TWICE, resolution=RULE)
    )


@pytest.mark.slow
def test_derivatives_are_those_of_the_chain():
    def by_the_chain(name, value, step):
        ends = [
            repair_oracle.totals(PATCHED.replace({name: value + h}), TWICE, cells=40)[0]
            for h in (step, -step)
        ]
        return (ends[0][0] / ends[0][1] - ends[1][0] / ends[1][1]) / (2 * step)

    rule = dataclasses.replace(RULE, steps=128, reversible=True)
    slope, of_policy = jax.grad(lambda *given: cbm.cost_rate(*given, resolution=rule), (0, 1))(PATCHED, TWICE)
    assert slope.repair.price == approx(by_the_chain("repair.price", 90_000, 1), rel=1e-5)
    assert slope.repair.effect == approx(by_the_chain("repair.effect", 0.6, 1e-4), rel=1e-4)
    assert slope.process.exponent == approx(by_the_chain("process.exponent", 1, 1e-5), rel=1e-4)
    for name in "tau", "d_pm":
        moved = (TWICE.replace({name: getattr(TWICE, name) + h}) for h in (1e-4, -1e-4))
        more, less = (cbm.cost_rate(PATCHED, policy, resolution=RULE) for policy in moved)
        assert getattr(of_policy, name) == approx((more - less) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_a_grid_holds_the_cost_of_each_policy():
    rates = cbm.grid(PATCHED, [5, 6], [15, 16], [0, 3, math.inf], repairs=2)
    for index, policy in ((0, 0, 1), TWICE), ((1, 1, 2), cbm.Policy(6, 16, math.inf, repairs=2)):
        assert rates[index] == approx(cbm.cost_rate(PATCHED, policy, resolution=RULE), rel=1e-7)


@pytest.mark.parametrize("repairs", [None, 2])
def test_traced_code_can_close_over_the_problem_and_give_no_resolution(repairs):
    def cost(tau):
        return cbm.cost_rate(PATCHED, cbm.Policy(tau, 15, 3, repairs=repairs))

    assert jax.eval_shape(cost, 5.0).shape == ()


def test_sample_paths_step_back_at_each_repair():
    paths = sample_paths(PATCHED, TWICE.replace(m=0), key=0, count=8)
    for path in paths:
        falls = np.flatnonzero(np.diff(path.wear) < 0)
        assert np.all(path.wear[falls] > 15) and np.all(path.wear[falls + 1] > 0.399 * path.wear[falls])
        assert len(falls) == 2 if path.ending == "replaced" else len(falls) <= 2
    assert any(path.ending == "replaced" for path in paths)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cbm.Repair(1, 1.5), "effect must be a number from 0 to 1, not 1.5"),
        (lambda: TWICE.replace(repairs=1.5), "repairs must be a whole number"),
        (lambda: cbm.evaluate(BLADE, TWICE), "the problem needs a repair"),
        (lambda: cbm.simulate(BLADE, TWICE, key=0), "the problem needs a repair"),
        (lambda: cbm.grid(BLADE, 5, 15, 0, repairs=1), "the problem needs a repair"),
        (lambda: cbm.optimize(BLADE, repairs=2), "the problem needs a repair"),
        (lambda: cbm.evaluate(PATCHED, TWICE, method="pairwise"), "pairwise method knows no repairs"),
        (lambda: cbm.optimize(PATCHED, method="pairwise"), "pairwise method knows no repairs"),
        (lambda: cbm.conditional_probabilities(PATCHED, TWICE, 3), "pairwise method knows no repairs"),
        (lambda: cbm.evaluate(PATCHED, TWICE.replace(repairs=5000)), "the limit is 1,023"),
        (lambda: cbm.risk_curve(PATCHED), "makes no repairs"),
        (lambda: cbm.optimize_schedule(PATCHED), "makes no repairs"),
        (lambda: jax.jit(cbm.optimize)(PATCHED), "outside jit, vmap and grad"),
        (lambda: cbm.sweep(PATCHED, {}, surface=True, tau=[5], d_pm=[15], m=[0]), "one number of repairs"),
        (
            lambda: cbm.evaluate(PATCHED.replace({"process.exponent": 0.8}), TWICE.replace(repairs=math.inf)),
            "wear that slows down",
        ),
    ],
)
def test_what_cannot_take_a_repair_says_so(call, message):
    with pytest.raises(cbm.InputError, match=message):
        call()
