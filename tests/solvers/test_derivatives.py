"""Derivatives against central differences, and at the edges."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxcbm as cbm
from tests.problems import EXAMPLE, approx

POLICY = cbm.Policy(1.47, 6.5, 3)
RESOLUTIONS = {
    "whole": cbm.Resolution(nodes=32, points=96, times=10, steps=64),
    "window": cbm.Resolution("window", nodes=48, points=96, times=10, steps=16),
    "pieces": cbm.Resolution("pieces", nodes=40, points=80, times=16, steps=24),
}
WIENER = EXAMPLE.replace(process=cbm.WienerProcess(1.0, 0.8, 1.2))
EXTENDED = EXAMPLE.replace(
    {
        "process": cbm.InverseGaussianProcess(1.0, 1.5, 1.2),
        "noise.bias": 0.3,
        "noise.growth": 0.1,
        "interest": 0.05,
    }
)


@functools.cache
def value_and_grad(layout):
    return jax.jit(jax.value_and_grad(lambda case: cbm.cost_rate(*case, resolution=RESOLUTIONS[layout])))


def differences(function, tree, step=1e-5):
    """The central difference in each number of a pytree. `m` is a count, which stays."""
    numbers, rebuild = ravel_pytree(tree)
    counts = ravel_pytree(
        jax.tree.map_with_path(lambda path, x: 0 * x + jax.tree_util.keystr(path).endswith(".m"), tree)
    )[0]
    nudges = np.diag(step * numbers * (1 - counts))
    pairs = [(function(rebuild(numbers + nudge)), function(rebuild(numbers - nudge))) for nudge in nudges]
    return np.stack(
        [(up - down) / (2 * step * x) for (up, down), x in zip(pairs, numbers, strict=True)], axis=-1
    )


@pytest.mark.parametrize(
    ("layout", "problem"),
    [
        ("whole", EXAMPLE),
        pytest.param("window", EXAMPLE.replace({"noise.sigma": 0.1}), marks=pytest.mark.slow),
        pytest.param("pieces", WIENER, marks=pytest.mark.slow),
        pytest.param("whole", EXTENDED, marks=pytest.mark.slow),
    ],
    ids=["gamma", "fine gauge", "wiener", "extended inverse gaussian"],
)
def test_the_gradient_in_every_number(layout, problem):
    case = jax.tree.map(jnp.float64, (problem, POLICY))
    _, slope = value_and_grad(layout)(case)
    expected = differences(lambda case: value_and_grad(layout)(case)[0], case)
    np.testing.assert_allclose(ravel_pytree(slope)[0], expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("layout", ["whole", "window"])
@pytest.mark.parametrize(
    ("changes", "policy"),
    [
        ({}, cbm.Policy(1.47, 6.5, 0)),
        ({}, cbm.Policy(1.47, 6.5, math.inf)),
        ({"noise.sigma": 0}, POLICY),
        ({}, cbm.Policy(1.47, 10, 2)),
        ({}, cbm.Policy(1.47, 0, 0)),
        ({}, cbm.Policy(1e6, 6.5, 2)),
        ({"process.exponent": 1}, cbm.Policy(2, 6.5, 3)),
        ({"process": cbm.GammaProcess(0.5, 1.5)}, cbm.Policy(2, 1, 3)),
    ],
    ids=["m=0", "m=inf", "sigma=0", "d_pm=d_cm", "d_pm=0", "huge tau", "exponent 1", "step shape 1"],
)
def test_gradients_are_finite_at_the_edges(layout, changes, policy):
    value, slope = value_and_grad(layout)(jax.tree.map(jnp.float64, (EXAMPLE.replace(changes), policy)))
    assert np.isfinite(value)
    assert np.isfinite(ravel_pytree(slope)[0]).all()
    assert slope[0].costs.preventive + slope[0].costs.corrective > 0


@pytest.mark.slow
def test_the_hessian_in_every_number():
    case = jax.tree.map(jnp.float64, (EXAMPLE, POLICY))
    numbers, rebuild = ravel_pytree(case)
    resolution = cbm.Resolution(nodes=32, points=96, times=10, steps=20)
    hessian = jax.jit(jax.hessian(lambda x: cbm.cost_rate(*rebuild(x), resolution=resolution)))(numbers)
    expected = differences(lambda case: ravel_pytree(value_and_grad("whole")(case)[1])[0], case)
    np.testing.assert_allclose(hessian, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    "steps", [24, pytest.param(64, marks=pytest.mark.slow)], ids=["one block", "several"]
)
def test_a_grid_in_both_modes(steps):
    resolution = cbm.Resolution(nodes=32, points=96, times=10, steps=steps)
    weights = np.random.default_rng(0).normal(size=(2, 2, 3))
    numbers, rebuild = ravel_pytree((EXAMPLE, np.array([1.2, 1.9]), np.array([6.0, 7.0])))

    @jax.jit
    def rates(x):
        return cbm.grid(*rebuild(x), [0, 3, math.inf], resolution=resolution)

    expected = differences(rates, numbers)
    np.testing.assert_allclose(jax.jacfwd(rates)(numbers), expected, rtol=1e-6, atol=1e-8)
    reverse = jax.jit(jax.grad(lambda x: (weights * rates(x)).sum()))(numbers)
    np.testing.assert_allclose(reverse, np.tensordot(weights, expected, 3), rtol=1e-6, atol=1e-8)


def test_grad_alone_adapts_like_a_plain_call():
    slope = jax.grad(lambda tau: cbm.cost_rate(EXAMPLE, POLICY.replace(tau=tau)))(1.47)
    expected = value_and_grad("whole")(jax.tree.map(jnp.float64, (EXAMPLE, POLICY)))[1][1].tau
    assert slope == approx(expected, abs=1e-7)


def test_a_flagged_value_has_flagged_derivatives():
    value, slope = value_and_grad("whole")(
        jax.tree.map(jnp.float64, (EXAMPLE.replace({"noise.sigma": 0.02}), POLICY))
    )
    assert np.isnan([value, slope[1].tau, slope[0].costs.perfect]).all()
