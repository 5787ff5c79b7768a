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
from jaxcbm._solvers.cycle import Cycle
from jaxcbm._solvers.steps import Step, blocks_needed, over_steps, steps_at
from jaxcbm._state.inspections import Inspections, Reading
from jaxcbm._state.wear import FAILED, INSPECTED, LENGTH, Wear

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

    from jaxcbm._model.problem import Problem
    from jaxcbm._state.resolution import Resolution

Carry = tuple[Any, ...]
# Unrolled, the backward scan reads its tables where they lie, and a grid is a fifth faster.
_MOST_UNROLLED = 20


def _readings(inspections: Inspections, n: Int[Array, " step"], kind: int | None = None) -> Reading:
    """The outcomes of these inspections, as the policy makes them or if all are of one kind."""

    def reading(n: Array) -> Reading:
        return inspections.reading(inspections.mesh(n), n, inspections.kind(n) if kind is None else kind)

    return jax.vmap(reading)(n)


def _advance(state: Array, bridges: Array, kept: Array) -> tuple[Array, Float[Array, "step *b state"]]:
    """The state after a block of inspections, and the state on arrival at each."""

    def inspect(state: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
        arrived = dot("ij,...j->...i", tables[0], state)
        return tables[1] * arrived, arrived

    return jax.lax.scan(inspect, state, (bridges, kept))


def _alarms(inspections: Inspections, n: Array, steps: Step, readings: Reading, arrived: Array) -> Array:
    """The present value of the chance of an alarm at each inspection."""
    return (steps.mass * arrived * (1 - readings.silent)).sum(-1) * inspections.wear.discount(
        inspections.age(n)
    )


def _start(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> tuple[Inspections, Array, Array]:
    """The inspections, the state of a new unit, and the read-outs of its first interval."""
    wear = Wear(problem, resolution.for_policy(problem, policy))
    inspections = Inspections(problem, policy, wear)
    state = jnp.ones(inspections.mesh(jnp.array(1)).nodes.shape)
    return inspections, state, wear.first_interval(inspections.age(1))


def follow(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Cycle:
    """The cycle of one policy, by one scan forward."""
    inspections, new, first = _start(problem, policy, resolution)
    kinds = np.arange(inspections.perfect + 1)

    def on_block(n: Array, steps: Step, carry: Carry) -> Carry:
        state, totals, counts, _ = carry
        readings = _readings(inspections, n)
        state, arrived = _advance(state, steps.bridge, readings.kept)
        readouts = (steps.readouts_after(readings) * (readings.kept * arrived)[:, None]).sum(-1)
        counts += jnp.where(inspections.kind(n + 1)[:, None] == kinds, readouts[:, INSPECTED, None], 0).sum(0)
        if policy.confirm:
            imperfect = inspections.kind(n) < inspections.perfect
            counts = counts.at[-1].add((imperfect * _alarms(inspections, n, steps, readings, arrived)).sum())
        return state, totals + readouts.sum(0), counts, readouts[-1, INSPECTED]

    counts = jnp.where(inspections.kind(jnp.array(1)) == kinds, first[INSPECTED], 0)
    negligible = 0.01 * np.exp(-resolution.surprise)

    def matters(carry: Carry) -> Array:
        """Whether the units left could add to the length, were they all to reach the greatest age."""
        _, totals, _, left = carry
        return abs(left) * (inspections.wear.late + totals[LENGTH]) > negligible * totals[LENGTH]

    _, *sums = over_steps(inspections, on_block, (new, first, counts, first[INSPECTED]), matters=matters)
    return Cycle.of(inspections.wear, *sums)


def every_switch(problem: Problem, policy: Policy, m: Float[Array, " m"], resolution: Resolution) -> Cycle:
    """The cycles of a policy with each of these numbers of imperfect inspections in place of its own.

    A scan forward runs the imperfect stage, and keeps the state at each switch. A scan backward gives what
    a state at each inspection is worth in the perfect stage.
    """
    inspections, new, first = _start(problem, policy, resolution)
    size, most = inspections.wear.resolution.blocks
    first_block = jnp.arange(1, size + 1, dtype=jnp.int32)
    only_block = steps_at(inspections, first_block) if most == 1 else None

    def scan(body: Callable[[Array, Step, Carry], Carry], start: Carry, *, backward: bool) -> Carry:
        if only_block is None:
            return over_steps(inspections, body, start, backward=backward)
        return body(first_block, only_block, start)

    # Where read-outs are cut in its place, a noiseless gauge leaves the state alone, as a perfect one does.
    noiseless = _readings(inspections, jnp.ones(1, jnp.int32), 0).cut[0]

    def before_switch(n: Array, readouts: Float[Array, "step readout"]) -> Float[Array, "m sum"]:
        """The sums of the read-outs up to each switch, then the imperfect inspections that they lead to."""
        made, before_last = (n <= m[:, None]).astype(float), (n < m[:, None]).astype(float)
        cheap = dot("mn,nk->mk", before_last, readouts[:, INSPECTED, None])
        return jnp.concatenate([dot("mn,nk->mk", made, readouts), cheap], axis=-1)

    def imperfect(n: Array, steps: Step, carry: Carry) -> Carry:
        state, at_switch, sums, confirmations, _ = carry
        readings = _readings(inspections, n, 0)
        state, arrived = _advance(state, steps.bridge, readings.kept)
        states = readings.kept * arrived
        readouts = jnp.where(noiseless, 0, dot("nks,ns->nk", steps.readouts, states))
        if policy.confirm:
            confirmations += ((n <= m[:, None]) * _alarms(inspections, n, steps, readings, arrived)).sum(-1)
        here = states.at[jnp.clip(m - n[0], 0, size - 1).astype(jnp.int32)].get(mode="promise_in_bounds")
        at_switch = jnp.where((m >= n[0])[:, None], here, at_switch)
        return state, at_switch, sums + before_switch(n, readouts), confirmations, readouts[-1, INSPECTED]

    sums = before_switch(jnp.zeros(1), first[None])
    start = new, jnp.tile(new, (len(m), 1)), sums, jnp.zeros(len(m)), first[INSPECTED]
    _, at_switch, sums, confirmations, left_imperfect = scan(imperfect, start, backward=False)

    def perfect(n: Array, steps: Step, carry: Carry) -> Carry:
        def look_back(worth: Array, tables: tuple[Array, ...]) -> tuple[Array, Array]:
            bridge, kept, readouts, state = tables
            worth = dot("ki,ij->kj", (readouts + worth) * kept, bridge)
            return worth, dot("kj,j->k", worth, state)

        worth, later, sums, after_switch, left = carry
        kept = _readings(inspections, n, inspections.perfect).kept
        switching = n - 1 == m[:, None]
        states = at_switch.at[switching.argmax(0)].get(mode="promise_in_bounds")
        worth, still_to_come = jax.lax.scan(
            look_back,
            worth,
            (steps.bridge, kept, steps.cut_readouts, states),
            reverse=True,
            unroll=most == 1 and size <= _MOST_UNROLLED,
        )
        own = still_to_come - jnp.concatenate([still_to_come[1:], later[None]])
        sums += before_switch(n, jnp.where(noiseless, own, 0))
        after_switch += dot("mn,nk->mk", switching.astype(float), still_to_come)
        never_alarmed = (steps.cut_readouts[-1, INSPECTED] * kept[-1]).sum()
        return worth, still_to_come[0], sums, after_switch, jnp.minimum(left, abs(never_alarmed))

    nothing = jnp.zeros((len(first), len(new))), jnp.zeros_like(first)
    start = *nothing, sums, jnp.zeros((len(m), len(first))), jnp.ones(())
    _, _, sums, after_switch, left = scan(perfect, start, backward=True)
    totals, cheap = sums[:, :-1] + after_switch, sums[:, -1]
    counts = jnp.stack([cheap, totals[:, INSPECTED] - cheap + confirmations], axis=-1)
    switched = jnp.minimum(left, sums[:, INSPECTED] - cheap)
    left = jnp.where(
        noiseless, left, jnp.where(m < size * blocks_needed(inspections), switched, left_imperfect)
    )
    return Cycle.of(inspections.wear, totals, counts, left)


def endings(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Endings:
    """How cycles end. Beside the state of all units runs that of the units that were never missed."""
    inspections, new, first = _start(problem.replace(interest=None), policy, resolution.in_pieces())

    def on_block(n: Array, steps: Step, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        _, kept, below, _ = _readings(inspections, n)
        kept_by_state = jnp.stack([kept, kept * below], axis=1)
        state, arrived = _advance(carry[0], steps.bridge, kept_by_state)
        failed, failed_unmissed = (steps.readouts[:, None, FAILED] * kept_by_state * arrived).sum(-1).T
        replaced = (steps.mass * (1 - kept))[:, None] * arrived
        caught, caught_unmissed = (replaced * ~below[:, None]).sum(-1).T
        perfect = inspections.kind(n) == inspections.perfect
        each = Endings(
            failed_unseen=failed_unmissed * ~perfect,
            failed_after_miss=(failed - failed_unmissed) * ~perfect,
            failed_in_perfect_stage=failed * perfect,
            caught_late=(caught - caught_unmissed) * ~perfect,
            caught_at_once=caught_unmissed * ~perfect,
            false_alarm=(replaced[:, 0] * below).sum(-1),
            replaced_at_perfect=caught * perfect,
        )
        return state, carry[1] + jnp.stack(each).sum(-1)

    totals = jnp.zeros(len(Endings._fields)).at[0].set(first[FAILED])
    return Endings(*over_steps(inspections, on_block, (jnp.stack([new, new]), totals))[1])
