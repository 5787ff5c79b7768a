"""The cost rate of every policy of a grid, at every point of a sweep. A row holds one interval."""

from __future__ import annotations

import dataclasses
import math
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._analysis.grid import guess_for_grid, over_tiles
from jaxcbm._errors import LimitError
from jaxcbm._model.policy import Policy
from jaxcbm._runtime.sharding import Mapped
from jaxcbm._solvers.choice import open_ended
from jaxcbm._solvers.estimate import flagged, solve_with_error
from jaxcbm._solvers.refinement import Refinement, target
from jaxcbm._sweep.grouping import grouped, needs_of, resolutions_for
from jaxcbm._sweep.question import Chunks, Job, Scenarios, Status, Variable

if TYPE_CHECKING:
    from jax.sharding import Mesh
    from jaxtyping import Array

    from jaxcbm._model.problem import Costs, Problem
    from jaxcbm._model.record import Real
    from jaxcbm._model.study import Study
    from jaxcbm._state.resolution import Resolution
    from jaxcbm._sweep.plan import SweepPlan

# A tile is one chunk of the store, and a few are in memory at once.
_VALUES_IN_A_TILE = 2**20
_MOST_COLUMNS = 256
# Enough rows that calling a compiled chunk takes a small share of its time.
_CHUNKS = Chunks(cpu=16, accelerator=1024)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Surfaces:
    """A `Question`. `tau_range` is the shortest and the longest interval, and `d_pm` holds levels."""

    tau_range: Real
    d_pm: Real
    m: Real
    method: str = dataclasses.field(metadata={"static": True})
    confirm: bool = dataclasses.field(metadata={"static": True})
    repairs: Real | None = None

    kind: ClassVar[str] = "surfaces"

    @classmethod
    def of(
        cls,
        tau: np.ndarray,
        d_pm: np.ndarray,
        m: np.ndarray,
        method: str,
        confirm: bool,
        repairs: float | None = None,
    ) -> Surfaces:
        if (size := len(d_pm) * len(m)) > _VALUES_IN_A_TILE:
            raise LimitError(f"d_pm and m make {size:,} pairs, and the limit is {_VALUES_IN_A_TILE:,}")
        return cls(np.array([tau.min(), tau.max()]), d_pm, m, method, confirm, repairs)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.d_pm), len(self.m)

    @property
    def rows_per_compilation(self) -> float:
        """How many rows of the example take as long to run as to compile."""
        return 1e7 / (500 + math.prod(self.shape))

    def labels(self) -> dict[str, np.ndarray]:
        return {"d_pm": self.d_pm, "m": self.m}

    def variables(self) -> dict[str, Variable]:
        return {
            "cost_rate": Variable("cost rate", ("d_pm", "m")),
            "status": Variable("why some of this interval's cost rates are NaN", (), "int8"),
        }

    def thresholds(self) -> Real | None:
        return self.d_pm

    def shared(self, plan: SweepPlan) -> list[Resolution]:
        return resolutions_for(plan, self.rows_per_compilation)

    def tile(self, plan: SweepPlan, shared: Any, devices: int, platform: str) -> tuple[int, int]:
        fitting = _VALUES_IN_A_TILE // math.prod(self.shape)
        columns = min(plan.size()[1], fitting, _MOST_COLUMNS)
        return devices * min(fitting, 64 * _CHUNKS.usual(platform) * columns), columns

    def guess(self, problem: Problem, *, safe: bool = False) -> Resolution:
        how: dict[str, Any] = {"repairs": self.repairs, "d_pm": np.array([problem.d_cm / 2])}
        start = guess_for_grid(problem, self.tau_range, self.method, self.confirm, safe=safe, **how)
        return dataclasses.replace(start, reversible=False) if start.blocks[1] == 1 else open_ended(start)

    def compute(self, rows: Scenarios, resolution: Resolution) -> tuple[Array, Array]:
        """A chunk's cost rates by (row, column, d_pm, m), and their errors. This is what is compiled."""
        rows = jax.tree.map(jnp.asarray, rows)
        resolution = resolution.for_policy(
            rows.problem, Policy(1, 1, 1, confirm=self.confirm, repairs=self.repairs)
        )

        def at(index: Array, threshold: Array) -> tuple[Array, Array]:
            row: Any = rows.take(index)
            policy = Policy(
                row.tau, row.d_pm[threshold], math.inf, confirm=self.confirm, repairs=self.repairs
            )
            result = solve_with_error(row.problem, policy, resolution, self.method, self.m)

            def priced(costs: Costs) -> tuple[Array, Array]:
                problem = row.problem.replace(costs=costs)
                rate, error = jnp.maximum(result.cycle.cost_rate(problem), 0), result.error(problem)
                return flagged(rate, error, resolution), error.max()

            return jax.vmap(priced)(row.costs)

        indices = jnp.arange(len(rows.start)), jnp.arange(len(self.d_pm))
        rates, errors = over_tiles(
            jax.vmap(jax.vmap(at, (None, 0)), (0, None)), *indices, len(self.m), resolution
        )
        return rates.swapaxes(1, 2), errors.max(1)

    def run(
        self, job: Job, rows: Scenarios, resolution: Resolution, mesh: Mesh
    ) -> tuple[np.ndarray, np.ndarray]:
        """`compute` for any rows, in chunks of the shape that suits a whole tile."""
        count, columns = rows.costs.perfect.shape
        share = math.ceil(job.size[0] / mesh.size)
        height = math.ceil(share / math.ceil(share / _CHUNKS.fitted(share)))
        across = np.minimum(np.arange(job.size[1]), columns - 1)
        rows = rows._replace(costs=jax.tree.map(lambda prices: prices[:, across], rows.costs))
        chunks = np.minimum(np.arange(-(-count // height) * height), count - 1).reshape(-1, height)
        found = _computed(resolution, as_floats(self), as_floats(rows.take(chunks)), mesh, 1)
        return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[:count, :columns], found)

    def solve(self, job: Job, study: Study, rows: Scenarios, mesh: Mesh) -> dict[str, np.ndarray]:
        """A row whose error is too large is tried again at a finer resolution."""
        count, columns = rows.costs.perfect.shape
        needs = needs_of(self, rows.problem)
        numbers = np.full((count, columns, *self.shape), np.nan)
        errors = np.full((count, columns), np.inf)
        refinements: dict[int, Refinement] = {}
        groups = grouped(needs, job.shared, self.rows_per_compilation)
        while groups:
            trials: dict[int, Resolution] = {}
            for resolution, members in groups.items():
                index = np.array(members)
                found, error = self.run(job, rows.take(index), resolution, mesh)
                row, column = np.nonzero(error <= errors[index])
                numbers[index[row], column] = found[row, column]
                errors[index[row], column] = error[row, column]
                for member, worst in zip(members, error.max(1), strict=True):
                    if errors[member].max() > target():
                        guess = partial(self.guess, rows.take(member).problem)
                        refinement = refinements.setdefault(member, Refinement(guess, resolution))
                        refinement.tried(resolution, worst)
                        trials.update({member: refinement.trial} if refinement.trial else {})
            unmet, again = list(trials), grouped(list(trials.values()), [], self.rows_per_compilation)
            groups = {resolution: [unmet[at] for at in places] for resolution, places in again.items()}

        reached = np.array([not isinstance(need, LimitError) for need in needs])
        causes = [~reached[:, None], np.isnan(numbers).any((2, 3))]
        status = np.select(causes, [Status.OUT_OF_REACH, Status.INACCURATE], Status.OK)
        return {"cost_rate": numbers, "status": status}


@Mapped
def _computed(resolution: Resolution, question: Surfaces, chunk: Scenarios) -> tuple[Array, Array]:
    return question.compute(chunk, resolution)
