"""Laws that hold for every problem, on seeded random ones. They share their compilations."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import jaxcbm as cbm
from tests.problems import approx

FINE = cbm.Resolution(nodes=48, points=144, times=20, steps=1024)
WINDOW = cbm.Resolution("window", nodes=56, points=144, times=20, steps=1024)
factors = st.floats(-6, 6).map(lambda power: 10**power)


@st.composite
def cases(draw):
    steadiness, exponent = draw(st.floats(3, 40)), draw(st.floats(0.9, 2))
    costs = cbm.Costs(*(draw(st.floats(low, 5 * low)) for low in (0.2, 1, 10, 50)))
    noise = cbm.GaussianNoise(draw(st.floats(1.2, 6)))
    problem = cbm.Problem(cbm.GammaProcess(steadiness / 10, steadiness / 10, exponent), 10, noise, costs)
    tau = problem.nominal_life / draw(st.floats(1, 12))
    return problem, cbm.Policy(tau, draw(st.floats(0.5, 11)), draw(st.sampled_from([0, 1, 2, 5, math.inf])))


def rate(problem, policy, resolution=FINE):
    return float(cbm.cost_rate(problem, policy, resolution=resolution))


@given(cases(), factors, factors, factors)
def test_units_of_time_level_and_money_change_nothing(case, time, level, money):
    problem, policy = case
    wear = problem.process
    scaled = cbm.Problem(
        cbm.GammaProcess(wear.shape / time**wear.exponent, wear.rate / level, wear.exponent),
        problem.d_cm * level,
        cbm.GaussianNoise(problem.noise.sigma * level),
        cbm.Costs(*(price * money for _, price, _ in problem.costs.numbers())),
    )
    ours = rate(scaled, cbm.Policy(policy.tau * time, policy.d_pm * level, policy.m))
    assert ours * time / money == approx(rate(problem, policy), rel=1e-11)


@given(cases())
def test_a_noiseless_gauge_is_s0_at_the_cheap_price(case):
    problem, policy = case
    s0 = rate(problem.replace({"costs.perfect": problem.costs.imperfect}), policy.replace(m=0))
    always_cheap = policy.replace(m=math.inf)
    assert rate(problem.replace({"noise.sigma": 0}), always_cheap) == approx(s0, rel=1e-11)
    assert rate(problem.replace({"noise.sigma": 1e-9}), always_cheap, WINDOW) == approx(s0, rel=1e-7)


@given(cases())
def test_a_late_switch_is_sa(case):
    problem, policy = case
    assert rate(problem, policy.replace(m=500)) == approx(
        rate(problem, policy.replace(m=math.inf)), rel=1e-12
    )


@given(cases(), cases(), st.floats(0, 3))
def test_the_rate_is_linear_in_the_costs(case, other, weight):
    (problem, policy), costs = case, other[0].costs
    pairs = zip(problem.costs.numbers(), costs.numbers(), strict=True)
    mixed = cbm.Costs(*(ours[1] + weight * theirs[1] for ours, theirs in pairs))
    parts = rate(problem, policy) + weight * rate(problem.replace(costs=costs), policy)
    assert rate(problem.replace(costs=mixed), policy) == approx(parts, rel=1e-12)


@given(cases(), st.booleans())
def test_a_grid_equals_its_policies_one_by_one(case, noiseless):
    problem, policy = case
    problem = problem.replace({"noise.sigma": 0}) if noiseless else problem
    tau, d_pm, m = policy.tau * np.array([1, 0.4]), [policy.d_pm, 7], [3, 0, math.inf, 16, 3, 17, 10_000]
    one_by_one = [[[rate(problem, cbm.Policy(t, d, k)) for k in m] for d in d_pm] for t in tau]
    np.testing.assert_allclose(cbm.grid(problem, tau, d_pm, m, resolution=FINE), one_by_one, rtol=1e-10)


@given(cases())
def test_the_layouts_agree(case):
    assert rate(*case, WINDOW) == approx(rate(*case), rel=1e-8)


@given(cases())
def test_endings_sum_to_one_and_their_failures_are_p_cm(case):
    endings = cbm.endings(*case, resolution=cbm.Resolution("pieces", 40, 128, 20, 1024))
    assert sum(endings) == approx(1, abs=1e-8)
    assert sum(endings[:3]) == approx(cbm.evaluate(*case, resolution=FINE).p_cm, abs=1e-8)
