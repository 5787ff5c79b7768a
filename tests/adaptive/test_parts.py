"""The hat functions and the filter, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxcbm as cbm
from jaxcbm._model.moments import Estimate, MomentFilter
from jaxcbm._state.hats import Hats

BLADE = cbm.example("blade").problem
STEADINESS, STEP, GAP = 30.0, 0.2, 0.25


def _wiener(rise):
    deviation = np.sqrt(STEP / STEADINESS)
    touched = np.exp(-2 * STEADINESS * GAP * (GAP - rise) / STEP)
    return stats.norm.pdf(rise, STEP, deviation) * (1 - touched)


DENSITIES = {
    cbm.GammaProcess: stats.gamma(STEADINESS * STEP, scale=1 / STEADINESS).pdf,
    cbm.InverseGaussianProcess: stats.invgauss(1 / (STEADINESS * STEP), scale=STEADINESS * STEP**2).pdf,
    cbm.WienerProcess: _wiener,
}


@pytest.mark.parametrize("process", DENSITIES)
def test_each_hat_has_its_expectation_over_the_survivors(process):
    hats, steps = Hats(32, 24.0), np.array([STEP])
    gaps = np.asarray(hats.gaps)
    assert gaps[12] == GAP
    lasted = hats.lasting(process, STEADINESS, steps, 96)[:, 12]
    found = hats.after_wear(process, STEADINESS, steps, GAP, lasted, 96)[0]

    def hats_by_density(gap):
        return DENSITIES[process](GAP - gap) * np.array([np.interp(gap, gaps, hat) for hat in np.eye(32)])

    assert_allclose(found, integrate.quad_vec(hats_by_density, 0, 2, points=gaps)[0], atol=1e-7)


@given(st.floats(0, 0.9), st.floats(0, 0.01), st.floats(0.01, 0.5), st.floats(-0.2, 1.2))
def test_the_filter_of_wiener_wear_is_kalmans(level, variance, step, reading):
    problem = BLADE.replace({"noise.bias": 0.4}, process=cbm.WienerProcess(1, 1))
    found = MomentFilter.of(problem).updated(Estimate(level, variance), 0.3, step, 0, reading)
    before = variance + step / problem.steadiness
    gain = before / (before + 0.05**2)
    assert_allclose(found.level, level + step + gain * (reading - 0.02 - level - step), atol=1e-9)
    assert_allclose(found.variance, (1 - gain) * before, rtol=1e-7)


def test_with_a_spread_it_is_the_regression_on_all_readings():
    problem = BLADE.replace(process=cbm.WienerProcess(1, 1), spread=0.3)
    clocks, readings, pace = np.array([0.3, 0.5, 0.6]), np.array([0.33, 0.5, 0.65]), np.exp(0.3**2 / 2)
    moments, estimate = MomentFilter.of(problem), Estimate(0.0, 0.0)
    for before, clock, reading in zip([0, *clocks], clocks, readings, strict=False):
        estimate = moments.updated(estimate, before, clock - before, 0, reading)
    wear = pace**2 * np.expm1(0.3**2) * np.outer(clocks, clocks)
    wear += pace * np.minimum.outer(clocks, clocks) / problem.steadiness
    weights = np.linalg.solve(wear + 0.05**2 * np.eye(3), wear[-1])
    # The filter scales an increment's variance by the unit's own pace, and the regression by the mean one.
    assert_allclose(estimate.level, pace * clocks[-1] + weights @ (readings - pace * clocks), atol=1e-3)
    assert_allclose(estimate.variance, wear[-1, -1] - weights @ wear[-1], rtol=0.01)


@pytest.mark.parametrize("reading", [0.45, 0.7, 0.95])
def test_the_filter_of_gamma_wear_is_near_bayes(reading):
    k, rise = BLADE.steadiness, np.linspace(1e-6, 1, 20_001)
    weight = stats.gamma.pdf(rise, k * 0.2, scale=1 / k) * stats.norm.pdf(reading, 0.5 + rise, 0.05)
    mean = np.average(rise, weights=weight)
    deviation = np.sqrt(np.average((rise - mean) ** 2, weights=weight))
    found = MomentFilter.of(BLADE).updated(Estimate(0.5, 0.0), 0.5, 0.2, 0, reading)
    assert abs(found.level - 0.5 - mean) < 0.1 * deviation
    assert_allclose(np.sqrt(found.variance), deviation, rtol=0.15)
