"""A flagged result adds exactly 0 to the gradient of a loss that leaves it out, and NaN to any other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcbm as cbm
from jaxcbm._runtime.masking import isolated, nan_unless
from tests.problems import EXAMPLE, approx

RESOLUTION = cbm.Resolution(nodes=32, points=96, times=10, steps=24)
# One interval is too short for the steps, and the others are no intervals.
TAU, IS_GOOD = np.array([1.47, 0.01, -1, np.nan, 0, 1.8]), np.array([1, 0, 0, 0, 0, 1], bool)


@isolated()
def root(x, shared):
    return nan_unless(x > 0, jnp.sqrt(x * shared))


def roots(shared):
    return jax.vmap(root, (0, None))(np.array([1.0, -1.0, 4.0]), shared)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev, jax.hessian])
def test_only_the_flagged_member_has_a_nan_derivative(derivative):
    found = derivative(roots)(1.0)
    assert np.isnan(found).tolist() == [False, True, False]
    assert found[::2] == approx(np.array([1, 2]) * (-0.25 if derivative is jax.hessian else 0.5))


def test_a_result_that_the_members_share_keeps_its_shape():
    both = jax.jit(isolated()(lambda x, shared: (x * shared, shared**2)))

    def loss(shared):
        found = jax.vmap(lambda x: jnp.stack(both(x, shared)))(np.arange(3.0))
        assert found.shape == (3, 2)
        return found.sum()

    assert jax.grad(loss)(2.0) == 3 + 3 * 4


def test_a_cotangent_of_0_keeps_its_own_derivative():
    assert jax.hessian(lambda shared: (roots(shared)[2] - 2) ** 2)(1.0) == approx(2)


def test_a_nan_slope_of_a_sound_result_is_not_hidden():
    assert np.isnan(jax.grad(isolated()(lambda x: jnp.where(x < 0, x, jnp.sqrt(x))))(-1.0))


def each(verb):
    return lambda problem, tau: jax.vmap(lambda tau: verb(problem, cbm.Policy(tau, 6.5, 3)))(tau)


VERBS = {
    "cost_rate": each(lambda *pair: cbm.cost_rate(*pair, resolution=RESOLUTION)),
    "grid": lambda problem, tau: cbm.grid(problem, tau, 6.5, 3, resolution=RESOLUTION).ravel(),
    "endings": each(lambda *pair: cbm.endings(*pair, resolution=RESOLUTION).false_alarm),
    "sensitivity": each(lambda *pair: cbm.sensitivity(*pair, resolution=RESOLUTION)["costs.corrective"]),
    "predict": each(lambda p, policy: cbm.predict(p, [0.1], [0.2], now=policy.tau).failure_probability(7.0)),
}


@pytest.mark.parametrize(
    "verb", ["cost_rate", *(pytest.param(name, marks=pytest.mark.slow) for name in list(VERBS)[1:])]
)
def test_a_masked_member_adds_nothing_to_a_shared_gradient(verb):
    @jax.jit
    def slopes(tau, used):
        def loss(rate, tau):
            values = VERBS[verb](EXAMPLE.replace({"process.rate": rate}), tau)
            return jnp.where(used, values, 0).sum(), values

        return jax.grad(loss, (0, 1), has_aux=True)(1.5, tau)

    (shared, own), values = slopes(TAU, IS_GOOD)
    assert np.array_equal(np.isnan(values), ~IS_GOOD)
    assert not own[~IS_GOOD].any()
    assert shared == approx(slopes(np.where(IS_GOOD, TAU, 1.5), IS_GOOD)[0][0], rel=1e-9)
    for asked in np.flatnonzero(~IS_GOOD):
        assert np.isnan(slopes(TAU, np.arange(len(TAU)) == asked)[0][0])
