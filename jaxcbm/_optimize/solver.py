"""The optimum at a fixed resolution: a coarse search, refinement, and a checked evaluation.

A plain call steers these from the host, and compiles only the quadrature. Traced, all of it is one program.
"""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxcbm._analysis.arguments import PROBABILITY, as_floats
from jaxcbm._analysis.evaluate import evaluated
from jaxcbm._analysis.yardsticks import mean_life, prepare_mean_life
from jaxcbm._model.policy import STRATEGIES, periodic
from jaxcbm._model.record import on_host
from jaxcbm._optimize.goal import COST, RISK, Goal, tie
from jaxcbm._optimize.implicit import implicit
from jaxcbm._optimize.lagrangian import USUAL_MULTIPLIER
from jaxcbm._optimize.multistart import Winners, multistart
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._optimize.search import Start, search
from jaxcbm._optimize.source import Source, is_tabled, source_for
from jaxcbm._optimize.space import SWITCHES, Ranges, Space
from jaxcbm._runtime.tracing import each, fetched, held_still, is_traced, is_tracing, namespace, take
from jaxcbm._solvers.choice import guess_for_search
from jaxcbm._solvers.estimate import flagged, tolerance
from jaxcbm._solvers.stages import Stages, stages
from jaxcbm._state.layouts import batch_size

if TYPE_CHECKING:
    from jaxtyping import Array, Bool

    from jaxcbm._state.resolution import Resolution

    # A flag for each strategy, in NumPy or JAX.
    Wanted = Any

# The error in log risk that the refinement's rule may have, and still rank policies well.
_MOST_RISK_ERROR = 1e-3
# What an error of that rule in the log cost counts for. It can only mistake one near tie for another.
_RANKING_ERROR = 0.01


class Found(NamedTuple):
    """The winners, whether a better basin may have been too fine for the search to see, and the mean life."""

    winners: Winners
    doubtful: Bool[Array, ""]
    mean_life: Array


def guess_for_goal(goal: Goal, ranges: Ranges, *, safe: bool = False) -> Resolution:
    """The first resolution to try for a search."""
    how: dict[str, Any] = {"limit": goal.limit, "confirm": goal.confirm, "repairs": goal.repairs}
    safe = safe or goal.method != "exact"
    start = guess_for_search(goal.problem, ranges.tau.values, **how, padded=True, safe=safe)
    return dataclasses.replace(start, reversible=is_traced((goal, ranges)))


def stages_for(goal: Goal, resolution: Resolution) -> Stages:
    resolution = resolution.for_policy(goal.problem, periodic(1, 1, 1, goal.confirm, goal.repairs))
    return stages(resolution, goal.limit is not None)


def space_for(goal: Goal, ranges: Ranges, rules: Stages) -> Space:
    return Space(goal, ranges, rules.extent, fetched(mean_life(goal.problem, rules.fine)))


def prepare(goal: Goal, ranges: Ranges, resolution: Resolution) -> None:
    """Start compiling the programs, so that each compiles while the next is traced."""
    rules = stages_for(goal, resolution)
    prepare_mean_life(goal.problem, rules.fine)
    source_for(goal, rules).prepare(*ranges.sizes(SWITCHES))
    evaluated.prepare(*as_floats((goal.problem, goal.policy(0, 1, 1))), rules.fine, goal.method)


def find(
    goal: Goal,
    ranges: Ranges,
    wanted: Wanted,
    resolution: Resolution,
    *,
    best_only: bool = False,
    starts: Start | None = None,
    source: Source | None = None,
    multiplier: Any = USUAL_MULTIPLIER,
) -> Found:
    """The best point of each strategy, from these `starts` or else from a search. It has no derivatives.

    A caller with many searches of one problem can pass a `source` that remembers, and a `multiplier` that it
    expects.
    """
    with np.errstate(all="ignore"):
        rules = stages_for(goal, resolution)
        source, space = source or source_for(goal, rules), space_for(goal, ranges, rules)
        doubtful = namespace().asarray(False)
        if starts is None:
            grid = space.grid()
            table = grid.rows(goal, source.table)
            starts, doubtful, _ = search(goal, grid, wanted, table, batch_size(rules.coarse))
        return Found(
            multistart(goal, space, starts, source, best_only, multiplier), doubtful, space.mean_life
        )


def _evaluation(goal: Goal, point: Array, m: Array, rules: Stages) -> Any:
    policy = goal.policy(point[0], point[1], m)
    return policy, *fetched(evaluated(*as_floats((goal.problem, policy)), rules.fine, goal.method))


@np.errstate(all="ignore")
def _conclude(goal: Goal, rules: Stages, winner: Winners, low: Array, high: Array) -> tuple[Optimum, Array]:
    """One strategy's winner as an optimum that moves with the goal, and its error."""
    xp, found = namespace(), winner.refined
    point, converged = found.point, found.converged
    feasible, binds = found.terms[-1] <= goal.margin / 2, found.multiplier > 0
    held, *box = held_still((goal, low, high))
    # A point on a bound stays on it to the last digit, however the bound is rounded here.
    bound = found.bound
    point = xp.where(bound < 0, box[0], xp.where(bound > 0, box[1], point))
    if goal.limit is not None:
        # One step across, to where the finest rule has the limit.
        _, evaluation, _ = _evaluation(held, point, winner.m, rules)
        excess = xp.nan_to_num(held.terms(evaluation.cost_rate, evaluation.p_cm)[RISK])
        excess = xp.where(feasible & (binds | (excess > 0)), excess, 0)
        point = xp.clip(point - excess * found.across, *box)
    if is_tracing():
        point = implicit(rules.medium, xp.append(point, found.multiplier), winner.m, (goal, low, high))
    policy, evaluation, error = _evaluation(goal, point, winner.m, rules)
    if goal.limit is None and (rules.medium.may_stall or goal.problem.spread is not None):
        gap = abs(held.log_cost(held_still(evaluation.cost_rate)) - found.terms[COST])
        error = xp.maximum(error, _RANKING_ERROR * xp.nan_to_num(gap))
    error = xp.where(winner.score < np.inf, error, np.inf)
    if goal.limit is not None:
        # The earlier rules kept to the limit. If the finest misses it, they were too coarse.
        short = binds & converged & (evaluation.p_cm < goal.limit * (1 - 10 * goal.margin))
        strays = feasible & ((evaluation.p_cm > goal.limit) | short)
        strays = strays | (abs(excess) > _MOST_RISK_ERROR + 10 * goal.margin)
        error = xp.where(strays | ~PROBABILITY.holds(xp.asarray(goal.limit)), np.inf, error)
        converged = converged & feasible
    tau, d_pm, cost_rate = flagged((policy.tau, policy.d_pm, evaluation.cost_rate), error, rules.fine)
    converged = converged & (error <= tolerance(rules.fine))
    return Optimum(
        periodic(tau, d_pm, policy.m, goal.confirm, policy.repairs), cost_rate, converged, evaluation, *bound
    ), error


def conclude(
    goal: Goal, ranges: Ranges, wanted: Wanted, found: Found, resolution: Resolution, best_only: bool = False
) -> tuple[Optimum, Array]:
    """The optimum that was found, and its error. Strategies that are not wanted hold nothing of use."""
    xp, rules = namespace(), stages_for(goal, resolution)
    with np.errstate(all="ignore"):
        space = Space(goal, ranges, rules.extent, found.mean_life)
        winners = found.winners._replace(score=xp.where(found.doubtful, np.inf, found.winners.score))
        parts = winners, space.low, space.high
        # Of strategies that cost the same, the simpler wins.
        score = xp.where(wanted, winners.score + 10 * tie() * np.arange(3), np.inf)
        if best_only:
            return _conclude(goal, rules, *take(parts, score.argmin()))
        # Those not wanted repeat one that is, or their flags would reach its derivatives.
        lanes = xp.where(wanted, np.arange(3), wanted.argmax())
        optima, errors = each(partial(_conclude, goal, rules), *take(parts, lanes), at_once=is_tabled(goal))
    # One that is flagged might be the best, so it shows.
    best = xp.where(wanted & xp.isnan(optima.cost_rate), -np.inf, score).argmin()
    strategies = {name: take(optima, index) for index, name in enumerate(STRATEGIES)}
    return dataclasses.replace(take(optima, best), strategies=strategies), errors.max()


def optimized(goal: Goal, ranges: Ranges, wanted: Wanted, resolution: Resolution) -> tuple[Optimum, Array]:
    """The optimum and its error. If the numbers are known, as under `grad` alone, it searches on the host."""
    if (known := on_host((goal, ranges, wanted))) is None:
        found = find(*jax.lax.stop_gradient((goal, ranges)), wanted, resolution)
        return conclude(goal, ranges, wanted, found, resolution)
    plain = *known[:2], known[2] != 0
    if not is_tracing():
        prepare(*known[:2], resolution)
        return conclude(*plain, find(*plain, resolution), resolution)
    with jax.core.eval_context():
        found = find(*plain, resolution)
    return conclude(goal, ranges, wanted, found, resolution)
