"""A working unit's level now at a known pace: the filter's last state, and a survivor's increment since."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._inference.filtering import Sizes, filtered, on_nodes
from jaxcbm._inference.filtering.increments import Rules, atom, lasting_bounds, log_kernel
from jaxcbm._numerics.quadrature import gauss_legendre

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._inference.filtering.path import Track
    from jaxcbm._model.process import Process


class Law(NamedTuple):
    """A working unit's level now, as an increment from each node of its level at the last reading.

    Attributes:
        gap: The distance of each node to failure, in rising order.
        weight: The joint probability of a node and an increment.
        cell: The width of the levels that it stands for.
        log_likelihood: That of the readings, and of the unit's working now.
    """

    gap: Float[Array, "*pace node"]
    increment: Float[Array, "*pace node increment"]
    weight: Float[Array, "*pace node increment"]
    cell: Float[Array, "*pace node increment"]
    log_likelihood: Float[Array, "*pace"]
    deviance: Float[Array, "*pace"]


def law_of(kind: type[Process], steadiness: Array, track: Track, sizes: Sizes) -> Law:
    """The law at the track's last row, which is now."""
    states, deviance = filtered(kind, steadiness, track, sizes)
    state = jax.tree.map(lambda leaf: leaf[-1], states)
    gap, log_density, weight = on_nodes(kind, steadiness, state, sizes)
    increment, log_lasting, lasting = _since(kind, steadiness, track.step[-1], gap, sizes)
    cell = jnp.maximum(jnp.asarray(jnp.gradient(gap))[:, None], jnp.asarray(jnp.gradient(increment, axis=1)))

    weight = weight[:, None] * lasting
    terms = jnp.where(weight == 0, -np.inf, log_density[:, None] + log_lasting)
    peak = jax.lax.stop_gradient(terms.max())
    weight = weight * jnp.exp(terms - peak)
    total = weight.sum()
    return Law(gap, increment, weight / total, cell, state.log_scale + peak + jnp.log(total), deviance)


def _since(
    kind: type[Process], steadiness: Array, step: Array, gap: Array, sizes: Sizes
) -> tuple[Array, ...]:
    """A survivor's increments from each gap, with log densities and their weights. The first is 0."""
    rule = gauss_legendre(sizes.rule, 1)
    least, most = lasting_bounds(kind, steadiness, step, gap, sizes.reach)
    width = (most - least)[:, None]
    increment, weights = least[:, None] + width * rule.nodes, width * rule.weights
    log_density = log_kernel(
        kind, steadiness, step, increment, (gap - most)[:, None] + width * rule.nodes[::-1].copy()
    )
    still = atom(kind, steadiness, step, Rules(increment, weights, log_density, most, least <= 0))
    first = (least, jnp.zeros_like(gap), jnp.where(step > 0, still, 1))
    rest = (increment, log_density, weights * (step > 0))
    return tuple(jnp.hstack([one[:, None], others]) for one, others in zip(first, rest, strict=True))
