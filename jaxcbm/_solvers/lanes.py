"""Running many simulated cycles side by side, whatever policy they follow."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxcbm._model.endings import Endings

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._model.process import Process
    from jaxcbm._solvers.monte_carlo import SimulationModel

U = TypeVar("U", bound=tuple)

BATCH = 2**16
# Cycles run side by side, and a lane starts a new one as soon as its own ends. Few lanes wait little for the
# batch's longest cycle; many keep the loop's overhead small.
LANES = 2**11
ENDING = Endings(*range(len(Endings._fields)))
RUNNING = -1
# With endless repairs nothing bounds a cycle in advance, so a batch is given up when one is this long.
LONGEST_ENDLESS_CYCLE = 20_000


def run_to_the_end(interval: Callable[[Array, U], U], new: U, key: Array, count: Array, endless: Any) -> U:
    """The last state of `count` cycles, followed by rows of zeros. A cycle once begun is finished.

    A unit is a named tuple of floats, which are all 0 when it is `new`. It has the number `n` of its
    intervals and its `ending`. If cycles may be `endless`, the batch is given up at a very long one, and
    then some of the first rows are zeros too.
    """
    columns, structure = jax.tree.flatten(new)

    def unit_of(rows: Array) -> Any:
        return jax.tree.unflatten(structure, list(rows.T))

    def goes_on(state: tuple) -> Array:
        running = state[2] < count
        return jnp.any(running) & ~(
            endless & jnp.any(running & (unit_of(state[1]).n > LONGEST_ENDLESS_CYCLE))
        )

    def advance(state: tuple) -> tuple:
        key, lanes, cycle, begun, finished = state
        key, interval_key = jax.random.split(key)
        unit: Any = interval(interval_key, unit_of(lanes))
        ended, lanes = unit.ending != RUNNING, jnp.stack(jax.tree.leaves(unit), axis=1)
        finished = finished.at[jnp.where(ended & (cycle < count), cycle, BATCH)].set(lanes, mode="drop")
        restart = ended & (cycle < count)
        cycle = jnp.where(restart, begun + jnp.cumsum(restart) - 1, cycle)
        return key, jnp.where(ended[:, None], 0, lanes), cycle, begun + restart.sum(), finished

    lanes, finished = (jnp.zeros((rows, len(columns))) for rows in (LANES, BATCH))
    start = (key, lanes, jnp.arange(LANES), jnp.asarray(LANES), finished)
    return unit_of(jax.lax.while_loop(goes_on, advance, start)[-1])


def _failure_ages(
    process: type[Process],
    model: SimulationModel,
    key: Array,
    unit: Any,
    ages: tuple[Array, Array],
    failed: Array,
) -> Array:
    """When within its last interval each failed unit failed. The others cost no draws."""
    waiting = jnp.nonzero(failed, size=BATCH, fill_value=BATCH)[0].reshape(-1, LANES)

    def draw(group: Array, found: Array) -> Array:
        rows = jnp.where(waiting[group] < BATCH, waiting[group], waiting[0, 0])
        before, gap, pace = ages[0][rows], unit.gap[rows], unit.pace[rows]
        step, increment = model.clock_step(before, ages[1][rows], pace), unit.level[rows] - (1 - gap)
        into = process.draw_passage(jax.random.fold_in(key, group), model.steadiness, step, gap, increment)
        age = model.clock.age_at(model.clock.at(before) + into / pace)
        return found.at[waiting[group]].set(age, mode="drop")

    return jax.lax.fori_loop(0, -(-failed.sum() // LANES), draw, jnp.zeros(BATCH))


class Cycles(NamedTuple):
    """A batch of cycles. `cost` and `span` are present values; with no interest, `span` is the length."""

    cost: Float[Array, "cycle"]
    span: Float[Array, "cycle"]
    length: Float[Array, "cycle"]
    uptime: Float[Array, "cycle"]
    n_imperfect: Float[Array, "cycle"]
    n_perfect: Float[Array, "cycle"]
    ending: Bool[Array, "cycle ending"]
    n_repairs: Float[Array, "cycle"] | None


def cycles_of(
    process: type[Process], model: SimulationModel, key: Array, unit: Any, ages: tuple[Array, Array]
) -> Cycles:
    """The cycles of these finished units, whose last intervals ran between the two `ages`."""
    finished, last = unit.n > 0, ages[1]
    failed = finished & (unit.ending <= ENDING.failed_in_perfect_stage)
    uptime = jnp.where(
        failed, jnp.minimum(_failure_ages(process, model, key, unit, ages, failed), last), last
    )
    length = jnp.where(model.hidden, last, uptime)
    replacement = finished * jnp.where(failed, model.corrective, model.preventive)
    standing = model.downtime * model.span(length - uptime) * jnp.exp(-model.interest * uptime)
    return Cycles(
        cost=unit.paid + standing + replacement * jnp.exp(-model.interest * length),
        span=model.span(length),
        length=length,
        uptime=uptime,
        n_imperfect=unit.n_imperfect,
        n_perfect=unit.n_perfect,
        ending=finished[:, None] & (unit.ending[:, None] == jnp.asarray(ENDING)),
        n_repairs=unit.repairs,
    )
