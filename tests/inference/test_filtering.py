"""The likelihoods, against integration and linear algebra that share no code with them."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxcbm as cbm
from jaxcbm._inference.fourier import by_fourier
from jaxcbm._inference.likelihood import kalman
from jaxcbm._inference.steps import Lanes
from jaxcbm._inference.visits import Rows

CLOCK = np.array([0.7, 2.0, 2.6])
INCREMENTS = {
    cbm.GammaProcess: lambda steadiness, step: stats.gamma(steadiness * step, scale=1 / steadiness),
    cbm.InverseGaussianProcess: lambda steadiness, step: stats.invgauss(
        1 / (steadiness * step), scale=steadiness * step**2
    ),
}


def lanes_of(unit, age, values, free=False, shots=1):
    zero = np.zeros(len(age))
    rows = Rows(np.asarray(unit), np.asarray(age), np.asarray(values, float), zero, zero > 0, zero)
    return Lanes(rows, rows.first, rows.first & free, zero + shots)


def steps_of(clock, values, free=False, shots=1):
    lanes = lanes_of(np.zeros(len(clock), int), clock, values, free, shots)
    return lanes.age - lanes.before, lanes.steps


@partial(jax.jit, static_argnums=0)
def by_filter(kind, steadiness, sigma, steps):
    return by_fourier(kind, steadiness, steps[0], sigma, steps[1], 128)[0].sum()


@jax.jit
def by_kalman(steadiness, sigma, steps):
    return kalman(steadiness, steps[0], sigma, steps[1]).sum()


def by_integration(kind, steadiness, sigma, values):
    """The triple integral over the three rises, by the trapezoid rule in a softplus that tames them at 0."""
    rises, weights = [], []
    for step, seen in zip(np.diff(CLOCK, prepend=0), np.diff(values, prepend=0), strict=True):
        v = np.arange(-6, max(seen, 0) / sigma + 14, 0.12)
        inner = v - np.exp(-v)
        rises.append(sigma * np.logaddexp(0, inner))
        slope = sigma * special.expit(inner) * (1 + np.exp(-v))
        with np.errstate(all="ignore"):
            weights.append(0.12 * slope * np.exp(INCREMENTS[kind](steadiness, step).logpdf(rises[-1])))
    second = rises[0][:, None] + rises[1]
    third = np.array(
        [np.exp(-(((values[2] - row[:, None] - rises[2]) / sigma) ** 2) / 2) @ weights[2] for row in second]
    )
    earlier = np.exp(-((values[0] - rises[0][:, None]) ** 2 + (values[1] - second) ** 2) / (2 * sigma**2))
    return np.log(weights[0] @ (earlier * third) @ weights[1]) - 3 * np.log(sigma * np.sqrt(2 * np.pi))


@pytest.mark.parametrize("kind", INCREMENTS)
@pytest.mark.parametrize(
    ("steadiness", "sigma", "values"),
    [
        pytest.param(1.5, 0.5, [0.9, 1.7, 3.1], id="ordinary"),
        pytest.param(0.15, 0.3, [-0.2, 2.9, 2.8], id="singular increments"),
        pytest.param(2.0, 0.1, [0.8, 2.5, 2.5], id="little noise and a tie"),
        pytest.param(20.0, 2.0, [3.0, -1.0, 2.0], id="steady wear under much noise"),
        pytest.param(1.0, 0.2, [2.0, 0.4, 0.5], id="a fall of eight sigmas"),
        pytest.param(6.0, 0.3, [0.5, 1.0, 9.0], id="a jump far in the tail"),
    ],
)
def test_filter_equals_brute_force(kind, steadiness, sigma, values):
    found = by_filter(kind, steadiness, sigma, steps_of(CLOCK, values))
    assert found == pytest.approx(by_integration(kind, steadiness, sigma, values), abs=1e-6)


@pytest.mark.parametrize("kind", INCREMENTS)
def test_filter_tends_to_the_likelihood_without_noise(kind):
    values = [0.9, 1.7, 3.1]
    exact = INCREMENTS[kind](1.5, np.diff(CLOCK, prepend=0)).logpdf(np.diff(values, prepend=0)).sum()
    assert by_filter(kind, 1.5, 1e-7, steps_of(CLOCK, values)) == pytest.approx(exact, abs=1e-6)


@given(st.floats(-2, 2), st.floats(-3, 1), st.integers(0, 1000), st.booleans())
def test_on_gaussian_wear_the_filter_is_kalmans_and_both_are_the_joint_normal(steady, noisy, seed, free):
    random, steadiness = np.random.default_rng(seed), 10.0**steady
    sigma, clock = 10.0**noisy / steadiness**0.5, random.uniform(0.1, 2, 8).cumsum()
    shots = random.integers(1, 4, 8)
    covariance = np.minimum.outer(clock, clock) / steadiness + np.diag(sigma**2 / shots)
    values = random.multivariate_normal(clock, covariance)
    seen = np.diff(np.eye(8), axis=0) if free else np.eye(8)
    joint = stats.multivariate_normal(seen @ clock, seen @ covariance @ seen.T).logpdf(seen @ values)
    steps = steps_of(clock, values, free, shots)
    assert by_kalman(steadiness, sigma, steps) == pytest.approx(joint, abs=1e-8)
    assert by_filter(cbm.WienerProcess, steadiness, sigma, steps) == pytest.approx(joint, abs=1e-6)


def test_the_filter_calls_no_library_that_a_kept_program_would_miss():
    program = by_filter.lower(cbm.GammaProcess, 1.5, 0.5, steps_of(CLOCK, [0.9, 1.7, 3.1]))
    assert "custom_call" not in program.as_text()


@given(st.lists(st.integers(1, 300), min_size=1, max_size=200))
def test_lanes_keep_every_unit_whole_and_waste_little(lengths):
    first = np.concatenate([np.arange(length) == 0 for length in lengths])
    index = np.arange(1.0, len(first) + 1)
    lanes = lanes_of(np.cumsum(first), index, index)
    age, begins, free = (
        np.asarray(part).T.ravel() for part in (lanes.age, lanes.steps.first, lanes.steps.free)
    )
    assert sorted(age[~free]) == list(index)
    assert np.array_equal(begins[~free], first[age[~free].astype(int) - 1])
    assert np.all(np.diff(age, prepend=0)[~begins] == 1)
    assert age.size <= 2.5 * len(first) + 8 * 64
