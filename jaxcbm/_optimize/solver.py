"""The optimum at a fixed resolution: a coarse search, refinement, and a checked evaluation.

A plain call steers these from the host, and compiles only the quadrature. Traced, all of it is one program.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._analysis.evaluate import evaluated
from jaxcbm._analysis.yardsticks import mean_life, prepare_mean_life
from jaxcbm._model.policy import STRATEGIES, periodic
from jaxcbm._model.record import on_host
from jaxcbm._optimize.conclusion import optimum_at
from jaxcbm._optimize.goal import Goal, tie
from jaxcbm._optimize.implicit import Given
from jaxcbm._optimize.lagrangian import USUAL_MULTIPLIER
from jaxcbm._optimize.multistart import Winners, multistart
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._optimize.search import Start, search
from jaxcbm._optimize.source import Source, is_tabled, source_for
from jaxcbm._optimize.space import SWITCHES, Ranges, Space
from jaxcbm._runtime.masking import isolated
from jaxcbm._runtime.programs import when_traced
from jaxcbm._runtime.tracing import each, fetched, in_turn, is_tracing, namespace, take
from jaxcbm._solvers.choice import guess_for_search
from jaxcbm._solvers.stages import Stages, stages
from jaxcbm._state.layouts import batch_size

if TYPE_CHECKING:
    from jaxtyping import Array, Bool

    from jaxcbm._state.resolution import Resolution

    # A flag for each strategy.
    Wanted = Any


class Found(NamedTuple):
    """The winners, whether a better basin may have been too fine for the search to see, and the mean life."""

    winners: Winners
    doubtful: Bool[Array, ""]
    mean_life: Array


def guess_for_goal(goal: Goal, ranges: Ranges, *, safe: bool = False) -> Resolution:
    """The first resolution to try for a search."""
    how: dict[str, Any] = {"limit": goal.limit, "confirm": goal.confirm, "repairs": goal.repairs}
    safe = safe or goal.method != "exact"
    return guess_for_search(goal.problem, ranges.tau.values, **how, padded=True, safe=safe)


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

        def refined(goal: Goal, ranges: Ranges, mean_life: Array, starts: Start) -> Winners:
            own = Space(goal, ranges, rules.extent, mean_life)
            return multistart(goal, own, starts, source, best_only, multiplier)

        return Found(in_turn(refined)(goal, ranges, space.mean_life, starts), doubtful, space.mean_life)


@when_traced(2, 3)
def _found(goal: Goal, ranges: Ranges, wanted: tuple[bool, ...], resolution: Resolution) -> Found:
    return find(goal, ranges, np.array(wanted), resolution)


@when_traced(2, 4, 5)
@isolated(2, 4, 5)
@np.errstate(all="ignore")
def _concluded(
    goal: Goal,
    ranges: Ranges,
    wanted: tuple[bool, ...],
    found: Found,
    resolution: Resolution,
    best_only: bool,
) -> tuple[Optimum, Array]:
    xp, rules, (lanes,) = namespace(), stages_for(goal, resolution), np.nonzero(np.array(wanted))
    space = Space(goal, ranges, rules.extent, found.mean_life)
    winners, low, high = take((found.winners, space.low, space.high), lanes)
    # Of strategies that cost the same, the simpler wins.
    score = xp.where(found.doubtful, np.inf, winners.score + 10 * tie() * lanes)

    def of_strategy(winner: Winners, low: Array, high: Array, score: Array) -> tuple[Optimum, Array]:
        like = goal.policy(0.0, 1.0, winner.m)
        return optimum_at(rules, Given(goal, low, high), like, winner.refined, score < np.inf)

    if best_only:
        return of_strategy(*take((winners, low, high, score), score.argmin()))
    optima, errors = each(of_strategy, winners, low, high, score, at_once=is_tabled(goal))
    # One that is flagged might be the best, so it shows.
    best = xp.where(xp.isnan(optima.cost_rate), -np.inf, score).argmin()
    strategies = {STRATEGIES[lane]: take(optima, index) for index, lane in enumerate(lanes)}
    return dataclasses.replace(take(optima, best), strategies=strategies), errors.max()


def conclude(
    goal: Goal, ranges: Ranges, wanted: Wanted, found: Found, resolution: Resolution, best_only: bool = False
) -> tuple[Optimum, Array]:
    """The optimum that was found, and its error. Unless `best_only`, it has each strategy that is wanted."""
    return _concluded(goal, ranges, tuple(wanted.tolist()), found, resolution, best_only)


def optimized(goal: Goal, ranges: Ranges, wanted: Wanted, resolution: Resolution) -> tuple[Optimum, Array]:
    """The optimum and its error. If the numbers are known, as under `grad` alone, it searches on the host."""
    if (known := on_host((goal, ranges))) is None:
        found = _found(*jax.lax.stop_gradient((goal, ranges)), tuple(wanted.tolist()), resolution)
        return conclude(goal, ranges, wanted, found, resolution)
    if not is_tracing():
        prepare(*known, resolution)
        return conclude(*known, wanted, find(*known, wanted, resolution), resolution)
    with jax.core.eval_context():
        found = find(*known, wanted, resolution)
    return conclude(goal, ranges, wanted, found, resolution)
