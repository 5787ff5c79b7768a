"""A step of optax's L-BFGS with its backtracking line search, by reverse communication.

optax calls the function itself. Ours is a large program or a table on the host, so optax gets the values that
are known, and its step ends at the first point that is not. The caller evaluates that point, and asks again.
The zoom line search would take twice as long to compile.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jaxcbm._runtime.programs import program

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

MOST_TRIALS = 8
_SHORTER = 0.3
# The value of a point that is not known. It is so low that the line search stops there.
_UNKNOWN = -1e30


class Step(NamedTuple):
    """What a step depends on.

    Attributes:
        path: Where the last steps ended, the latest last. A point may be repeated.
        slopes: The function's gradients there.
        value: The function at the latest.
        trials: The points that this step has tried, and `values` the function there. Unused ones are NaN.
        root: The preconditioner, a symmetric square root of the function's curvature.
        low: The least point, and `high` the greatest.
        faces: Those of a polytope that the step keeps within: its product with each is at most 1.
    """

    path: Float[Array, "*b point x"]
    slopes: Float[Array, "*b point x"]
    value: Float[Array, "*b"]
    trials: Float[Array, "*b trial x"]
    values: Float[Array, "*b trial"]
    root: Float[Array, "*b x x"]
    inverse_root: Float[Array, "*b x x"]
    low: Float[Array, "*b x"]
    high: Float[Array, "*b x"]
    faces: Float[Array, "*b face x"]


def times(matrix: Float[Array, "*b x x"], vectors: Float[Array, "*b x"]) -> Array:
    """The product of a small matrix with vectors, at full precision on any device."""
    return (matrix * vectors[..., None, :]).sum(-1)


def _end(step: Step) -> tuple[Array, Array]:
    import optax

    # optax works in the variables z = root @ (x - here), in which the curvature is near the identity.
    here = step.path[-1]
    places, slopes = times(step.root, step.path - here), times(step.inverse_root, step.slopes)

    def point_at(z: Array) -> Array:
        return optax.projections.projection_box(here + times(step.inverse_root, z), step.low, step.high)

    def value_at(z: Array) -> Array:
        away = (abs(step.trials - point_at(z)) / (1 + abs(here))).max(1)
        is_same = away < 8 * jnp.finfo(here.dtype).eps
        return jnp.where(is_same, step.values, _UNKNOWN).max()

    # The memory is filled anew for each step, since a multiplier or the preconditioner may have changed.
    lbfgs = optax.lbfgs(memory_size=len(places) - 1, scale_init_precond=False, linesearch=None)
    _, directions = jax.lax.scan(
        lambda state, at: lbfgs.update(at[0], state, at[1])[::-1], lbfgs.init(here), (slopes, places)
    )
    excess = times(step.faces, times(step.inverse_root, directions[-1])).max()
    direction = directions[-1] / jnp.maximum(excess, 1)
    search = optax.scale_by_backtracking_linesearch(MOST_TRIALS - 1, decrease_factor=_SHORTER)
    move, end = search.update(
        direction, search.init(here), places[-1], value=step.value, grad=slopes[-1], value_fn=value_at
    )
    return point_at(move), end.value != _UNKNOWN


@program()
def ends(steps: Step) -> tuple[Float[Array, "start x"], Bool[Array, " start"]]:
    """For each of a batch, the next point to evaluate or, if its flag is set, the one where the step ends."""
    return jax.vmap(_end)(steps)
