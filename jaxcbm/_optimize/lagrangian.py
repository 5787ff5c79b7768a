"""The augmented Lagrangian of a limit on risk, its preconditioner, and the update of its multiplier.

With no limit it is the log cost itself. Every array has the starts along its first axis.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcbm._optimize.goal import COST, RISK
from jaxcbm._runtime.tracing import namespace

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._optimize.local import Curvature, Local

    Box = tuple[Float[Array, "start x"], Float[Array, "start x"]]

# The weight of the squared excess risk. The multiplier then gains about two digits each time it is updated.
_PENALTY = 0.5
USUAL_MULTIPLIER = 0.05
# Once a step would gain less than this, the multiplier need not wait for the point to settle.
_EAGER_GAIN = 1e-3
# Newton's update of the multiplier is at most this many times the first-order one.
_BOLDEST = 5
# A step from the safe side ends at most this far past the limit, in log risk, where it feels the penalty.
_OVERSHOOT = 0.01
# A bound holds a coordinate that is pushed toward it from this near, in cells. Else it would cut every step.
_NEAR_BOUND = 1e-3


def times(matrix: Float[Array, "*b x x"], vectors: Float[Array, "*b x"]) -> Array:
    """The product of a small matrix with vectors, at full precision on any device."""
    return (matrix * vectors[..., None, :]).sum(-1)


class Lagrangian(NamedTuple):
    """`estimate` is its derivative in the log risk, which is the first-order update of the multiplier."""

    value: Float[Array, "*b"]
    slope: Float[Array, "*b x"]
    estimate: Float[Array, "*b"]

    @classmethod
    def of(cls, local: Local, multiplier: Any) -> Lagrangian:
        cost, slope = local.value[..., COST], local.slope[..., COST]
        if not local.is_limited:
            return cls(cost, slope, multiplier)
        estimate = namespace().maximum(multiplier + _PENALTY * local.value[..., RISK], 0)
        value = cost + (estimate**2 - multiplier**2) / (2 * _PENALTY)
        return cls(value, slope + estimate[..., None] * local.slope[..., RISK], estimate)


class Preconditioner(NamedTuple):
    """The symmetric square root of the Lagrangian's curvature, and its inverse, in the `free` coordinates."""

    root: Float[Array, "start x x"]
    inverse_root: Float[Array, "start x x"]
    free: Bool[Array, "start x"]
    is_convex: Bool[Array, " start"]

    def gain(self, slope: Float[Array, "start x"]) -> Float[Array, " start"]:
        """What a step to the bottom of the parabola with this slope gains."""
        return (times(self.inverse_root, slope) ** 2).sum(1) / 2


def _free(box: Box, point: Array, slope: Array) -> Bool[Array, "start x"]:
    """The coordinates that no bound holds."""
    at_low, at_high = point < box[0] + _NEAR_BOUND, point > box[1] - _NEAR_BOUND
    return ~((at_low & (slope >= 0)) | (at_high & (slope <= 0)))


def trust_region(here: Local, radius: Array, multiplier: Array) -> Float[Array, "start face x"]:
    """The faces within which a step stays: a cube and, where the penalty is not felt yet, the limit."""
    xp, axes = namespace(), np.eye(here.point.shape[1])
    cube = np.concatenate([axes, -axes]) / radius[:, None, None]
    limit = 0 * here.point
    if here.is_limited:
        is_felt = Lagrangian.of(here, multiplier).estimate > 0
        room = xp.where(is_felt, np.inf, _OVERSHOOT - here.value[:, RISK])
        limit = here.slope[..., RISK] / room[:, None]
    return xp.concatenate([cube, limit[:, None]], axis=1)


def _eigh(matrix: Float[Array, "start x x"]) -> tuple[Array, Array]:
    """Like NumPy's. Two variables have a closed form, since a program that calls LAPACK cannot be cached."""
    xp = namespace()
    if matrix.shape[-1] != 2:
        return xp.linalg.eigh(xp.nan_to_num(matrix))
    a, b, c = matrix[:, 0, 0], matrix[:, 0, 1], matrix[:, 1, 1]
    mean, half_gap, angle = (a + c) / 2, xp.hypot((a - c) / 2, b), xp.arctan2(2 * b, a - c) / 2
    cos, sin = xp.cos(angle), xp.sin(angle)
    axes = xp.stack([-sin, cos, cos, sin], axis=1).reshape(-1, 2, 2)
    return xp.stack([mean - half_gap, mean + half_gap], axis=1), axes


def preconditioner(
    here: Local, curvature: Curvature, box: Box, radius: Array, multiplier: Array, is_beyond: bool = False
) -> Preconditioner:
    """One whose step goes downhill whatever the curvature, and no further than `radius` along each axis.

    If `is_beyond`, the curvature is the one that the Lagrangian has beyond the limit.
    """
    xp, (_, slope, estimate) = namespace(), Lagrangian.of(here, multiplier)
    bend = curvature[..., COST]
    if here.is_limited:
        weight, normal = xp.where(estimate > 0, estimate, multiplier), here.slope[..., RISK]
        of_penalty = _PENALTY * normal[:, None] * normal[..., None]
        of_risk = weight[:, None, None] * curvature[..., RISK] + of_penalty
        bend = bend + (is_beyond | (estimate > 0))[:, None, None] * of_risk
    free = _free(box, here.point, slope)
    both_free = free[:, None] & free[..., None]
    strengths, axes = _eigh(xp.where(both_free, bend, np.eye(free.shape[1])))
    along = times(axes.swapaxes(1, 2), slope * free)
    roots = xp.sqrt(xp.maximum(abs(strengths), abs(along) / radius[:, None]) + 1e-12)
    root, inverse = (times(axes[:, None], axes * each[:, None]) * both_free for each in (roots, 1 / roots))
    return Preconditioner(root, inverse, free, strengths[:, 0] > 0)


def updated(
    here: Local, curvature: Curvature, box: Box, radius: Array, multiplier: Array, eager: Array
) -> tuple[Float[Array, " start"], Preconditioner, Bool[Array, " start"]]:
    """The multiplier and the preconditioner for a step from here, and whether the limit is out of reach.

    The multiplier waits until the point has settled. If `eager`, it moves with the point near the bottom, to
    where Newton's step would end on the limit. That is far quicker, but could cycle.
    """
    xp, own = namespace(), preconditioner(here, curvature, box, radius, multiplier)
    if not here.is_limited:
        return multiplier, own, xp.zeros(len(multiplier), bool)
    _, slope, estimate = Lagrangian.of(here, multiplier)
    risk, normal = here.value[:, RISK], here.slope[..., RISK]

    beyond = preconditioner(here, curvature, box, radius, multiplier, is_beyond=True)
    slope_beyond = here.slope[..., COST] + (multiplier + _PENALTY * risk)[:, None] * normal
    risk_after = risk - (times(beyond.inverse_root, normal) * times(beyond.inverse_root, slope_beyond)).sum(1)
    response = xp.maximum(2 * beyond.gain(normal), 1 / (_BOLDEST * _PENALTY))
    newtons = xp.maximum(multiplier + risk_after / response, 0)

    gain = own.gain(slope)
    settled = gain < 1e-12 + 0.01 * (estimate - multiplier) ** 2 / _PENALTY
    new = xp.where(eager & (gain < _EAGER_GAIN), newtons, xp.where(settled, estimate, multiplier))
    is_least_risk = xp.linalg.norm(normal * _free(box, here.point, normal), axis=1) < 1e-3 * risk
    return new, preconditioner(here, curvature, box, radius, new), settled & is_least_risk
