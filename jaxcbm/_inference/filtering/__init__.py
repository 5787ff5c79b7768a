"""The filter of a unit's level at a known pace: predict by the process, and update by each reading.

Its last state is the law that `predict` starts from, and its total mass is the likelihood that `fit` takes.

The *origin* is the last level that is known exactly. The level's density is that of the increment from the
origin, which may be singular, times the likelihood of the readings since, which is smooth. The filter carries
the logarithm of that likelihood on a mesh, so it holds its digits far into the tails.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.filtering.increments import Quadratures, atom, log_kernel
from jaxcbm._inference.filtering.mesh import GradedMesh, interpolated
from jaxcbm._inference.filtering.path import Track, Windows, windows
from jaxcbm._numerics.special import erfcx, off_zero
from jaxcbm._runtime.tracing import any_in_batch, select, take

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.process import Process

# An unknown start is an origin this far back, in level and on the clock, whose increment has a flat density.
FAR = 1e3
# Beside a limit, the nodes resolve this share of the window, times the step's steadiness and within bounds.
_EDGE, _EDGE_BOUNDS = 0.003, (3e-4, 0.1)
# An embedded rule has this many times the nodes.
_EMBEDDED = 0.75


class FilterSizes(NamedTuple):
    """The nodes in the pace, on a mesh and in an integral, and a window's half-width in deviations."""

    paces: int
    mesh: int
    rule: int
    reach: float

    def embedded(self) -> FilterSizes:
        """A coarser rule. The change from it is the estimate of the error."""
        return FilterSizes._make([*(int(count * _EMBEDDED) for count in self[:3]), self.reach - 0.5])


REFINEMENTS = (
    FilterSizes(20, 24, 28, 5.5),
    FilterSizes(48, 56, 56, 7.0),
    FilterSizes(128, 96, 96, 9.0),
    FilterSizes(384, 192, 160, 12.0),
)


def check_refinement(refinement: int | None) -> None:
    """Raise InputError unless this is None, or an index of `REFINEMENTS`."""
    if refinement not in (None, *range(len(REFINEMENTS))):
        raise InputError(f"refinement must be a whole number from 0 to 3, not {refinement!r}")


class FilterState(NamedTuple):
    """The joint density of the level and the unit's readings so far.

    Attributes:
        log_likelihood: That of the readings since the origin, on the mesh, less `log_scale`.
        elapsed: The clock since the origin.
        flat: Whether the origin stands for an unknown start.
    """

    mesh: GradedMesh
    log_likelihood: Float[Array, " node"]
    log_scale: Array
    origin: Array
    elapsed: Array
    flat: Array
    failure: Array


def filtered(
    kind: type[Process], steadiness: Array, track: Track, sizes: FilterSizes
) -> tuple[FilterState, Array]:
    """The state after each row, and the deviance of the likeliest path."""
    places, deviance = windows(kind, steadiness, track, sizes.reach)

    def read(steadiness: Array, state: FilterState, row: Track, at: Windows) -> FilterState:
        state = select(row.first, _initial(row, sizes), state)
        row = row._replace(step=jnp.where(row.free, FAR, row.step))
        return _update(kind, steadiness, _predict(kind, steadiness, state, row, at, sizes), row)

    @partial(jax.checkpoint, prevent_cse=False)  # reverse mode then compiles and runs sooner
    def step(state: FilterState, given: tuple[Track, Windows]) -> tuple[FilterState, FilterState]:
        # A branch on each unit's own flag would fail under `vmap` within `shard_map`.
        def read_if_seen() -> FilterState:
            inputs = steadiness, state, *given
            return select(seen, read(*select(seen, inputs, jax.lax.stop_gradient(inputs))), state)

        seen = given[0].seen
        return (jax.lax.cond(any_in_batch(seen), read_if_seen, lambda: state),) * 2

    new = _initial(take(track, 0), sizes)
    return jax.lax.scan(step, new, (track, places))[1], deviance


def on_nodes(
    kind: type[Process], steadiness: Array, state: FilterState, sizes: FilterSizes
) -> tuple[Array, ...]:
    """Gaps to failure, with log densities less `log_scale`, and weights. The last is the window's foot."""
    mesh, lead, is_known = state.mesh, state.mesh.low - state.origin, state.elapsed == 0
    above, below, place, weights = mesh.rule(0 * mesh.width, mesh.width, 3 * sizes.rule // 2)
    top = state.failure - mesh.low - mesh.width
    gap = jnp.where(mesh.low < state.failure, off_zero(top), top) + jnp.append(below[::-1], mesh.width)
    log_density = log_kernel(kind, steadiness, state.elapsed, lead + above[::-1], gap[:-1], state.flat)
    log_likelihood = interpolated(state.log_likelihood, jnp.append(place[::-1], 0))
    rule = above[::-1], weights[::-1], log_density, mesh.width, lead <= 0
    foot = atom(kind, steadiness, state.elapsed, Quadratures(*(part[None] for part in rule)))
    weights = jnp.append(weights[::-1] * ~is_known, jnp.where(is_known, 1, foot))
    return gap, jnp.append(log_density, 0) + log_likelihood, weights


def log_likelihood(kind: type[Process], steadiness: Array, state: FilterState, sizes: FilterSizes) -> Array:
    """That of the unit's rows so far, and of its not having failed unless the last says so."""
    _, log_density, weights = on_nodes(kind, steadiness, state, sizes)
    return state.log_scale + jax.nn.logsumexp(log_density, b=weights)


def _initial(row: Track, sizes: FilterSizes) -> FilterState:
    """A unit's state before its first row."""
    zero, origin = jnp.zeros_like(row.reading), jnp.where(row.free, row.reading - FAR, 0)
    mesh = GradedMesh(origin, off_zero(zero), zero + 1, zero + 1)
    return FilterState(
        mesh, jnp.zeros_like(zero, shape=sizes.mesh), zero, origin, zero, row.free, row.failure
    )


def _offsets(mesh: GradedMesh, count: int) -> Array:
    return mesh.offset((np.arange(count) + 0.5) / count)


def _predict(
    kind: type[Process], steadiness: Array, state: FilterState, row: Track, at: Windows, sizes: FilterSizes
) -> FilterState:
    """The state after the row's step of wear, on a mesh that spans its window."""
    mesh = _mesh(kind, steadiness, state, row, at)
    level = mesh.low - state.mesh.low + _offsets(mesh, sizes.mesh)
    moved = jax.lax.cond(
        any_in_batch(state.elapsed > 0),
        lambda: _moved(kind, steadiness, state, row.step, level, at, sizes.rule),
        lambda: 0 * level,
    )
    moved = jnp.where(state.elapsed > 0, moved, 0)
    return state._replace(mesh=mesh, log_likelihood=moved, elapsed=state.elapsed + row.step)


def _update(kind: type[Process], steadiness: Array, state: FilterState, row: Track) -> FilterState:
    """The state given the row's reading. An exact one becomes the origin."""
    low, offset = state.mesh.low, _offsets(state.mesh, len(state.log_likelihood))
    variance = jnp.where(row.exact, 1, off_zero(row.variance(low + offset)))
    excess = (low - row.reading + offset) / jnp.sqrt(variance)
    noisy = log_reading(excess, variance, row.side)
    exact = log_kernel(kind, steadiness, state.elapsed, low - state.origin, state.failure - low, state.flat)
    exact = state.log_likelihood[0] + jnp.where(state.elapsed > 0, exact, 0)
    values = jnp.where(row.exact, exact, state.log_likelihood + noisy)
    peak = jnp.where(row.exact, exact, jax.lax.stop_gradient(values.max()))
    return state._replace(
        log_likelihood=values - peak,
        log_scale=state.log_scale + peak,
        origin=jnp.where(row.exact, low, state.origin),
        elapsed=state.elapsed * ~row.exact,
        flat=state.flat & ~row.exact,
    )


def log_reading(excess: Array, variance: Array, side: Array) -> Array:
    """The log likelihood of a reading, or of a limit, that the level exceeds by so many deviations."""
    return jnp.where(
        side == 0, -(excess**2 + jnp.log(2 * np.pi * variance)) / 2, _log_normal_cdf(side * excess)
    )


def _log_normal_cdf(z: Array) -> Array:
    tail = erfcx(jnp.where(z < 0, -z, z) * 0.5**0.5) / 2
    return jnp.log(jnp.where(z < 0, tail, 1 - tail * jnp.exp(-(z**2) / 2))) - jnp.minimum(z, 0) ** 2 / 2


def _mesh(kind: type[Process], steadiness: Array, state: FilterState, row: Track, at: Windows) -> GradedMesh:
    """The row's window, with its nodes crowded where the density may change fast."""
    before, low, under = state.mesh, at.low, 10 * (at.high - at.low)
    if kind.monotone:  # a fine reading leaves a narrow peak at the foot of the next window
        low = jnp.maximum(low, before.low)
        foot = jnp.minimum(before.under, before.width) + low - before.low
        scale = jnp.minimum(jnp.abs(at.level - low), jnp.abs(row.reading - low)) + at.bulk
        under = jnp.minimum(scale, jnp.where(state.elapsed > 0, foot, np.inf))
    low = jnp.where(row.exact, row.reading, low)
    width = off_zero(at.high - low)
    edge = width * jnp.clip(_EDGE * steadiness * row.step, *_EDGE_BOUNDS)
    under = jnp.where(row.side > 0, jnp.minimum(under, jnp.abs(row.reading - low) + edge), under)
    over = jnp.where(row.side < 0, jnp.abs(row.reading - at.high) + edge, 1e6 * (under + width))
    return GradedMesh(low, width, *jax.lax.stop_gradient((off_zero(under), off_zero(over))))


def _moved(
    kind: type[Process],
    steadiness: Array,
    state: FilterState,
    step: Array,
    level: Array,
    at: Windows,
    count: int,
) -> Array:
    """The log likelihood of earlier readings, given a level one step later, as an offset on their mesh."""
    mesh, lead, gap = state.mesh, state.mesh.low - state.origin, state.failure - state.mesh.low - level
    least = jnp.maximum(at.least, 0) if kind.monotone else at.least
    start, end = jnp.clip(level - at.most, 0, mesh.width), jnp.clip(level - least, 0, mesh.width)
    above, below, place, weights = mesh.rule(start, end, count)
    since_origin, increment = (lead + start)[:, None] + above, (level - end)[:, None] + below

    before = log_kernel(kind, steadiness, state.elapsed, since_origin, gap[:, None] + increment, state.flat)
    after = log_kernel(kind, steadiness, step, increment, gap[:, None])
    earlier = interpolated(state.log_likelihood, place)
    terms = before + earlier + after
    foot, unmoved = interpolated(state.log_likelihood, mesh.place(jnp.stack([0 * end, end])))
    if kind.monotone:  # all the wear may have come in this step, or none of it
        steps, flat = jnp.stack([step, state.elapsed])[:, None], state.flat & np.array([[False], [True]])
        ends = jnp.stack([foot, unmoved]) + log_kernel(kind, steadiness, steps, lead + level, gap, flat)
        new = atom(
            kind,
            steadiness,
            state.elapsed,
            Quadratures(since_origin, weights, before, end, lead + start <= 0),
        )
        still = atom(
            kind, steadiness, step, Quadratures(increment, weights, after, end - start, level <= end)
        )
        atoms = jnp.stack([new, still])
        terms = jnp.hstack([terms, jnp.where(atoms == 0, terms[:, 0], ends).T])
        weights = jnp.hstack([weights, atoms.T])
    peak = jax.lax.stop_gradient(terms.max(-1))
    total = (weights / mesh.width * jnp.exp(terms - peak[:, None])).sum(-1)
    whole = log_kernel(kind, steadiness, state.elapsed + step, lead + level, gap, state.flat)
    moved = peak + jnp.log(off_zero(total)) + jnp.log(mesh.width) - whole
    # It is a mean of the earlier values. At a level that no path reaches, the rule may not know that.
    return jnp.where(step > 0, jnp.minimum(moved, earlier.max(-1) + 1), unmoved)
