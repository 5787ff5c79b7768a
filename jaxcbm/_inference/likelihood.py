"""The likelihood of readings where it has a closed form, step by step and in standard form."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from jaxcbm._runtime.tracing import namespace

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._inference.steps import Steps
    from jaxcbm._model.process import Process
    from jaxcbm._model.record import Real


def without_noise(
    kind: type[Process], steadiness: Array, clock: Float[Array, "*b step lane"], steps: Steps
) -> Float[Array, "*b step lane"]:
    """The log likelihood of exact readings, whose increments are independent."""
    return jnp.where(steps.free, 0, kind.log_increment(steadiness, clock, steps.increment))


def of_shots(repeats: Real, log_shots: Real, squares: Real, variance: Real) -> Real:
    """The log likelihood of repeated shots about their visits' means, which the filters do not see.

    Args:
        repeats: The number of shots beyond one a visit.
        log_shots: The sum over visits of the logarithm of their number of shots.
    """
    return -(repeats * namespace().log(2 * np.pi * variance) + log_shots + squares / variance) / 2


def kalman(
    steadiness: Array,
    clock: Float[Array, "step lane"],
    sigma: Array | float,
    steps: Steps,
    start: tuple[Array | float, Array | float] = (0.0, 0.0),
) -> Float[Array, "step lane"]:
    """The log likelihood of noisy readings of Gaussian wear, whose `start` has this mean and deviation.

    For other wear it is a first guess. So it is after a censored reading, where it keeps only two moments.
    """

    def read(state: tuple[Array, Array], given: tuple[Array, Steps]) -> tuple[tuple[Array, Array], Array]:
        # The state is the mean and the variance of the last reading's error.
        clock, step = given
        innovation = step.increment + jnp.where(step.first, -start[0], state[0]) - clock
        prior = jnp.where(step.first, start[1] ** 2, state[1]) + clock / steadiness
        noise = sigma**2 / step.shots
        total = prior + noise
        share = noise / total
        error, variance = share * innovation, share * prior
        log_density = -(jnp.log(2 * jnp.pi * total) + innovation**2 / total) / 2
        if step.side is not None:
            margin, is_read = -step.side * innovation / jnp.sqrt(total), step.side == 0
            log_chance = log_ndtr(margin)
            hazard = jnp.exp(-(margin**2) / 2 - log_chance) / (2 * jnp.pi) ** 0.5
            error = jnp.where(is_read, error, innovation - step.side * hazard * prior / jnp.sqrt(total))
            variance = jnp.where(is_read, variance, prior - prior**2 / total * hazard * (hazard + margin))
            log_density = jnp.where(is_read, log_density, log_chance)
        state = jnp.where(step.free, 0, error), jnp.where(step.free, noise, variance)
        return state, jnp.where(step.free, 0, log_density)

    new = jnp.zeros_like(clock[0])
    return jax.lax.scan(read, (new, new), (clock, steps))[1]
