"""The refined optimum of each strategy, at every point of a sweep."""

from __future__ import annotations

import dataclasses
import operator
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import jax
import numpy as np

from jaxcbm._analysis.arguments import check_limit
from jaxcbm._analysis.yardsticks import yardsticks_of_each
from jaxcbm._errors import LimitError
from jaxcbm._model.policy import STRATEGIES
from jaxcbm._numerics.devices import device_in_use
from jaxcbm._optimize.goal import Goal
from jaxcbm._optimize.periodic import searched, wanted_strategies
from jaxcbm._optimize.repairs import counts_given, require_searchable
from jaxcbm._optimize.solver import optimized
from jaxcbm._optimize.space import Range, Ranges
from jaxcbm._runtime.tracing import each, namespace
from jaxcbm._solvers.choice import guess_for_search
from jaxcbm._sweep.question import Chunks, Scenarios, Status, Variable

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._model.problem import Costs, Problem
    from jaxcbm._model.record import Real
    from jaxcbm._model.search import Search
    from jaxcbm._model.study import Study
    from jaxcbm._optimize.optimum import Optimum
    from jaxcbm._state.resolution import Resolution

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
# Scenarios in a chunk. A chunk runs as long as its slowest member, so a CPU, which gains little, takes few.
_CHUNKS = Chunks(cpu=4, accelerator=128)
_CHUNKS_IN_A_TILE = 16
# Up to this many scenarios, a CPU is done with the programs of `optimize` before a chunk's would be compiled.
FEW_SCENARIOS = 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Optima:
    """A `Question`. The thresholds of `ranges` are levels. `with_age` adds replacement by age.

    With `repairs`, their number is chosen too: from the `counts`, if there are any.
    """

    ranges: Ranges
    wanted: Real
    limit: Real | None
    with_age: Real
    method: str = dataclasses.field(metadata={"static": True})
    confirm: bool = dataclasses.field(metadata={"static": True})
    one_by_one: bool = dataclasses.field(default=False, metadata={"static": True})
    repairs: bool = dataclasses.field(default=False, metadata={"static": True})
    counts: tuple[float, ...] = dataclasses.field(default=(), metadata={"static": True})

    kind: ClassVar[str] = "optima"
    rows_per_compilation: ClassVar[float] = 500

    @classmethod
    def of(cls, search: Search, method: str, *, with_age: bool = False, repairs: bool = False) -> Optima:
        check_limit(limit := search.max_failure_probability)
        wanted = np.isin(STRATEGIES, wanted_strategies(search.strategy))
        ranges, counts = Ranges.of(search.tau, search.d_pm, search.m), counts_given(search.repairs)
        require_searchable(repairs, counts, method)
        return cls(
            ranges, wanted, limit, with_age, method, search.confirm, repairs, repairs, tuple(counts or ())
        )

    @property
    def _computed(self) -> dict[str, Variable]:
        return {**_COMPUTED, **(_OF_REPAIRS if self.repairs else {})}

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self._computed), len(STRATEGIES)

    def suited_to(self, points: int, platform: str) -> Optima:
        return dataclasses.replace(
            self, one_by_one=self.repairs or (platform == "cpu" and points <= FEW_SCENARIOS)
        )

    def labels(self) -> dict[str, np.ndarray]:
        return {"strategy": np.array(STRATEGIES)[self.wanted]}

    def variables(self) -> dict[str, Variable]:
        status = Variable("why a result is NaN", _EACH, "int8")
        return {**self._computed, "status": status, **(_YARDSTICKS if self.with_age else {})}

    def thresholds(self) -> Real | None:
        return self.ranges.d_pm.values

    def tile(self, columns: int, devices: int, platform: str) -> tuple[int, int]:
        if self.one_by_one:
            return _CHUNKS.cpu, _CHUNKS.cpu
        points = _CHUNKS_IN_A_TILE * devices * _CHUNKS.usual(platform)
        return points, points // devices

    def chunk(self, rows: int, columns: int, platform: str) -> tuple[int, int]:
        # The widest that pads by no more than an eighth. So few shapes let sweeps share compilations.
        size = _CHUNKS.fitted(platform, rows * columns)
        width = max(2**k for k in range(size.bit_length()) if -columns % 2**k <= columns / 8)
        return size // width, width

    def guess(self, problem: Problem, *, safe: bool = False) -> Resolution:
        tau, safe = self.ranges.tau.values, safe or self.method != "exact"
        start = guess_for_search(
            problem, tau, limit=self.limit, confirm=self.confirm, padded=self.one_by_one, safe=safe
        )
        return dataclasses.replace(start, reversible=not self.one_by_one)

    def compute(self, rows: Scenarios, resolution: Resolution) -> tuple[Array, Array]:
        xp = namespace()

        def at(row: Scenarios, costs: Costs) -> tuple[Array, Array]:
            goal = Goal(row.problem.replace(costs=costs), self.limit, self.method, self.confirm)
            d_pm = Range(*(None if given is None else xp.sort(row.d_pm) for given in self.ranges.d_pm))
            if self.repairs:
                return self._with_repairs(goal, self.ranges._replace(d_pm=d_pm)), xp.zeros(())
            optimum, error = optimized(goal, self.ranges._replace(d_pm=d_pm), self.wanted != 0, resolution)
            return self._numbers(optimum), error

        # Only prices are batched in the inner map, so whatever does not depend on them is computed once.
        return each(lambda row: each(partial(at, row), row.costs), rows)

    def _with_repairs(self, goal: Goal, ranges: Ranges) -> Real:
        """This search makes its own quadrature finer. Where even that fails, its numbers are NaN."""
        names = tuple(np.array(STRATEGIES)[self.wanted != 0].tolist())
        try:
            return self._numbers(searched(goal, ranges, names, list(self.counts) or None, None))
        except LimitError:
            return np.full(self.shape, np.nan)

    def _numbers(self, optimum: Optimum) -> Real:
        """The variables of each strategy. One that was not searched holds nothing of use."""
        columns = []
        for name in STRATEGIES:
            one = optimum.strategies.get(name, optimum)
            facts = {**vars(one.evaluation), **vars(one.policy), **vars(one)}
            facts["best"] = one.policy.m == optimum.policy.m
            facts["unrepaired_cost_rate"] = (
                (optimum.unrepaired or optimum).strategies.get(name, one).cost_rate
            )
            values = [0 if facts[fact] is None else facts[fact] for fact in self._computed]
            columns.append(namespace().array(values, float))
        return namespace().stack(columns, axis=-1)

    def conclude(
        self, study: Study, rows: Scenarios, numbers: np.ndarray, reached: np.ndarray
    ) -> dict[str, np.ndarray]:
        found = dict(zip(self._computed, np.moveaxis(numbers[..., self.wanted], 2, 0), strict=True))
        status = np.select(
            [~reached[:, None, None], np.isnan(found["cost_rate"]), found["p_cm"] > (self.limit or 1)],
            [Status.OUT_OF_REACH, Status.INACCURATE, Status.RISK_LIMIT_UNMET],
            Status.OK,
        )
        found["d_pm"] = rows.start[:, None, None] + study.sign * found["d_pm"]
        found["d_pm_bound"] = study.sign * found["d_pm_bound"]
        for name, variable in self._computed.items():
            found[name] = np.where(
                status == Status.OK, found[name], np.nan if variable.dtype == "float" else 0
            )
        return {**found, "status": status, **(self._by_age(rows, reached) if self.with_age else {})}

    def _by_age(self, rows: Scenarios, reached: np.ndarray) -> dict[str, np.ndarray]:
        ages = {name: np.full(rows.costs.perfect.shape, np.nan) for name in _YARDSTICKS}
        row, column = np.nonzero(np.broadcast_to(reached[:, None], rows.costs.perfect.shape))
        if row.size:
            costs = jax.tree.map(operator.itemgetter((row, column)), rows.costs)
            problems = rows.take(row).problem.replace(costs=costs)
            found = yardsticks_of_each(
                problems, self.limit, _CHUNKS.fitted(device_in_use().platform, row.size)
            )
            for name, values in ages.items():
                values[row, column] = getattr(found, name)
        return ages
