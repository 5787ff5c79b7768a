"""The tables of each inspection, and the loops that walk a cycle through them a block at a time.

Tables cost far more to make than to use, and late in a cycle they change slowly with the inspection's
number. So over a *stretch* of blocks they are made at a few interpolation nodes only, whose number is the
resolution's `anchors`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._numerics.devices import is_accelerated
from jaxcbm._numerics.loops import batch_max, repeat
from jaxcbm._numerics.quadrature import dot, gauss_legendre, lagrange_weights

if TYPE_CHECKING:
    from jaxtyping import Array, Int

    from jaxcbm._state.inspections import Inspections, Step

T = TypeVar("T")
# The most blocks in a stretch. Reverse mode pays a little for each, even if it is skipped.
_LONGEST_STRETCH = {False: 2**20, True: 8}
# Errors of interpolation cancel in a cycle's sums by more than a factor of exp(_CANCELLED).
_CANCELLED = 5.0
# However few units are left, bridges keep to about exp(-_LEAST_CUTOFF), so that the recursion is stable.
_LEAST_CUTOFF = 6.0


def _last_inspection(inspections: Inspections) -> Int[Array, ""]:
    """The last that is followed: the first that next to no unit reaches, if the resolution allows."""
    listed, (size, most) = inspections.listed, inspections.wear.resolution.blocks
    beyond = (inspections.wear.late - inspections.age(listed)) / inspections.duration(jnp.array(listed))
    count = jnp.nan_to_num(listed + jnp.maximum(jax.lax.stop_gradient(beyond), 0))
    return batch_max(jnp.ceil(jnp.clip(count, 1, size * most)).astype(jnp.int32))


def blocks_needed(inspections: Inspections) -> Int[Array, ""]:
    """How many blocks it takes until no unit can be left."""
    size, most = inspections.wear.resolution.blocks
    return jnp.int32(1) if most == 1 else -(-_last_inspection(inspections) // size)


def _numbers(block: Array | int, size: int) -> Int[Array, " step"]:
    return jnp.asarray(block * size + np.arange(1, size + 1, dtype=np.int32))


def _still(matters: Callable[[T], Array] | None, state: T) -> Array | bool:
    return True if matters is None else batch_max(matters(state).astype(jnp.int32)) > 0


def over_blocks(
    inspections: Inspections,
    body: Callable[[Int[Array, " step"], Any], Any],
    state: T,
    *,
    backward: bool = False,
    matters: Callable[[T], Array] | None = None,
    span: tuple[Array, Array, int] | None = None,
) -> T:
    """Run `body` on one block of inspection numbers after another, until no unit can be left.

    It stops sooner once what is left no longer `matters`, if the caller can tell from the state. A `span` is
    a part of the cycle: its first block, how many it has, and the most that it could have.
    """
    resolution = inspections.wear.resolution
    size, most = resolution.blocks
    first, count, most = span or (0, blocks_needed(inspections), most)

    def on_block(index: Array, state: T) -> T:
        return body(_numbers(first + (count - 1 - index if backward and most > 1 else index), size), state)

    def goes_on(index: Array, state: T) -> Array:
        return (index < count) & _still(matters, state)

    return repeat(on_block, state, goes_on, most, reversible=resolution.reversible)


def _stretch_from(inspections: Inspections, block: Int[Array, ""]) -> Int[Array, ""]:
    """How many blocks from this one on can share their interpolation nodes.

    Through k points, a polynomial errs by about (h/4)^k over h times a function's scale. Tables have three
    scales: the age itself, the spread of the life, and the time over which interest tells.
    """
    wear, size = inspections.wear, inspections.wear.resolution.anchors
    process, steadiness = wear.process, wear.steadiness
    n = jnp.maximum(block * size, 1)
    age = jnp.minimum(inspections.age(n), wear.far)
    clock, exponent = wear.clock(age), jnp.maximum(*map(wear.standard_clock.steepness, (age, 2 * age)))
    # Digits count for less as units die out. This is Chernoff's bound on the log chance of lasting.
    tilt = process.tilt_for(steadiness, 1 / jnp.maximum(clock, 1))
    lasting = clock * process.cumulant(steadiness, tilt) - tilt
    cutoff = jnp.maximum(wear.resolution.surprise - _CANCELLED + lasting, _LEAST_CUTOFF)
    by_life = exponent * clock * jnp.sqrt(steadiness / jnp.minimum(clock, 1))
    if wear.interest is not None:
        by_life += wear.interest * age
    by_life = jnp.where(age < wear.late, by_life * math.sqrt(math.e / size), 0)
    growth = 4 * jnp.exp(-cutoff / size) / jnp.hypot(jnp.maximum(exponent, 1), by_life)
    blocks_so_far = inspections.age(n) / (size * inspections.duration(n))
    blocks = jax.lax.stop_gradient(jnp.minimum(growth, 2) * blocks_so_far)
    longest = _LONGEST_STRETCH[wear.resolution.reversible]
    blocks = jnp.where((block * size >= inspections.listed) & (blocks > 1), jnp.minimum(blocks, longest), 1)
    return longest - batch_max(longest - blocks.astype(jnp.int32))  # the least of a batch


def _stretch_to(inspections: Inspections, end: Int[Array, ""]) -> Int[Array, ""]:
    """The like of `_stretch_from`, for a stretch that stops short of this block."""
    most = jnp.minimum(_stretch_from(inspections, end - 1), (end + 1) // 2)
    return jnp.minimum(most, _stretch_from(inspections, end - most))


def _interpolator(inspections: Inspections, first: Array, count: Array) -> Callable[[Array], Step]:
    """The tables of any inspections in a stretch. Those of a single block are all nodes."""
    size = inspections.wear.resolution.anchors
    # On Gauss's nodes the errors all but cancel in a sum over the stretch.
    skipped = jnp.round((count - 1) * size * gauss_legendre(size).nodes)
    nodes = _numbers(first, size) + skipped.astype(jnp.int32)
    if is_accelerated():
        tables = inspections.steps(nodes)
    else:
        # One at a time they stay in the cache, and a short cycle pays for no more than it has.
        last, make = _last_inspection(inspections), inspections.one_step
        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(make, nodes[0]))
        tables = jax.lax.map(
            lambda n: jax.lax.cond((n <= last) | (count > 1), make, lambda _: empty, n), nodes
        )

    def between(n: Array) -> Step:
        weights = lagrange_weights(nodes, n)
        return jax.tree.map(lambda table: dot("na,a...->n...", weights, table), tables)

    return between


def over_steps(
    inspections: Inspections,
    body: Callable[[Int[Array, " step"], Step, Any], Any],
    state: T,
    *,
    backward: bool = False,
    matters: Callable[[T], Array] | None = None,
) -> T:
    """`over_blocks`, for a `body` that also takes the block's tables."""
    resolution, needed = inspections.wear.resolution, blocks_needed(inspections)
    most = resolution.blocks[1]

    def walk(tables: Callable[[Array], Step], state: T, span: tuple[Array, Array, int] | None) -> T:
        def on_block(n: Array, state: T) -> T:
            return body(n, tables(n), state)

        return over_blocks(inspections, on_block, state, backward=backward, matters=matters, span=span)

    if most == 1 or not resolution.anchors:
        return walk(inspections.steps, state, None)

    def on_stretch(_: Array, carry: tuple[Array, T]) -> tuple[Array, T]:
        done, state = carry
        rest = needed - done
        if backward:
            count = _stretch_to(inspections, rest)
            first = rest - count
        else:
            first, count = done, jnp.minimum(_stretch_from(inspections, done), rest)
        span = first, count, _LONGEST_STRETCH[resolution.reversible]
        return done + count, walk(_interpolator(inspections, first, count), state, span)

    def goes_on(_: Array, carry: tuple[Array, T]) -> Array:
        return (carry[0] < needed) & _still(matters, carry[1])

    return repeat(on_stretch, (jnp.int32(0), state), goes_on, most, reversible=resolution.reversible)[1]
