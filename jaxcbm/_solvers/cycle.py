"""The expectations of one cycle. They do not depend on any price, and the cost rate is linear in each."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp

from jaxcbm._model.endings import Endings
from jaxcbm._state.wear import DOWNTIME, FAILED, LENGTH

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.problem import Problem
    from jaxcbm._state.wear import Wear


class Cycle(NamedTuple):
    """Times are in the user's units. With interest, every field is a present value.

    Attributes:
        inspections: Of each kind in use, from the cheap to the perfect one, which counts confirmations too.
        left: A bound on the chance that the cycle outlasts the inspections that were followed.
        repairs: Their number, for a policy that has any.
    """

    length: Float[Array, "*b"]
    p_cm: Float[Array, "*b"]
    inspections: Float[Array, "*b kind"]
    downtime: Float[Array, "*b"]
    left: Float[Array, "*b"]
    repairs: Float[Array, "*b"] | None = None

    @classmethod
    def of(cls, wear: Wear, rewards: Float[Array, "*b reward"], inspections: Array, left: Array) -> Cycle:
        """From the sums of the intervals' rewards."""
        length = rewards[..., LENGTH] * wear.life
        downtime = rewards[..., DOWNTIME] * wear.life if wear.hidden else jnp.zeros_like(length)
        return cls(length, rewards[..., FAILED], inspections, downtime, left)

    def _spending(self, problem: Problem) -> list[Array]:
        """The terms of the cost, beyond one preventive replacement."""
        costs, staged = problem.costs, self.inspections.shape[-1] > 2
        prices = [costs.imperfect, *(gauge.price for gauge in problem.gauges if staged), costs.perfect]
        terms = [price * self.inspections[..., kind] for kind, price in enumerate(prices)]
        terms.append((costs.corrective - costs.preventive) * self.p_cm)
        if costs.downtime is not None:
            terms.append(costs.downtime * self.downtime)
        if problem.interest is not None:
            terms.append(-costs.preventive * problem.interest * self.length)
        if problem.repair is not None and self.repairs is not None:
            terms.append(problem.repair.price * self.repairs)
        return terms

    def cost(self, problem: Problem) -> Float[Array, "*b"]:
        """The expected cost of the cycle."""
        return sum(self._spending(problem), problem.costs.preventive)

    def cost_rate(self, problem: Problem) -> Float[Array, "*b"]:
        return self.cost(problem) / self.length

    def cost_gap(self, other: Cycle, problem: Problem) -> Float[Array, "*b"]:
        """How far another cycle's cost is from this one's, term by term, so that no two errors cancel."""
        pairs = zip(self._spending(problem), other._spending(problem), strict=True)
        return jnp.asarray(sum(abs(ours - theirs) for ours, theirs in pairs))


def endings_at(
    perfect: Array, failed: Iterable[Array], caught: Iterable[Array], false_alarm: Array
) -> Endings:
    """The chance of each ending at an inspection, which may be `perfect`, or in the interval after it.

    The chances of having `failed`, and of being rightly `caught`, are each a pair: for all units, and for
    those that were never missed.
    """
    (all_failed, unmissed_failed), (all_caught, unmissed_caught) = failed, caught
    return Endings(
        failed_unseen=unmissed_failed * ~perfect,
        failed_after_miss=(all_failed - unmissed_failed) * ~perfect,
        failed_in_perfect_stage=all_failed * perfect,
        caught_late=(all_caught - unmissed_caught) * ~perfect,
        caught_at_once=unmissed_caught * ~perfect,
        false_alarm=false_alarm,
        replaced_at_perfect=all_caught * perfect,
    )
