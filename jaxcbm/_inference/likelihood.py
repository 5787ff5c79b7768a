"""The likelihood of readings where it has a closed form. All is in the standard form of `Process`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._inference.steps import Steps
    from jaxcbm._model.process import Process


def without_noise(
    kind: type[Process], steadiness: Array, clock: Float[Array, "step lane"], steps: Steps
) -> Array:
    """The log likelihood of exact readings, whose increments are independent."""
    return jnp.sum(jnp.where(steps.free, 0, kind.log_increment(steadiness, clock, steps.increment)))


def kalman(steadiness: Array, clock: Float[Array, "step lane"], sigma: Array, steps: Steps) -> Array:
    """The log likelihood of noisy readings of Gaussian wear. For other wear it gives a first guess."""

    def read(state: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        clock, increment, first, free = step
        # The mean and the variance of the last reading's error.
        error, variance = (jnp.where(first, 0, part) for part in state)
        innovation, spread = increment + error - clock, variance + clock / steadiness + sigma**2
        share = jnp.where(free, 0, sigma**2 / spread)
        log_density = jnp.where(free, 0, -(jnp.log(2 * jnp.pi * spread) + innovation**2 / spread) / 2)
        return (share * innovation, (1 - share) * sigma**2), log_density

    new = jnp.zeros_like(clock[0])
    return jnp.sum(jax.lax.scan(read, (new, new), (clock, steps.increment, steps.first, steps.free))[1])
