"""What a policy costs when the problem that it was optimised for is not the real one."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jaxcbm._analysis.arguments import check_problem
from jaxcbm._analysis.evaluate import evaluate
from jaxcbm._errors import InputError
from jaxcbm._model.display import Displayed
from jaxcbm._model.policy import Policy
from jaxcbm._model.problem import Problem
from jaxcbm._optimize import optimize

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._state.resolution import Resolution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Robustness(Displayed):
    """The price of planning for one problem and meeting another.

    A list of assumed problems gives each number a first axis, and a list of actual ones a last.

    Attributes:
        policy: The best one for the assumed problem.
        promised: Its cost rate there.
        cost_rate: Its cost rate on the actual problem.
        p_cm: Its chance of failure there, which may break a limit that the search kept.
        best: The cost rate of the actual problem's own best policy, by the same search.
        loss: `cost_rate / best - 1`: the price of the wrong assumption.
        converged: Whether both searches did.

    Example:
        >>> blade = cbm.example("blade").problem
        >>> result = cbm.robustness(blade, blade.replace({"costs.corrective": 880_000}))
        >>> print(f"{result.promised:.0f} is promised, and {result.cost_rate:.0f} is paid.")
        6886 is promised, and 7752 is paid.
    """

    policy: Policy
    promised: Float[Array, "*assumed"]
    cost_rate: Float[Array, "*both"]
    p_cm: Float[Array, "*both"]
    best: Float[Array, "*actual"]
    loss: Float[Array, "*both"]
    converged: Bool[Array, "*both"]


def _listed(name: str, problems: Any) -> list[Problem]:
    listed = list(problems) if isinstance(problems, list | tuple) else [problems]
    if not listed:
        raise InputError(f"{name} is an empty list: give at least one Problem")
    for problem in listed:
        if not isinstance(problem, Problem):
            raise InputError(f"{name} must be a Problem or a list of them, not {type(problem).__name__}")
        check_problem(problem)
    return listed


def _like(problems: Any, results: list[Any]) -> Any:
    """The one result of one problem, or those of a list along a new first axis."""
    if isinstance(problems, Problem):
        return results[0]
    if len({jax.tree.structure(result) for result in results}) > 1:
        raise InputError("the listed problems call for different kinds of policy: give each the same gauges")
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)


def robustness(
    assumed: Problem | Sequence[Problem],
    actual: Problem | Sequence[Problem],
    *,
    method: str = "exact",
    resolution: Resolution | None = None,
    **search: Any,
) -> Robustness:
    """Optimise a policy for the `assumed` problem, and run it on the `actual` one.

    The two may differ in anything but their units. Given lists, every pair is answered, and each problem is
    optimised once.

    Args:
        assumed: The problem that the policy is planned for, or a list of them.
        actual: The problem that it meets, or a list of them.
        method: `"exact"`, or the paper's approximate `"pairwise"` chain.
        resolution: A fixed quadrature from `choose_resolution`. Without one, the quadrature adapts.
        **search: Further keywords of `optimize`, such as `strategy`.

    Returns:
        The policy, what it really costs, and the loss against the right one.

    Raises:
        InputError: If an argument is invalid, or the listed problems differ in their gauges.
        LimitError: As for `optimize`.

    Example:
        >>> blade = cbm.example("blade").problem
        >>> print(f"{cbm.robustness(blade, blade.replace({'costs.corrective': 880_000})).loss:.1%}")
        5.4%
    """
    planned, real = _listed("assumed", assumed), _listed("actual", actual)
    how: dict[str, Any] = {"method": method, "resolution": resolution}
    problems = {id(problem): problem for problem in planned + real}
    optima = {key: optimize(problem, **how, **search) for key, problem in problems.items()}

    def run(plan: Problem, problem: Problem) -> dict[str, Array]:
        chosen, best = optima[id(plan)], optima[id(problem)]
        evaluation = evaluate(problem, chosen.policy, **how)
        return {
            "cost_rate": evaluation.cost_rate,
            "p_cm": evaluation.p_cm,
            "loss": jnp.where(
                evaluation.cost_rate == best.cost_rate, 0, evaluation.cost_rate / best.cost_rate - 1
            ),
            "converged": chosen.converged & best.converged,
        }

    return Robustness(
        policy=_like(assumed, [optima[id(plan)].policy for plan in planned]),
        promised=_like(assumed, [optima[id(plan)].cost_rate for plan in planned]),
        best=_like(actual, [optima[id(problem)].cost_rate for problem in real]),
        **_like(assumed, [_like(actual, [run(plan, problem) for problem in real]) for plan in planned]),
    )
