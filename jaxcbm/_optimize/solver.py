"""The optimum at a fixed resolution: a coarse search, refinement, and a checked evaluation."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import PROBABILITY
from jaxcbm._analysis.evaluate import evaluated
from jaxcbm._model.policy import STRATEGIES, Policy
from jaxcbm._optimize.contest import Winners, contest
from jaxcbm._optimize.goal import RISK, Goal, tie
from jaxcbm._optimize.implicit import following
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._optimize.search import Start, search
from jaxcbm._optimize.space import Ranges, Space
from jaxcbm._optimize.stages import Stages, stages
from jaxcbm._runtime.programs import program
from jaxcbm._solvers.estimate import flagged, tolerance

if TYPE_CHECKING:
    from jaxtyping import Array, Bool

    from jaxcbm._state.resolution import Resolution

# The error in log risk that the refinement's rule may have, and still rank policies well.
_MOST_RISK_ERROR = 1e-3


def _stages(goal: Goal, resolution: Resolution) -> Stages:
    resolution = resolution.for_policy(goal.problem, Policy(1, 1, 1, confirm=goal.confirm))
    return stages(resolution, goal.limit is not None)


@program(3)
def searched(goal: Goal, ranges: Ranges, wanted: Bool[Array, " strategy"], resolution: Resolution) -> Start:
    """The starts worth refining. A vector of limits gets those of each, from one pass of the quadrature."""
    rules = _stages(goal, resolution)
    space = Space(goal.problem, ranges, rules.fine)

    def under(limit: Array | None) -> Start:
        return search(dataclasses.replace(goal, limit=limit), space, wanted, rules.coarse)

    return (jax.vmap(under) if jnp.ndim(0 if goal.limit is None else goal.limit) else under)(goal.limit)


def _conclude(goal: Goal, rules: Stages, winner: Winners, low: Array, high: Array) -> tuple[Optimum, Array]:
    """One strategy's winner as an optimum that moves with the goal, and its error."""
    found, point, excess = winner.refined, winner.refined.point, jnp.zeros(())
    feasible, binds = found.terms[-1] <= goal.margin / 2, found.multiplier > 0
    if goal.limit is not None and rules.medium != rules.full:
        # One step across, to where the full rule has the limit.
        held, *box = jax.lax.stop_gradient((goal, low, high))
        excess = held.terms(held.policy(point[0], point[1], winner.m), rules.full)[RISK]
        excess = jnp.where(feasible & (binds | (excess > 0)), excess, 0)
        point = jnp.clip(point - excess * found.across, *box)
    solution = following(rules.medium, jnp.append(point, found.multiplier), winner.m, (goal, low, high))
    policy = goal.policy(solution[0], solution[1], winner.m)
    evaluation, error = evaluated(goal.problem, policy, rules.fine, goal.method)
    error, converged = jnp.where(winner.score < np.inf, error, np.inf), found.converged
    if goal.limit is not None:
        # The earlier rules kept to the limit. If the finest misses it, they were too coarse.
        short = binds & converged & (evaluation.p_cm < goal.limit * (1 - 10 * goal.margin))
        strays = feasible & ((evaluation.p_cm > goal.limit) | short)
        strays |= abs(excess) > _MOST_RISK_ERROR + 10 * goal.margin
        error = jnp.where(strays | ~PROBABILITY.holds(goal.limit), np.inf, error)
        converged &= feasible
    tau, d_pm, cost_rate = flagged((policy.tau, policy.d_pm, evaluation.cost_rate), error, rules.fine)
    bound = jnp.where(found.point <= low, -1, jnp.where(found.point >= high, 1, 0))
    converged &= error <= tolerance(rules.fine)
    return Optimum(policy.replace(tau=tau, d_pm=d_pm), cost_rate, converged, evaluation, *bound), error


@program(4, 5)
def settled(
    goal: Goal,
    ranges: Ranges,
    wanted: Bool[Array, " strategy"],
    starts: Start,
    resolution: Resolution,
    best_only: bool,
) -> tuple[Optimum, Array]:
    """The optimum that the starts lead to, and its error. Strategies not wanted hold nothing of use."""
    rules, (held_goal, held_ranges) = _stages(goal, resolution), jax.lax.stop_gradient((goal, ranges))
    held_space = Space(held_goal.problem, held_ranges, rules.fine)
    winners = contest(held_goal, held_space, starts, rules.medium, best_only)
    space = Space(goal.problem, ranges, rules.fine)

    def of(lanes: Array) -> tuple[Winners, Array, Array]:
        return jax.tree.map(lambda x: x[lanes], (winners, space.low, space.high))

    # Of strategies that cost the same, the simpler wins.
    score = jnp.where(wanted, winners.score + 10 * tie() * np.arange(3), np.inf)
    if best_only:
        return _conclude(goal, rules, *of(score.argmin()))
    # Those not wanted repeat one that is, or their flags would reach its derivatives.
    lanes = jnp.where(wanted, np.arange(3), wanted.argmax())
    optima, errors = jax.vmap(partial(_conclude, goal, rules))(*of(lanes))
    # One that is flagged might be the best, so it shows.
    best = jnp.where(wanted & jnp.isnan(optima.cost_rate), -np.inf, score).argmin()
    strategies = {name: jax.tree.map(lambda x, i=i: x[i], optima) for i, name in enumerate(STRATEGIES)}
    optimum = dataclasses.replace(jax.tree.map(lambda x: x[best], optima), strategies=strategies)
    return optimum, errors.max()


def optimized(
    goal: Goal, ranges: Ranges, wanted: Bool[Array, " strategy"], resolution: Resolution
) -> tuple[Optimum, Array]:
    """The search and what it leads to."""
    starts = searched(*jax.lax.stop_gradient((goal, ranges)), wanted, resolution)
    return settled(goal, ranges, wanted, starts, resolution, False)
