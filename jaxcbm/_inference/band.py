"""Where a fitted process expects the readings to lie."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._inference.result import Fit
from jaxcbm._model.process import Process
from jaxcbm._model.study import sign_of
from jaxcbm._runtime.programs import program

# Enough for a picture: the edges of the band are then right to 2 % of a standard deviation.
_AGES, _PATHS = 50, 10_000


class Band(NamedTuple):
    """The mean reading at each age, and the levels that 90 % of the readings lie between."""

    age: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def band(fit: Fit) -> Band:
    """The band over the ages that were read, from seeded paths."""
    histories, (mean, variance) = fit.histories, fit.process.moments()
    share = np.linspace(0, 1, _AGES + 1) ** 1.5
    clock, whole = share**fit.process.exponent, mean * histories.age.max() ** fit.process.exponent
    increments = _increments(type(fit.process), whole * mean / variance, jnp.asarray(np.diff(clock)))
    wear = whole * np.cumsum(np.pad(np.asarray(increments, float), ((0, 0), (1, 0))), axis=1)
    starts = histories.wear[histories.age == 0]
    scatter = max(
        np.hypot(fit.noise.sigma, histories.rounding / 12**0.5), np.std(starts) if len(starts) else 0
    )
    sign = sign_of(fit.direction)
    readings = fit.start + sign * wear + np.random.default_rng(0).normal(0, scatter, (_PATHS, 1))
    low, high = np.quantile(readings, [0.05, 0.95], axis=0)
    return Band(share * histories.age.max(), fit.start + sign * whole * clock, low, high)


@program(0)
def _increments(kind: type[Process], steadiness: jax.Array, steps: jax.Array) -> jax.Array:
    return kind.draw_increment(jax.random.key(0), steadiness, jnp.broadcast_to(steps, (_PATHS, _AGES)))
