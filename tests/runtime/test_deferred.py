"""A deferred computation has the derivatives of its function."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._runtime.deferred import deferred


def test_its_second_derivative_in_one_of_its_arguments():
    def value(x, scale):
        return deferred(lambda scale, x: scale * jnp.sin(x), (), scale, x)

    x = np.array([0.3, 1.1])
    found = jax.jit(jax.vmap(jax.hessian(value), (0, None)))(x, 2.0)
    np.testing.assert_allclose(found, -2 * np.sin(x), rtol=1e-12)
