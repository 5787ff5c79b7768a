"""A bracketing search over whole numbers: imperfect inspections, repairs, or the stages of a schedule."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxcbm._runtime.tracing import namespace

# The side of each probe, and whether it is the further one there.
SIDES, IS_FAR = (1.0, -1.0, 1.0, -1.0), (False, False, True, True)


class Bracket(NamedTuple):
    """The best count lies between `below` and `above`, which are infinite until worse ones are found.

    On an open side, the next counts to try are multiples of `leap` away. The fields may be batches.
    """

    below: Any
    above: Any
    leap: Any

    def probes(self, best: Any, least: float, most: float = np.inf) -> tuple[Any, Any]:
        """Two greater counts than the best so far and two lesser, and which of them are new."""
        xp, side, far = namespace(), np.array(SIDES), np.array(IS_FAR, float)
        below, above, leap, best = (xp.asarray(each)[..., None] for each in (*self, best))
        width = abs(xp.where(side > 0, above, below) - best)
        away = xp.where(width < np.inf, xp.round(width * (1 + far) / 3), leap * (1 + 2 * far))
        counts = xp.clip(best + side * xp.maximum(away, 1), least, most)
        return counts, (below < counts) & (counts < above) & (counts != best)

    def narrowed(self, before: Any, best: Any, tried: Any, is_level: Any) -> Bracket:
        """The bracket once some counts were `tried`, and the best has gone from `before` to `best`.

        Beyond a count that `is_level` with the best, the cost has a plateau, which holds nothing more.
        """
        xp = namespace()
        left, here = xp.asarray(before)[..., None], xp.asarray(best)[..., None]
        worse = xp.concatenate([xp.where(is_level, here + xp.sign(tried - here), tried), left], axis=-1)
        below = xp.maximum(self.below, xp.where(worse < here, worse, -np.inf).max(-1))
        above = xp.minimum(self.above, xp.where(worse > here, worse, np.inf).min(-1))
        return Bracket(below, above, xp.maximum(self.leap, 2 * abs(best - before)))


def walk(
    score: Callable[[int], float],
    start: int,
    least: float,
    most: float,
    *,
    leap: int = 1,
    worth: float = 0,
    hints: Iterable[int] = (),
) -> int:
    """The count with the least score, if the scores have one dip. It runs on the host, one count at a time.

    A move must gain more than `worth`. The `hints` are tried first.
    """
    best, lowest, bracket, pending = start, score(start), Bracket(-np.inf, np.inf, leap), list(hints)
    while True:
        counts, are_new = bracket.probes(best, least, most)
        wider_first = [0, 1] if bracket.above - best >= best - bracket.below else [1, 0]
        pending = [count for count in pending if bracket.below < count < bracket.above and count != best]
        if not (candidates := pending + [int(counts[side]) for side in wider_first if are_new[side]]):
            return best
        before, found = best, score(candidates[0])
        if found < lowest - worth:
            best, lowest = candidates[0], found
        bracket = bracket.narrowed(before, best, np.array(candidates[:1]), abs(found - lowest) < worth / 10)
