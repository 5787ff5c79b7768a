"""Gamma wear: many small jumps and a few large ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._model.process import BRIDGE_CUTOFF, Process
from jaxcbm._model.record import POSITIVE, Real, number
from jaxcbm._numerics import draws
from jaxcbm._numerics.loops import three_term
from jaxcbm._numerics.quadrature import dot, gauss_legendre
from jaxcbm._numerics.special import is_double, log_poisson, off_zero

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._numerics.quadrature import Cumulative, Rule


class GammaProcess(Process):
    """Wear that only rises, by many small jumps and a few large ones.

    Over a step s of the clock t^exponent, the wear is Gamma(shape·s, rate), with mean shape·s / rate.

    Args:
        shape: The shape of the gamma law over one unit of the clock.
        rate: Its rate, which is 1 / scale, per unit of wear.
        exponent: The power of age in the clock. Above 1 the wear speeds up, and below 1 it slows down.

    Raises:
        InputError: If a parameter is not a finite number above 0.

    Example:
        >>> cbm.GammaProcess(shape=3, rate=2).moments()  # the mean and the variance at age 1
        (1.5, 0.75)
    """

    shape: Real = number(POSITIVE)
    rate: Real = number(POSITIVE)
    exponent: Real = number(POSITIVE, default=1.0)

    kind = "gamma"
    scale_free = True
    bridge_grading = 2
    rounding = 5.0

    def moments(self) -> tuple[Real, Real]:
        return self.shape / self.rate, self.shape / self.rate / self.rate

    @classmethod
    def from_moments(cls, mean: Real, variance: Real, exponent: Real) -> Self:
        return cls(mean * (mean / variance), mean / variance, exponent)

    @staticmethod
    def log_increment(steadiness: Real, step: Real, increment: Real) -> Array:
        shape = off_zero(steadiness * step)
        return log_poisson(shape, steadiness * increment) + jnp.log(shape) - jnp.log(off_zero(increment))

    @staticmethod
    def cumulant(steadiness: Real, tilt: Real) -> Array:
        return -steadiness * jnp.log1p(-tilt / steadiness)

    @staticmethod
    def tilt_for(steadiness: Real, pace: Real) -> Array:
        return steadiness * (1 - 1 / pace)

    @classmethod
    def density(cls, steadiness: Real, clock: Real, level: Real) -> Array:
        shape = steadiness * clock
        return jnp.exp(log_poisson(shape, steadiness * level)) * shape / off_zero(level)

    @classmethod
    def survival(cls, steadiness: Real, step: Array, weight: Array, gap: Cumulative) -> Array:
        # With p = z^a·e^-z / Γ(a + 1), the distribution function is p + ∫p. That costs one exponential
        # for each node, has every derivative, and is far less singular than the density.
        def poisson(level: Array) -> Array:
            terms = jnp.exp(log_poisson(steadiness * step[..., None], steadiness * level))
            return dot("...t,...tq->...q", weight, terms)

        on_nodes = poisson(gap.nodes)
        on_points = on_nodes if gap.points is gap.nodes else poisson(gap.points)
        return jnp.where(gap.points > 0, on_points, 0) + steadiness * gap.integral(on_nodes)

    @classmethod
    def failing(cls, steadiness: Real, step: Real, lasted: Array) -> Array:
        if is_double():
            return 1 - lasted
        # Equal steps round alike, and float32 would add that up over hundreds. Taken as a difference from
        # level 0, where the tail is integrated directly, a small chance keeps its digits.
        rule, reach = gauss_legendre(16), jax.lax.stop_gradient(jnp.log1p(24 / steadiness))
        increment = jnp.exp(reach * rule.nodes)
        from_new = reach * (rule.weights * increment * cls.density(steadiness, step, increment)).sum()
        return jnp.where(step < 0.25, from_new + (lasted[0] - lasted), 1 - lasted)

    @classmethod
    def bridge(
        cls, steadiness: Real, clock: Real, step: Real, level: Real, low: Real, high: Real, rule: Rule
    ) -> tuple[Array, Array]:
        # The share of the level is Beta(before, after). Bernstein's bounds give the range that holds it.
        before, after = off_zero(steadiness * clock), off_zero(steadiness * step)
        total = before + after
        mean, tail = jax.lax.stop_gradient((before / total, BRIDGE_CUTOFF / total))
        spread = jnp.sqrt(2 * tail * mean * (1 - mean))
        least = jnp.maximum(mean - spread - tail * mean, 0)
        most = jnp.minimum(mean + spread + tail * (1 - mean), 1)
        start, end = (jnp.clip(edge / off_zero(level), least, most) for edge in (low, high))
        share = off_zero(start + (end - start) * rule.nodes)
        rest = off_zero(1 - end + (end - start) * rule.nodes[::-1])
        log_density = log_poisson(before, total * share) + log_poisson(after, total * rest)
        density = jnp.exp(log_density - log_poisson(total, total)) * (before * after / total) / (share * rest)
        return level * share, (end - start) * rule.weights * density

    @staticmethod
    def bridge_moments(steadiness: Real, clock: Real, step: Real, count: int) -> Array:
        total, lead = steadiness * (clock + step), steadiness * (clock - step)

        # T_(k+1) = rising·T_k + falling·T_(k-1), in the mean.
        degree = np.arange(1.0, count).reshape(-1, *[1] * jnp.ndim(total))
        rising, falling = 2 * lead / (degree + total), (degree - total) / (degree + total)
        moments = three_term(jnp.ones_like(total), (clock - step) / (clock + step), rising, falling)
        return jnp.moveaxis(moments, 0, -1)

    @staticmethod
    def passage_clocks(steadiness: Real, level: Real, cutoff: Real) -> tuple[Real, Real]:
        tail = cutoff / steadiness
        spread = (2 * tail * level) ** 0.5
        return level - spread, level + spread + tail / 3

    @staticmethod
    def draw_increment(key: Array, steadiness: Real, step: Array) -> Array:
        return jnp.exp(draws.log_gamma(key, steadiness * step)) / steadiness

    @staticmethod
    def draw_half(key: Array, steadiness: Real, step: Real, increment: Real) -> Array:
        first, second = draws.log_gamma(key, jnp.stack([steadiness * step / 2] * 2))
        return increment * jax.nn.sigmoid(first - second)
