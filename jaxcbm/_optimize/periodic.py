"""The best (tau, d_pm, m) of each strategy, at a resolution that is given or found."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcbm._analysis.arguments import as_floats, check_limit, check_problem
from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.policy import STRATEGIES
from jaxcbm._model.record import Real, known, suggest
from jaxcbm._optimize.goal import Goal
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._optimize.solver import optimized
from jaxcbm._optimize.space import Ranges
from jaxcbm._runtime.tracing import is_traced
from jaxcbm._solvers.choice import guess_for_search
from jaxcbm._solvers.refinement import adapt

if TYPE_CHECKING:
    from jaxcbm._model.problem import Problem
    from jaxcbm._state.resolution import Resolution


def wanted_strategies(strategy: str | None) -> tuple[str, ...]:
    """The names of the strategies to search."""
    if strategy is None:
        return STRATEGIES
    if not isinstance(strategy, str) or strategy.upper() not in STRATEGIES:
        raise InputError(f"there is no strategy {strategy!r}; {suggest(strategy, STRATEGIES)}")
    return (strategy.upper(),)


def only(names: tuple[str, ...], optimum: Optimum) -> Optimum:
    """The optimum without the strategies that were not searched."""
    strategies = {name: optimum.strategies[name] for name in names if name in optimum.strategies}
    return dataclasses.replace(optimum, strategies=strategies)


def guess_for_goal(goal: Goal, ranges: Ranges, *, safe: bool = False) -> Resolution:
    """The first resolution to try for a search."""
    safe = safe or goal.method != "exact"
    start = guess_for_search(
        goal.problem, ranges.tau.values, limit=goal.limit, confirm=goal.confirm, padded=True, safe=safe
    )
    return dataclasses.replace(start, reversible=is_traced((goal, ranges)))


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
        problem: The unit, its inspections and its costs.
        strategy: `"S0"`, `"SA"` or `"SB"`. By default the best of them, with each under `.strategies`.
        method: `"exact"`, or the paper's approximate `"pairwise"` chain.
        resolution: A fixed quadrature from `choose_resolution(problem)`. Without one, the quadrature adapts.
        tau: A tuple (low, high) of bounds, or a list or array to search as the grid and refine within.
        d_pm: The same for the threshold.
        m: Bounds on SB's number of imperfect inspections, or a list of those allowed.
        max_failure_probability: A limit on the chance that a cycle ends in failure.
        confirm: Whether an alarm from an imperfect inspection calls a perfect one, which decides.

    Returns:
        The best policy, with its evaluation.

    Raises:
        InputError: If an argument is invalid.
        LimitError: If no policy keeps to the limit on risk, or the problem lies outside the supported range.

    Example:
        >>> policy = cbm.optimize(cbm.example("blade").problem).policy
        >>> print(f"Every {policy.tau:.2f} months, replace above {policy.d_pm:.1f} cm; m = {policy.m:.0f}.")
        Every 5.14 months, replace above 16.1 cm; m = 5.
    """
    check_problem(problem, method, resolution)
    check_limit(limit := max_failure_probability)
    goal, ranges = Goal(problem, limit, method, bool(confirm)), Ranges.of(tau, d_pm, m)
    names = wanted_strategies(strategy)
    wanted: Any = np.isin(STRATEGIES, names)
    arguments = as_floats(goal), as_floats(ranges), wanted
    if resolution is None:
        run, guess = partial(optimized, *arguments), partial(guess_for_goal, goal, ranges)
        optimum, _ = adapt(run, guess, subject=("optimize", arguments))
    else:
        optimum, _ = optimized(*arguments, resolution)
    risk = None if limit is None else known(optimum.evaluation.p_cm)
    # An optimum that is flagged says nothing of what can be reached.
    if risk is not None and risk > known(limit) and not np.isnan(np.asarray(known(optimum.cost_rate))):
        raise LimitError(
            f"no policy in the range searched keeps the failure probability within {known(limit):g};"
            f" the least found is {risk:.3g}"
        )
    return jax.device_put(only(names, optimum))
