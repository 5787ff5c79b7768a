"""What the optimisers minimise, in terms that have no units."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcbm._model.policy import Policy, periodic
from jaxcbm._numerics.special import is_double
from jaxcbm._runtime.tracing import namespace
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
# What a unit of excess in the logarithm of the risk counts for, against the logarithm of the cost.
INFEASIBLE = 10.0


def tie() -> float:
    """Log costs that are closer than this are the same."""
    return 1e-8 if is_double() else 3e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Goal:
    """The least cost rate of a problem, perhaps with a `limit` on the chance of failing in a cycle.

    A *point* is (log(tau / nominal life), d_pm / d_cm). The *terms* of a policy are the logarithm of its cost
    rate and, with a limit, that of its risk over the limit. All its policies have the same `repairs`.
    """

    problem: Problem
    limit: Real | None
    method: str = dataclasses.field(metadata={"static": True})
    confirm: bool = dataclasses.field(metadata={"static": True})
    repairs: Real | None = None

    @property
    def margin(self) -> Real:
        """How far below its limit the risk is aimed, so that quadrature error does not carry it above."""
        if self.limit is None:
            return 0.0
        return 1e-5 + 2e-11 / self.limit if is_double() else 1e-3 + 2e-5 / self.limit

    @property
    def term_count(self) -> int:
        return 1 if self.limit is None else 2

    @property
    def undiscounted(self) -> Problem | None:
        """The problem that gives the chance of failing, where interest would discount a limited risk."""
        if self.limit is None or self.problem.interest is None:
            return None
        return self.problem.replace(interest=0 * self.problem.interest)

    def policy(self, interval: Real, threshold: Real, m: Real) -> Policy:
        """The policy at a point."""
        tau = namespace().exp(interval) * self.problem.nominal_life
        repairs = None if self.repairs is None else self.repairs + np.zeros(np.shape(tau))
        return periodic(tau, threshold * self.problem.d_cm, m, self.confirm, repairs)

    def _cost_unit(self) -> Real:
        xp, costs = namespace(), self.problem.costs
        dearest = xp.maximum(costs.preventive, costs.corrective)
        return xp.where(dearest > 0, dearest, 1e-12) / self.problem.nominal_life

    def log_cost(self, cost_rate: Real) -> Real:
        xp = namespace()
        return xp.log(xp.maximum(cost_rate, 0) / self._cost_unit() + _COST_FLOOR)

    def terms(self, cost_rate: Real, p_cm: Real) -> Float[Array, "*b term"]:
        xp, cost = namespace(), self.log_cost(cost_rate)
        if self.limit is None:
            return cost[..., None]
        risk = (xp.maximum(p_cm, 0) / self.limit + _RISK_FLOOR) / (1 - self.margin + _RISK_FLOOR)
        return xp.stack([cost, xp.where(self.limit < 1, xp.log(risk), -1)], axis=-1)

    def score(self, terms: Any) -> Any:
        """The log cost, raised if it breaks the limit on risk."""
        if self.limit is None:
            return terms[..., COST]
        risk = terms[..., RISK]
        return terms[..., COST] + namespace().where(risk > self.margin / 2, INFEASIBLE * (1 + risk), 0)

    def term_slopes(self, cost_rate: Real, p_cm: Real) -> Float[Array, "*b term"]:
        """The derivative of each term in its own argument."""
        xp = namespace()
        cost = (cost_rate > 0) / (abs(cost_rate) + _COST_FLOOR * self._cost_unit())
        if self.limit is None:
            return cost[..., None]
        risk = ((p_cm > 0) & (self.limit < 1)) / (abs(p_cm) + _RISK_FLOOR * self.limit)
        return xp.stack([cost, risk], axis=-1)

    def terms_at(self, policy: AnyPolicy, resolution: Resolution) -> Float[Array, " term"]:
        """The terms of one policy, for traced code."""
        cycle = solve(self.problem, policy, resolution, self.method)
        cost_rate = cycle.cost_rate(self.problem)
        if (undiscounted := self.undiscounted) is not None:
            cycle = solve(undiscounted, policy, resolution, self.method)
        return self.terms(cost_rate, cycle.p_cm)
