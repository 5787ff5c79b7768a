"""Integrals over a surviving unit's increment, however singular its density is."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jaxcbm._inference.filtering.path import tilted
from jaxcbm._numerics.quadrature import Cumulative, gauss_legendre
from jaxcbm._numerics.special import off_zero
from jaxcbm._processes.wiener import stays_below
from jaxcbm._runtime.tracing import any_in_batch

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._model.process import Process

# From this many times 1 / steadiness on, a step's density is smooth enough at 0 for a graded rule.
_SHORT_STEP, _EARLY = 2.5, 0.03
_BETWEEN_GAPS, _TO_FIRST_GAP, _REACH = 3, 64, 7.0


def log_kernel(
    kind: type[Process],
    steadiness: Array,
    step: Array | float,
    increment: Array | float,
    gap: Array,
    flat: Array | bool = False,
) -> Array:
    """The log density of an increment that ends `gap` below failure, and did not touch it on the way.

    An end past failure stands for every way to fail: by the reflection principle, it takes in the paths that
    touched failure and fell back as far. A `flat` increment is one from an unknown start.
    """
    log_density = jnp.where(flat, 0, kind.log_increment(steadiness, step, increment))
    if kind.monotone:
        return log_density
    lasted = off_zero(stays_below(steadiness, step, gap + increment, gap))
    return log_density + jnp.log(jnp.where(gap < 0, 1 + jnp.exp(-2 * steadiness * jnp.abs(gap)), lasted))


class Quadratures(NamedTuple):
    """Rules for the increment over one step, up to a different end in each row. Some start `from_zero`."""

    nodes: Float[Array, "row node"]
    weights: Float[Array, "row node"]
    log_density: Float[Array, "row node"]
    upto: Float[Array, " row"]
    from_zero: Bool[Array, " row"]


def atom(kind: type[Process], steadiness: Array, step: Array, rules: Quadratures) -> Float[Array, " row"]:
    """The mass that each rule misses at 0. In a short step, much of it lies before any node."""
    nodes, weights, log_density, upto, from_zero = rules
    if not kind.monotone:
        return jnp.zeros_like(upto)

    def missed() -> Array:
        gaps = Cumulative(upto, nodes.ravel(), lambda values: _by_row(values, weights))
        whole = kind.survival(steadiness, step[None], jnp.ones(1), gaps)
        mass = weights * jnp.exp(log_density)
        found, early = mass.sum(-1), jnp.where(nodes < _EARLY * upto[:, None], mass, 0).sum(-1)
        # With no mass near 0, the difference is only the rule's error further on.
        return jnp.where(whole - found + early > _EARLY**2 * whole, whole - found, 0)

    is_singular = from_zero & (step > 0) & (steadiness * step < _SHORT_STEP)
    return jnp.where(is_singular, jax.lax.cond(any_in_batch(is_singular), missed, lambda: 0 * upto), 0)


def _by_row(values: Float[Array, "*b row*node"], weights: Float[Array, "row node"]) -> Float[Array, "*b row"]:
    return (values.reshape(*values.shape[:-1], *weights.shape) * weights).sum(-1)


def _lasting_bounds(
    kind: type[Process], steadiness: Array, step: Array, gap: Array, reach: float
) -> tuple[Array, Array]:
    """The range of the increment of a unit that lasts the step from `gap` below failure."""
    held, length, room = jax.lax.stop_gradient((steadiness, step, gap))
    tilt = kind.tilt_for(held, jnp.clip(room / off_zero(length), 1e-6, 1))
    increment = tilted(kind, held, length, tilt)
    least, most = increment._replace(mean=jnp.minimum(room, length)).bounds(reach)
    return jnp.maximum(least, 0) if kind.monotone else least, jnp.minimum(most, gap)


def lasting_rule(
    kind: type[Process], steadiness: Array, step: Array, gap: Array, count: int, reach: float
) -> tuple[Array, ...]:
    """A survivor's increments from each gap, with log densities and their weights. The first is 0."""
    rule = gauss_legendre(count, 1)
    least, most = _lasting_bounds(kind, steadiness, step, gap, reach)
    width = (most - least)[:, None]
    increment, weights = least[:, None] + width * rule.nodes, width * rule.weights
    log_density = log_kernel(
        kind, steadiness, step, increment, (gap - most)[:, None] + width * rule.nodes[::-1].copy()
    )
    still = atom(kind, steadiness, step, Quadratures(increment, weights, log_density, most, least <= 0))
    first = (least, jnp.zeros_like(gap), jnp.where(step > 0, still, 1))
    rest = (increment, log_density, weights * (step > 0))
    return tuple(jnp.hstack([one[:, None], others]) for one, others in zip(first, rest, strict=True))


def lasting(kind: type[Process], steadiness: Array, step: Array, gap: Float[Array, " point"]) -> Array:
    """The chance of lasting a step from each gap. The gaps rise, and small chances keep their digits."""
    first, between = gauss_legendre(_TO_FIRST_GAP, 1), gauss_legendre(_BETWEEN_GAPS)
    least, most = _lasting_bounds(kind, steadiness, step, gap[0], _REACH)
    width = jnp.diff(gap)[:, None]
    nodes = jnp.append(least + (most - least) * first.nodes, gap[:-1, None] + width * between.nodes)

    def integral(values: Array) -> Array:
        head = (most - least) * (values[..., :_TO_FIRST_GAP] * first.weights).sum(-1, keepdims=True)
        rest = _by_row(values[..., _TO_FIRST_GAP:], width * between.weights)
        return jnp.cumsum(jnp.concatenate([head, rest], axis=-1), axis=-1)

    lasts = kind.survival(steadiness, step[None], jnp.ones(1), Cumulative(gap, nodes, integral))
    return jnp.where(step > 0, lasts, 1)
