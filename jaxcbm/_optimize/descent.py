"""Minimising over many variables, by optax's L-BFGS.

Its backtracking line search calls the function in one place, so the engine is compiled once. The zoom line
search would compile it three times.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jaxcbm._model.record import Real

MOST_ITERATIONS = 300
_MOST_TRIALS, _MOST_IDLE, _MEMORY = 8, 3, 20
_LONGEST_STEP = 0.5


class Descent(NamedTuple):
    """Where a descent has got to."""

    x: Float[Array, " x"]
    value: Float[Array, ""]
    slope: Float[Array, " x"]
    converged: Bool[Array, ""]


class _State(NamedTuple):
    """`stride` multiplies the next step, and `idle` counts the steps in a row that gained too little."""

    here: Descent
    solver: Any
    stride: Float[Array, ""]
    idle: Int[Array, ""]
    steps: Int[Array, ""]


def descend(
    function: Callable[[Array], Array], start: Array, lowest: Array, enough: Real, most: Real
) -> Descent:
    """The minimum nearest to `start` with no coordinate below `lowest`, in at most so many steps.

    It has converged when three steps in a row do not gain `enough`.
    """
    import optax

    def projected(x: Array) -> Array:
        return optax.projections.projection_box(x, lowest, jnp.inf)

    def solver(stride: Real) -> Any:
        backtracking = optax.scale_by_backtracking_linesearch(
            _MOST_TRIALS, decrease_factor=0.25, increase_factor=4.0**_MOST_TRIALS, store_grad=True
        )
        linesearch = optax.chain(optax.clip_by_global_norm(_LONGEST_STEP), backtracking)
        return optax.lbfgs(stride, memory_size=_MEMORY, linesearch=linesearch)

    def step(state: _State) -> _State:
        x, value, slope, _ = state.here
        move, after = solver(state.stride).update(
            slope, state.solver, x, value=value, grad=slope, value_fn=lambda x: function(projected(x))
        )
        reached, new_slope = optax.tree.get(after, "value"), optax.tree.get(after, "grad")
        # A step over which the slope did not rise would spoil the curvature. L-BFGS is made to forget it.
        is_convex = (move * (new_slope - slope)).sum() > 0
        forgetful = optax.tree.set(after, params=x + move, updates=new_slope)
        after = jax.tree.map(lambda *both: jnp.where(is_convex, *both), after, forgetful)
        is_better = (reached <= value) & jnp.isfinite(new_slope).all()
        idle = jnp.where(value - reached < enough, state.idle + 1, 0)
        there = Descent(
            x + move, reached, new_slope, (idle >= _MOST_IDLE) | (abs(new_slope).max() <= enough / 10)
        )
        here = jax.tree.map(
            lambda *both: jnp.where(is_better, *both), there, state.here._replace(converged=jnp.array(True))
        )
        return _State(here, after, jnp.where(is_convex, 1.0, 3 * state.stride), idle, state.steps + 1)

    # With no slope, the first step stays at the start, and only finds the value and the slope there.
    unknown = Descent(start, jnp.array(jnp.inf, start.dtype), jnp.zeros_like(start), jnp.array(False))
    first = _State(
        unknown, solver(1.0).init(start), jnp.array(1 / 3, start.dtype), jnp.array(0), jnp.array(0)
    )
    end = jax.lax.while_loop(lambda state: ~state.here.converged & (state.steps <= most), step, first).here
    return end._replace(x=projected(end.x), converged=end.converged & jnp.isfinite(end.value))
