"""Keeping a flagged result out of the derivatives of a loss that leaves it out.

Reverse mode gives such a result a cotangent of 0, and 0 times NaN would spoil every gradient that shares an
input with it. So a *probe* of zeros runs beside the tangents, from `_gate` to `_counted`. Backward, it tells
the gate how many cotangents were not 0. If there were none, the gate turns any NaN into 0. If one was that of
a NaN, the count is NaN, and so is all that passes the gate.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcbm._runtime.tracing import is_tracing

T = TypeVar("T")


def _identity(name: str, transpose: Callable[..., Any]) -> Callable[..., Any]:
    """An identity on arrays of one shape, which reverse mode takes for another map."""

    def transposed(cotangents: list[Any], *_: Any) -> Any:
        if isinstance(cotangents[0], ad.Zero):  # so that the code behind a result that is not used is dropped
            return [None] * len(cotangents)
        return transpose(*map(ad.instantiate_zeros, cotangents))

    primitive = Primitive(f"jaxcbm_{name}")
    primitive.multiple_results = True
    primitive.def_impl(lambda *arrays: arrays)
    primitive.def_abstract_eval(lambda *kinds: kinds)
    mlir.register_lowering(primitive, lambda _, *arrays: arrays)
    ad.primitive_jvps[primitive] = lambda primals, tangents: (primitive.bind(*primals), tangents)
    ad.primitive_transposes[primitive] = transposed
    batching.fancy_primitive_batchers[primitive] = lambda _, arrays, axes: (primitive.bind(*arrays), axes)
    return primitive.bind


def _gate_back(back: jax.Array, count: jax.Array) -> list[jax.Array]:
    back = jnp.where((count == 0) & jnp.isnan(back), 0, back)
    return [back * jnp.where(jnp.isnan(count), np.nan, 1), jnp.zeros_like(count)]


def _count_back(back: jax.Array) -> list[jax.Array]:
    return [jnp.where(jnp.isnan(back), np.nan, back != 0).astype(back.dtype)]


_gated, _counted = _identity("gate", _gate_back), _identity("count", _count_back)


def _gate(tangent: jax.Array) -> list[jax.Array]:
    """The tangent, and its probe."""
    return _gated(tangent, jnp.where(False, tangent, 0))


def _flagged_tangent(is_sound: jax.Array, tangent: jax.Array) -> jax.Array:
    """The tangent or NaN, by a product whose transpose leaves a cotangent of 0 as it is."""
    tangent, probe = _gate(tangent * jnp.where(is_sound, 1, 1))
    return tangent * jnp.where(is_sound, 1, np.nan) + _counted(probe)[0]


@jax.custom_jvp
def nan_unless(is_sound: jax.Array, value: jax.Array) -> jax.Array:
    """The value, or NaN. A derivative that is asked of a NaN is NaN too."""
    return value * jnp.where(is_sound, 1, np.nan)


@nan_unless.defjvp
def _(primals: tuple[jax.Array, jax.Array], tangents: tuple[Any, jax.Array]) -> tuple[jax.Array, jax.Array]:
    return nan_unless(*primals), _flagged_tangent(primals[0], tangents[1])


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def moving(tangents: Any) -> list[bool]:
    """For each leaf of the tangents that a rule with symbolic zeros was given, whether it is a real one."""
    return [not isinstance(each, SymbolicZero) and _is_float(each) for each in jax.tree.leaves(tangents)]


def of_moving(
    function: Callable[[Any], T], primals: Any, moves: list[bool]
) -> tuple[Callable[[list], T], list]:
    """A function of a pytree as one of the leaves that have a flag in `moves`, and those leaves."""
    leaves, structure = jax.tree.flatten(primals)

    def of_some(some: list[Any]) -> T:
        moved = dict(zip(np.flatnonzero(moves).tolist(), some, strict=True))
        return function(jax.tree.unflatten(structure, [moved.get(*each) for each in enumerate(leaves)]))

    return of_some, list(itertools.compress(leaves, moves))


def _one(leaves: list[Any]) -> jax.Array:
    """1, which under `vmap` has a value for each member if any of the leaves has."""
    return jnp.where(sum(jnp.sum(leaf != 0) for leaf in leaves) > 0, 1, 1)


def _isolated_jvp(function: Callable[..., T], primals: list[Any], tangents: list[Any]) -> tuple[T, T]:
    one = _one(primals)  # so that no member's cotangent is summed with another's before its gate
    function, primals = of_moving(function, primals, moves := moving(tangents))
    gated = [_gate(one * tangent) for tangent in itertools.compress(tangents, moves)]
    results, changes = jax.jvp(function, (primals,), ([tangent for tangent, _ in gated],))
    probe = sum(probe.sum() for _, probe in gated)

    def probed(result: Any, change: Any) -> Any:
        if not _is_float(change):
            return change
        (zeros,) = _counted(jnp.broadcast_to(probe, change.shape).astype(change.dtype))
        return change + _flagged_tangent(~jnp.isnan(result), zeros)

    return results, jax.tree.map(probed, results, changes)


def isolated(*static: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Make a function pass back exactly 0 if none of its results is asked for, even if it made NaN inside."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(function)
        def call(*arguments: Any) -> T:
            if not is_tracing():
                return function(*arguments)
            leaves, structure = jax.tree.flatten({i: x for i, x in enumerate(arguments) if i not in static})
            fixed = {index: arguments[index] for index in static}

            def of_leaves(leaves: list[Any]) -> T:
                given = {**fixed, **jax.tree.unflatten(structure, leaves)}
                results, one = function(*(given[index] for index in sorted(given))), _one(leaves)
                # Each tangent is batched with the probe, and JAX needs its result to be batched alike.
                return jax.tree.map(lambda x: one * x if _is_float(jnp.asarray(x)) else x, results)

            def rule(primals: tuple[list[Any]], tangents: tuple[list[Any]]) -> tuple[T, T]:
                return _isolated_jvp(of_leaves, primals[0], tangents[0])

            guarded = jax.custom_jvp(of_leaves)
            guarded.defjvp(rule, symbolic_zeros=True)
            return guarded(leaves)

        return call

    return decorate
