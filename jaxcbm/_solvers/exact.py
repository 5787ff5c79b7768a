"""The exact method: one recursion over inspections, for any process. docs/method.md derives it.

Each function is written for one interval and one threshold. Under `vmap`, whatever does not depend on the
threshold is computed once.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._model.endings import Endings
from jaxcbm._model.policy import AnyPolicy, Policy
from jaxcbm._numerics.quadrature import dot
from jaxcbm._solvers.cycle import Cycle, endings_at
from jaxcbm._solvers.steps import blocks_needed, over_steps
from jaxcbm._state.inspections import Inspections, Reading, Step
from jaxcbm._state.layouts import discretised
from jaxcbm._state.wear import FAILED, INSPECTED, LENGTH

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

    from jaxcbm._model.problem import Problem
    from jaxcbm._state.resolution import Resolution

Carry = tuple[Any, ...]
# Unrolled, the backward scan reads its tables where they lie, and a grid is a fifth faster.
_MOST_UNROLLED = 20


def _readings(inspections: Inspections, n: Int[Array, " step"], kind: int | None = None) -> Reading:
    """The outcomes of these inspections, as the policy makes them or if all are of one kind."""
    return jax.vmap(lambda n: inspections.reading(n, inspections.kind(n) if kind is None else kind))(n)


def _inspected(arrived: Array, kept: Array, replaced: Array | None) -> Array:
    """The state after an inspection, from that on arrival."""
    return kept * arrived if replaced is None else replaced + kept * (arrived - replaced)


def _advance(state: Array, steps: Step, kept: Array) -> tuple[Float[Array, "step *b state"], Array]:
    """The state on arrival at each of a block of inspections, and after each."""

    def inspect(state: Array, tables: tuple[Any, ...]) -> tuple[Array, Array]:
        arrived = dot("ij,...j->...i", tables[0], state)
        return _inspected(arrived, *tables[1:]), arrived

    _, arrived = jax.lax.scan(inspect, state, (steps.transition, kept, steps.replaced))
    return arrived, _inspected(arrived, kept, steps.replaced)


def _alarms(
    inspections: Inspections, n: Array, kind: Array, steps: Step, arrived: Array, rewards: Array
) -> Float[Array, " step"]:
    """The present value of the chance of an alarm at each inspection: those that work, less the silent.

    The `rewards` are those of the interval before each.
    """
    readings = jax.vmap(inspections.reading)(n, kind)
    assert steps.mass is not None
    silent = (steps.mass * _inspected(arrived, readings.silent, steps.replaced)).sum(-1)
    if steps.unseen_alarms is not None:
        silent -= jnp.take_along_axis(steps.unseen_alarms, kind[:, None], axis=1)[:, 0]
    working = rewards[:, INSPECTED] - inspections.wear.hidden * rewards[:, FAILED]
    return working - silent * inspections.wear.discount(inspections.age(n))


def _start(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> tuple[Inspections, Array, Array]:
    """The inspections, the state of a new unit, and the rewards of its first interval."""
    inspections = discretised(problem, policy, resolution)
    inspections.prepare()
    return inspections, inspections.free(0), inspections.wear.first_interval(inspections.age(1))


def require_defined(problem: Problem, policy: AnyPolicy) -> None:
    """It covers every problem and policy."""


def follow(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Cycle:
    """The cycle of one policy, by one scan forward."""
    inspections, new, first = _start(problem, policy, resolution)
    kinds = np.arange(inspections.perfect + 1)

    def on_block(n: Array, steps: Step, carry: Carry) -> Carry:
        state, totals, counts, last = carry
        readings = _readings(inspections, n)
        arrived, states = _advance(state, steps, readings.kept)
        rewards = (steps.rewards_after(readings) * states[:, None]).sum(-1)
        counts += jnp.where(inspections.kind(n + 1)[:, None] == kinds, rewards[:, INSPECTED, None], 0).sum(0)
        if policy.confirm:
            kind, before = inspections.kind(n), jnp.concatenate([last[None], rewards[:-1]])
            alarms = _alarms(inspections, n, kind, steps, arrived, before)
            counts = counts.at[-1].add(jnp.where(kind < inspections.perfect, alarms, 0).sum())
        return states[-1], totals + rewards.sum(0), counts, rewards[-1]

    counts = jnp.where(inspections.kind(jnp.array(1)) == kinds, first[INSPECTED], 0)
    negligible = 0.01 * np.exp(-resolution.surprise)

    def matters(carry: Carry) -> Array:
        """Whether the units left could add to the length, were they all to reach the greatest age."""
        _, totals, _, last = carry
        return abs(last[INSPECTED]) * (inspections.wear.late + totals[LENGTH]) > negligible * totals[LENGTH]

    _, totals, counts, last = over_steps(inspections, on_block, (new, first, counts, first), matters=matters)
    return Cycle.of(inspections.wear, totals, counts, last[INSPECTED])


def every_switch(problem: Problem, policy: Policy, m: Float[Array, " m"], resolution: Resolution) -> Cycle:
    """The cycles of a policy with each of these numbers of imperfect inspections in place of its own.

    A scan forward runs the imperfect stage, and keeps the state at each switch. A scan backward gives what
    a state at each inspection is worth in the perfect stage.
    """
    inspections, new, first = _start(problem, policy, resolution)
    size, most = inspections.wear.resolution.blocks
    first_block = jnp.arange(1, size + 1, dtype=jnp.int32)
    only_block = inspections.steps(first_block) if most == 1 else None

    def scan(body: Callable[[Array, Step, Carry], Carry], start: Carry, *, backward: bool) -> Carry:
        if only_block is None:
            return over_steps(inspections, body, start, backward=backward)
        return body(first_block, only_block, start)

    # Where rewards are cut in its place, a noiseless gauge leaves the state alone, as a perfect one does.
    noiseless = _readings(inspections, jnp.ones(1, jnp.int32), 0).cut[0]

    def before_switch(n: Array, rewards: Float[Array, "step reward"]) -> Float[Array, "m sum"]:
        """The sums of the rewards up to each switch, then the imperfect inspections that they lead to."""
        made, before_last = (n <= m[:, None]).astype(float), (n < m[:, None]).astype(float)
        cheap = dot("mn,nk->mk", before_last, rewards[:, INSPECTED, None])
        return jnp.concatenate([dot("mn,nk->mk", made, rewards), cheap], axis=-1)

    def imperfect(n: Array, steps: Step, carry: Carry) -> Carry:
        state, at_switch, sums, confirmations, last = carry
        readings = _readings(inspections, n, 0)
        arrived, states = _advance(state, steps, readings.kept)
        rewards = jnp.where(noiseless, 0, dot("nks,ns->nk", steps.rewards, states))
        if policy.confirm:
            own = (steps.rewards_after(readings) * states[:, None]).sum(-1)
            before, last = jnp.concatenate([last[None], own[:-1]]), own[-1]
            confirmations += ((n <= m[:, None]) * _alarms(inspections, n, 0 * n, steps, arrived, before)).sum(
                -1
            )
        else:
            last = rewards[-1]
        here = states.at[jnp.clip(m - n[0], 0, size - 1).astype(jnp.int32)].get(mode="promise_in_bounds")
        at_switch = jnp.where((m >= n[0])[:, None], here, at_switch)
        return states[-1], at_switch, sums + before_switch(n, rewards), confirmations, last

    sums = before_switch(jnp.zeros(1), first[None])
    start = new, jnp.tile(new, (len(m), 1)), sums, jnp.zeros(len(m)), first
    _, at_switch, sums, confirmations, last = scan(imperfect, start, backward=False)

    def perfect(n: Array, steps: Step, carry: Carry) -> Carry:
        def look_back(worth: Array, tables: tuple[Array, ...]) -> tuple[Array, Array]:
            transition, kept, rewards, state = tables
            worth = dot("ki,ij->kj", (rewards + worth) * kept, transition)
            return worth, dot("kj,j->k", worth, state)

        worth, later, sums, after_switch, left = carry
        kept = _readings(inspections, n, inspections.perfect).kept
        switching = n - 1 == m[:, None]
        states = at_switch.at[switching.argmax(0)].get(mode="promise_in_bounds")
        worth, still_to_come = jax.lax.scan(
            look_back,
            worth,
            (steps.transition, kept, steps.cut_rewards, states),
            reverse=True,
            unroll=most == 1 and size <= _MOST_UNROLLED,
        )
        own = still_to_come - jnp.concatenate([still_to_come[1:], later[None]])
        sums += before_switch(n, jnp.where(noiseless, own, 0))
        after_switch += dot("mn,nk->mk", switching.astype(float), still_to_come)
        never_alarmed = (steps.cut_rewards[-1, INSPECTED] * kept[-1] * inspections.free(n[-1])).sum()
        return worth, still_to_come[0], sums, after_switch, jnp.minimum(left, abs(never_alarmed))

    nothing = jnp.zeros((len(first), len(new))), jnp.zeros_like(first)
    start = *nothing, sums, jnp.zeros((len(m), len(first))), jnp.ones(())
    _, _, sums, after_switch, left = scan(perfect, start, backward=True)
    totals, cheap = sums[:, :-1] + after_switch, sums[:, -1]
    counts = jnp.stack([cheap, totals[:, INSPECTED] - cheap + confirmations], axis=-1)
    switched = jnp.minimum(left, sums[:, INSPECTED] - cheap)
    left = jnp.where(
        noiseless, left, jnp.where(m < size * blocks_needed(inspections), switched, last[INSPECTED])
    )
    return Cycle.of(inspections.wear, totals, counts, left)


def endings(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Endings:
    """How cycles end. Beside the state of all units runs that of the units that were never missed."""
    inspections, new, first = _start(problem.replace(interest=None), policy, resolution.with_jumps())

    def on_block(n: Array, steps: Step, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        _, kept, below, passed, _ = _readings(inspections, n)
        assert steps.mass is not None
        arrived, states = _advance(carry[0], steps, jnp.stack([kept, passed], axis=1))
        failed = (steps.rewards[:, None, FAILED] * states).sum(-1).T
        replaced_below = below - passed
        caught = ((steps.mass * (1 - kept - replaced_below))[:, None] * arrived).sum(-1).T
        perfect = inspections.kind(n) == inspections.perfect
        false_alarm = (steps.mass * replaced_below * arrived[:, 0]).sum(-1)
        each = endings_at(perfect, failed, caught, false_alarm)
        return states[-1], carry[1] + jnp.stack(each).sum(-1)

    totals = jnp.zeros(len(Endings._fields)).at[0].set(first[FAILED])
    return Endings(*over_steps(inspections, on_block, (jnp.stack([new, new]), totals))[1])
