"""The discretisation for units that are repaired: a state is a set of weights on nodes of the level.

A repair moves units down, so their density has jumps, spikes and perhaps an atom, and no bridge describes it.
What a unit will yet cost is smoother: it turns only at failure, at a threshold, and at the levels that
repairs take to a threshold. It is held as a polynomial between these, by collocation. The weights of a state
are those that give the mean of such a function over the units, whatever their law.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._model.policy import AnyPolicy, Schedule
from jaxcbm._numerics.quadrature import (
    Cumulative,
    dot,
    gauss_legendre,
    lagrange_basis,
    lagrange_sums,
    partial_weights,
    whole_integral,
)
from jaxcbm._numerics.special import is_double, off_zero
from jaxcbm._state.inspections import Inspections
from jaxcbm._state.mesh import coordinate, node_shares
from jaxcbm._state.wear import RepairedWear

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jaxcbm._model.problem import Problem
    from jaxcbm._model.record import Real
    from jaxcbm._state.wear import Wear

# Nodes reach this far below level 0. A full repair then lands inside a piece, where slopes are finite.
_MARGIN = 0.05
# The most nodes that the rule of an increment has, beyond those of a piece.
_MOST_EXTRA_NODES = 24


class IntervalTables(NamedTuple):
    """Inspection n and the interval after it. Each matrix has the level before along its first axis.

    Attributes:
        silent: The chance of no alarm, for each kind of inspection.
        below: Whether the level is at most the threshold.
        repair: Takes the weights of units to those after their repair.
        rewards: Those of the interval.
        transition: Takes the weights after the inspection to those on arrival at the next.
    """

    silent: Float[Array, "kind state"]
    below: Float[Array, " state"]
    repair: Float[Array, "state state"]
    rewards: Float[Array, "reward state"]
    transition: Float[Array, "state state"]


class _Pieces:
    """The levels from `floor` to failure, cut at some marks. Nodes crowd toward the ends of each piece."""

    def __init__(self, floor: Real, marks: list[Real], count: int) -> None:
        # Pieces are told apart by rank and not by level, which keeps derivatives right where marks coincide.
        inner, first_of_equals = jnp.clip(jnp.array(marks), floor, 1), np.tri(len(marks), k=-1, dtype=bool)
        self.rank = ((inner < inner[:, None]) | ((inner == inner[:, None]) & first_of_equals)).sum(-1)
        inner = jnp.where(self.rank == np.arange(len(marks))[:, None], inner, 0).sum(-1)
        self.count, self.edges = count, jnp.concatenate([jnp.reshape(floor, 1), inner, jnp.ones(1)])
        self.width = jnp.diff(self.edges)
        # Measured from its piece's top, a node's distance from a singularity there keeps its digits.
        self._top = jnp.repeat(self.edges[1:], count)
        self._depth = (self.width[:, None] * node_shares(count, True)[::-1]).ravel()
        self.nodes = self._top - self._depth

    def distances(self, levels: Float[Array, " level"]) -> Float[Array, "state level"]:
        """How far each level lies above each node."""
        return (levels - self._top[:, None]) + self._depth[:, None]

    def below(self, mark: Int[Array, "*b"] | int) -> Float[Array, "*b state"]:
        """1 on the nodes below the mark with this index."""
        return jnp.where(np.arange(len(self.nodes)) // self.count <= self.rank[mark][..., None], 1.0, 0.0)

    def coordinates(self, height: Array, width: Array) -> Array:
        """Those of points at some height above the bottom of a piece. A root's slope is infinite at 0."""
        eps = jnp.finfo(height.dtype).eps
        return coordinate(jnp.clip(height / off_zero(width), eps**1.5, 1 - eps), True)

    def weights(self, levels: Float[Array, " level"]) -> Float[Array, "level state"]:
        """The state of a unit at each level."""
        piece = (levels[:, None] >= self.edges[1:-1]).sum(-1)
        at = self.coordinates(levels - self.edges[piece], self.width[piece])
        inside = piece[:, None] == np.arange(len(self.width))
        basis = lagrange_basis((at + 1) / 2, self.count)
        return jnp.where(inside[..., None], basis[:, None], 0).reshape(len(levels), -1)


@jax.custom_jvp
def _is_one(exponent: Array) -> Array:
    """1 if the exponent is 1 and is not being differentiated, and otherwise 0."""
    return jnp.where(exponent == 1, 1.0, 0.0)


@_is_one.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return (jnp.zeros_like(_is_one(*primals)),) * 2


class Collocation(Inspections):
    """The inspections of a policy with repairs."""

    def __init__(self, problem: Problem, policy: AnyPolicy, wear: Wear) -> None:
        assert problem.repair is not None and policy.repairs is not None
        super().__init__(problem, policy, RepairedWear(problem, wear.resolution))
        self.repairs, self.remains = jnp.asarray(policy.repairs), 1 - problem.repair.effect
        self.biased = [kind for kind, noise in enumerate(self.noises) if noise.bias is not None]
        fall = wear.process.fall(wear.steadiness, wear.resolution.surprise)
        self.floor = jax.lax.stop_gradient(-_MARGIN - jnp.asarray(fall))

    def is_stationary(self) -> Bool[Array, ""]:
        """Whether age tells on nothing but the discount, so that unlisted inspections share their tables."""
        standard_clock = self.wear.standard_clock
        return (
            jnp.array(False)
            if standard_clock.clock is not None
            else _is_one(jnp.asarray(standard_clock.exponent)) > 0
        )

    def prepare(self) -> None:
        self._shared = None if isinstance(self.policy, Schedule) else self._inspection(jnp.array(1))

    def _pieces(self, n: Int[Array, ""]) -> _Pieces:
        """The first marks are the threshold, and the level at which each biased gauge reads it."""

        def turns(n: Array) -> list[Real]:
            return [self.threshold(n), *(self.threshold(n) - self.bias[kind] for kind in self.biased)]

        marks, growth = turns(n), jnp.ones(())
        for ahead in range(1, self.wear.resolution.memory + 1):
            growth = jnp.minimum(growth / jnp.maximum(self.remains, 1e-6), 1e6)
            marks += [level * growth for level in turns(n + ahead)]
            marks += turns(n + ahead) if ahead < self.listed else []
        marks += [] if self.wear.process.monotone else [-_MARGIN]
        return _Pieces(self.floor, marks, self.wear.resolution.nodes)

    def _inspection(self, n: Int[Array, ""]) -> tuple[_Pieces, Cumulative, tuple[Array, Array, Array]]:
        """The pieces at inspection n, their nodes' gaps below failure, and the first three of its tables."""
        pieces, kinds, points = self._pieces(n), np.arange(self.perfect + 1), self.wear.resolution.points
        silent = jax.vmap(lambda kind: self.silence(kind, self.threshold(n), pieces.nodes))(kinds)
        mark = np.array(
            [self.biased.index(kind) + 1 if kind in self.biased else 0 for kind in kinds.tolist()]
        )
        silent = jnp.where(self.sharp[:, None], pieces.below(jnp.asarray(mark)), silent)
        gaps, reach = pieces.distances(jnp.ones(1))[:, 0], 1 - self.floor
        upto = reach * partial_weights(gaps / reach, points, 2)
        cumulative = Cumulative(
            gaps, reach * gauss_legendre(points, 2).nodes, lambda values: dot("...q,sq->...s", values, upto)
        )
        return pieces, cumulative, (silent, pieces.below(0), pieces.weights(self.remains * pieces.nodes))

    def _increments(self, step: Array) -> tuple[Array, Array]:
        """The least and the greatest likely increment over a clock step."""
        wear, (step, steadiness) = self.wear, jax.lax.stop_gradient((step, self.wear.steadiness))
        if wear.process.gaussian:
            reach = jnp.sqrt(2 * wear.resolution.surprise * step / steadiness)
            return step - reach, step + reach
        levels = np.append(np.geomspace(1e-14 if is_double() else 1e-7, 0.02, 32), np.linspace(0.04, 1.1, 54))
        early, late = wear.process.passage_clocks(steadiness, jnp.asarray(levels), wear.resolution.surprise)
        return jnp.interp(step, late, levels, left=0.0), jnp.interp(step, early, levels)

    def _moved(
        self, levels: Array, edges: Float[Array, "level edge"], gaps: Cumulative, step: Array, to: _Pieces
    ) -> tuple[Float[Array, "level state"], Float[Array, "level 1"]]:
        """The state after a clock step from each level, which lies so far below the `edges` of the pieces.

        The second result is the mass that the rule misses. It is that of a spike, at no increment.
        """
        process, steadiness, count = self.wear.process, self.wear.steadiness, to.count
        size = count + min(count // 2 + 4, _MOST_EXTRA_NODES)
        shares, weights = map(jnp.asarray, gauss_legendre(size, 1))
        if process.monotone:  # the density over a short step is singular, and calls for a steeper grading
            steeper, blend = gauss_legendre(size, 2), jnp.clip(2 - steadiness * step / 2, 0, 1)
            blend = jax.lax.stop_gradient(blend)
            shares = (1 - blend) * shares + blend * steeper.nodes
            weights = (1 - blend) * weights + blend * steeper.weights
        least, most = self._increments(step)
        ends = jnp.where(edges < least, least, jnp.where(edges > most, most, edges))[..., None]
        start, length = ends[:, :-1], jnp.diff(ends, axis=1)
        increment, before = start + length * shares, levels[:, None, None]
        if process.gaussian:
            density = process.transition(steadiness, step, before, before + increment)
        else:
            density = jnp.exp(process.log_increment(steadiness, step, jnp.where(increment > 0, increment, 1)))
        at = to.coordinates(increment - edges[:, :-1, None], to.width[:, None])
        moved = lagrange_sums(at, length * weights * density, count).reshape(len(levels), -1)
        lasted = process.survival(steadiness, step[None], jnp.ones(1), gaps)
        return moved, (jnp.minimum(lasted, 1) - moved.sum(-1))[:, None]

    def first_arrival(self) -> Float[Array, " state"]:
        """The state on arrival at the first inspection."""
        pieces, new = self._shared[0] if self._shared else self._pieces(jnp.array(1)), jnp.zeros(1)
        gap = whole_integral(2 * self.wear.resolution.points // 3)
        moved, missed = self._moved(new, pieces.edges[None], gap, self.wear.clock(self.age(1)), pieces)
        return (moved + missed * pieces.weights(new))[0]

    def tables(self, n: Int[Array, ""]) -> IntervalTables:
        """Those of inspection n."""
        wear, age, duration = self.wear, self.age(n), self.duration(n)
        pieces, gaps, inspection = self._shared or self._inspection(n)
        to, step = pieces if self._shared else self._pieces(n + 1), wear.span(age, duration).step
        moved, missed = self._moved(pieces.nodes, pieces.distances(to.edges), gaps, step, to)
        still = jnp.eye(len(moved)) if self._shared else to.weights(pieces.nodes)
        return IntervalTables(*inspection, wear.interval(age, duration, gaps), moved + missed * still)

    def sees_steps(self) -> Bool[Array, ""]:
        resolution = self.wear.resolution
        has_room = (self.repairs <= resolution.repairs) | (self.repairs == np.inf)
        return has_room & (4 * resolution.nodes**2 >= self.wear.steadiness)
