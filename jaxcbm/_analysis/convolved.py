"""A grid for units that differ, as a convolution along log tau of the median unit's cycles.

docs/method.md derives it. It takes fewer rows than the grid has intervals, unless these are few or far apart.
"""

from __future__ import annotations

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


def _lattice(problem: Problem, tau: Any, resolution: Resolution) -> tuple[Any, Any, Any]:
    """The least log tau of the rows, the greatest, and their widest spacing."""
    xp, paces, deviation = (
        namespace(),
        Paces.of(problem, resolution),
        problem.spread / problem.process.exponent,
    )
    low, high = xp.log(tau.min()) + deviation * paces.lowest, xp.log(tau.max()) + deviation * paces.highest
    return low, high, deviation * paces.spacing


def rows_needed(problem: Problem, tau: Any, resolution: Resolution) -> int:
    """How many rows a lattice takes for these intervals, or 0 if none can serve or save work."""
    if (known := on_host((problem, tau))) is None or not is_convolution(known[0]):
        return 0
    with jax.core.eval_context():
        (low, high, spacing), each = _lattice(*known, resolution), Paces.of(known[0], resolution).count
    rows = _GRAIN * int(np.ceil((1 + (high - low) / spacing) / _GRAIN))
    return rows if rows <= min(len(tau) * each / 2, 4 * MOST_PACES) else 0


def convolution(
    problem: Problem, tau: Array, rows: int, resolution: Resolution
) -> tuple[Float[Array, " row"], Callable[[Cycle, Array], Cycle]]:
    """The intervals of the rows, and what takes the median unit's cycles there to the mean at some `tau`."""
    low, high, _ = _lattice(*jax.lax.stop_gradient((problem, tau)), resolution)
    lattice = low + (high - low) * np.linspace(0, 1, rows)

    def mean(cycles: Cycle, tau: Array) -> Cycle:
        shift = lattice - jnp.log(tau)[:, None]
        weight = jax.nn.softmax(-((shift * problem.process.exponent / problem.spread) ** 2) / 2, axis=1)
        in_time = weight * jnp.exp(-shift)
        weights = type(cycles)(in_time, weight, weight, in_time, jnp.maximum(weight, in_time))
        weights = weights._replace(repairs=None if cycles.repairs is None else weight)
        cycles = cycles._replace(left=abs(cycles.left))
        return jax.tree.map(lambda weight, rows: dot("tr,r...->t...", weight, rows), weights, cycles)

    return jnp.exp(lattice), mean
