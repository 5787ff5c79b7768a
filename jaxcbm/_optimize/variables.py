"""The numbers of a policy that are refined, as a point that has no units.

A point holds the logarithms of the intervals in nominal lives, and then the thresholds over d_cm. The age at
a later first inspection comes first. The counts stay as they are in the policy that a point is `like`.
"""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._model.policy import Schedule
from jaxcbm._optimize.goal import COST
from jaxcbm._optimize.local import Local, with_curvature
from jaxcbm._runtime.programs import program
from jaxcbm._runtime.tracing import is_tracing, namespace, put

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.policy import AnyPolicy
    from jaxcbm._model.problem import Problem
    from jaxcbm._optimize.goal import Goal
    from jaxcbm._optimize.local import Function
    from jaxcbm._state.resolution import Resolution

# A ridge on a schedule's curvature keeps the inspections that next to no unit reaches from drifting.
_RIDGE = 1e-5


def with_fields(policy: AnyPolicy, **fields: Any) -> AnyPolicy:
    """The policy with other numbers, which are not checked: they may be NaN, a batch, or tangents."""
    vars(changed := copy.copy(policy)).update(fields)
    return changed


def is_threshold(like: AnyPolicy) -> np.ndarray:
    """For each coordinate, whether it is a threshold."""
    if isinstance(like, Schedule):
        return np.repeat([False, True], len(like.times))
    return np.array([False] * (1 + (like.first is not None)) + [True])


def point_of(problem: Problem, policy: AnyPolicy) -> Float[Array, " x"]:
    xp = namespace()
    if isinstance(policy, Schedule):
        intervals = xp.diff(policy.times, prepend=0)
    else:
        intervals = xp.stack([each for each in (policy.first, policy.tau) if each is not None])
    return xp.append(xp.log(intervals / problem.nominal_life), policy.d_pm / problem.d_cm)


def policy_at(problem: Problem, like: AnyPolicy, point: Any) -> AnyPolicy:
    xp, count = namespace(), np.count_nonzero(~is_threshold(like))
    intervals, thresholds = xp.exp(point[:count]) * problem.nominal_life, point[count:] * problem.d_cm
    if isinstance(like, Schedule):
        return with_fields(like, times=xp.cumsum(intervals), d_pm=thresholds)
    first = None if like.first is None else intervals[0]
    return with_fields(like, first=first, tau=intervals[-1], d_pm=thresholds[0])


@program(3)
def slopes_at(
    goal: Goal, like: AnyPolicy, point: Array, resolution: Resolution
) -> tuple[Float[Array, "x term"], Float[Array, " term"]]:
    """The slopes of the terms, and the terms. It takes reverse mode if the resolution allows."""

    def terms(point: Array) -> tuple[Array, Array]:
        return (goal.terms_at(policy_at(goal.problem, like, point), resolution),) * 2

    slope, value = (jax.jacrev if resolution.reversible else jax.jacfwd)(terms, has_aux=True)(point)
    return slope.T, value


def function_of(goal: Goal, like: AnyPolicy, resolution: Resolution, cell: Array, low: Array) -> Function:
    """What a descent from one start needs, for a policy with any number of variables."""
    xp, size = namespace(), cell.shape[1]

    def slopes(points: Any, _: Any, needed: Any) -> Local:
        value, slope = (xp.zeros((len(points), *axes, goal.term_count)) for axes in ((), (size,)))
        for row in range(len(points)) if is_tracing() else np.flatnonzero(needed):
            found = slopes_at(*as_floats((goal, like, points[row])), resolution)
            slope, value = put((slope, value), row, found)
        return Local(points, value, slope * cell[..., None])

    curved = with_curvature(goal, slopes, cell, low)
    ridge = (
        _RIDGE * isinstance(like, Schedule) * np.eye(size)[..., None] * (np.arange(goal.term_count) == COST)
    )

    def function(*arguments: Any) -> tuple[Local, Array]:
        local, curvature = curved(*arguments)
        return local, curvature + ridge

    return function
