"""Loops whose length is known only at run time, and that stay cheap under `vmap`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp

from jaxcbm._numerics.devices import is_accelerated

if TYPE_CHECKING:
    from jaxtyping import Array, Int

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def batch_max(count: Int[Array, ""]) -> Int[Array, ""]:
    """The greatest count, 0 or more, over every enclosing `vmap`. A branch on it is not run both ways."""
    return count


@batch_max.def_vmap
def _(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(count, initial=0)), False


def repeat(
    body: Callable[[Any, T], T],
    state: T,
    goes_on: Callable[[Array, T], Array],
    most: int,
    *,
    reversible: bool,
) -> T:
    """Rounds of `body`, each given its index, for as long as the loop `goes_on`, and at most `most`.

    Reverse mode needs a loop of fixed length. That one skips the rounds that are not needed, and keeps only
    the state between rounds.
    """
    if most == 1:
        return body(0, state)
    if not reversible:
        return jax.lax.while_loop(
            lambda at: goes_on(*at) & (at[0] < most), lambda at: (at[0] + 1, body(*at)), (jnp.int32(0), state)
        )[1]

    @jax.checkpoint
    def round_or_skip(state: T, index: Array) -> tuple[T, None]:
        return jax.lax.cond(goes_on(index, state), body, lambda _, state: state, index, state), None

    return jax.lax.scan(round_or_skip, state, jnp.arange(most, dtype=jnp.int32))[0]


def three_term(first: Array, second: Array, rising: Array, falling: Array) -> Array:
    """y_0, y_1, … along a first axis, where y_(k+1) = rising_k·y_k + falling_k·y_(k-1) for k = 1, 2, …

    There is one more term than there are coefficients. An accelerator takes a logarithmic number of steps.
    """
    if not is_accelerated():

        def advance(
            pair: tuple[Array, Array], factors: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            return (pair[1], factors[0] * pair[1] + factors[1] * pair[0]), pair[1]

        return jnp.concatenate([first[None], jax.lax.scan(advance, (first, second), (rising, falling))[1]])

    def after(earlier: Array, later: Array) -> Array:
        return (later[..., None] * earlier[..., None, :, :]).sum(-2)

    rows = [jnp.stack(row, axis=-1) for row in ((rising, falling), (jnp.ones_like(rising), 0 * rising))]
    products = jax.lax.associative_scan(after, jnp.stack(rows, axis=-2))
    return jnp.concatenate([first[None], products[..., 1, 0] * second + products[..., 1, 1] * first])


def by_chunks(function: Callable[[Array], T], values: Array, size: int, axis: int = 0) -> T:
    """A function of consecutive values, at most `size` at a time, written in place along its results' `axis`.

    The last chunk overlaps the one before, so that all have one shape and compile once.
    """
    if len(values) <= size:
        return function(values)
    chunks = -(-len(values) // size)
    size, traced_once = -(-len(values) // chunks), jax.jit(jax.checkpoint(function))

    def fill(index: Array, results: T) -> T:
        start = jnp.minimum(index * size, len(values) - size)
        parts = traced_once(jax.lax.dynamic_slice_in_dim(values, start, size))
        return jax.tree.map(
            lambda all_, part: jax.lax.dynamic_update_slice_in_dim(all_, part, start, axis), results, parts
        )

    def empty(part: Array) -> Array:
        return jnp.zeros((*part.shape[:axis], len(values), *part.shape[axis + 1 :]), part.dtype)

    return jax.lax.fori_loop(0, chunks, fill, jax.tree.map(empty, jax.eval_shape(traced_once, values[:size])))


def in_chunks(function: Callable[[Array], T], values: Array, size: int) -> T:
    """`vmap` over the leading axis, at most `size` at a time."""
    return by_chunks(jax.vmap(function), values, size)
