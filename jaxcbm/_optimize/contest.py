"""Refining starts one at a time, the most hopeful first, until none is left that could win its strategy."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._optimize.goal import COST, RISK, tie
from jaxcbm._optimize.newton import USUAL_MULTIPLIER, Refined, Rival, refine
from jaxcbm._optimize.search import INFEASIBLE, Start

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._optimize.goal import Goal
    from jaxcbm._optimize.space import Space
    from jaxcbm._state.resolution import Resolution

_SB = 2
_MOST_REFINEMENTS = 80


class Winners(NamedTuple):
    """The best found for each strategy. `score` is its log cost, raised if it breaks the limit on risk."""

    refined: Refined
    m: Float[Array, " strategy"]
    cell: Float[Array, "strategy 2"]
    score: Float[Array, " strategy"]


class _Walk(NamedTuple):
    """A pattern search over m: the next `leap`, and how many of its size have failed."""

    leap: Array
    failures: Array


def _rival(goal: Goal, winners: Winners, start: Start) -> Rival:
    """What the winners that keep to the limit tell a new start. One that might tie with them is refined."""
    allowed = (winners.score < np.inf) & (winners.refined.terms[:, -1] <= goal.margin / 2)
    scores = jnp.where(allowed, winners.score, np.inf)
    multiplier = jnp.where(allowed.any(), winners.refined.multiplier[scores.argmin()], USUAL_MULTIPLIER)
    return Rival(scores[start.strategy] + 30 * tie(), multiplier * (goal.limit is not None))


def contest(goal: Goal, space: Space, starts: Start, resolution: Resolution, best_only: bool) -> Winners:
    """The optimum of each strategy that has starts or, if `best_only`, of each that could be the best."""
    count = 1 if goal.limit is None else 2

    def next_start(hope: Array, winners: Winners, walk: _Walk) -> tuple[Start, Array, Array, Array]:
        """The start, its index, whether it is a leap in m, and whether there is any."""
        could_win = hope < (winners.score.min() if best_only else winners.score[starts.strategy])
        index, listed = could_win.argmax(), could_win.any()
        leaps = ~listed & (walk.leap != 0)
        # With one inspection more or fewer, the first perfect one comes at about the same age.
        m = jnp.maximum(winners.m[_SB] + walk.leap, 1)
        point = winners.refined.point[_SB].at[0].add(-jnp.log1p(jnp.sign(walk.leap) / (winners.m[_SB] + 1)))
        leap = Start(point, winners.cell[_SB], m, jnp.int32(_SB), hope[0])
        start = jax.tree.map(lambda leap, listed: jnp.where(leaps, leap, listed[index]), leap, starts)
        # Under vmap, a problem that is done goes through the motions, and must not hold the others up.
        return (
            start._replace(point=jnp.where(listed | leaps, start.point, space.high[0])),
            index,
            leaps,
            listed | leaps,
        )

    def run(state: tuple[Array, Winners, _Walk, Array]) -> tuple[Array, Winners, _Walk, Array]:
        hope, winners, walk, done = state
        start, index, leaps, _ = next_start(hope, winners, walk)
        low, high = space.low[start.strategy], space.high[start.strategy]

        def terms(interval: Array, threshold: Array) -> Array:
            return goal.terms(goal.policy(interval, threshold, start.m), resolution)

        refined = refine(terms, start.point, start.cell, low, high, goal, _rival(goal, winners, start))
        # On a plateau the bound wins, because it says what the policy is.
        on_bound = (refined.point[0] >= high[0]) * 2 + (refined.point[1] <= low[1])
        score = refined.terms[COST] - 5 * tie() * on_bound
        if count > 1:
            risk = refined.terms[RISK]
            # What is left of the gap to a binding limit is priced, or it would decide between near ties.
            priced = refined.converged * refined.multiplier * risk
            score += jnp.where(risk > goal.margin / 2, INFEASIBLE * (1 + risk), priced)
        wins = (np.arange(3) == start.strategy) & (score < winners.score - tie())
        gain = winners.score[_SB] - score
        entry = Winners(refined, start.m, start.cell, score)
        winners = jax.tree.map(
            lambda new, old: jnp.where(wins.reshape(3, *[1] * new.ndim), new, old), entry, winners
        )

        if space.ranges.m is None:
            later, stride = walk.leap > 0, space.stride(refined.point[0])
            passed_over = (stride > 1) | space.is_walked(start.m + 1)
            fresh = _Walk(jnp.where(passed_over, jnp.ceil(stride / 2), 0), jnp.int32(0))
            turned = _Walk(
                jnp.where(walk.failures == 0, -walk.leap, jnp.trunc(walk.leap / 2)), 1 - walk.failures
            )
            onward = _Walk(3 * walk.leap, jnp.int32(0))
            walk = jax.tree.map(
                lambda fresh, turned, onward, same: jnp.where(
                    leaps, jnp.where(wins[_SB], onward, turned), jnp.where(wins[_SB], fresh, same)
                ),
                *(fresh, turned, onward, walk),
            )
            # Where a later switch changes next to nothing, SB has become SA.
            walk = walk._replace(leap=jnp.where(leaps & later & (abs(gain) < 10 * tie()), 0, walk.leap))
        return hope.at[index].set(jnp.where(leaps, hope[index], np.inf)), winners, walk, done + 1

    nothing = Refined(space.high, jnp.zeros((3, count)), jnp.zeros(3), jnp.zeros((3, 2)), jnp.zeros(3, bool))
    winners = Winners(
        nothing, jnp.array([0, np.inf, 1]), jnp.ones((3, 2)), jnp.full(3, np.inf, space.high.dtype)
    )
    first = starts.hope, winners, _Walk(jnp.zeros(()), jnp.int32(0)), jnp.int32(0)
    _, winners, _, done = jax.lax.while_loop(
        lambda state: next_start(*state[:3])[-1] & (state[-1] < _MOST_REFINEMENTS), run, first
    )
    converged = winners.refined.converged & (done < _MOST_REFINEMENTS)
    return winners._replace(refined=winners.refined._replace(converged=converged))
