"""Readings laid out for a scan: units end to end in a few lanes, so that no unit is padded to the longest."""

from __future__ import annotations

import heapq
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

# More lanes would not be faster on a CPU, and their messages would leave its cache.
_MOST_LANES = 64


class Steps(NamedTuple):
    """Each reading as a step from the one before.

    Attributes:
        first: The unit's first step. It starts from a level that is known exactly, unless it is `free`.
        free: The first reading of a unit whose start is unknown. It places the unit, and tells nothing else.
            Padding is free too.
    """

    before: Float[Array, "step lane"]
    age: Float[Array, "step lane"]
    increment: Float[Array, "step lane"]
    first: Bool[Array, "step lane"]
    free: Bool[Array, "step lane"]

    def clock(self, exponent: Float[Array, ""]) -> Float[Array, "step lane"]:
        """The length of each step on the clock t^exponent."""
        is_new = self.before == 0
        shrink = jnp.log(jnp.where(is_new, 1, self.before / self.age))
        return self.age**exponent * jnp.where(is_new, 1, -jnp.expm1(exponent * shrink))


def lay_out(
    before: np.ndarray, age: np.ndarray, increment: np.ndarray, first: np.ndarray, free: np.ndarray
) -> Steps:
    """Pack steps that are sorted by unit and age. Sizes are rounded up, so that compilations are shared."""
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
    row = np.repeat(places[:, 0] - starts, lengths) + np.arange(len(first))
    column = np.repeat(places[:, 1], lengths)

    def packed(values: np.ndarray, padding: float) -> np.ndarray:
        table = np.full((-(-depth // grain) * grain, lanes), padding, values.dtype)
        table[row, column] = np.where(free, padding, values)
        return table

    tables = packed(before, 0), packed(age, 1), packed(increment, 1), packed(first, True), packed(free, True)
    return Steps(*jax.device_put(tables))
