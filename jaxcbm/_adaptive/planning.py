"""Howard's policy iteration for the least cost rate, with a Lagrange multiplier for any limit on risk.

For a trial cost rate g, each choice minimises cost - g·length + multiplier·risk to the end of the cycle. The
next g is the cost rate of those choices, as in Dinkelbach's method. The host steers, and JAX computes.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcbm._adaptive import bellman
from jaxcbm._adaptive.bellman import COST, LENGTH, RISK, TOTALS, Choices
from jaxcbm._adaptive.grids import Grids, GridSizes, grids_of
from jaxcbm._adaptive.tables import WaitTables, tables_of
from jaxcbm._model.adaptive import REPLACE, AdaptivePolicy
from jaxcbm._model.problem import Problem
from jaxcbm._runtime.programs import program
from jaxcbm._state.hats import Hats

_MOST_PASSES = 40
# Passes stop once the cost rate has settled to this, and every state's objective to the root of it.
_SETTLED = {"exact": 1e-6, "simulated": 1e-4}
# The search for a multiplier ends once its logarithm is this well bracketed.
_BRACKET, _MOST_MULTIPLIERS = 0.005, 30
# Interest makes a late risk dearer, in the money of its time, by at most the exponential of this.
_MOST_GROWTH = 25.0


@program(0)
def _model(sizes: GridSizes, problem: Problem, grids: Grids) -> tuple[WaitTables, bellman.Noise]:
    return tables_of(sizes, problem, grids), bellman.noise_of(sizes, problem, grids)


class Scores(NamedTuple):
    """The objective of every choice in every state."""

    grids: Grids
    kinds: np.ndarray
    values: np.ndarray  # by age, ending, wait, variance and level


class Population:
    """The choices for units of one known pace, or for all units if the pace is None."""

    def __init__(self, problem: Problem, sizes: GridSizes, limited: bool, pace: float | None = None) -> None:
        self.problem, self.sizes = problem, sizes
        self.grids = grids = grids_of(problem, sizes, limited, pace)
        self.ages = problem.standard_clock.age_at(grids.clocks)
        self.tables, self.noise = _model(sizes, problem, grids)
        self.totals: Any = np.zeros((len(self.ages), len(grids.variances) * sizes.levels, TOTALS))
        self.totals[..., COST] = problem.costs.preventive
        self.gaps = np.asarray(Hats(sizes.levels, grids.new).gaps)
        self.choices: list[Choices] = []

    def start_from(self, coarser: Population) -> None:
        """Take the totals of the same units under perfect inspections, which saves most of the passes."""

        def weights(at: np.ndarray, nodes: np.ndarray) -> np.ndarray:
            return np.array([np.interp(at, nodes, hat) for hat in np.eye(len(nodes))])

        ages, levels = weights(self.grids.clocks, coarser.grids.clocks), weights(self.gaps, coarser.gaps)
        totals = np.einsum("ast,ab,sn->bnt", coarser.totals, ages, levels, optimize=True)
        self.totals = np.tile(totals, (len(self.grids.variances), 1))

    def prices(self, rate: float, multiplier: float) -> np.ndarray:
        """The weight of each total in the objective, in the money of each age."""
        prices, interest = np.zeros((len(self.ages), TOTALS)), self.problem.interest or 0
        prices[:, COST], prices[:, LENGTH] = 1, -rate
        growth = np.minimum(interest * self.problem.nominal_life * self.ages, _MOST_GROWTH)
        prices[:, RISK] = multiplier * np.exp(growth)
        return prices

    def improve(self, rate: float, multiplier: float) -> float:
        """One pass from the last age to the first. It returns the most that any objective moved."""
        before, prices = self.totals, self.prices(rate, multiplier)
        model, self.choices = (self.sizes, self.problem, self.grids, self.tables, self.noise), []
        for age in reversed(np.arange(len(self.ages), dtype=np.int32)):
            choices, self.totals = bellman.improved(*model, self.totals, prices, age)
            self.choices.insert(0, choices)
        change = np.einsum("ast,at->as", np.asarray(self.totals) - np.asarray(before), prices)
        return np.max(abs(change) / np.maximum(prices[:, RISK, None] / (multiplier or 1), 1))

    @property
    def new(self) -> np.ndarray:
        """The totals of a whole cycle."""
        return np.asarray(self.totals)[0, int(self.grids.new)]

    def durations(self, place: np.ndarray) -> np.ndarray:
        """The waits, in the user's time, at these places of the grid of waits from each age."""
        grid = self.grids.durations
        waits = [np.interp(2 * at, np.arange(len(row)), row) for at, row in zip(place, grid, strict=True)]
        return self.problem.nominal_life * np.array(waits)

    @property
    def kinds(self) -> np.ndarray:
        """The kind of each ending, as a policy counts them."""
        return np.array([REPLACE, *self.sizes.kinds, len(self.problem.gauges) + 1])

    def scores(self) -> Scores:
        """Those of the last pass."""
        values = np.array([each.scores for each in self.choices], np.float32)
        values = values.reshape(*values.shape[:3], -1, self.sizes.levels)
        return Scores(self.grids, self.kinds[: values.shape[1]], values)

    def policy(self) -> AdaptivePolicy:
        """The choices of the last pass."""
        problem, variances, d_cm = self.problem, self.grids.variances, self.problem.d_cm
        ending, place, repair = map(np.array, zip(*(at[:3] for at in self.choices), strict=True))
        chosen = np.stack([repair, self.durations(place), self.kinds[ending]])
        chosen = chosen.reshape(3, len(self.ages), len(variances), -1)[..., ::-1]
        ages, levels = self.ages * problem.nominal_life, (1 - self.gaps[::-1]) * d_cm
        return AdaptivePolicy(problem, ages, variances * d_cm**2, levels, *chosen)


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
        self.settled = _SETTLED["simulated" if first.sizes.kinds or len(first.grids.paces) > 1 else "exact"]
        self.rate = 2.0 * (self.costs.preventive + self.costs.corrective) + 1e-30

    def start_from(self, coarser: Planner) -> None:
        """Begin where another ended, whose inspections were perfect."""
        self.rate = coarser.rate
        if len(self.populations) == len(coarser.populations) == 1:
            self.populations[0].start_from(coarser.populations[0])

    def solve(self, limit: float | None, multiplier: float = 0.0, near: float = 0.01) -> Solution:
        """The best policy whose risk is at most the limit, and `near` it as a share if the limit binds.

        If there is none, it is the safest that was found. The populations keep its choices.
        """
        found = self._with(multiplier, limit or 0)
        if limit is None:
            return found
        # The risk falls about as a power of the multiplier, so the secant is taken in logarithms.
        dual, ends, within = found.dual, {}, None
        for _ in range(_MOST_MULTIPLIERS):
            excess = math.log(max(found.totals[RISK] / limit, 1e-9)) + near / 2
            ends[excess > near / 2] = place, _ = math.log(found.multiplier + self._floor), excess
            if excess <= near / 2:
                within = found, list(map(copy.copy, self.populations))
            if abs(excess) <= near / 2 or (excess < 0 and not found.multiplier):
                break
            if len(ends) == 1:
                place += np.clip(1.3 * excess, -2, 2)
            elif (low := ends[True])[0] + _BRACKET < (high := ends[False])[0]:
                place = low[0] + (high[0] - low[0]) * np.clip(low[1] / (low[1] - high[1]), 0.15, 0.85)
            else:
                break
            found = self._with(max(math.exp(place) - self._floor, 0), limit)
            dual = max(dual, found.dual)
        found, self.populations = within or (found, self.populations)
        return found._replace(dual=dual)

    @property
    def _floor(self) -> float:
        """What a failure costs already, to which the multiplier adds."""
        return max(self.costs.corrective - self.costs.preventive, self.costs.preventive / 10, 1e-30)

    def _with(self, multiplier: float, limit: float) -> Solution:
        was_steady = False
        for _ in range(_MOST_PASSES):
            moved = max(each.improve(self.rate, multiplier) for each in self.populations)
            totals = self.shares @ np.array([each.new for each in self.populations])
            before = self.rate
            self.rate = (totals[COST] + multiplier * (totals[RISK] - limit)) / totals[LENGTH]
            is_steady = abs(self.rate - before) * totals[LENGTH] <= self.settled * totals[COST]
            # States that no unit reaches may swap between two choices for ever.
            if is_steady and (was_steady or moved <= math.sqrt(self.settled) * totals[COST]):
                break
            was_steady = is_steady
        return Solution(totals, multiplier, float(self.rate - abs(self.rate - before)))
