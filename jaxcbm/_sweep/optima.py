"""The refined optimum of each strategy, at every point of a sweep."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np

from jaxcbm._analysis.arguments import as_floats, check_limit
from jaxcbm._analysis.yardsticks import yardsticks_of_each
from jaxcbm._errors import LimitError
from jaxcbm._model.policy import STRATEGIES
from jaxcbm._optimize.batch import ages_on, optima_on
from jaxcbm._optimize.batch.rounds import Batch
from jaxcbm._optimize.batch.screening import Scenario, Screen
from jaxcbm._optimize.goal import Goal
from jaxcbm._optimize.periodic import searched, wanted_strategies
from jaxcbm._optimize.repairs import counts_given, require_searchable
from jaxcbm._optimize.solver import guess_for_goal
from jaxcbm._optimize.space import Range, Ranges
from jaxcbm._runtime.tracing import take
from jaxcbm._sweep.names import ALWAYS_REPLACE
from jaxcbm._sweep.question import Chunks, Job, Scenarios, Status, Variable
from jaxcbm._sweep.tables import Tables, is_worth
from jaxcbm._table.boxes import coordinates

if TYPE_CHECKING:
    from jax.sharding import Mesh

    from jaxcbm._model.problem import Problem
    from jaxcbm._model.record import Real
    from jaxcbm._model.search import Search
    from jaxcbm._model.study import Study
    from jaxcbm._optimize.optimum import Optimum
    from jaxcbm._state.resolution import Resolution
    from jaxcbm._sweep.plan import SweepPlan

_EACH = ("strategy",)
_COMPUTED = {
    "cost_rate": Variable("least cost rate", _EACH),
    "tau": Variable("time between inspections", _EACH),
    "d_pm": Variable("reading at which to replace", _EACH),
    "m": Variable("number of cheap inspections", _EACH),
    "best": Variable("whether this strategy is the cheapest", _EACH, "bool"),
    "p_cm": Variable("chance that a cycle ends in failure", _EACH),
    "length": Variable("mean length of a cycle", _EACH),
    "n_imperfect": Variable("cheap inspections in a cycle", _EACH),
    "n_perfect": Variable("accurate inspections in a cycle", _EACH),
    "availability": Variable("share of time in working order", _EACH),
    "error": Variable("estimated relative error of the cost rate", _EACH),
    "converged": Variable("whether the refinement ended at a minimum", _EACH, "bool"),
    "tau_bound": Variable("-1 on the lower bound of the search, 1 on the upper", _EACH, "int8"),
    "d_pm_bound": Variable("-1 on the lower bound of the search, 1 on the upper", _EACH, "int8"),
}
_OF_REPAIRS = {
    "repairs": Variable("most repairs in a cycle", _EACH),
    "n_repairs": Variable("repairs in a cycle", _EACH),
    "repairs_bound": Variable("1 on the upper bound of the search", _EACH, "int8"),
    "unrepaired_cost_rate": Variable("least cost rate with no repair", _EACH),
}
_YARDSTICKS = {
    "age": Variable("best age at which to replace with no inspection"),
    "age_cost_rate": Variable("cost rate of replacing at that age"),
}
_FLAG = {
    ALWAYS_REPLACE: Variable("whether it replaces whatever the reading, and so has no d_pm", _EACH, "bool")
}
# The starts that a device refines at once on a table, and the ages that it finds at once.
_STARTS, _AGES = Chunks(cpu=64, accelerator=2048), Chunks(cpu=4, accelerator=128)
# A tile on tables has so many chunks of starts, and one without has so many scenarios.
_CHUNKS_IN_A_TILE, _SEARCHES_IN_A_TILE = 128, 64


@dataclasses.dataclass(frozen=True)
class Optima:
    """A `Question`. The thresholds of `ranges` are levels. `with_age` adds replacement by age.

    With `repairs`, their number is chosen too: from the `counts`, if there are any. With `flags`, a policy
    that replaces whatever the reading is marked, and has no threshold.
    """

    ranges: Ranges
    wanted: np.ndarray
    limit: float | None
    method: str
    confirm: bool
    repairs: bool
    counts: list[float] | None
    with_age: bool = False
    flags: bool = True

    kind: ClassVar[str] = "optima"

    @classmethod
    def of(cls, search: Search, method: str, *, repairs: bool, **more: bool) -> Optima:
        check_limit(limit := search.max_failure_probability)
        wanted = np.isin(STRATEGIES, wanted_strategies(search.strategy))
        ranges, counts = Ranges.of(search.tau, search.d_pm, search.m), counts_given(search.repairs)
        require_searchable(repairs, counts, method)
        return cls(ranges, wanted, limit, method, search.confirm, repairs, counts, **more)

    @property
    def _computed(self) -> dict[str, Variable]:
        return {**_COMPUTED, **(_OF_REPAIRS if self.repairs else {})}

    def labels(self) -> dict[str, np.ndarray]:
        return {"strategy": np.array(STRATEGIES)[self.wanted]}

    def variables(self) -> dict[str, Variable]:
        status = Variable("why a result is NaN", _EACH, "int8")
        more = {**(_FLAG if self.flags else {}), **(_YARDSTICKS if self.with_age else {})}
        return {**self._computed, "status": status, **more}

    def thresholds(self) -> Real | None:
        return self.ranges.d_pm.values

    def guess(self, problem: Problem, *, safe: bool = False) -> Resolution:
        return guess_for_goal(Goal(problem, self.limit, self.method, self.confirm), self.ranges, safe=safe)

    def shared(self, plan: SweepPlan) -> Tables:
        return Tables.of(plan, self.method, self.confirm, self.ranges.m)

    def tile(self, plan: SweepPlan, shared: Tables, devices: int, platform: str) -> tuple[int, int]:
        """As many scenarios as take a few seconds, unless a table has to be made."""
        count = math.prod(plan.shape)
        on_tables = _CHUNKS_IN_A_TILE * _STARTS.usual(platform) * devices
        searches = count - sum(held for _, held in shared.boxes)
        points = min(on_tables, _SEARCHES_IN_A_TILE * count // max(searches, 1))
        return (points := points if shared.boxes else min(points, max(count // 16, 4))), points

    def solve(self, job: Job, study: Study, rows: Scenarios, mesh: Mesh) -> dict[str, np.ndarray]:
        """Tables solve the scenarios that they can vouch for, and `optimize` solves the rest."""
        shape = rows.costs.perfect.shape
        problems, start, d_pm = take(
            (rows.problem, rows.start, rows.d_pm), np.arange(shape[0]).repeat(shape[1])
        )
        problems = problems.replace(costs=jax.tree.map(np.ravel, rows.costs))
        limit = None if self.limit is None else np.full(len(start), self.limit)
        goals = Goal(problems, limit, self.method, self.confirm)
        d_pm = None if d_pm is None else np.sort(d_pm)
        numbers = np.full((len(start), len(self._computed), len(STRATEGIES)), np.nan)
        pending, reached = np.ones((2, len(numbers)), bool)
        ages = np.full((len(_YARDSTICKS), len(numbers)), np.nan)
        for members, batch, screen in self._by_box(job.shared, goals, d_pm, mesh):
            optima, winner, vouched = optima_on(batch, screen, self.wanted)
            if optima is not None:
                numbers[members] = self._flattened(optima, best=winner[:, None] == np.arange(len(STRATEGIES)))
                pending[members] = ~vouched
            if self.with_age and not problems.hidden_failures and problems.clock is None:
                ages[:, members] = ages_on(batch)
        for index in np.flatnonzero(pending):
            numbers[index], reached[index] = self._searched(*take((goals, d_pm), index))
        variables = self._concluded(study, start, numbers, reached)
        variables |= self._by_age(problems, ages, reached, mesh) if self.with_age else {}
        return {name: values.reshape(*shape, *values.shape[1:]) for name, values in variables.items()}

    def _by_box(
        self, tables: Tables, goals: Goal, d_pm: np.ndarray | None, mesh: Mesh
    ) -> Iterator[tuple[np.ndarray, Batch, Screen]]:
        """For each box, which scenarios it holds, their batch, and its screen."""
        at, tau = coordinates(goals.problem), self.ranges.tau.values
        intervals = Range(None if tau is None else np.tile(tau[[0, -1]], (len(at), 1)))
        ranges = Ranges(intervals, Range(None if d_pm is None else d_pm[:, [0, -1]]), None)
        for box, held in tables.boxes:
            if not (members := np.flatnonzero(box.holds(at))).size:
                continue
            places: Any = box.places(at)
            screen, scenarios = tables.screen(box, mesh), take(Scenario(goals, places, ranges), members)
            size = _STARTS.fitted(held)
            worth = partial(is_worth, screen.table, len(members) / held)
            yield members, Batch(screen.table, as_floats(scenarios), worth, size), screen

    def _searched(self, goal: Goal, d_pm: np.ndarray | None) -> tuple[Real, bool]:
        """The numbers of one scenario, or NaN if they cannot be vouched for; and whether it is in reach."""
        ranges = self.ranges._replace(
            d_pm=Range(*(None if own is None else d_pm for own in self.ranges.d_pm))
        )
        names = tuple(np.array(STRATEGIES)[self.wanted].tolist())
        try:
            return self._numbers(searched(goal, ranges, names, self.counts, None)), True
        except LimitError:
            return np.nan, self._is_in_reach(goal.problem)

    def _is_in_reach(self, problem: Problem) -> bool:
        try:
            self.guess(problem)
        except LimitError:
            return False
        return True

    def _numbers(self, optimum: Optimum) -> np.ndarray:
        """The variables of each strategy. One that was not searched holds nothing of use."""
        columns = []
        for name in STRATEGIES:
            one = optimum.strategies.get(name, optimum)
            unrepaired = (optimum.unrepaired or optimum).strategies.get(name, one).cost_rate
            is_best = one.policy.m == optimum.policy.m
            columns.append(self._flattened(one, best=is_best, unrepaired_cost_rate=unrepaired))
        return np.concatenate(columns, axis=-1)

    def _flattened(self, optimum: Optimum, **more: Real) -> np.ndarray:
        """The variables by (…, variable, strategy), from leaves by (…, strategy) or of one strategy."""
        facts = {**vars(optimum.evaluation), **vars(optimum.policy), **vars(optimum), **more}
        numbers = (np.asarray(0 if facts[name] is None else facts[name], float) for name in self._computed)
        return np.stack(np.atleast_1d(*numbers), axis=-2)

    def _concluded(
        self, study: Study, start: np.ndarray, numbers: np.ndarray, reached: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The variables by (scenario, strategy), on the study's scale."""
        found = dict(zip(self._computed, numbers[..., self.wanted].swapaxes(0, 1), strict=True))
        status = np.select(
            [~reached[:, None], np.isnan(found["cost_rate"]), found["p_cm"] > (self.limit or 1)],
            [Status.OUT_OF_REACH, Status.INACCURATE, Status.RISK_LIMIT_UNMET],
            Status.OK,
        )
        always = (status == Status.OK) & (found["d_pm_bound"] < 0) & (self.thresholds() is None) & self.flags
        found["d_pm"] = np.where(always, np.nan, start[:, None] + study.sign * found["d_pm"])
        found["d_pm_bound"] = study.sign * found["d_pm_bound"]
        for name, variable in self._computed.items():
            found[name] = np.where(
                status == Status.OK, found[name], np.nan if variable.dtype == "float" else 0
            )
        return {**found, "status": status, **({ALWAYS_REPLACE: always} if self.flags else {})}

    def _by_age(
        self, problems: Problem, ages: np.ndarray, reached: np.ndarray, mesh: Mesh
    ) -> dict[str, np.ndarray]:
        """The yardsticks, with the engine's in place of those that no table gave."""
        if (lacking := np.flatnonzero(reached & np.isnan(ages[0]))).size:
            size = _AGES.fitted(len(lacking))
            found = yardsticks_of_each(take(problems, lacking), self.limit, mesh, size)
            ages[:, lacking] = [getattr(found, name) for name in _YARDSTICKS]
        return dict(zip(_YARDSTICKS, ages, strict=True))
