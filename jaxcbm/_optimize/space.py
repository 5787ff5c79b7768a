"""Where `optimize` looks: the box that bounds a point, and the grid that is searched in it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.record import COUNT, FINITE, POSITIVE, Constraint, Real, as_vector, known, require
from jaxcbm._runtime.tracing import namespace
from jaxcbm._solvers.choice import MOST_SEARCHED_IN_A_LIFE
from jaxcbm._solvers.paces import greatest_age, sharpness
from jaxcbm._state.resolution import Resolution

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._optimize.goal import Goal

T = TypeVar("T")

MOST_ON_AN_AXIS = 10_000
# Each limit stands for about 2 GB. A search keeps two numbers for each policy, and works with some fifty for
# each pair of a value of m with an interval or a threshold.
_MOST_POLICIES, _MOST_PAIRS = 2**27, 2**22
# Thresholds crowd toward failure, where cost turns fastest. Outside the levels that a unit can have, they
# lie at these multiples of the noise, the last of which decides alike whatever the reading.
_INSIDE = tuple(1 - np.linspace(1, 0, 19) ** 1.5)
_OUTSIDE = (0.8, 2.2, 6.5)
THRESHOLDS = len(_INSIDE) + 2 * len(_OUTSIDE)
# The step in log tau among short intervals, where cost has one smooth basin and each point takes long.
_SPARSE_SPACING = 0.3
# How many values of m are searched for each interval, spread over the mean life if they cannot be all.
_SWITCHES = 22
_FEW_SWITCHES = 6
SWITCHES = _SWITCHES + 2
# With repairs each value of m takes a recursion of its own, so fewer are searched, and a walk does the rest.
# They lie these many strides apart from the first, since a cycle can last several lives.
_STRIDES_WITH_REPAIRS = 0, 1, 2, 3, 7, 40
SWITCHES_WITH_REPAIRS = len(_STRIDES_WITH_REPAIRS) + 2


class Range(NamedTuple):
    """What the user allows on one axis: nothing said, (low, high) `bounds`, or a `grid`."""

    bounds: Real | None = None
    grid: Real | None = None

    @classmethod
    def of(cls, name: str, values: Any, constraint: Constraint) -> Range:
        if values is None:
            return cls()
        vector = as_vector(name, values)
        require(name, vector, constraint)
        if len(vector) > MOST_ON_AN_AXIS + 1:
            raise LimitError(f"{name} has {len(vector):,} values, and the limit is {MOST_ON_AN_AXIS:,}")
        if not (isinstance(values, tuple) and len(vector) == 2):
            return cls(grid=np.unique(vector) if isinstance(vector, np.ndarray) else jnp.sort(vector))
        if (seen := known(vector)) is not None and seen[0] > seen[1]:
            raise InputError(f"the bounds on {name} must be (low, high), not ({seen[0]:g}, {seen[1]:g})")
        return cls(bounds=vector)

    @property
    def values(self) -> Real | None:
        """The bounds or the grid, in rising order."""
        return self.grid if self.bounds is None else self.bounds


class Ranges(NamedTuple):
    """`m` lists the switches that SB may have."""

    tau: Range
    d_pm: Range
    m: Real | None

    @classmethod
    def of(cls, tau: Any, d_pm: Any, m: Any) -> Ranges:
        counts = None if m is None else Range.of("m", m, COUNT)
        switches = None if counts is None else known(counts.values)
        if counts is not None:
            if switches is None:
                raise InputError("m must be known, not traced")
            if counts.bounds is not None:
                if not switches[1] - switches[0] <= MOST_ON_AN_AXIS:
                    raise LimitError(f"the bounds on m may be at most {MOST_ON_AN_AXIS:,} apart")
                switches = np.arange(switches[0], switches[1] + 1)
            switches = switches[(switches > 0) & (switches < np.inf)]
            if not switches.size:
                raise InputError(
                    f"m must allow SB a finite count above 0, not {m!r}; for S0 or SA, name the strategy"
                )
        ranges = cls(Range.of("tau", tau, POSITIVE), Range.of("d_pm", d_pm, FINITE), switches)
        ranges._require_room()
        return ranges

    def _require_room(self) -> None:
        intervals = Resolution.intervals if self.tau.grid is None else len(self.tau.grid)
        thresholds, switches = self.sizes(SWITCHES)
        for size, what, most in (
            (intervals * thresholds * switches, "tau, d_pm and m make {:,} policies", _MOST_POLICIES),
            (intervals * switches, "tau and m make {:,} pairs", _MOST_PAIRS),
            (thresholds * switches, "d_pm and m make {:,} pairs", _MOST_PAIRS),
        ):
            if size > most:
                raise LimitError(
                    f"{what.format(size)} to search, and the limit is {most:,}; give fewer values,"
                    " since the search refines tau and d_pm between them"
                )

    def sizes(self, switches: int) -> tuple[int, int]:
        """How many thresholds and values of m are searched, if the latter usually number so many."""
        thresholds = THRESHOLDS if self.d_pm.grid is None else len(self.d_pm.grid)
        return thresholds, switches if self.m is None else 2 + len(self.m)


class Grid(NamedTuple):
    """The points that are searched, with the values of m for each interval. See `Space`."""

    intervals: Float[Array, " tau"]
    thresholds: Float[Array, " d_pm"]
    switches: Float[Array, "tau m"]
    is_walked: Bool[Array, "tau m"]
    mean_life: Real

    def rows(self, goal: Goal, table: Callable[[Array, Array, Array], T]) -> Callable[[Array], T]:
        """A function of tau, d_pm and m, as one of the numbers of some intervals."""

        def of_rows(rows: Array) -> T:
            policy = goal.policy(self.intervals[rows], self.thresholds, self.switches[rows])
            return table(policy.tau, policy.d_pm, policy.m)

        return of_rows


class Space:
    """The ranges of a problem, as points (see `Goal`).

    Attributes:
        thresholds: Those searched, rising.
        low: The least point of each strategy, and `high` the greatest.
        mean_life: In nominal lives.
    """

    def __init__(self, goal: Goal, ranges: Ranges, resolution: Resolution, mean_life: Real) -> None:
        xp, problem, repairs = namespace(), goal.problem, goal.repairs is not None
        self._strides = np.array(_STRIDES_WITH_REPAIRS) if repairs else np.arange(_SWITCHES)
        self._few = 0 if repairs else _FEW_SWITCHES
        self.problem, self.ranges = problem, ranges
        self.count, self.mean_life = resolution.intervals, mean_life
        if ranges.tau.values is None:
            late = greatest_age(problem, resolution.surprise)
            shortest = xp.maximum(mean_life / MOST_SEARCHED_IN_A_LIFE, 1.2 * late / resolution.steps)
            self.ends = xp.log(xp.stack([shortest, late]))
        else:
            self.ends = xp.log(ranges.tau.values[np.array([0, -1])] / problem.nominal_life)

        if ranges.d_pm.values is None:
            self.thresholds, lowest_level = self._thresholds()
            least = xp.stack([lowest_level, self.thresholds[0], self.thresholds[0]])
            most = self.thresholds[-1] * np.array([0, 1, 1]) + np.array([1, 0, 0])
        else:
            given = xp.asarray(ranges.d_pm.values / problem.d_cm)
            spread = given[0] + (given[-1] - given[0]) * (1 - np.linspace(1, 0, THRESHOLDS) ** 1.5)
            self.thresholds = given if ranges.d_pm.bounds is None else spread
            least, most = xp.full(3, given[0]), xp.full(3, given[-1])
        self.low = xp.stack([xp.full(3, self.ends[0]), least], axis=-1)
        self.high = xp.stack([xp.full(3, self.ends[1]), most], axis=-1)

    def _thresholds(self) -> tuple[Array, Array]:
        xp, problem, noise = namespace(), self.problem, self.problem.noise
        bias = 0.0 if noise.bias is None else noise.bias / problem.d_cm
        sigma = noise.sigma / problem.d_cm + (0.0 if noise.growth is None else noise.growth) + 0.003
        fall = problem.process.fall(problem.steadiness, 16.0)
        bottom, top = xp.minimum(bias, 0), 1 + xp.maximum(bias, 0)
        below = bottom - (sigma + fall / _OUTSIDE[-1]) * np.array(_OUTSIDE[::-1])
        inside, above = bottom + (top - bottom) * np.array(_INSIDE), top + sigma * np.array(_OUTSIDE)
        return xp.concatenate([below, inside, above]), xp.asarray(-fall)

    def grid(self) -> Grid:
        switches = self.switches(intervals := self.intervals())
        return Grid(intervals, self.thresholds, switches, self.is_walked(switches), self.mean_life)

    def intervals(self) -> Float[Array, " tau"]:
        """The first coordinates of the points to search, falling.

        Steady wear has a basin for each number of inspections that fits in a life, for as long as an interval
        exceeds the life's standard deviation. From there up, the grid is denser.
        """
        xp, problem, (shortest, longest) = namespace(), self.problem, self.ends
        if self.ranges.tau.grid is not None:
            return xp.log(self.ranges.tau.grid[::-1] / problem.nominal_life)
        knee = xp.clip(-xp.log(2 * sharpness(problem)), shortest, longest)
        index, last = np.arange(self.count), self.count - 1
        sparse = xp.minimum((knee - shortest) / _SPARSE_SPACING, 0.6 * last)
        dense = last - xp.where(knee < longest, sparse, last)
        above = (longest - knee) * xp.minimum(index / xp.maximum(dense, 1e-12), 1)
        below = (knee - shortest) * xp.maximum(index - dense, 0) / xp.maximum(last - dense, 1e-12)
        return longest - above - below

    def stride(self, interval: Array) -> Array:
        """The distance between the values of m that are searched with this first coordinate."""
        xp = namespace()
        return xp.maximum(1.2 * self.mean_life / xp.exp(interval) / len(self._strides), 1)

    def is_walked(self, m: Array) -> Array:
        """Whether the neighbours of this m are tried by a walk from it, and not from the grid."""
        return (m > self._few) & (self.ranges.m is None)

    def switches(self, intervals: Float[Array, " tau"]) -> Float[Array, "tau m"]:
        """The values of m to search with each first coordinate: S0's, SA's, then SB's."""
        xp, two_stage = namespace(), self.ranges.m
        if two_stage is None:
            two_stage = 1 + xp.round(self.stride(intervals)[:, None] * self._strides)
        rows = xp.zeros((len(intervals), 1))
        return xp.concatenate([rows, rows + np.inf, rows + two_stage], axis=1)
