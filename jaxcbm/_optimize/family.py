"""Families of policies with more to choose than (tau, d_pm, m), and the refinement of one member."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._model.policy import AnyPolicy, Schedule
from jaxcbm._numerics.devices import is_accelerated
from jaxcbm._optimize.descent import MOST_ITERATIONS, Descent, descend
from jaxcbm._optimize.goal import COST, RISK, Goal, tie
from jaxcbm._optimize.newton import USUAL_MULTIPLIER, lagrangian
from jaxcbm._optimize.search import INFEASIBLE
from jaxcbm._runtime.programs import program

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._state.resolution import Resolution

KINDS = ("delayed", "free", "staged")
_MOST_MULTIPLIERS = 8


class Member(NamedTuple):
    """A policy of a family.

    Attributes:
        x: The logarithms of its intervals in nominal lives, then its thresholds over d_cm.
        ends: The number of the last inspection of each imperfect stage.
        score: Its log cost, raised if it breaks the limit on risk.
    """

    x: np.ndarray
    ends: tuple[float, ...]
    score: float = np.inf
    converged: bool = False


@partial(
    jax.tree_util.register_dataclass, data_fields=["goal", "shortest"], meta_fields=["kind", "resolution"]
)
@dataclasses.dataclass(frozen=True)
class Family:
    """`shortest` is the logarithm of the least interval, which the resolution's steps can serve."""

    goal: Goal
    shortest: Any
    kind: str
    resolution: Resolution

    def policy(self, x: Any, ends: Any) -> AnyPolicy:
        goal, listed = self.goal, len(x) // 2
        if self.kind == "free":
            times = jnp.cumsum(jnp.exp(x[:listed])) * goal.problem.nominal_life
            return Schedule(times, x[listed:] * goal.problem.d_cm, ends[0], confirm=goal.confirm)
        policy = goal.policy(x[-2], x[-1], ends[0])
        if self.kind == "delayed":
            return policy.replace(first=jnp.exp(x[0]) * goal.problem.nominal_life)
        return policy.replace(stages=jnp.where(ends[:-1] < np.inf, jnp.diff(ends), 0))

    def lowest(self, size: int) -> Float[Array, " x"]:
        """The least value of each variable."""
        index = np.arange(size)
        is_interval = index < size // 2 if self.kind == "free" else index == size - 2
        return jnp.where(is_interval, self.shortest, -jnp.inf)

    def score(self, terms: np.ndarray) -> np.ndarray:
        if self.goal.limit is None:
            return terms[..., COST]
        risk = terms[..., RISK]
        return terms[..., COST] + np.where(risk > self.goal.margin / 2, INFEASIBLE * (1 + risk), 0)

    def scores(self, timings: np.ndarray, thresholds: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Those of every combination, of shape (timing, threshold, ends)."""
        scores = self.score(np.asarray(_tabulate(*as_floats((self, timings, thresholds, ends)))))
        return np.where(np.isnan(scores), np.inf, scores)

    def refine(self, member: Member) -> Member:
        """The best member near this one that has the same counts."""
        x, multiplier = member.x, USUAL_MULTIPLIER
        for _ in range(_MOST_MULTIPLIERS):
            (x, _, _, converged), terms = self._descent(x, member.ends, multiplier, MOST_ITERATIONS)
            estimate = float(lagrangian(terms, multiplier)[1])
            if self.goal.limit is None or estimate == multiplier == 0 or abs(terms[RISK]) < 1e-3:
                break
            multiplier = estimate
        if self.goal.limit is not None:
            # What is left of the gap is closed at the end. Until then it counts at its price.
            gap = terms[RISK] if abs(terms[RISK]) < 1e-2 else 0
            terms = terms + np.array([estimate * gap, -gap])
        score = float(self.score(terms))
        return Member(x, member.ends, score if np.isfinite(score) else np.inf, bool(converged))

    def risk_slope(self, member: Member) -> np.ndarray:
        """The gradient of the log risk, from the difference that a large multiplier makes."""
        more, less = (self._descent(member.x, member.ends, multiplier, 0)[0] for multiplier in (11, 10))
        return more.slope - less.slope

    def _descent(self, x: np.ndarray, ends: tuple[float, ...], multiplier: float, most: int) -> Any:
        return jax.device_get(_descended(*as_floats((self, x, np.array(ends), multiplier, most))))


@program()
def _tabulate(family: Family, timings: Array, thresholds: Array, ends: Array) -> Float[Array, "t d e term"]:
    resolution = dataclasses.replace(family.resolution, reversible=False)

    def terms(timing: Array, threshold: Array, ends: Array) -> Array:
        return family.goal.terms_at(family.policy(jnp.append(timing, threshold), ends), resolution)

    table = jax.vmap(jax.vmap(terms, (None, None, 0)), (None, 0, None))
    size = len(timings) if is_accelerated() else None
    return jax.lax.map(lambda timing: table(timing, thresholds, ends), timings, batch_size=size)


@program()
def _descended(
    family: Family, start: Array, ends: Array, multiplier: Array, most: Array
) -> tuple[Descent, Array]:
    """The augmented Lagrangian's minimum, and the terms there."""

    def terms(x: Array) -> Array:
        return family.goal.terms_at(family.policy(x, ends), family.resolution)

    # A free schedule's late inspections matter ever less, so its last digits would take the longest.
    enough = 1e-6 if family.kind == "free" else tie()
    found = descend(
        lambda x: lagrangian(terms(x), multiplier)[0], start, family.lowest(len(start)), enough, most
    )
    return found, found.value[None] if family.goal.limit is None else terms(found.x)
