"""Tables that are interpolated over stretches of inspections, against tables made for every one."""

import dataclasses
import math
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcbm as cbm
from jaxcbm._solvers import exact
from tests.problems import EXAMPLE

DIRECT = cbm.Resolution(nodes=24, points=96, times=8, steps=2**15, reversible=False)
ANCHORED = dataclasses.replace(DIRECT, anchors=12)
follow = jax.jit(exact.follow, static_argnums=2)


def logarithmic(low, high):
    return st.floats(math.log(low), math.log(high)).map(math.exp)


def assert_alike(found, expected):
    for field in "length", "p_cm", "inspections":
        np.testing.assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-8, atol=1e-9)


@given(
    logarithmic(2, 60),
    logarithmic(0.5, 4),
    logarithmic(0.004, 0.1),
    st.floats(0.3, 1.1),
    st.sampled_from([0, 0.3, 0.8, 1.2, math.inf]),
    st.sampled_from([0.0, 0.1, 8.0]),
)
def test_any_policy_costs_the_same(steadiness, exponent, tau, d_pm, switch, interest):
    process = cbm.GammaProcess(steadiness, steadiness, exponent)
    problem = cbm.Problem(process, 1.0, cbm.GaussianNoise(0.2), EXAMPLE.costs, interest=interest)
    policy = cbm.Policy(tau, d_pm, float(np.round(switch / tau)))
    assert_alike(follow(problem, policy, ANCHORED), follow(problem, policy, DIRECT))


def test_a_batch_of_intervals_shares_its_stretches_forward_and_backward():
    def cycles(resolution):
        def at(tau):
            policy = cbm.Policy(tau, 8.0, math.inf)
            return exact.every_switch(EXAMPLE, policy, np.array([0, 1, 40, 333, np.inf]), resolution)

        return jax.jit(jax.vmap(at))(np.array([0.013, 0.05, 2.0]))

    found, expected = cycles(ANCHORED), cycles(DIRECT)
    assert_alike(found, expected)
    assert abs(found.length / expected.length - 1).max() > 1e-15, "nothing was interpolated"


def test_reverse_mode_gives_the_slope():
    def rate(resolution, tau, shape):
        problem = EXAMPLE.replace({"process.shape": shape})
        return exact.follow(problem, cbm.Policy(tau, 8.0, 100), resolution).cost_rate(problem)

    reversible = dataclasses.replace(ANCHORED, reversible=True, steps=1024)
    at = np.array([0.04, 1.5])
    found = jax.jit(jax.grad(partial(rate, reversible), (0, 1)))(*at)
    direct = jax.jit(partial(rate, DIRECT))
    for slope, step in zip(found, 1e-6 * np.eye(2), strict=True):
        difference = float(direct(*(at + step)) - direct(*(at - step)))
        assert float(slope) == pytest.approx(difference / 2e-6, rel=1e-6)


def test_the_listed_inspections_of_a_schedule_are_not_interpolated():
    intervals = 0.03 * (1 + np.arange(100) % 3)
    schedule = cbm.Schedule(np.cumsum(intervals), 7 + np.arange(100) % 2, 120)
    pieces = dataclasses.replace(DIRECT, layout="pieces", nodes=12, points=40, memory=1)
    found = follow(EXAMPLE, schedule, dataclasses.replace(pieces, anchors=12))
    assert_alike(found, follow(EXAMPLE, schedule, pieces))
