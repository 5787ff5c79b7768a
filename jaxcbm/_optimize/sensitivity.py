"""Which inputs the optimal cost depends on."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcbm._analysis.arguments import as_floats, check_limit
from jaxcbm._analysis.evaluate import answer
from jaxcbm._model.policy import Schedule
from jaxcbm._numerics.special import off_zero
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._runtime.programs import program
from jaxcbm._solvers.estimate import estimate, flagged

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._model.policy import AnyPolicy
    from jaxcbm._model.problem import Problem
    from jaxcbm._model.record import Real
    from jaxcbm._state.resolution import Resolution


@program(2, 3)
def _elasticities(
    problem: Problem, policy: AnyPolicy, resolution: Resolution, method: str, limit: Real | None, free: Real
) -> tuple[Problem, Array]:
    timing = "times" if isinstance(policy, Schedule) else "tau"
    choices = {} if limit is None else {timing: getattr(policy, timing), "d_pm": policy.d_pm}
    numbers, rebuild = ravel_pytree((problem, choices))

    def logarithms(growth: Array) -> tuple[Array, tuple[Array, Array]]:
        varied, chosen = rebuild(numbers * (1 + growth))
        result = estimate(varied, policy.replace(chosen), resolution, method)
        cost_rate, error = result.cycle.cost_rate(varied), result.error(varied)
        if limit is not None and problem.interest is not None:
            result = estimate(varied.replace(interest=None), policy.replace(chosen), resolution, method)
        return jnp.log(off_zero(jnp.stack([cost_rate, result.cycle.p_cm]))), (result.cycle.p_cm, error)

    (cost, risk), (p_cm, error) = jax.jacfwd(logarithms, has_aux=True)(jnp.zeros_like(numbers))
    if limit is not None:
        # The multiplier is what makes the Lagrangian level in the policy.
        by_cost, by_risk = (
            jnp.append(free[0] * chosen[timing], free[1] * chosen["d_pm"])
            for _, chosen in map(rebuild, (cost, risk))
        )
        multiplier = -(by_cost * by_risk).sum() / off_zero((by_risk**2).sum())
        cost += jnp.where(p_cm > 0.98 * limit, jnp.maximum(multiplier, 0), 0) * risk
    return rebuild(flagged(cost, error, resolution))[0], error


def sensitivity(
    problem: Problem,
    optimum: Optimum | AnyPolicy,
    *,
    method: str = "exact",
    resolution: Resolution | None = None,
    max_failure_probability: Real | None = None,
) -> dict[str, Array]:
    """The per cent change in the optimal cost rate for a 1 % rise in each input, by its dotted name.

    By the envelope theorem the policy's own response costs nothing at first order, so this equals
    differentiating `optimize`, and is far cheaper.

    Args:
        optimum: What `optimize` returned, under the same limit on risk if it had one. Its policy will do,
            unless it lies on a bound as well as on the limit.
    """
    check_limit(max_failure_probability)
    limit, free = as_floats(max_failure_probability), np.ones(2, bool)
    policy = optimum.policy if isinstance(optimum, Optimum) else optimum
    if isinstance(optimum, Optimum) and limit is not None:
        free = jnp.array([optimum.tau_bound, optimum.d_pm_bound]) == 0  # type: ignore[assignment]

    def question(
        problem: Problem, policy: AnyPolicy, resolution: Resolution, method: str
    ) -> tuple[Problem, Array]:
        return _elasticities(problem, policy, resolution, method, limit, free)

    return {name: value for name, value, _ in answer(question, problem, policy, method, resolution).numbers()}
