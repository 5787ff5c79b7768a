"""The best (tau, d_pm, m) of each strategy, at a resolution that is given or found."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcbm._analysis.arguments import as_floats, check_limit, check_problem
from jaxcbm._errors import InputError
from jaxcbm._model.policy import STRATEGIES
from jaxcbm._model.record import Real, suggest
from jaxcbm._optimize.conclusion import require_within
from jaxcbm._optimize.goal import Goal
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._optimize.repairs import counts_given, require_searchable, with_repairs
from jaxcbm._optimize.solver import guess_for_goal, optimized
from jaxcbm._optimize.space import Ranges
from jaxcbm._runtime.tracing import delivered, is_tracing
from jaxcbm._solvers.choice import as_given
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


def searched(
    goal: Goal,
    ranges: Ranges,
    names: tuple[str, ...],
    counts: list[float] | None,
    resolution: Resolution | None,
) -> Optimum:
    """The optimum of these strategies. If the problem has a repair, `counts` are the numbers allowed."""
    if goal.problem.repair is None:
        wanted: Any = np.isin(STRATEGIES, names)
        arguments = as_floats(goal), as_floats(ranges), wanted
        if resolution is not None:
            return optimized(*arguments, resolution)[0]
        run, guess = partial(optimized, *arguments), partial(guess_for_goal, goal, ranges)
        return adapt(run, guess, subject=("optimize", arguments))[0]
    if counts != [0] and is_tracing():
        raise InputError(
            "a search over repairs runs outside jit, vmap and grad; sensitivity gives its slopes"
        )
    plain = dataclasses.replace(goal, problem=goal.problem.replace(repair=None))
    unrepaired = searched(plain, ranges, names, None, resolution)
    return with_repairs(as_floats(goal), as_floats(ranges), counts, unrepaired)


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
    repairs: Any = None,
) -> Optimum:
    """The periodic policy with the least cost rate.

    It searches a grid over the whole life, then refines tau and d_pm by gradient in every basin and for every
    m that could win. With a resolution it runs under `jit` and `vmap`. The optimal tau, d_pm and cost rate
    can be differentiated with respect to the problem, the bounds and the limit.

    If the problem has a repair, it chooses the number of repairs too, and `.unrepaired` is the best policy
    with none. That search adapts its own quadrature, and does not run under `jit`, `vmap` or `grad`.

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
        repairs: Bounds on the number of repairs in a cycle, or a list of those allowed. By default up to 31,
            and endless ones where units neither age nor differ.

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
    require_searchable(problem.repair is not None, counts := counts_given(repairs), method)
    if resolution is not None:
        is_usual = method == "exact" and not confirm and not jax.tree.leaves((limit, ranges))
        resolution = as_given(resolution, None, is_usual)
    optimum = searched(goal, ranges, names, counts, resolution)
    require_within(limit, optimum, "in the range searched")
    return delivered(optimum)
