"""A computation that is traced only if the program that holds it turns out to need its result."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcbm._runtime.compiling import without_collection
from jaxcbm._runtime.masking import of_moving


def deferred(function: Callable[..., jax.Array], shape: tuple[int, ...], *arguments: Any) -> jax.Array:
    """The floats of this shape that a function gives. It must have no traced value but its arguments."""
    leaves, structure = jax.tree.flatten(arguments)

    def of_leaves(*leaves: Any) -> jax.Array:
        return function(*jax.tree.unflatten(structure, leaves))

    return _deferred.bind(*leaves, function=of_leaves, kind=jax.typeof(jnp.zeros(shape)))


def _lowered(context: Any, *leaves: Any, function: Callable[..., jax.Array], kind: Any) -> Any:
    with without_collection():
        return mlir.lower_fun(function, multiple_results=False)(context, *leaves)


def _jvp(leaves: Any, tangents: Any, *, function: Callable[..., jax.Array], kind: Any) -> Any:
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    of_some, some = of_moving(lambda leaves: function(*leaves), leaves, moves)
    return jax.jvp(of_some, (some,), (list(itertools.compress(tangents, moves)),))


def _batched(batch: Any, leaves: Any, axes: Any, *, function: Callable[..., jax.Array], kind: Any) -> Any:
    if all(axis is None for axis in axes):
        return deferred(function, kind.shape, *leaves), None
    return deferred(jax.vmap(function, tuple(axes)), (batch.size, *kind.shape), *leaves), 0


_deferred = Primitive("jaxcbm_deferred")
_deferred.def_impl(lambda *leaves, function, kind: function(*leaves))
_deferred.def_abstract_eval(lambda *_, function, kind: kind)
mlir.register_lowering(_deferred, _lowered)
ad.primitive_jvps[_deferred] = _jvp
batching.fancy_primitive_batchers[_deferred] = _batched
