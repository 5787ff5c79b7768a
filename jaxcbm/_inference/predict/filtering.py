"""The law of a working unit's level at a known pace: predict by the process, weigh by each reading, cut at 1.

The *anchor* is the last level that is known exactly. The level's density is that of the increment from the
anchor, which may be singular, times the likelihood of the readings since, which is smooth. The filter carries
the logarithm of that likelihood on a mesh, so it holds its digits far into the tails.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._inference.predict.increments import Rules, atom, lasting_bounds, log_kernel
from jaxcbm._inference.predict.path import Track, Windows, windows
from jaxcbm._numerics.quadrature import dot, gauss_legendre
from jaxcbm._numerics.special import is_double, off_zero, per_precision
from jaxcbm._runtime.tracing import any_in_batch

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.process import Process

_STENCIL = 6


class Sizes(NamedTuple):
    """The nodes in the pace, on a mesh and in an integral, and a window's half-width in deviations."""

    paces: int
    mesh: int
    rule: int
    reach: float


class Mesh(NamedTuple):
    """Levels `low` + offset up to `width`, even in log(`scale` + offset). A *place* on it is from 0 to 1."""

    low: Array
    width: Array
    scale: Array

    def offset(self, place: Array | np.ndarray) -> Array:
        return self.scale * jnp.expm1(place * jnp.log1p(self.width / self.scale))

    def place(self, offset: Array) -> Array:
        return jnp.log1p(offset / self.scale) / jnp.log1p(self.width / self.scale)

    def rule(self, start: Array, end: Array, count: int) -> tuple[Array, Array, Array, Array]:
        """Nodes between two offsets: their distances from each, their places, and their weights."""
        nodes, weights = gauss_legendre(count, 1)
        start, length = start[..., None], off_zero(end - start)[..., None]
        span = jnp.log1p(length / (self.scale + start))
        above = (self.scale + start) * jnp.expm1(span * nodes)
        radius = self.scale + start + above
        place = self.place(start) + span * nodes / jnp.log1p(self.width / self.scale)
        below = length - above if is_double() else radius * jnp.expm1(span * nodes[::-1].copy())
        return above, below, place, radius * span * weights


@per_precision
def _stencils(count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each cell between the nodes, the nearest nodes, and the map from their values to a polynomial."""
    cell = np.arange(count + 1)
    nodes = np.clip(cell - _STENCIL // 2, 0, count - _STENCIL)[:, None] + np.arange(_STENCIL)
    return nodes, np.linalg.inv((nodes + 0.5 - cell[:, None])[..., None] ** np.arange(_STENCIL))


def _interpolated(values: Float[Array, " node"], place: Array) -> Array:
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


class _State(NamedTuple):
    """`log_likelihood` is on the mesh, less `log_scale`, and `elapsed` is the clock since the anchor."""

    mesh: Mesh
    log_likelihood: Float[Array, " node"]
    log_scale: Array
    anchor: Array
    elapsed: Array


def _moved(
    kind: type[Process], steadiness: Array, state: _State, step: Array, level: Array, at: Windows, count: int
) -> Array:
    """The log likelihood of earlier readings, given a level one step later, as an offset on their mesh."""
    mesh, lead = state.mesh, state.mesh.low - state.anchor
    least = jnp.maximum(at.least, 0) if kind.monotone else at.least
    start, end = jnp.clip(level - at.most, 0, mesh.width), jnp.clip(level - least, 0, mesh.width)
    above, below, place, weights = mesh.rule(start, end, count)
    rise, increment, gap = (
        (lead + start)[:, None] + above,
        (level - end)[:, None] + below,
        1 - mesh.low - level,
    )

    before = log_kernel(kind, steadiness, state.elapsed, rise, gap[:, None] + increment)
    after = log_kernel(kind, steadiness, step, increment, gap[:, None])
    earlier = _interpolated(state.log_likelihood, place)
    terms = before + earlier + after
    foot, unmoved = _interpolated(state.log_likelihood, mesh.place(jnp.stack([0 * end, end])))
    if kind.monotone:  # all the wear may have come in this step, or none of it
        steps = jnp.stack([step, state.elapsed])[:, None]
        ends = jnp.stack([foot, unmoved]) + kind.log_increment(steadiness, steps, lead + level)
        new = atom(kind, steadiness, state.elapsed, Rules(rise, weights, before, end, lead + start <= 0))
        still = atom(kind, steadiness, step, Rules(increment, weights, after, end - start, level <= end))
        atoms = jnp.stack([new, still])
        terms = jnp.hstack([terms, jnp.where(atoms == 0, terms[:, 0], ends).T])
        weights = jnp.hstack([weights, atoms.T])
    peak = jax.lax.stop_gradient(terms.max(-1))
    total = (weights / mesh.width * jnp.exp(terms - peak[:, None])).sum(-1)
    whole = log_kernel(kind, steadiness, state.elapsed + step, lead + level, gap)
    moved = peak + jnp.log(off_zero(total)) + jnp.log(mesh.width) - whole
    # It is a mean of the earlier values. At a level that no path reaches, the rule may not know that.
    return jnp.where(step > 0, jnp.minimum(moved, earlier.max(-1) + 1), unmoved)


def _read(
    kind: type[Process], steadiness: Array, state: _State, one: Track, at: Windows, sizes: Sizes
) -> _State:
    """The state after one more reading."""
    before, low, scale = state.mesh, at.low, 10 * (at.high - at.low)
    if kind.monotone:  # a fine reading leaves a narrow peak at the foot of the next window
        low = jnp.maximum(low, before.low)
        foot = jnp.where(
            state.elapsed > 0, jnp.minimum(before.scale, before.width) + low - before.low, np.inf
        )
        scale = jnp.minimum(at.scale, foot)
    low = jnp.where(one.exact, one.reading, low)
    mesh = Mesh(low, off_zero(at.high - low), off_zero(jax.lax.stop_gradient(scale)))
    offset, elapsed = mesh.offset((np.arange(sizes.mesh) + 0.5) / sizes.mesh), state.elapsed + one.step

    moved = jax.lax.cond(
        any_in_batch(state.elapsed > 0),
        lambda: _moved(kind, steadiness, state, one.step, low - before.low + offset, at, sizes.rule),
        lambda: 0 * offset,
    )
    variance = jnp.where(one.exact, 1, off_zero(one.variance(low + offset)))
    noisy = -((one.reading - low - offset) ** 2 / variance + jnp.log(2 * np.pi * variance)) / 2
    exact = jnp.where(elapsed > 0, log_kernel(kind, steadiness, elapsed, low - state.anchor, 1 - low), 0)
    log_likelihood = jnp.where(state.elapsed > 0, moved, 0) + jnp.where(one.exact, 0, noisy)
    peak = jax.lax.stop_gradient(log_likelihood.max())
    log_scale = state.log_scale + peak + jnp.where(one.exact, exact + log_likelihood[0] - peak, 0)
    log_likelihood = jnp.where(one.exact, 0, log_likelihood - peak)
    return _State(
        mesh, log_likelihood, log_scale, jnp.where(one.exact, low, state.anchor), elapsed * ~one.exact
    )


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


def filtered(kind: type[Process], steadiness: Array, track: Track, sizes: Sizes) -> Law:
    """The law of a unit of known pace."""
    places, deviance = windows(kind, steadiness, track, sizes.reach)

    def read(state: _State, step: tuple[Track, Windows]) -> tuple[_State, None]:
        return jax.lax.cond(
            step[0].seen, lambda: _read(kind, steadiness, state, *step, sizes), lambda: state
        ), None

    zero = jnp.zeros_like(track.start)
    new = _State(Mesh(track.start, off_zero(zero), zero + 1), jnp.zeros(sizes.mesh), zero, track.start, zero)
    readings = track._replace(step=track.step[:-1], start=0 * track.reading)
    state = jax.lax.scan(read, new, (readings, places))[0]
    gap, log_density, weight = _last_reading(kind, steadiness, state, 3 * sizes.rule // 2)
    increment, log_lasting, lasting = _since(kind, steadiness, track.step[-1], gap, sizes)
    cell = jnp.maximum(jnp.asarray(jnp.gradient(gap))[:, None], jnp.asarray(jnp.gradient(increment, axis=1)))

    weight = weight[:, None] * lasting
    terms = jnp.where(weight == 0, -np.inf, log_density[:, None] + log_lasting)
    peak = jax.lax.stop_gradient(terms.max())
    weight = weight * jnp.exp(terms - peak)
    total = weight.sum()
    return Law(gap, increment, weight / total, cell, state.log_scale + peak + jnp.log(total), deviance)


def _last_reading(kind: type[Process], steadiness: Array, state: _State, count: int) -> tuple[Array, ...]:
    """Gaps to failure, with log densities and their weights. The last is the foot of the window."""
    mesh, lead, is_known = state.mesh, state.mesh.low - state.anchor, state.elapsed == 0
    above, below, place, weights = mesh.rule(0 * mesh.width, mesh.width, count)
    gap = off_zero(1 - mesh.low - mesh.width) + jnp.append(below[::-1], mesh.width)
    log_density = log_kernel(kind, steadiness, state.elapsed, lead + above[::-1], gap[:-1])
    log_likelihood = _interpolated(state.log_likelihood, jnp.append(place[::-1], 0))
    rule = above[::-1], weights[::-1], log_density, mesh.width, lead <= 0
    foot = atom(kind, steadiness, state.elapsed, Rules(*(part[None] for part in rule)))
    weights = jnp.append(weights[::-1] * ~is_known, jnp.where(is_known, 1, foot))
    return gap, jnp.append(log_density, 0) + log_likelihood, weights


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
