"""Families of policies with more to choose than (tau, d_pm, m), and the refinement of one member."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._model.policy import AnyPolicy, Policy, Schedule
from jaxcbm._numerics.devices import is_accelerated
from jaxcbm._optimize.descent import Task, descend
from jaxcbm._optimize.goal import Goal
from jaxcbm._optimize.lagrangian import USUAL_MULTIPLIER
from jaxcbm._optimize.variables import function_of, policy_at
from jaxcbm._runtime.programs import program
from jaxcbm._runtime.tracing import namespace, take

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._optimize.local import Function, Local
    from jaxcbm._state.resolution import Resolution

KINDS = ("delayed", "free", "staged")
# The natural length of a step, in the logarithm of an interval and in a threshold over d_cm.
_CELL = 0.1
# A free schedule's late inspections matter ever less, so its last digits would take the longest.
_ENOUGH_IF_FREE = 1e-7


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

    def like(self, size: int, ends: Any) -> AnyPolicy:
        """A policy with these counts, and so many variables."""
        xp, goal = namespace(), self.goal
        if self.kind == "free":
            return Schedule(np.arange(1, size // 2 + 1), 1, ends[0], confirm=goal.confirm)
        if self.kind == "delayed":
            return Policy(1, 1, ends[0], first=1, confirm=goal.confirm)
        with np.errstate(invalid="ignore"):
            stages = xp.where(ends[:-1] < np.inf, xp.diff(ends), 0)
        return Policy(1, 1, ends[0], stages=stages, confirm=goal.confirm)

    def policy(self, x: Any, ends: Any) -> AnyPolicy:
        return policy_at(self.goal.problem, self.like(len(x), ends), x)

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
        xp, size = namespace(), len(member.x)
        like = self.like(size, np.array(member.ends))
        start, cell, low = xp.asarray(member.x)[None], xp.full((1, size), _CELL), self.lowest(size)[None]
        one, yes = xp.ones(1), xp.ones(1, bool)

        function, enough = function_of(self.goal, like, self.resolution, cell, low), 0.0
        if self.kind == "free":
            if member.curvature is None:
                member = member._replace(curvature=function(start, yes, yes)[1])
            function, enough = partial(_with_kept_curvature, function, member.curvature), _ENOUGH_IF_FREE
        task = Task(start, cell, low, cell + np.inf, one * member.multiplier, one * np.inf, one, yes)
        with np.errstate(all="ignore"):
            found: Any = take(descend(self.goal, task, function, enough), 0)
            score = float(np.nan_to_num(self.goal.score(found.terms), nan=np.inf, posinf=np.inf))
        outcome = score, bool(found.converged), found.multiplier, found.across
        return Member(found.point, member.ends, *outcome, member.curvature)


def _with_kept_curvature(function: Function, kept: Any, point: Any, needed: Any, _: Any) -> tuple[Local, Any]:
    return function(point, needed, np.zeros_like(needed))[0], kept


@program()
def _tabulate(family: Family, timings: Array, thresholds: Array, ends: Array) -> Float[Array, "t d e term"]:
    resolution = dataclasses.replace(family.resolution, reversible=False)

    def terms(timing: Array, threshold: Array, ends: Array) -> Array:
        return family.goal.terms_at(family.policy(jnp.append(timing, threshold), ends), resolution)

    table = jax.vmap(jax.vmap(terms, (None, None, 0)), (None, 0, None))
    size = len(timings) if is_accelerated() else None
    return jax.lax.map(lambda timing: table(timing, thresholds, ends), timings, batch_size=size)
