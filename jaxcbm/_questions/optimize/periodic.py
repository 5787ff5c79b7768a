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

if TYPE_CHECKING:
    from jaxtyping import Array, Bool

    from jaxcbm._engine.resolution import Resolution
    from jaxcbm._model.problem import Problem

# Loops stop when no unit is left, so allowing this many inspections costs nothing.
_LEAST_STEPS = 2048


def _stages(resolution: Resolution, limited: bool) -> tuple[Resolution, Resolution, Resolution]:
    """The resolutions of the search, the refinement and the evaluation.

    An error e in the cost moves a minimum by about e, which costs e². Only the evaluation needs
    every digit, unless there is a limit on risk: a small chance needs them all along.
    """
    full = dataclasses.replace(resolution, steps=max(resolution.steps, _LEAST_STEPS), reversible=False)
    if limited:
        coarse, medium = dataclasses.replace(full.scaled(0.65), surprise=0.7 * full.surprise), full
    elif full.layout == "whole":
        coarse = dataclasses.replace(full.scaled(0.6), surprise=min(full.surprise, 10))
        medium = dataclasses.replace(full.companion(), surprise=min(full.surprise, 18))
    else:
        # Here each threshold has bridges of its own, at the cube of the nodes. But the mesh moves with the
        # threshold, so the error is smooth in it, and fewer nodes place a minimum as well.
        nodes = min(10 + full.nodes // 10, full.nodes)
        coarse = dataclasses.replace(full.scaled(0.45), nodes=nodes, surprise=min(full.surprise, 8))
        medium = dataclasses.replace(full.scaled(0.55), surprise=min(full.surprise, 15))
        medium = dataclasses.replace(medium, nodes=min(full.nodes, 14 + full.nodes // 6))
    return coarse, medium, dataclasses.replace(full.scaled(1.25), reversible=resolution.reversible)


@program(3)
def optimized(
    goal: Goal, ranges: Ranges, wanted: Bool[Array, " strategy"], resolution: Resolution
) -> tuple[Optimum, Array]:
    """The optimum at a fixed resolution, and its error. Strategies not wanted hold nothing of use."""
    resolution = resolution.for_policy(goal.problem, Policy(1, 1, 1, confirm=goal.confirm))
    coarse, medium, fine = _stages(resolution, goal.limit is not None)
    held_goal, held_ranges = jax.lax.stop_gradient((goal, ranges))
    held_space, space = Space(held_goal.problem, held_ranges, fine), Space(goal.problem, ranges, fine)
    winners = contest(held_goal, held_space, search(held_goal, held_space, wanted, coarse), medium)

    def conclude(winner: Any, low: Array, high: Array) -> tuple[Optimum, Array]:
        found = winner.refined
        solution = following(medium, jnp.append(found.point, found.multiplier), winner.m, (goal, low, high))
        policy = goal.policy(solution[0], solution[1], winner.m)
        evaluation, error = evaluated(goal.problem, policy, fine, goal.method)
        error, converged = jnp.where(winner.score < np.inf, error, np.inf), found.converged
        if goal.limit is not None:
            feasible = found.terms[RISK] <= goal.margin / 2
            # The refinement's rule kept to the limit. If the finer one does not, it was too coarse.
            strays = feasible & (evaluation.p_cm > goal.limit)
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
        start = guess_for_search(goal.problem, ranges.tau.values, limited=goal.limit is not None, roomy=True)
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
    if limit is not None and (risk := known(optimum.evaluation.p_cm)) is not None and risk > known(limit):
        raise LimitError(
            f"no policy in the range searched keeps the failure probability within {known(limit):g};"
            f" the least found is {risk:.3g}"
        )
    return optimum
