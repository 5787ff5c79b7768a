"""Units that differ: the mean over a unit's pace, whose logarithm is normal.

A narrow spread takes Gauss–Hermite's rule. A wide one covers a ripple for each number of inspections, which
that rule would miss. It takes the trapezoidal rule, which converges exponentially under a normal weight.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._numerics.devices import is_accelerated
from jaxcbm._numerics.loops import batch_max, repeat
from jaxcbm._numerics.quadrature import dot
from jaxcbm._numerics.special import per_precision
from jaxcbm._runtime.tracing import held_still, namespace

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._model.problem import Problem
    from jaxcbm._model.record import Real
    from jaxcbm._state.resolution import Resolution

T = TypeVar("T")

MOST_PACES = 1024
# The share of a resolution's tail cut-off that the pace has. Its tails are left out once, not at every step.
_TAIL_SHARE = 0.72
# A resolution's `paces` are those within this many widths of the narrowest feature.
_WIDTHS = 12
# However erratic the wear, a cycle changes with the log pace as fast as it does for this steadiness.
_LEAST_STEADINESS = 3.0
# Up to this `_width`, Gauss–Hermite's rule has the fewer nodes, and at most so many.
_NARROW, _MOST_HERMITE = 0.4, 32
_AT_ONCE_ON_ACCELERATORS = 32


def _width(problem: Problem) -> Real:
    """The variance of the log pace, over that of the narrowest feature that a cycle has in it."""
    spread = 0.0 if problem.spread is None else problem.spread
    return spread**2 * (problem.steadiness + _LEAST_STEADINESS + problem.process.exponent**-2)


def is_convolution(problem: Problem) -> bool:
    """Whether a problem on the host has a wide spread, and no scale of time but its life."""
    return problem.clock is None and problem.interest is None and bool(_width(problem) > _NARROW)


@per_precision
def _hermite() -> np.ndarray:
    """The nodes and the weights of the rule of each order, in rows that are padded with zeros."""
    rules = np.zeros((2, _MOST_HERMITE + 1, _MOST_HERMITE))
    for order in range(1, _MOST_HERMITE + 1):
        rules[:, order, :order] = np.polynomial.hermite_e.hermegauss(order)
    return rules


class Paces(NamedTuple):
    """A rule for the standard normal variable.

    Attributes:
        lowest: The least node of the trapezoidal rule, `highest` the greatest, and `spacing` their distance.
        order: That of Gauss–Hermite's rule if it serves, and otherwise 0.
    """

    lowest: Real
    highest: Real
    spacing: Real
    order: Real

    @classmethod
    def of(cls, problem: Problem, resolution: Resolution) -> Paces:
        xp, problem, paces = namespace(), held_still(problem), resolution.paces
        width = _width(problem)
        # Each node divides the error by 1 + 2 / width. The second term sets the lower-order rule apart.
        order = xp.floor(0.9 * paces / xp.log1p(2 / xp.maximum(width, 1e-30))) + paces // 5
        order = xp.where(width <= _NARROW, xp.clip(order, 2, _MOST_HERMITE), 0)
        return cls(*_range(problem, resolution.surprise), _WIDTHS / (paces * (1 + width) ** 0.5), order)

    @property
    def count(self) -> Real:
        xp = namespace()
        return xp.where(self.order > 0, self.order, xp.floor((self.highest - self.lowest) / self.spacing) + 1)

    def nodes(self, index: Array) -> tuple[Array, Array]:
        """The nodes with these indices, and their weights up to a factor. Those past the last weigh 0."""
        even = jnp.maximum(self.highest - self.spacing * index, self.lowest)
        hermite = jnp.array(_hermite())[
            :, self.order.astype(jnp.int32), jnp.minimum(index, _MOST_HERMITE - 1)
        ]
        normal, weight = jnp.where(self.order > 0, hermite, jnp.stack([even, jnp.exp(-(even**2) / 2)]))
        return normal, weight * (index < self.count)


def _range(problem: Problem, cutoff: float) -> tuple[Real, Real]:
    """Slow units serve longer, so the range reaches further down than up."""
    reach = (2 * _TAIL_SHARE * cutoff) ** 0.5
    return -reach - (0.0 if problem.spread is None else problem.spread) / problem.process.exponent, reach


def unit_at(problem: Problem, normal: Real) -> Problem:
    """The problem of the units whose log pace lies this many standard deviations above the median."""
    if problem.spread is None:
        return problem
    return dataclasses.replace(problem, spread=None).at_pace(namespace().exp(problem.spread * normal))


def greatest_age(problem: Problem, cutoff: float, wear: Real = 1.0) -> Real:
    """The age by which next to every unit has worn this many times d_cm, in nominal lives."""
    _, late = problem.process.passage_clocks(problem.steadiness, wear, cutoff)
    if problem.spread is not None:
        late = late * namespace().exp(-problem.spread * _range(problem, cutoff)[0])
    return problem.standard_clock.age_at(late)


def sharpness(problem: Problem) -> Real:
    """The nominal life over the standard deviation of the life, roughly."""
    variance = 1 / problem.steadiness + (0.0 if problem.spread is None else problem.spread**2)
    return problem.standard_clock.steepness() / variance**0.5


def over_paces(function: Callable[[Problem], T], problem: Problem, resolution: Resolution) -> T:
    """The mean of a function of units that are all alike. It is NaN if that would take too many nodes."""
    if problem.spread is None:
        return function(problem)
    paces, size = Paces.of(problem, resolution), _AT_ONCE_ON_ACCELERATORS if is_accelerated() else 1
    rounds = batch_max(jnp.ceil(jnp.nan_to_num(paces.count) / size).clip(0, MOST_PACES).astype(jnp.int32))

    @jax.jit
    def weighted(index: Array) -> tuple[T, Array]:
        normal, weight = paces.nodes(index * size + np.arange(size))
        if size == 1:
            return jax.tree.map(lambda x: weight[0] * x, function(unit_at(problem, normal[0]))), weight[0]
        values = jax.vmap(lambda normal: function(unit_at(problem, normal)))(normal)
        return jax.tree.map(lambda x: dot("p,p...->...", weight, x), values), weight.sum()

    def add(index: Array, sums: tuple[T, Array]) -> tuple[T, Array]:
        return jax.tree.map(jnp.add, sums, weighted(index))

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(weighted, jnp.int32(0)))
    most, reversible = MOST_PACES // size, resolution.reversible
    sums, total = repeat(add, nothing, lambda index, _: index < rounds, most, reversible=reversible)
    total = jnp.where(paces.count <= MOST_PACES, total, jnp.nan)
    return jax.tree.map(lambda x: x / total, sums)
