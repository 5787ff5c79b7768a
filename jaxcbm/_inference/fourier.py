"""The filter's quick path for the likelihood of ordinary readings, which have one error and no limit.

The level lives on a lattice, whose lengths are in sigmas. A step of wear is a convolution, made in Fourier
space, where even a singular increment is smooth. A Fourier transform is accurate only near a function's peak,
so every increment x is first tilted by exp(tilt·x) to have its mean on the likeliest path. The tilts cancel
exactly against the shifted centres of the readings: they decide where the lattice lies, and never the value.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._inference.filtering.path import likeliest_tilts, tilted

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._inference.steps import Steps
    from jaxcbm._model.process import Process

# Two readings' errors differ by more than _REACH with a weight of exp(-18). The lattice is periodic, and a
# further tilt of -_DAMPING leaves exp(-16) of an increment's long tail to wrap around.
_REACH = 8.5
_PERIOD = 24.0
_DAMPING = 16 / _PERIOD
# That further tilt moves a step of the path by up to _DAMPING sigmas, and nothing should move it further.
_MISPLACED = 2 * _DAMPING
# Dropping a quarter of the frequencies overstates the lattice's error, by a hundred times or more.
NARROW_BAND = 0.75


def by_fourier(
    kind: type[Process],
    steadiness: Array,
    clock: Float[Array, "step lane"],
    sigma: Array,
    steps: Steps,
    points: int,
    band: Float[Array | np.ndarray, "*band"] | float = 1.0,
) -> tuple[Float[Array, "step *band lane"], Float[Array, "step *band lane"]]:
    """Terms that sum to each unit's log likelihood, on a lattice of `points`, and their errors.

    Those errors are what more points would not mend. If a `band` below 1 changes the terms, the points are
    too few. Several bands share most of the work.
    """
    track = steps.track(clock * ~steps.free, sigma)
    guess = kind.tilt_for(steadiness, jnp.maximum(steps.increment, jnp.minimum(sigma, clock)) / clock)
    search = steadiness, track, track.sigma**2, jnp.where(steps.free, 0, guess)
    saddle, _ = likeliest_tilts(kind, *jax.lax.stop_gradient(search))
    tilt = jnp.where(steps.free, 0, saddle - _DAMPING / sigma)
    error = track.sigma**2 * (tilt - track.of_next(tilt))
    increment = steps.increment - error + jnp.where(steps.first, 0, jnp.roll(error, 1, axis=0))
    log_scale = clock * kind.cumulant(steadiness, saddle) - saddle * increment
    # An increment that is wide, and has no edge within reach, is sampled on the lattice instead.
    law = tilted(kind, steadiness, clock, saddle)
    is_wide = law.variance > sigma**2
    sampled = is_wide & ((increment > (_REACH + 0.5) * sigma) | (not kind.monotone))

    lag = np.fft.fftfreq(points) * _PERIOD
    frequency = 2 * np.pi / _PERIOD * np.arange(points // 2 + 1)
    in_band = frequency < jnp.asarray(band)[..., None, None] * frequency[-1]
    cell, near = sigma * _PERIOD / points, np.abs(lag) <= _REACH

    def predict(mass: Float[Array, "*band lane point"], step: tuple[Array, ...]) -> Array:
        clock, increment, tilt, log_scale, sampled, first, free = (part[:, None] for part in step)
        log_density = kind.log_increment(steadiness, clock, increment + sigma * lag) + tilt * sigma * lag
        weights = cell * jnp.exp(jnp.where(near & sampled, log_density - log_scale, -np.inf))
        wave = tilt - 1j * frequency / sigma
        log_transform = clock * kind.cumulant(steadiness, wave) - wave * increment - log_scale
        # The form that is not used may overflow, which would make the derivatives NaN.
        analytic = jnp.exp(jnp.where(sampled | free, 0, log_transform)) * in_band
        transform = jnp.where(sampled, jnp.fft.rfft(weights), analytic)
        worn = jnp.fft.irfft(jnp.where(first, 1, jnp.fft.rfft(mass)) * transform)
        return jnp.where(free, cell, worn)

    def update(worn: Float[Array, "*band lane point"], shots: Array) -> tuple[Array, tuple[Array, Array]]:
        mass = worn * jnp.exp(-shots[:, None] * lag**2 / 2)
        total = jnp.sum(mass, axis=-1)
        # A transform rounds in proportion to all its mass.
        rounding = jnp.finfo(total.dtype).eps * jnp.sum(jnp.abs(worn), axis=-1) / total
        return mass / total[..., None], (total, rounding)

    @partial(jax.checkpoint, prevent_cse=False)  # reverse mode then compiles and runs sooner
    def read(mass: Array, step: tuple[tuple[Array, ...], Array]) -> tuple[Array, tuple[Array, Array]]:
        return update(predict(mass, step[0]), step[1])

    parts = (clock, increment, tilt, log_scale, sampled, steps.first, steps.free)
    new = jnp.zeros_like(clock, shape=(*np.shape(band), clock.shape[1], points))
    _, (totals, rounding) = jax.lax.scan(read, new, (parts, steps.shots))
    precision = steps.shots / sigma**2
    log_scale = jnp.where(steps.free, 0, log_scale)
    closed_form = jnp.log(precision / (2 * np.pi)) / 2 + log_scale - precision * error**2 / 2
    # For readings that are all but impossible, the tilts run out of digits, and the lattice misses the mass.
    lead = increment / sigma
    is_placed = jnp.abs(law.mean - increment) < jnp.sqrt(law.variance) + _MISPLACED * sigma
    is_placed &= (lead > -_MISPLACED) | (not kind.monotone)
    # A sampled increment leaves out its mass at 0, which two readings' errors would have to explain.
    left_out = jnp.where(sampled & kind.monotone, jnp.exp(lead * (_DAMPING - lead / 4)), 0)
    missed = jnp.where(steps.free, 0, jnp.where(is_placed, left_out, np.inf))
    closed_form, missed = (jnp.expand_dims(x, range(1, 1 + np.ndim(band))) for x in (closed_form, missed))
    return jnp.log(totals) + closed_form, rounding + missed / totals


def points_needed(steadiness: float, clock: float, sigma: float, readings: int) -> float:
    """A guess at the `points` for a typical step, from how many `readings` in a row see about one level."""
    alike = 1 + sigma * (steadiness / clock) ** 0.5 + 1 / (steadiness * clock)
    return points_for_alike(min(alike, readings))


def points_for_alike(readings: float) -> float:
    """The `points` for so many readings in a row that see about one level."""
    # The factor was tuned for an error of 1e-6 a reading, on gamma and inverse Gaussian wear.
    return 40 * readings**0.5
