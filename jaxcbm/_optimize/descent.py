"""Refining a batch of policies: L-BFGS in a box, on the augmented Lagrangian of any limit on risk.

optax gives the directions. The curvature at a start preconditions them, and shows early that it cannot win.
The line search backtracks by one point of each start in a round, so traced code holds the engine once. Every
array has the starts along its first axis.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._numerics.special import is_double
from jaxcbm._optimize.goal import COST, RISK, tie
from jaxcbm._optimize.lagrangian import Lagrangian, Preconditioner, times, trust_region, updated
from jaxcbm._optimize.local import Local
from jaxcbm._runtime.programs import program
from jaxcbm._runtime.tracing import fetched, namespace, select, while_loop

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jaxcbm._optimize.goal import Goal
    from jaxcbm._optimize.local import Curvature, Function

_MOST_ROUNDS, _EAGER_ROUNDS = 200, 40
# L-BFGS remembers two steps for each variable, up to this many.
_MOST_REMEMBERED = 20
# A step is cut to this share of itself until it gains this share of what its slope promises, so many times.
_SHORTER, _SUFFICIENT, _MOST_TRIALS = 0.3, 1e-4, 8
# These lengths are in cells. How far a step may go at first and at most, and what counts as no way at all.
_FIRST_RADIUS, _GREATEST_RADIUS, _LEAST_RADIUS = 2.0, 64.0, 1e-2
# A curvature serves this far from where it was measured, and tells where a basin's bottom is if that is near.
_REACH, _IN_SIGHT = 1.0, 0.5
# A step this short that gains this many times `enough` does just what the parabola says, and is not checked.
_LAST_STEP, _LAST_GAIN = 0.01, 20
# A gap this small between the log risk and a binding limit is closed at the multiplier's price.
_LAST_GAP = 1e-4


class Task(NamedTuple):
    """What is to be refined.

    Attributes:
        cell: The natural length of a step in each coordinate.
        rival: The log cost to beat. A start that cannot is given up, and reports an infinite cost.
        group: Starts of one group are rivals of each other too.
        active: Whether the start counts, or only fills the batch.
    """

    point: Float[Array, "start x"]
    cell: Float[Array, "start x"]
    low: Float[Array, "start x"]
    high: Float[Array, "start x"]
    multiplier: Float[Array, " start"]
    rival: Float[Array, " start"]
    group: Int[Array, " start"]
    active: Bool[Array, " start"]


class Refined(NamedTuple):
    """A local optimum.

    Attributes:
        multiplier: The log cost that one unit less of log risk costs. It is 0 unless the limit binds.
        across: The shortest move that adds one to the log risk.
        bound: -1 for a coordinate on its lower bound, 1 for one on its upper bound, and otherwise 0.
    """

    point: Float[Array, "*b x"]
    terms: Float[Array, "*b term"]
    multiplier: Float[Array, "*b"]
    across: Float[Array, "*b x"]
    bound: Int[Array, "*b x"]
    converged: Bool[Array, "*b"]


class _State(NamedTuple):
    """Points are in cells.

    Attributes:
        path: Where the last steps ended, along the second axis.
        measured_at: The point of the `curvature`.
        step: The step that is being tried, before the box cuts it, and `trials` how many have failed.
        trial: The point to evaluate next.
        restarts: Whether it is taken as it is, with a new curvature and an empty memory.
    """

    path: Local
    curvature: Curvature
    measured_at: Float[Array, "start x"]
    multiplier: Float[Array, " start"]
    preconditioner: Preconditioner
    radius: Float[Array, " start"]
    step: Float[Array, "start x"]
    trials: Float[Array, " start"]
    trial: Float[Array, "start x"]
    restarts: Bool[Array, " start"]
    converged: Bool[Array, " start"]
    beaten: Bool[Array, " start"]
    done: Bool[Array, " start"]

    @property
    def here(self) -> Local:
        return Local(*(each[:, -1] for each in self.path))


@program()
@jax.vmap
def _directions(path: Array, slopes: Array, root: Array, inverse_root: Array) -> Float[Array, " x"]:
    """That of L-BFGS at the end of a path. `root` is a symmetric square root of the curvature."""
    import optax

    # optax works in the variables root @ (x - here), in which the curvature is near the identity.
    # Its memory is filled anew for each step, since a multiplier or the preconditioner may have changed.
    lbfgs = optax.lbfgs(memory_size=len(path) - 1, scale_init_precond=False, linesearch=None)
    known = times(inverse_root, slopes), times(root, path - path[-1])
    _, found = jax.lax.scan(
        lambda state, at: lbfgs.update(at[0], state, at[1])[::-1], lbfgs.init(path[0]), known
    )
    return times(inverse_root, found[-1])


def _appended(queue: Array, last: Array) -> Array:
    return namespace().concatenate([queue[:, 1:], last[:, None]], axis=1)


def _length(move: Float[Array, "start x"]) -> Array:
    return abs(move).max(1)


def _risk_after(here: Local, step: Float[Array, "start x"]) -> Array:
    return here.value[:, RISK] + (step * here.slope[..., RISK]).sum(1)


class _Descent:
    """The rounds of a task whose points are in cells. It ends where a step would not gain `enough`."""

    def __init__(self, goal: Goal, task: Task, enough: float) -> None:
        self.goal, self.task, self.enough = goal, task, enough
        # Values that are closer than this differ by rounding. A small chance has few digits.
        self.noise = (1e-13 if is_double() else 2e-6) + 1e-3 * goal.margin

    def first(self) -> _State:
        xp, task, terms = namespace(), self.task, self.goal.term_count
        starts, size = task.point.shape
        remembered, no = min(2 * size, _MOST_REMEMBERED) + 1, xp.zeros(starts, bool)

        def filled(value: float, *axes: int) -> Array:
            return xp.zeros((starts, *axes)) + value

        return _State(
            path=Local(*(filled(0, remembered, *axes) for axes in ((size,), (terms,), (size, terms)))),
            curvature=filled(0, size, size, terms),
            measured_at=task.point,
            multiplier=task.multiplier,
            preconditioner=Preconditioner(
                filled(0, size, size), filled(0, size, size), filled(0, size) > 0, no
            ),
            radius=filled(_FIRST_RADIUS),
            step=filled(0, size),
            trials=filled(0),
            trial=xp.clip(task.point, task.low, task.high),
            restarts=~no,
            converged=no,
            beaten=no,
            done=~task.active,
        )

    def known(self, state: _State) -> tuple[Array, ...]:
        """The arguments of `_directions`."""
        slopes = Lagrangian.of(state.path, state.multiplier[:, None]).slope
        return as_floats((state.path.point, slopes, *state.preconditioner[:2]))

    def _trying(self, state: _State, step: Array) -> _State:
        """The state with this step to try. A coordinate that a bound holds is projected onto it."""
        xp, point, low, high = namespace(), state.here.point, self.task.low, self.task.high
        held = xp.where(point - low < high - point, low, high)
        return state._replace(
            step=step, trial=xp.where(state.preconditioner.free, xp.clip(point + step, low, high), held)
        )

    def after(self, state: _State, tried: Local, curvature: Curvature, count: Array) -> _State:
        """The state after the round of this count, which evaluated each start's trial."""
        xp, before = namespace(), state.here
        start = Lagrangian.of(before, state.multiplier)
        rise = Lagrangian.of(tried, state.multiplier).value - start.value - self.noise
        is_lower, is_sufficient = rise <= 0, rise <= _SUFFICIENT * (start.slope * state.step).sum(1)
        has_ended = is_sufficient | (state.trials + 1 >= _MOST_TRIALS)
        stayed = self._trying(state._replace(trials=state.trials + 1), _SHORTER * state.step)
        # If no trial was lower, it restarts with shorter steps. If they fail too, the minimum is a kink.
        is_kink, radius = state.radius < _LEAST_RADIUS, _length(tried.point - before.point)
        failed = state._replace(
            trial=before.point, radius=radius, restarts=~is_kink, converged=is_kink, done=is_kink
        )
        moved = self._moved(state, tried, curvature, count)
        step, faces = (
            fetched(_directions(*self.known(moved))),
            trust_region(moved.here, moved.radius, moved.multiplier),
        )
        moved = self._trying(moved, step / xp.maximum(times(faces, step).max(1, keepdims=True), 1))
        takes_it = state.restarts | (has_ended & is_lower)
        return select(takes_it, self._judged(moved, faces), select(has_ended, failed, stayed))

    def _moved(self, state: _State, here: Local, curvature: Curvature, count: Array) -> _State:
        """The state if the step ends here."""
        xp, box = namespace(), (self.task.low, self.task.high)
        curvature, measured_at = select(
            state.restarts, (curvature, here.point), (state.curvature, state.measured_at)
        )
        radius, was_first_trial = 2 * _length(here.point - state.here.point), state.trials == 0
        radius = xp.where(was_first_trial, xp.clip(radius, state.radius, _GREATEST_RADIUS), radius)
        radius = xp.where(state.restarts, state.radius, radius)
        multiplier, preconditioner, is_stuck = updated(
            here, curvature, box, radius, state.multiplier, count < _EAGER_ROUNDS
        )
        # L-BFGS needs steps over which the slope rose, with the same bounds and limit in force.
        path = Local(*map(_appended, state.path, here))
        _, slopes, estimates = Lagrangian.of(path, multiplier[:, None])
        rises = ((xp.diff(slopes, axis=1) * xp.diff(path.point, axis=1)).sum(-1) >= 0).all(1)
        is_alike = (preconditioner.free == state.preconditioner.free).all(1)
        if here.is_limited:
            is_alike = is_alike & ((estimates[:, -1] > 0) == (estimates[:, -2] > 0))
        remembers = rises & is_alike & ~state.restarts
        path = select(remembers, path, Local(*(each[:, None] for each in here)))
        return state._replace(
            path=path,
            curvature=curvature,
            measured_at=measured_at,
            multiplier=multiplier,
            preconditioner=preconditioner,
            radius=radius,
            trials=0 * state.trials,
            restarts=~remembers,
            done=is_stuck | xp.isnan(here.value).any(1),  # an invalid member must not hold up its batch
        )

    def _judged(self, state: _State, faces: Array) -> _State:
        """A state that has moved, with whether its next trial is worth evaluating."""
        xp, task, here, trial = namespace(), self.task, state.here, state.trial
        value, slope, _ = Lagrangian.of(here, state.multiplier)
        step = trial - here.point
        gain = -(slope * step).sum(1) / 2
        # The gain of a step that is cut short says little of what is left. The preconditioner's then counts.
        meets_bound = (((trial <= task.low) | (trial >= task.high)) & (step != 0)).any(1)
        is_cut = meets_bound | (times(faces, step).max(1) > 0.9)
        uncut = state.preconditioner.gain(slope) / xp.clip(state.radius, _LEAST_RADIUS, 1)
        is_last = self._is_last(state, step, xp.where(is_cut, xp.maximum(gain, uncut / 2), gain))
        # Far from where the curvature was measured, a start restarts before it ends or forgets its path.
        is_near = _length(here.point - state.measured_at) < _REACH
        converged, restarts = is_near & is_last, ~is_near & (is_last | state.restarts)
        # For any multiplier, no allowed point beats the Lagrangian's minimum. The gain is taken four times.
        in_sight = state.preconditioner.is_convex & is_near & ~is_cut & (_length(step) < _IN_SIGHT)
        beaten = in_sight & (value - 4 * gain > self._to_beat(here))
        trial, done = select(restarts, here.point, trial), converged | beaten | state.done
        return state._replace(trial=trial, restarts=restarts, converged=converged, beaten=beaten, done=done)

    def _is_last(self, state: _State, step: Array, gain: Array) -> Array:
        """Whether a step gains too little to need checking, and keeps to any limit."""
        here = state.here
        # Along a limit the cost is far flatter than across it, so the same distance gains less.
        is_small = ~(gain > (self.enough / 100 if here.is_limited else self.enough))
        if is_double():
            is_small = is_small | ((gain < _LAST_GAIN * self.enough) & (_length(step) < _LAST_STEP))
        if not here.is_limited:
            return is_small
        return is_small & self._keeps_limit(_risk_after(here, step), state.multiplier)

    def _keeps_limit(self, risk: Array, multiplier: Array) -> Array:
        """Whether a log risk is on a limit that binds, or below one that does not."""
        is_off = abs(risk) > _LAST_GAP + self.goal.margin / 20
        return ~namespace().where(multiplier > 0, is_off, risk > 0)

    def _to_beat(self, here: Local) -> Array:
        """The least allowed log cost of each start's rivals, and a little more, so that a tie is refined."""
        xp, task = namespace(), self.task
        allowed = task.active & (here.value[:, -1] <= (0 if here.is_limited else np.inf))
        costs = xp.where(allowed & (task.group == task.group[:, None]), here.value[:, COST], np.inf)
        return xp.minimum(task.rival, xp.nan_to_num(costs, nan=np.inf).min(1)) + 30 * tie()

    def result(self, end: _State) -> Refined:
        xp, task, here = namespace(), self.task, end.here
        converged = end.converged & xp.isfinite(here.slope + here.value[:, None]).all((1, 2))
        # The last step is too small to need checking, unless it runs far along a plateau.
        point = select(converged & (_length(end.trial - here.point) < 5 * _LAST_STEP), end.trial, here.point)
        step, (value, slope, _) = point - here.point, Lagrangian.of(here, end.multiplier)
        normal = here.slope[..., -1] * ((task.low < point) & (point < task.high))
        across = normal / xp.maximum((normal**2).sum(1, keepdims=True), 1e-30)
        terms = (value + (slope * step).sum(1) / 2)[:, None]
        if here.is_limited:
            risk = _risk_after(here, step)
            converged = converged & self._keeps_limit(risk, end.multiplier)
            gap = xp.where(converged & (end.multiplier > 0) & across.any(1), risk, 0)
            point = xp.clip(point - gap[:, None] * xp.nan_to_num(across), task.low, task.high)
            terms = xp.stack([terms[:, COST], risk - gap], axis=1)
        terms = xp.where(end.beaten[:, None], np.inf, select(converged, terms, here.value))
        bound = xp.where(point <= task.low, -1, xp.where(point >= task.high, 1, 0)).astype(int)
        return Refined(point, terms, end.multiplier, across, bound, converged)


def descend(goal: Goal, task: Task, function: Function, enough: float = 0) -> Refined:
    """The nearest minimum of the cost, among the points whose risk, if it is limited, is within the limit.

    It ends where a step would not gain `enough` in log cost, or else a tenth of what counts as a tie.
    """
    xp, cell = namespace(), task.cell
    in_cells = task._replace(point=task.point / cell, low=task.low / cell, high=task.high / cell)
    descent = _Descent(goal, in_cells, max(enough, tie() / 10))

    def unscaled(point: Array) -> Array:
        """A point on a bound stays on it to the last digit."""
        return xp.where(
            point <= in_cells.low, task.low, xp.where(point >= in_cells.high, task.high, point * cell)
        )

    def run(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, count = carry
        # A start that is done waits at the longest interval, where it holds no other up.
        points = select(state.done, task.high, unscaled(state.trial))
        tried, curvature = function(points, ~state.done, state.restarts & ~state.done)
        tried = select(state.done, state.here, tried._replace(point=state.trial))
        return select(state.done, state, descent.after(state, tried, curvature, count)), count + 1

    def goes_on(carry: tuple[_State, Array]) -> Array:
        return ~carry[0].done.all() & (carry[1] < _MOST_ROUNDS)

    found = descent.result(while_loop(goes_on, run, (descent.first(), np.int32(0)))[0])
    return found._replace(point=unscaled(found.point), across=found.across * cell)


def prepare(goal: Goal, starts: int, size: int) -> None:
    """Start compiling the step, for so many starts of so many variables."""
    xp = namespace()
    points, each = xp.ones((starts, size)), xp.ones(starts)
    descent = _Descent(goal, Task(points, points, points, points, each, each, each, each > 0), 0)
    _directions.prepare(*descent.known(descent.first()))
