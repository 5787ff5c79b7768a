"""The price of safety: the least cost rate for each limit on the chance of failing."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcbm._analysis.arguments import check_limit, check_problem
from jaxcbm._errors import InputError
from jaxcbm._model.policy import STRATEGIES
from jaxcbm._model.record import as_vector, on_host
from jaxcbm._numerics.special import is_double
from jaxcbm._optimize.goal import Goal
from jaxcbm._optimize.lagrangian import USUAL_MULTIPLIER
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._optimize.periodic import wanted_strategies
from jaxcbm._optimize.solver import conclude, find, guess_for_goal, prepare, stages_for
from jaxcbm._optimize.source import Source, source_for
from jaxcbm._optimize.space import Ranges
from jaxcbm._solvers.refinement import adapt

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._model.problem import Problem
    from jaxcbm._optimize.multistart import Winners
    from jaxcbm._state.resolution import Resolution

_POINTS = 10
_ABOVE_THE_SAFEST = 1.001


def _optima(
    goal: Goal, ranges: Ranges, limits: np.ndarray, names: tuple[str, ...], best_only: bool
) -> Iterator[Optimum]:
    """The optimum under each limit in turn. They share the search's tables and its resolution."""
    wanted: Any = np.isin(STRATEGIES, names)
    tightest = dataclasses.replace(goal, limit=limits.min())
    multiplier: Any = USUAL_MULTIPLIER
    resolution = None

    @functools.cache
    def source(resolution: Resolution) -> Source:
        return source_for(tightest, stages_for(tightest, resolution))

    def run(goal: Goal, resolution: Resolution) -> tuple[tuple[Optimum, Winners], Array]:
        prepare(goal, ranges, resolution)
        shared = source(resolution)
        found = find(
            goal, ranges, wanted, resolution, best_only=best_only, source=shared, multiplier=multiplier
        )
        optimum, error = conclude(goal, ranges, wanted, found, resolution, best_only)
        return (optimum, found.winners), error

    def guess(*, safe: bool) -> Resolution:
        return guess_for_goal(tightest, ranges, safe=safe) if safe or resolution is None else resolution

    for limit in limits:
        (optimum, winners), resolution = adapt(partial(run, dataclasses.replace(goal, limit=limit)), guess)
        multiplier = winners.refined.multiplier[winners.score.argmin()] or USUAL_MULTIPLIER
        yield optimum


def risk_curve(
    problem: Problem,
    limits: Any = None,
    *,
    strategy: str | None = None,
    confirm: bool = False,
    best_only: bool = False,
    method: str = "exact",
    tau: Any = None,
    d_pm: Any = None,
    m: Any = None,
) -> Optimum:
    """The optimum under each limit on risk, stacked along a leading axis with the least risk first.

    Where no policy keeps to a limit that was given, the entry has not `converged`, and holds the least risky.

    Args:
        problem: The unit, its inspections and its costs.
        limits: The limits on the chance of failing in a cycle. By default there are ten, from the unlimited
            optimum's risk down to 1e-6 (1e-3 in float32), or as far as any policy reaches.
        strategy: `"S0"`, `"SA"` or `"SB"`. By default the best of them.
        confirm: Whether an alarm from an imperfect inspection calls a perfect one, which decides.
        best_only: Leave `.strategies` empty, which saves refining those that cannot be the best.
        method: `"exact"`, or the paper's approximate `"pairwise"` chain.
        tau: The intervals to search, as for `optimize`.
        d_pm: The thresholds to search.
        m: The numbers of imperfect inspections that SB may have.

    Returns:
        An `Optimum` in which every number has an entry for each limit.

    Raises:
        InputError: If an argument is invalid or traced, or the problem has a repair.
        LimitError: If a limit or the problem lies outside the supported range.

    Example:
        >>> curve = cbm.risk_curve(cbm.example("blade").problem, [0.01, 0.05], best_only=True)
        >>> [round(float(rate)) for rate in curve.cost_rate]
        [7331, 6910]
    """
    check_problem(problem, method)
    if problem.repair is not None:
        raise InputError("risk_curve makes no repairs: leave out the repair, or call optimize for each limit")
    names = wanted_strategies(strategy)
    given = None if limits is None else as_vector("limits", limits)
    if (known := on_host((problem, Ranges.of(tau, d_pm, m), given))) is None:
        raise InputError("risk_curve needs known values: under jit, vmap optimize over its limit")
    with jax.core.eval_context():
        return _curve(Goal(known[0], None, method, bool(confirm)), *known[1:], names, best_only)


def _curve(
    goal: Goal, ranges: Ranges, given: np.ndarray | None, names: tuple[str, ...], best_only: bool
) -> Optimum:
    under = partial(_optima, goal, ranges, names=names, best_only=bool(best_only))

    if given is not None:
        for limit in given:
            check_limit(limit)
        optima = list(under(np.sort(given)[::-1]))
    else:
        optima, least = list(under(np.ones(1))), 1e-6 if is_double() else 1e-3
        most = float(optima[0].evaluation.p_cm)
        if most > least and jax.tree.leaves(
            ranges[:2]
        ):  # within the bounds, even the safest may be far riskier
            least = max(least, _ABOVE_THE_SAFEST * float(next(under(np.array([least]))).evaluation.p_cm))
        falling = np.geomspace(most, least, _POINTS)[1:] if most > least else np.empty(0)
        for limit, optimum in zip(falling, under(falling), strict=False):
            if optimum.evaluation.p_cm > limit:
                break
            optima.append(optimum)
    return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *optima[::-1]))
