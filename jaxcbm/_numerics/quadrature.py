"""Gauss–Legendre rules on [0, 1], graded toward both ends, and running integrals on their nodes.

A rule's *grading* is how often the map v → sin²(πv/2) is applied to its nodes. Each application turns an
endpoint singularity x^a into v^(2a+1). The map has no poles, and its inverse is closed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, legendre

from jaxcbm._numerics.special import per_precision

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int


def dot(subscripts: str, *operands: Any) -> Array:
    """`einsum` at full precision: a GPU would otherwise round float32 to TF32."""
    operands = tuple(table(x) if isinstance(x, np.ndarray) else x for x in operands)
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def table(values: np.ndarray) -> Array:
    """A constant that the compiler takes as it is. Folding operations into a large one takes it minutes."""
    return jax.lax.optimization_barrier(jnp.asarray(values))


class Rule(NamedTuple):
    """Symmetric nodes and weights on [0, 1]. Reversed, the nodes are 1 - nodes without its rounding."""

    nodes: np.ndarray
    weights: np.ndarray


@per_precision
def gauss_legendre(count: int, grading: int = 0) -> Rule:
    """The rule with this many nodes."""
    roots, weights = legendre.leggauss(count)
    nodes, weights = (roots + 1) / 2, weights / 2
    for _ in range(grading):
        weights = weights * np.pi / 2 * np.sin(np.pi * np.minimum(nodes, nodes[::-1]))
        nodes = np.sin(np.pi / 2 * nodes) ** 2
    return Rule(nodes, weights)


def graded(v: Float[Array, "*any"], grading: int) -> Float[Array, "*any"]:
    """Where the grading takes points of [0, 1]."""
    for _ in range(grading):
        v = jnp.sin(np.pi / 2 * v) ** 2
    return v


def ungraded(x: Float[Array, "*any"], grading: int) -> Float[Array, "*any"]:
    """The inverse of the grading, onto [-1, 1]. Its slope is infinite at the ends, so it stops just short."""
    eps = jnp.finfo(jnp.result_type(x)).eps
    x = jnp.clip(x, eps**1.5, 1 - eps)
    for _ in range(grading):
        x = 2 / np.pi * jnp.arctan2(jnp.sqrt(x), jnp.sqrt(1 - x))
    return 2 * x - 1


@per_precision
def to_chebyshev(count: int) -> Float[np.ndarray, "degree node"]:
    """Takes values on the nodes to the Chebyshev coefficients of their interpolant."""
    return np.linalg.inv(chebyshev.chebvander(2 * gauss_legendre(count).nodes - 1, count - 1))


@per_precision
def _to_antiderivative(count: int, grading: int) -> Float[np.ndarray, "degree node"]:
    slope = gauss_legendre(count, grading).weights / gauss_legendre(count).weights
    return chebyshev.chebint(to_chebyshev(count), lbnd=-1, scl=0.5) * slope


@per_precision
def running_weights(count: int, grading: int) -> Float[np.ndarray, "upto node"]:
    """Row i holds the weights of the integral from 0 to node i."""
    at_nodes = chebyshev.chebvander(2 * gauss_legendre(count).nodes - 1, count)
    return at_nodes @ _to_antiderivative(count, grading)


def partial_weights(upto: Float[Array, "*any"], count: int, grading: int) -> Float[Array, "*any node"]:
    """The weights of the integral from 0 to `upto`, which may lie outside [0, 1]."""
    inside = 1 - jnp.finfo(jnp.result_type(upto)).eps
    angle = jnp.arccos(jnp.clip(ungraded(upto, grading), -inside, inside))
    polynomials = jnp.cos(angle[..., None] * np.arange(count + 1.0))
    weights = dot("...k,kq->...q", polynomials, _to_antiderivative(count, grading))
    upto = upto[..., None]
    return jnp.where(upto >= 1, gauss_legendre(count, grading).weights, jnp.where(upto <= 0, 0, weights))


def _chebyshev(x: Any, count: int) -> list[Any]:
    terms = [0 * x + 1, x]
    while len(terms) < count:
        terms.append(2 * x * terms[-1] - terms[-2])
    return terms[:count]


def _factors(x: Any, count: int) -> tuple[list[Any], list[Any]]:
    """T_(a·s)(x) and T_b(x) for a, b < s ≈ √count. Their products span the polynomials of that many terms."""
    stride = math.isqrt(count - 1) + 1
    *short, leap = _chebyshev(x, stride + 1)
    return _chebyshev(leap, -(-count // stride)), short


@per_precision
def _from_products(count: int) -> Float[np.ndarray, "product node"]:
    long, short = _factors(2 * gauss_legendre(count).nodes - 1, count)
    products = np.einsum("an,bn->nab", long, short).reshape(count, -1)
    return np.pad(np.linalg.inv(products[:, :count]), ((0, products.shape[1] - count), (0, 0)))


@per_precision
def _differentiation(count: int) -> Float[np.ndarray, "at node"]:
    """The slope on [-1, 1] of each node's Lagrange polynomial at each node."""
    at_nodes = chebyshev.chebvander(2 * gauss_legendre(count).nodes - 1, count - 2)
    return at_nodes @ chebyshev.chebder(to_chebyshev(count))


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def lagrange_sums(
    x: Float[Array, "*any point"], weight: Float[Array, "*any point"], count: int
) -> Float[Array, "*any node"]:
    """The weighted sums of each node's Lagrange polynomial over points of [-1, 1].

    Splitting the basis in two factors leaves 2√count recurrences at each point, and the rest to a product.
    """
    long, short = _factors(x, count)
    sums = dot("...aj,b...j->...ab", jnp.stack(long, axis=-2) * weight[..., None, :], jnp.stack(short))
    return dot("...k,kn->...n", sums.reshape(*x.shape[:-1], -1), _from_products(count))


@lagrange_sums.defjvp
def _(count: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # A polynomial's slope is a polynomial. The recurrences' own derivatives would be fused by XLA into code
    # whose time grows exponentially with their length.
    (x, weight), (moved, added) = primals, tangents
    slopes = dot("...a,an->...n", lagrange_sums(x, weight * moved, count), _differentiation(count))
    return lagrange_sums(x, weight, count), lagrange_sums(x, added, count) + slopes


def lagrange_values(x: np.ndarray, count: int) -> Float[np.ndarray, "*any node"]:
    """Each node's Lagrange polynomial at fixed points of [0, 1]."""
    return chebyshev.chebvander(2 * x - 1, count - 1) @ to_chebyshev(count)


def lagrange_slopes(x: np.ndarray, count: int) -> Float[np.ndarray, "*any node"]:
    """The slopes of `lagrange_values`."""
    return 2 * lagrange_values(x, count) @ _differentiation(count)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def lagrange_basis(x: Float[Array, "*any"], count: int) -> Float[Array, "*any node"]:
    """Each node's Lagrange polynomial at points of [0, 1], by the barycentric formula."""
    nodes, weights = gauss_legendre(count)
    offsets = x[..., None] - nodes
    terms = (-1.0) ** np.arange(count) * np.sqrt(nodes * nodes[::-1] * weights)
    terms = terms / jnp.where(offsets == 0, 1e-30, offsets)
    return terms / terms.sum(-1, keepdims=True)


@lagrange_basis.defjvp
def _(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The formula's own derivative cancels badly near a node.
    basis = lagrange_basis(primals[0], count)
    return basis, 2 * tangents[0][..., None] * dot("...a,an->...n", basis, _differentiation(count))


def lagrange_weights(nodes: Int[Array, " node"], at: Int[Array, " point"]) -> Float[Array, "point node"]:
    """Take values on distinct nodes to their interpolant at these points, exactly where a point is a node."""
    itself = np.eye(len(nodes), dtype=bool)
    ratios = (at[:, None, None] - nodes).astype(float) / jnp.where(itself, 1, nodes[:, None] - nodes)
    return jnp.where(itself, 1, ratios).prod(-1)


class Cumulative(NamedTuple):
    """Points, with the means to integrate a function from 0 up to each, given its values on `nodes`."""

    points: Float[Array, " point"]
    nodes: Float[Array, " node"]
    integral: Callable[[Float[Array, "*b node"]], Float[Array, "*b point"]]


def whole_integral(count: int) -> Cumulative:
    """The cumulative quadrature whose one point is 1."""
    rule = gauss_legendre(count, 2)
    return Cumulative(
        jnp.ones(1), jnp.asarray(rule.nodes), lambda values: (values * rule.weights).sum(-1)[..., None]
    )
