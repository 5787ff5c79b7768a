"""What an inspection does to a unit, and the mesh that this calls for."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcbm._model.policy import AnyPolicy, Schedule, kind_of_inspection
from jaxcbm._numerics.special import normal_cdf
from jaxcbm._state.mesh import Mesh

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jaxcbm._model.problem import GaussianNoise, Problem
    from jaxcbm._model.record import Real
    from jaxcbm._state.wear import Wear


def noises_in_use(problem: Problem, policy: AnyPolicy | None) -> list[GaussianNoise]:
    """The noise of each kind of imperfect inspection that the policy makes; without one, of every kind."""
    staged = policy is None or policy.stages is not None
    return [problem.noise, *(gauge.noise for gauge in problem.gauges if staged)]


class Reading(NamedTuple):
    """The outcome of one inspection at each node of its mesh.

    Monotone wear needs no edge at a threshold: a state is left as it is, and its read-outs stop there.

    Attributes:
        silent: The chance of no alarm.
        kept: The chance that the unit stays in service, which confirmation can raise.
        below: Whether the level is at most the threshold.
        cut: Whether read-outs must stop at the threshold.
    """

    silent: Float[Array, " state"]
    kept: Float[Array, " state"]
    below: Bool[Array, " state"]
    cut: Bool[Array, ""]


class Inspections:
    """The inspections of a policy, in standard form. Kinds are numbered from the cheap to the perfect one."""

    def __init__(self, problem: Problem, policy: AnyPolicy, wear: Wear) -> None:
        self.policy, self.wear, self.d_cm = policy, wear, problem.d_cm
        self.listed = len(policy.times) if isinstance(policy, Schedule) else 1
        self.noises = noises_in_use(problem, policy)
        self.perfect = len(self.noises)
        self.sigma = self._of_each_kind("sigma") / problem.d_cm
        self.bias = self._of_each_kind("bias") / problem.d_cm
        self.growth = self._of_each_kind("growth")
        self.biased = [kind for kind, noise in enumerate(self.noises) if noise.bias is not None]
        self._only_mesh = None if isinstance(policy, Schedule) else self._mesh(jnp.array(1))

    def _of_each_kind(self, name: str) -> Float[Array, " kind"]:
        values = (getattr(noise, name) for noise in self.noises)
        return jnp.array([0.0 if value is None else value for value in values] + [0.0])

    def age(self, n: Int[Array, ""] | int) -> Real:
        return self.policy.age(jnp.asarray(n)) / self.wear.life

    def duration(self, n: Int[Array, ""]) -> Real:
        """From inspection n ≥ 1 to the next."""
        if isinstance(self.policy, Schedule):
            n = jnp.minimum(n, self.listed)
            return self.age(n + 1) - self.age(n)
        return self.policy.tau / self.wear.life

    def threshold(self, n: Int[Array, "*any"]) -> Real:
        return (
            self.policy.threshold(n) if isinstance(self.policy, Schedule) else self.policy.d_pm
        ) / self.d_cm

    def kind(self, n: Int[Array, "*any"]) -> Int[Array, "*any"]:
        return kind_of_inspection(self.policy, n)

    def mesh(self, n: Int[Array, ""]) -> Mesh:
        """The mesh for the state after inspection n. Only a schedule's depends on n."""
        return self._only_mesh or self._mesh(n)

    def _mesh(self, n: Int[Array, ""]) -> Mesh:
        resolution, threshold = self.wear.resolution, self.threshold(n)
        if resolution.layout == "whole":
            return Mesh(self.wear, None, threshold)
        if resolution.layout == "window":
            # False alarms add up over the inspections, so the window reaches further down than up.
            reach = (2 * resolution.surprise) ** 0.5 * np.array([-1.1, 0.9])
            inner = threshold + reach * jnp.where(self.sigma[0] > 0, self.sigma[0], 1e-3)
            return Mesh(self.wear, jnp.pad(jnp.clip(inner, 0, 1), 1, constant_values=(0, 1)), threshold)
        marks, rank = self._marks(n)
        inner = jnp.where(rank == np.arange(len(marks))[:, None], marks, 0).sum(-1)
        return Mesh(
            self.wear, jnp.concatenate([jnp.reshape(self._floor(), 1), inner, jnp.ones(1)]), threshold
        )

    def _floor(self) -> Real:
        return -self.wear.process.fall(self.wear.steadiness, self.wear.resolution.surprise)

    def _marks(self, n: Int[Array, ""]) -> tuple[Float[Array, " mark"], Int[Array, " mark"]]:
        """The levels at which a state jumps or turns, the threshold first, and the rank of each.

        Pieces are told apart by rank and not by level, which keeps derivatives right where marks coincide.
        """
        threshold = self.threshold(n)
        levels = [threshold, *(threshold - self.bias[kind] for kind in self.biased)]
        if isinstance(self.policy, Schedule):
            for back in range(1, min(self.wear.resolution.memory, self.listed - 1) + 1):
                older = jnp.maximum(jnp.minimum(n, self.listed) - back, 1)
                levels.append(
                    self.threshold(older) - (0 if self.policy.confirm else self.bias[self.kind(older)])
                )
        if not self.wear.process.monotone:
            levels.append(0.0)
        marks = jnp.clip(jnp.array(levels), self._floor(), 1)
        first_of_equals = np.tri(len(levels), k=-1, dtype=bool)
        return marks, ((marks < marks[:, None]) | ((marks == marks[:, None]) & first_of_equals)).sum(-1)

    def reading(self, mesh: Mesh, n: Int[Array, ""], kind: Int[Array, ""] | int) -> Reading:
        """Inspection n, if it is of this kind."""
        margin = self.threshold(n) - self.bias[kind] - mesh.nodes
        deviation = self.sigma[kind]
        sharp = deviation == 0
        if any(noise.growth is not None for noise in self.noises):
            sharp = sharp & (self.growth[kind] == 0)
            variance = deviation**2 + (self.growth[kind] * mesh.nodes) ** 2
            deviation = jnp.sqrt(jnp.where(sharp, 1, variance + 1e-24))
        silent = normal_cdf(margin / jnp.where(sharp, 1, deviation))
        if self.wear.resolution.layout != "pieces":
            silent = jnp.where(sharp | (np.arange(len(silent)) < mesh.window), 1, silent)
            return Reading(silent, silent, margin >= 0, sharp)
        _, rank = self._marks(n)
        piece = jnp.arange(len(silent)) // self.wear.resolution.nodes
        mark = [self.biased.index(k) + 1 if k in self.biased else 0 for k in range(self.perfect + 1)]
        silent = jnp.where(sharp, piece <= rank[np.array(mark)][kind], silent)
        below = piece <= rank[0]
        kept = jnp.where(below, 1, silent) if self.policy.confirm else silent
        return Reading(silent, kept, below, jnp.array(False))

    def are_resolved(self) -> Bool[Array, ""]:
        """Whether the nodes are close enough to see every gauge's alarm set in."""
        resolution = self.wear.resolution
        if resolution.layout != "whole":
            return jnp.array(True)
        turn = jnp.clip(self.threshold(jnp.array(1)) - self.bias, 0, 1)
        deviation = jnp.hypot(self.sigma, self.growth * turn)[:-1]
        # Cutting the read-outs stands for a noiseless gauge only if it acts just as the perfect one does.
        as_perfect = (self.sigma[0] == 0) & (self.growth[0] == 0) & (self.bias[0] == 0) & (self.perfect == 1)
        return jnp.all(deviation * resolution.nodes >= 1) | as_perfect
