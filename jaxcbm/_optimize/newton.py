"""Refining one start: Newton's method in a box, with an augmented Lagrangian for a limit on risk."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._numerics.special import is_double, off_zero
from jaxcbm._optimize.goal import COST, RISK

if TYPE_CHECKING:
    import optax
    from jaxtyping import Array, Bool, Float

    from jaxcbm._optimize.goal import Goal

_MOST_ITERATIONS = 100
# The weight of the squared excess risk. The multiplier then gains about two digits each time it is updated.
PENALTY = 0.5
USUAL_MULTIPLIER = 0.05
_EAGER_GAIN, _EAGER_ITERATIONS = 1e-3, 30
# Within this many cells, a parabola tells where the bottom of a basin lies.
_IN_SIGHT = 0.5


class Local(NamedTuple):
    """The terms at a point, with their derivatives in units of a grid cell."""

    point: Float[Array, "2"]
    value: Float[Array, " term"]
    slope: Float[Array, "2 term"]
    curvature: Float[Array, "2 2 term"]


class Refined(NamedTuple):
    """A local optimum.

    Attributes:
        multiplier: The log cost that one unit less of log risk costs. It is 0 unless the limit binds.
        across: The shortest move that adds one to the log risk.
    """

    point: Float[Array, "*b 2"]
    terms: Float[Array, "*b term"]
    multiplier: Float[Array, "*b"]
    across: Float[Array, "*b 2"]
    converged: Bool[Array, "*b"]


class Rival(NamedTuple):
    """What earlier refinements know: the log cost to beat, and a multiplier to start from."""

    log_cost: Float[Array, ""]
    multiplier: Float[Array, ""]


def _local(terms: Callable[[Array, Array], Array], point: Array, cell: Array, low: Array) -> Local:
    """Autodiff gives the slopes and the mixed derivative, and a second point the rest.

    Nesting the two directions differentiates the quadrature's tables once, as only tau enters them.
    """

    def derivatives(point: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        def along_tau(threshold: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda interval: terms(interval, threshold), (point[0],), (cell[0],))

        return jax.jvp(along_tau, (point[1],), (cell[1],))

    # Just above a perfect inspection's threshold of 0, the cost may turn infinitely fast.
    nudge = (1e-3 if is_double() else 3e-2) * jnp.where(point[1] <= low[1], -1, 1)
    (value, by_tau), (by_d_pm, mixed) = jax.vmap(derivatives)(point + nudge * cell * np.array([[0], [1]]))
    slopes = jnp.stack([by_tau, by_d_pm], axis=1)
    diagonal = (slopes[1] - slopes[0]) / nudge - mixed[0]
    return Local(point, value[0], slopes[0], jnp.where(np.eye(2, dtype=bool)[..., None], diagonal, mixed[0]))


def lagrangian(terms: Float[Array, " term"], multiplier: Array) -> tuple[Array, Array]:
    """The augmented Lagrangian, and its derivative in the risk, which is also the next multiplier."""
    if len(terms) == 1:
        return terms[COST], multiplier
    pull = jnp.maximum(multiplier + PENALTY * terms[RISK], 0)
    return terms[COST] + (pull**2 - multiplier**2) / (2 * PENALTY), pull


def _model(local: Local, multiplier: Array, pressed: Array | bool = False) -> tuple[Array, Array]:
    """The Lagrangian's slope and curvature. If `pressed`, they are those that it has beyond the limit."""
    slope, curvature = local.slope[:, COST], local.curvature[..., COST]
    if len(local.value) == 1:
        return slope, curvature
    pull, normal = multiplier + PENALTY * local.value[RISK], local.slope[:, RISK]
    bend = jnp.where(pull > 0, pull, multiplier) * local.curvature[..., RISK]
    bend += PENALTY * normal * normal[:, None]
    pressed |= pull > 0
    return jnp.where(pressed, slope + pull * normal, slope), jnp.where(pressed, curvature + bend, curvature)


def _pull_after(local: Local, multiplier: Array, step: Array) -> Array:
    """The next multiplier, foreseen for the end of a step."""
    return lagrangian(local.value + (step[:, None] * local.slope).sum(0), multiplier)[1]


def _free(local: Local, slope: Array, low: Array, high: Array) -> Bool[Array, "2"]:
    """The coordinates that no bound holds."""
    return ~(((local.point <= low) & (slope >= 0)) | ((local.point >= high) & (slope <= 0)))


def _least_near(local: Local, multiplier: Array, low: Array, high: Array) -> Array:
    """A log cost that no allowed point of this basin can beat, or -inf if its bottom is not yet in sight.

    For any multiplier, the Lagrangian's minimum is such a bound.
    """
    slope, curvature = _model(local, multiplier)
    free = _free(local, slope, low, high)
    slope, ((a, b), (_, c)) = jnp.where(free, slope, 0), jnp.where(free & free[:, None], curvature, np.eye(2))
    step = jnp.stack([b * slope[1] - c * slope[0], b * slope[0] - a * slope[1]]) / (a * c - b * b)
    in_sight = (a > 0) & (a * c > b * b) & (jnp.hypot(*step) < _IN_SIGHT)
    # The parabola's drop is taken four times over.
    return jnp.where(in_sight, lagrangian(local.value, multiplier)[0] + 2 * (slope * step).sum(), -np.inf)


def _is_stuck(local: Local, low: Array, high: Array) -> Array:
    """Whether the risk is as low as it gets here, and still above the limit."""
    normal = local.slope[:, RISK]
    return jnp.hypot(*jnp.where(_free(local, normal, low, high), normal, 0)) < 1e-3 * local.value[RISK]


def damped_newton() -> optax.GradientTransformationExtraArgs:
    """Newton's step for two variables, downhill whatever the curvature, and no longer than `radius`.

    The damping vanishes with the gradient, so convergence stays quadratic. Only `free` variables move.
    """
    import optax

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        curvature: Array,
        free: Array,
        radius: Array,
        **_: Any,
    ) -> tuple[Array, Any]:
        slope = jnp.where(free, updates, 0)
        (a, b), (_, c) = jnp.where(free & free[:, None], curvature, np.eye(2))
        least = (a + c) / 2 - jnp.hypot((a - c) / 2, b)
        damping = jnp.maximum(-1.5 * least, 0) + jnp.hypot(*slope) / radius + 1e-12
        a, c = a + damping, c + damping
        step = jnp.stack([b * slope[1] - c * slope[0], b * slope[0] - a * slope[1]]) / (a * c - b * b)
        return jnp.where(jnp.isfinite(step), step, 0), state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


class _State(NamedTuple):
    best: Local
    trial: Array
    radius: Array
    multiplier: Array
    converged: Array
    beaten: Array
    stuck: Array
    iteration: Array


def refine(
    terms: Callable[[Array, Array], Array],
    point: Array,
    cell: Array,
    low: Array,
    high: Array,
    goal: Goal,
    rival: Rival,
) -> Refined:
    """The nearest minimum of the cost, among the points whose risk, if it is limited, is within the limit.

    With a limit, it gives up once the `rival` is out of reach, and reports an infinite cost.
    """
    import optax

    newton, count = damped_newton(), 1 if goal.limit is None else 2
    enough, noise = (1e-9 if count == 1 else 1e-12, 1e-13) if is_double() else (3e-7, 2e-6)
    noise += 1e-3 * goal.margin  # a small chance has few digits

    def propose(local: Local, multiplier: Array, radius: Array) -> tuple[Array, Array]:
        """The next point, and what it should gain."""

        def stepping(pressed: Array | bool) -> tuple[Array, Array]:
            slope, curvature = _model(local, multiplier, pressed)
            free = _free(local, slope, low, high)
            step, _ = newton.update(slope, newton.init(point), curvature=curvature, free=free, radius=radius)
            return step, -(slope * step).sum() / 2

        step, gain = stepping(False)
        if count > 1:  # a step from the safe side must feel the limit before it leaps over it
            step, _ = stepping(_pull_after(local, multiplier, step) > 0)
        moved = optax.apply_updates(local.point, step * cell)
        return optax.projections.projection_box(moved, low, high), gain

    def foresee(local: Local, multiplier: Array, radius: Array) -> Array:
        """The multiplier whose step ends on the limit, extrapolated from two updates on the local model."""

        def updated(multiplier: Array) -> Array:
            return _pull_after(
                local, multiplier, (propose(local, multiplier, radius)[0] - local.point) / cell
            )

        once = updated(multiplier)
        rate = jnp.clip(jnp.nan_to_num((updated(once) - once) / (once - multiplier)), 0, 0.8)
        return jnp.maximum(multiplier + (once - multiplier) / (1 - rate), 0)

    def iterate(state: _State) -> _State:
        tried, multiplier = _local(terms, state.trial, cell, low), state.multiplier
        better = lagrangian(tried.value, multiplier)[0] <= lagrangian(state.best.value, multiplier)[0] + noise
        better = better | (state.iteration == 0)
        length = jnp.hypot(*((state.trial - state.best.point) / cell))
        radius = jnp.where(better, jnp.minimum(2 * state.radius, 64), length / 3)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), tried, state.best)
        trial, gain = propose(best, multiplier, radius)
        converged, beaten, stuck = ~(gain > enough), state.beaten, state.stuck
        if count > 1:
            pull = lagrangian(best.value, multiplier)[1]
            excess = abs(pull - multiplier) / PENALTY
            settled = gain < jnp.maximum(enough, 0.01 * PENALTY * excess**2)
            # Near the bottom the multiplier need not wait for the point. Later it does, so they cannot cycle.
            eager = better & (gain < _EAGER_GAIN) & (state.iteration < _EAGER_ITERATIONS)
            update = (settled | eager) & (excess > goal.margin / 20)
            pull = jnp.where(eager, foresee(best, multiplier, radius), pull)
            beaten = _least_near(best, multiplier, low, high) > rival.log_cost
            stuck = settled & update & _is_stuck(best, low, high)
            multiplier, converged = jnp.where(update, pull, multiplier), converged & ~update
            radius = jnp.where(update, jnp.maximum(radius, 1), radius)
            trial, _ = propose(best, multiplier, radius)
        return _State(best, trial, radius, multiplier, converged, beaten, stuck, state.iteration + 1)

    point = jnp.clip(point, low, high)
    unknown = Local(point, jnp.zeros(count), jnp.zeros((2, count)), jnp.zeros((2, 2, count)))
    no = jnp.array(False)
    start = _State(unknown, point, jnp.full((), 2.0, point.dtype), rival.multiplier, no, no, no, jnp.int32(0))

    def goes_on(state: _State) -> Array:
        return ~(state.converged | state.beaten | state.stuck) & (state.iteration < _MOST_ITERATIONS)

    end = jax.lax.while_loop(goes_on, iterate, start)
    # The last step is too small to need checking, unless it runs far along a plateau.
    small = end.converged & (abs(end.trial - end.best.point) < 0.05 * cell).all()
    converged = end.converged & jnp.isfinite(end.best.slope).all()
    multiplier = lagrangian(end.best.value, end.multiplier)[1]
    # The shortest move, in cells, that adds one to the last term.
    normal = end.best.slope[:, -1] * ((low < end.best.point) & (end.best.point < high))
    across = normal * cell / off_zero((normal**2).sum())
    value = jnp.where(end.beaten, np.inf, end.best.value)
    return Refined(jnp.where(small, end.trial, end.best.point), value, multiplier, across, converged)
