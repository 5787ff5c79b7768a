"""The filter's quick path for the likelihood of ordinary readings, which have one error and no limit.

The level lives on a lattice, whose lengths are in sigmas. A step of wear is a convolution, made in Fourier
space, where even a singular increment is smooth. A Fourier transform is accurate only near a function's peak,
so every increment x is first tilted by exp(tilt·x) to have its mean on the likeliest path. The tilts cancel
exactly against the shifted centres of the readings: they decide where the lattice lies, and never the value.
"""

from __future__ import annotations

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


def by_fourier(
    kind: type[Process],
    steadiness: Array,
    clock: Float[Array, "step lane"],
    sigma: Array,
    steps: Steps,
    points: int,
    band: Array | float = 1.0,
) -> Float[Array, "step lane"]:
    """Terms that sum to each unit's log likelihood, on a lattice of `points`.

    If a `band` below 1 changes them, the points are too few.
    """
    track = steps.track(clock * ~steps.free, sigma)
    guess = kind.tilt_for(steadiness, jnp.maximum(steps.increment, jnp.minimum(sigma, clock)) / clock)
    saddle, _ = likeliest_tilts(kind, steadiness, track, track.sigma**2, jnp.where(steps.free, 0, guess))
    tilt = jnp.where(steps.free, 0, saddle - _DAMPING / sigma)
    error = track.sigma**2 * (tilt - track.of_next(tilt))
    increment = steps.increment - error + jnp.where(steps.first, 0, jnp.roll(error, 1, axis=0))
    log_scale = clock * kind.cumulant(steadiness, saddle) - saddle * increment
    # An increment that is wide, and has no edge within reach, is sampled on the lattice instead.
    is_wide = tilted(kind, steadiness, clock, saddle).variance > sigma**2
    sampled = is_wide & ((increment > (_REACH + 0.5) * sigma) | (not kind.monotone))

    lag = np.fft.fftfreq(points) * _PERIOD
    frequency = 2 * np.pi / _PERIOD * np.arange(points // 2 + 1)
    in_band = frequency < band * frequency[-1]
    cell, near = sigma * _PERIOD / points, np.abs(lag) <= _REACH

    def predict(mass: Float[Array, "lane point"], step: tuple[Array, ...]) -> Array:
        clock, increment, tilt, log_scale, sampled, first, free = (part[:, None] for part in step)
        log_density = kind.log_increment(steadiness, clock, increment + sigma * lag) + tilt * sigma * lag
        weights = jnp.where(near, cell * jnp.exp(log_density - log_scale), 0)
        wave = tilt - 1j * frequency / sigma
        log_transform = clock * kind.cumulant(steadiness, wave) - wave * increment - log_scale
        transform = jnp.where(sampled, jnp.fft.rfft(weights), jnp.exp(log_transform) * in_band)
        worn = jnp.fft.irfft(jnp.where(first, 1, jnp.fft.rfft(mass)) * transform)
        return jnp.where(free, cell, worn)

    def update(mass: Float[Array, "lane point"], shots: Array) -> tuple[Array, Array]:
        mass = mass * jnp.exp(-shots[:, None] * lag**2 / 2)
        total = jnp.sum(mass, axis=1)
        return mass / total[:, None], total

    parts = (clock, increment, tilt, log_scale, sampled, steps.first, steps.free)
    new = jnp.zeros((clock.shape[1], points))
    _, totals = jax.lax.scan(
        lambda mass, step: update(predict(mass, step[0]), step[1]), new, (parts, steps.shots)
    )
    precision = steps.shots / sigma**2
    log_scale = jnp.where(steps.free, 0, log_scale)
    return jnp.log(totals * jnp.sqrt(precision / (2 * np.pi))) + log_scale - precision * error**2 / 2


def points_needed(steadiness: float, clock: float, sigma: float, readings: int) -> float:
    """A guess at the `points` for a typical step, from how many `readings` in a row see about one level."""
    alike = 1 + sigma * (steadiness / clock) ** 0.5 + 1 / (steadiness * clock)
    # The factor was tuned for an error of 1e-6 a reading, on gamma and inverse Gaussian wear.
    return 40 * min(alike, readings) ** 0.5
