"""The exact method for a policy with repairs: the recursion has a *layer* for each number of repairs so far.

An alarm moves a unit down in level and on to the next layer. No layer depends on those after it, so one
recursion gives every smaller number of repairs too. If repairs never end, the first layer feeds itself.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._model.endings import Endings
from jaxcbm._numerics.loops import batch_max, repeat
from jaxcbm._numerics.quadrature import dot
from jaxcbm._solvers.cycle import Cycle, endings_at
from jaxcbm._solvers.doubling import geometric_sum
from jaxcbm._state.collocation import Collocation, IntervalTables
from jaxcbm._state.wear import FAILED, INSPECTED, Wear

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._model.policy import AnyPolicy, Policy
    from jaxcbm._model.problem import Problem
    from jaxcbm._state.resolution import Resolution

    # Takes an inspection's number, its tables and the state on arrival to each layer's sums, and the state
    # after it. It is linear in the state, whose last two axes are the layer and the level.
    Inspect = Callable[[Array, IntervalTables, Array], tuple[Float[Array, "layer sum"], Array]]

# Reverse mode keeps one state for each block of this many inspections.
_BLOCK = 16
# The most inspections that are followed if each has its own tables. More would take minutes.
_MOST_TABLES = 2**16
# The rest of a stationary cycle with endless repairs is summed over 2 to this power inspections.
_DOUBLINGS = 28


class _Walk(NamedTuple):
    """The state on arrival at inspection `n`, and the sums so far."""

    n: Array
    arrived: Array
    sums: Array


def require_defined(problem: Problem, policy: AnyPolicy) -> None:
    """The increments must be normal, or never negative."""
    if not (problem.process.monotone or problem.process.gaussian):
        raise InputError("repairs need wear that only rises, or whose increments are normal")


def _everywhere(flag: Array) -> Bool[Array, ""]:
    """Whether a flag is set in every member of any enclosing `vmap`."""
    return batch_max((~flag).astype(jnp.int32)) == 0


def _loop(
    body: Callable[[_Walk], _Walk], walk: _Walk, ends: Callable[[_Walk], Array], rule: Resolution
) -> _Walk:
    """Inspections until the walk `ends`, or for reverse mode until the end of that block."""
    size = _BLOCK if rule.reversible else 1

    def block(_: Array, walk: _Walk) -> _Walk:
        return body(walk) if size == 1 else jax.lax.fori_loop(0, size, lambda _, walk: body(walk), walk)

    most = max(-(-rule.steps // size), 2)
    return repeat(block, walk, lambda _, walk: ~_everywhere(ends(walk)), most, reversible=rule.reversible)


def _walk(inspections: Collocation, inspect: Inspect, arrived: Array, sums: Array) -> tuple[Array, Array]:
    """The sums over a whole cycle, and a bound on what is left out, as a `Cycle` has it."""
    wear, listed = inspections.wear, jnp.int32(inspections.listed)
    stationary, repeated = _everywhere(inspections.is_stationary()), inspections.tables(listed)
    closes = stationary & _everywhere(inspections.repairs == np.inf)

    def left(walk: _Walk) -> Array:
        """Units that have lasted long may go on for as long again."""
        age = inspections.age(walk.n)
        return abs(walk.arrived.sum(-1)).sum() * wear.discount(age) * (1 + age / wear.late)

    def is_over(walk: _Walk) -> Array:
        return ~(left(walk) > 0.1 * math.exp(-wear.resolution.surprise))

    def step(tables: IntervalTables, walk: _Walk) -> _Walk:
        sums, state = inspect(walk.n, tables, walk.arrived)
        return _Walk(walk.n + 1, dot("...i,ij->...j", state, tables.transition), walk.sums + sums)

    def again(n: Array) -> IntervalTables:
        later = wear.discount(inspections.age(jnp.maximum(n, listed)) - inspections.age(listed))
        return repeated._replace(rewards=later * repeated.rewards)

    def repeats(walk: _Walk) -> Array:
        """Whether every inspection from here on is like this one."""
        return inspections.kind(walk.n) == inspections.kind(jnp.int32(2**30))

    def summed(walk: _Walk) -> tuple[Array, Array]:
        """The rest is a geometric series of one matrix, on the first layer."""
        first, tables = walk.arrived[..., :1, :], again(walk.n)
        basis = jnp.eye(first.size).reshape(-1, *first.shape)
        matrix = jax.vmap(lambda state: step(tables, _Walk(walk.n, state, 0 * walk.sums[:1])).arrived)(basis)
        matrix = wear.discount(inspections.duration(listed)) * matrix.reshape(first.size, -1)
        total, power = geometric_sum(matrix.T, first.reshape(-1, 1), _DOUBLINGS)
        rest = inspect(walk.n, tables, total.reshape(first.shape))[0]
        beyond = abs(dot("ij,j->", power, first.ravel())) * 2.0**_DOUBLINGS
        return walk.sums.at[:1].add(rest), jnp.where(repeats(walk), beyond, left(walk) + abs(total.sum()))

    walk = _loop(
        lambda walk: step(inspections.tables(walk.n), walk),
        _Walk(jnp.int32(1), arrived, sums),
        lambda walk: is_over(walk) | (stationary & (walk.n >= listed)) | (walk.n > _MOST_TABLES),
        wear.resolution,
    )
    walk = _loop(
        lambda walk: step(again(walk.n), walk),
        walk,
        lambda walk: is_over(walk) | ~stationary | (closes & repeats(walk)),
        wear.resolution,
    )
    return jax.lax.cond(closes & (walk.n >= listed), summed, lambda walk: (walk.sums, left(walk)), walk)


def _start(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> tuple[Collocation, Array, Array]:
    """The inspections, the layers on arrival at the first, and the rewards of the interval before it."""
    resolution = resolution.for_policy(problem, policy)
    inspections = Collocation(problem, policy, Wear(problem, resolution))
    inspections.prepare()
    arrived = _in_first_layer(inspections.first_arrival(), resolution)
    return inspections, arrived, inspections.wear.first_interval(inspections.age(1))


def _in_first_layer(values: Array, resolution: Resolution) -> Array:
    return jnp.pad(values[None], ((0, resolution.repairs), (0, 0)))


def _kept(policy: AnyPolicy, tables: IntervalTables, kind: Array) -> Float[Array, " state"]:
    """The chance that an inspection leaves a unit as it is."""
    return jnp.where(tables.below > 0, 1, tables.silent[kind]) if policy.confirm else tables.silent[kind]


def _repaired(repairs: Array, alarmed: Float[Array, "layer state"]) -> tuple[Array, Array]:
    """Of the units with an alarm: those to repair, in the layers that they enter, and those to replace."""
    repaired = jnp.where(np.arange(len(alarmed))[:, None] < repairs, alarmed, 0)
    return jnp.where(
        repairs == np.inf, repaired, jnp.pad(repaired[:-1], ((1, 0), (0, 0)))
    ), alarmed - repaired


def every_count(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Cycle:
    """The cycles with 0, 1, … repairs, along a first axis. From the policy's own number on, all are its own.

    With endless repairs, all are the policy's own.
    """
    inspections, arrived, first = _start(problem, policy, resolution)
    wear, kinds = inspections.wear, np.arange(inspections.perfect + 1)

    def with_counts(n: Array, rewards: Array, confirmations: Any, repairs: Array) -> Array:
        """The rewards of the interval after inspection n, the inspections of each kind, and the repairs."""
        counts = jnp.where(inspections.kind(n + 1) == kinds, rewards[..., INSPECTED, None], 0)
        return jnp.concatenate([rewards, counts.at[..., -1].add(confirmations), repairs[..., None]], axis=-1)

    def inspect(n: Array, tables: IntervalTables, arrived: Array) -> tuple[Array, Array]:
        kind, discount = inspections.kind(n), wear.discount(inspections.age(n))
        kept = _kept(policy, tables, kind) * arrived
        repaired, _ = _repaired(inspections.repairs, arrived - kept)
        state, confirmations = kept + dot("li,ij->lj", repaired, tables.repair), jnp.zeros(())
        if policy.confirm:
            alarms = dot("li,i->l", arrived, 1 - tables.silent[kind])
            confirmations = jnp.where(kind < inspections.perfect, discount * alarms, 0)
        rewards = dot("li,ki->lk", state, tables.rewards)
        return with_counts(n, rewards, confirmations, discount * repaired.sum(-1)), state

    sums = _in_first_layer(with_counts(jnp.array(0), first, 0.0, jnp.zeros(())), wear.resolution)
    sums, left = _walk(inspections, inspect, arrived, sums)
    rewards, counts, repairs = jnp.split(jnp.cumsum(sums, axis=0), [len(first), sums.shape[1] - 1], axis=1)
    return Cycle.of(wear, rewards, counts, jnp.full(len(sums), left))._replace(repairs=repairs[:, 0])


def follow(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Cycle:
    """The cycle of one policy."""
    return jax.tree.map(lambda each: each[-1], every_count(problem, policy, resolution))


def every_switch(problem: Problem, policy: Policy, m: Float[Array, " m"], resolution: Resolution) -> Cycle:
    """The cycles of a policy with each of these numbers of imperfect inspections. They share their tables."""
    return jax.vmap(lambda m: follow(problem, dataclasses.replace(policy, m=m), resolution))(m)


def endings(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Endings:
    """How cycles end. Beside the state of all units runs that of those not missed since their last repair."""
    inspections, arrived, first = _start(problem.replace(interest=None), policy, resolution)

    def inspect(n: Array, tables: IntervalTables, arrived: Array) -> tuple[Array, Array]:
        kind, below = inspections.kind(n), tables.below
        kept, perfect = _kept(policy, tables, kind), kind == inspections.perfect
        (repaired, replaced), (_, unmissed) = (
            _repaired(inspections.repairs, (1 - kept) * each) for each in arrived
        )
        states = jnp.stack([kept, kept * below])[:, None] * arrived + dot(
            "li,ij->lj", repaired, tables.repair
        )
        failed = dot("sli,i->sl", states, tables.rewards[FAILED])
        caught = [dot("li,i->l", each, 1 - below) for each in (replaced, unmissed)]
        each = endings_at(perfect, failed, caught, false_alarm=dot("li,i->l", replaced, below))
        return jnp.stack(each, axis=-1), states

    totals = jnp.zeros((len(arrived), len(Endings._fields))).at[0, 0].set(first[FAILED])
    return Endings(*_walk(inspections, inspect, jnp.stack([arrived, arrived]), totals)[0].sum(0))
