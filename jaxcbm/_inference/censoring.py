"""The chance of the censored readings and the failures, given the ordinary readings.

It is a ratio of two likelihoods, with those rows and without them. One filter carries both on even cells that
span a stretch of a unit's history. Cells blur an exact reading, but do so alike above and below the line.
If real units start about a nominal level, the ratio also holds the density of each one's first reading.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._inference.steps import Lanes
from jaxcbm._numerics.quadrature import Cumulative, gauss_legendre
from jaxcbm._numerics.special import normal_cdf, off_zero

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._inference.steps import Steps
    from jaxcbm._inference.visits import Rows
    from jaxcbm._model.process import Process

# A stretch takes in this many rows on either side of one that it is for. Further ones tell next to nothing.
_NEIGHBOURS = 8
# The narrowest normal law, in cells, whose mean does not depend on where the cells lie.
_BLUR = 0.6
# Every cell keeps this chance, which is above the rounding error of a Fourier transform.
_FLOOR = 1e-14


class Stretches(NamedTuple):
    """What the filter needs beside the `Steps`.

    Attributes:
        level: The reading or its limit, and `least` and `most` the levels that the stretch's cells must span.
        is_new: Whether the stretch begins with a new unit.
        failure: The level below which the unit is known to have stayed, or infinity.
        places: Whether it is a first reading from a nominal start, which the likelihood leaves out elsewhere.
    """

    level: Float[Array, "step lane"]
    least: Float[Array, "step lane"]
    most: Float[Array, "step lane"]
    is_new: Bool[Array, "step lane"]
    failure: Float[Array, "step lane"]
    places: Bool[Array, "step lane"]


def stretches_of(
    rows: Rows, free: np.ndarray, shots: np.ndarray, *, nominal: bool
) -> tuple[Lanes, Stretches]:
    """The rows about each limit, about each `nominal` start, and at the end of units near failure."""
    first, index, is_read = rows.first, np.arange(len(free)), rows.side == 0
    member, starts = np.cumsum(first) - 1, np.flatnonzero(first)
    places = np.isin(index, index[is_read][rows.only(is_read).first]) & ~free & nominal
    d_cm = rows.level[rows.failed].min(initial=np.inf)
    furthest = np.maximum.reduceat(np.where(rows.failed, -np.inf, rows.level), starts)[member]
    centres = ~is_read | places | (np.roll(first, -1) & (d_cm / 2 < furthest) & (furthest < d_cm))
    # Units lie far apart on this line, so that no stretch spans two.
    line = index + 2 * _NEIGHBOURS * member
    kept = np.isin(line, line[centres, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1))
    # A stretch from the middle of a life is placed by its first reading, so it reaches back to one.
    latest = np.maximum.accumulate(np.where(is_read | first, index, 0))
    kept |= np.isin(latest, latest[kept])
    begins = (first | ~np.roll(kept, 1))[kept]
    is_new = (first & ~free)[kept]
    rows = rows.only(kept)
    lanes = Lanes(rows, begins, begins & ~is_new, shots[kept])
    stretch, starts = np.cumsum(begins) - 1, np.flatnonzero(begins)
    failure = np.where(furthest < d_cm, d_cm, np.inf)[kept]
    highest = np.where((rows.side > 0) & (failure < np.inf), failure, rows.level)
    tables = Stretches(
        lanes.packed(rows.level, 0.5),
        lanes.packed(np.minimum.reduceat(rows.level, starts)[stretch], 0),
        lanes.packed(np.maximum.reduceat(highest, starts)[stretch], 1),
        lanes.packed(is_new[starts][stretch], False),
        lanes.packed(failure, np.inf),
        lanes.packed(places[kept], False),
    )
    return lanes, jax.device_put(tables)


def log_chance(
    kind: type[Process],
    steadiness: Array,
    clock: Float[Array, "step lane"],
    sigma: Array,
    start: tuple[Array, Array],
    steps: Steps,
    stretches: Stretches,
    cells: int,
    reach: tuple[Array, Array, Array],
) -> Float[Array, "step lane"]:
    """Terms that sum to the logarithm of each unit's ratio.

    Args:
        start: The mean and the deviation of a new unit's wear.
        reach: The least wear of a new unit, how far the wear may lie from a reading, and the share of a
            stretch's range that is left empty at each end.
    """
    lowest, margin, spare = reach
    low = jnp.where(stretches.is_new, jnp.minimum(stretches.least, lowest), stretches.least) - margin
    span = off_zero(stretches.most + margin - low)
    low, width = low - spare * span, (1 + 2 * spare) * span / cells

    def read(
        state: tuple[Float[Array, "2 cell"], Float[Array, " 2"]],
        given: tuple[Array, Array, Array, Steps, Stretches],
    ) -> tuple[tuple[Array, Array], Array]:
        # Each pair is with the limits and without. What is not in the cells lies `beyond` the last.
        (mass, beyond), (clock, low, width, step, row) = state, given
        level, blur = low + width * np.arange(cells), _BLUR * width
        new = _normal(level - start[0], jnp.hypot(start[1], blur))
        mass, beyond = jnp.where(step.first, new / new.sum(), mass), jnp.where(step.first, 0, beyond)
        earlier = mass[0] @ level / off_zero(mass[0].sum())

        worn = _predict(kind, steadiness, clock, width, mass)
        beyond += jnp.maximum(mass.sum(1) - worn.sum(1), 0)
        worn = jnp.where(step.free | (row.places & np.array([[False], [True]])), width, worn + _FLOOR)

        has_failed, error = jnp.isinf(step.shots), sigma / jnp.sqrt(step.shots)
        deviation, side = jnp.hypot(error, blur), 0 if step.side is None else step.side
        # The blur must not carry a working unit's reading past failure.
        allowed = jnp.where(
            has_failed, row.level, jnp.maximum(row.failure, row.level + 3 * (deviation - error))
        )
        gap = allowed - level
        works = normal_cdf(gap / blur)
        if not kind.monotone:  # a Brownian bridge between two working levels may still have touched failure
            touch = jnp.exp(
                -2 * steadiness * jnp.maximum(allowed - earlier, blur) * off_zero(gap) / off_zero(clock)
            )
            works = jnp.where(step.free, works, 1 - touch)
        density, past = (
            _normal(level - row.level, deviation),
            normal_cdf(side * (level - row.level) / deviation),
        )
        with_limits = jnp.where(has_failed, 1 - works, works * jnp.where(side == 0, density, past))
        mass = worn * jnp.stack([with_limits, jnp.where(side == 0, density, 1)])
        beyond *= jnp.stack([has_failed | ((side > 0) & jnp.isinf(row.failure)), side != 0])
        total = mass.sum(1) + beyond
        return (mass / total[:, None], beyond / total), jnp.where(step.free, 0, jnp.log(total[0] / total[1]))

    state = jnp.zeros((clock.shape[1], 2, cells)), jnp.zeros((clock.shape[1], 2))
    return jax.lax.scan(jax.vmap(read), state, (clock, low, width, steps, stretches))[1]


def _normal(distance: Array, deviation: Array) -> Array:
    return jnp.exp(-((distance / deviation) ** 2) / 2) / (deviation * (2 * np.pi) ** 0.5)


def _predict(
    kind: type[Process], steadiness: Array, clock: Array, width: Array, mass: Float[Array, "2 cell"]
) -> Float[Array, "2 cell"]:
    """The mass after a step of wear, which is rounded to whole cells."""
    cells = mass.shape[1]
    if kind.monotone:
        below = kind.survival(steadiness * width, (clock / width)[None], jnp.ones(1), _cell_edges(cells))
        kernel = jnp.diff(below, prepend=0)
    else:
        edges = width * (np.arange(-cells, cells + 1) - 0.5)
        kernel = jnp.roll(
            jnp.diff(normal_cdf((edges - clock) * jnp.sqrt(steadiness / off_zero(clock)))), cells
        )
    worn = jnp.fft.irfft(jnp.fft.rfft(mass, 2 * cells) * jnp.fft.rfft(kernel, 2 * cells))
    return jnp.maximum(worn[:, :cells], 0)


def _cell_edges(cells: int) -> Cumulative:
    """The cumulative quadrature up to 0.5, 1.5 and so on, with a finer rule for the singularity at 0."""
    near, rule = gauss_legendre(16, 1), gauss_legendre(2)
    edges = np.arange(cells) + 0.5

    def integral(values: Array) -> Array:
        first = values[..., :16] @ near.weights / 2
        rest = (values[..., 16::2] + values[..., 17::2]) / 2
        return jnp.cumsum(jnp.concatenate([first[..., None], rest], axis=-1), axis=-1)

    nodes = np.r_[near.nodes / 2, (edges[:-1, None] + rule.nodes).ravel()]
    return Cumulative(jnp.asarray(edges), jnp.asarray(nodes), integral)
