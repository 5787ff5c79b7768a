"""The terms of a `Goal` near some points: slopes by autodiff, and the curvature by their differences."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcbm._numerics.special import is_double
from jaxcbm._runtime.tracing import any_in_batch, is_tracing, namespace, select, while_loop

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._optimize.goal import Goal

    Curvature = Float[Array, "start x x term"]
    # Takes points, which of them are needed, and which need their curvature. The others may get anything.
    Function = Callable[[Array, Bool[Array, " start"], Bool[Array, " start"]], tuple["Local", Curvature]]
    # Takes points, the start that each belongs to, and which are needed.
    Slopes = Callable[[Array, np.ndarray, Array], "Local"]


class Local(NamedTuple):
    """The terms at a point, and their slopes in units of a cell."""

    point: Float[Array, "*b x"]
    value: Float[Array, "*b term"]
    slope: Float[Array, "*b x term"]

    @property
    def is_limited(self) -> bool:
        return self.value.shape[-1] > 1


def with_curvature(goal: Goal, slopes: Slopes, cell: Float[Array, "start x"], low: Array) -> Function:
    """A function that takes the slopes at one nudged point more for each coordinate, where it is asked to."""
    xp, (starts, size) = namespace(), cell.shape
    shape, own = (size + 1, starts), np.arange(starts)

    def one_after_another(points: Array, needed: Array) -> tuple[Array, Array]:
        """Traced code cannot leave points out of a batch, but it can end a loop early."""

        def more(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            index, found = carry
            _, *new = slopes(points[index], own, needed[index])
            return index + 1, select(np.arange(size + 1) == index, [each[None] for each in new], found)

        count = xp.where(any_in_batch(needed[1]), size + 1, 1)
        empty = [xp.zeros((*shape, *axes, goal.term_count)) for axes in ((), (size,))]
        return while_loop(lambda carry: carry[0] < count, more, (np.int32(0), empty))[1]

    def together(points: Array, needed: Array) -> tuple[Array, Array]:
        _, value, slope = slopes(points.reshape(-1, size), np.tile(own, size + 1), needed.ravel())
        return value.reshape(*shape, -1), slope.reshape(*shape, size, -1)

    def function(point: Array, needed: Array, curved: Array) -> tuple[Local, Curvature]:
        # Just above a perfect inspection's threshold of 0, the cost may turn infinitely fast.
        nudge = (1e-3 if is_double() else 3e-2) * xp.where(point <= low, -1, 1)
        points = point + nudge * cell * np.eye(size + 1, size, -1)[:, None]
        wanted = xp.stack([needed, *[curved] * size])
        value, slope = (one_after_another if is_tracing() else together)(points, wanted)
        curvature = (slope[1:] - slope[0]).swapaxes(0, 1) / nudge[..., None, None]
        return Local(point, value[0], slope[0]), (curvature + curvature.swapaxes(1, 2)) / 2

    return function
