"""The best (tau, d_pm, m) of each strategy: a coarse search, refinement, and a checked evaluation."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._engine.choice import adapt, guess_for_search
from jaxcbm._engine.estimate import flagged, tolerance
from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.policy import STRATEGIES, Policy
from jaxcbm._model.record import Real, known, suggest
from jaxcbm._numerics.programs import is_traced, program
from jaxcbm._questions.arguments import PROBABILITY, as_floats, check_limit, check_problem
from jaxcbm._questions.evaluate import evaluated
from jaxcbm._questions.optimize.contest import contest
from jaxcbm._questions.optimize.goal import RISK, Goal, tie
from jaxcbm._questions.optimize.implicit import following
from jaxcbm._questions.optimize.optimum import Optimum
from jaxcbm._questions.optimize.search import search
from jaxcbm._questions.optimize.space import Ranges, Space
from jaxcbm._questions.optimize.stages import stages

if TYPE_CHECKING:
    from jaxtyping import Array, Bool

    from jaxcbm._engine.resolution import Resolution
    from jaxcbm._model.problem import Problem

# The error in log risk that the refinement's rule may have, and still rank policies well.
_MOST_RISK_ERROR = 1e-3


@program(3)
def optimized(
    goal: Goal, ranges: Ranges, wanted: Bool[Array, " strategy"], resolution: Resolution
) -> tuple[Optimum, Array]:
    """The optimum at a fixed resolution, and its error. Strategies not wanted hold nothing of use."""
    resolution = resolution.for_policy(goal.problem, Policy(1, 1, 1, confirm=goal.confirm))
    coarse, medium, full, fine = stages(resolution, goal.limit is not None)
    held_goal, held_ranges = jax.lax.stop_gradient((goal, ranges))
    held_space, space = Space(held_goal.problem, held_ranges, fine), Space(goal.problem, ranges, fine)
    winners = contest(held_goal, held_space, search(held_goal, held_space, wanted, coarse), medium)

    def conclude(winner: Any, low: Array, high: Array) -> tuple[Optimum, Array]:
        found, point, excess = winner.refined, winner.refined.point, jnp.zeros(())
        feasible, binds = found.terms[-1] <= goal.margin / 2, found.multiplier > 0
        if goal.limit is not None and medium != full:  # one step across, to where the full rule has the limit
            excess = held_goal.terms(held_goal.policy(*point, winner.m), full)[RISK]
            excess = jnp.where(feasible & (binds | (excess > 0)), excess, 0)
            point = jax.lax.stop_gradient(jnp.clip(point - excess * found.across, low, high))
        solution = following(medium, jnp.append(point, found.multiplier), winner.m, (goal, low, high))
        policy = goal.policy(solution[0], solution[1], winner.m)
        evaluation, error = evaluated(goal.problem, policy, fine, goal.method)
        error, converged = jnp.where(winner.score < np.inf, error, np.inf), found.converged
        if goal.limit is not None:
            # The earlier rules kept to the limit. If the finest misses it, they were too coarse.
            short = binds & converged & (evaluation.p_cm < goal.limit * (1 - 10 * goal.margin))
            strays = feasible & ((evaluation.p_cm > goal.limit) | short)
            strays |= abs(excess) > _MOST_RISK_ERROR + 10 * goal.margin
            error = jnp.where(strays | ~PROBABILITY.holds(goal.limit), np.inf, error)
            converged &= feasible
        tau, d_pm, cost_rate = flagged((policy.tau, policy.d_pm, evaluation.cost_rate), error, fine)
        bound = jnp.where(found.point <= low, -1, jnp.where(found.point >= high, 1, 0))
        converged &= error <= tolerance(fine)
        return Optimum(policy.replace(tau=tau, d_pm=d_pm), cost_rate, converged, evaluation, *bound), error

    # Those not wanted repeat one that is, or their flags would reach its derivatives.
    lanes = jnp.where(wanted, np.arange(3), wanted.argmax())
    optima, errors = jax.vmap(conclude)(*jax.tree.map(lambda x: x[lanes], (winners, space.low, space.high)))
    # Of strategies that cost the same, the simpler wins. One that is flagged might be the best, so it shows.
    score = jnp.where(jnp.isnan(optima.cost_rate), -np.inf, winners.score + 10 * tie() * np.arange(3))
    best = jnp.where(wanted, score, np.inf).argmin()
    strategies = {name: jax.tree.map(lambda x, i=i: x[i], optima) for i, name in enumerate(STRATEGIES)}
    optimum = dataclasses.replace(jax.tree.map(lambda x: x[best], optima), strategies=strategies)
    return optimum, errors.max()


def wanted_strategies(strategy: str | None) -> tuple[str, ...]:
    """The names of the strategies to search."""
    if strategy is not None and (not isinstance(strategy, str) or strategy not in STRATEGIES):
        raise InputError(f"there is no strategy {strategy!r}; {suggest(strategy, STRATEGIES)}")
    return STRATEGIES if strategy is None else (strategy,)


def solve(goal: Goal, ranges: Ranges, names: tuple[str, ...], resolution: Resolution | None) -> Optimum:
    """`optimize` with checked arguments, and with no complaint if the limit on risk cannot be met."""
    wanted: Any = np.isin(STRATEGIES, names)
    arguments = as_floats(goal), as_floats(ranges), wanted
    if resolution is None:
        start = guess_for_search(goal.problem, ranges.tau.values, limit=goal.limit, roomy=True)
        start = dataclasses.replace(start, reversible=is_traced(arguments))
        optimum, _ = adapt(lambda resolution: optimized(*arguments, resolution), start)
    else:
        optimum, _ = optimized(*arguments, resolution)
    return dataclasses.replace(optimum, strategies={name: optimum.strategies[name] for name in names})


def optimize(
    problem: Problem,
    *,
    strategy: str | None = None,
    method: str = "exact",
    resolution: Resolution | None = None,
    tau: Any = None,
    d_pm: Any = None,
    m: Any = None,
    max_failure_probability: Real | None = None,
    confirm: bool = False,
) -> Optimum:
    """The periodic policy with the least cost rate.

    It searches a grid over the whole life, then refines tau and d_pm by gradient in every basin and for every
    m that could win. With a resolution it runs under `jit` and `vmap`. The optimal tau, d_pm and cost rate
    can be differentiated with respect to the problem, the bounds and the limit.

    Args:
        strategy: `"S0"`, `"SA"` or `"SB"`. By default the best of them, with each under `.strategies`.
        resolution: From `choose_resolution(problem)`.
        tau: A tuple (low, high) of bounds, or a list or array to search as the grid and refine within.
        d_pm: The same for the threshold.
        m: Bounds on SB's number of imperfect inspections, or a list of those allowed.
        max_failure_probability: A limit on the chance that a cycle ends in failure.
        confirm: An alarm from an imperfect inspection calls a perfect one, which decides.
    """
    check_problem(problem, method, resolution)
    check_limit(limit := max_failure_probability)
    goal = Goal(problem, limit, method, bool(confirm))
    optimum = solve(goal, Ranges.of(tau, d_pm, m), wanted_strategies(strategy), resolution)
    rate, risk = known(optimum.cost_rate), known(optimum.evaluation.p_cm)
    if limit is not None and rate is not None and not np.isnan(rate) and risk > known(limit):
        raise LimitError(
            f"no policy in the range searched keeps the failure probability within {known(limit):g};"
            f" the least found is {risk:.3g}"
        )
    return optimum
