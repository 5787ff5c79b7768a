"""Panels of one problem with a wide spread, each placed around the point that first needs it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxcbm._runtime.tracing import take
from jaxcbm._solvers.paces import sharpness
from jaxcbm._table.panels import Rectangle

if TYPE_CHECKING:
    from jaxtyping import Float

    from jaxcbm._table.rows import Rows

# The thresholds of a panel reach this far from its centre, in standard deviations of the wear at failure.
# A resolution with more than the usual paces has narrower panels.
_REACH, _WIDEST, _NARROWEST, _USUAL_PACES = 1.8, 0.22, 0.01, 11
# A panel's width in log tau: so many standard deviations of the life, up to a limit. Its shortest interval
# sets its time.
_DEVIATIONS, _LONGEST = 4.0, 0.3


class Patches:
    """They have no error estimate, so the engine must evaluate what is found on them."""

    def __init__(self, rows: Rows) -> None:
        problem, self.rows = take(rows.problems, 0), rows
        self._width = min(_DEVIATIONS / float(sharpness(problem)), _LONGEST)
        self._reach = (
            min(_REACH / problem.steadiness**0.5, _WIDEST) * _USUAL_PACES / rows.engine.resolution.paces
        )
        self._thresholds: list[tuple[float, float]] = []
        self._made: dict[tuple[float, ...], tuple[Rectangle, np.ndarray]] = {}

    def _across(self, threshold: float) -> tuple[float, float]:
        for low, high in self._thresholds:
            if low <= threshold <= high:
                return low, high
        # The cost has a kink where the threshold passes level 0 or failure.
        reach = max(min(self._reach, 0.75 * abs(threshold), 0.75 * abs(1 - threshold)), _NARROWEST)
        floor, ceiling = (-np.inf, 0) if threshold < 0 else (0, 1) if threshold <= 1 else (1, np.inf)
        self._thresholds.append((max(threshold - reach, floor), min(threshold + reach, ceiling)))
        return self._thresholds[-1]

    def around(self, point: np.ndarray, m: float) -> tuple[Rectangle, Float[np.ndarray, "total tau d_pm"]]:
        """A rectangle that holds the point, and the totals at its nodes."""
        along, across = math.floor(point[0] / self._width), self._across(point[1])
        if (key := (along, *across, m)) not in self._made:
            rectangle = Rectangle(*np.stack([(along + np.arange(2)) * self._width, across], axis=1))
            totals = self.rows.for_search(*rectangle.nodes(), np.array([[m]]))[0, ..., 0]
            self._made[key] = rectangle, totals.swapaxes(0, 1)
        return self._made[key]
