"""Readings laid out for a scan: units end to end in a few lanes, so that no unit is padded to the longest."""

from __future__ import annotations

import heapq
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._inference.filtering.path import Track

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._inference.visits import Rows

# More lanes would not be faster on a CPU, and their messages would leave its cache.
_MOST_LANES = 64


class Steps(NamedTuple):
    """Each reading as a step from the one before.

    Attributes:
        level: The reading, or its limit.
        first: The unit's first step. It starts from the level of a new unit, unless it is `free`.
        free: The first reading of a unit whose start is unknown. It places the unit, and tells nothing else.
            Padding is free too.
        shots: How many shots the reading is the mean of. A failure has no error, and so infinitely many.
        side: As in `Rows`, or None if nothing is censored.
    """

    level: Float[Array, "step lane"]
    increment: Float[Array, "step lane"]
    first: Bool[Array, "step lane"]
    free: Bool[Array, "step lane"]
    shots: Float[Array, "step lane"]
    side: Float[Array, "step lane"] | None

    def track(self, clock: Array, sigma: Array, failure: Array | float = np.inf) -> Track:
        """The same rows as the filter takes them."""
        zero, error = jnp.zeros_like(clock), sigma / jnp.sqrt(self.shots)
        side = zero if self.side is None else self.side
        return Track(clock, self.level, error, zero, side, zero == 0, self.first, self.free, zero + failure)


class Lanes:
    """Rows packed into `steps`. Sizes are rounded up, so that compilations are shared.

    Attributes:
        unit: The unit of each step, `before` its age at the start, and `age` that at the end.
    """

    def __init__(self, rows: Rows, first: np.ndarray, free: np.ndarray, shots: np.ndarray) -> None:
        starts = np.flatnonzero(first)
        lengths = np.diff(starts, append=len(first))
        lanes = min(2 ** int(np.log2(len(first) / lengths.max())), _MOST_LANES)
        ends = [(0, lane) for lane in range(lanes)]
        places = np.empty((len(starts), 2), int)
        for unit in np.argsort(-lengths, kind="stable").tolist():
            places[unit] = end, lane = ends[0]
            heapq.heapreplace(ends, (end + int(lengths[unit]), lane))
        depth = max(ends)[0]
        grain = max(2 ** (depth.bit_length() - 3), 8)
        self._shape = -(-depth // grain) * grain, lanes
        row = np.repeat(places[:, 0] - starts, lengths) + np.arange(len(first))
        self._places = row, np.repeat(places[:, 1], lengths)

        before, earlier = (np.where(first, 0, np.roll(part, 1)) for part in (rows.age, rows.level))
        self.unit, self.before = self.packed(rows.unit, 0), self.packed(before, 0)
        self.age = self.packed(np.where(free, 1.0, rows.age), 1)
        steps = Steps(
            self.packed(rows.level, 1),
            self.packed(np.where(free, 1, rows.level - earlier), 1),
            self.packed(first, True),
            self.packed(free, True),
            self.packed(np.where(rows.failed, np.inf, shots), 1),
            self.packed(rows.side, 0) if rows.side.any() else None,
        )
        self.steps: Steps = jax.device_put(steps)

    def packed(self, values: np.ndarray, padding: float) -> Any:
        """A value for each row, as a table of steps and lanes."""
        table = np.full(self._shape, padding, values.dtype)
        table[self._places] = values
        return table

    def by_unit(
        self, terms: Float[np.ndarray, "node step lane"], units: int
    ) -> Float[np.ndarray, "node unit"]:
        """The sums of each unit's terms. Those of the padding must be 0."""
        return np.array([np.bincount(self.unit.ravel(), table.ravel(), units) for table in terms])
