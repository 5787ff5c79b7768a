"""The price of safety: the least cost rate for each limit on the chance of failing."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import as_floats, check_limit, check_problem
from jaxcbm._errors import InputError
from jaxcbm._model.policy import STRATEGIES
from jaxcbm._model.record import as_vector, on_host
from jaxcbm._numerics.special import is_double
from jaxcbm._optimize.goal import Goal
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._optimize.periodic import only, wanted_strategies
from jaxcbm._optimize.solver import searched, settled
from jaxcbm._optimize.space import Ranges
from jaxcbm._solvers.choice import adapt, guess_for_search

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._model.problem import Problem
    from jaxcbm._state.resolution import Resolution

_POINTS = 10


def _optima(goal: Goal, limits: np.ndarray, names: tuple[str, ...], best_only: bool) -> Iterator[Optimum]:
    """The optimum under each limit in turn. They share a search, and the resolution that it took."""
    wanted: Any = np.isin(STRATEGIES, names)
    ranges = Ranges.of(None, None, None)
    # Padding lets curves of like length share a compilation.
    padded = dataclasses.replace(goal, limit=np.pad(limits, (0, -len(limits) % _POINTS), "edge"))
    starts = cache(lambda resolution: jax.device_get(searched(as_floats(padded), ranges, wanted, resolution)))

    def run(index: int, resolution: Resolution) -> tuple[Optimum, Array]:
        one = as_floats(dataclasses.replace(goal, limit=limits[index]))
        own = jax.tree.map(lambda leaf: leaf[index], starts(resolution))
        return settled(one, ranges, wanted, own, resolution, best_only)

    resolution = guess_for_search(goal.problem, limit=limits.min(), roomy=True)
    resolution = dataclasses.replace(resolution, reversible=False)
    for index in range(len(limits)):
        optimum, resolution = adapt(partial(run, index), resolution)
        yield only(names, optimum)


def risk_curve(
    problem: Problem,
    limits: Any = None,
    *,
    strategy: str | None = None,
    confirm: bool = False,
    best_only: bool = False,
) -> Optimum:
    """The optimum under each limit on risk, stacked along a leading axis with the least risk first.

    Where no policy keeps to a limit that was given, the entry has not `converged`, and holds the least risky.

    Args:
        limits: By default, ten from the unlimited optimum's risk down to 1e-6 (1e-3 in float32), or as far as
            any policy reaches.
        best_only: Leave `.strategies` empty, which saves refining those that cannot be the best.
    """
    check_problem(problem)
    names = wanted_strategies(strategy)
    given = None if limits is None else as_vector("limits", limits)
    if on_host((problem, given)) is None:
        raise InputError("risk_curve needs known values: under jit, vmap optimize over its limit")
    goal = Goal(problem, None, "exact", bool(confirm))
    under = partial(_optima, goal, names=names, best_only=bool(best_only))

    if given is not None:
        for limit in given:
            check_limit(limit)
        optima = list(under(np.sort(given)[::-1]))
    else:
        optima, least = list(under(np.ones(1))), 1e-6 if is_double() else 1e-3
        most = float(optima[0].evaluation.p_cm)
        falling = np.geomspace(most, least, _POINTS)[1:] if most > least else np.empty(0)
        for limit, optimum in zip(falling, under(falling), strict=False):
            if optimum.evaluation.p_cm > limit:
                break
            optima.append(optimum)
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *optima[::-1])
