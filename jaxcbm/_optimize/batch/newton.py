"""Refining a policy on a panel of a table, by Newton's method in two variables with a trust region.

A step takes the same few operations for every member of a batch, and needs no line search. With a limit on
risk, it is a step of sequential quadratic programming.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.evaluate import Evaluation, evaluation_of
from jaxcbm._numerics.quadrature import dot
from jaxcbm._optimize.goal import COST, RISK, tie
from jaxcbm._runtime.sharding import Mapped
from jaxcbm._solvers.estimate import error_estimate
from jaxcbm._table.rows import P_CM, cycle_of

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._optimize.goal import Goal
    from jaxcbm._state.resolution import Resolution
    from jaxcbm._table.panels import Panel, Rectangle

_MOST_STEPS = 24
# These lengths are in cells. How far a step may go at first and at most, and how far one that is not checked.
_FIRST_RADIUS, _GREATEST_RADIUS, _LAST_STEP = 1.0, 3.0, 0.05
# The least curvature of the log cost. On a plateau, it keeps the noise of the slopes from moving a point.
_FLAT = 1e-9
# What a gap in log risk counts for. The last step squares it, so it is far less than what it costs.
_GAP = 1e-4
# The lower-order rule's error is at least this many times the full rule's.
ROUGHER = 4


class Candidate(NamedTuple):
    """A start for one problem, which lies at a `place` in the box. `low` and `high` bound its point."""

    goal: Goal
    place: Float[Array, " axis"]
    point: Float[Array, "2"]
    cell: Float[Array, "2"]
    low: Float[Array, "2"]
    high: Float[Array, "2"]
    m: Float[Array, ""]


class Reached(NamedTuple):
    """The least point within a panel and the bounds.

    Attributes:
        edge: -1 or 1 for a coordinate that a side of the panel holds, short of its bound, and otherwise 0.
        errors: The cost rate's: from the nodes along log tau, d_pm and the box, and from the quadrature.
        risk_errors: The same for the chance of failing, as shares of what would carry it past its limit.
    """

    point: Float[Array, "*b 2"]
    score: Float[Array, "*b"]
    converged: Bool[Array, "*b"]
    edge: Float[Array, "*b 2"]
    errors: Float[Array, "*b 4"]
    risk_errors: Float[Array, "*b 4"]
    evaluation: Evaluation


class _Quadratic(NamedTuple):
    """A term near a point, as a function of a move in cells."""

    value: Float[Array, ""]
    slope: Float[Array, "2"]
    curvature: Float[Array, "2 2"]

    def change(self, move: Float[Array, "*b 2"]) -> Array:
        return (move * (self.slope + (self.curvature * move[..., None, :]).sum(-1) / 2)).sum(-1)

    def convex(self) -> _Quadratic:
        own, mixed = abs(jnp.diagonal(self.curvature)) + _FLAT, self.curvature[0, 1]
        most = jnp.sqrt(own[0] * own[1])
        mixed = jnp.where(abs(mixed) < 0.9999 * most, mixed, 0.9 * most * jnp.sign(mixed))
        return self._replace(curvature=jnp.where(np.eye(2, dtype=bool), own, mixed))


def _least_in_box(cost: _Quadratic, low: Array, high: Array) -> Float[Array, "2"]:
    """The move to the minimum of a convex quadratic, which lies inside the box or on one of its sides."""
    own, mixed, slope = jnp.diagonal(cost.curvature), cost.curvature[0, 1], cost.slope
    inside = (mixed * slope[::-1] - own[::-1] * slope) / (own[0] * own[1] - mixed**2)
    sides = jnp.stack([low, high])
    free = -(slope + mixed * sides[:, ::-1]) / own
    on_sides = [jnp.where(np.arange(2) == axis, sides, free) for axis in (0, 1)]
    moves = jnp.clip(jnp.concatenate([inside[None], *on_sides]), low, high)
    return moves[cost.change(moves).argmin()]


def _along_limit(cost: _Quadratic, risk: _Quadratic, low: Array, high: Array) -> tuple[Array, Array]:
    """The best move onto the limit's tangent or, if that misses the box, the safest; and what it gains."""
    steepness = (risk.slope**2).sum() + 1e-30
    multiplier = jnp.maximum(-(cost.slope * risk.slope).sum() / steepness, 0)
    lagrangian = cost._replace(curvature=cost.curvature + multiplier * risk.curvature)
    onto = -risk.value * risk.slope / steepness
    tangent = risk.slope[::-1] * np.array([-1, 1]) / jnp.sqrt(steepness)
    bent = (lagrangian.curvature * tangent).sum(-1)
    slope, curvature = (cost.slope * tangent + bent * onto).sum(), abs((bent * tangent).sum()) + _FLAT
    ends = (jnp.stack([low, high]) - onto) / jnp.where(abs(tangent) < 1e-12, 1e-12, tangent)
    first, last = ends.min(0).max(), ends.max(0).min()
    along = jnp.clip(-slope / curvature, first, last)
    safest = jnp.where(risk.slope > 0, low, high) * (abs(risk.slope) > 1e-3 * jnp.sqrt(steepness))
    is_met = (jnp.where(risk.slope > 0, low, high) * risk.slope).sum() + risk.value <= 0
    move = jnp.clip(jnp.where(is_met, onto + along * tangent, safest), low, high)
    # What is left to gain is that along the tangent, and a share of the gap to the limit.
    nearest = jnp.clip(0, first, last)
    gain = (nearest - along) * (slope + curvature * (nearest + along) / 2)
    return move, jnp.where(is_met, gain + _GAP * abs(risk.value), -(safest * risk.slope).sum())


def _step(terms: _Quadratic, low: Array, high: Array) -> tuple[Array, Array]:
    """The move that the terms' quadratics call for, and how much is left to gain."""
    cost = _Quadratic(*(each[COST] for each in terms))
    free = _least_in_box(convex := cost.convex(), low, high)
    if len(terms.value) == 1:
        return free, -convex.change(free)
    risk = _Quadratic(*(each[RISK] for each in terms))
    is_allowed = risk.value + (risk.slope * free).sum() <= 0
    move, gain = _along_limit(cost, risk, low, high)
    gain_if_free = -convex.change(free) + jnp.maximum(risk.value, 0)
    return jnp.where(is_allowed, free, move), jnp.where(is_allowed, gain_if_free, gain)


def _with_derivatives(function: Callable[[Array], Any]) -> list[Any]:
    """The value of a function of one number at 0, and its first two derivatives."""
    one = jnp.ones(())
    (value, slope), (_, curvature) = jax.jvp(lambda at: jax.jvp(function, (at,), (one,)), (0 * one,), (one,))
    return [value, slope, curvature]


def sums_of(goal: Goal, totals: Float[Array, "version total tau d_pm"]) -> Float[Array, "sum tau d_pm"]:
    """The cost of a cycle, its length and any risk, at the nodes of a panel."""
    cycle = cycle_of(totals[0], goal.problem)
    return jnp.stack([cycle.cost(goal.problem), cycle.length, totals[-1, P_CM]][: 1 + goal.term_count])


def terms_near(goal: Goal, sums: Array, rectangle: Rectangle, point: Array, cell: Array) -> _Quadratic:
    """The terms on the polynomials through the `sums_of` a panel."""
    orders = _with_derivatives(lambda move: rectangle.bases(point + move * cell))
    along, across = (jnp.stack(basis) for basis in zip(*orders, strict=True))
    derivatives = dot("ax,sxb->sab", along, dot("sxy,by->sxb", sums, across))

    def terms(move: Array) -> Array:
        powers = jnp.stack([jnp.ones(2), move, move**2 / 2])
        cost, length, *risk = (derivatives * powers[:, :1] * powers[:, 1]).sum((1, 2))
        return goal.terms(cost / length, risk[0] if risk else None)

    here = jnp.zeros(2)
    return _Quadratic(terms(here), jax.jacfwd(terms)(here), jax.jacfwd(jax.jacfwd(terms))(here))


class _State(NamedTuple):
    """`move` led to the point, from one with this log cost."""

    point: Array
    move: Array
    cost: Array
    radius: Array
    steps: Array
    converged: Array


def _descend(
    near: Callable[[Array], _Quadratic], start: Array, cell: Array, low: Array, high: Array
) -> _State:
    def advance(state: _State) -> _State:
        terms, room = near(state.point), (jnp.stack([low, high]) - state.point) / cell
        move, gain = _step(terms, *jnp.clip(room, -state.radius, state.radius))
        # Along a limit the cost may rise. There, a step was too long if the next turns back.
        is_worse = (len(terms.value) == 1) & (terms.value[COST] > state.cost + tie() / 10)
        length, last = abs(move).max(), abs(state.move).max()
        turns = (move * state.move).sum() < -((state.move**2).sum()) / 2
        converged = ~is_worse & ~(gain > tie() / 30)
        move = jnp.where(turns, move * jnp.minimum(last / length, 1) / 2, move)
        move = jnp.where(is_worse, -state.move / 2, jnp.where(converged & (length > _LAST_STEP), 0, move))
        radius = jnp.where(is_worse | turns, last / 2, jnp.clip(2 * length, state.radius, _GREATEST_RADIUS))
        # A point on a bound stays on it to the last digit.
        point = jnp.where(move <= room[0], low, jnp.where(move >= room[1], high, state.point + move * cell))
        move, cost = jnp.where(is_worse, -move, move), jnp.where(is_worse, state.cost, terms.value[COST])
        return _State(point, move, cost, radius, state.steps + 1, converged)

    numbers: Any = (
        start,
        0 * start,
        np.inf + 0 * start[0],
        _FIRST_RADIUS + 0 * start[0],
        np.int32(0),
        np.False_,
    )
    first = _State(*map(jnp.asarray, numbers))
    return jax.lax.while_loop(lambda state: ~state.converged & (state.steps < _MOST_STEPS), advance, first)


def _judged(
    resolution: Resolution, goal: Goal, policy: Any, totals: Array, errors: Array, left: Array
) -> tuple[Array, Array, Evaluation]:
    """The last three fields of `Reached`, from the totals and their `errors` from each cause."""
    versions = [
        goal.problem,
        *([] if goal.problem.interest is None else [goal.problem.replace(interest=None)]),
    ]
    cycles = [cycle_of(*each) for each in zip(totals, versions, left, strict=True)]
    estimate, by_version = error_estimate(goal.problem, policy, resolution, None, cycles[0], cycles[0]), []
    for index, (problem, cycle) in enumerate(zip(versions, cycles, strict=True)):
        off = cycle_of((totals[index] + jnp.pad(errors[:, index], ((0, 1), (0, 0)))).T, problem)
        with_floor = estimate._replace(cycle=cycle, rough=off).error(problem)
        by_version.append(jnp.append(jnp.nan_to_num(with_floor[:3] - with_floor[4]), with_floor[3]))
    of_cost = jnp.stack(by_version).max(0)
    evaluation = evaluation_of(goal.problem, cycles[0].cost_rate(goal.problem), cycles[-1], of_cost.sum())
    if goal.limit is None:
        return of_cost, 0 * of_cost, evaluation
    room = jnp.maximum(abs(goal.limit - evaluation.p_cm), goal.limit * goal.margin / 2)
    of_risk = errors[:, -1, P_CM] / np.array([1, 1, 1, ROUGHER]) / room
    return of_cost, of_risk * (goal.limit < 1), evaluation


@Mapped
def refined(settings: tuple[Resolution, tuple[int, ...]], panel: Panel, start: Candidate) -> Reached:
    """The `settings` are the panel's resolution, and its nodes along each axis of the box."""
    (resolution, counts), goal, rectangle = settings, start.goal, panel.rectangle
    own = panel.of_wear(start.place, counts)
    sums = sums_of(goal, own)
    low, high = (jnp.clip(bound, rectangle.low, rectangle.high) for bound in (start.low, start.high))

    def near(point: Array) -> _Quadratic:
        return terms_near(goal, sums, rectangle, point, start.cell)

    end = _descend(near, jnp.clip(start.point, low, high), start.cell, low, high)
    point, policy = end.point, goal.policy(end.point[0], end.point[1], start.m)
    totals, errors = panel.with_errors(own, start.place, counts, point)
    gaps = panel.gaps_at(start.place, point)
    errors = jnp.concatenate([errors, gaps[None, :, :-1]])
    of_cost, of_risk, evaluation = _judged(resolution, goal, policy, totals, errors, gaps[:, -1])
    edge = 1.0 * ((point >= high) & (high < start.high)) - 1.0 * ((point <= low) & (low > start.low))
    score = goal.score(goal.terms(evaluation.cost_rate, evaluation.p_cm))
    return Reached(point, score, end.converged, edge, of_cost, of_risk, evaluation)
