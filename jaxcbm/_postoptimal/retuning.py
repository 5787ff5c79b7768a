"""The cost rates of problems near one that was optimised, from the programs that are compiled for it."""

import dataclasses
from typing import Any

import numpy as np

from jaxcbm._errors import LimitError
from jaxcbm._model.policy import STRATEGIES, AnyPolicy, strategy_of
from jaxcbm._model.problem import Problem
from jaxcbm._optimize.goal import COST, INFEASIBLE, Goal
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._optimize.search import ALWAYS_PROMISING, Start
from jaxcbm._optimize.solver import conclude, find, guess_for_goal, stages_for
from jaxcbm._optimize.source import is_tabled, source_for
from jaxcbm._optimize.space import Ranges
from jaxcbm._solvers.refinement import adapt
from jaxcbm._state.resolution import Resolution

# The length of a first step toward an optimum's new place, in log tau and in d_pm / d_cm.
_CELL = np.array([0.05, 0.03])
_ANY_STRATEGY = np.ones(3, bool)


def _point(problem: Problem, tau: float, d_pm: float) -> tuple[float, float]:
    return np.log(tau / problem.nominal_life), d_pm / problem.d_cm


class Retuning:
    """Searches that start from these `optima` of the problem, and keep to the keywords of its `search`."""

    def __init__(self, problem: Problem, optima: list[Any], search: dict[str, Any]) -> None:
        limit, method = search.get("max_failure_probability"), search.get("method", "exact")
        self.goal = Goal(problem, limit, method, optima[0].confirm, optima[0].repairs)
        self.ranges = ranges = Ranges.of(search.get("tau"), search.get("d_pm"), search.get("m"))
        rows = []
        for policy in optima:
            two_stage = strategy_of(policy.m) == "SB"
            for m in (policy.m, policy.m - 1, policy.m + 1) if two_stage else (policy.m,):
                if m == policy.m or (m > 0 and (ranges.m is None or m in ranges.m)):
                    # A neighbour's basin keeps the age at the first perfect inspection.
                    tau = policy.tau * ((policy.m + 1) / (m + 1) if two_stage else 1)
                    strategy = STRATEGIES.index(strategy_of(m))
                    rows.append((_point(problem, tau, policy.d_pm), _CELL, m, strategy, ALWAYS_PROMISING))
        columns: Any = map(np.array, zip(*rows, strict=True))
        self.starts, self.resolution = Start(*columns), guess_for_goal(self.goal, ranges, safe=False)

    def least(self, problem: Problem) -> float:
        """The least cost rate of a problem, in the basins of the optima."""
        goal, ranges = dataclasses.replace(self.goal, problem=problem), self.ranges

        def run(resolution: Resolution) -> tuple[Optimum, Any]:
            found = find(goal, ranges, _ANY_STRATEGY, resolution, best_only=True, starts=self.starts)
            return conclude(goal, ranges, _ANY_STRATEGY, found, resolution, best_only=True)

        def guess(*, safe: bool) -> Resolution:
            return guess_for_goal(goal, ranges, safe=True) if safe else self.resolution

        optimum, _ = adapt(run, guess)
        if goal.limit is not None and optimum.evaluation.p_cm > goal.limit:
            raise LimitError("no policy near the best one keeps to the limit on risk")
        return float(optimum.cost_rate)


class RoughCosts:
    """The cost rates of one problem with a wide spread, from a table by the search's coarse rule.

    They take a fraction of the time, and have no error estimate. They are NaN where there is no such table.
    """

    def __init__(self, retuning: Retuning, problem: Problem) -> None:
        self.retuning, self.goal = retuning, dataclasses.replace(retuning.goal, problem=problem)
        rules = stages_for(self.goal, retuning.resolution)
        self.source = source_for(self.goal, rules._replace(medium=rules.coarse))

    def of(self, policy: AnyPolicy) -> float:
        """That of an evenly spaced policy."""
        if not is_tabled(self.goal):
            return np.nan
        point: Any = np.array([_point(self.goal.problem, policy.tau, policy.d_pm)])
        yes: Any = [True]
        with np.errstate(all="ignore"):
            local, _ = self.source.function(self.goal, _CELL[None], [policy.m], None)(point, yes, yes)
        return self._rate(local.value[0, COST])

    def least(self) -> float:
        """The like of `Retuning.least`."""
        if not is_tabled(self.goal):
            return np.nan
        search = self.retuning
        where: Any = {"best_only": True, "starts": search.starts, "source": self.source}
        winners = find(self.goal, search.ranges, _ANY_STRATEGY, search.resolution, **where).winners
        best = winners.score.argmin()
        keeps_limit = winners.score[best] < winners.refined.terms[best, COST] + INFEASIBLE / 2
        return self._rate(winners.score[best]) if keeps_limit else np.nan

    def _rate(self, log_cost: Any) -> float:
        problem = self.goal.problem
        usual = max(problem.costs.preventive, problem.costs.corrective) / problem.nominal_life
        return float(usual * np.exp(log_cost - self.goal.log_cost(usual)))
