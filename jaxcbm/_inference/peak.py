"""Newton's method for the peak of a log likelihood in a few coordinates.

Derivatives are differences along the axes of the curvature. The filter's gradient would take three times as
long to compile as its value, and would save no time to run.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

# Differences span this share of a standard error. Their bias in an estimate is then below 1e-4 of one.
_SPAN = 0.02
# A step that promises less log likelihood than this is the last, and leaves an error of 1e-4 standard errors.
_LAST_GAIN, _LAST_ROUGH_GAIN = 5e-5, 0.02
# Coordinates are logarithms, or like them. No step changes one by more than this.
_LONGEST_STEP = 1.5
_LEAST_CURVATURE = 1e-4
_MOST_STEPS = 60
# Adapting changes the function a little, so it stops once steps gain less than this, or after this many.
_ADAPTING_GAIN, _MOST_ADAPTING = 0.1, 12
# The most steps that trust the axes of another peak.
_STEPS_ALONG = 4


class Peak(NamedTuple):
    """Where the search ended. `curvature` is minus the Hessian, in the coordinates that were `free`."""

    point: np.ndarray
    value: float
    free: list[int]
    curvature: np.ndarray
    converged: bool

    def errors(self) -> dict[int, float]:
        """The standard error of each free coordinate. It is huge where the peak is flat."""
        strengths, directions = np.linalg.eigh(self.curvature)
        variances = directions**2 @ (1 / np.maximum(strengths, _LEAST_CURVATURE))
        return dict(zip(self.free, np.sqrt(variances).tolist(), strict=True))


def climb(
    function: Callable[[np.ndarray], float],
    start: np.ndarray,
    free: Sequence[int],
    *,
    rough: bool = False,
    like: Peak | None = None,
    adapt: Callable[[np.ndarray], None] | None = None,
) -> Peak:
    """The peak over the `free` coordinates. The function may be NaN where it cannot be computed.

    Args:
        rough: Whether only the peak's height is wanted, to about 0.01.
        like: A peak nearby, over the same coordinates, whose curvature has much the same axes. Until
            the last steps, no differences are then taken across them.
        adapt: Fits the function's quadrature to a point, at the start and after each long step.
    """
    free, point, value = list(free), start, np.nan
    last_gain = _LAST_ROUGH_GAIN if rough else _LAST_GAIN
    embed = np.eye(len(start))[free]
    axes, curvature = 1e-3 * np.eye(len(free)), np.zeros((len(free), len(free)))
    if like is not None:
        axes = _axes(*np.linalg.eigh(like.curvature))
    across, gain = like is None, np.inf
    for count in range(_MOST_STEPS):
        if adapt is not None and (count == 0 or (gain > _ADAPTING_GAIN and count < _MOST_ADAPTING)):
            adapt(point)
            value = function(point)
        elif count == 0:
            value = function(point)
        slope, bend = _differences(function, point, value, axes @ embed, across=across)
        if not np.isfinite(bend).all():
            break
        inverse = np.linalg.inv(axes)
        slope, curvature = inverse @ slope, -inverse @ bend @ inverse.T
        strengths, directions = np.linalg.eigh(curvature)
        along = directions.T @ slope
        moves = np.clip(
            along / np.maximum(np.abs(strengths), _LEAST_CURVATURE), -_LONGEST_STEP, _LONGEST_STEP
        )
        gain = along @ moves / 2
        if gain < last_gain and (rough or (count > 0 and across)):
            last = point + directions @ moves @ embed
            if (reached := function(last)) > value:
                point, value = last, reached
            return Peak(point, value, free, curvature, True)
        axes = _axes(strengths, directions)
        was_across, across = across, across or gain < 20 * last_gain or count >= _STEPS_ALONG
        for share in 0.5 ** np.arange(12):
            trial = point + share * directions @ moves @ embed
            if (reached := function(trial)) > value:
                point, value = trial, reached
                break
        else:
            if count > 0 and was_across:  # only rounding errors are left to climb
                return Peak(point, value, free, curvature, bool(gain < 100 * last_gain))
            across = True
    return Peak(point, value, free, curvature, False)


def _axes(strengths: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return (directions * _SPAN / np.sqrt(np.maximum(np.abs(strengths), 1))).T


def _differences(
    function: Callable[[np.ndarray], float],
    point: np.ndarray,
    value: float,
    axes: np.ndarray,
    *,
    across: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The first and second derivatives, in units of these axes."""
    ahead, behind = (np.array([function(point + sign * axis) - value for axis in axes]) for sign in (1, -1))
    with np.errstate(invalid="ignore"):
        bend = np.diag(ahead + behind)
        for i, j in itertools.combinations(range(len(axes) * across), 2):
            bend[i, j] = bend[j, i] = function(point + axes[i] + axes[j]) - value - ahead[i] - ahead[j]
        return (ahead - behind) / 2, bend
