"""The likeliest path of one unit's level, and the window about it in which each reading's level lies.

Tilting each increment x by exp(tilt·x) moves its mean onto that path, so the windows hold the level even
where the readings, the pace or the unit's survival are far from what was expected. They decide where the
filter's nodes lie, and never its values. All is in the standard form of `Process`.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jaxcbm._inference.filtering import tilted_moments
from jaxcbm._numerics.special import off_zero

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._model.process import Process

# The path is found to this share of an increment's scale.
_PATH_TOLERANCE, _MOST_ITERATIONS = 0.02, 80
_UNSEEN = 1e12  # the variance of a reading that is missing
# An error that grows with the level is taken at the level that lies this many deviations above the reading.
_ALLOWED = 4.5


class Track(NamedTuple):
    """One unit's readings in order of age, without their bias. Those that are missing come last.

    Attributes:
        step: The clock's step to each reading, and in one more place that from the last reading to now.
        start: The level at the start of the first step.
    """

    step: Float[Array, " reading+1"]
    reading: Float[Array, " reading"]
    sigma: Float[Array, " reading"]
    growth: Float[Array, " reading"]
    seen: Bool[Array, " reading"]
    start: Float[Array, ""]

    @property
    def exact(self) -> Bool[Array, " reading"]:
        return self.seen & (self.sigma == 0) & (self.growth == 0)

    def variance(self, level: Array) -> Array:
        """That of each reading's error at this level."""
        return self.sigma**2 + (self.growth * level) ** 2


class Increment(NamedTuple):
    """A tilted increment. Its tail falls by a factor of e in about a `jump`."""

    mean: Array
    variance: Array
    jump: Array

    def bounds(self, reach: float) -> tuple[Array, Array]:
        """Bernstein's bounds, at the tail chance of `reach` normal deviations."""
        spread = reach * jnp.sqrt(self.variance)
        return self.mean - spread, self.mean + spread + self.jump * reach**2 / 2


def tilted(kind: type[Process], steadiness: Array, step: Array, tilt: Array) -> Increment:
    """The increment over a clock step, from the first three derivatives of the cumulant."""
    moments = functools.partial(tilted_moments, kind, steadiness, jnp.ones_like(tilt))
    (mean, variance), (_, third) = jax.jvp(moments, (tilt,), (jnp.ones_like(tilt),))
    return Increment(step * mean, step * variance, jnp.where(step > 0, third / off_zero(2 * variance), 0))


class Windows(NamedTuple):
    """For each reading: the level's window, a distance that its nodes must resolve, and the step's bounds."""

    low: Array
    high: Array
    scale: Array
    least: Array
    most: Array


def windows(kind: type[Process], steadiness: Array, track: Track, reach: float) -> tuple[Windows, Array]:
    """Windows of `reach` deviations, and the path's deviance, which is about chi-square in the readings."""
    readings = track.reading
    steadiness, track = jax.lax.stop_gradient((steadiness, track))
    highest = (jnp.abs(track.reading) + _ALLOWED * track.sigma) / jnp.maximum(
        1 - _ALLOWED * track.growth, 1e-6
    )
    noise = jnp.where(track.seen, track.variance(jnp.minimum(highest, 1)), _UNSEEN)
    tilt, pull = _likeliest_tilts(kind, steadiness, track, noise)
    increment = tilted(kind, steadiness, track.step, tilt)
    error = jnp.where(noise < _UNSEEN, noise * pull, 0)

    least, most = increment.bounds(reach)
    radius = reach * _smoothed_deviation(((most - increment.mean)[:-1] / reach) ** 2, noise)
    level = readings - error  # so the windows move with the readings, which keeps those derivatives' digits
    low, high = jnp.minimum(level, 1) - radius, jnp.minimum(level + radius, 1)
    bulk = reach * _smoothed_deviation(increment.variance[:-1], track.variance(track.reading))
    misfit = error**2 / off_zero(track.variance(level))
    strain = 2 * (tilt * increment.mean - track.step * kind.cumulant(steadiness, tilt))
    foot = jnp.maximum(low, track.start)
    scale = jnp.minimum(jnp.abs(level - foot), jnp.abs(readings - foot)) + bulk
    return Windows(low, high, scale, least[:-1], most[:-1]), jnp.sum(misfit) + jnp.sum(strain)


def _likeliest_tilts(
    kind: type[Process], steadiness: Array, track: Track, noise: Array
) -> tuple[Array, Array]:
    """The tilts, and each reading's error over its variance, on a path that ends at or below failure.

    Each step of Newton's method is a Kalman smoother.
    """

    def improve(state: tuple) -> tuple:
        tilt, _, _, count = state
        pace, spread, jump = tilted(kind, steadiness, jnp.ones_like(tilt), tilt)
        mean, variance = track.step * (pace - spread * tilt), track.step * spread
        smoothed = _smoothed_tilts(mean, variance, track, noise)
        change = jnp.where(track.step > 0, smoothed - tilt, 0)
        # Stepping up in the mean, and down in the tilt, keeps both within their range.
        raised = kind.tilt_for(steadiness, pace + spread * jnp.maximum(change, 0))
        unsettled = jnp.any(jnp.abs(change) * (jnp.sqrt(variance) + jump) > _PATH_TOLERANCE)
        return jnp.where(change > 0, raised, tilt + change), -jnp.diff(smoothed), unsettled, count + 1

    state = (jnp.zeros_like(track.step), jnp.zeros_like(noise), jnp.array(True), jnp.array(0))
    tilt, pull, _, _ = jax.lax.while_loop(lambda at: at[2] & (at[3] < _MOST_ITERATIONS), improve, state)
    return tilt, pull


def _smoothed_tilts(mean: Array, variance: Array, track: Track, noise: Array) -> Array:
    """The tilts if the increments were normal: the adjoint of the Bryson-Frazier smoother."""

    def forward(state: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
        mean, variance, reading, noise = step
        level, doubt = state[0] + mean, state[1] + variance
        total = doubt + noise
        pull, kept = (
            jnp.where(total > 0, (reading - level) / total, 0),
            jnp.where(total > 0, noise / total, 1),
        )
        return (level + doubt * pull, doubt * kept), (pull, kept)

    def backward(tilt: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return (step[0] + step[1] * tilt,) * 2

    steps = mean[:-1], variance[:-1], track.reading, noise
    (level, doubt), gains = jax.lax.scan(forward, (track.start, jnp.zeros_like(track.start)), steps)
    last = jnp.minimum(1 - level - mean[-1], 0) / off_zero(doubt + variance[-1])
    return jnp.append(jax.lax.scan(backward, last, gains, reverse=True)[1], last)


def _smoothed_deviation(variance: Array, noise: Array) -> Array:
    """That of each level given all readings, for normal increments, from a filter in each direction."""

    def joined(one: Array, other: Array) -> Array:
        return 1 / (1 / one + 1 / other)

    def forward(doubt: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return (joined(doubt + step[0], step[1]),) * 2

    def backward(doubt: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return joined(doubt, step[1]) + step[0], doubt

    known = jnp.zeros_like(variance[0])
    earlier = jax.lax.scan(forward, known, (variance, noise))[1]
    later = jax.lax.scan(backward, known + _UNSEEN, (variance, noise), reverse=True)[1]
    return jnp.sqrt(joined(earlier, later))
