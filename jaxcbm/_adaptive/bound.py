"""The best policy when every inspection is perfect and each unit's pace is known.

It is the answer itself for perfect inspections and units that are all alike. At the lowest price of an
inspection it is also a lower bound, since a reading with noise tells no more than one without.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxcbm._adaptive.bellman import OUTLIVED, RISK, WAITS
from jaxcbm._adaptive.grids import ages_matter, sizes_of
from jaxcbm._adaptive.planning import Planner, Population
from jaxcbm._adaptive.trial import Trial
from jaxcbm._errors import LimitError
from jaxcbm._model.problem import Problem

# The numbers of levels, each with its Gauss–Hermite nodes for a spread. The first only estimates an error.
_LEVELS = {False: ((64, 1), (128, 1), (256, 1)), True: ((64, 5), (128, 8))}
# Of the finer grid's error, for a cost rate and for a bound. What extrapolation leaves is under half of it.
TOLERANCE, _TOLERANCE_OF_BOUND = 1e-4, 1.5e-4
# Two grids can agree by chance, so the bound allows for at least this relative error.
_LEAST_ERROR = 4e-5
# How near a policy's risk comes to a limit. The bound's error is of the second order in that.
_NEAR, _NEAR_FOR_BOUND = 0.003, 0.04


class Extrapolated(NamedTuple):
    """The finest solution, with Richardson's extrapolation of its cost rate, in the user's time."""

    planner: Planner
    totals: np.ndarray
    cost_rate: float
    bound: float
    is_exact: bool

    def as_trial(self) -> Trial:
        (population,) = self.planner.populations
        return Trial(population.policy(), self.cost_rate, 0.0, self.totals[RISK], population.scores())


def _planner(problem: Problem, limited: bool, levels: int, nodes: int, coarser: Planner | None) -> Planner:
    normal, weights = np.polynomial.hermite_e.hermegauss(nodes)
    sizes, paces = sizes_of(problem, levels, (), True), np.exp((problem.spread or 0) * normal)
    planner = Planner([Population(problem, sizes, limited, pace) for pace in paces], weights / weights.sum())
    if coarser is not None:
        planner.start_from(coarser)
    return planner


def with_known_pace(problem: Problem, limit: float | None, *, for_bound: bool = False) -> Extrapolated:
    """Grids are halved until two agree. The error falls as the square of their spacing.

    If it is only `for_bound`, the policy may leave more of a limit unused, and many ages get fewer levels.
    """
    differ, life, limited = bool(problem.spread), problem.nominal_life, limit is not None
    first, *finer = _LEVELS[differ][: 2 if for_bound and ages_matter(problem, limited) else None]
    planner = _planner(problem, limited, *first, None)
    fine = planner.solve(limit, near=_NEAR_FOR_BOUND)
    for sizes in finer:
        coarse, planner = fine, _planner(problem, limited, *sizes, planner)
        fine = planner.solve(limit, coarse.multiplier, _NEAR_FOR_BOUND)
        correction = (fine.dual - coarse.dual) / 3
        if has_converged := abs(correction) <= (_TOLERANCE_OF_BOUND if for_bound else TOLERANCE) * fine.rate:
            break
    if limited and not for_bound:
        fine = planner.solve(limit, fine.multiplier, _NEAR)
    if not np.isfinite(correction):
        raise LimitError("dynamic programming broke down: the problem lies outside the supported range")
    # Wear that slows down and is repaired may outlast the last age, from which its pace is taken as fixed.
    outlives = problem.repair is not None and abs(fine.totals[OUTLIVED]) > 1e-4 * fine.totals[WAITS]
    if outlives and problem.process.exponent < 1:
        raise LimitError("repairs keep a unit whose wear slows down in service for too long to follow")
    error = max(abs(correction) * (0.5 if has_converged and not differ else 3), _LEAST_ERROR * fine.rate)
    bound = (fine.dual + correction - error) / life
    return Extrapolated(
        planner, fine.totals, (fine.rate + correction) / life, max(bound, 0.0), has_converged and not outlives
    )
