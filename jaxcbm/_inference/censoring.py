"""What censored readings, failures and nominal starts add to the likelihood of the ordinary readings.

It is a ratio of two likelihoods of the stretch of a unit's history about them. The filter gives that of all
the stretch's rows, and that of its ordinary readings alone is computed like any other.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._inference.filtering import FAR, FilterSizes, filtered, log_likelihood
from jaxcbm._inference.filtering.increments import log_kernel
from jaxcbm._inference.steps import Lanes
from jaxcbm._runtime.programs import program
from jaxcbm._runtime.tracing import select

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._inference.filtering.path import Track
    from jaxcbm._inference.steps import Steps
    from jaxcbm._inference.visits import Rows
    from jaxcbm._model.process import Process

# A stretch takes in this many rows on either side of one that it is for. Further ones tell next to nothing.
_NEIGHBOURS = 8


def stretches_of(
    rows: Rows, free: np.ndarray, shots: np.ndarray, units: int, *, nominal: bool
) -> tuple[Lanes, Lanes, tuple[Array, Array]]:
    """The rows about each limit, about each `nominal` start, and at the end of units near failure.

    Returns:
        The lanes of the ordinary readings, where those of the stretches come again under unit numbers that
        are higher by `units`. Then the lanes of the stretches, and the tables for `with_limits`.
    """
    first, index, is_read = rows.first, np.arange(len(free)), rows.side == 0
    member, starts = np.cumsum(first) - 1, np.flatnonzero(first)
    places = np.isin(index, index[is_read][rows.only(is_read).first]) & ~free & nominal
    d_cm = rows.level[rows.failed].min(initial=np.inf)
    furthest = np.maximum.reduceat(np.where(rows.failed | (rows.side < 0), -np.inf, rows.level), starts)[
        member
    ]
    centres = ~is_read | places | (np.roll(first, -1) & (d_cm / 2 < furthest) & (furthest < d_cm))
    # Units lie far apart on this line, so that no stretch spans two.
    line = index + 2 * _NEIGHBOURS * member
    kept = np.isin(line, line[centres, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1))
    # A stretch from the middle of a life is placed by its first reading, so it reaches back to one.
    latest = np.maximum.accumulate(np.where(is_read | first, index, 0))
    kept |= np.isin(latest, latest[kept])
    begins, is_new = kept & (first | ~np.roll(kept, 1)), first & ~free

    once, again = index[is_read], index[is_read & kept]
    both = np.r_[once, again]
    opens = np.diff(np.r_[-2 - member[once], np.cumsum(begins)[again]], prepend=-1) != 0
    is_placed = np.r_[free[once], (begins & ~is_new)[again]] | nominal
    read = rows.only(both)._replace(unit=np.r_[rows.unit[once], units + rows.unit[again]])
    readings = Lanes(read, opens, opens & is_placed, shots[both])

    taken = np.repeat(index, kept * (1 + (is_new & nominal)))
    is_start, is_repeat = np.diff(taken, append=-1) == 0, np.diff(taken, prepend=-1) == 0
    rows, begins = rows.only(taken), begins[taken] & ~is_repeat
    rows = rows._replace(age=rows.age * ~is_start, side=rows.side * ~is_start)
    lanes = Lanes(rows, begins, is_start | (begins & ~is_new[taken]), shots[taken])
    failure = np.where(furthest < d_cm, d_cm, np.inf)[taken]
    tables = lanes.packed(failure, np.inf), lanes.packed(is_start, False)
    return readings, lanes, jax.device_put(tables)


@program(0, 1)
def with_limits(
    kind: type[Process],
    counts: tuple[int, int, int],
    numbers: Array,
    clock: Float[Array, "step lane"],
    steps: Steps,
    failure: Float[Array, "step lane"],
    is_start: Bool[Array, "step lane"],
) -> Float[Array, "step lane"]:
    """Terms that sum to each stretch's log likelihood. A nominal start counts as a reading at age 0."""
    steadiness, sigma, offset, deviation, reach = numbers
    sizes = FilterSizes(*counts, reach)

    def of_lane(track: Track) -> Array:
        states = filtered(kind, steadiness, track, sizes)[0]
        so_far = jax.vmap(lambda state: log_likelihood(kind, steadiness, state, sizes))(states)
        # From an unknown start, the filter counts the chance of not having touched failure on the way there.
        gap = jnp.hypot(track.failure - track.reading, track.sigma)
        earlier = log_kernel(kind, steadiness, FAR, FAR, gap, flat=True)
        is_last = jnp.roll(track.first, -1)
        return jnp.where(is_last & ~track.free, so_far, 0) - jnp.where(track.free & ~is_last, earlier, 0)

    track = steps.track(clock, sigma, failure)
    reading, sigma = select(is_start, (offset, deviation), (track.reading, track.sigma))
    return jax.vmap(of_lane, 1, 1)(track._replace(reading=reading, sigma=sigma))
