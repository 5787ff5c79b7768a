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
# The slowest units of a wide spread are rare, yet would take nearly all the time. So their cycles are
# extrapolated, which leaves an error of about exp(-_GAINED) times their weight. That needs so many
# inspections that no ripple is left: this number, and this many for each standard deviation in a life.
_WIDE, _GAINED, _SMOOTH_COUNT, _SMOOTH_DEVIATIONS = 0.4, 7.0, 100, 6
# The polynomial goes through so many nodes, which are about this far apart, and stands for at most so many.
_KNOWN, _APART, _MOST_EXTRAPOLATED = 5, 0.25, 128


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


def slowest_followed(
    problem: Problem, resolution: Resolution, tau: Real, cutoff: float | None = None
) -> Real:
    """The standard normal value of the slowest units that get a recursion. A lower `cutoff` spares more."""
    xp, (problem, tau) = namespace(), held_still((problem, tau))
    cutoffs = resolution.surprise, max((cutoff or resolution.surprise) - _GAINED / _TAIL_SHARE, 0)
    lowest, rare = (_range(problem, cutoff)[0] for cutoff in cutoffs)
    count = xp.maximum(_SMOOTH_DEVIATIONS * sharpness(unit_at(problem, 0.0)), _SMOOTH_COUNT)
    smooth = -xp.log(problem.standard_clock.at(count * tau / problem.nominal_life)) / problem.spread
    is_wide = problem.spread >= _WIDE * problem.process.exponent
    return xp.where(is_wide, xp.fmax(xp.minimum(rare, smooth), lowest), lowest)


def extrapolated(weigh: Callable[[Real], Real], spacing: Real, place: Real) -> Array:
    """What the weights of the nodes that are left out add to those of the others.

    Args:
        weigh: Gives the weights at some places, along a last axis.
        spacing: That of the nodes, in standard deviations.
        place: Of each node. The slowest that is followed has 0, and those that are left out -1, -2, …
    """
    xp, known, omitted = namespace(), np.arange(_KNOWN), -np.arange(1, _MOST_EXTRAPOLATED + 1)
    stride, is_own = xp.ceil(_APART / spacing), np.eye(_KNOWN, dtype=bool)
    factors = ((omitted / stride)[:, None, None] - known) / (known[:, None] - known + is_own)
    added = (weigh(omitted)[..., None] * xp.where(is_own, 1, factors).prod(-1)).sum(-2)
    return (added[..., None] * (place == known[:, None] * stride)).sum(-2)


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

    def nodes(self, followed: Real) -> tuple[Array, Array]:
        """All the nodes, and their weights up to a factor. Those past the number `followed` weigh 0."""

        def even(index: Real) -> tuple[Array, Array]:
            normal = jnp.maximum(self.highest - self.spacing * index, self.lowest)
            return normal, jnp.exp(-(normal**2) / 2) * (index < self.count)

        index, last = np.arange(MOST_PACES), followed - 1
        normal, weight = even(index)
        weight += extrapolated(lambda place: even(last - place)[1], self.spacing, last - index)
        hermite = jnp.array(_hermite())[:, self.order.astype(jnp.int32)]
        hermite = jnp.pad(hermite, ((0, 0), (0, MOST_PACES - _MOST_HERMITE)))
        normal, weight = jnp.where(self.order > 0, hermite, jnp.stack([normal, weight]))
        return normal, weight * (index < followed)

    def reaching(self, slowest: Real) -> Real:
        """How many nodes must be followed to reach this standard normal value."""
        count = jnp.ceil((self.highest - slowest) / self.spacing) + 1
        return jnp.where(
            self.order > 0, self.order, jnp.clip(count, self.count - _MOST_EXTRAPOLATED, self.count)
        )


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


def over_paces(
    function: Callable[[Problem], T], problem: Problem, resolution: Resolution, tau: Real | None = None
) -> T:
    """The mean of a function of units that are all alike. It is NaN if that would take too many nodes.

    If the function gives the totals of a cycle with the interval `tau`, the slowest units' are extrapolated.
    """
    if problem.spread is None:
        return function(problem)
    paces, size = Paces.of(problem, resolution), _AT_ONCE_ON_ACCELERATORS if is_accelerated() else 1
    count = paces.count if tau is None else paces.reaching(slowest_followed(problem, resolution, tau))
    count = batch_max(jnp.nan_to_num(count).clip(0, MOST_PACES).astype(jnp.int32))
    rounds, nodes = -(-count // size), jnp.stack(paces.nodes(jnp.minimum(count, paces.count)))

    @jax.jit
    def weighted(index: Array) -> tuple[T, Array]:
        normal, weight = jax.lax.dynamic_slice_in_dim(nodes, index * size, size, 1)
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
