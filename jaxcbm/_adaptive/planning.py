"""Howard's policy iteration for the least cost rate, with a Lagrange multiplier for any limit on risk.

For a trial cost rate g, each choice minimises cost - g·length + multiplier·risk to the end of the cycle. The
next g is the cost rate of those choices, as in Dinkelbach's method. The host steers, and JAX computes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcbm._adaptive import bellman
from jaxcbm._adaptive.bellman import COST, LENGTH, RISK, TOTALS, Choices, Repairing
from jaxcbm._adaptive.grids import Sizes, grids_of
from jaxcbm._adaptive.tables import tables_of
from jaxcbm._model.adaptive import REPLACE, AdaptivePolicy
from jaxcbm._model.problem import Problem

_MOST_PASSES = 40
# Passes stop once no state's objective moves by more than this share of a cycle's cost.
_SETTLED = {"exact": 1e-7, "simulated": 1e-4}
# A risk this close below its limit, or a multiplier this well bracketed, ends the search for one.
_NEAR_LIMIT, _MOST_MULTIPLIERS = 2e-3, 30
# The paces of repaired units, in spreads from the median.
_REPAIRED_PACES = np.linspace(-3, 3, 9)


class Population:
    """The choices for units of one known pace, or for all units if the pace is None."""

    def __init__(self, problem: Problem, sizes: Sizes, limited: bool, pace: float | None = None) -> None:
        self.problem, self.sizes = problem, sizes
        self.grids = grids = grids_of(problem, sizes, limited, pace)
        self.ages = problem.standard_clock.age_at(grids.clocks)
        self.tables, self.noise = tables_of(sizes, problem, grids), bellman.noise_of(sizes, problem, grids)
        self.totals: Any = np.zeros((2, len(self.ages), len(grids.variances) * sizes.levels, TOTALS))
        self.totals[..., COST] = problem.costs.preventive
        self.choices: list[Choices] = []
        # A repair hides the pace, which is read from the age and the level. From then on it counts as known.
        paces = np.exp(problem.spread * _REPAIRED_PACES) if len(grids.paces) > 1 and problem.repair else ()
        self.repaired = [Population(problem, sizes, limited, pace) for pace in paces]

    def prices(self, rate: float, multiplier: float) -> np.ndarray:
        """The weight of each total in the objective, in the money of each age."""
        prices, interest = np.zeros((len(self.ages), TOTALS)), self.problem.interest or 0
        prices[:, COST], prices[:, LENGTH] = 1, -rate
        prices[:, RISK] = multiplier * np.exp(np.minimum(interest * self.problem.nominal_life * self.ages, 25))
        return prices

    def _repairing(self) -> Repairing | None:
        if self.problem.repair is None:
            return None
        totals = np.zeros(self.totals.shape[1:])
        totals[..., COST] = self.problem.repair.price
        if not self.repaired:
            return Repairing(self.noise.repaired, totals)
        matrix, known = np.asarray(self.noise.repaired), np.log([each.grids.paces[0] for each in self.repaired])
        for each, hat in zip(self.repaired, np.eye(len(known)), strict=True):
            share = np.asarray(self.tables.paces) @ np.interp(np.log(self.grids.paces), known, hat)
            totals += np.tile(share, len(self.grids.variances))[..., None] * (matrix @ np.asarray(each.totals[1]))
        return Repairing(0 * matrix, totals)

    def improve(self, rate: float, multiplier: float) -> float:
        """One pass from the last age to the first. It returns the most that any objective moved."""
        moved = max((each.improve(rate, multiplier) for each in self.repaired), default=0.0)
        before, prices, repairing = self.totals, self.prices(rate, multiplier), self._repairing()
        model, self.choices = (self.sizes, self.problem, self.grids, self.tables, self.noise), []
        for age in reversed(np.arange(len(self.ages), dtype=np.int32)):
            found = bellman.improved(*model, self.totals, prices, age)
            choices, self.totals = bellman.settled(*found, repairing, self.totals, prices, age)
            self.choices.insert(0, choices)
        change = np.einsum("ast,at->as", np.asarray(self.totals)[0] - np.asarray(before)[0], prices)
        return max(moved, np.max(abs(change) / np.maximum(prices[:, RISK, None] / (multiplier or 1), 1)))

    @property
    def new(self) -> np.ndarray:
        """The totals of a whole cycle."""
        return np.asarray(self.totals)[0, 0, int(self.grids.new)]

    def durations(self, place: np.ndarray) -> np.ndarray:
        """The waits, in the user's time, at these places of the grid of waits from each age."""
        grid = self.grids.durations
        waits = [np.interp(2 * at, np.arange(len(row)), row) for at, row in zip(place, grid, strict=True)]
        return self.problem.nominal_life * np.array(waits)

    @property
    def kinds(self) -> np.ndarray:
        """The kind of each ending, as a policy counts them."""
        return np.array([REPLACE, *self.sizes.kinds, len(self.problem.gauges) + 1])

    def policy(self) -> AdaptivePolicy:
        """The choices of the last pass."""
        problem, variances, parts = self.problem, self.grids.variances, []
        for each in self, *self.repaired:
            ending, place, repair = map(np.array, zip(*(at[:3] for at in each.choices), strict=True))
            chosen = np.stack([repair, each.durations(place), each.kinds[ending]])
            chosen = chosen.reshape(3, len(each.ages), len(variances), -1)[..., ::-1]
            parts.append(np.broadcast_to(chosen, (3, len(self.ages), *chosen.shape[2:])))
        return AdaptivePolicy(
            problem,
            [each.grids.paces[0] for each in self.repaired],
            self.ages * problem.nominal_life,
            variances * problem.d_cm**2,
            (1 - (np.arange(self.sizes.levels)[::-1] / self.grids.new) ** 2) * problem.d_cm,
            *np.stack(parts, axis=1),
        )


class Solution(NamedTuple):
    """The planner's own figures. Rates are for a nominal life.

    Attributes:
        totals: Those of a cycle.
        dual: No policy within the limit on risk has a lower cost rate.
    """

    totals: np.ndarray
    multiplier: float
    dual: float

    @property
    def rate(self) -> float:
        return float(self.totals[COST] / self.totals[LENGTH])


class Planner:
    """The best choices for populations that share one cost rate, each with its share of all units."""

    def __init__(self, populations: Sequence[Population], shares: Sequence[float] = (1.0,)) -> None:
        self.populations, self.shares = populations, np.asarray(shares)
        first = populations[0]
        self.costs = first.problem.costs
        self.settled = _SETTLED["simulated" if first.sizes.kinds or first.problem.spread else "exact"]
        self.rate = 2.0 * (self.costs.preventive + self.costs.corrective) + 1e-30

    def solve(self, limit: float | None, multiplier: float = 0.0) -> Solution:
        """The best policy within the limit, or the safest that was found. The populations keep its choices."""
        found = self._with(multiplier, limit or 0)
        if limit is None or (found.totals[RISK] <= limit and not multiplier):
            return found
        # The risk falls about as a power of the multiplier, so the secant is taken in logarithms.
        dual, ends = found.dual, {}
        for _ in range(_MOST_MULTIPLIERS):
            excess = math.log(max(found.totals[RISK] / limit, 1e-9)) + _NEAR_LIMIT / 2
            ends[excess > _NEAR_LIMIT / 2] = math.log(found.multiplier + self._floor), excess
            if abs(excess) <= _NEAR_LIMIT / 2 or (excess < 0 and not found.multiplier):
                break
            if len(ends) == 1:
                place = math.log(found.multiplier + self._floor) + np.clip(1.3 * excess, -2, 2)
            elif (low := ends[True])[0] + _NEAR_LIMIT < (high := ends[False])[0]:
                place = low[0] + (high[0] - low[0]) * np.clip(low[1] / (low[1] - high[1]), 0.15, 0.85)
            else:
                break
            found = self._with(max(math.exp(place) - self._floor, 0), limit)
            dual = max(dual, found.dual)
        if found.totals[RISK] > limit and False in ends:
            found = self._with(max(math.exp(ends[False][0]) - self._floor, 0), limit)
        return found._replace(dual=dual)

    @property
    def _floor(self) -> float:
        """What a failure costs already, to which the multiplier adds."""
        return max(self.costs.corrective - self.costs.preventive, self.costs.preventive / 10, 1e-30)

    def _with(self, multiplier: float, limit: float) -> Solution:
        for _ in range(_MOST_PASSES):
            moved = max(each.improve(self.rate, multiplier) for each in self.populations)
            totals = self.shares @ jax.device_get([each.new for each in self.populations])
            before, self.rate = self.rate, (totals[COST] + multiplier * (totals[RISK] - limit)) / totals[LENGTH]
            if max(moved, abs(self.rate - before) * totals[LENGTH]) <= self.settled * totals[COST]:
                break
        return Solution(totals, multiplier, float(self.rate - abs(self.rate - before)))
