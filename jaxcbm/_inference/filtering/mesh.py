"""Nodes on a window of levels, with the quadrature and the interpolation that go with them."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcbm._numerics.quadrature import dot, gauss_legendre
from jaxcbm._numerics.special import is_double, off_zero, per_precision

if TYPE_CHECKING:
    from jaxtyping import Array, Float

_STENCIL = 6


class GradedMesh(NamedTuple):
    """Levels `low` + offset up to `width`, which crowd toward two poles, one `under` it and one `over` it.

    They are even in the logarithm of their distances' ratio. A *place* on the mesh is from 0 to 1.
    """

    low: Array
    width: Array
    under: Array
    over: Array

    def _span(self, start: Array | float, length: Array) -> Array:
        """How much that logarithm rises over a length."""
        near, far = (
            length / (self.under + start),
            length / (self.over + off_zero(self.width - start - length)),
        )
        return jnp.log1p(near + far + near * far)

    def _length(self, start: Array | float, span: Array) -> Array:
        """The inverse of `_span`."""
        near, far, growth = self.under + start, self.over + self.width - start, jnp.expm1(span)
        return near * growth / (1 + near / far * (1 + growth))

    def offset(self, place: np.ndarray) -> Array:
        return self._length(0, place * self._span(0, self.width))

    def place(self, offset: Array) -> Array:
        return self._span(0, offset) / self._span(0, self.width)

    def rule(self, start: Array, end: Array, count: int) -> tuple[Array, Array, Array, Array]:
        """Nodes between two offsets: their distances from each, their places, and their weights."""
        nodes, weights = gauss_legendre(count, 1)
        start, length = start[..., None], off_zero(end - start)[..., None]
        span = self._span(start, length)
        above = self._length(start, span * nodes)
        below = length - above if is_double() else self._length(start + above, span * nodes[::-1].copy())
        near = self.under + start + above
        slope = near * (1 - near * (1 / (self.under + self.width + self.over)))
        place = self.place(start) + span / self._span(0, self.width) * nodes
        return above, below, place, slope * span * weights


@per_precision
def _stencils(count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each cell between the nodes, the nearest nodes, and the map from their values to a polynomial."""
    cell = np.arange(count + 1)
    nodes = np.clip(cell - _STENCIL // 2, 0, count - _STENCIL)[:, None] + np.arange(_STENCIL)
    return nodes, np.linalg.inv((nodes + 0.5 - cell[:, None])[..., None] ** np.arange(_STENCIL))


def interpolated(values: Float[Array, " node"], place: Array) -> Array:
    """By local polynomials, so that a value that a window's edge has spoiled does no harm further in."""
    count = len(values)
    nodes, to_powers = _stencils(count)
    padded = jnp.concatenate([2 * values[:1] - values[1:2], values, 2 * values[-1:] - values[-2:-1]])
    ceiling = jnp.maximum(padded[:-1], padded[1:]) + 2
    powers = dot("cpn,cn->cp", to_powers, values[nodes])
    position = jnp.clip(place, 0, 1) * count
    cell = jnp.round(position).astype(jnp.int32)
    terms, value = powers.at[cell].get(mode="clip"), jnp.zeros_like(position)
    for degree in reversed(range(_STENCIL)):
        value = value * (position - cell) + terms[..., degree]
    return jnp.minimum(value, ceiling.at[cell].get(mode="clip"))
