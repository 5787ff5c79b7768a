"""The derivative of an optimum with respect to its problem, by the implicit function theorem."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxcbm._numerics.quadrature import dot
from jaxcbm._numerics.special import is_double
from jaxcbm._optimize.goal import COST, RISK

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._optimize.goal import Goal
    from jaxcbm._state.resolution import Resolution

    Given = tuple[Goal, Float[Array, "2"], Float[Array, "2"]]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(
    resolution: Resolution, solution: Float[Array, "3"], m: Array, given: Given
) -> Float[Array, "3"]:
    """A solution (a point and its multiplier) as it is, but moving with the given goal and bounds."""
    return solution


@partial(implicit.defjvp, symbolic_zeros=True)
def _(resolution: Resolution, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, m, given = primals
    solution = implicit(resolution, *primals)
    # Each number that moves costs a pass through the quadrature, and as a rule few do.
    (leaves, structure), changes = jax.tree.flatten(given), jax.tree.leaves(tangents[2])
    moving = [index for index, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    numbers, unravel = ravel_pytree({index: leaves[index] for index in moving})
    at_low, at_high, binds = solution[:2] <= given[1], solution[:2] >= given[2], solution[2] > 0

    def conditions(unknowns: Array) -> Array:
        """Zero at an optimum: each coordinate is on its bound or has no slope, and a binding limit is met."""
        point, multiplier, moved = unknowns[:2], unknowns[2], unravel(unknowns[3:])
        goal, low, high = jax.tree.unflatten(structure, [moved.get(*each) for each in enumerate(leaves)])
        slope, terms = jax.jacfwd(
            lambda x: (goal.terms_at(goal.policy(*x, m), resolution),) * 2, has_aux=True
        )(point)
        if goal.limit is not None:
            slope, multiplier = (
                slope[COST] + multiplier * slope[RISK],
                jnp.where(binds, terms[RISK], multiplier),
            )
        return jnp.append(
            jnp.where(at_low, point - low, jnp.where(at_high, point - high, slope.ravel())), multiplier
        )

    # Forward mode serves loops of any length, and what it leaves is linear, so reverse mode can transpose it.
    jacobian = jax.jacfwd(conditions)(jnp.concatenate([solution, numbers]))
    # Along a plateau every point is as good as the next, so that coordinate stays.
    flat = abs(jacobian[:, :3]).max(-1, keepdims=True) < (1e-5 if is_double() else 1e-3)
    jacobian = jnp.where(flat, np.eye(*jacobian.shape), jacobian)
    response = -jnp.linalg.solve(jacobian[:, :3], jacobian[:, 3:])
    return solution, dot("ij,j->i", response, ravel_pytree([changes[index] for index in moving])[0])
