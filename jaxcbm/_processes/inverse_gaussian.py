"""Inverse Gaussian wear: monotone like gamma wear, with a heavier tail."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._model.process import BRIDGE_CUTOFF, Process
from jaxcbm._model.record import POSITIVE, Real, number
from jaxcbm._numerics import draws
from jaxcbm._numerics.quadrature import dot
from jaxcbm._numerics.special import off_zero, with_image

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._numerics.quadrature import Cumulative, Rule


class InverseGaussianProcess(Process):
    """Wear that only rises, with a heavier tail than gamma wear.

    Over a step s of the clock t^exponent, the wear is IG(mean·s, shape·s²), with variance mean³·s / shape.

    Args:
        mean: The mean wear over one unit of the clock.
        shape: The shape of the inverse Gaussian law over one unit. The larger it is, the steadier the wear.
        exponent: The power of age in the clock. Above 1 the wear speeds up, and below 1 it slows down.

    Raises:
        InputError: If a parameter is not a finite number above 0.

    Example:
        >>> cbm.InverseGaussianProcess(mean=2, shape=16).moments()  # the mean and the variance at age 1
        (2.0, 0.5)
    """

    mean: Real = number(POSITIVE)
    shape: Real = number(POSITIVE)
    exponent: Real = number(POSITIVE, default=1.0)

    kind = "inverse_gaussian"

    def moments(self) -> tuple[Real, Real]:
        return self.mean, self.mean * (self.mean / self.shape) * self.mean

    @classmethod
    def from_moments(cls, mean: Real, variance: Real, exponent: Real) -> Self:
        return cls(mean, mean * (mean / variance) * mean, exponent)

    @staticmethod
    def log_increment(steadiness: Real, step: Real, increment: Real) -> Array:
        increment = off_zero(increment)
        log_scale = jnp.log(off_zero(step) * jnp.sqrt(steadiness / (2 * np.pi)))
        return log_scale - 1.5 * jnp.log(increment) - steadiness * (increment - step) ** 2 / (2 * increment)

    @staticmethod
    def cumulant(steadiness: Real, tilt: Real) -> Array:
        return 2 * tilt / (1 + jnp.sqrt(1 - 2 * tilt / steadiness))

    @staticmethod
    def tilt_for(steadiness: Real, pace: Real) -> Array:
        return steadiness * (1 - 1 / pace**2) / 2

    @classmethod
    def survival(cls, steadiness: Real, step: Array, weight: Array, gap: Cumulative) -> Array:
        step, scale = step[..., None], jnp.sqrt(steadiness / off_zero(gap.points))
        direct, image = scale * (gap.points - step), scale * (gap.points + step)
        lasted = dot("...t,...tq->...q", weight, with_image(1, direct, image))
        return jnp.where(gap.points > 0, lasted, 0)  # a tiny step's wear can lie below `off_zero`

    @classmethod
    def bridge(
        cls, steadiness: Real, clock: Real, step: Real, level: Real, low: Real, high: Real, rule: Rule
    ) -> tuple[Array, Array]:
        # In the log odds w of the share, the density is cosh(w/2)·exp(-sharpness²·(cosh(w - centre) - 1)).
        clock, level = off_zero(clock), off_zero(level)
        sharpness, centre = jnp.sqrt(steadiness * clock * step / level), jnp.log(clock / step)
        reach = 2 * jnp.arcsinh((BRIDGE_CUTOFF / 2) ** 0.5 / sharpness)
        least, most = jax.lax.stop_gradient((centre - reach, centre + reach))

        def log_odds(edge: Array) -> Array:
            odds = jnp.log(off_zero(edge)) - jnp.log(off_zero(level - edge))
            return jnp.where(edge <= 0, least, jnp.where(edge >= level, most, jnp.clip(odds, least, most)))

        start, end = log_odds(low), log_odds(high)
        root_odds = jnp.exp((start + (end - start) * rule.nodes) / 2)
        ratio = root_odds * jnp.sqrt(step / clock)
        normal = sharpness * (ratio - 1 / ratio)
        tilt = (root_odds + 1 / root_odds) * jnp.sqrt(clock * step) / (clock + step)
        density = jnp.exp(-(normal**2) / 2) * sharpness * tilt / (2 * np.pi) ** 0.5
        return level * root_odds / (root_odds + 1 / root_odds), (end - start) * rule.weights * density

    @staticmethod
    def passage_clocks(steadiness: Real, level: Real, cutoff: Real) -> tuple[Real, Real]:
        spread = (2 * cutoff * level / steadiness) ** 0.5
        return level - spread, level + spread

    @staticmethod
    def draw_increment(key: Array, steadiness: Real, step: Array) -> Array:
        return step * draws.inverse_gaussian(key, jnp.ones_like(step), steadiness * step)

    @staticmethod
    def draw_half(key: Array, steadiness: Real, step: Real, increment: Real) -> Array:
        normal = jax.random.normal(key, increment.shape)
        return increment * jax.nn.sigmoid(2 * jnp.arcsinh(normal * jnp.sqrt(increment / steadiness) / step))
