"""The coarse search of a grid, which names every basin that could hold an optimum."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcbm._optimize.goal import COST, INFEASIBLE, RISK, tie
from jaxcbm._runtime.tracing import any_in_batch, namespace, select, while_loop

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jaxcbm._optimize.goal import Goal
    from jaxcbm._optimize.space import Space

    # Takes tau, d_pm and m to the cost rates and the chances of failing.
    Table = Callable[[Array, Array, Array], tuple[Array, Array]]

# A bound on the log cost that has every start refined.
ALWAYS_PROMISING = -1e9
# The most basins that are handed on for S0, SA and SB.
_BASINS = (4, 4, 10)
# How much better than its grid suggests a basin may turn out, without a limit on risk and with one.
_DOUBT = (1e-3, 5e-3)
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


class _Dip(NamedTuple):
    """A grid value, and the parabola through it and its two neighbours."""

    value: Array
    at: Array
    drop: Array
    cell: Array
    is_least: Array


def _dips(x: Float[Array, " x"], y: Float[Array, "x m"]) -> _Dip:
    """The parabola at each point of the first axis. It is level at an end, or beside a missing value."""
    xp, index = namespace(), np.arange(len(x))
    before, after = np.maximum(index - 1, 0), np.minimum(index + 1, len(x) - 1)
    back, forth = (x - x[before])[:, None], (x[after] - x)[:, None]
    left, right = y[before] - y, y[after] - y
    is_least = (left >= 0) & (right >= 0)
    curved = is_least & (back * forth > 0) & (left + right > 0) & (left + right < np.inf)
    curvature = (right / forth + left / back) / (back + forth)
    shift = xp.where(curved, (left / back / curvature - back) / 2, 0)
    # Beside a cliff a parabola promises more than the gentle side can give.
    drop = xp.where(curved, xp.minimum(curvature * shift**2, xp.minimum(left, right) + 0.005), 0)
    return _Dip(y, x[:, None] + shift, drop, xp.broadcast_to(abs(back + forth) / 2, y.shape), is_least)


def _best_threshold(thresholds: Array, terms: Float[Array, "d_pm m term"]) -> tuple[_Dip, Array]:
    """For each m, the dip at the best threshold, and the value at the lowest one."""
    xp = namespace()
    terms = xp.where(xp.isnan(terms), np.inf, terms)
    cost = terms[..., COST]
    if terms.shape[-1] == 1:
        dips = _dips(thresholds, cost)
    else:
        # Where the limit is crossed between two thresholds, the crossing stands for the one above it.
        risk = terms[..., RISK]
        dips = _dips(thresholds, cost + INFEASIBLE * xp.maximum(risk, 0))
        lower = np.maximum(np.arange(len(thresholds)) - 1, 0)
        crosses = (risk[lower] <= 0) & (risk > 0)
        share = risk / (risk - risk[lower])
        at = xp.where(
            crosses,
            thresholds[:, None] + share * (thresholds[lower] - thresholds)[:, None],
            thresholds[:, None],
        )
        value = xp.where(crosses, cost + share * (cost[lower] - cost), dips.value)
        dips = dips._replace(value=value, at=at, drop=xp.zeros_like(value))
    best = xp.arange(len(thresholds))[:, None] == dips.value.argmin(0)
    return _Dip(*xp.where(best, xp.stack(dips), 0).sum(1)), dips.value[0]


def _least_cost(goal: Goal, space: Space, interval: Array) -> Float[Array, "tau strategy"]:
    """A log cost that no policy with this interval or a shorter one can beat: inspections alone cost that."""
    xp, problem, costs = namespace(), goal.problem, goal.problem.costs
    tau = xp.exp(interval)[:, None] * problem.nominal_life
    interest = 0 if problem.interest is None else problem.interest
    price = xp.stack([costs.perfect, costs.imperfect, xp.minimum(costs.perfect, costs.imperfect)])
    replacement = xp.minimum(costs.preventive, costs.corrective - price)
    longest = space.mean_life * problem.nominal_life + problem.hidden_failures * tau
    if goal.repairs is not None and problem.repair is not None:
        # Each repair adds at most its effect to the wear that a unit can bear. The best number counts.
        counts = xp.minimum(goal.repairs, np.array(_COUNTS, float))[:, None, None]
        clock = problem.standard_clock
        longer = clock.age_at(clock.at(space.mean_life) + counts * problem.repair.effect) - space.mean_life
        longest = longest + longer * problem.nominal_life
        replacement = replacement + counts * problem.repair.price * (replacement >= 0)
    renewals = xp.where(replacement >= 0, xp.maximum(1 / longest - interest, 0), 1 / tau)
    if goal.repairs is not None:
        return goal.log_cost(price * xp.exp(-interest * tau) / tau + (replacement * renewals).min(0))
    return goal.log_cost(price * xp.exp(-interest * tau) / tau + replacement * renewals)


def _by_strategy(values: Float[Array, "*b m"]) -> Float[Array, "*b strategy"]:
    return namespace().stack([values[..., 0], values[..., 1], values[..., 2:].min(-1)], axis=-1)


def _profiles(
    goal: Goal, space: Space, intervals: Array, wanted: Array, table: Table, size: int
) -> tuple[_Dip, Float[Array, "tau m"], Bool[Array, " tau"]]:
    """`_best_threshold` at each interval, from the longest down to where no shorter one can win.

    The last result marks the intervals that could have won, but are too short for the quadrature.
    """
    xp, count = namespace(), len(intervals)
    switches, least = space.switches(intervals), _least_cost(goal, space, intervals)

    def could_win(rows: Array, found: Array) -> Bool[Array, "row strategy"]:
        return wanted & (least[xp.minimum(rows, count - 1)] < _by_strategy(found[:, 0].min(0)))

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        # A batch goes on together, so that problems which differ only in their prices share the quadrature.
        return (state[0] < count) & any_in_batch(could_win(state[0], state[1]) & ~state[2].any())

    def search_some(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, found, unseen = state
        rows = xp.minimum(first + np.arange(size), count - 1)
        if size > 1:  # the shortest interval of a batch sets its time, so those that cannot win are left out
            rows = xp.where(could_win(rows, found).any(1), rows, first)
        policy = goal.policy(intervals[rows], space.thresholds, switches[rows])
        terms = goal.terms(*table(policy.tau, policy.d_pm, policy.m))
        by_threshold = terms.swapaxes(0, 1).reshape(len(space.thresholds), -1, terms.shape[-1])
        dips, lowest = _best_threshold(space.thresholds, by_threshold)
        profiles = xp.stack([*dips, lowest]).reshape(-1, size, switches.shape[1]).swapaxes(0, 1)
        places = np.arange(count)[:, None] == rows
        blind = (places & xp.isnan(terms).all((1, 2, 3))).any(1)
        return first + size, select(places.any(1), profiles[places.argmax(1)], found), unseen | blind

    empty = xp.zeros((count, len(_Dip._fields) + 1, switches.shape[1])) + np.inf
    _, found, unseen = while_loop(goes_on, search_some, (np.int32(0), empty, xp.zeros(count, bool)))
    *dips, lowest = found.swapaxes(0, 1)
    return _Dip(*dips), lowest, unseen


def _falls_out_of_sight(values: Float[Array, "tau m"], unseen: Array, wanted: Array) -> Bool[Array, ""]:
    """Whether a strategy's cost is still falling where the intervals become too short for the quadrature."""
    xp, best, first = namespace(), _by_strategy(values), unseen.argmax()
    last, before = best[xp.maximum(first - 1, 0)], best[xp.maximum(first - 2, 0)]
    return unseen.any() & (wanted & (last <= before)).any()


def search(
    goal: Goal, space: Space, wanted: Bool[Array, " strategy"], table: Table, size: int
) -> tuple[Start, Bool[Array, ""]]:
    """The starts worth refining for the strategies that are wanted, and whether a basin may lie unseen.

    The `table` is asked for `size` intervals at a time.
    """
    xp = namespace()
    intervals, wanted = space.intervals(), xp.asarray(wanted)
    across, lowest, unseen = _profiles(goal, space, intervals, wanted, table, size)
    along = _dips(intervals, xp.where(across.value < np.inf, across.value - across.drop, np.inf))
    # Where one more imperfect inspection is never reached, the two values of m are one policy.
    repeats = xp.pad(abs(xp.diff(across.value[:, 2:])) < 10 * tie(), ((0, 0), (3, 0)))
    # Large neighbouring values of m share a basin, whose best is left to the walk over m.
    m, two_stage = space.switches(intervals), across.value[:, 2:] - across.drop[:, 2:]
    beaten = xp.pad(~_dips(xp.arange(two_stage.shape[1]), two_stage.T).is_least.T, ((0, 0), (2, 0)))
    basin = along.is_least & ~repeats & ~(beaten & space.is_walked(m))
    promise = xp.where(basin, along.value - along.drop, np.inf)
    bound = xp.where(basin, along.value - 2 * along.drop - across.drop, np.inf)

    rows, columns, strategies = [], [], []
    for strategy, part in enumerate((slice(0, 1), slice(1, 2), slice(2, None))):
        values = promise[:, part]
        chosen = xp.argsort(values.ravel(), stable=True)[: _BASINS[strategy]]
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
    always = intervals[first], xp.full(3, space.thresholds[0]), lowest[first, each] - 2 * drop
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
    return starts, _falls_out_of_sight(across.value, unseen, wanted)
