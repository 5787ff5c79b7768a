"""Code that runs in NumPy when it is called plainly, and in JAX under `jit`, `vmap` or `grad`.

Steering a search takes many tiny operations. Compiling them would take longer than running them on the host
a thousand times, so a plain call compiles only the quadrature.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from jaxcbm._numerics.devices import is_accelerated
from jaxcbm._numerics.loops import batch_max
from jaxcbm._runtime.threads import threads

P = ParamSpec("P")
T = TypeVar("T")


@functools.cache
def _plain_state() -> Any:
    with jax.core.eval_context():
        return jax.extend.core.get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether a JAX transformation is at work on the caller."""
    return bool(jax.extend.core.get_opaque_trace_state() != _plain_state())


def untraced(function: Callable[P, T]) -> Callable[P, T]:
    """A function of known values that runs in NumPy, even when it is called from traced code."""

    @functools.wraps(function)
    def plainly(*arguments: P.args, **named: P.kwargs) -> T:
        with jax.core.eval_context():
            return function(*arguments, **named)

    return plainly


def is_traced(tree: Any) -> bool:
    """Whether a JAX transformation is at work on any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace() -> Any:
    """`jax.numpy` in traced code, and otherwise NumPy."""
    return jnp if is_tracing() else np


def fetched(tree: T) -> T:
    """The result of a program, in arrays of the `namespace`."""
    return tree if is_tracing() else jax.tree.map(np.asarray, tree)


def delivered(tree: T) -> T:
    """A result for the user, in arrays of JAX. Traced ones are so already, and keep their sharding."""
    return jax.tree.map(jnp.asarray, tree) if is_tracing() else jax.device_put(tree)


def held_still(tree: T) -> T:
    """`stop_gradient` in traced code, and otherwise the same arrays."""
    return jax.lax.stop_gradient(tree) if is_tracing() else tree


def while_loop(goes_on: Callable[[T], Any], body: Callable[[T], T], state: Any) -> T:
    """`jax.lax.while_loop` in traced code, and otherwise Python's."""
    if is_tracing():
        return jax.lax.while_loop(goes_on, body, jax.tree.map(jnp.asarray, state))
    while goes_on(state):
        state = body(state)
    return state


def any_in_batch(flags: Any) -> Any:
    """Whether any flag is set, here or in any other member of an enclosing `vmap`."""
    return batch_max(jnp.any(flags).astype(jnp.int32)) > 0 if is_tracing() else np.any(flags)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    xp = namespace()
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[index], tree)


def put(tree: T, index: Any, values: T) -> T:
    """A copy with other values at this index of the leading axis of every leaf."""

    def of_leaf(leaf: Any, values: Any) -> Any:
        if is_tracing():
            return jnp.asarray(leaf).at[index].set(values, mode="promise_in_bounds")
        (changed := np.array(leaf))[index] = values
        return changed

    return jax.tree.map(of_leaf, tree, values)


def select(flags: Any, chosen: T, other: T) -> T:
    """`where` over two pytrees, with flags for their leading axes."""
    xp = namespace()
    flags = xp.asarray(flags)

    def of_leaf(chosen: Any, other: Any) -> Any:
        missing = max(getattr(chosen, "ndim", 0), getattr(other, "ndim", 0)) - flags.ndim
        return xp.where(flags.reshape(flags.shape + (1,) * missing), chosen, other)

    return jax.tree.map(of_leaf, chosen, other)


def each(function: Callable[..., T], *arguments: Any, at_once: bool = False) -> T:
    """`jax.vmap` in traced code, and otherwise one call after another or, `at_once`, each in a thread."""
    if is_tracing():
        return jax.vmap(function)(*arguments)
    count = len(jax.tree.leaves(arguments)[0])
    calls = [functools.partial(function, *take(arguments, index)) for index in range(count)]
    if at_once:
        with threads(count) as pool:
            results = [future.result() for future in list(map(pool.submit, calls))]
    else:
        results = [call() for call in calls]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """A function with no derivatives that a CPU's `vmap` runs for one member after another.

    A batched loop runs as long as its slowest member at every level, and its arrays leave the cache.
    """
    return function if is_accelerated() or not is_tracing() else jax.custom_batching.sequential_vmap(function)
