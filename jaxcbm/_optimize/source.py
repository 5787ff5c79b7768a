"""Where the search of one problem gets its numbers. The risk curve, the map and a fit's range read it too."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._optimize import descent, objective
from jaxcbm._optimize.batch.newton import sums_of, terms_near
from jaxcbm._optimize.local import Local, with_curvature
from jaxcbm._runtime.programs import program
from jaxcbm._runtime.tracing import is_tracing, take
from jaxcbm._solvers.paces import is_convolution
from jaxcbm._state.layouts import batch_size
from jaxcbm._table.panels import NODES, Rectangle
from jaxcbm._table.patches import Patches
from jaxcbm._table.rows import P_CM, Engine, Rows, cycle_of

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._optimize.goal import Goal
    from jaxcbm._optimize.local import Function
    from jaxcbm._solvers.stages import Stages


class Source:
    """Rows by the coarse rule, which it keeps on the host, and derivatives of the engine itself."""

    def __init__(self, goal: Goal, rules: Stages) -> None:
        self.goal, self.rules = goal, rules
        self._tables: dict[Any, Any] = {}

    def prepare(self, thresholds: int, switches: int) -> None:
        """Start compiling the programs, for a search of so many thresholds and values of m."""
        goal, rules = self.goal, self.rules
        points = np.ones((objective.members_at_once(rules.medium), 2))
        policies, tangents = as_floats(objective.members_at(goal, points, points, points[:, 0]))
        objective.differentiated.prepare(
            as_floats(goal.problem), policies, *tangents, rules.medium, goal.method
        )
        objective.prepare_table(goal, thresholds, switches, rules.coarse)
        descent.prepare(goal, batch_size(rules.medium), 2)

    def table(self, tau: Any, d_pm: Any, m: Any, repairs: float | None = None) -> tuple[Any, Any]:
        """The cost rates and the chances of failing, with the goal's number of repairs or a lesser one."""
        if is_tracing():
            return objective.table(self.goal, tau, d_pm, m, self.rules.coarse)
        if (key := (tau.tobytes(), d_pm.tobytes(), m.tobytes())) not in self._tables:
            self._tables[key] = objective.table(self.goal, tau, d_pm, m, self.rules.coarse)
        if self.goal.repairs is None:
            return self._tables[key]
        layer = min(self.goal.repairs if repairs is None else repairs, self.rules.coarse.repairs)
        return take(self._tables[key], np.s_[..., int(layer)])

    def function(self, goal: Goal, cell: Any, m: Any, low: Any) -> Function:
        """The terms and their derivatives by the refinement's rule, for a batch of starts."""

        def slopes(point: Any, start: Any, needed: Any) -> Local:
            return objective.local(goal, point, cell[start], m[start], self.rules.medium, needed)

        return with_curvature(goal, slopes, cell, low)


@program()
def _on_panel(
    goal: Goal, rectangle: Rectangle, totals: Array, point: Array, cell: Array
) -> tuple[Array, ...]:
    value, slope, curvature = terms_near(goal, sums_of(goal, totals[None]), rectangle, point, cell)
    return value, slope.T, curvature.transpose(1, 2, 0)


class Tabled(Source):
    """That of a wide spread. A policy takes as long as a whole panel there, so refinement reads panels."""

    def __init__(self, goal: Goal, rules: Stages) -> None:
        super().__init__(goal, rules)
        problems = jax.tree.map(np.atleast_1d, goal.problem)
        self._coarse, medium = (Rows(Engine(rule, goal.method, goal.confirm), problems) for rule in rules[:2])
        self._patches = Patches(medium)

    def prepare(self, thresholds: int, switches: int) -> None:
        self._coarse.prepare(thresholds)
        self._patches.rows.prepare(NODES[1])
        descent.prepare(self.goal, batch_size(self.rules.medium), 2)

    def table(self, tau: Any, d_pm: Any, m: Any, repairs: float | None = None) -> tuple[Any, Any]:
        problem = self.goal.problem
        if (key := (tau.tobytes(), d_pm.tobytes(), m.tobytes())) not in self._tables:
            (rows,) = self._coarse.for_search(np.log(tau / problem.nominal_life), d_pm / problem.d_cm, m)
            self._tables[key] = cycle_of(rows.swapaxes(0, 1), problem).cost_rate(problem), rows[:, P_CM]
        return self._tables[key]

    def function(self, goal: Goal, cell: Any, m: Any, low: Any) -> Function:
        def near(point: Any, needed: Any, _: Any) -> tuple[Local, Any]:
            found = [np.ones((len(point), *axes, goal.term_count)) for axes in ((), (2,), (2, 2))]
            for start in np.flatnonzero(needed):
                patch = self._patches.around(point[start], float(m[start]))
                parts = _on_panel(*as_floats((goal, *patch, point[start], cell[start])))
                found[0][start], found[1][start], found[2][start] = parts
            return Local(point, *found[:2]), found[2]  # type: ignore[arg-type]

        return near


def is_tabled(goal: Goal) -> bool:
    return (
        not is_tracing() and goal.repairs is None and goal.method == "exact" and is_convolution(goal.problem)
    )


def source_for(goal: Goal, rules: Stages) -> Source:
    return (Tabled if is_tabled(goal) else Source)(goal, rules)
