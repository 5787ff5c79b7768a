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
from jaxcbm._runtime.tracing import namespace
from jaxcbm._solvers.paces import MOST_PACES, Paces, is_convolution

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.problem import Problem
    from jaxcbm._solvers.cycle import Cycle
    from jaxcbm._state.resolution import Resolution

# The rows are rounded up to a multiple of this, so that like grids share a compilation.
_GRAIN = 8


def _span(problem: Problem, intervals: Any, resolution: Resolution) -> tuple[Any, Any, Any]:
    """The least and the greatest log tau of the rows that these need, and the rows' widest spacing."""
    paces, deviation = Paces.of(problem, resolution), problem.spread / problem.process.exponent
    low, high = intervals.min() + deviation * paces.lowest, intervals.max() + deviation * paces.highest
    return low, high, deviation * paces.spacing


def lattice_of(problem: Problem, intervals: np.ndarray, resolution: Resolution) -> np.ndarray | None:
    """The rows for some log tau of a problem on the host, or None if no lattice can serve or save work."""
    if not problem.spread or problem.clock is not None or problem.interest is not None:
        return None
    low, high, spacing = _span(problem, intervals, resolution)
    rows, each = math.ceil(1 + (high - low) / spacing), Paces.of(problem, resolution).count
    is_worth = rows <= min(max(len(intervals) / 2, 4) * each, 4 * MOST_PACES)
    return np.linspace(low, high, rows) if is_worth else None


def rows_needed(problem: Problem, tau: Any, resolution: Resolution) -> int:
    """How many rows a grid's lattice has for these intervals, or 0 if it takes none."""
    if (known := on_host((problem, tau))) is None or not is_convolution(known[0]):
        return 0
    with jax.core.eval_context():
        lattice, each = (
            lattice_of(known[0], np.log(known[1]), resolution),
            Paces.of(known[0], resolution).count,
        )
    rows = 0 if lattice is None else _GRAIN * -(-len(lattice) // _GRAIN)
    return rows if rows <= len(tau) * each / 2 else 0


def mean_weights(problem: Problem, lattice: Any, intervals: Any) -> tuple[Any, Any]:
    """What each row weighs in the mean at each log tau: for chances and counts, and then for times."""
    xp, shift = namespace(), lattice - intervals[:, None]
    weight = xp.exp(-((shift * problem.process.exponent / problem.spread) ** 2) / 2)
    weight = weight / weight.sum(1, keepdims=True)
    return weight, weight * xp.exp(-shift)


def convolution(
    problem: Problem, tau: Array, rows: int, resolution: Resolution
) -> tuple[Float[Array, " row"], Callable[[Cycle, Array], Cycle]]:
    """The intervals of the rows, and what takes the median unit's cycles there to the mean at some `tau`."""
    low, high, _ = _span(*jax.lax.stop_gradient((problem, jnp.log(tau))), resolution)
    lattice = low + (high - low) * np.linspace(0, 1, rows)

    def mean(cycles: Cycle, tau: Array) -> Cycle:
        weight, in_time = mean_weights(problem, lattice, jnp.log(tau))
        weights = type(cycles)(in_time, weight, weight, in_time, jnp.maximum(weight, in_time))
        weights = weights._replace(repairs=None if cycles.repairs is None else weight)
        cycles = cycles._replace(left=abs(cycles.left))
        return jax.tree.map(lambda weight, rows: dot("tr,r...->t...", weight, rows), weights, cycles)

    return jnp.exp(lattice), mean
