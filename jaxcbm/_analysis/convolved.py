"""The mean over units that differ, as a convolution along log tau of the median unit's cycles.

docs/method.md derives it. It takes fewer rows than a grid has intervals, unless these are few or far apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._model.record import on_host
from jaxcbm._numerics.quadrature import dot
from jaxcbm._runtime.tracing import held_still, namespace
from jaxcbm._solvers.paces import MOST_PACES, Paces, extrapolated, is_convolution, slowest_followed

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.problem import Problem
    from jaxcbm._solvers.cycle import Cycle
    from jaxcbm._state.resolution import Resolution

# The rows are rounded up to a multiple of this, so that like grids share a compilation.
_GRAIN = 8


def _span(
    problem: Problem, intervals: Any, resolution: Resolution, cutoff: float | None = None
) -> tuple[Any, Any, Any]:
    """The least and the greatest log tau of the rows that these need, and the rows' widest spacing."""
    paces, deviation = Paces.of(problem, resolution), problem.spread / problem.process.exponent
    slowest = slowest_followed(
        problem, resolution, namespace().exp(intervals.min()) * problem.nominal_life, cutoff
    )
    low, high = intervals.min() + deviation * slowest, intervals.max() + deviation * paces.highest
    return low, high, deviation * paces.spacing


def lattice_of(
    problem: Problem, intervals: np.ndarray, resolution: Resolution, run: int, cutoff: float | None = None
) -> np.ndarray:
    """The rows that some intervals of a problem on the host need. Both are logarithms of nominal lives.

    They come in whole runs of so many, which lie in the same places whatever the intervals.
    """
    with np.errstate(all="ignore"):
        low, high, spacing = _span(problem, intervals, resolution, cutoff)
    first, last = math.floor(low / spacing / run), math.floor(high / spacing / run)
    return spacing * np.arange(run * first, run * (last + 1))


def saves_work(problem: Problem, intervals: np.ndarray, resolution: Resolution) -> bool:
    """Whether a lattice can serve a problem on the host, with fewer rows than a sum for each interval."""
    if not problem.spread or problem.clock is not None or problem.interest is not None:
        return False
    rows, each = len(lattice_of(problem, intervals, resolution, 1)), Paces.of(problem, resolution).count
    return bool(rows <= min(max(len(intervals) / 2, 4) * each, 4 * MOST_PACES))


def rows_needed(problem: Problem, tau: Any, resolution: Resolution) -> int:
    """How many rows a grid's lattice has for these intervals, or 0 if it takes none."""
    if (known := on_host((problem, tau))) is None or not is_convolution(known[0]):
        return 0
    with jax.core.eval_context():
        problem, intervals = known[0], np.log(known[1] / known[0].nominal_life)
        if not saves_work(problem, intervals, resolution):
            return 0
        rows = _GRAIN * -(-len(lattice_of(problem, intervals, resolution, 1)) // _GRAIN)
        return rows if rows <= len(tau) * Paces.of(problem, resolution).count / 2 else 0


def mean_weights(problem: Problem, lattice: Any, intervals: Any, resolution: Resolution) -> tuple[Any, Any]:
    """What each row weighs in the mean at each log tau: for chances and counts, and then for times."""
    xp, deviation, spacing = namespace(), problem.spread / problem.process.exponent, lattice[1] - lattice[0]
    lowest = intervals.min() + deviation * Paces.of(problem, resolution).lowest

    def weigh(rows: Any) -> Any:
        shift = rows - intervals[:, None]
        return xp.exp(-((shift / deviation) ** 2) / 2 - shift * np.arange(2)[:, None, None])

    def omitted(place: Any) -> Any:
        rows = lattice[0] + spacing * place
        return weigh(xp.maximum(rows, lowest)) * (rows >= lowest)

    weights = weigh(lattice) + extrapolated(omitted, held_still(spacing / deviation), np.arange(len(lattice)))
    return tuple(weights / weights[0].sum(1, keepdims=True))


def convolution(
    problem: Problem, tau: Array, rows: int, resolution: Resolution
) -> tuple[Float[Array, " row"], Callable[[Cycle, Array], Cycle]]:
    """The intervals of the rows, and what takes the median unit's cycles there to the mean at some `tau`."""
    held, tau = jax.lax.stop_gradient((problem, tau))
    low, high, _ = _span(held, jnp.log(tau / held.nominal_life), resolution)
    lattice = jnp.log(held.nominal_life) + low + (high - low) * np.linspace(0, 1, rows)

    def mean(cycles: Cycle, tau: Array) -> Cycle:
        weight, in_time = mean_weights(problem, lattice, jnp.log(tau), resolution)
        weights = type(cycles)(in_time, weight, weight, in_time, jnp.maximum(abs(weight), abs(in_time)))
        weights = weights._replace(repairs=None if cycles.repairs is None else weight)
        cycles = cycles._replace(left=abs(cycles.left))
        return jax.tree.map(lambda weight, rows: dot("tr,r...->t...", weight, rows), weights, cycles)

    return jnp.exp(lattice), mean
