"""The discretisation that serves any wear: a state is the chance of no alarm so far, given the level now.

All that is singular lies in the free density, which is known. The transition is the *bridge*: the law of the
earlier level, given the later one. In the whole layout all thresholds share it; in the others none do.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from jaxcbm._model.policy import AnyPolicy, Schedule
from jaxcbm._state.inspections import Inspections, Reading, Step
from jaxcbm._state.mesh import Mesh

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jaxcbm._model.problem import Problem
    from jaxcbm._model.record import Real
    from jaxcbm._state.wear import Wear


class Bridge(Inspections):
    """The inspections of a policy, on a mesh in the whole, window or pieces layout."""

    def __init__(self, problem: Problem, policy: AnyPolicy, wear: Wear) -> None:
        super().__init__(problem, policy, wear)
        self.biased = [kind for kind, noise in enumerate(self.noises) if noise.bias is not None]
        self._only_mesh = None if isinstance(policy, Schedule) else self._mesh(jnp.array(1))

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

    def free(self, n: Int[Array, ""] | int) -> Float[Array, " state"]:
        return jnp.ones(self.mesh(jnp.array(1)).nodes.shape)

    def step(self, n: Int[Array, ""]) -> Step:
        wear, mesh = self.wear, self.mesh(n)
        age, duration = self.age(n), self.duration(n)
        # The state starts as all ones, which any bridge keeps, so the first inspection borrows the second's.
        before = jnp.maximum(n - 1, 1)
        bridge = mesh.bridge(self.mesh(before), wear.span(self.age(before), self.duration(before)))
        clock, values = wear.span(age, duration).clock, wear.interval(age, duration, mesh.gaps)
        if wear.resolution.layout == "pieces":
            rewards = mesh.read(clock, jnp.pad(values, ((0, 1), (0, 0)), constant_values=1))
            return Step(bridge, rewards[:-1], rewards[:-1], mass=rewards[-1])
        return Step(bridge, mesh.read(clock, values), mesh.read(clock, values, cut=True))

    def reading(self, n: Int[Array, ""], kind: Int[Array, ""] | int) -> Reading:
        mesh, threshold, sharp = self.mesh(n), self.threshold(n), self.sharp[kind]
        silent = self.silence(kind, threshold, mesh.nodes)
        if self.wear.resolution.layout != "pieces":
            silent = jnp.where(sharp | (np.arange(len(silent)) < mesh.window), 1, silent)
            below = jnp.where(mesh.nodes <= threshold, 1.0, 0.0)
            return Reading(silent, silent, below, silent * below, sharp)
        _, rank = self._marks(n)
        piece = jnp.arange(len(silent)) // self.wear.resolution.nodes
        mark = [self.biased.index(k) + 1 if k in self.biased else 0 for k in range(self.perfect + 1)]
        silent = jnp.where(sharp, piece <= rank[np.array(mark)][kind], silent)
        below = jnp.where(piece <= rank[0], 1.0, 0.0)
        kept = jnp.where(piece <= rank[0], 1, silent) if self.policy.confirm else silent
        return Reading(silent, kept, below, kept * below, jnp.array(False))

    def sees_alarms(self) -> Bool[Array, ""]:
        resolution = self.wear.resolution
        if resolution.layout != "whole":
            return jnp.array(True)
        turn = jnp.clip(self.threshold(jnp.array(1)) - self.bias, 0, 1)
        deviation = jnp.hypot(self.sigma, self.growth * turn)[:-1]
        return jnp.all(deviation * resolution.nodes >= 1) | self.is_like_perfect()
