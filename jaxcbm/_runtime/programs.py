"""`jit`, with a place to plug in a store that keeps programs from one process to the next."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])
# Takes a function, the positions of its static arguments and all its arguments, and gives its result.
Store = Callable[[Callable[..., Any], tuple[int, ...], tuple[Any, ...]], Any]

store: ContextVar[Store | None] = ContextVar("store", default=None)


def is_traced(tree: Any) -> bool:
    """Whether a JAX transformation is at work on any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def program(*static: int) -> Callable[[F], F]:
    """`jax.jit` with these static arguments, which runs through the store if there is one."""

    def decorate(function: F) -> F:
        jitted = jax.jit(function, static_argnums=static)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            keeper = store.get()
            return (
                jitted(*arguments)
                if keeper is None or is_traced(arguments)
                else keeper(function, static, arguments)
            )

        return cast(F, call)

    return decorate
