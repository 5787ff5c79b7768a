"""Each extension against the simulator, and against the case that it reduces to."""

import math

import numpy as np
import pytest

import jaxcbm as cbm
from tests.problems import EXAMPLE, approx

POLICY, PLAIN = cbm.Policy(1.47, 6.5, 3), 7.44363827357
GAUGED = EXAMPLE.replace(gauges=[cbm.Gauge(cbm.GaussianNoise(1.5), 2.0)])
UNEVEN = cbm.Schedule([3, 4.2, 5, 6.1], [5.5, 6.5, 6.1, 7.2], 2)
REAL_GAUGE = {"noise.bias": -0.7, "noise.growth": 0.15, "noise.sigma": 1.5}
ALL_AT_ONCE = GAUGED.replace({**REAL_GAUGE, "costs.downtime": 20, "interest": 0.08})
# Bounds on the standard deviation of each quantity over cycles.
DEVIATIONS = {"length": 2, "p_cm": 0.5, "n_imperfect": 1.5, "n_perfect": 1.5, "availability": 0.1}
CASES = {
    "later first inspection": (EXAMPLE, POLICY.replace(first=3.3)),
    "free schedule": (EXAMPLE, UNEVEN),
    "stages": (GAUGED, POLICY.replace(m=1, stages=[2])),
    "confirmation": (EXAMPLE, POLICY.replace(confirm=True)),
    "real gauge": (EXAMPLE.replace(REAL_GAUGE), POLICY),
    "noiseless biased gauge": (EXAMPLE.replace({"noise.sigma": 0, "noise.bias": 1.5}), POLICY),
    "hidden failures": (EXAMPLE.replace({"costs.downtime": 20}), POLICY),
    "interest": (EXAMPLE.replace(interest=0.08), POLICY),
    "all at once, on wiener wear": (
        ALL_AT_ONCE.replace(process=cbm.WienerProcess(1, 0.8, 1.2)),
        cbm.Schedule([3, 4.5], [5.5, 6.5], 1, stages=[2], confirm=True),
    ),
}
SLOW = "stages", "noiseless biased gauge", "hidden failures"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in CASES]
)
def test_agrees_with_the_simulator(name):
    cycles = 400_000
    exact, simulated = cbm.evaluate(*CASES[name]), cbm.simulate(*CASES[name], key=1, cycles=cycles)
    assert abs(exact.cost_rate - simulated.cost_rate) < 4 * simulated.standard_error < 0.004 * exact.cost_rate
    for field, deviation in DEVIATIONS.items():
        assert abs(getattr(exact, field) - getattr(simulated, field)) < 4 * deviation / cycles**0.5, field


REDUCTIONS = {
    "first is tau": (EXAMPLE, POLICY.replace(first=1.47)),
    "even schedule": (EXAMPLE, cbm.Schedule(1.47 * np.arange(1, 5), 6.5, 3)),
    "unused gauge": (GAUGED, POLICY.replace(stages=[0])),
    "gauge like the cheap one": (
        GAUGED.replace({"gauges.0.noise.sigma": 2, "gauges.0.price": 1}),
        POLICY.replace(m=1, stages=[2]),
    ),
    "no bias or growth": (EXAMPLE.replace({"noise.bias": 0, "noise.growth": 0}), POLICY),
    "no interest": (EXAMPLE.replace(interest=0), POLICY),
    "next to no interest": (EXAMPLE.replace(interest=1e-10), POLICY),
}


@pytest.mark.parametrize("name", REDUCTIONS)
def test_reduces_to_the_plain_case(name):
    assert cbm.cost_rate(*REDUCTIONS[name]) == approx(PLAIN, rel=1e-8)


def test_a_bias_shifts_the_threshold_of_sa():
    biased = cbm.cost_rate(
        EXAMPLE.replace({"noise.bias": 0.8, "noise.growth": 0}), cbm.Policy(1.5, 7.0, math.inf)
    )
    assert biased == approx(7.55181892397, rel=1e-8)


def test_confirming_a_noiseless_gauge_only_adds_one_inspection_to_each_replacement():
    problem, policy = EXAMPLE.replace({"noise.sigma": 0}), POLICY.replace(m=math.inf)
    plain, confirmed = cbm.evaluate(problem, policy), cbm.evaluate(problem, policy.replace(confirm=True))
    assert confirmed.length == approx(plain.length, rel=1e-8)
    assert confirmed.n_perfect == approx(1 - plain.p_cm, rel=1e-8)


def test_a_hidden_failure_ends_its_cycle_at_the_next_inspection():
    plain, hidden = cbm.evaluate(EXAMPLE, POLICY), cbm.evaluate(*CASES["hidden failures"])
    inspections = hidden.n_imperfect + hidden.n_perfect
    assert inspections == approx(plain.n_imperfect + plain.n_perfect + plain.p_cm, rel=1e-8)
    assert hidden.length == approx(POLICY.tau * inspections, rel=1e-8)
    assert hidden.availability * hidden.length == approx(plain.length, rel=1e-8)


def test_the_present_cost_of_replacing_at_every_inspection_is_an_annuity():
    result = cbm.evaluate(EXAMPLE.replace(interest=0.08), cbm.Policy(0.02, -1, 0))  # far too soon to fail
    assert result.present_cost == approx((30 + 3) / math.expm1(0.08 * 0.02), rel=1e-8)


@pytest.mark.slow
def test_a_grid_carries_the_extensions():
    problem, m = ALL_AT_ONCE.replace(gauges=()), [0, 2, math.inf]
    resolution = cbm.Resolution("pieces", 40, 96, 10, 32)
    one_by_one = [
        cbm.cost_rate(problem, cbm.Policy(1.47, 6.5, k, confirm=True), resolution=resolution) for k in m
    ]
    rates = cbm.grid(problem, 1.47, 6.5, m, resolution=resolution, confirm=True)
    np.testing.assert_allclose(rates[0, 0], one_by_one, rtol=1e-10, equal_nan=False)
