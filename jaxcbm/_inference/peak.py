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
_LAST_GAIN = 5e-5
# Coordinates are logarithms, or like them. No step changes one by more than this.
_LONGEST_STEP = 1.5
_LEAST_CURVATURE = 1e-4
_MOST_STEPS = 60


class Peak(NamedTuple):
    """Where the search ended. `curvature` is minus the Hessian, in the coordinates that were `free`."""

    point: np.ndarray
    value: float
    free: list[int]
    curvature: np.ndarray
    converged: bool


def climb(function: Callable[[np.ndarray], float], start: np.ndarray, free: Sequence[int]) -> Peak:
    """The peak over the `free` coordinates. The function may be NaN where it cannot be computed."""
    free, point, value = list(free), start, function(start)
    embed = np.eye(len(start))[free]
    axes, curvature = 1e-3 * np.eye(len(free)), np.zeros((len(free), len(free)))
    for count in range(_MOST_STEPS):
        slope, bend = _differences(function, point, value, axes @ embed)
        if not np.isfinite(bend).all():
            break
        inverse = np.linalg.inv(axes)
        slope, curvature = inverse @ slope, -inverse @ bend @ inverse.T
        strengths, directions = np.linalg.eigh(curvature)
        along = directions.T @ slope
        moves = np.clip(
            along / np.maximum(np.abs(strengths), _LEAST_CURVATURE), -_LONGEST_STEP, _LONGEST_STEP
        )
        if along @ moves / 2 < _LAST_GAIN and count > 0:
            last = point + directions @ moves @ embed
            if (reached := function(last)) > value:
                point, value = last, reached
            return Peak(point, value, free, curvature, True)
        axes = (directions * _SPAN / np.sqrt(np.maximum(np.abs(strengths), 1))).T
        for share in 0.5 ** np.arange(12):
            trial = point + share * directions @ moves @ embed
            if (reached := function(trial)) > value:
                point, value = trial, reached
                break
        else:
            if count > 0:  # only rounding errors are left to climb
                return Peak(point, value, free, curvature, bool(along @ moves / 2 < 100 * _LAST_GAIN))
    return Peak(point, value, free, curvature, False)


def _differences(
    function: Callable[[np.ndarray], float], point: np.ndarray, value: float, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first and second derivatives, in units of these axes."""
    ahead, behind = (np.array([function(point + sign * axis) - value for axis in axes]) for sign in (1, -1))
    with np.errstate(invalid="ignore"):
        bend = np.diag(ahead + behind)
        for i, j in itertools.combinations(range(len(axes)), 2):
            bend[i, j] = bend[j, i] = function(point + axes[i] + axes[j]) - value - ahead[i] - ahead[j]
        return (ahead - behind) / 2, bend
