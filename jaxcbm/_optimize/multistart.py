"""Refining starts a batch at a time, the most promising first, until none is left that could win."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxcbm._numerics.devices import is_accelerated
from jaxcbm._optimize.descent import Refined, Task, descend
from jaxcbm._optimize.goal import RISK, tie
from jaxcbm._optimize.lagrangian import USUAL_MULTIPLIER
from jaxcbm._optimize.search import Start
from jaxcbm._optimize.walk import IS_FAR, SIDES, Bracket
from jaxcbm._runtime.tracing import namespace, select, take, while_loop
from jaxcbm._state.layouts import batch_size

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._optimize.goal import Goal
    from jaxcbm._optimize.source import Source
    from jaxcbm._optimize.space import Space

_SA, _SB = 1, 2
_PROBES = len(SIDES)
_MOST_ROUNDS = 80
# A walk over m gains less than this in log cost, so it cannot make SB the best from further behind.
_MOST_GAINED_BY_WALKING = 0.05
# If SB ends this far above SA in log cost, it starts again from SA, with a switch after so many mean lives.
_NEAR_ALL_CHEAP, _LATE_SWITCH = 1e-4, 1.5


class Winners(NamedTuple):
    """The best found for each strategy. `score` is its log cost, raised if it breaks the limit on risk."""

    refined: Refined
    m: Float[Array, " strategy"]
    cell: Float[Array, "strategy 2"]
    score: Float[Array, " strategy"]


class _State(NamedTuple):
    """`ended` is the first coordinate that each start has led to, and is NaN while the start is pending."""

    winners: Winners
    ended: Float[Array, " start"]
    bracket: Bracket
    rounds: Array


def _probes(winners: Winners, bracket: Bracket) -> tuple[Start, Bool[Array, " probe"]]:
    """SB's winner with two greater values of m and two lesser, and which of them are worth refining."""
    xp, winner, all_cheap = namespace(), take(winners, _SB), take(winners, _SA)
    side, (m, is_new) = np.array(SIDES), bracket.probes(winner.m, 1)
    # The far ones save rounds, which only an accelerator pays for.
    is_wanted = ~np.array(IS_FAR) | (is_accelerated() & (m != m[np.array([0, 1] * 2)]))
    # With one inspection more or fewer, the first perfect one comes at about the same age. With many more, SB
    # tends to SA.
    own, limit = winner.refined.point[0], all_cheap.refined.point[0]
    tending = xp.maximum(own - xp.log((m + 1) / (winner.m + 1)), limit)
    tends = (side > 0) & (all_cheap.score < np.inf) & (limit < own + 0.01)
    interval = xp.where(tends, tending, own - xp.log1p(side / (winner.m + 1)))
    point = xp.stack([interval, xp.full(_PROBES, winner.refined.point[1])], axis=1)
    bound = xp.full(_PROBES, winner.score - _MOST_GAINED_BY_WALKING)
    probes = Start(point, xp.stack([winner.cell] * _PROBES), m, xp.full(_PROBES, _SB, np.int32), bound)
    return probes, is_new & is_wanted


def _were_tried(probes: Start, starts: Start, state: _State) -> Bool[Array, " probe"]:
    """Which probes lie next to the winner, in a basin that a start has already led to.

    With n inspections in a life, the basins of one m are 1/n apart in log tau.
    """
    xp, interval = namespace(), probes.point[:, :1]
    same_basin = abs(state.ended - interval) < xp.minimum(xp.exp(interval) / 2, 0.1)
    is_next = abs(probes.m - state.winners.m[_SB]) == 1
    return is_next & (same_basin & (starts.m == probes.m[:, None])).any(1)


def _like_all_cheap(space: Space, winners: Winners) -> Start:
    """SA's winner as a start for SB, with a switch that few units reach. SB can always come near SA."""
    xp, all_cheap = namespace(), take(winners, np.array([_SA]))
    m = xp.ceil(_LATE_SWITCH * space.mean_life / xp.exp(all_cheap.refined.point[:, 0]))
    bound = all_cheap.score + (_NEAR_ALL_CHEAP if space.ranges.m is None else np.inf)
    return Start(all_cheap.refined.point, all_cheap.cell, m, xp.full(1, _SB, np.int32), bound)


def _candidates(
    space: Space, starts: Start, state: _State, best_only: bool
) -> tuple[Start, Bool[Array, " candidate"]]:
    """The starts, the one from SA and the probes, and which could still win.

    Probes wait until SB has no start left, and the one from SA until nothing else is left.
    """
    xp, scores, (probes, is_new) = namespace(), state.winners.score, _probes(state.winners, state.bracket)
    listed = jax.tree.map(lambda *parts: xp.concatenate(parts), starts, _like_all_cheap(space, state.winners))
    candidates = jax.tree.map(lambda *parts: xp.concatenate(parts), listed, probes)
    promising = candidates.bound < (scores.min() if best_only else scores[candidates.strategy])
    pending = xp.isnan(state.ended) & promising[:-_PROBES]
    walks = is_new & ~_were_tried(probes, listed, state) & promising[-_PROBES:]
    walks = walks & ~(pending[:-1] & (starts.strategy == _SB)).any()
    is_last = (scores[_SB] < np.inf) & ~pending[:-1].any() & ~walks.any()
    return candidates, xp.concatenate([pending[:-1], pending[-1:] & is_last, walks])


def _task(goal: Goal, space: Space, starts: Start, active: Array, winners: Winners, hint: Array) -> Task:
    """What the winners that keep to the limit tell new starts. One that might tie with them is refined."""
    xp = namespace()
    allowed = winners.score < np.inf
    if goal.limit is not None:
        allowed = allowed & (winners.refined.terms[:, RISK] <= goal.margin / 2)
    scores = xp.where(allowed, winners.score, np.inf)
    multiplier = xp.where(allowed.any(), winners.refined.multiplier[scores.argmin()], hint)
    multipliers = xp.zeros(len(active)) + multiplier * (goal.limit is not None)
    low, high, rival = take((space.low, space.high, scores), starts.strategy)
    return Task(starts.point, starts.cell, low, high, multipliers, rival, starts.strategy, active)


def _scores(goal: Goal, task: Task, refined: Refined) -> Float[Array, " start"]:
    xp = namespace()
    # On a plateau the bound wins, because it says what the policy is.
    on_bound = (refined.point[:, 0] >= task.high[:, 0]) * 2 + (refined.point[:, 1] <= task.low[:, 1])
    return xp.where(task.active, goal.score(refined.terms) - 5 * tie() * on_bound, np.inf)


def _narrowed(space: Space, state: _State, winners: Winners, entries: Winners, probed: Array) -> Bracket:
    """The bracket after a round, in which some `entries` were `probed` and the others were listed starts."""
    xp, before, winner = namespace(), take(state.winners, _SB), take(winners, _SB)
    # Where another switch changes next to nothing, SB has become SA.
    is_level = abs(entries.score - winner.score) < 10 * tie()
    narrowed = state.bracket.narrowed(before.m, winner.m, xp.where(probed, entries.m, winner.m), is_level)
    # The search has seen the neighbours of a small m, unless its stride passed them over.
    stride = space.stride(winner.refined.point[0])
    is_walked = ((stride > 1) | space.is_walked(winner.m + 1)) & (space.ranges.m is None)
    reach = xp.where(is_walked, np.inf, 1)
    fresh = Bracket(winner.m - reach, winner.m + reach, xp.ceil(stride / 2))
    return select((winner.score < before.score) & ~probed.any(), fresh, narrowed)


def multistart(
    goal: Goal,
    space: Space,
    starts: Start,
    source: Source,
    best_only: bool,
    multiplier: Array | float = USUAL_MULTIPLIER,
) -> Winners:
    """The optimum of each strategy that has starts or, if `best_only`, of each that could be the best."""
    xp, size, count = namespace(), batch_size(source.rules.medium), len(starts.m) + 1

    def run(state: _State) -> _State:
        candidates, is_open = _candidates(space, starts, state, best_only)
        bound = xp.where(is_open, candidates.bound, np.inf)
        alike = best_only | (candidates.strategy == candidates.strategy[:, None])
        behind = bound - xp.where(alike, bound, np.inf).min(1)
        order = xp.argsort(xp.where(is_open, behind, np.inf), stable=True)
        chosen = order[np.arange(size) % len(order)]
        batch = take(candidates, chosen)
        task = _task(goal, space, batch, is_open[chosen], state.winners, xp.asarray(multiplier))
        refined = descend(goal, task, source.function(goal, task.cell, batch.m, task.low))
        entries, winners = Winners(refined, batch.m, batch.cell, _scores(goal, task, refined)), state.winners
        for index in range(size):
            entry = take(entries, np.full(3, index))
            wins = (np.arange(3) == batch.strategy[index]) & (entry.score < winners.score - tie())
            winners = select(wins, entry, winners)

        tried = (np.arange(count)[:, None] == chosen) & task.active
        ended = xp.where(tried.any(1), xp.nan_to_num(refined.point[tried.argmax(1), 0]), state.ended)
        bracket = _narrowed(space, state, winners, entries, task.active & (chosen >= count))
        return _State(winners, ended, bracket, state.rounds + 1)

    def goes_on(state: _State) -> Array:
        return _candidates(space, starts, state, best_only)[1].any() & (state.rounds < _MOST_ROUNDS)

    zeros, terms = xp.zeros(3), xp.zeros((3, goal.term_count))
    nothing = Refined(space.high, terms, zeros, xp.zeros((3, 2)), xp.zeros((3, 2), int), xp.zeros(3, bool))
    winners = Winners(nothing, zeros + np.array([0, np.inf, 1]), xp.ones((3, 2)), zeros + np.inf)
    end = while_loop(goes_on, run, _State(winners, xp.full(count, np.nan), Bracket(*zeros), xp.int32(0)))
    converged = end.winners.refined.converged & (end.rounds < _MOST_ROUNDS)
    return end.winners._replace(refined=end.winners.refined._replace(converged=converged))
