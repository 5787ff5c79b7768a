"""A search over units that differ, from tables of the median unit alone. It runs on the host.

The mean over the units is a convolution along log tau, so the rows of one even lattice serve every interval.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import chebyshev

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._analysis.convolved import mean_weights
from jaxcbm._optimize import objective
from jaxcbm._optimize.local import Local
from jaxcbm._solvers.choice import MOST_STEPS
from jaxcbm._solvers.paces import Paces, sharpness
from jaxcbm._state.layouts import batch_size

if TYPE_CHECKING:
    from jaxtyping import Float

    from jaxcbm._optimize.goal import Goal
    from jaxcbm._state.resolution import Resolution

    # Takes the logarithms of intervals in nominal lives to the values of m that their rows hold.
    Switches = Callable[[Any], Any]

# Rows whose steps are too short for the nodes are left out, if they weigh no more than this.
_MOST_UNSEEN = 1e-4
# The thresholds of a panel reach this far from its centre, in standard deviations of the wear at failure.
# A resolution with more than the usual paces has narrower panels.
_PANEL_REACH, _WIDEST, _NARROWEST, _USUAL_PACES = 1.2, 0.15, 0.01, 11
# How many thresholds and values of m a panel has, unless it shares the program of another table.
PANEL = 16, 48
# The step in log tau of the differences that give its derivatives, as a share of the lattice's spacing.
_NUDGE = 1e-2
# The cost is smooth in a large m. It is interpolated through so many values, which lie this many standard
# deviations of the log life apart.
_RUNGS, _RUNG = 8, 0.3


class Lattice:
    """The median unit's tables at one resolution, each block of rows made when it is first needed."""

    def __init__(self, goal: Goal, resolution: Resolution, panel: tuple[int, int] = PANEL) -> None:
        problem, (thresholds, self._counts) = goal.problem, panel
        self._places = -np.cos(np.linspace(0, np.pi, thresholds))
        self._to_chebyshev = np.linalg.inv(chebyshev.chebvander(self._places, thresholds - 1))
        self.problem, self.median = problem, dataclasses.replace(goal, problem=problem.replace(spread=None))
        self.resolution, self.paces = resolution, Paces.of(problem, resolution)
        self.deviation = float(problem.spread / problem.process.exponent)
        self.spacing = float(self.deviation * self.paces.spacing)
        self._ladder = _ladder(_RUNG / float(sharpness(problem)))
        self._blocks: dict[Any, np.ndarray] = {}
        self._panels: list[tuple[float, float, np.ndarray]] = []

    def prepare(self, thresholds: int, switches: int) -> None:
        """Start compiling the program that makes the rows."""
        objective.prepare_table(self.median, thresholds, switches, self.resolution)

    def _window(self, interval: float) -> np.ndarray:
        """The rows that matter to the logarithm of an interval."""
        low, high = (interval + self.deviation * np.array(self.paces[:2])) / self.spacing
        return np.arange(np.ceil(low), np.floor(high) + 1)

    def _sums(self, rows: np.ndarray, d_pm: np.ndarray, m: Any) -> Float[np.ndarray, "row 3 d_pm m"]:
        """The cost of a cycle, its chance of failing, and its length. `m` holds values, or is `Switches`."""
        size, blocks = batch_size(self.resolution), []
        for first in np.arange(rows[0] - rows[0] % size, rows[-1] + 1, size):
            block = first + np.arange(size)
            held = np.tile(m, (size, 1)) if isinstance(m, np.ndarray) else m(block * self.spacing)
            if (key := (first, d_pm.tobytes(), held.tobytes())) not in self._blocks:
                self._blocks[key] = self._made(block, d_pm, held)
            blocks.append(self._blocks[key])
        return np.concatenate(blocks)[int(rows[0] % size) :][: len(rows)]

    def _made(self, rows: np.ndarray, d_pm: np.ndarray, m: np.ndarray) -> np.ndarray:
        goal = self.median
        arguments = as_floats(
            (goal.problem, np.exp(rows * self.spacing) * goal.problem.nominal_life, d_pm, m)
        )
        found = objective.tabulated(*arguments, self.resolution, goal.method, goal.confirm)
        rate, p_cm, length = np.asarray(found, float)
        return np.stack([rate * length, p_cm, length], axis=1)

    def _mean(self, interval: float, rows: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cost rate and the chance of failing over all units."""
        lattice, at = rows * self.spacing, np.array([interval])
        seen = ~np.isnan(sums).reshape(len(rows), -1).all(1)
        if mean_weights(self.problem, lattice, at)[0][0, ~seen].sum() <= _MOST_UNSEEN:
            lattice, sums = lattice[seen], sums[seen]
        (weight,), (in_time,) = mean_weights(self.problem, lattice, at)
        cost, p_cm = np.tensordot(weight, sums[:, :2], 1)
        return cost / np.tensordot(in_time, sums[:, 2], 1), p_cm

    def table(self, tau: Any, d_pm: Any, m: Any, switches: Switches | None = None) -> tuple[Any, Any]:
        """The like of `objective.table`. Rows that have `switches` of their own are interpolated in m."""
        tables = []
        for interval, wanted in zip(np.log(tau / self.median.problem.nominal_life), m, strict=True):
            rows = self._window(interval)
            sums = self._sums(rows, d_pm, switches or wanted)
            if switches is not None and ((held := switches(rows * self.spacing)) != wanted).any():
                sums = sums @ np.stack([_between(own, wanted) for own in held])[:, None]
            tables.append(self._mean(interval, rows, sums))
        return tuple(np.stack(tables, axis=1))

    def _panel(self, threshold: float, m: float) -> tuple[float, float, np.ndarray]:
        """The ends of some thresholds around this one, and values of m around this one."""
        rung = np.searchsorted(self._ladder, m) if m < np.inf else 0
        for low, high, switches in self._panels:
            if low <= threshold <= high and (m in switches or switches[3] < m < switches[-3]):
                return low, high, switches
        reach = min(_PANEL_REACH / self.median.problem.steadiness**0.5, _WIDEST)
        reach *= _USUAL_PACES / self.resolution.paces
        # The cost has a kink where the threshold passes level 0 or failure.
        reach = max(min(reach, 0.75 * abs(threshold), 0.75 * abs(1 - threshold)), _NARROWEST)
        floor, ceiling = (-np.inf, 0) if threshold < 0 else (0, 1) if threshold <= 1 else (1, np.inf)
        first = min(max(rung - self._counts // 2, 0), len(self._ladder) - self._counts)
        switches = np.array([0, np.inf, *self._ladder[first : first + self._counts - 2]])
        self._panels.append((max(threshold - reach, floor), min(threshold + reach, ceiling), switches))
        return self._panels[-1]

    def _around(
        self, goal: Goal, interval: float, threshold: float, m: float
    ) -> Float[np.ndarray, "3 3 term"]:
        """The terms' derivatives of order 0, 1 and 2 in each coordinate."""
        low, high, switches = self._panel(threshold, m)
        half, rows, nudge = (high - low) / 2, self._window(interval), _NUDGE * self.spacing
        d_pm = (low + half * (1 + self._places)) * goal.problem.d_cm
        sums = self._sums(rows, d_pm, switches) @ _around_count(switches, m)
        before, here, after = (
            goal.terms(*self._mean(interval + at, rows, sums)) for at in (-nudge, 0, nudge)
        )
        by_tau = np.stack([here, (after - before) / (2 * nudge), (after - 2 * here + before) / nudge**2])
        place = (threshold - low) / half - 1
        by_d_pm = [
            chebyshev.chebval(place, chebyshev.chebder(self._to_chebyshev, k, 1 / half)) for k in range(3)
        ]
        return np.stack(by_d_pm) @ by_tau

    def local(self, goal: Goal, point: Any, cell: Any, m: Any, needed: Any) -> tuple[Local, Any]:
        """The terms, their slopes and their curvature, from a polynomial through a panel of thresholds."""
        found = np.ones((len(point), 3, 3, goal.term_count))
        for start in np.flatnonzero(needed):
            found[start] = self._around(goal, point[start, 0], point[start, 1], float(m[start]))
        cell = np.asarray(cell)[..., None]
        slope = found[:, [1, 0], [0, 1]] * cell
        curvature = found[:, [[2, 1], [1, 0]], [[0, 1], [1, 2]]] * cell[:, None] * cell[:, :, None]
        return Local(point, found[:, 0, 0], slope), curvature  # type: ignore[arg-type]


def _ladder(step: float) -> np.ndarray:
    """Whole numbers from 1, about this far apart in their logarithm, or else consecutive."""
    return np.unique(np.exp(np.arange(0, np.log(MOST_STEPS) + PANEL[1] * step, step)).round())


def _around_count(held: np.ndarray, m: float) -> Float[np.ndarray, " held"]:
    """Lagrange's weights in log m, for the values that are held nearest to this one."""
    if m in held:
        return 1.0 * (held == m)
    away = np.log(held / m)
    near, weights = np.argsort(abs(away))[:_RUNGS], np.zeros(len(held))
    weights[near] = np.linalg.solve(np.vander(away[near], increasing=True).T, np.eye(_RUNGS)[0])
    return weights


def _between(held: np.ndarray, wanted: np.ndarray) -> Float[np.ndarray, "held wanted"]:
    """Linear interpolation in m. The second value that is held is infinite, and stands at twice the last."""
    order = np.array([0, *range(2, len(held)), 1])
    place = np.interp(wanted, np.minimum(held[order], 2 * held[-1]), np.arange(len(held)))
    return np.maximum(1 - abs(np.argsort(order)[:, None] - place), 0)
