"""Nyström's method, for wear whose transition density is smooth: a state is the density of the level.

One set of nodes and one matrix serve every threshold and gauge. An inspection is only a vector of weights, by
product integration: the integral of each node's Lagrange polynomial times the chance of no alarm. That is
exact for a jump, and for noise of any size.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._numerics.quadrature import Cumulative, dot, gauss_legendre, lagrange_basis
from jaxcbm._state.inspections import Inspections, Reading, Step

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jaxcbm._model.policy import AnyPolicy
    from jaxcbm._model.problem import Problem
    from jaxcbm._model.process import Process
    from jaxcbm._model.record import Real
    from jaxcbm._state.wear import Wear

# The nodes of the rule on each side of an alarm's midpoint, beyond those that the polynomials need.
_ALARM_NODES = 12
# The share of the tail cut-off that the lowest level has. A unit that is moved up loses little of its life.
_DEPTH_SHARE = 0.75


def depth(process: Process | type[Process], steadiness: Real, cutoff: float) -> Real:
    """How far the nodes reach below level 0. Units that fall further are moved up, not lost."""
    return process.fall(steadiness, _DEPTH_SHARE * cutoff)


def _no_integral(values: Array) -> Array:
    raise NotImplementedError("Nyström's method needs a process whose `survival` has a closed form")


class Nystrom(Inspections):
    """The inspections of a policy, on Gauss–Legendre nodes from the lowest likely level up to failure."""

    def __init__(self, problem: Problem, policy: AnyPolicy, wear: Wear) -> None:
        super().__init__(problem, policy, wear)
        rule = gauss_legendre(wear.resolution.nodes)
        self.low = jax.lax.stop_gradient(-depth(wear.process, wear.steadiness, wear.resolution.surprise))
        self.width = 1 - self.low
        self.nodes, self.weights = self.low + self.width * rule.nodes, self.width * rule.weights

    def prepare(self) -> None:
        thresholds = jnp.broadcast_to(self.threshold(np.arange(1, self.listed + 1)), self.listed)
        self._readings = jax.vmap(self._of_every_kind)(thresholds)

    def _of_every_kind(self, threshold: Array) -> Reading:
        """The outcomes at this threshold, with the kinds along a first axis."""
        below = self._product_weights(self.low, threshold, lambda _: 1.0)

        def of_gauge(kind: Array) -> Reading:
            silent = self._silent_above(self.low, threshold, kind)
            confirmed = self._silent_above(threshold, threshold, kind)
            if self.policy.confirm:
                return Reading(silent, confirmed, below, below, jnp.array(False))
            return Reading(silent, silent, below, silent - (confirmed - below), jnp.array(False))

        perfect = Reading(below, below, below, below, jnp.array(False))
        gauges = jax.vmap(of_gauge)(jnp.arange(self.perfect))
        return jax.tree.map(lambda some, last: jnp.concatenate([some, last[None]]), gauges, perfect)

    def _silent_above(self, floor: Real, threshold: Array, kind: Array) -> Float[Array, " state"]:
        """The factors for a chance that is 1 up to `floor`, and that of no alarm from there on."""
        turn = threshold - self.bias[kind]
        widest = self.sigma[kind] + self.growth[kind] * jnp.maximum(1, -self.low)
        reach = jax.lax.stop_gradient((2 * self.wear.resolution.surprise) ** 0.5 * widest)
        start, middle, end = (jnp.maximum(level, floor) for level in (turn - reach, turn, turn + reach))

        def chance(level: Array) -> Array:
            return jnp.where(np.arange(3)[:, None] == 0, 1, self.silence(kind, threshold, level))

        lows, highs = jnp.stack([self.low, start, middle]), jnp.stack([start, middle, end])
        return self._product_weights(lows, highs, chance)

    def _product_weights(
        self, low: Real, high: Real, chance: Callable[[Array], Real]
    ) -> Float[Array, " state"]:
        """The factors on a state that stand for a function of the level, summed over some intervals."""
        count = len(self.nodes)
        rule = gauss_legendre(count // 2 + _ALARM_NODES)
        low, high = (jnp.clip(edge, self.low, 1).reshape(-1, 1) for edge in (low, high))
        level = low + (high - low) * rule.nodes
        basis = lagrange_basis((level - self.low) / self.width, count)
        return dot("iq,iqj->j", (high - low) * rule.weights * chance(level), basis) / self.weights

    def _gaps(self, levels: Array) -> Cumulative:
        return Cumulative(1 - levels, 1 - levels, _no_integral)

    def free(self, n: Int[Array, ""] | int) -> Float[Array, " state"]:
        if isinstance(n, int) and n == 0:  # the first transition starts from level 0, whatever the node
            return jnp.ones_like(self.nodes) / self.width
        return self.wear.process.density(self.wear.steadiness, self.wear.clock(self.age(n)), self.nodes)

    def step(self, n: Int[Array, ""]) -> Step:
        wear, before = self.wear, jnp.maximum(n - 1, 1)
        later = wear.span(self.age(before), self.duration(before)).step
        step, start = jnp.where(n > 1, later, wear.clock(self.age(1))), jnp.where(n > 1, self.nodes, 0)
        density = wear.process.transition(wear.steadiness, step, start, self.nodes[:, None])
        # Each column is scaled to its exact mass, which keeps a step stable that is too short for the nodes.
        exact = wear.process.survival(wear.steadiness, step[None], jnp.ones(1), self._gaps(start))
        seen = dot("i,ij->j", self.weights, density)
        scale = jnp.where(seen > 1e-6, exact / jnp.maximum(seen, 1e-6), 1)
        rewards = self.weights * wear.interval(self.age(n), self.duration(n), self._gaps(self.nodes))
        return Step(density * (scale * self.weights), rewards, rewards, mass=self.weights)

    def reading(self, n: Int[Array, ""], kind: Int[Array, ""] | int) -> Reading:
        row = 0 if self.listed == 1 else jnp.minimum(n, self.listed) - 1
        return jax.tree.map(lambda table: table[row, kind], self._readings)

    def sees_steps(self) -> Bool[Array, ""]:
        # At the nominal life, a step's standard deviation must be as wide as the mean gap between nodes.
        step = self.wear.span(1.0, self.duration(jnp.array(self.listed))).step
        return jnp.sqrt(step / self.wear.steadiness) * len(self.nodes) >= self.width

    def truncation_error(self) -> Real:
        return math.exp(-_DEPTH_SHARE * self.wear.resolution.surprise) / jnp.maximum(self.wear.steadiness, 1)
