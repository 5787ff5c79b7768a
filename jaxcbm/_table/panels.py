"""A panel: the totals at Gauss's nodes in a rectangle of log tau and d_pm, for every node of a box.

This file reads one: its interpolant, and that interpolant's error along each axis.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcbm._numerics.quadrature import dot, gauss_legendre, lagrange_basis, to_chebyshev
from jaxcbm._runtime.tracing import namespace

if TYPE_CHECKING:
    from jaxtyping import Array, Float

# The nodes along log tau, and along d_pm.
NODES = 24, 25
# How far above a rectangle, or above failure, the pole of its thresholds lies: a share of its height.
_POLE = 0.4
# The ratio of one Chebyshev coefficient to the one before is taken to lie between these.
_DECAY = 0.25, 0.8
# Coefficients that fall slowly over the upper half of the degrees tell of a branch point at an end. The last
# ones then understate the error there, by up to so much times the fourth power of their ratio.
_AT_A_BRANCH = 10


class Rectangle(NamedTuple):
    """Its corners are points: (log(tau / nominal life), d_pm / d_cm).

    Totals turn fastest where the threshold nears the failure level, and have a branch point there. So the
    thresholds' nodes are those of the logarithm of their distance from a pole a little above it.
    """

    low: Float[Array, "2"]
    high: Float[Array, "2"]

    def _pole(self) -> tuple[Any, Any, Any]:
        """The pole, the lowest threshold's distance from it, and the logarithm of the highest's over that."""
        xp, low, high = namespace(), self.low[1], self.high[1]
        pole = xp.maximum(high, 1) + _POLE * (high - low)
        return pole, pole - low, xp.log((pole - high) / (pole - low))

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        (along, across), (pole, furthest, span) = (gauss_legendre(n).nodes for n in NODES), self._pole()
        intervals = self.low[0] + (self.high[0] - self.low[0]) * along
        return np.asarray(intervals), pole - furthest * np.exp(span * across)

    def place(self, point: Float[Array, "2"]) -> Float[Array, "2"]:
        """From 0 to 1 along each axis, in the measure of its nodes."""
        pole, furthest, span = self._pole()
        along = (point[0] - self.low[0]) / (self.high[0] - self.low[0])
        return jnp.stack([along, jnp.log((pole - point[1]) / furthest) / span])

    def bases(self, point: Float[Array, "2"]) -> list[Array]:
        return bases(self.place(point), NODES)


class Panel(NamedTuple):
    """A panel, for one m. With interest, `version` holds the present values and then the plain totals.

    Attributes:
        gaps: At each corner of the box, how far the lower-order rule is from each total, and then the chance
            that is `left`.
    """

    rectangle: Rectangle
    totals: Float[Array, "node version total tau d_pm"]
    gaps: Float[Array, "corner version gap tau d_pm"]

    def of_wear(self, place: Array, counts: Sequence[int]) -> Float[Array, "version total tau d_pm"]:
        """The totals of the problem at this place in the box."""
        return dot("n,n...->...", product(bases(place, counts)), self.totals) if counts else self.totals[0]

    def gaps_at(self, place: Array, point: Array) -> Float[Array, "version gap"]:
        """The mean of the `gaps` near a problem and a point."""
        near = product([basis**2 / (basis**2).sum() for basis in self.rectangle.bases(point)])
        at_corners = dot("p,cvgp->cvg", near, self.gaps.reshape(*self.gaps.shape[:-2], -1))
        return (product([jnp.stack([1 - share, share]) for share in place])[:, None, None] * at_corners).sum(
            0
        )

    def with_errors(
        self, own: Array, place: Array, counts: Sequence[int], point: Array
    ) -> tuple[Float[Array, "version total"], Float[Array, "3 version total"]]:
        """The totals at a point, from those `of_wear`, and their errors along log tau, d_pm and the box."""
        within, (along, across) = self.rectangle.place(point), self.rectangle.bases(point)
        by_tau, by_d_pm = (own * across).sum(-1), (own * along[:, None]).sum(-2)
        totals = (by_tau * along).sum(-1)
        of_box, lines = jnp.zeros_like(totals), bases(place, counts)
        if counts:
            flat = self.totals.reshape(*self.totals.shape[:-2], -1)
            nodes = jnp.moveaxis(dot("p,nvtp->nvt", product([along, across]), flat), 0, -1)
        for axis, count in enumerate(counts):
            others = product([jnp.ones(count) if at == axis else line for at, line in enumerate(lines)])
            rest = tuple(2 + at for at in range(len(counts)) if at != axis)
            of_box += _tail((nodes * others).reshape(*totals.shape, *counts).sum(rest), place[axis])
        return totals, jnp.stack([_tail(by_tau, within[0]), _tail(by_d_pm, within[1]), of_box])


def bases(place: Array, counts: Sequence[int]) -> list[Array]:
    """The Lagrange polynomials along each axis."""
    return [lagrange_basis(place[axis], count) for axis, count in enumerate(counts)]


def product(factors: Sequence[Array]) -> Array:
    """Their outer product, flat, with the last running fastest."""
    return functools.reduce(lambda flat, factor: (flat[:, None] * factor).ravel(), factors, jnp.ones(1))


def _tail(values: Float[Array, "*b node"], place: Array) -> Float[Array, "*b"]:
    """The error at a place of the polynomial through these values, if its coefficients go on falling."""
    count = values.shape[-1]
    middle = max(min(count // 2 - 2, count - 5), 0)
    degrees = [middle, middle + 1, *range(count - 4, count)]
    sizes = abs((values[..., None, :] * to_chebyshev(count)[degrees]).sum(-1))
    earlier, before, last = (sizes[..., at] + sizes[..., at + 1] + 1e-30 for at in (0, 2, 4))
    decay = jnp.clip(jnp.sqrt(last / before), *_DECAY)
    left_out = jnp.maximum(sizes[..., 5], decay * sizes[..., 4]) * decay / (1 - decay)
    # Gauss's nodes leave a larger error at the ends than in the middle, as Legendre's polynomial is larger.
    square = 1 / jnp.maximum(4 * jnp.sqrt(jnp.maximum(place * (1 - place), 0)), 4 / (np.pi * count))
    slowness = jnp.minimum(before / earlier, 1) ** (4 / max(count - 4 - middle, 1))
    return 2 * left_out * jnp.sqrt(square) * (1 + _AT_A_BRANCH * slowness * square)
