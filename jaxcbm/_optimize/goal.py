"""What the optimisers minimise, in terms that have no units."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jaxcbm._model.policy import Policy
from jaxcbm._numerics.special import is_double, off_zero
from jaxcbm._solvers.estimate import solve

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.policy import AnyPolicy
    from jaxcbm._model.problem import Problem
    from jaxcbm._model.record import Real
    from jaxcbm._state.resolution import Resolution

COST, RISK = 0, 1
# Added before a logarithm is taken, as shares of the dearest replacement and of the limit on risk.
_COST_FLOOR, _RISK_FLOOR = 1e-6, 1e-3


def tie() -> float:
    """Log costs that are closer than this are the same."""
    return 1e-8 if is_double() else 3e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Goal:
    """The least cost rate of a problem, perhaps with a `limit` on the chance of failing in a cycle.

    A *point* is (log(tau / nominal life), d_pm / d_cm). The *terms* of a policy are the logarithm of its cost
    rate and, with a limit, that of its risk over the limit.
    """

    problem: Problem
    limit: Real | None
    method: str = dataclasses.field(metadata={"static": True})
    confirm: bool = dataclasses.field(metadata={"static": True})

    @property
    def margin(self) -> Real:
        """How far below its limit the risk is aimed, so that quadrature error does not carry it above."""
        if self.limit is None:
            return 0.0
        return 1e-5 + 2e-11 / self.limit if is_double() else 1e-3 + 2e-5 / self.limit

    def policy(self, interval: Array, threshold: Array, m: Real) -> Policy:
        """The policy at a point."""
        tau = jnp.exp(interval) * self.problem.nominal_life
        return Policy(tau, threshold * self.problem.d_cm, m, confirm=self.confirm)

    def log_cost(self, cost_rate: Array) -> Array:
        scale = off_zero(jnp.maximum(self.problem.costs.preventive, self.problem.costs.corrective))
        return jnp.log(jnp.maximum(cost_rate, 0) * (self.problem.nominal_life / scale) + _COST_FLOOR)

    def terms(
        self, policy: AnyPolicy, resolution: Resolution, m: Array | None = None
    ) -> Float[Array, "*m term"]:
        """Those of a policy, or with `m` those of each switch in place of the policy's own."""
        cycle = solve(self.problem, policy, resolution, self.method, m)
        cost = self.log_cost(cycle.cost_rate(self.problem))
        if self.limit is None:
            return cost[..., None]
        if self.problem.interest is not None:
            cycle = solve(self.problem.replace(interest=None), policy, resolution, self.method, m)
        risk = (jnp.maximum(cycle.p_cm, 0) / self.limit + _RISK_FLOOR) / (1 - self.margin + _RISK_FLOOR)
        return jnp.stack([cost, jnp.where(self.limit < 1, jnp.log(risk), -1)], axis=-1)
