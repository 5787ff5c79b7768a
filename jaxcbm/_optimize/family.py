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
from jaxcbm._optimize.descent import Probe, descend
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
            intervals = jnp.exp(jnp.maximum(x[:listed], self.shortest)) * goal.problem.nominal_life
            return Schedule(
                jnp.cumsum(intervals), x[listed:] * goal.problem.d_cm, ends[0], confirm=goal.confirm
            )
        policy = goal.policy(jnp.maximum(x[-2], self.shortest), x[-1], ends[0])
        if self.kind == "delayed":
            return policy.replace(first=jnp.exp(x[0]) * goal.problem.nominal_life)
        return policy.replace(stages=jnp.where(ends[:-1] < np.inf, jnp.diff(ends), 0))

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
        family, ends = as_floats((self, np.array(member.ends)))
        x, multiplier = member.x, USUAL_MULTIPLIER
        # A free schedule's late inspections matter ever less, so its last digits would take the longest.
        enough = 1e-6 if self.kind == "free" else tie()

        def probe(x: np.ndarray) -> Probe:
            (value, extra), slope = jax.device_get(_slope(family, *as_floats((x, multiplier)), ends))
            return Probe(x, float(value), slope, extra)

        for _ in range(_MOST_MULTIPLIERS):
            found, converged = descend(probe, x, enough)
            x, (terms, pull) = found.x, found.extra
            if self.goal.limit is None or pull == multiplier == 0 or abs(terms[RISK]) < 1e-3:
                break
            multiplier = float(pull)
        if self.goal.limit is not None:
            # What is left of the gap is closed at the end. Until then it counts at its price.
            gap = terms[RISK] if abs(terms[RISK]) < 1e-2 else 0
            terms = terms + np.array([pull * gap, -gap])
        score = float(self.score(terms))
        return Member(x, member.ends, score if np.isfinite(score) else np.inf, converged)

    def risk_slope(self, member: Member) -> np.ndarray:
        """The gradient of the log risk, from the difference that a large multiplier makes."""
        family, x, ends = as_floats((self, member.x, np.array(member.ends)))
        return np.subtract(*(_slope(family, x, as_floats(pull), ends)[1] for pull in (11.0, 10.0)))


@program()
def _tabulate(family: Family, timings: Array, thresholds: Array, ends: Array) -> Float[Array, "t d e term"]:
    resolution = dataclasses.replace(family.resolution, reversible=False)

    def terms(timing: Array, threshold: Array, ends: Array) -> Array:
        return family.goal.terms_at(family.policy(jnp.append(timing, threshold), ends), resolution)

    table = jax.vmap(jax.vmap(terms, (None, None, 0)), (None, 0, None))
    size = len(timings) if is_accelerated() else None
    return jax.lax.map(lambda timing: table(timing, thresholds, ends), timings, batch_size=size)


@program()
def _slope(family: Family, x: Array, multiplier: Array, ends: Array) -> Any:
    def value(x: Array) -> tuple[Array, tuple[Array, Array]]:
        terms = family.goal.terms_at(family.policy(x, ends), family.resolution)
        value, pull = lagrangian(terms, multiplier)
        return value, (terms, pull)

    return jax.value_and_grad(value, has_aux=True)(x)
