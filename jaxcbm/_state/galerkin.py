"""Galerkin's method, for monotone wear: a state is the density of the units that were already replaced.

That density is 0 below the levels at which an alarm can sound, and those above a sure alarm never come back.
So it is needed only in a window around the threshold. Increments do not depend on the level, so one matrix
serves every window of the same width, wherever its threshold lies.

A state is 1, for the free density of units that are never replaced, and then the values on the window's nodes
of what must be taken from it. Every function enters by its integrals against the window's polynomials. The
error is then the product of those in the density and in the rewards still to come, and it is enough that one
of the two is smooth: the first is singular at level 0, and the second at failure.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._numerics.quadrature import (
    Cumulative,
    dot,
    gauss_legendre,
    graded,
    lagrange_basis,
    lagrange_slopes,
    lagrange_values,
    running_weights,
    ungraded,
)
from jaxcbm._numerics.special import off_zero, per_precision
from jaxcbm._state.inspections import Inspections, Reading, Step

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jaxcbm._model.policy import AnyPolicy
    from jaxcbm._model.problem import Problem
    from jaxcbm._model.record import Real
    from jaxcbm._state.wear import Wear

_GRADING = 2
# The window of a gauge that has no noise.
_NARROWEST = 1e-3
# The most error that is seen for each unit of chance in a spike at level 0, if the window holds the spike:
# where that chance is replaced, where it only makes the polynomials ring, and where its alarms are overruled.
_SINGULAR_ERROR, _RINGING_ERROR, _FALSE_ALARM_ERROR = 1e-2, 1e-5, 3e-5


@per_precision
def _shift_slopes(count: int) -> Float[np.ndarray, "shift later earlier"]:
    """Minus the slope in s of ∫ L_i(x + s)·L_j(x) dx / w_i, a polynomial in s, at its own Gauss nodes."""
    rule, shift = gauss_legendre(count), gauss_legendre(2 * count).nodes[:, None]
    earlier = (1 - shift) * rule.nodes
    moved = lagrange_slopes(earlier + shift, count) * ((1 - shift) * rule.weights)[..., None]
    leaving = lagrange_values(np.ones(1), count).T * lagrange_values(1 - shift, count)
    return (leaving - moved.swapaxes(1, 2) @ lagrange_values(earlier, count)) / rule.weights[:, None]


@per_precision
def _shift_weights(count: int, points: int) -> Float[np.ndarray, "point shift"]:
    """Take a function on the graded points to its integrals against the shifts' Lagrange polynomials."""
    total = points // 2 + 4 * count
    fine = gauss_legendre(total, _GRADING)
    values = lagrange_values(gauss_legendre(total).nodes, points)
    return (values.T * fine.weights) @ lagrange_values(fine.nodes, 2 * count)


@per_precision
def _running(points: int) -> Float[np.ndarray, "upto point"]:
    """The weights of the integral from 0 to each graded point, and last to 1."""
    return np.vstack([running_weights(points, _GRADING), gauss_legendre(points, _GRADING).weights])


def _cumulative(reach: Real, points: int) -> Cumulative:
    """The graded points from 0 to `reach`, and last `reach` itself."""
    shares = gauss_legendre(points, _GRADING).nodes
    levels = reach * np.append(shares, 1)
    return Cumulative(levels, levels, lambda y: reach * dot("...q,pq->...p", y[..., :-1], _running(points)))


def _variable(level: Real, reach: Real) -> Array:
    """Where a level lies on [0, 1] in the variable of the graded points from 0 to `reach`."""
    return (ungraded(level / reach, _GRADING) + 1) / 2


def _weights_up_to(share: Array, count: int, grading: int) -> Float[Array, "*any node"]:
    """The weights of the integral from 0 to this share of a rule's own variable."""
    return dot("...p,pq->...q", lagrange_basis(share, count), running_weights(count, grading))


class _Part(NamedTuple):
    """A Gauss–Legendre rule for some levels, that takes functions which are known on the graded points.

    Attributes:
        integrand: Takes such a function to the integrand on the rule's nodes.
    """

    levels: Float[Array, " level"]
    integrand: Float[Array, "level point"]


def _part(start: Array, end: Array, reach: Real, count: int, points: int) -> _Part:
    """The rule between two values of the `_variable`."""
    at = start + (end - start) * gauss_legendre(count).nodes
    slope = gauss_legendre(points, _GRADING).weights / gauss_legendre(points).weights
    levels, known = reach * graded(at, _GRADING), reach * gauss_legendre(points, _GRADING).nodes
    # A spike at level 0 would make a polynomial ring at every level. So what is interpolated is the function
    # times a factor that vanishes there.
    knee = jax.lax.stop_gradient(reach * graded(start, _GRADING))
    taper = ((1 + knee / off_zero(levels)[:, None]) / (1 + knee / known)) ** 2
    return _Part(levels, lagrange_basis(at, points) * taper * ((end - start) * reach * slope))


class _Weights(NamedTuple):
    """Weights on the graded points, which are the same at every inspection.

    Attributes:
        ends: The bottom of the window, its top or failure, and the threshold.
        upto: For the integral from 0 up to each of these.
        within: For the integrals against the window's polynomials, up to its top and up to the threshold.
        past_failure: The same for a whole window that confirmation lets pass failure, on points that do too.
        false_alarms: For the chance of each kind's alarm below the threshold, under confirmation.
        alarm_at_zero: The chance of such an alarm at level 0.
    """

    ends: Float[Array, "3"]
    upto: Float[Array, "3 point"]
    within: Float[Array, "2 node point"]
    past_failure: Float[Array, "node point"] | None = None
    false_alarms: Float[Array, "kind point"] | None = None
    alarm_at_zero: Float[Array, " kind"] | None = None


class Galerkin(Inspections):
    """The inspections of a policy with one threshold, on a window that covers every gauge's alarm."""

    def __init__(self, problem: Problem, policy: AnyPolicy, wear: Wear) -> None:
        super().__init__(problem, policy, wear)
        self.d_pm = self.threshold(1)
        # The result does not depend on where the window ends, so derivatives need not follow it.
        self.down, up = jax.lax.stop_gradient(self._alarm_reach())
        if policy.confirm:  # no unit is replaced below the threshold
            self.width, self.low = jnp.clip(up, _NARROWEST, 1), jnp.clip(self.d_pm, 0, 1)
        else:
            self.width = jnp.clip(self.down + up, _NARROWEST, 1)
            self.low = jnp.clip(jax.lax.stop_gradient(self.d_pm) - self.down, 0, 1 - self.width)
        self.nodes = self.low + self.width * gauss_legendre(wear.resolution.nodes).nodes

    def prepare(self) -> None:
        count, points = self.wear.resolution.nodes, self.wear.resolution.points
        size, high = count + points // 2, self.low + self.width
        weights = gauss_legendre(size).weights

        def moments(part: _Part, weights: Real) -> Float[Array, "*b node point"]:
            basis = lagrange_basis(jnp.clip((part.levels - self.low) / self.width, 0, 1), count)
            return dot("...jl,lq->...jq", weights[..., None, :] * basis.T, part.integrand)

        window, cut = jnp.stack([self.low, jnp.minimum(high, 1)]), jnp.clip(self.d_pm, 0, 1)
        (start, end), middle = _variable(window, 1.0), _variable(cut, 1.0)
        share = jnp.clip((middle - start) / off_zero(end - start), 0, 1)
        within = moments(
            _part(start, end, 1.0, size, points), jnp.stack([weights, _weights_up_to(share, size, 0)])
        )
        upto = _weights_up_to(jnp.stack([start, end, middle]), points, _GRADING)
        self.weights = _Weights(jnp.append(window, cut), upto, within)
        if self.policy.confirm:
            reach = 1 + self.width
            whole = _part(_variable(self.low, reach), _variable(high, reach), reach, size, points)
            lower = _part(_variable(cut - self.down, 1.0), middle, 1.0, size, points)
            levels = jnp.append(lower.levels, 0)
            alarms = jnp.stack([1 - self._silent(kind, levels) for kind in range(self.perfect + 1)])
            self.weights = self.weights._replace(
                past_failure=moments(whole, weights),
                false_alarms=dot("kl,lq->kq", alarms[:, :-1] * weights, lower.integrand),
                alarm_at_zero=alarms[:, -1],
            )

    def _alarm_reach(self) -> tuple[Array, Array]:
        """How far below the threshold an alarm can sound, and how far above it one is sure."""
        # False alarms add up over the inspections, so the window reaches further down than up.
        reach = (2 * self.wear.resolution.surprise) ** 0.5 * jnp.hypot(self.sigma, self.growth)
        return (1.1 * reach + self.bias).max(), (0.9 * reach - self.bias).max()

    def _silent(self, kind: Int[Array, ""] | int, level: Array) -> Array:
        return jnp.where(self.sharp[kind], 1, self.silence(kind, self.d_pm, level))

    def free(self, n: Int[Array, ""] | int) -> Float[Array, " state"]:
        return jnp.zeros(1 + len(self.nodes)).at[0].set(1)

    def _transition(self, n: Int[Array, ""]) -> Float[Array, "state state"]:
        """By parts, the Galerkin matrix is an integral of the increment's distribution function."""
        wear, before = self.wear, jnp.maximum(n - 1, 1)
        count, points = wear.resolution.nodes, wear.resolution.points
        step = wear.span(self.age(before), self.duration(before)).step
        within = wear.process.below(wear.steadiness, step, _cumulative(self.width, points))[:-1]
        moments = dot("q,qs->s", within, _shift_weights(count, points))
        corner = np.zeros((count + 1, count + 1))
        corner[0, 0] = 1
        return dot("s,sij->ij", moments, np.pad(_shift_slopes(count), ((0, 0), (1, 0), (1, 0)))) + corner

    def step(self, n: Int[Array, ""]) -> Step:
        wear, weights, points = self.wear, self.weights, self.wear.resolution.points
        age, levels = self.age(n), gauss_legendre(points, _GRADING).nodes
        clock = wear.clock(age)
        # Reversed, the gaps below failure are level 0 and then the graded points.
        values = wear.interval(age, self.duration(n), _reversed(_cumulative(1.0, points)))
        if self.policy.confirm:
            values = jnp.pad(values, ((0, 1), (0, 0)), constant_values=1)
        at_zero, values = values[:, :1], values[:, 1:]
        density = wear.process.density(wear.steadiness, clock, levels)
        # Early on, the density is a spike that no rule sees. The mass that is missed is put at level 0.
        upto = Cumulative(weights.ends, jnp.asarray(levels), lambda y: dot("...q,eq->...e", y, weights.upto))
        below = wear.process.below(wear.steadiness, clock, upto)
        unresolved = below - upto.integral(density)
        free = (upto.integral(values * density) + at_zero * unresolved)[:, 1:]
        # The free part is added and not joined on, since a sum fuses with what reads it.
        whole, cut = (
            part[:, None] * self.free(n) - dot("kq,jq->kj", values, jnp.pad(within, ((1, 0), (0, 0))))
            for part, within in zip(free.T, weights.within, strict=True)
        )

        moments = dot("q,jq->j", density, weights.within[0])
        missed = below[1] - below[0] - moments.sum()
        if weights.past_failure is not None:
            further = wear.process.density(wear.steadiness, clock, (1 + self.width) * levels)
            moments = dot("q,jq->j", further, weights.past_failure)
        moments += missed * lagrange_values(np.zeros(1), len(self.nodes))[0]
        replaced = jnp.pad(moments / (self.width * gauss_legendre(len(self.nodes)).weights), (1, 0))
        if weights.false_alarms is None or weights.alarm_at_zero is None:
            return Step(self._transition(n), whole, cut, replaced=replaced)
        alarms = dot("q,kq->k", density, weights.false_alarms) + weights.alarm_at_zero * unresolved[2]
        unseen = jnp.where(self.sharp, whole[-1, 0] - cut[-1, 0], alarms)
        return Step(self._transition(n), whole[:-1], cut[:-1], whole[-1], replaced, unseen)

    def reading(self, n: Int[Array, ""], kind: Int[Array, ""] | int) -> Reading:
        kept = jnp.pad(self._silent(kind, self.nodes), (1, 0), constant_values=1)
        return Reading(kept, kept, kept, kept, self.sharp[kind])

    def sees_alarms(self) -> Bool[Array, ""]:
        deviation = jnp.hypot(self.sigma, self.growth * jnp.clip(self.d_pm - self.bias, 0, 1))[:-1]
        return jnp.all(deviation * len(self.nodes) >= self.width) | self.is_like_perfect()

    def hidden_error(self) -> Real:
        # Units that are replaced while the density is still a spike at level 0 make the state singular.
        wear, first_gap = self.wear, 4 * self.width / len(self.nodes) ** 2
        spike = wear.process.below(wear.steadiness, wear.clock(self.age(1)), _cumulative(first_gap, 16))[-1]
        alarm = jnp.stack([1 - self._silent(kind, self.low) for kind in range(self.perfect)]).max()
        error = jnp.where(self.low < 16 * first_gap, _SINGULAR_ERROR * alarm + _RINGING_ERROR, 0)
        if self.policy.confirm:  # false alarms are counted below the window
            error += jnp.where(self.low - self.down < 16 * first_gap, _FALSE_ALARM_ERROR, 0)
        return error * spike


def _reversed(gaps: Cumulative) -> Cumulative:
    points = gaps.points[::-1]
    return Cumulative(points, points, lambda values: gaps.integral(values[..., ::-1])[..., ::-1])
