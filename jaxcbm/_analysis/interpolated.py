"""The cycles of a dense grid, as polynomials in log tau through the cycles at a few intervals, its *rows*.

The lower-order rule has fewer rows, at other intervals, so the error estimate covers the interpolation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._model.record import on_host
from jaxcbm._numerics.quadrature import dot, gauss_legendre, lagrange_basis
from jaxcbm._numerics.special import off_zero
from jaxcbm._solvers.stages import finer

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.problem import Problem
    from jaxcbm._solvers.cycle import Cycle
    from jaxcbm._state.resolution import Resolution

# The totals turn within one standard deviation of the life. With so many rows to each, the lower-order rule
# errs by about 1e-7. Erratic wear has a skewed life, whose steep side takes some more for each unit of the
# log clock.
_LEAST_ROWS, _ROWS_IN_A_DEVIATION, _ROWS_FOR_SKEW = 6, 2.9, 4.8
# The rows are rounded up to a multiple of this, so that like grids share a compilation.
_GRAIN = 4


def rows_to_interpolate(problem: Problem, tau: Any, resolution: Resolution, first: Resolution) -> int:
    """How many rows these intervals need, or 0 if each is to be solved.

    Only the `first` resolution and the next have rows, so a grid that no polynomial follows is still solved.
    """
    # Paces and clocks give the totals other scales than the one that the rows are fitted to.
    if problem.spread is not None or problem.clock is not None:
        return 0
    if resolution not in (first, finer(first, 0)) or (known := on_host((problem, tau))) is None:
        return 0
    problem, tau = known
    span = np.ptp(np.log(tau)) * max(problem.process.exponent, 1)
    rows = _LEAST_ROWS + span * (_ROWS_IN_A_DEVIATION * problem.steadiness**0.5 + _ROWS_FOR_SKEW)
    rows *= resolution.points / first.points
    return _GRAIN * math.ceil(rows / _GRAIN) if rows <= len(tau) / 2 else 0


def interpolation(tau: Array, rows: int) -> tuple[Float[Array, " row"], Callable[[Cycle, Array], Cycle]]:
    """The intervals of the rows, and what takes the cycles there to those at some of `tau`."""
    low, span = tau.min(), jnp.log(tau.max() / tau.min())

    def between(cycles: Cycle, tau: Array) -> Cycle:
        weight = lagrange_basis(jnp.log(tau / low) / off_zero(span), rows)
        totals = jax.tree.map(lambda rows: dot("tr,r...->t...", weight, rows), cycles)
        # What was left out is a bound, so no row's may cancel another's.
        return totals._replace(left=dot("tr,r...->t...", abs(weight), abs(cycles.left)))

    return low * jnp.exp(span * gauss_legendre(rows).nodes), between
