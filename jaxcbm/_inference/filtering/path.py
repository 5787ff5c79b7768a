"""The likeliest path of a unit's level, and the window about it in which each reading's level lies.

Tilting each increment x by exp(tilt·x) moves its mean onto that path, so the windows hold the level even
where the readings, the pace or the unit's survival are far from what was expected. They decide where the
filter's nodes lie, and never its values. All is in the standard form of `Process`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._numerics.special import off_zero

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._model.process import Process

# The path is found to this share of an increment's scale.
_PATH_TOLERANCE, _MOST_ITERATIONS = 0.02, 80
_UNSEEN = 1e12  # the variance of a level of which nothing is known
# An error that grows with the level is taken at the level that lies this many deviations above the reading.
_ALLOWED = 4.5


class Track(NamedTuple):
    """Rows in order of age, of one unit or of several end to end. Readings are without their bias.

    Attributes:
        step: The clock's step to each row.
        side: 1 if the reading lay above `reading`, -1 if it lay below, and 0 if it was read.
        seen: Whether there is a reading. Rows without one come last, and only steer the path.
        first: Whether it is a unit's first row. The unit starts from 0, unless the row is also `free`.
        free: Whether the unit's start is unknown, so that this reading only places it.
        failure: The level below which the unit has stayed, or infinity. A row that lies exactly above it is
            the unit's failure.
    """

    step: Float[Array, " row"]
    reading: Float[Array, " row"]
    sigma: Float[Array, " row"]
    growth: Float[Array, " row"]
    side: Float[Array, " row"]
    seen: Bool[Array, " row"]
    first: Bool[Array, " row"]
    free: Bool[Array, " row"]
    failure: Float[Array, " row"]

    @property
    def is_read(self) -> Bool[Array, " row"]:
        return self.seen & (self.side == 0)

    @property
    def has_no_error(self) -> Bool[Array, " row"]:
        return self.seen & (self.sigma == 0) & (self.growth == 0)

    @property
    def exact(self) -> Bool[Array, " row"]:
        return self.has_no_error & (self.side == 0)

    @property
    def ceiling(self) -> Float[Array, " row"]:
        """The highest level that each row allows."""
        has_failed = self.has_no_error & (self.side > 0) & (self.reading >= self.failure)
        return jnp.where(has_failed, np.inf, self.failure)

    def variance(self, level: Array) -> Array:
        """That of each reading's error at this level."""
        return self.sigma**2 + (self.growth * level) ** 2

    def of_next(self, values: Array) -> Array:
        """The value at each unit's next row, or 0 at its last."""
        return jnp.roll(jnp.where(self.first, 0, values), -1, axis=0)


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
    slope, ones = jax.grad(lambda tilt: jnp.sum(kind.cumulant(steadiness, tilt))), jnp.ones_like(tilt)
    (mean, variance), (_, third) = jax.jvp(lambda tilt: jax.jvp(slope, (tilt,), (ones,)), (tilt,), (ones,))
    return Increment(step * mean, step * variance, jnp.where(step > 0, third / off_zero(2 * variance), 0))


class Windows(NamedTuple):
    """For each row: the level's window, its likeliest value, the width of its bulk, and the step's bounds."""

    low: Array
    high: Array
    level: Array
    bulk: Array
    least: Array
    most: Array


def windows(kind: type[Process], steadiness: Array, track: Track, reach: float) -> tuple[Windows, Array]:
    """Windows of `reach` deviations, and the path's deviance, which is about chi-square in the readings."""
    readings = track.reading
    steadiness, track = jax.lax.stop_gradient((steadiness, track._replace(step=track.step * ~track.free)))
    highest = (jnp.abs(track.reading) + _ALLOWED * track.sigma) / jnp.maximum(
        1 - _ALLOWED * track.growth, 1e-6
    )
    noise = track.variance(jnp.minimum(highest, track.failure))
    tilt, error = likeliest_tilts(kind, steadiness, track, noise, jnp.zeros_like(noise))
    increment = tilted(kind, steadiness, track.step, tilt)

    least, most = increment.bounds(reach)
    radius = reach * _smoothed_deviation(((most - increment.mean) / reach) ** 2, track, noise)
    level = readings - error  # so the windows move with the readings, which keeps those derivatives' digits
    low, high = jnp.minimum(level, track.ceiling) - radius, jnp.minimum(level + radius, track.ceiling)
    beyond = (noise > 0) * jnp.maximum(track.side * error, 0) + reach * jnp.sqrt(noise)
    low = jnp.where(track.side > 0, jnp.maximum(low, readings - beyond), low)
    high = jnp.where(track.side < 0, jnp.minimum(high, readings + beyond), high)

    bulk = reach * _smoothed_deviation(increment.variance, track, track.variance(track.reading))
    is_off = track.seen & (noise > 0) & (track.side * error >= 0)
    misfit = jnp.where(is_off, error**2 / off_zero(track.variance(level)), 0)
    strain = 2 * (tilt * increment.mean - track.step * kind.cumulant(steadiness, tilt))
    return Windows(low, high, level, bulk, least, most), jnp.sum(misfit) + jnp.sum(strain)


def likeliest_tilts(
    kind: type[Process], steadiness: Array, track: Track, noise: Array, guess: Array
) -> tuple[Array, Array]:
    """The tilts, and how far each reading lies above their path. Each Newton step is a Kalman smoother."""

    def improve(state: tuple) -> tuple:
        tilt, smoothed, _, _, count = state
        pace, spread, jump = tilted(kind, steadiness, jnp.ones_like(tilt), tilt)
        mean, variance = track.step * (pace - spread * tilt), track.step * spread
        later = track.of_next(jnp.where(track.step > 0, tilt, smoothed))
        smoothed, error = _smoothed_tilts(mean, variance, track, noise, later)
        change = jnp.where(track.step > 0, smoothed - tilt, 0)
        # Stepping up in the mean, and down in the tilt, keeps both within their range.
        raised = kind.tilt_for(steadiness, pace + spread * jnp.maximum(change, 0))
        unsettled = jnp.any(jnp.abs(change) * (jnp.sqrt(variance) + jump) > _PATH_TOLERANCE)
        return jnp.where(change > 0, raised, tilt + change), smoothed, error, unsettled, count + 1

    state = (guess, guess, 0 * guess, jnp.ones_like(guess, bool, shape=()), jnp.array(0))
    tilt, _, error, _, _ = jax.lax.while_loop(lambda at: at[3] & (at[4] < _MOST_ITERATIONS), improve, state)
    return tilt, error


def _smoothed_tilts(
    mean: Array, variance: Array, track: Track, noise: Array, later: Array
) -> tuple[Array, Array]:
    """The tilts and the errors if the increments were normal: the adjoint of the Bryson-Frazier smoother.

    A limit, or the failure level, acts as a reading where the `later` tilt would take the path across it.
    """

    def forward(state: tuple[Array, Array], given: tuple) -> tuple[tuple[Array, Array], tuple]:
        mean, variance, row, noise, later = given
        level, level_variance = (
            jnp.where(row.first, 0, state[0]) + mean,
            jnp.where(row.first, 0, state[1]) + variance,
        )
        unbound = level + level_variance * later
        is_over = ~row.is_read & (row.side >= 0) & (unbound > row.ceiling)
        target, noise = jnp.where(is_over, row.ceiling, row.reading), jnp.where(is_over, 0, noise)
        total = level_variance + noise
        binds = (is_over | (row.seen & (row.side * (row.reading - unbound) >= 0))) & (total > 0)
        scaled_innovation, kept = (
            jnp.where(binds, (target - level) / total, 0),
            jnp.where(binds, noise / total, 1),
        )
        state = level + level_variance * scaled_innovation, level_variance * kept
        return state, (scaled_innovation, kept, state)

    def backward(later: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        scaled_innovation, kept, first = given
        return jnp.where(first, 0, tilt := scaled_innovation + kept * later), tilt

    zero, rows = jnp.zeros_like(mean[0]), (mean, variance + _UNSEEN * track.free, track, noise, later)
    scaled_innovation, kept, (level, level_variance) = jax.lax.scan(forward, (zero, zero), rows)[1]
    tilt = jax.lax.scan(backward, zero, (scaled_innovation, kept, track.first), reverse=True)[1]
    later = track.of_next(tilt)
    return tilt, jnp.where(
        track.is_read, noise * (tilt - later), track.reading - level - level_variance * later
    )


def _smoothed_deviation(variance: Array, track: Track, noise: Array) -> Array:
    """That of each level given all but the censored readings, for normal increments, by a filter each way."""

    def joined(one: Array, other: Array) -> Array:
        return 1 / (1 / one + 1 / other)

    def forward(level_variance: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        variance, noise, first = row
        return (joined(jnp.where(first, 0, level_variance) + variance, noise),) * 2

    def backward(level_variance: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        variance, noise, first = row
        return jnp.where(first, _UNSEEN, joined(level_variance, noise) + variance), level_variance

    known = jnp.zeros_like(variance[0])
    rows = variance + _UNSEEN * track.free, jnp.where(track.is_read, noise, _UNSEEN), track.first
    earlier = jax.lax.scan(forward, known, rows)[1]
    return jnp.sqrt(joined(earlier, jax.lax.scan(backward, known + _UNSEEN, rows, reverse=True)[1]))
