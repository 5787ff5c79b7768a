"""Wiener wear, which can fall as well as rise. A unit that touches d_cm has failed, even if it comes back."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._model.process import BRIDGE_CUTOFF, Process
from jaxcbm._model.record import POSITIVE, Real, number
from jaxcbm._numerics import draws
from jaxcbm._numerics.quadrature import dot
from jaxcbm._numerics.special import normal_cdf, off_zero, reflected_tail, with_image

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._numerics.quadrature import Cumulative, Rule


def stays_below(steadiness: Real, step: Real, gap_before: Real, gap_after: Real) -> Array:
    """The chance that a Brownian bridge between two levels below failure never touches it."""
    return -jnp.expm1(-2 * steadiness * off_zero(gap_before) * off_zero(gap_after) / off_zero(step))


class WienerProcess(Process):
    """Wear that can fall as well as rise. A unit fails when it first touches the failure level.

    Over a step s of the clock t^exponent, the wear is Normal(drift·s, diffusion²·s).

    Args:
        drift: The mean wear over one unit of the clock.
        diffusion: The standard deviation of the wear over one unit.
        exponent: The power of age in the clock. Above 1 the wear speeds up, and below 1 it slows down.

    Raises:
        InputError: If a parameter is not a finite number above 0.

    Example:
        >>> cbm.WienerProcess(drift=1, diffusion=0.5).moments()  # the mean and the variance at age 1
        (1.0, 0.25)
    """

    drift: Real = number(POSITIVE)
    diffusion: Real = number(POSITIVE)
    exponent: Real = number(POSITIVE, default=1.0)

    kind = "wiener"
    monotone = False
    gaussian = True

    def moments(self) -> tuple[Real, Real]:
        return self.drift, self.diffusion**2

    @classmethod
    def from_moments(cls, mean: Real, variance: Real, exponent: Real) -> Self:
        return cls(mean, variance**0.5, exponent)

    @staticmethod
    def log_increment(steadiness: Real, step: Real, increment: Real) -> Array:
        precision = steadiness / off_zero(step)
        return (jnp.log(precision / (2 * np.pi)) - precision * (increment - step) ** 2) / 2

    @staticmethod
    def cumulant(steadiness: Real, tilt: Real) -> Array:
        return tilt + tilt * tilt / (2 * steadiness)

    @staticmethod
    def tilt_for(steadiness: Real, pace: Real) -> Array:
        return steadiness * (pace - 1)

    @classmethod
    def density(cls, steadiness: Real, clock: Real, level: Real) -> Array:
        return super().density(steadiness, clock, level) * stays_below(steadiness, clock, 1.0, 1 - level)

    @classmethod
    def transition(cls, steadiness: Real, step: Real, before: Real, after: Real) -> Array:
        precision = steadiness / off_zero(step)
        direct = -precision / 2 * (after - before - step) ** 2
        image = direct - 2 * precision * (1 - before) * (1 - after)
        return jnp.sqrt(precision / (2 * np.pi)) * (jnp.exp(direct) - jnp.exp(image))

    @classmethod
    def survival(cls, steadiness: Real, step: Array, weight: Array, gap: Cumulative) -> Array:
        step = off_zero(step[..., None])
        scale = jnp.sqrt(steadiness / step)
        direct, image = scale * (gap.points - step), scale * (gap.points + step)
        return dot("...t,...tq->...q", weight, with_image(-1, direct, image))

    @classmethod
    def below(cls, steadiness: Real, clock: Array, level: Cumulative) -> Array:
        clock = off_zero(clock[..., None])
        scale = jnp.sqrt(steadiness / clock)
        direct, image = scale * (level.points - clock), scale * (2 + clock - level.points)
        reflected = jnp.exp(-2 * scale**2 * (1 - level.points)) * reflected_tail(direct, image)
        return normal_cdf(direct) - reflected

    @classmethod
    def bridge(
        cls, steadiness: Real, clock: Real, step: Real, level: Real, low: Real, high: Real, rule: Rule
    ) -> tuple[Array, Array]:
        share = off_zero(clock) / (clock + step)
        mean, deviation = level * share, jnp.sqrt(step * share / steadiness)
        reach = (2 * BRIDGE_CUTOFF) ** 0.5
        start, end = (jnp.clip((edge - mean) / deviation, -reach, reach) for edge in (low, high))
        normal = start + (end - start) * rule.nodes
        earlier = mean + deviation * normal
        survived = (
            stays_below(steadiness, clock, 1.0, 1 - earlier)
            * stays_below(steadiness, step, 1 - earlier, 1 - level)
            / stays_below(steadiness, clock + step, 1.0, 1 - level)
        )
        return earlier, (end - start) * rule.weights * jnp.exp(-(normal**2) / 2) / (
            2 * np.pi
        ) ** 0.5 * survived

    @staticmethod
    def passage_clocks(steadiness: Real, level: Real, cutoff: Real) -> tuple[Real, Real]:
        tail = cutoff / steadiness
        late = level + tail + (tail * (tail + 2 * level)) ** 0.5
        return level**2 / late, late

    @staticmethod
    def fall(steadiness: Real, cutoff: Real) -> Real:
        return cutoff / (2 * steadiness)

    @staticmethod
    def draw_increment(key: Array, steadiness: Real, step: Array) -> Array:
        return step + jnp.sqrt(step / steadiness) * jax.random.normal(key, step.shape)

    @staticmethod
    def draw_failed(key: Array, steadiness: Real, step: Real, gap: Real, increment: Real) -> Array:
        touched = jax.random.uniform(key, increment.shape) >= stays_below(
            steadiness, step, gap, gap - increment
        )
        return (increment > gap) | touched

    @classmethod
    def draw_passage(cls, key: Array, steadiness: Real, step: Real, gap: Real, increment: Real) -> Array:
        # The time before the touch over the time after it is inverse Gaussian.
        odds = draws.inverse_gaussian(
            key, gap / off_zero(jnp.abs(gap - increment)), steadiness * gap**2 / step
        )
        return step / (1 + 1 / odds)
