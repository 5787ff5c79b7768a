"""The optima of many problems, from the table of their box: a search, refinement, and a walk over m."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcbm._optimize.batch.rounds import MOST_ROUNDS, Batch, Entries, Slots
from jaxcbm._optimize.goal import tie
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._optimize.walk import Bracket
from jaxcbm._runtime.tracing import take
from jaxcbm._solvers.choice import MOST_SEARCHED_IN_A_LIFE
from jaxcbm._table.table import CONSECUTIVE, LADDER

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from jaxcbm._optimize.batch.screening import Screen
    from jaxcbm._optimize.goal import Goal

_SA, _SB = 1, 2
# The search for an age of replacement starts at so many lives, with steps of this length in their logarithm.
_FIRST_AGE, _AGE_CELL = 0.6, 0.1


def _from_starts(slots: Slots, starts: Any, counts: np.ndarray | None) -> None:
    """Refine each strategy's most promising start, and then all that could still beat it."""
    ranges, strategy, m, bound = slots.batch.scenarios.ranges, starts.strategy, starts.m, starts.bound.copy()
    # Where the user has set no bound, the starts on the plateaus stay there, since their slopes are noise.
    pinned = np.zeros(starts.point.shape, bool)
    pinned[:, -6:-3], pinned[:, -3:, 1] = ranges.tau.bounds is None, ranges.d_pm.bounds is None
    points = np.where(pinned, np.array([np.inf, -np.inf]), starts.point)
    for first in np.flatnonzero(pinned[0].any(1))[::3]:  # a start that is level with one of them is it again
        is_level = abs(bound[:, :-6] - starts.bound[:, first + strategy[0, :-6]]) < 10 * tie()
        bound[:, :-6][is_level] = np.inf
    if counts is None:  # the next rung, with the first perfect inspection at the same age
        m = np.where(strategy == _SB, np.take(LADDER, np.searchsorted(LADDER, m), mode="clip"), m)
        points[..., 0] -= np.where(m != starts.m, np.log((m + 1) / (starts.m + 1)), 0)

    entries, is_first = (
        Entries(3 * np.arange(len(m))[:, None] + strategy, points, starts.cell, m),
        bound < -np.inf,
    )
    for each in range(3):
        is_first[np.arange(len(m)), np.where(strategy == each, bound, np.inf).argmin(1)] = True
    is_first &= bound < np.inf
    slots.refine(take(entries, is_first), pinned[is_first])
    could_win = ~is_first & (bound < slots.score[entries.slot])
    slots.refine(take(entries, could_win), pinned[could_win])


def _walk(slots: Slots, counts: np.ndarray | None, walks: Any = True) -> None:
    """Bracket SB's best m among these `counts` or all whole numbers, for each problem that `walks`."""
    own, best = 3 * np.flatnonzero((slots.score[_SB::3] < np.inf) & walks) + _SB, slots.best

    def index() -> np.ndarray:
        return best.m[own] if counts is None else 1.0 + np.searchsorted(counts, best.m[own])

    bracket = Bracket(*np.array([[-np.inf], [np.inf], [1]]).repeat(len(own), 1))
    for _ in range(MOST_ROUNDS):
        probes = bracket.probes(before := index(), 1, np.inf if counts is None else len(counts))
        tried, are_new = take(probes, np.s_[:, :2])
        row, column = np.nonzero(are_new & slots.vouched[own // 3, None])
        if not row.size:
            return
        m = tried[row, column] if counts is None else counts[tried[row, column].astype(int) - 1]
        starts, all_cheap = take(best, own[row]), own[row] - 1
        # The first perfect inspection stays at about the same age. With ever more, SB tends to SA.
        interval, limit = starts.point[:, 0] - np.log((m + 1) / (starts.m + 1)), best.point[all_cheap, 0]
        tends = (slots.score[all_cheap] < np.inf) & (limit < starts.point[:, 0] + 0.01)
        starts.point[:, 0] = np.where(tends, np.maximum(interval, limit), interval)
        scores = np.full(tried.shape, np.inf)
        scores[row, column] = slots.refine(starts._replace(m=m))
        is_level, after = abs(scores - slots.score[own, None]) < 10 * tie(), index()
        bracket = bracket.narrowed(before, after, np.where(are_new, tried, after[:, None]), is_level)
    slots.vouched[own[row] // 3] = False


def _walk_freely(slots: Slots) -> None:
    """Walk on the ladder, and then between its rungs. SB ends no dearer than SA, to which it tends."""
    two_stage, all_cheap = slots.score[_SB::3], slots.score[_SA::3]
    _walk(slots, np.array(LADDER, float))
    _walk(slots, None, (slots.best.m[_SB::3] >= CONSECUTIVE) & ~(abs(two_stage - all_cheap) < 30 * tie()))
    cheaper = 3 * np.flatnonzero(two_stage > all_cheap + 10 * tie()) + _SA
    slots.copy(
        cheaper, cheaper + 1, np.ceil(slots.table.greatest_age * np.exp(-slots.best.point[cheaper, 0]))
    )


def _keeps_limit(goal: Goal, p_cm: np.ndarray) -> np.ndarray:
    return p_cm <= (1 if goal.limit is None else goal.limit)


def optima_on(
    batch: Batch, screen: Screen, wanted: np.ndarray
) -> tuple[Optimum | None, Int[np.ndarray, " problem"], Bool[np.ndarray, " problem"]]:
    """The optima by (problem, strategy), each problem's best strategy, and which problems are vouched for."""
    is_free = bool(wanted[_SB]) and screen.counts is None
    with np.errstate(all="ignore"):
        screened = screen(batch.scenarios, wanted | (np.arange(3) == _SA) & is_free, batch.size)
        slots = Slots(batch, screened.low, screened.high)
        slots.vouched &= ~screened.doubtful
        _from_starts(slots, screened.starts, screen.counts)
        if slots.evaluation is None:
            return None, 0 * slots.vouched, slots.vouched & False
        _walk_freely(slots) if is_free else _walk(slots, screen.counts)
        slots.restate(wanted)
    flat = slots.best, slots.score, slots.evaluation, slots.low, slots.high
    best, score, evaluation, low, high = jax.tree.map(lambda x: x.reshape(-1, 3, *x.shape[1:]), flat)
    goal = take(batch.scenarios.goal, np.s_[:, None])
    is_sound: Any = (score < np.inf) & _keeps_limit(goal, evaluation.p_cm)
    bound: Any = np.where(best.point <= low, -1, np.where(best.point >= high, 1, 0))
    policy = goal.policy(best.point[..., 0], best.point[..., 1], best.m)
    optimum = Optimum(policy, evaluation.cost_rate, is_sound, evaluation, bound[..., 0], bound[..., 1])
    # Of strategies that cost the same, the simpler wins.
    winner = np.where(wanted, score + 10 * tie() * np.arange(3), np.inf).argmin(1)
    return optimum, winner, slots.vouched & is_sound[:, wanted].all(1)


def ages_on(batch: Batch) -> Float[np.ndarray, "2 problem"]:
    """The best age of replacement and its cost rate, or NaN. Failures must not hide, and there is no clock.

    It is a free inspection that always has the unit replaced. Its cost has one dip, and then the plateau of
    running to failure, so each gets a start.
    """
    table, goal, count = batch.table, batch.scenarios.goal, len(batch.scenarios.place)
    goal = dataclasses.replace(goal, problem=goal.problem.replace({"costs.perfect": np.zeros(count)}))
    youngest, first, never = np.log([1 / MOST_SEARCHED_IN_A_LIFE, _FIRST_AGE, table.greatest_age])

    def at(interval: float, copies: int = 1) -> np.ndarray:
        return np.tile([interval, table.edges[0]], (copies * count, 1))

    slots = Slots(
        batch._replace(scenarios=batch.scenarios._replace(goal=goal)), at(youngest, 3), at(never, 3)
    )
    starts = Entries(3 * np.arange(count), at(never), np.full((count, 2), _AGE_CELL), np.zeros(count))
    with np.errstate(all="ignore"):
        slots.refine(starts, pinned=True)
        slots.refine(starts._replace(point=at(first)))
        if slots.evaluation is None:
            return np.full((2, count), np.nan)
        slots.restate(np.arange(3) == 0)
    interval, found = slots.best.point[::3, 0], take(slots.evaluation, np.s_[::3])
    age = np.where(interval < never, np.exp(interval) * goal.problem.nominal_life, np.inf)
    is_sound = slots.vouched & (interval > youngest) & _keeps_limit(goal, found.p_cm)
    return np.where(is_sound, [age, found.cost_rate], np.nan)
