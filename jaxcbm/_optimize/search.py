"""The coarse search of a grid, which names every basin that could hold an optimum."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._numerics.loops import batch_max, in_chunks
from jaxcbm._optimize.goal import COST, RISK, tie

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jaxcbm._optimize.goal import Goal
    from jaxcbm._optimize.space import Space
    from jaxcbm._state.resolution import Resolution

# What a unit of excess in the logarithm of the risk counts for, against the logarithm of the cost.
INFEASIBLE = 10.0
_MOST_AT_ONCE = 32
# The most basins that are handed on for S0, SA and SB.
_BASINS = (4, 4, 10)
# How much better than its grid suggests a basin may turn out, without a limit on risk and with one.
_DOUBT = (1e-3, 5e-3)


class Start(NamedTuple):
    """Where a refinement begins.

    Attributes:
        cell: The grid's spacing there, which is the natural length of a step.
        hope: The least log cost that it could lead to.
    """

    point: Float[Array, "*b 2"]
    cell: Float[Array, "*b 2"]
    m: Float[Array, "*b"]
    strategy: Int[Array, "*b"]
    hope: Float[Array, "*b"]


class _Dip(NamedTuple):
    """A grid value, and the parabola through it and its two neighbours."""

    value: Array
    at: Array
    drop: Array
    cell: Array
    is_least: Array


def _dips(x: Float[Array, " x"], y: Float[Array, "x m"]) -> _Dip:
    """The parabola at each point of the first axis. It is level at an end, or beside a missing value."""
    index = np.arange(len(x))
    before, after = np.maximum(index - 1, 0), np.minimum(index + 1, len(x) - 1)
    back, forth = (x - x[before])[:, None], (x[after] - x)[:, None]
    left, right = y[before] - y, y[after] - y
    is_least = (left >= 0) & (right >= 0)
    curved = is_least & (back * forth > 0) & (left + right > 0) & (left + right < np.inf)
    curvature = (right / forth + left / back) / (back + forth)
    shift = jnp.where(curved, (left / back / curvature - back) / 2, 0)
    # Beside a cliff a parabola promises more than the gentle side can give.
    drop = jnp.where(curved, jnp.minimum(curvature * shift**2, jnp.minimum(left, right) + 0.005), 0)
    return _Dip(y, x[:, None] + shift, drop, jnp.broadcast_to(abs(back + forth) / 2, y.shape), is_least)


def _best_threshold(thresholds: Array, terms: Float[Array, "d_pm m term"]) -> tuple[_Dip, Array]:
    """For each m, the dip at the best threshold, and the value at the lowest one."""
    terms = jnp.where(jnp.isnan(terms), np.inf, terms)
    cost = terms[..., COST]
    if terms.shape[-1] == 1:
        dips = _dips(thresholds, cost)
    else:
        # Where the limit is crossed between two thresholds, the crossing stands for the one above it.
        risk = terms[..., RISK]
        dips = _dips(thresholds, cost + INFEASIBLE * jnp.maximum(risk, 0))
        lower = np.maximum(np.arange(len(thresholds)) - 1, 0)
        crosses = (risk[lower] <= 0) & (risk > 0)
        share = risk / (risk - risk[lower])
        at = jnp.where(
            crosses,
            thresholds[:, None] + share * (thresholds[lower] - thresholds)[:, None],
            thresholds[:, None],
        )
        value = jnp.where(crosses, cost + share * (cost[lower] - cost), dips.value)
        dips = dips._replace(value=value, at=at, drop=jnp.zeros_like(value))
    best = jnp.arange(len(thresholds))[:, None] == dips.value.argmin(0)
    return _Dip(*jnp.where(best, jnp.stack(dips), 0).sum(1)), dips.value[0]


def _least_cost(goal: Goal, space: Space, interval: Array) -> Float[Array, " strategy"]:
    """A log cost that no policy with this interval or a shorter one can beat: inspections alone cost that."""
    problem, costs = goal.problem, goal.problem.costs
    tau, interest = (
        jnp.exp(interval) * problem.nominal_life,
        0 if problem.interest is None else problem.interest,
    )
    price = jnp.stack([costs.perfect, costs.imperfect, jnp.minimum(costs.perfect, costs.imperfect)])
    replacement = jnp.minimum(costs.preventive, costs.corrective - price)
    longest = space.mean_life * problem.nominal_life + problem.hidden_failures * tau
    renewals = jnp.where(replacement >= 0, jnp.maximum(1 / longest - interest, 0), 1 / tau)
    return goal.log_cost(price * jnp.exp(-interest * tau) / tau + replacement * renewals)


def _profiles(
    goal: Goal, space: Space, intervals: Array, wanted: Array, resolution: Resolution
) -> tuple[_Dip, Float[Array, "tau m"]]:
    """`_best_threshold` at each interval, from the longest down to where no shorter one can win."""
    switches = len(space.switches(intervals[0]))

    def could_win(state: tuple[Array, Array]) -> Array:
        index, table = state
        best = table[:, 0].min(0)
        best = jnp.stack([best[0], best[1], best[2:].min()])
        open_ = wanted & (_least_cost(goal, space, intervals[index]) < best)
        # A batch goes on together, so that problems which differ only in their prices share the quadrature.
        return (index < len(intervals)) & (batch_max(open_.any().astype(jnp.int32)) > 0)

    def search_interval(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, table = state

        def terms(threshold: Array) -> Array:
            policy = goal.policy(intervals[index], threshold, np.inf)
            return goal.terms(policy, resolution, space.switches(intervals[index]))

        dips, lowest = _best_threshold(space.thresholds, in_chunks(terms, space.thresholds, _MOST_AT_ONCE))
        return index + 1, table.at[index].set(jnp.stack([*dips, lowest]))

    empty = jnp.full((len(intervals), len(_Dip._fields) + 1, switches), np.inf)
    *dips, lowest = jnp.moveaxis(
        jax.lax.while_loop(could_win, search_interval, (jnp.int32(0), empty))[1], 1, 0
    )
    return _Dip(*dips), lowest


def search(goal: Goal, space: Space, wanted: Bool[Array, " strategy"], resolution: Resolution) -> Start:
    """The starts worth refining, for the strategies that are wanted, each one's most promising first."""
    intervals = space.intervals(resolution.intervals)
    across, lowest = _profiles(goal, space, intervals, wanted, resolution)
    along = _dips(intervals, jnp.where(across.value < np.inf, across.value - across.drop, np.inf))
    # Where one more imperfect inspection is never reached, the two values of m are one policy.
    repeats = jnp.pad(abs(jnp.diff(across.value[:, 2:])) < 10 * tie(), ((0, 0), (3, 0)))
    # Large neighbouring values of m share a basin, whose best is left to the walk over m.
    m, two_stage = jax.vmap(space.switches)(intervals), across.value[:, 2:] - across.drop[:, 2:]
    beaten = jnp.pad(~_dips(jnp.arange(two_stage.shape[1]), two_stage.T).is_least.T, ((0, 0), (2, 0)))
    basin = along.is_least & ~repeats & ~(beaten & space.is_walked(m))
    promise = jnp.where(basin, along.value - along.drop, np.inf)
    hope = jnp.where(basin, along.value - 2 * along.drop - across.drop, np.inf)

    rows, columns, strategies = [], [], []
    for strategy, part in enumerate((slice(0, 1), slice(1, 2), slice(2, None))):
        values = promise[:, part]
        chosen = jnp.argsort(values.ravel())[: _BASINS[strategy]]
        rows.append(chosen // values.shape[1])
        columns.append(chosen % values.shape[1] + strategy)
        strategies += [strategy] * len(chosen)
    row, column = jnp.concatenate(rows), jnp.concatenate(columns)
    basins = along.at[row, column], across.at[row, column], hope[row, column]

    # On two plateaus the grid's minima are noise, so each gets a start on its bound: never inspecting, and
    # replacing at the first inspection whatever it reads.
    each, first = np.arange(3), lowest[:, :3].argmin(0)
    never = jnp.full(3, intervals[0]), across.at[0, :3], across.value[0, :3]
    drop = _dips(intervals, lowest[:, :3]).drop[first, each]
    always = intervals[first], jnp.full(3, space.thresholds[0]), lowest[first, each] - 2 * drop
    interval, threshold, hope = (jnp.concatenate(parts) for parts in zip(basins, never, always, strict=True))
    row, column = (
        jnp.concatenate([row, jnp.zeros(3, row.dtype), first]),
        jnp.concatenate([column, each, each]),
    )
    strategy_of = np.array([*strategies, *each, *each], np.int32)

    cell = jnp.clip(jnp.stack([along.cell[row, column], across.cell[row, column]], axis=-1), 0.01, 0.3)
    hope = jnp.where(wanted[strategy_of] & ~jnp.isnan(hope), hope - _DOUBT[goal.limit is not None], np.inf)
    return Start(
        jnp.stack([interval, threshold], axis=-1), cell, m[row, column], jnp.asarray(strategy_of), hope
    )
