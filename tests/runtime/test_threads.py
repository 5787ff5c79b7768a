"""Work on other threads keeps the caller's precision."""

import gc

import jax
import jax.numpy as jnp
import pytest

from jaxcbm._runtime.threads import threads


@pytest.mark.parametrize("double", [False, True])
def test_a_thread_has_the_callers_precision(double):
    def itemsize():
        gc.collect(0)
        return jnp.zeros(1).itemsize

    with jax.enable_x64(double), threads(1) as pool:
        assert pool.submit(itemsize).result() == (8 if double else 4)
