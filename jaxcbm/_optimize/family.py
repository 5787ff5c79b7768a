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
from jaxcbm._optimize.descent import Task, refine
from jaxcbm._optimize.goal import COST, Goal
from jaxcbm._optimize.lagrangian import USUAL_MULTIPLIER
from jaxcbm._optimize.local import Local, with_curvature
from jaxcbm._runtime.programs import program
from jaxcbm._runtime.tracing import namespace, take

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._state.resolution import Resolution

KINDS = ("delayed", "free", "staged")
# The natural length of a step, in the logarithm of an interval and in a threshold over d_cm.
_CELL = 0.1
# A free schedule's late inspections matter ever less, so its last digits would take the longest. A
# ridge on its curvature keeps those that next to no unit reaches from drifting.
_ENOUGH_IF_FREE, _RIDGE = 1e-7, 1e-5


class Member(NamedTuple):
    """A policy of a family.

    Attributes:
        x: The logarithms of its intervals in nominal lives, then its thresholds over d_cm.
        ends: The number of the last inspection of each imperfect stage.
        score: Its log cost, raised if it breaks the limit on risk.
        multiplier: That of the limit, and `across` the shortest move that adds one to the log risk.
        curvature: That of a free schedule takes a pass for each variable, so its neighbours inherit it.
    """

    x: np.ndarray
    ends: tuple[float, ...]
    score: float = np.inf
    converged: bool = False
    multiplier: float = USUAL_MULTIPLIER
    across: Any = 0
    curvature: Any = None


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
        return namespace().where(is_interval, self.shortest, -np.inf)

    def scores(self, timings: np.ndarray, thresholds: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Those of every combination, of shape (timing, threshold, ends)."""
        scores = self.goal.score(np.asarray(_tabulate(*as_floats((self, timings, thresholds, ends)))))
        return np.where(np.isnan(scores), np.inf, scores)

    def refine(self, member: Member) -> Member:
        """The best member near this one that has the same counts."""
        xp, size, ends = namespace(), len(member.x), np.array(member.ends)
        start, cell, low = xp.asarray(member.x)[None], xp.full((1, size), _CELL), self.lowest(size)[None]
        one, yes = xp.ones(1), xp.ones(1, bool)

        def slopes(points: Any, _: Any, needed: Any) -> Local:
            value, slope = (xp.zeros((len(points), *axes, self.goal.term_count)) for axes in ((), (size,)))
            for row in np.flatnonzero(needed):
                slope[row], value[row] = _differentiated(*as_floats((self, points[row], ends)))
            return Local(points, value, slope * _CELL)

        def with_kept_curvature(point: Any, needed: Any, _: Any) -> tuple[Local, Any]:
            return slopes(point, None, needed), member.curvature

        function, enough = with_curvature(self.goal, slopes, cell, low), 0.0
        if self.kind == "free":
            if member.curvature is None:
                ridge = _RIDGE * np.eye(size)[..., None] * (np.arange(self.goal.term_count) == COST)
                member = member._replace(curvature=function(start, yes, yes)[1] + ridge)
            function, enough = with_kept_curvature, _ENOUGH_IF_FREE
        task = Task(start, cell, low, cell + np.inf, one * member.multiplier, one * np.inf, one, yes)
        with np.errstate(all="ignore"):
            found: Any = take(refine(self.goal, task, function, enough), 0)
            score = float(np.nan_to_num(self.goal.score(found.terms), nan=np.inf, posinf=np.inf))
        outcome = score, bool(found.converged), found.multiplier, found.across
        return Member(found.point, member.ends, *outcome, member.curvature)


@program()
def _tabulate(family: Family, timings: Array, thresholds: Array, ends: Array) -> Float[Array, "t d e term"]:
    resolution = dataclasses.replace(family.resolution, reversible=False)

    def terms(timing: Array, threshold: Array, ends: Array) -> Array:
        return family.goal.terms_at(family.policy(jnp.append(timing, threshold), ends), resolution)

    table = jax.vmap(jax.vmap(terms, (None, None, 0)), (None, 0, None))
    size = len(timings) if is_accelerated() else None
    return jax.lax.map(lambda timing: table(timing, thresholds, ends), timings, batch_size=size)


@program()
def _differentiated(family: Family, x: Array, ends: Array) -> tuple[Float[Array, "x term"], Array]:
    """The slopes of the terms, and the terms."""

    def terms(x: Array) -> tuple[Array, Array]:
        return (family.goal.terms_at(family.policy(x, ends), family.resolution),) * 2

    slope, value = jax.jacrev(terms, has_aux=True)(x)
    return slope.T, value
