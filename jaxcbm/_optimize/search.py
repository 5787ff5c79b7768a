"""The coarse search of a grid, which names every basin that could hold an optimum."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._optimize.goal import COST, INFEASIBLE, RISK, tie
from jaxcbm._runtime.tracing import any_in_batch, is_tracing, namespace, put, while_loop

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jaxcbm._optimize.goal import Goal
    from jaxcbm._optimize.space import Grid

    # Takes the numbers of some of the grid's intervals to their cost rates and their chances of failing.
    Rows = Callable[[Array], tuple[Array, Array]]

# A bound on the log cost that has every start refined.
ALWAYS_PROMISING = -1e9
# The most basins that are handed on for S0, SA and SB.
_BASINS = (4, 4, 10)
# How much better than its grid suggests a basin may turn out, without a limit on risk and with one.
_DOUBT = (4e-3, 5e-3)
_COUNTS = (*range(8), *(2**power for power in range(3, 11)))


class Start(NamedTuple):
    """Where a refinement begins.

    Attributes:
        cell: The grid's spacing there, which is the natural length of a step.
        bound: An optimistic bound on the log cost that it leads to.
    """

    point: Float[Array, "*b 2"]
    cell: Float[Array, "*b 2"]
    m: Float[Array, "*b"]
    strategy: Int[Array, "*b"]
    bound: Float[Array, "*b"]


class Searched(NamedTuple):
    """The starts worth refining, whether a basin may lie unseen, and how many intervals were asked for."""

    starts: Start
    doubtful: Bool[Array, ""]
    reach: Int[Array, ""]


class _Dip(NamedTuple):
    """A grid value, and the parabola through it and its two neighbours."""

    value: Array
    at: Array
    drop: Array
    cell: Array
    is_least: Array


def _dip(x: Float[Array, "3 *b"], y: Float[Array, "3 *b"]) -> _Dip:
    """The parabola at the middle one of three points. It is level at an end, or beside a missing value."""
    xp, back, forth, left, right = namespace(), x[1] - x[0], x[2] - x[1], y[0] - y[1], y[2] - y[1]
    is_least = (left >= 0) & (right >= 0)
    curved = is_least & (back * forth > 0) & (left + right > 0) & (left + right < np.inf)
    curvature = (right / forth + left / back) / (back + forth)
    shift = xp.where(curved, (left / back / curvature - back) / 2, 0)
    # Beside a cliff a parabola promises more than the gentle side can give.
    drop = xp.where(curved, xp.minimum(curvature * shift**2, xp.minimum(left, right) + 0.005), 0)
    return _Dip(y[1], x[1] + shift, drop, xp.broadcast_to(abs(back + forth) / 2, left.shape), is_least)


def _around(index: Any, count: int) -> Any:
    """Each index between its two neighbours, along a new first axis."""
    xp = np if isinstance(index, np.ndarray) else namespace()
    return xp.stack([xp.maximum(index - 1, 0), index, xp.minimum(index + 1, count - 1)])


def _dips(x: Float[Array, " x"], y: Float[Array, "x m"]) -> _Dip:
    """The parabola at each point of the first axis."""
    around = _around(np.arange(len(x)), len(x))
    return _dip(x[around][..., None], y[around])


def _argmin(values: Float[Array, "value *b"]) -> Int[Array, "*b"]:
    """That along the first axis, of values that are not NaN. XLA's own takes several times as long."""
    if not is_tracing():
        return values.argmin(0)
    index = np.arange(len(values), dtype=np.float32).reshape(-1, *[1] * (values.ndim - 1))
    return jnp.where(values == values.min(0), index, len(values) - 1).min(0).astype(jnp.int32)


def _best_threshold(
    goal: Goal, thresholds: Array, cost_rate: Float[Array, "d_pm m"], p_cm: Float[Array, "d_pm m"]
) -> tuple[_Dip, Array]:
    """For each m, the dip at the best threshold, and the value at the lowest one."""
    xp, count = namespace(), len(thresholds)
    cost_rate = xp.where(xp.isnan(cost_rate), np.inf, cost_rate)
    if goal.limit is None:
        around = _around(_argmin(cost_rate), count)
        values = goal.log_cost(xp.concatenate([xp.take_along_axis(cost_rate, around, 0), cost_rate[:1]]))
        return _dip(thresholds[around], values[:3]), values[3]
    terms = goal.terms(cost_rate, p_cm)
    cost, risk = terms[..., COST], xp.where(xp.isnan(terms[..., RISK]), np.inf, terms[..., RISK])
    # Where the limit is crossed between two thresholds, the crossing stands for the one above it.
    lower = np.maximum(np.arange(count) - 1, 0)
    crosses = (risk[lower] <= 0) & (risk > 0) & (cost + cost[lower] < np.inf)
    share = xp.where(crosses, risk / (risk - risk[lower]), 0)
    values = xp.where(crosses, cost + share * (cost[lower] - cost), cost + INFEASIBLE * xp.maximum(risk, 0))
    best = _argmin(values)
    value, share = (xp.take_along_axis(each, best[None], 0)[0] for each in (values, share))
    below, at, above = thresholds[_around(best, count)]
    return _Dip(
        value, at + share * (below - at), xp.zeros_like(value), (above - below) / 2, best >= 0
    ), values[0]


def _least_cost(goal: Goal, grid: Grid) -> Float[Array, "tau strategy"]:
    """A log cost that no policy with each interval or a shorter one can beat: inspections alone cost that."""
    xp, problem, costs = namespace(), goal.problem, goal.problem.costs
    tau = xp.exp(grid.intervals)[:, None] * problem.nominal_life
    interest = 0 if problem.interest is None else problem.interest
    price = xp.stack([costs.perfect, costs.imperfect, xp.minimum(costs.perfect, costs.imperfect)])
    replacement = xp.minimum(costs.preventive, costs.corrective - price)
    longest = grid.mean_life * problem.nominal_life + problem.hidden_failures * tau
    if goal.repairs is not None and problem.repair is not None:
        # Each repair adds at most its effect to the wear that a unit can bear. The best number counts.
        counts = xp.minimum(goal.repairs, np.array(_COUNTS, float))[:, None, None]
        clock = problem.standard_clock
        longer = clock.age_at(clock.at(grid.mean_life) + counts * problem.repair.effect) - grid.mean_life
        longest = longest + longer * problem.nominal_life
        replacement = replacement + counts * problem.repair.price * (replacement >= 0)
    renewals = xp.where(replacement >= 0, xp.maximum(1 / longest - interest, 0), 1 / tau)
    if goal.repairs is not None:
        return goal.log_cost(price * xp.exp(-interest * tau) / tau + (replacement * renewals).min(0))
    return goal.log_cost(price * xp.exp(-interest * tau) / tau + replacement * renewals)


def _by_strategy(values: Float[Array, "*b m"]) -> Float[Array, "*b strategy"]:
    return namespace().stack([values[..., 0], values[..., 1], values[..., 2:].min(-1)], axis=-1)


class _Progress(NamedTuple):
    """`best` is each strategy's least log cost so far.

    `unseen` marks the intervals that could have won, but are too short for the quadrature.
    """

    reach: Any
    profiles: Float[Array, "tau field m"]
    best: Float[Array, " strategy"]
    unseen: Bool[Array, " tau"]


def _profiles(goal: Goal, grid: Grid, wanted: Array, table: Rows, size: int) -> _Progress:
    """`_best_threshold` at each interval, from the longest down to where no shorter one can win."""
    xp, (count, switches), least = namespace(), grid.switches.shape, _least_cost(goal, grid)

    def could_win(rows: Array, best: Array) -> Bool[Array, "row strategy"]:
        return wanted & (least[xp.minimum(rows, count - 1)] < best)

    def goes_on(state: _Progress) -> Array:
        # A batch goes on together, so that its members can share each row's work.
        return (state.reach < count) & any_in_batch(could_win(state.reach, state.best) & ~state.unseen.any())

    def search_some(state: _Progress) -> _Progress:
        rows = xp.minimum(state.reach + np.arange(size, dtype=np.int32), count - 1)
        if size > 1:  # the shortest interval of a batch sets its time, so those that cannot win are left out
            rows = xp.where(could_win(rows, state.best).any(1), rows, state.reach)
        cost_rate, p_cm = (each.swapaxes(0, 1).reshape(-1, size * switches) for each in table(rows))
        dips, lowest = _best_threshold(goal, grid.thresholds, cost_rate, p_cm)
        profiles = xp.stack([*dips, lowest]).reshape(-1, size, switches).swapaxes(0, 1)
        best = xp.minimum(state.best, _by_strategy(profiles[:, 0].min(0)))
        blind = xp.isnan(cost_rate).all(0).reshape(size, switches).all(1)
        return _Progress(
            state.reach + size, put(state.profiles, rows, profiles), best, put(state.unseen, rows, blind)
        )

    empty = xp.zeros((count, len(_Dip._fields) + 1, switches)) + np.inf
    first = _Progress(np.int32(0), empty, xp.zeros(3) + np.inf, xp.zeros(count, bool))
    return while_loop(goes_on, search_some, first)


def _least_few(values: Float[Array, " value"], count: int) -> Any:
    """Where the least values are, in rising order. For so few, XLA's sort takes ten times as long."""
    if not is_tracing():
        return np.argsort(values, stable=True)[:count]

    def pick(left: Array, _: None) -> tuple[Array, Array]:
        return left.at[index := _argmin(left)].set(np.inf), index

    finite = jnp.fmin(values, jnp.finfo(values.dtype).max)
    return jax.lax.scan(pick, finite, length=min(count, len(values)))[1]


def _falls_out_of_sight(values: Float[Array, "tau m"], unseen: Array, wanted: Array) -> Bool[Array, ""]:
    """Whether a strategy's cost is still falling where the intervals become too short for the quadrature."""
    xp, best, first = namespace(), _by_strategy(values), unseen.argmax()
    last, before = best[xp.maximum(first - 1, 0)], best[xp.maximum(first - 2, 0)]
    return unseen.any() & (wanted & (last <= before)).any()


def search(goal: Goal, grid: Grid, wanted: Bool[Array, " strategy"], table: Rows, size: int) -> Searched:
    """Search the grid for the strategies that are wanted. The `table` is asked for `size` rows at a time.

    The last six starts lie on plateaus: each strategy's that never inspects, then each one's that always
    replaces.
    """
    xp = namespace()
    intervals, m, wanted = grid.intervals, grid.switches, xp.asarray(wanted)
    reach, profiles, _, unseen = _profiles(goal, grid, wanted, table, size)
    *dips, lowest = profiles.swapaxes(0, 1)
    across = _Dip(*dips)
    along = _dips(intervals, xp.where(across.value < np.inf, across.value - across.drop, np.inf))
    # Where one more imperfect inspection is never reached, the two values of m are one policy.
    repeats = xp.pad(abs(xp.diff(across.value[:, 2:])) < 10 * tie(), ((0, 0), (3, 0)))
    # Large neighbouring values of m share a basin, whose best is left to the walk over m.
    two_stage = across.value[:, 2:] - across.drop[:, 2:]
    beaten = xp.pad(~_dips(xp.arange(two_stage.shape[1]), two_stage.T).is_least.T, ((0, 0), (2, 0)))
    basin = along.is_least & ~repeats & ~(beaten & grid.is_walked)
    promise = xp.where(basin, along.value - along.drop, np.inf)
    bound = xp.where(basin, along.value - 2 * along.drop - across.drop, np.inf)

    rows, columns, strategies = [], [], []
    for strategy, part in enumerate((slice(0, 1), slice(1, 2), slice(2, None))):
        values = promise[:, part]
        chosen = _least_few(values.ravel(), _BASINS[strategy])
        rows.append(chosen // values.shape[1])
        columns.append(chosen % values.shape[1] + strategy)
        strategies += [strategy] * len(chosen)
    row, column = xp.concatenate(rows), xp.concatenate(columns)
    basins = along.at[row, column], across.at[row, column], bound[row, column]

    # On two plateaus the grid's minima are noise, so each gets a start on its bound: never inspecting, and
    # replacing at the first inspection whatever it reads.
    each, first = np.arange(3), lowest[:, :3].argmin(0)
    never = xp.full(3, intervals[0]), across.at[0, :3], across.value[0, :3]
    drop = _dips(intervals, lowest[:, :3]).drop[first, each]
    always = intervals[first], xp.full(3, grid.thresholds[0]), lowest[first, each] - 2 * drop
    interval, threshold, bound = (xp.concatenate(parts) for parts in zip(basins, never, always, strict=True))
    row, column = (
        xp.concatenate([row, xp.zeros(3, row.dtype), first]),
        xp.concatenate([column, each, each]),
    )
    strategy_of = np.array([*strategies, *each, *each], np.int32)

    cell = xp.clip(xp.stack([along.cell[row, column], across.cell[row, column]], axis=-1), 0.01, 0.3)
    bound = xp.where(wanted[strategy_of] & ~xp.isnan(bound), bound - _DOUBT[goal.limit is not None], np.inf)
    points = xp.stack([interval, threshold], axis=-1)
    starts = Start(points, cell, m[row, column], xp.asarray(strategy_of), bound)
    return Searched(starts, _falls_out_of_sight(across.value, unseen, wanted), reach)
