"""Piecewise polynomials in the level, on which the engine holds the chance of no alarm so far.

A *state* is that chance on the nodes of the live pieces. Below them may lie a settled piece, on which it is
one number, the state's first entry. Above them may lie a piece that no unit in service reaches.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcbm._numerics.quadrature import (
    Cumulative,
    dot,
    gauss_legendre,
    lagrange_sums,
    lagrange_values,
    partial_weights,
    running_weights,
    table,
    to_chebyshev,
)
from jaxcbm._numerics.special import off_zero, per_precision

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.record import Real
    from jaxcbm._state.wear import Span, Wear

# Rewards are singular at level 0 and at failure. Graded twice, their error falls as points^-8.
_GRADING = 2


def coordinate(share: Real, crowded: bool) -> Real:
    """The variable on [-1, 1] in which a state is a polynomial, at this share of its piece.

    A `crowded` one stretches both ends as a square root does, for states that turn sharply at an edge.
    """
    root: Any = np.sqrt if isinstance(share, np.ndarray) else jnp.sqrt
    return root(share) - root(1 - share) if crowded else 2 * share - 1


def node_shares(count: int, crowded: bool) -> np.ndarray:
    """Where in its piece each node lies."""
    roots = 2 * gauss_legendre(count).nodes - 1
    return (1 + roots * (np.sqrt(2 - roots**2) if crowded else 1)) / 2


def _point_shares(count: int) -> np.ndarray:
    return np.concatenate([[0.0], gauss_legendre(count, _GRADING).nodes, [1.0]])


@per_precision
def _interpolation(points: int, nodes: int, crowded: bool) -> Float[np.ndarray, "point node"]:
    return lagrange_values((coordinate(_point_shares(points), crowded) + 1) / 2, nodes)


@per_precision
def _to_the_top(points: int) -> Float[np.ndarray, "start point"]:
    """Row i holds the weights of the integral from point i to the end of its piece."""
    whole = gauss_legendre(points, _GRADING).weights
    rows = np.vstack([0 * whole, running_weights(points, _GRADING), whole])
    return np.pad(rows, ((0, 0), (1, 1)))[::-1, ::-1]


@per_precision
def _scaling(count: int) -> Float[np.ndarray, "degree later earlier"]:
    """The Chebyshev coefficients, in the share b, of each Lagrange polynomial at b times each node."""
    nodes = gauss_legendre(count).nodes
    return np.tensordot(to_chebyshev(count), lagrange_values(np.outer(nodes, nodes), count), 1)


class _Reach(NamedTuple):
    """A rule for the levels up to some point: the edges as far as it goes, and its weights."""

    ends: Float[Array, " edge"]
    weights: Float[Array, "piece point"]
    on_basis: Float[Array, "live_piece node point"]


class Mesh:
    """Pieces between `edges`, the last of which is failure. Without them, one piece holds every level.

    Attributes:
        nodes: The level of each entry of a state.
        points: The levels at which each piece has its rewards: its two ends, and a graded rule between them.
        gaps: The same points as distances below failure.
    """

    def __init__(self, wear: Wear, edges: Float[Array, " edge"] | None, threshold: Real) -> None:
        resolution, window = wear.resolution, wear.resolution.layout == "window"
        self.wear, self.window, self.whole = wear, window, edges is None
        self.edges = jnp.array([0.0, 1.0]) if edges is None else edges
        self.low, self.width = self.edges[:-1, None], jnp.diff(self.edges)[:, None]
        self.live = slice(1, 2) if window else slice(0, len(self.low))
        # A scale-free bridge keeps the state smooth up to level 0, unless a threshold cuts it.
        self.crowded = not (wear.process.scale_free and (window or self.whole))
        nodes = (self.low + self.width * node_shares(resolution.nodes, self.crowded))[self.live]
        self.nodes = jnp.pad(nodes.ravel(), (int(window), 0))
        shares = _point_shares(resolution.points)
        self.points = self.low + self.width * shares
        gaps = (1 - self.edges[1:, None] + self.width * shares[::-1]).ravel()
        self.gaps = Cumulative(gaps, gaps, self._integral_from_failure)

        self._basis = _interpolation(resolution.points, resolution.nodes, self.crowded)
        self._all = self._cut = self._reach(
            self.edges, gauss_legendre(resolution.points, _GRADING).weights[None]
        )
        if resolution.layout != "pieces":
            upto = ((threshold - self.low) / off_zero(self.width))[:, 0]
            ends = jnp.where(self.edges <= threshold, self.edges, threshold)
            self._cut = self._reach(ends, partial_weights(upto, resolution.points, _GRADING))

    def _reach(self, ends: Array, shares: Real) -> _Reach:
        weights = self.width * jnp.pad(shares, ((0, 0), (1, 1)))
        return _Reach(ends, weights, weights[self.live, None] * table(self._basis.T))

    def _integral_from_failure(self, values: Array) -> Array:
        by_piece = values.reshape(*values.shape[:-1], *self.points.shape)
        within = self.width * dot("...q,sq->...s", by_piece, _to_the_top(self.wear.resolution.points))
        if not self.whole:
            above = np.triu(np.ones((len(self.low),) * 2), 1)
            within = within + (within[..., None, :, 0] * above).sum(-1)[..., None]
        return within.reshape(values.shape)

    def read(
        self, clock: Real, values: Float[Array, "reward point"], *, cut: bool = False
    ) -> Float[Array, "reward state"]:
        """Weights on a state for the integral of state × free density × values, `cut` at the threshold."""
        wear, (ends, weights, on_basis) = self.wear, self._cut if cut else self._all

        def by_piece(values: Array) -> Array:
            return dot("pq,pq->p", values.reshape(weights.shape), weights)

        levels = self.points.ravel()
        cumulative = Cumulative(ends, levels, lambda values: jnp.pad(jnp.cumsum(by_piece(values)), (1, 0)))
        density = wear.process.density(wear.steadiness, clock, levels)
        # Early on, the density is a spike at 0 that no rule sees. What a piece's rule misses of its true
        # mass is put on its end that is nearest to 0.
        missed = jnp.diff(wear.process.below(wear.steadiness, clock, cumulative)) - by_piece(density)
        values = values.reshape(-1, *weights.shape)
        weighted = values * density.reshape(weights.shape)

        basis, live = self._basis, self.live
        on_end = values[:, :, :1] * basis[0]
        if not wear.process.monotone:
            on_end = jnp.where(self.low < 0, values[:, :, -1:] * basis[-1], on_end)
        on_nodes = dot("kpq,pnq->kpn", weighted[:, live], on_basis)
        on_nodes = (on_nodes + (missed[:, None] * on_end)[:, live]).reshape(len(values), -1)
        if not self.window:
            return on_nodes
        settled = (weighted[:, 0] * weights[0]).sum(-1) + missed[0] * values[:, 0, 0]
        return jnp.concatenate([settled[:, None], on_nodes], axis=1)

    def bridge(self, earlier: Mesh, span: Span) -> Float[Array, "state earlier_state"]:
        """Takes a state at the start of a span to its mean, given the level at the span's end."""
        process, steadiness, count = self.wear.process, self.wear.steadiness, self.wear.resolution.nodes
        if self.whole and process.scale_free:
            return dot("k,kij->ij", process.bridge_moments(steadiness, *span, count), _scaling(count))

        reached = slice(0, self.live.stop)
        level = self.nodes[int(self.window) :, None, None]
        low, high, width = earlier.low[reached], earlier.edges[1:, None][reached], earlier.width[reached]
        rule = gauss_legendre(count + 8 * process.bridge_grading, process.bridge_grading)
        floor = low if process.monotone else low.at[0].add(-1e3)
        at, weight = process.bridge(steadiness, *span, level, floor, high, rule)
        total = weight.sum((1, 2), keepdims=True)
        if process.monotone:
            # A short step is nearly all spikes, at no increment and at all of it. Weights on these two points
            # make the rule exact for straight lines.
            mean_share = (weight * at).sum((1, 2), keepdims=True) / off_zero(level)
            no_increment = span.clock / (span.clock + span.step) - mean_share
            home = (low < level) & (level <= high)
            bottom = (low <= 0) & (high > 0)
            spikes = jnp.concatenate([no_increment * home, (1 - total - no_increment) * bottom], axis=-1)
            ends = jnp.broadcast_to(level * np.array([1.0, 0.0]), spikes.shape)
            at, weight = jnp.concatenate([at, ends], axis=-1), jnp.concatenate([weight, spikes], axis=-1)
        else:
            weight = weight / off_zero(total)

        # A square root's slope is infinite at 0, so shares stop just short of the ends.
        eps = jnp.finfo(at.dtype).eps
        share = jnp.clip((at - low) / off_zero(width), eps**1.5, 1 - eps)[:, self.live]
        matrix = lagrange_sums(coordinate(share, self.crowded), weight[:, self.live], count)
        matrix = matrix.reshape(len(level), -1)
        if not self.window:
            return matrix
        from_settled = jnp.pad(1 - matrix.sum(-1), (1, 0), constant_values=1)
        return jnp.concatenate([from_settled[:, None], jnp.pad(matrix, ((1, 0), (0, 0)))], axis=1)
