"""Minimising over many variables: L-BFGS steered from the host, so that the engine is compiled just once."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

_MOST_ITERATIONS, _MOST_TRIALS = 300, 20
_LONGEST_STEP = 0.3


class Probe(NamedTuple):
    """A function's value and slope at `x`, and whatever else it has to say."""

    x: np.ndarray
    value: float
    slope: np.ndarray
    extra: Any


@cache
def _lbfgs() -> tuple[Callable[..., Any], Callable[..., Any]]:
    import optax

    transformation = optax.scale_by_lbfgs(memory_size=20)
    return jax.jit(transformation.init), jax.jit(transformation.update)


def _line_search(probe: Callable[[np.ndarray], Probe], start: Probe, direction: np.ndarray) -> Probe:
    """A point that meets the weak Wolfe conditions, by bisection, which kinks do not upset."""
    best, rate = start, start.slope @ direction
    low, high, longest = 0.0, np.inf, _LONGEST_STEP / abs(direction).max()
    length = min(1.0, longest)
    for _ in range(_MOST_TRIALS):
        trial = probe(start.x + length * direction)
        if not (trial.value <= start.value + 1e-4 * length * rate and np.isfinite(trial.slope).all()):
            high = length
        elif trial.slope @ direction < 0.9 * rate and length < longest:
            best, low = trial, length
        else:
            return trial
        length = min(4 * low, longest) if high == np.inf else (3 * low + high) / 4
    return best


def descend(probe: Callable[[np.ndarray], Probe], x: np.ndarray, enough: float) -> tuple[Probe, bool]:
    """The minimum nearest to x, and whether it was reached: three steps in a row did not gain `enough`."""
    init, update = _lbfgs()
    here, state, idle = probe(x), init(x), 0
    for _ in range(_MOST_ITERATIONS):
        if not abs(here.slope).max() > enough / 10:
            return here, bool(np.isfinite(here.value + here.slope.sum()))
        uphill, state = update(here.slope, state, here.x)
        direction = -np.asarray(uphill)
        if not here.slope @ direction < 0:
            direction, state = -here.slope, init(x)
        there = _line_search(probe, here, direction)
        idle = idle + 1 if here.value - there.value < enough else 0
        if idle == 3 or there is here:
            return there, True
        here = there
    return here, False
