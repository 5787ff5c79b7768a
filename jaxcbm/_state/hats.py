"""A value that is linear between nodes, and its expectation after a step of wear or of noise.

Dynamic programming meets kinks at unknown levels, which rule out the polynomials of the other
discretisations. The weights of hat functions are never negative, and their error falls as the square of the
nodes' spacing. Nodes are *gaps* below failure, even in their square root, as the wear's deviation is.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._numerics.quadrature import Cumulative, dot, gauss_legendre, partial_weights, running_weights
from jaxcbm._numerics.special import normal_cdf

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

    from jaxcbm._model.process import Process
    from jaxcbm._model.record import Real

_GRADING = 2
# The first node stands this share of a spacing from failure, where no unit works.
_FIRST = 1e-3


def _weights(gaps: Float[Array, " node"], total: Array, excess: Float[Array, "*b node"]) -> Array:
    """The hats' expectations, from the total mass and the expected excess of the gap over each node."""
    beyond = -jnp.diff(excess) / jnp.diff(gaps)
    return -jnp.diff(beyond, prepend=total[..., None], append=jnp.zeros_like(total)[..., None])


def normal_weights(
    gaps: Float[Array, " node"], mean: Float[Array, "*b"], variance: Float[Array, "*b"], *, working: bool
) -> Float[Array, "*b node"]:
    """The expectations of the hats on any rising gaps under normal laws, over `working` units if so."""
    deviation = jnp.sqrt(variance + 1e-30)[..., None]
    z = (mean[..., None] - gaps) / deviation
    excess = deviation * (z * normal_cdf(z) + jnp.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
    total = normal_cdf(mean[..., None] / deviation) if working else jnp.ones_like(deviation)
    return _weights(gaps, total[..., 0], excess)


class Hats(NamedTuple):
    """So many `nodes`, of which the one at index `new` is a new unit's. Those beyond it lie below level 0."""

    nodes: int
    new: Real

    @property
    def gaps(self) -> Float[Array, " node"]:
        return (np.maximum(np.arange(self.nodes), _FIRST) / self.new) ** 2

    def locate(self, gap: Float[Array, "*b"]) -> tuple[Int[Array, "*b"], Float[Array, "*b"]]:
        """The node before each gap, and the weight of the one after it."""
        square = jnp.clip(gap * self.new**2, 0, (self.nodes - 1) ** 2)
        before = jnp.minimum(jnp.floor(jnp.sqrt(square)), self.nodes - 2)
        return before.astype(jnp.int32), (square - before**2) / (2 * before + 1)

    def at(self, gap: Float[Array, "*b"]) -> Float[Array, "*b node"]:
        """Each hat function at these gaps."""
        before, share = self.locate(gap)
        return jnp.maximum(1 - abs((before + share)[..., None] - np.arange(self.nodes)), 0)

    def lasting(
        self, process: type[Process], steadiness: Real, steps: Float[Array, "*b"], points: int
    ) -> Float[Array, "*b node"]:
        """The chance of lasting each clock step from each node."""
        widest = self.gaps[-1]
        upto = widest * partial_weights(self.gaps / widest, points, _GRADING)
        nodes = widest * gauss_legendre(points, _GRADING).nodes
        gap = Cumulative(self.gaps, nodes, lambda values: dot("...q,pq->...p", values, upto))
        lasted = process.survival(steadiness, steps[..., None], jnp.ones_like(steps)[..., None], gap)
        return jnp.where(steps[..., None] > 0, jnp.clip(lasted, 0, 1), 1)

    def after_wear(
        self,
        process: type[Process],
        steadiness: Real,
        steps: Float[Array, "*b"],
        gap: Float[Array, ""],
        lasted: Float[Array, "*b"],
        points: int,
    ) -> Float[Array, "*b node"]:
        """The expectations over the units that last each clock step from this gap.

        In units of its own gap, such a unit is a new one, whose law is the process's `below`.
        """
        rule, increments = gauss_legendre(points, _GRADING), 1 - self.gaps / gap

        def below(levels: Array) -> Array:
            running = running_weights(points, _GRADING)
            upto = Cumulative(levels, levels, lambda values: dot("...q,pq->...p", values, running))
            return process.below(steadiness * gap, steps / gap, upto)

        excess = dot(
            "...q,pq->...p", below(jnp.asarray(rule.nodes)), partial_weights(increments, points, _GRADING)
        )
        if not process.monotone:
            fall = jax.lax.stop_gradient(self.gaps[-1] / gap)
            upto = fall * partial_weights(1 + increments / fall, points, _GRADING)
            excess += dot("...q,pq->...p", below(-fall * rule.nodes[::-1]), upto)
        moved = _weights(self.gaps, lasted, gap * excess)
        return jnp.where(steps[..., None] > 0, moved, self.at(gap))
