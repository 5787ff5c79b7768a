"""The coarse search of many problems at once, on the table of their box."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._numerics.quadrature import dot
from jaxcbm._optimize.goal import Goal
from jaxcbm._optimize.search import Start, search
from jaxcbm._optimize.space import Grid, Range, Ranges, Space
from jaxcbm._runtime.sharding import Mapped, on_each_device
from jaxcbm._runtime.tracing import put, take
from jaxcbm._solvers.choice import guess_for_search, open_ended
from jaxcbm._solvers.paces import sharpness
from jaxcbm._state.resolution import Resolution
from jaxcbm._table.panels import bases, product
from jaxcbm._table.rows import INTERVALS, P_CM, cycle_of
from jaxcbm._table.table import COARSE_ERROR

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jaxcbm._table.table import Table

# How much better than the grid suggests a basin may turn out, if the user's bounds cut it between two rows.
_DOUBT_AT_BOUNDS = 0.02


class Scenario(NamedTuple):
    """A goal, its place in the box, and the user's bounds. `ranges.m` is None: that is the same for all."""

    goal: Goal
    place: Float[Array, " axis"]
    ranges: Ranges


class Screened(NamedTuple):
    """What `search` found, and the least and the greatest point of each strategy."""

    starts: Start
    doubtful: Bool[Array, "*b"]
    reach: Int[Array, "*b"]
    low: Float[Array, "*b strategy 2"]
    high: Float[Array, "*b strategy 2"]


def _near(nodes: Array, low: Array, high: Array) -> Array:
    """Which of these rising nodes lie between the bounds, or are the next outside them."""
    return (jnp.append(nodes[1:], np.inf) > low) & (jnp.append(-np.inf, nodes[:-1]) < high)


@Mapped
def _screened(
    settings: tuple[Resolution, tuple[int, ...]], shared: tuple[Grid, Array, Array, Array], scenario: Scenario
) -> Screened:
    (resolution, counts), (grid, totals, lives, wanted), (goal, place, ranges) = settings, shared, scenario
    weights, problem = product(bases(place, counts)), goal.problem
    space = Space(goal, ranges, resolution, mean_life := (weights * lives).sum())
    is_near, is_heeded = jnp.ones(len(grid.intervals), bool), jnp.ones(len(grid.thresholds), bool)
    if ranges.tau.bounds is not None:
        is_near = _near(grid.intervals[::-1], *space.ends)[::-1]
    if ranges.d_pm.bounds is not None:
        is_heeded = _near(grid.thresholds, space.low[0, 1], space.high[0, 1])

    def rows(numbers: Array) -> tuple[Array, Array]:
        row = jax.lax.dynamic_index_in_dim(totals, numbers[0], keepdims=False)
        own = dot("n,n...->...", weights, row) if counts else row[0]
        # A row that is NaN stays so at every threshold, so that the search knows that it is blind there.
        cost_rate = cycle_of(own[0], problem).cost_rate(problem) + jnp.where(is_heeded, 0, np.inf)[:, None]
        return jnp.where(is_near[numbers[0]], cost_rate, np.inf)[None], own[-1, P_CM][None]

    starts, doubtful, reach = search(goal, grid._replace(mean_life=mean_life), wanted, rows, 1)
    doubt = COARSE_ERROR * len(counts) + _DOUBT_AT_BOUNDS * bool(jax.tree.leaves(ranges))
    return Screened(starts._replace(bound=starts.bound - doubt), doubtful, reach, space.low, space.high)


class Screen:
    """The grid that serves a whole box, and as many of its rows as have been needed."""

    def __init__(self, table: Table, m: np.ndarray | None) -> None:
        self.table, self.counts, corners = table, m, table.corners
        table.prepare()
        needed = guess_for_search(corners)  # only these sizes count here, so others call for no new program
        self.resolution = open_ended(Resolution(intervals=needed.intervals, surprise=needed.surprise))
        self.settings = self.resolution, table.box.counts(COARSE_ERROR)

        def space(corner: int, tau: Range, mean_life: float = 1.0) -> Space:
            goal = Goal(take(corners, corner), None, table.method, table.confirm)
            return Space(goal, Ranges(tau, Range(), m), self.resolution, mean_life)

        each = [space(corner, Range()) for corner in range(len(corners.d_cm))]
        thresholds = max((one.thresholds for one in each), key=np.ptp)
        ends = np.array([min(one.ends[0] for one in each), max(one.ends[1] for one in each)])
        self.lives = table.mean_lives(ends[1], thresholds)
        sharpest = int(np.argmax(sharpness(corners)))
        tau = Range(np.exp(ends) * corners.nominal_life[sharpest])
        self.grid = space(sharpest, tau, self.lives.max()).grid()._replace(thresholds=thresholds)

    def _shared(self, rows: int, wanted: np.ndarray) -> tuple[Any, ...]:
        """The rows that have not been made are NaN, as are those that the quadrature cannot see."""
        grid = self.grid
        runs = (slice(first, first + INTERVALS) for first in range(0, rows, INTERVALS))
        made = np.concatenate(
            [self.table.coarse(grid.intervals[run], grid.thresholds, grid.switches[run]) for run in runs]
        )
        totals = np.pad(made, [(0, len(grid.intervals) - len(made)), *[(0, 0)] * 5], constant_values=np.nan)
        floats, totals, lives = as_floats((grid, totals, self.lives))
        return on_each_device(
            (floats._replace(is_walked=grid.is_walked), totals, lives, wanted), self.table.mesh
        )

    def __call__(self, scenarios: Scenario, wanted: np.ndarray, size: int) -> Screened:
        """Search, and again with more rows for as long as any problem asks for one that was not there.

        One chunk goes first, so that the others seldom need a second search.
        """
        count, rows = len(scenarios.place), INTERVALS
        found: Screened | None = None
        for members in (np.linspace(0, count - 1, min(size, count)).astype(int), np.arange(count)):
            found, pending = None, np.arange(len(members))
            while pending.size:
                shared = self._shared(rows, wanted)
                part = _screened(
                    self.settings, shared, take(scenarios, members[pending]), self.table.mesh, size
                )
                found = part if found is None else put(found, pending, part)
                pending = pending[part.reach > rows]
                rows += INTERVALS * bool(pending.size)
        assert found is not None
        return found
