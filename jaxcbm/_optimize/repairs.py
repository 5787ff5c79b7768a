"""The best number of repairs, together with the best (tau, d_pm, m) of each strategy.

One coarse table holds the first few numbers, and those that could win are refined as any policy is. Where the
cost still falls at the last of them, a bracketing search walks on.
"""

from __future__ import annotations

import dataclasses
import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcbm._analysis.evaluate import with_repairs_counted
from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.policy import STRATEGIES, periodic
from jaxcbm._model.record import COUNT, known, on_host
from jaxcbm._optimize.goal import INFEASIBLE, Goal, tie
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._optimize.search import ALWAYS_PROMISING, Start, search
from jaxcbm._optimize.solver import Found, conclude, find, guess_for_goal, space_for, stages_for
from jaxcbm._optimize.source import Source
from jaxcbm._optimize.space import SWITCHES_WITH_REPAIRS, Range, Ranges
from jaxcbm._optimize.walk import walk
from jaxcbm._runtime.tracing import take
from jaxcbm._solvers.choice import MOST_REPAIRS, room_for, with_room
from jaxcbm._solvers.methods import method_named
from jaxcbm._solvers.refinement import adapt
from jaxcbm._solvers.sizes import edges_needed
from jaxcbm._state.resolution import Resolution

if TYPE_CHECKING:
    from jaxcbm._model.problem import Problem

# By default, a cycle has at most so many repairs, and lasts at most so many nominal lives.
_MOST_SEARCHED, _MOST_LIVES = 31, 40
# A winner whose log cost lies this little above its rival's is evaluated in full before it is dropped.
_RANKING_DOUBT = 1e-4


def counts_given(repairs: Any) -> list[float] | None:
    """The numbers of repairs that the user allows, rising."""
    if (given := Range.of("repairs", repairs, COUNT)).values is None:
        return None
    if (values := known(given.values)) is None:
        raise InputError("repairs must be known, not traced")
    room_for(values)
    if given.bounds is None or values[0] == values[1]:
        return np.unique(values).tolist()
    highest = values[1] if values[1] < np.inf else min(values[0] + _MOST_SEARCHED, MOST_REPAIRS)
    return np.unique([*np.arange(values[0], highest + 1), values[1]]).tolist()


def require_searchable(has_repair: bool, counts: list[float] | None, method: str) -> None:
    """Raise InputError unless these numbers of repairs can be searched, for a problem with or without one."""
    if not has_repair and counts not in (None, [0]):
        raise InputError(
            "repairs are to be searched, so the problem needs a repair, with its price and effect"
        )
    if has_repair and counts != [0]:
        method_named(method, periodic(1, 1, 1, False, 1))


def _each_pays_alike(goal: Goal) -> bool:
    """Whether units never age and no risk is limited, so that if a repair pays, so does the next."""
    problem = goal.problem
    return problem.clock is None and problem.process.exponent == 1 and goal.limit in (None, 1)


def _usual_counts(goal: Goal) -> list[float]:
    """Endless repairs are left out for units that differ, of which the slowest would next to never fail."""
    problem, counts = goal.problem, np.arange(_MOST_SEARCHED + 1.0)
    assert problem.repair is not None
    lives = problem.standard_clock.age_at(1 + counts * problem.repair.effect)
    endless = _each_pays_alike(goal) and not problem.spread
    return counts[(lives <= _MOST_LIVES) | (counts <= 1)].tolist() + [math.inf] * bool(endless)


class _RepairSearch:
    """The search over some numbers of repairs, all above 0. Its goal is on the host."""

    def __init__(self, goal: Goal, ranges: Ranges, wanted: Any, counts: list[float]) -> None:
        self.goal, self.ranges, self.counts = goal, ranges, counts
        self.tabulated = [count for count in counts if count <= Resolution.repairs] or counts[:1]
        top = self.at(self.tabulated[-1])
        # The refinement has room for every number, so that it compiles once.
        self.resolution = with_room(guess_for_goal(top, ranges), np.array(counts))
        rules = stages_for(top, self.resolution)
        coarse = dataclasses.replace(rules.coarse, repairs=room_for(top.repairs))
        source, self.starts = Source(top, rules._replace(coarse=coarse)), {}
        source.prepare(*ranges.sizes(SWITCHES_WITH_REPAIRS))
        for count in self.tabulated:
            with np.errstate(all="ignore"):
                grid = space_for(self.at(count), ranges, source.rules).grid()
                table = grid.rows(top, partial(source.table, repairs=count))
                self.starts[count] = search(self.at(count), grid, wanted, table, 1).starts
        self.hint: float | None = None

    def at(self, count: float) -> Goal:
        return dataclasses.replace(self.goal, repairs=np.float64(count))

    def refined(self, count: float, strategy: int, starts: Start, resolution: Resolution) -> Found:
        return find(self.at(count), self.ranges, np.arange(3) == strategy, resolution, starts=starts)

    def again(self, count: float, strategy: int, near: Found, resolution: Resolution) -> Found:
        """The refinement that starts from an earlier one's winner."""
        own = take(near.winners, np.array([strategy]))
        parts: Any = own.refined.point, own.cell, own.m, np.array([strategy]), np.array([ALWAYS_PROMISING])
        return self.refined(count, strategy, Start(*parts), resolution)

    def best(self, strategy: int, rival: float) -> tuple[float, Found] | None:
        """The best number for a strategy, with its winner, unless the table rules out beating the rival."""
        found: dict[float, Found] = {}
        bounds = {
            count: np.where(starts.strategy == strategy, starts.bound, np.inf)
            for count, starts in self.starts.items()
        }

        def score(count: float) -> float:
            return float(found[count].winners.score[strategy])

        def refine(count: float, limit: float) -> None:
            promising: Any = np.where(bounds[count] <= limit, bounds[count], np.inf)
            starts = self.starts[count]._replace(bound=promising)
            found[count] = self.refined(count, strategy, starts, self.resolution)

        for count in sorted(bounds, key=lambda count: bounds[count].min()):
            if bounds[count].min() < (least := min([rival, *map(score, found)])):
                refine(count, least)
        *_, before, top = self.tabulated[0], *self.tabulated
        is_best = top in found and score(top) <= min(map(score, found))
        falls = bounds[top].min() < bounds[before].min() - 10 * tie() or before == top
        if top < self.counts[-1] and (is_best or falls):
            if top not in found:
                refine(top, bounds[top].min())
            self._walk(strategy, found, top)
        ranked = sorted(found, key=lambda count: score(count) + 10 * tie() * self.counts.index(count))
        self.hint = ranked[0] if ranked else self.hint
        return (ranked[0], found[ranked[0]]) if ranked and score(ranked[0]) < np.inf else None

    def _walk(self, strategy: int, found: dict[float, Found], top: float) -> None:
        """Add to what is found the numbers past the table that it takes to bracket the best."""
        counts = [count for count in self.counts if count >= top]
        scores: dict[int, float] = {}

        def score(place: int) -> float:
            """Of numbers that cost the same, the lesser wins."""
            if (count := counts[place]) not in found:
                near = found[counts[min(scores, key=scores.__getitem__)]]
                found[count] = self.again(count, strategy, near, self.resolution)
            scores[place] = float(found[count].winners.score[strategy]) + 10 * tie() * place
            return scores[place]

        last, is_steady = len(counts) - 1, _each_pays_alike(self.goal)
        if is_steady and score(0) > score(last):
            return
        hints = [last] if is_steady or counts[-1] == math.inf else []
        if self.hint in counts:
            hints.append(counts.index(self.hint))
        walk(score, 0, 0, last, hints=hints)

    def concluded(self, strategy: int, count: float, found: Found) -> Optimum:
        """A winner with its evaluation. Where a limit on risk needs a finer rule, it is refined anew."""
        goal, winner = self.at(count), take(found.winners, strategy)
        policy = goal.policy(winner.refined.point[0], winner.refined.point[1], winner.m)
        memory = max(self.resolution.memory, edges_needed(goal.problem, policy.tau, policy))
        first = dataclasses.replace(guess_for_goal(goal, self.ranges), memory=memory)

        def run(resolution: Resolution) -> tuple[Optimum, Any]:
            is_settled = resolution == first or goal.limit is None
            winners = found if is_settled else self.again(count, strategy, found, resolution)
            return conclude(goal, self.ranges, np.arange(3) == strategy, winners, resolution, best_only=True)

        return adapt(run, lambda safe: first)[0]


def _score(goal: Goal, optimum: Optimum) -> float:
    """The log cost, raised if it breaks the limit on risk. One that is flagged might be the best."""
    rate, risk = float(optimum.cost_rate), float(optimum.evaluation.p_cm)
    excess = 0 if goal.limit is None or risk <= goal.limit else INFEASIBLE * (1 + np.log(risk / goal.limit))
    return float(np.nan_to_num(goal.log_cost(rate) + excess, nan=-np.inf))


def _with_none(problem: Problem, optimum: Optimum) -> Optimum:
    """An optimum of the problem without its repair, in the form of one that has it."""
    own: Any = optimum.policy
    return dataclasses.replace(
        optimum,
        policy=periodic(own.tau, own.d_pm, own.m, own.confirm, np.float64(0)),
        evaluation=with_repairs_counted(problem, optimum.evaluation),
        strategies={name: _with_none(problem, each) for name, each in optimum.strategies.items()},
        repairs_bound=np.int32(0),
    )


def with_repairs(goal: Goal, ranges: Ranges, counts: list[float] | None, unrepaired: Optimum) -> Optimum:
    """The optimum over these numbers of repairs or the usual ones, given that of each strategy with none."""
    unrepaired = _with_none(goal.problem, unrepaired)
    if counts == [0]:
        return dataclasses.replace(unrepaired, unrepaired=unrepaired)
    goal, ranges = on_host((goal, ranges)) or (goal, ranges)
    counts, optima = counts or _usual_counts(goal), dict(unrepaired.strategies)
    finder = _RepairSearch(
        goal, ranges, np.isin(STRATEGIES, list(optima)), [count for count in counts if count]
    )
    for name, plain in unrepaired.strategies.items():
        strategy, rival = STRATEGIES.index(name), np.inf if counts[0] else _score(goal, plain)
        winner = finder.best(strategy, rival)
        if winner is not None and winner[1].winners.score[strategy] < rival + _RANKING_DOUBT:
            optimum = finder.concluded(strategy, *winner)
            if _score(goal, optimum) < rival - 10 * tie():
                bound = np.int32(counts[0] < winner[0] == counts[-1] < math.inf)
                optima[name] = dataclasses.replace(optimum, repairs_bound=bound)
        elif counts[0]:
            raise LimitError("no policy with so many repairs can be computed in the range searched")
    # Of strategies that cost the same, the simpler wins.
    best = min(optima, key=lambda name: _score(goal, optima[name]) + 10 * tie() * STRATEGIES.index(name))
    return dataclasses.replace(optima[best], strategies=optima, unrepaired=unrepaired)
