"""How a policy's cycles end."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jaxcbm._analysis.evaluate import ask, guess_for_policy
from jaxcbm._model.endings import Endings
from jaxcbm._runtime.masking import isolated
from jaxcbm._runtime.programs import program
from jaxcbm._solvers.estimate import flagged, is_sound
from jaxcbm._solvers.methods import method_named
from jaxcbm._solvers.paces import over_paces

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._model.policy import AnyPolicy
    from jaxcbm._model.problem import Problem
    from jaxcbm._state.resolution import Resolution


@program(2, 3)
@isolated(2, 3)
def _endings(
    problem: Problem, policy: AnyPolicy, resolution: Resolution, method: str
) -> tuple[Endings, Array]:
    solver, resolution = method_named(method, policy), resolution.with_jumps(policy)
    solver.require_defined(problem, policy)

    def chances_at(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Array:
        return over_paces(
            lambda unit: jnp.stack(solver.endings(unit, policy, resolution)), problem, resolution
        )

    chances = chances_at(problem, policy, resolution)
    rough = chances_at(*jax.lax.stop_gradient((problem, policy)), resolution.lower_order())
    error = jax.lax.stop_gradient(jnp.maximum(abs(chances - rough).max(), abs(chances.sum() - 1)))
    error = jnp.where(is_sound(problem, policy, resolution) & (error >= 0), error, jnp.inf)
    return Endings(*flagged(jnp.clip(chances, 0, 1), error, resolution)), error


def _guess(problem: Problem, policy: AnyPolicy, method: str, *, safe: bool) -> Resolution:
    """Where each pace pays for the nodes, they are fitted to the pieces, as for a confirmed alarm."""
    if (
        policy.repairs is None
        and problem.spread is not None
        and problem.process.monotone
        and method == "exact"
    ):
        policy, safe = policy.replace(confirm=True), True
    return guess_for_policy(problem, policy, method, safe=safe)


def endings(
    problem: Problem, policy: AnyPolicy, *, method: str = "exact", resolution: Resolution | None = None
) -> Endings:
    """The probability of each way that a cycle ends. Accuracy is as for `evaluate`, but absolute.

    Args:
        problem: The unit, its inspections and its costs.
        policy: A `Policy` or a `Schedule`.
        method: `"exact"`, or the paper's approximate `"pairwise"` chain.
        resolution: A fixed quadrature from `choose_resolution`. Without one, the quadrature adapts.

    Returns:
        A named tuple of seven probabilities, which sum to 1.

    Raises:
        InputError: If an argument is invalid.
        LimitError: If the problem or the policy lies outside the supported range.

    Example:
        >>> blade, policy = cbm.example("blade").problem, cbm.Policy(tau=5.3, d_pm=16, m=5)
        >>> print(f"{cbm.endings(blade, policy).false_alarm:.2%} are scrapped on a false alarm.")
        4.03% are scrapped on a false alarm.
    """
    return ask(_endings, problem, policy, method, resolution, _guess)
