"""From a refined point to an optimum: evaluated by the finest rule, checked, and given its derivatives."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcbm._analysis.arguments import PROBABILITY, as_floats
from jaxcbm._analysis.evaluate import evaluated
from jaxcbm._errors import LimitError
from jaxcbm._model.record import known
from jaxcbm._optimize.goal import COST, RISK
from jaxcbm._optimize.implicit import Given, Solution, implicit
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._optimize.variables import is_threshold, policy_at, with_fields
from jaxcbm._runtime.tracing import fetched, held_still, is_tracing, namespace
from jaxcbm._solvers.estimate import flagged, tolerance

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._analysis.evaluate import Evaluation
    from jaxcbm._model.policy import AnyPolicy
    from jaxcbm._model.record import Real
    from jaxcbm._optimize.descent import Refined
    from jaxcbm._optimize.goal import Goal
    from jaxcbm._solvers.stages import Stages

# The error in log risk that the refinement's rule may have, and still rank policies well.
_MOST_RISK_ERROR = 1e-3
# What an error of that rule in the log cost counts for. It can only mistake one near tie for another.
_RANKING_ERROR = 0.01


def _evaluation(rules: Stages, goal: Goal, policy: AnyPolicy) -> Evaluation:
    return fetched(evaluated(*as_floats((goal.problem, policy)), rules.fine, goal.method))[0]


def _settled(rules: Stages, given: Given, like: AnyPolicy, found: Refined) -> tuple[Array, Any]:
    """The point, after one step to where the finest rule has any limit; and that step in log risk."""
    xp, (goal, low, high) = namespace(), given
    # A point on a bound stays on it to the last digit, however the bound is rounded here.
    point = xp.where(found.bound < 0, low, xp.where(found.bound > 0, high, found.point))
    if goal.limit is None:
        return point, 0.0
    evaluation = _evaluation(rules, goal, policy_at(goal.problem, like, point))
    excess = xp.nan_to_num(goal.terms(evaluation.cost_rate, evaluation.p_cm)[RISK])
    excess = xp.where(_is_feasible(goal, found) & ((found.multiplier > 0) | (excess > 0)), excess, 0)
    return xp.clip(point - excess * found.across, low, high), excess


def _is_feasible(goal: Goal, found: Refined) -> Any:
    return goal.limit is None or found.terms[RISK] <= goal.margin / 2


def _error(rules: Stages, goal: Goal, found: Refined, evaluation: Evaluation, excess: Any) -> Array:
    """That of the evaluation, or more if it shows that the refinement's rule was too coarse."""
    xp, error = namespace(), evaluation.error
    if goal.limit is not None:
        is_short = (
            (found.multiplier > 0) & found.converged & (evaluation.p_cm < goal.limit * (1 - 10 * goal.margin))
        )
        strays = _is_feasible(goal, found) & ((evaluation.p_cm > goal.limit) | is_short)
        strays = strays | (abs(excess) > _MOST_RISK_ERROR + 10 * goal.margin)
        return xp.where(strays | ~PROBABILITY.holds(xp.asarray(goal.limit)), np.inf, error)
    if rules.medium.may_stall or goal.problem.spread is not None:
        gap = abs(goal.log_cost(evaluation.cost_rate) - found.terms[COST])
        return xp.maximum(error, _RANKING_ERROR * xp.nan_to_num(gap))
    return error


def _side(bounds: Array) -> Array:
    """-1 if any of some coordinates is on its lower bound, or else 1 if any is on its upper one."""
    return namespace().where(bounds.min() < 0, bounds.min(), bounds.max())


@np.errstate(all="ignore")
def optimum_at(
    rules: Stages, given: Given, like: AnyPolicy, found: Refined, is_trusted: Any = True
) -> tuple[Optimum, Array]:
    """The optimum with the counts of a policy that it is `like`, and its error."""
    xp, goal = namespace(), given.goal
    point, excess = _settled(rules, *held_still((given, like, found)))
    if is_tracing():
        policy, evaluation = implicit(rules, given, like, Solution(point, found.multiplier))
    else:
        evaluation = _evaluation(rules, goal, policy := policy_at(goal.problem, like, point))
    error = xp.where(is_trusted, _error(rules, *held_still((goal, found, evaluation)), excess), np.inf)
    refined = {name: x for name, x in vars(policy).items() if name in ("tau", "first", "times", "d_pm")}
    refined, cost_rate = flagged((refined, evaluation.cost_rate), error, rules.fine)
    tau_bound, d_pm_bound = (_side(found.bound[own]) for own in (~is_threshold(like), is_threshold(like)))
    converged = found.converged & _is_feasible(goal, found) & (error <= tolerance(rules.fine))
    return Optimum(
        with_fields(policy, **refined), cost_rate, converged, evaluation, tau_bound, d_pm_bound
    ), error


def require_within(limit: Real | None, optimum: Optimum, where: str) -> None:
    """Raise LimitError if a known optimum breaks its limit on risk. One that is flagged says nothing."""
    risk = None if limit is None else known(optimum.evaluation.p_cm)
    if risk is not None and risk > known(limit) and not np.isnan(np.asarray(known(optimum.cost_rate))):
        raise LimitError(
            f"no policy {where} keeps the failure probability within {known(limit):g};"
            f" the least found is {risk:.3g}"
        )
