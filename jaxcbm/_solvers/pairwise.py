"""The method of Hao, Yang and Bérenguer (2020): a chain that remembers the last inspection's outcome alone.

It forgets the earlier quiet readings, so it is exact only for S0. docs/paper.md says how far off it is.

Its state is the *share* of each outcome: the chain's chance of that outcome, over its chance for a unit that
is never replaced. A share lies in [0, 1], so an outcome that is too rare to integrate well does no harm.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jaxcbm._errors import InputError
from jaxcbm._model.endings import Endings
from jaxcbm._model.policy import AnyPolicy, Schedule
from jaxcbm._numerics.quadrature import dot
from jaxcbm._solvers.cycle import Cycle
from jaxcbm._solvers.links import BELOW, FALSE_NEGATIVE, TRUE_NEGATIVE, Interval, Links, first_interval, links
from jaxcbm._solvers.steps import over_blocks
from jaxcbm._state.bridge import Bridge
from jaxcbm._state.layouts import without_edges
from jaxcbm._state.wear import FAILED, INSPECTED

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.problem import Problem
    from jaxcbm._state.resolution import Resolution


def require_defined(problem: Problem, policy: AnyPolicy) -> None:
    """Raise InputError for anything that the paper's chain has no outcome or formula for."""
    beyond = {
        f"{problem.process.kind} wear, whose level can fall": not problem.process.monotone,
        "a schedule": isinstance(policy, Schedule),
        "a first inspection at an age of its own": getattr(policy, "first", None) is not None,
        "further gauges": policy.stages is not None,
        "confirmed alarms": policy.confirm,
        "a gauge with a bias": problem.noise.bias is not None,
        "noise that grows with the level": problem.noise.growth is not None,
        "hidden failures": problem.hidden_failures,
        "interest": problem.interest is not None,
        "units that differ": problem.spread is not None,
        "a clock other than a power of age": problem.clock is not None,
    }
    if used := [words for words, is_used in beyond.items() if is_used]:
        raise InputError(
            f"the pairwise method is not defined for {' or for '.join(used)}: use the exact method"
        )


def inspections_of(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Bridge:
    """The policy's inspections, on a mesh without an edge at the threshold, which no link needs."""
    require_defined(problem, policy)
    return without_edges(problem, policy, resolution)


class _Chain(NamedTuple):
    """Where the chain stands: an interval, and the shares of the two negatives at its start."""

    interval: Interval
    shares: Float[Array, " negative"]


class _Block(NamedTuple):
    """Consecutive inspections, if all before were imperfect.

    Attributes:
        before: The shares of the two negatives at the previous inspection, and `after` at this one.
        passed: The share of BELOW if this is the first perfect inspection. It never changes again.
    """

    links: Links
    before: Float[Array, "n negative"]
    after: Float[Array, "n negative"]
    passed: Float[Array, " n"]


def _share(chance: Array, free_chance: Array) -> Array:
    # The bounds hold rounding back. The upper one leaves room, so that a share of 1 is not on a kink.
    return jnp.clip(chance / jnp.maximum(free_chance, jnp.finfo(chance.dtype).eps), 0, 2)


def _start(inspections: Bridge) -> _Chain:
    return _Chain(first_interval(inspections), jnp.array([1.0, 0.0]))


def _advance(inspections: Bridge, n: Array, chain: _Chain) -> tuple[_Chain, _Block]:
    def inspect(shares: Array, link: Links) -> tuple[Array, Array]:
        missed = shares[TRUE_NEGATIVE] * link.first_miss + shares[FALSE_NEGATIVE] * link.before.missed_again
        chances = jnp.stack([shares[TRUE_NEGATIVE] * link.true_negative, missed])
        after = _share(chances, link.after.chances[:BELOW])
        return after, after

    block = links(inspections, n, chain.interval)
    shares, after = jax.lax.scan(inspect, chain.shares, block)
    before = jnp.concatenate([chain.shares[None], after[:-1]])
    passed = _share(before[:, TRUE_NEGATIVE] * block.below, block.after.chances[:, BELOW])
    return _Chain(jax.tree.map(lambda x: x[-1], block.after), shares), _Block(block, before, after, passed)


def every_switch(problem: Problem, policy: AnyPolicy, m: Float[Array, " m"], resolution: Resolution) -> Cycle:
    """The cycles of a policy with each of these numbers of imperfect inspections, by one scan forward."""
    inspections = inspections_of(problem, policy, resolution)

    def on_block(n: Array, carry: tuple) -> tuple:
        chain, passed, totals, cheap, _ = carry
        chain, block = _advance(inspections, n, chain)
        imperfect = n <= m[:, None]
        passed += dot("mn,n->m", (n - 1 == m[:, None]).astype(float), block.passed)
        rewards = block.links.after.rewards
        negative, below = (block.after[..., None] * rewards[:, :BELOW]).sum(1), rewards[:, BELOW]
        totals += dot("mn,nk->mk", imperfect.astype(float), negative)
        totals += passed[:, None] * dot("mn,nk->mk", (~imperfect).astype(float), below)
        cheap += dot("mn,n->m", (n < m[:, None]).astype(float), negative[:, INSPECTED])
        left = jnp.where(imperfect[:, -1], negative[-1, INSPECTED], passed * below[-1, INSPECTED])
        return chain, passed, totals, cheap, left

    chain, nothing = _start(inspections), jnp.zeros(len(m))
    first = nothing[:, None] + chain.interval.rewards[TRUE_NEGATIVE]
    start = chain, nothing, first, jnp.where(m > 0, first[:, INSPECTED], 0), nothing
    _, _, totals, cheap, left = over_blocks(inspections, on_block, start)
    return Cycle.of(inspections.wear, totals, jnp.stack([cheap, totals[:, INSPECTED] - cheap], axis=-1), left)


def follow(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Cycle:
    """The cycle of one policy."""
    m = jnp.reshape(jax.lax.stop_gradient(policy.m), 1)
    return jax.tree.map(lambda x: x[0], every_switch(problem, policy, m, resolution))


def endings(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Endings:
    """How cycles end: each ending is one link's way out of the chain."""
    inspections = inspections_of(problem, policy, resolution)

    def on_block(n: Array, carry: tuple) -> tuple:
        chain, passed, totals = carry
        chain, block = _advance(inspections, n, chain)
        link, (true, false) = block.links, block.before.T
        imperfect, switch, later = n <= policy.m, n - 1 == policy.m, n - 1 > policy.m
        passed += (switch * block.passed).sum()
        failed, arrived = link.before.rewards[..., FAILED].T, link.before.rewards[..., INSPECTED].T
        above = true * (arrived[TRUE_NEGATIVE] - link.below), false * arrived[FALSE_NEGATIVE]
        between = passed * (arrived[BELOW] - link.after.chances[:, BELOW])
        each = Endings(
            failed_unseen=~later * true * failed[TRUE_NEGATIVE],
            failed_after_miss=~later * false * failed[FALSE_NEGATIVE],
            failed_in_perfect_stage=later * passed * failed[BELOW],
            caught_late=imperfect * (above[FALSE_NEGATIVE] - false * link.before.missed_again),
            caught_at_once=imperfect * (above[TRUE_NEGATIVE] - true * link.first_miss),
            false_alarm=imperfect * true * (link.below - link.true_negative),
            replaced_at_perfect=switch * sum(above) + later * between,
        )
        return chain, passed, totals + jnp.stack(each).sum(-1)

    _, _, totals = over_blocks(
        inspections, on_block, (_start(inspections), jnp.zeros(()), jnp.zeros(len(Endings._fields)))
    )
    return Endings(*totals)
