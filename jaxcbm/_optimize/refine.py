"""The optimum nearest to a given policy, with no search."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcbm._analysis.arguments import (
    as_floats,
    check_limit,
    check_policy,
    check_problem,
    without_idle_repair,
)
from jaxcbm._analysis.evaluate import guess_for_policy, with_repairs_counted
from jaxcbm._model.policy import Schedule
from jaxcbm._model.record import on_host
from jaxcbm._optimize.conclusion import optimum_at, require_within
from jaxcbm._optimize.descent import Refined, Task, descend
from jaxcbm._optimize.goal import Goal
from jaxcbm._optimize.implicit import Given
from jaxcbm._optimize.lagrangian import USUAL_MULTIPLIER
from jaxcbm._optimize.source import source_for
from jaxcbm._optimize.space import Range, Ranges, Space
from jaxcbm._optimize.variables import function_of, is_threshold, point_of, with_fields
from jaxcbm._runtime.masking import isolated
from jaxcbm._runtime.programs import when_traced
from jaxcbm._runtime.tracing import delivered, is_tracing, namespace, take
from jaxcbm._solvers.choice import SEARCH_SHARE, as_given, open_ended
from jaxcbm._solvers.refinement import adapt
from jaxcbm._solvers.stages import Stages, stages

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._model.policy import AnyPolicy
    from jaxcbm._model.problem import Problem
    from jaxcbm._model.record import Real
    from jaxcbm._optimize.optimum import Optimum
    from jaxcbm._state.resolution import Resolution

# The natural length of a step: in the logarithm of an interval, and in a threshold over d_cm.
_INTERVAL_CELL, _THRESHOLD_CELL = 0.1, 0.05
# A schedule's late inspections matter ever less, so its last digits would take the longest.
_ENOUGH_FOR_A_SCHEDULE = 1e-8
# Equal thresholds are a kink of a schedule's cost, so they start so far apart.
_APART = 1e-4
# The least and the most inspections that a schedule's descent follows. Its intervals may shrink fourfold.
_REVERSED_STEPS = 256, 4096


def _rules(goal: Goal, start: AnyPolicy, resolution: Resolution) -> Stages:
    """The resolution is that of the evaluation. The others are those of `optimize`, whose programs serve."""
    fine = open_ended(resolution.for_policy(goal.problem, start))
    is_reduced = goal.limit is None and (fine.shares_tables or goal.repairs is not None)
    rules = stages(fine.scaled(SEARCH_SHARE) if is_reduced else fine, goal.limit is not None)
    if isinstance(start, Schedule):  # so many variables call for reverse mode, and so for a known length
        steps = int(np.clip(4 * resolution.steps, *_REVERSED_STEPS))
        rules = rules._replace(medium=dataclasses.replace(rules.medium, steps=steps, reversible=True))
    return rules._replace(fine=fine)


def _given(rules: Stages, goal: Goal, ranges: Ranges, start: AnyPolicy) -> Given:
    """The bounds are those of `optimize`. The age at the first inspection is no interval, and may be any."""
    xp, space = namespace(), Space(goal, ranges, rules.extent, 1.0)
    strategy = xp.where((start.m == 0) & (start.stages is None), 0, 1)
    low, high = (
        xp.asarray(ends)[strategy][is_threshold(start).astype(int)] for ends in (space.low, space.high)
    )
    if len(low) > 2:
        latest = Space(goal, ranges._replace(tau=Range()), rules.extent, 1.0).ends[1]
        high = xp.where(np.arange(len(low)) == 0, xp.maximum(high, latest), high)
    return Given(goal, low, high)


@when_traced(0)
def _descended(rules: Stages, goal: Goal, ranges: Ranges, start: AnyPolicy) -> Refined:
    xp, (_, low, high), enough = namespace(), _given(rules, goal, ranges, start), 0.0
    point, one = point_of(goal.problem, start), xp.ones(1)
    cell = xp.asarray(np.where(is_threshold(start), _THRESHOLD_CELL, _INTERVAL_CELL)[None])
    if len(point) == 2 and not isinstance(start, Schedule) and start.stages is None:
        function = source_for(goal, rules).function(goal, cell, one * start.m, low[None])
    else:
        function = function_of(goal, start, rules.medium, cell, low[None])
    if isinstance(start, Schedule):
        point, enough = point + _APART * np.cumsum(is_threshold(start)), _ENOUGH_FOR_A_SCHEDULE
    multiplier = one * USUAL_MULTIPLIER * (goal.limit is not None)
    task = Task(point[None], cell, low[None], high[None], multiplier, one * np.inf, one, one > 0)
    return take(descend(goal, task, function, enough), 0)


@when_traced(0)
@isolated(0)
def _concluded(
    rules: Stages, goal: Goal, ranges: Ranges, start: AnyPolicy, found: Refined
) -> tuple[Optimum, Array]:
    is_valid = not is_tracing() or start.is_valid()
    return optimum_at(rules, _given(rules, goal, ranges, start), start, found, is_valid)


@np.errstate(all="ignore")
def _refined(goal: Goal, ranges: Ranges, start: AnyPolicy, resolution: Resolution) -> tuple[Optimum, Array]:
    """If the numbers are known, as under `grad` alone, the descent is steered from the host."""
    rules, given = _rules(goal, start, resolution), (goal, ranges, start)
    if (known := on_host(given)) is None:
        found = _descended(rules, *jax.lax.stop_gradient(given))
    else:
        with jax.core.eval_context():
            found = _descended(rules, *known)
    return _concluded(rules, *given, found)


def refine(
    problem: Problem,
    policy: AnyPolicy,
    *,
    max_failure_probability: Real | None = None,
    resolution: Resolution | None = None,
) -> Optimum:
    """The local optimum nearest to a policy. It is the light way to put an optimum inside a JAX program.

    The intervals and thresholds descend by gradient, and the counts stay: `m`, `stages` and `repairs`. There
    is no search, so another basin may hold a better policy. It runs under `jit` and `vmap`, and the result
    can be differentiated with respect to the problem and the limit. It has no slope in the start.

    Args:
        problem: The unit, its inspections and its costs.
        policy: The `Policy` or `Schedule` to start from.
        max_failure_probability: A limit on the chance that a cycle ends in failure.
        resolution: A fixed quadrature from `choose_resolution(problem, tau, d_pm)`. The intervals and the
            thresholds then stay between the extremes of those values, but the first inspection may be later.
            Without one, the quadrature adapts.

    Returns:
        The refined policy, with its evaluation and no `strategies`. Its `tau_bound` and `d_pm_bound` say
        whether a bound holds it.

    Raises:
        InputError: If an argument is invalid.
        LimitError: If no policy near the start keeps to the limit on risk, or the problem lies outside the
            supported range.

    Example:
        >>> best = cbm.refine(cbm.example("blade").problem, cbm.Policy(tau=6, d_pm=15, m=5))
        >>> print(f"Every {best.policy.tau:.2f} months, replace above {best.policy.d_pm:.1f} cm.")
        Every 5.14 months, replace above 16.1 cm.
    """
    check_problem(problem, "exact", resolution)
    check_policy(policy, problem)
    check_limit(limit := max_failure_probability)
    plain, start = as_floats(without_idle_repair(problem, policy))
    goal = Goal(plain, as_floats(limit), "exact", start.confirm, start.repairs)
    if resolution is None:
        run = partial(_refined, goal, Ranges.of(None, None, None), start)
        guess: Any = partial(guess_for_policy, plain, start, "exact")
        optimum, _ = adapt(run, guess, subject=("refine", goal, start))
    else:
        ranges = Ranges.of(resolution.tau, resolution.d_pm, None)
        resolution = as_given(resolution, start.repairs, limit is None and not isinstance(start, Schedule))
        optimum, _ = _refined(goal, as_floats(ranges), start, resolution)
    require_within(limit, optimum, "near the start")
    policy = with_fields(optimum.policy, repairs=as_floats(policy.repairs))
    evaluation = with_repairs_counted(problem, optimum.evaluation)
    return delivered(dataclasses.replace(optimum, policy=policy, evaluation=evaluation))
