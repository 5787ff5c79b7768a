"""Where a search gets its numbers: from the programs themselves or, for units that differ, from lattices."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._optimize import descent, objective
from jaxcbm._optimize.lattice import PANEL, Lattice
from jaxcbm._optimize.local import with_curvature
from jaxcbm._optimize.space import SWITCHES, THRESHOLDS
from jaxcbm._runtime.tracing import is_tracing
from jaxcbm._solvers.paces import is_convolution
from jaxcbm._state.layouts import batch_size

if TYPE_CHECKING:
    from jaxcbm._optimize.goal import Goal
    from jaxcbm._optimize.lattice import Switches
    from jaxcbm._optimize.local import Function, Local
    from jaxcbm._solvers.stages import Stages


class Source:
    """The tables and the derivatives of a problem. On the host it keeps them for each limit that follows."""

    def __init__(self, goal: Goal, rules: Stages) -> None:
        self.goal, self.rules = goal, rules
        self._tables: dict[Any, Any] = {}
        # A lattice holds costs whole, so none of them may grow with time.
        shared = not is_tracing() and is_convolution(goal.problem) and not goal.problem.hidden_failures
        shared = shared and goal.repairs is None
        panel = (THRESHOLDS, SWITCHES) if rules.medium == rules.coarse else PANEL
        self.lattices = (Lattice(goal, rules.coarse), Lattice(goal, rules.medium, panel)) if shared else None

    def prepare(self, thresholds: int, switches: int) -> None:
        """Start compiling the programs, for a search of so many thresholds and values of m."""
        goal, rules = self.goal, self.rules
        if self.lattices:
            self.lattices[0].prepare(thresholds, switches)
            self.lattices[1].prepare(*PANEL)
        else:
            points = np.ones((objective.members_at_once(rules.medium), 2))
            policies, tangents = as_floats(objective.members_at(goal, points, points, points[:, 0]))
            objective.differentiated.prepare(
                as_floats(goal.problem), policies, *tangents, rules.medium, goal.method
            )
            objective.prepare_table(goal, thresholds, switches, rules.coarse)
        descent.prepare(goal, batch_size(rules.medium), 2)

    def table(self, tau: Any, d_pm: Any, m: Any, switches: Switches | None = None) -> tuple[Any, Any]:
        """The cost rates and the chances of failing by the coarse rule. `switches` gave the values of m."""
        if self.lattices:
            return self.lattices[0].table(tau, d_pm, m, switches)
        if self.goal.repairs is not None:
            return self.counted(self.goal.repairs, tau, d_pm, m)
        return self._remembered(tau, d_pm, m)

    def counted(self, repairs: float, tau: Any, d_pm: Any, m: Any) -> tuple[Any, Any]:
        """The `table` for a number of repairs that is at most the goal's."""
        cost_rate, p_cm = self._remembered(tau, d_pm, m)
        layer = int(min(repairs, self.rules.coarse.repairs))
        return cost_rate[..., layer], p_cm[..., layer]

    def _remembered(self, tau: Any, d_pm: Any, m: Any) -> tuple[Any, Any]:
        if is_tracing():
            return objective.table(self.goal, tau, d_pm, m, self.rules.coarse)
        if (key := (tau.tobytes(), d_pm.tobytes(), m.tobytes())) not in self._tables:
            self._tables[key] = objective.table(self.goal, tau, d_pm, m, self.rules.coarse)
        return self._tables[key]

    def function(self, goal: Goal, cell: Any, m: Any, low: Any) -> Function:
        """The terms and their derivatives by the refinement's rule, for a batch of starts."""
        if lattices := self.lattices:
            return lambda point, needed, _: lattices[1].local(goal, point, cell, m, needed)

        def slopes(point: Any, start: Any, needed: Any) -> Local:
            return objective.local(goal, point, cell[start], m[start], self.rules.medium, needed)

        return with_curvature(goal, slopes, cell, low)
