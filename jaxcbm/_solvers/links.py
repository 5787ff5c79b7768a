"""The links of the paper's chain: what one interval and inspection do to a unit, given its last outcome.

A last outcome stands for the *free* density of the level, as if no unit were ever replaced, times the chance
of that outcome at each level. All chances here are joint with the last outcome, and not yet divided by it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._numerics.quadrature import Cumulative, dot, gauss_legendre, running_weights
from jaxcbm._numerics.special import normal_cdf
from jaxcbm._state.wear import FAILED, INSPECTED

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

    from jaxcbm._state.bridge import Bridge

# The outcomes that leave a unit in service. The last is that of a perfect inspection.
TRUE_NEGATIVE, FALSE_NEGATIVE, BELOW = range(3)


class Interval(NamedTuple):
    """The interval after an inspection.

    Attributes:
        rewards: After each outcome.
        missed_again: The chance of a false negative at both of its ends.
    """

    rewards: Float[Array, "*n outcome reward"]
    missed_again: Float[Array, "*n"]

    @property
    def chances(self) -> Float[Array, "*n outcome"]:
        """The chance of each outcome at its start."""
        return self.rewards[..., FAILED] + self.rewards[..., INSPECTED]


class Links(NamedTuple):
    """Inspection n, between two intervals. The chances are joint with a negative at inspection n - 1.

    Attributes:
        below: The level is at most the threshold.
        true_negative: So it is, and the reading is too.
        first_miss: A false negative follows a true one.
    """

    before: Interval
    below: Float[Array, "*n"]
    true_negative: Float[Array, "*n"]
    first_miss: Float[Array, "*n"]
    after: Interval


def first_interval(inspections: Bridge) -> Interval:
    """A new unit stands as one that was rightly passed."""
    rewards = inspections.wear.first_interval(inspections.age(1))
    return Interval(jnp.stack([rewards, jnp.zeros_like(rewards), rewards]), jnp.zeros(()))


def links(inspections: Bridge, n: Int[Array, " n"], before: Interval) -> Links:
    """The links of consecutive inspections, given the interval before the first of them."""
    below, true_negative, negative, after = jax.vmap(lambda n: _inspection(inspections, n))(n)
    before = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), before, after)
    return Links(before, below, true_negative, negative - true_negative - before.missed_again, after)


def _inspection(inspections: Bridge, n: Int[Array, ""]) -> tuple[Array, Array, Array, Interval]:
    wear, mesh = inspections.wear, inspections.mesh(n)
    age, duration = inspections.age(n), inspections.duration(n)
    clock, values = wear.span(age, duration).clock, wear.interval(age, duration, mesh.gaps)
    reading = inspections.reading(n, 0)
    below = mesh.read(clock, values, cut=True)
    # A noiseless gauge is silent up to the threshold, and misses nothing.
    heard = jnp.where(reading.cut, below, mesh.read(clock, values))
    rewards = jnp.stack([below * reading.silent, (heard - below) * reading.silent, below]).sum(-1)

    earlier = jnp.maximum(n - 1, 1)
    bridge = mesh.bridge(mesh, wear.span(inspections.age(earlier), duration))
    was_silent = jnp.where(n > 1, dot("ij,j->i", bridge, reading.silent), 1)
    was_below, was_heard = ((weights[FAILED] + weights[INSPECTED]) * was_silent for weights in (below, heard))
    missed = rewards[FALSE_NEGATIVE, FAILED] + rewards[FALSE_NEGATIVE, INSPECTED]
    return (
        was_below.sum(),
        (was_below * reading.silent).sum(),
        (was_heard * reading.silent).sum(),
        Interval(rewards, _missed_again(inspections, n, missed)),
    )


def _missed_again(inspections: Bridge, n: Int[Array, ""], missed: Float[Array, ""]) -> Float[Array, ""]:
    """The chance of false negatives at inspections n and n + 1, where that of the first is `missed`.

    The bridge cannot give it, since it needs a state without a jump. Both levels lie between the threshold
    and a top, above which the alarm is sure. One rule serves the first level's gap below that top and the
    increment, and integration by parts puts its distribution function in place of its singular density.
    """
    wear, threshold, count = inspections.wear, inspections.threshold(n), inspections.wear.resolution.points
    clock, step = wear.span(inspections.age(n), inspections.duration(n))
    sigma = jnp.where(inspections.sigma[0] > 0, inspections.sigma[0], 1)
    bottom = jnp.clip(threshold, 0, 1)
    width = jnp.clip(threshold + (2 * wear.resolution.surprise) ** 0.5 * sigma, 0, 1) - bottom

    rule = gauss_legendre(count, 2)
    # The last gap is the whole width.
    shares, heights = np.append(rule.nodes, 1), np.append(rule.nodes[::-1], 0)
    running = width * np.vstack([running_weights(count, 2), rule.weights])
    gaps = Cumulative(
        width * shares, width * rule.nodes, lambda values: dot("...q,pq->...p", values, running)
    )
    passes = 1 - wear.process.survival(wear.steadiness, step[None], jnp.ones(1), gaps)

    def margin(height: np.ndarray | float) -> Array:
        return (threshold - bottom - width * height) / sigma

    silent = normal_cdf(margin(heights))
    onset = jnp.exp(-(margin(heights[:, None] + rule.nodes) ** 2) / 2) / (sigma * (2 * np.pi) ** 0.5)
    again = silent - normal_cdf(margin(1.0)) * passes - dot("pq,q->p", running * onset, passes[:-1])
    density = wear.process.density(wear.steadiness, clock, bottom + width * heights[:-1])
    # Whatever the rule does not see of `missed` is a spike of the density, at the bottom.
    excess = width * (rule.weights * density * silent[:-1] * (again[:-1] - again[-1])).sum()
    return jnp.where(inspections.sigma[0] > 0, missed * again[-1] + excess, 0)
