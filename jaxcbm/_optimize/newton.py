"""Refining a batch of starts: Newton's method in a box, with an augmented Lagrangian for a limit on risk.

Every array has the starts along its first axis.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcbm._numerics.special import is_double
from jaxcbm._optimize.goal import COST, RISK, periodic, tie
from jaxcbm._optimize.objective import slopes, unmoved
from jaxcbm._runtime.tracing import namespace, select, while_loop

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jaxcbm._model.policy import Policy
    from jaxcbm._optimize.goal import Goal
    from jaxcbm._optimize.source import Source
    from jaxcbm._state.resolution import Resolution

_MOST_ITERATIONS = 100
# The weight of the squared excess risk. The multiplier then gains about two digits each time it is updated.
PENALTY = 0.5
USUAL_MULTIPLIER = 0.05
_EAGER_GAIN, _EAGER_ITERATIONS = 1e-3, 30
# A step that gains this little, over this few cells, does just what the parabola says, and is not checked.
_LAST_GAIN, _LAST_STEP = 1e-6, 0.01
# Within this many cells, a parabola tells where the bottom of a basin lies.
_IN_SIGHT = 0.5


class Task(NamedTuple):
    """What is to be refined.

    Attributes:
        cell: The natural length of a step in each coordinate.
        rival: The log cost to beat. A start that cannot is given up, and reports an infinite cost.
        group: Starts of one group are rivals of each other too.
        active: Whether the start counts, or only fills the batch.
    """

    point: Float[Array, "start 2"]
    cell: Float[Array, "start 2"]
    m: Float[Array, " start"]
    low: Float[Array, "start 2"]
    high: Float[Array, "start 2"]
    multiplier: Float[Array, " start"]
    rival: Float[Array, " start"]
    group: Int[Array, " start"]
    active: Bool[Array, " start"]


class Local(NamedTuple):
    """The terms at a point, with their derivatives in units of a cell."""

    point: Float[Array, "start 2"]
    value: Float[Array, "start term"]
    slope: Float[Array, "start 2 term"]
    curvature: Float[Array, "start 2 2 term"]

    @property
    def is_limited(self) -> bool:
        return self.value.shape[-1] > 1


class Refined(NamedTuple):
    """A local optimum.

    Attributes:
        multiplier: The log cost that one unit less of log risk costs. It is 0 unless the limit binds.
        across: The shortest move that adds one to the log risk.
        bound: -1 for a coordinate on its lower bound, 1 for one on its upper bound, and otherwise 0.
    """

    point: Float[Array, "*b 2"]
    terms: Float[Array, "*b term"]
    multiplier: Float[Array, "*b"]
    across: Float[Array, "*b 2"]
    bound: Int[Array, "*b 2"]
    converged: Bool[Array, "*b"]


def stencil(goal: Goal, point: Any, cell: Any, m: Any, nudge: Any) -> tuple[Policy, tuple[Any, Policy]]:
    """The policies and tangents whose derivatives give the slope and the curvature at each point.

    A point has two intervals, its own and a nudged one. Each has three thresholds: its own, with a tangent
    along tau; its own again, and a nudged one, both with a tangent along tau and the threshold together.
    """
    xp = namespace()
    interval = (point[:, :1] + nudge * cell[:, :1] * np.array([0, 1])).ravel()
    threshold = xp.repeat(point[:, 1:] + nudge * cell[:, 1:] * np.array([0, 0, 1]), 2, axis=0)
    policies, cells = goal.policy(interval, threshold, xp.repeat(m, 2)), xp.repeat(cell, 2, axis=0)
    along = cells[:, 1:] * goal.problem.d_cm * np.array([0, 1, 1])
    tangents = policies.tau * cells[:, 0], along, (still := xp.zeros(len(interval))), goal.confirm
    if goal.repairs is not None:  # with no tangent in the exponent, inspections can share their tables
        return policies, (None, periodic(*tangents, still))
    return policies, (unmoved(goal.problem, len(interval)), periodic(*tangents))


def differentiate(goal: Goal, task: Task, point: Array, needed: Array, resolution: Resolution) -> Local:
    """Autodiff gives the slopes, and their differences the curvature."""
    xp = namespace()
    # Just above a perfect inspection's threshold of 0, the cost may turn infinitely fast.
    nudge = (1e-3 if is_double() else 3e-2) * xp.where(point[:, 1:] <= task.low[:, 1:], -1, 1)
    members = stencil(goal, point, task.cell, task.m, nudge)
    (rate, rate_slope), (risk, risk_slope) = slopes(goal, *members, resolution, xp.repeat(needed, 2))
    value = goal.terms(rate, risk)
    slope = goal.term_slopes(rate, risk) * xp.stack([rate_slope, risk_slope][: value.shape[-1]], axis=-1)
    here, nudged = slope[::2], slope[1::2]
    by_tau, by_d_pm = here[:, 0], here[:, 1] - here[:, 0]
    tau_tau = (nudged[:, 0] - by_tau) / nudge
    mixed = (nudged[:, 1] - nudged[:, 0] - by_d_pm) / nudge
    d_pm_d_pm = (here[:, 2] - here[:, 1]) / nudge - mixed
    curvature = xp.stack([tau_tau, mixed, mixed, d_pm_d_pm], axis=1).reshape(len(point), 2, 2, -1)
    return Local(point, value[::2, 0], xp.stack([by_tau, by_d_pm], axis=1), curvature)


def lagrangian(terms: Float[Array, "*b term"], multiplier: Any) -> tuple[Array, Array]:
    """The augmented Lagrangian, and its derivative in the risk, which is also the next multiplier."""
    if terms.shape[-1] == 1:
        return terms[..., COST], multiplier
    estimate = namespace().maximum(multiplier + PENALTY * terms[..., RISK], 0)
    return terms[..., COST] + (estimate**2 - multiplier**2) / (2 * PENALTY), estimate


def _model(local: Local, multiplier: Array, pressed: Array | bool = False) -> tuple[Array, Array]:
    """The Lagrangian's slope and curvature. If `pressed`, they are those that it has beyond the limit."""
    xp, plain = namespace(), (local.slope[..., COST], local.curvature[..., COST])
    if not local.is_limited:
        return plain
    estimate, normal = multiplier + PENALTY * local.value[:, RISK], local.slope[..., RISK]
    bend = xp.where(estimate > 0, estimate, multiplier)[:, None, None] * local.curvature[..., RISK]
    bend = bend + PENALTY * normal[:, None] * normal[:, :, None]
    return select(pressed | (estimate > 0), (plain[0] + estimate[:, None] * normal, plain[1] + bend), plain)


def _multiplier_after(local: Local, multiplier: Array, step: Array) -> Array:
    """The next multiplier, foreseen for the end of a step."""
    return lagrangian(local.value + (step[..., None] * local.slope).sum(1), multiplier)[1]


def _free(task: Task, point: Array, slope: Array) -> Bool[Array, "start 2"]:
    """The coordinates that no bound holds."""
    return ~(((point <= task.low) & (slope >= 0)) | ((point >= task.high) & (slope <= 0)))


def _length(vector: Float[Array, "start 2"]) -> Array:
    return namespace().hypot(vector[:, 0], vector[:, 1])


def _reduced(task: Task, point: Array, slope: Array, curvature: Array) -> tuple[Array, Array, Array, Array]:
    """The slope, and the entries a, b, c of the curvature [[a, b], [b, c]], in the free coordinates."""
    xp, free = namespace(), _free(task, point, slope)
    curvature = xp.where(free[:, None] & free[:, :, None], curvature, np.eye(2))
    return xp.where(free, slope, 0), curvature[:, 0, 0], curvature[:, 0, 1], curvature[:, 1, 1]


def _newton_step(slope: Array, a: Array, b: Array, c: Array) -> Float[Array, "start 2"]:
    step = namespace().stack([b * slope[:, 1] - c * slope[:, 0], b * slope[:, 0] - a * slope[:, 1]], axis=1)
    return step / (a * c - b * b)[:, None]


def _lower_bound(task: Task, local: Local, multiplier: Array) -> Array:
    """A log cost that no allowed point of this basin can beat, or -inf if its bottom is not yet in sight.

    For any multiplier, the Lagrangian's minimum is such a bound. The parabola's drop is taken four times.
    """
    slope, a, b, c = _reduced(task, local.point, *_model(local, multiplier))
    step = _newton_step(slope, a, b, c)
    in_sight = (a > 0) & (a * c > b * b) & (_length(step) < _IN_SIGHT)
    return namespace().where(
        in_sight, lagrangian(local.value, multiplier)[0] + 2 * (slope * step).sum(1), -np.inf
    )


def _to_beat(task: Task, local: Local) -> Array:
    """The least allowed log cost of each start's rivals, and a little more, so that a tie is refined."""
    xp = namespace()
    allowed = task.active & (local.value[:, -1] <= (0 if local.is_limited else np.inf))
    costs = xp.where(allowed & (task.group == task.group[:, None]), local.value[:, COST], np.inf)
    return xp.minimum(task.rival, costs.min(1)) + 30 * tie()


def _is_stuck(task: Task, local: Local) -> Array:
    """Whether the risk is as low as it gets here, and still above the limit."""
    normal = local.slope[..., RISK]
    return _length(normal * _free(task, local.point, normal)) < 1e-3 * local.value[:, RISK]


def _damped_step(task: Task, point: Array, model: tuple[Array, Array], radius: Array) -> Array:
    """Newton's step, downhill whatever the curvature, and no longer than `radius`.

    The damping vanishes with the gradient, so convergence stays quadratic.
    """
    xp, (slope, a, b, c) = namespace(), _reduced(task, point, *model)
    least = (a + c) / 2 - xp.hypot((a - c) / 2, b)
    damping = xp.maximum(-1.5 * least, 0) + _length(slope) / radius + 1e-12
    step = _newton_step(slope, a + damping, b, c + damping)
    return xp.where(xp.isfinite(step), step, 0)


def _propose(task: Task, local: Local, multiplier: Array, radius: Array) -> tuple[Array, Array]:
    """The next point, and what it should gain."""
    model = _model(local, multiplier)
    step = _damped_step(task, local.point, model, radius)
    gain = -(model[0] * step).sum(1) / 2
    if local.is_limited:  # a step from the safe side must feel the limit before it leaps over it
        model = _model(local, multiplier, _multiplier_after(local, multiplier, step) > 0)
        step = _damped_step(task, local.point, model, radius)
    return namespace().clip(local.point + step * task.cell, task.low, task.high), gain


def _foreseen(task: Task, local: Local, multiplier: Array, radius: Array) -> Array:
    """The multiplier whose step ends on the limit, extrapolated from two updates on the local model."""

    def updated(multiplier: Array) -> Array:
        step = (_propose(task, local, multiplier, radius)[0] - local.point) / task.cell
        return _multiplier_after(local, multiplier, step)

    xp, once = namespace(), updated(multiplier)
    rate = xp.clip(xp.nan_to_num((updated(once) - once) / (once - multiplier)), 0, 0.8)
    return xp.maximum(multiplier + (once - multiplier) / (1 - rate), 0)


class _State(NamedTuple):
    best: Local
    trial: Array
    radius: Array
    multiplier: Array
    converged: Array
    beaten: Array
    done: Array


def _iterated(goal: Goal, task: Task, state: _State, tried: Local, iteration: Array) -> _State:
    """Take or refuse the point that was tried, and choose the next."""
    xp, multiplier = namespace(), state.multiplier
    enough, noise = (1e-12 if tried.is_limited else 1e-9, 1e-13) if is_double() else (3e-7, 2e-6)
    noise += 1e-3 * goal.margin  # a small chance has few digits
    better = lagrangian(tried.value, multiplier)[0] <= lagrangian(state.best.value, multiplier)[0] + noise
    better = (better | (iteration == 0)) & ~state.done
    length = _length((state.trial - state.best.point) / task.cell)
    radius = xp.where(better, xp.minimum(2 * state.radius, 64), length / 3)
    best = select(better, tried, state.best)
    trial, gain = _propose(task, best, multiplier, radius)
    converged, beaten = ~(gain > enough), _lower_bound(task, best, multiplier) > _to_beat(task, best)
    if not tried.is_limited:
        converged = converged | (
            better & (gain < _LAST_GAIN) & (abs(trial - best.point) < _LAST_STEP * task.cell).all(1)
        )
        return _State(best, trial, radius, multiplier, converged, beaten, converged | beaten)

    estimate = lagrangian(best.value, multiplier)[1]
    excess = abs(estimate - multiplier) / PENALTY
    settled = gain < xp.maximum(enough, 0.01 * PENALTY * excess**2)
    # Near the bottom the multiplier need not wait for the point. Later it does, so they cannot cycle.
    eager = better & (gain < _EAGER_GAIN) & (iteration < _EAGER_ITERATIONS)
    update = (settled | eager) & (excess > goal.margin / 20)
    estimate = xp.where(eager, _foreseen(task, best, multiplier, radius), estimate)
    stuck = settled & update & _is_stuck(task, best)
    multiplier, converged = xp.where(update, estimate, multiplier), converged & ~update
    radius = xp.where(update, xp.maximum(radius, 1), radius)
    trial, _ = _propose(task, best, multiplier, radius)
    return _State(best, trial, radius, multiplier, converged, beaten, converged | beaten | stuck)


def refine(goal: Goal, task: Task, source: Source) -> Refined:
    """The nearest minimum of the cost, among the points whose risk, if it is limited, is within the limit."""
    xp, starts, terms = namespace(), len(task.m), 1 if goal.limit is None else 2

    def iterate(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, iteration = carry
        # A start that is done waits at the longest interval, where it holds no other up.
        tried = source.local(goal, task, select(state.done, task.high, state.trial), ~state.done)
        return select(state.done, state, _iterated(goal, task, state, tried, iteration)), iteration + 1

    point, no = xp.clip(task.point, task.low, task.high), xp.zeros(starts, bool)
    unknown = Local(point, *(xp.zeros((starts, *axes, terms)) for axes in ((), (2,), (2, 2))))
    first = _State(unknown, point, 2 + xp.zeros(starts), task.multiplier, no, no, ~task.active)
    end, _ = while_loop(
        lambda carry: ~carry[0].done.all() & (carry[1] < _MOST_ITERATIONS), iterate, (first, np.int32(0))
    )
    best = end.best
    # The last step is too small to need checking, unless it runs far along a plateau.
    small = end.converged & (abs(end.trial - best.point) < 0.05 * task.cell).all(1)
    converged = end.converged & xp.isfinite(best.slope).all((1, 2))
    normal = best.slope[..., -1] * ((task.low < best.point) & (best.point < task.high))
    across = normal * task.cell / xp.maximum((normal**2).sum(1, keepdims=True), 1e-30)
    value = best.value
    if goal.limit is None:
        value = (
            value
            + small[:, None]
            * ((end.trial - best.point)[..., None] / task.cell[..., None] * best.slope).sum(1)
            / 2
        )
    value = xp.where(end.beaten[:, None], np.inf, value)
    multiplier = lagrangian(best.value, end.multiplier)[1]
    point = select(small, end.trial, best.point)
    bound = xp.where(point <= task.low, -1, xp.where(point >= task.high, 1, 0)).astype(int)
    return Refined(point, value, multiplier, across, bound, converged)
