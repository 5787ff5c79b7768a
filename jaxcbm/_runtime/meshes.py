"""Running a function under a user's mesh of devices, where JAX types each value by how it is spread.

A loop that starts from a constant breaks those types. No function here talks to another device, so the types
are taken off its arguments and put back on its results. The code between, a user's process included, then
runs as it does on one device.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcbm._runtime.masking import of_moving

P = ParamSpec("P")
T = TypeVar("T")


def _axes_of(leaf: Any) -> frozenset[Any]:
    return frozenset(jax.typeof(leaf).manual_axis_type.varying)


def _varying(leaf: Any, axes: frozenset[Any]) -> Any:
    """JAX's own cast, which sums the cotangents of a value that the devices share."""
    return jax.lax.pcast(leaf, tuple(missing), to="varying") if (missing := axes - _axes_of(leaf)) else leaf


def _retyped(leaf: Any, axes: frozenset[Any]) -> Any:
    """Each device's own value, said to vary along just these axes."""
    kind = jax.typeof(leaf)
    like = kind.update(manual_axis_type=jax.sharding.ManualAxisType(varying=axes))
    return _retype.bind(leaf, kind=like, before=_axes_of(leaf))


_retype = Primitive("jaxcbm_retype")
_retype.def_abstract_eval(lambda _, *, kind, before: kind)
_retype.def_impl(lambda leaf, **_: leaf)
mlir.register_lowering(_retype, lambda _, leaf, **__: [leaf])
ad.primitive_jvps[_retype] = lambda primals, tangents, *, kind, before: tuple(
    _retyped(leaf, kind.manual_axis_type.varying) for leaf in (*primals, *tangents)
)
ad.primitive_transposes[_retype] = lambda cotangent, _, *, kind, before: [
    None if isinstance(cotangent, ad.Zero) else _retyped(cotangent, before)
]
batching.fancy_primitive_batchers[_retype] = lambda _, leaves, axes, *, kind, before: (
    _retyped(leaves[0], kind.manual_axis_type.varying),
    axes[0],
)


def with_auto_axes(function: Callable[P, T]) -> Callable[P, T]:
    """The function, in a form for a mesh with explicit axes. Its untraced arguments stay as they are."""

    @functools.wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> T:
        if not (explicit := jax.sharding.get_abstract_mesh().explicit_axes):
            return function(*arguments, **named)
        traced = [isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((arguments, named))]
        of_traced, leaves = of_moving(
            lambda given: function(*given[0], **given[1]), (arguments, named), traced
        )
        return (
            jax.sharding.auto_axes(of_traced, axes=explicit, out_sharding=jax.P()) if leaves else of_traced
        )(leaves)

    return call


def under_any_mesh(function: Callable[..., T], static: tuple[int, ...]) -> Callable[..., T]:
    """The function, in a form for `shard_map` and `set_mesh`. Its `static` arguments are no arrays."""

    @functools.wraps(function)
    def locally(*arguments: Any) -> T:
        @with_auto_axes
        def of_arrays(moving: dict[int, Any]) -> T:
            return function(*(moving.get(*each) for each in enumerate(arguments)))

        moving = {index: value for index, value in enumerate(arguments) if index not in static}
        if not (axes := frozenset().union(*map(_axes_of, jax.tree.leaves(moving)))):
            return of_arrays(moving)
        results = of_arrays(jax.tree.map(lambda leaf: _retyped(_varying(leaf, axes), frozenset()), moving))
        return jax.tree.map(lambda leaf: _retyped(jnp.asarray(leaf), axes), results)

    return locally
