"""What each wait leads to, from each age and level. Nothing here depends on the cost rate or on a choice.

Ages are in nominal lives, levels in units of d_cm, and money is worth what it is at the start of the wait.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._numerics.quadrature import dot
from jaxcbm._state.hats import Hats
from jaxcbm._state.resolution import Resolution
from jaxcbm._state.wear import DOWNTIME, FAILED, INSPECTED, LENGTH, Wear

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._adaptive.grids import Grids, GridSizes
    from jaxcbm._model.problem import Problem


class Waits(NamedTuple):
    """The rewards of each wait, over the units that start it at each age and level.

    Attributes:
        later: The weights that interpolate a value, between the ages, at the wait's end.
        cost: That of failures and downtime.
        inspected: The present value of 1 for each inspection at the wait's end.
        lasted: The chance of not failing.
    """

    duration: Float[Array, "age wait"]
    discount: Float[Array, "age wait"]
    later: Float[Array, "age wait age"]
    length: Float[Array, "age wait level"]
    cost: Float[Array, "age wait level"]
    inspected: Float[Array, "age wait level"]
    lasted: Float[Array, "age wait level"]


class WaitTables(NamedTuple):
    """The waits, and where they take the survivors. A known pace has one `transition` for all ages."""

    waits: Waits
    transition: Float[Array, "#age wait level level"]
    paces: Float[Array, "#age level pace"]


def _pace_weights(problem: Problem, grids: Grids, hats: Hats) -> Float[Array, "#age level pace"]:
    """The law of the pace given only the level and the age, which say nearly all that readings could."""
    if len(grids.paces) == 1 or problem.spread is None:
        return jnp.ones((1, hats.nodes, 1))
    level = 1 - hats.gaps[:, None]
    if problem.process.monotone:
        level = jnp.maximum(level, 0.5 / hats.new)
    clocks = grids.clocks[:, None, None] * grids.paces
    likelihood = jnp.where(clocks > 0, problem.process.log_increment(problem.steadiness, clocks, level), 0)
    return jax.nn.softmax(likelihood - (jnp.log(grids.paces) / problem.spread) ** 2 / 2)


def _later(grids: Grids, steps: Float[Array, " wait"]) -> Float[Array, "age wait age"]:
    """Cubic interpolation that uses no earlier age, so that one pass from the last age back solves all.

    From the last age on, nothing changes any more.
    """
    count = len(grids.clocks)
    if count == 1:
        return jnp.ones((1, len(steps), 1))
    place = jnp.minimum(grids.place(grids.clocks[:, None] + steps), count - 1)
    first = jnp.maximum(jnp.floor(place) - 1, np.arange(count)[:, None])
    offset, stencil = (place - first)[..., None], np.arange(4)
    others = np.array([np.delete(stencil, node) for node in stencil])
    weights = ((offset[..., None] - others) / (stencil[:, None] - others)).prod(-1)
    nodes = jnp.minimum(first[..., None] + stencil, count - 1)
    return (weights[..., None] * (nodes[..., None] == np.arange(count))).sum(-2)


def _served(lasted: Float[Array, "half level"], annuity: Float[Array, " half"]) -> Float[Array, "wait level"]:
    """The running integral of the chance of lasting, by Richardson's extrapolation of the trapezoid rule."""

    def trapezoids(stride: int) -> Array:
        return (lasted[:-stride:stride] + lasted[stride::stride]) / 2 * jnp.diff(annuity[::stride])[:, None]

    halves = trapezoids(1)
    return jnp.pad(
        jnp.cumsum((4 * (halves[::2] + halves[1::2]) - trapezoids(2)) / 3, axis=0), ((1, 0), (0, 0))
    )


def tables_of(sizes: GridSizes, problem: Problem, grids: Grids) -> WaitTables:
    """The tables of a unit whose pace has the law that `grids` holds."""
    process, steadiness = type(problem.process), problem.steadiness
    wear, hats = Wear(problem, Resolution()), Hats(sizes.levels, grids.new)
    paces, steps = _pace_weights(problem, grids, hats), grids.steps[::2]
    # The last step stands for waiting until the unit fails.
    by_pace = hats.lasting(process, steadiness, grids.steps[:, None] * grids.paces, sizes.points)
    by_pace = by_pace.at[-2:].set(0)

    def from_level(gap: Array, lasted: Array, weights: Array) -> Array:
        moved = hats.after_wear(process, steadiness, steps[:, None] * grids.paces, gap, lasted, sizes.points)
        return dot("az,wzy->awy", weights, moved.at[-1].set(0))

    levels = hats.gaps, jnp.moveaxis(by_pace[::2], -1, 0), jnp.moveaxis(paces, 1, 0)
    transition = jnp.moveaxis(jax.lax.map(lambda level: from_level(*level), levels), 0, 2)

    def from_age(durations: Array, lasted: Array, later: Array) -> Waits:
        served = _served(lasted, wear.annuity(0.0, durations))
        durations, lasted = durations[::2], lasted[::2]
        rewards = wear.rewards(0.0, durations[:, None], 1.0, served, lasted)
        cost = problem.costs.corrective * rewards[FAILED]
        if wear.hidden:
            cost += problem.costs.downtime * wear.life * rewards[DOWNTIME]
        discount = wear.discount(durations) * jnp.ones_like(durations)
        return Waits(durations, discount, later, rewards[LENGTH], cost, rewards[INSPECTED], lasted)

    lasted = jnp.broadcast_to(dot("axz,wzx->awx", paces, by_pace), (*grids.durations.shape, sizes.levels))
    return WaitTables(jax.vmap(from_age)(grids.durations, lasted, _later(grids, steps)), transition, paces)
