"""The ages, levels, waits and paces at which a dynamic programme is solved. All this runs on the host."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxcbm._model.gauges import GaugeColumns
from jaxcbm._model.problem import Problem
from jaxcbm._model.record import Real
from jaxcbm._runtime.tracing import namespace

# Lives and falls with a chance below exp(-_CUTOFF) are left out.
_CUTOFF = 16.0
# Paces are followed to this many spreads from the median, and waits suit them to _SUITED spreads.
_WIDEST, _SUITED = 4.5, 3.0
# Ages are even in the clock up to about this, and geometric beyond it.
_EVEN_UP_TO = 0.05
# Repairs can keep a unit in service for this many times its clock at failure.
_REPAIRED_LIVES = 300
# This wait, in nominal lives, stands for never looking at the unit again.
FOREVER = 1e6
_VARIANCES = 6
# The number of ages for each number of levels. Their error falls as the fourth power of their spacing.
_AGES = {64: 18, 128: 28, 256: 40}


class GridSizes(NamedTuple):
    """The sizes that no array shows.

    Attributes:
        points: Those of the integrals over an increment.
        kinds: The imperfect inspections on offer.
        stride: The levels from one node of their readings to the next.
    """

    levels: int
    points: int
    kinds: tuple[int, ...]
    perfect: bool
    stride: int


class Grids(NamedTuple):
    """Clocks are those of the median unit.

    Attributes:
        new: The index of level 0.
        clocks: At each age. There is only one if the age does not matter.
        steps: Of each wait, with one more halfway between each two.
        durations: Of those, from each age, in nominal lives.
        variances: Of the estimate of the level, from 0, evenly spaced in their root.
        paces: One, if the pace is known.
    """

    new: Real
    clocks: Real
    scale: Real
    steps: Real
    durations: Real
    variances: Real
    paces: Real

    def place(self, clock: Real) -> Real:
        """Where a clock lies among the ages, as an index with a fraction."""
        xp = namespace()
        return xp.log1p(clock / self.scale) / xp.log1p(self.clocks[1] / self.scale)


def sizes_of(problem: Problem, levels: int, kinds: tuple[int, ...], perfect: bool) -> GridSizes:
    """An increment's law takes points in proportion to the root of the steadiness, over the levels' range."""
    widest = (_last_node(problem, levels)[1]) ** 2
    points = 32 * math.ceil(1.5 + math.sqrt(problem.steadiness * widest) / 4)
    noise = min((GaugeColumns.of(problem).variance(kind, 0.5) for kind in kinds), default=0)
    return GridSizes(levels, points, kinds, perfect, 2 if noise > widest * (2 / levels) ** 2 else 1)


def _last_node(problem: Problem, levels: int) -> tuple[int, float]:
    """The index of level 0, and the root of the widest gap."""
    new = int((levels - 1) / math.sqrt(1 + problem.process.fall(problem.steadiness, _CUTOFF / 2)))
    return new, (levels - 1) / new


def ages_matter(problem: Problem, limited: bool) -> bool:
    """Whether a unit of known pace is run differently as it ages. Risk is not discounted, and money is."""
    return problem.clock is not None or problem.process.exponent != 1 or bool(limited and problem.interest)


def grids_of(problem: Problem, sizes: GridSizes, limited: bool, pace: float | None = None) -> Grids:
    """The grids of units that have this pace, or else of all units."""
    spread, steadiness, standard_clock = problem.spread or 0.0, problem.steadiness, problem.standard_clock
    learns = bool(spread) and pace is None
    late = problem.process.passage_clocks(steadiness, 1.0, _CUTOFF)[1]

    scale = _EVEN_UP_TO * math.exp(-2 * spread)
    horizon = late * math.exp(_WIDEST * spread) * (_REPAIRED_LIVES if problem.repair else 1)
    count = _AGES[sizes.levels] * (2 if problem.repair or learns else 1)
    clocks = scale * np.expm1(np.linspace(0, np.log1p(horizon / scale), count))
    clocks = clocks if learns or ages_matter(problem, limited) else np.zeros(1)

    if learns:  # the trapezoid rule serves while its step is within the deviation of a life
        needed = 2 * _WIDEST * spread * math.sqrt(steadiness)
        paces = np.exp(spread * np.linspace(-_WIDEST, _WIDEST, min(32 * math.ceil(needed / 32), 128)))
        longest, power = late * math.exp(_SUITED * spread), 2 + min(2 * spread, 2)
    else:
        paces = np.array([pace or 1.0])
        longest, power = late / paces[0], 2 + (late > 4)
    steps = longest * (np.arange(2 * sizes.levels - 1) / (2 * sizes.levels - 4)) ** power
    with np.errstate(over="ignore"):
        durations = standard_clock.age_at(clocks[:, None] + steps) - standard_clock.age_at(clocks)[:, None]
    durations[:, -1] = FOREVER + durations[:, -2]

    # No estimate is worse than one reading together with the age.
    noise = max((GaugeColumns.of(problem).variance(kind, 1.0) for kind in sizes.kinds), default=0)
    most = 1 / (1 / (noise + 1e-10) + 1 / min(1.2 / steadiness + spread**2, 0.25))
    variances = most * np.linspace(0, 1, _VARIANCES if sizes.kinds else 1) ** 2
    new = np.float64(_last_node(problem, sizes.levels)[0])
    return Grids(new, clocks, np.float64(scale), steps, durations, variances, paces)
