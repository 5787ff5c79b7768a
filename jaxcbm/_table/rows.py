"""The totals of a batch of problems at some intervals, thresholds and values of m, from the engine."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._analysis.convolved import lattice_of, mean_weights
from jaxcbm._model.policy import periodic
from jaxcbm._numerics.devices import is_accelerated
from jaxcbm._numerics.loops import in_chunks
from jaxcbm._runtime.sharding import Mapped
from jaxcbm._runtime.tracing import take
from jaxcbm._solvers.cycle import Cycle
from jaxcbm._solvers.estimate import SLOWEST_SEEN, solve
from jaxcbm._solvers.paces import unit_at
from jaxcbm._state.layouts import chunk_sizes, discretised

if TYPE_CHECKING:
    from jax.sharding import Mesh
    from jaxtyping import Array, Bool, Float

    from jaxcbm._model.problem import Problem
    from jaxcbm._state.resolution import Resolution

# The totals, in order. Times are in nominal lives, and the downtime is there only if failures are hidden.
LENGTH, P_CM, CHEAP, PERFECT, DOWNTIME = range(5)
# After them, the rows have the chance that is `left`, and the share of units whose steps the nodes miss.
LEFT, UNSEEN = -2, -1
# So many intervals of a problem and values of m are made at once. Every table's program has this shape.
INTERVALS, COUNTS = 4, 48
_MOST_THRESHOLDS_AT_ONCE = 32


class Engine(NamedTuple):
    """How cycles are computed."""

    resolution: Resolution
    method: str
    confirm: bool


def cycles_on_grid(
    engine: Engine,
    problem: Problem,
    tau: Float[Array, " tau"],
    d_pm: Float[Array, " d_pm"],
    m: Float[Array, "tau m"],
) -> tuple[Cycle, Bool[Array, "d_pm tau"]]:
    """The cycles by (d_pm, tau, m), and whether the nodes see their steps. Thresholds share their tables."""

    def at(tau: Array, m: Array, d_pm: Array) -> tuple[Cycle, Array]:
        policy = periodic(tau, d_pm, math.inf, engine.confirm)
        seen = discretised(unit_at(problem, SLOWEST_SEEN), policy, engine.resolution).sees_steps()
        return solve(problem, policy, engine.resolution, engine.method, m), seen

    over_intervals = jax.vmap(at, (0, 0, None))
    return in_chunks(lambda d_pm: over_intervals(tau, m, d_pm), d_pm, _MOST_THRESHOLDS_AT_ONCE)


def cycle_of(totals: Float[Array, "total *b"], problem: Problem, left: Any = 0.0) -> Cycle:
    """The cycle of a problem, from its totals."""
    life, counts = problem.nominal_life, jnp.stack([totals[CHEAP], totals[PERFECT]], axis=-1)
    downtime = totals[DOWNTIME] if problem.hidden_failures else jnp.zeros_like(totals[LENGTH])
    return Cycle(life * totals[LENGTH], totals[P_CM], counts, life * downtime, left)


@Mapped
def _rows(
    engine: Engine, d_pm: Array, member: tuple[Problem, Array, Array]
) -> Float[Array, "tau total d_pm m"]:
    problem, interval, m = member
    life = problem.nominal_life
    cycle, seen = cycles_on_grid(engine, problem, life * jnp.exp(interval), d_pm, m)
    totals = [cycle.length / life, cycle.p_cm, cycle.inspections[..., 0], cycle.inspections[..., 1]]
    totals += [cycle.downtime / life] * problem.hidden_failures
    totals += [abs(cycle.left), jnp.where(seen[..., None], 0.0, 1.0)]
    return jnp.stack(jnp.broadcast_arrays(*totals)).transpose(2, 0, 1, 3)


def _at_once(resolution: Resolution, thresholds: int) -> int:
    """How many members a device takes. On a CPU, one fills the cache."""
    return max(chunk_sizes(thresholds, COUNTS, resolution)[0] // INTERVALS, 1) if is_accelerated() else 1


def _members(problems: Problem, intervals: list[np.ndarray], m: np.ndarray) -> tuple[Any, list[int]]:
    """Each problem's intervals in runs that are made at once, and how many runs each problem has.

    `m` has a row for each interval, or one for all.
    """
    runs = [
        np.minimum(np.arange(-(-len(own) // INTERVALS) * INTERVALS), len(own) - 1).reshape(-1, INTERVALS)
        for own in intervals
    ]
    counts = [len(own) for own in runs]
    at = np.concatenate([own[run] for own, run in zip(intervals, runs, strict=True)])
    held = m[np.minimum(np.concatenate(runs), len(m) - 1)]
    return as_floats((take(problems, np.repeat(np.arange(len(counts)), counts)), at, held)), counts


def _made(
    engine: Engine,
    problems: Problem,
    intervals: list[np.ndarray],
    d_pm: np.ndarray,
    m: np.ndarray,
    mesh: Mesh,
) -> list[Float[np.ndarray, "tau total d_pm m"]]:
    """The rows of each problem, at its own intervals."""
    parts, size = [], _at_once(engine.resolution, len(d_pm))
    for first in range(0, m.shape[1], COUNTS):
        members, counts = _members(
            problems, intervals, m[:, np.minimum(first + np.arange(COUNTS), m.shape[1] - 1)]
        )
        parts.append(_rows(engine, as_floats(d_pm), members, mesh, size)[..., : m.shape[1] - first])
    runs = np.split(parts[0] if len(parts) == 1 else np.concatenate(parts, -1), np.cumsum(counts)[:-1])
    return [run.reshape(-1, *run.shape[2:])[: len(own)] for run, own in zip(runs, intervals, strict=True)]


def _lattices(engine: Engine, problems: Problem, intervals: np.ndarray) -> list[np.ndarray] | None:
    """For each problem, the median unit's intervals whose convolution gives these, if that saves work."""
    if engine.method != "exact":
        return None
    each = (take(problems, index) for index in range(len(problems.d_cm)))
    found = [lattice_of(problem, intervals, engine.resolution) for problem in each]
    return None if any(rows is None for rows in found) else found  # type: ignore[return-value]


def prepare(engine: Engine, problems: Problem, thresholds: int, mesh: Mesh) -> None:
    """Start compiling what `rows_of` is likely to need."""
    problems = take(problems, slice(1))
    if _lattices(engine, problems, np.linspace(-1, 0, 2 * INTERVALS)):
        problems = problems.replace(spread=None)
    members, _ = _members(problems, [np.zeros(1)], np.zeros((1, COUNTS)))
    _rows.prepare(
        engine, as_floats(np.ones(thresholds)), members, mesh, _at_once(engine.resolution, thresholds)
    )


def rows_of(
    engine: Engine,
    problems: Problem,
    intervals: Float[np.ndarray, " tau"],
    d_pm: Float[np.ndarray, " d_pm"],
    m: Float[np.ndarray, "#tau m"],
    mesh: Mesh,
) -> Float[np.ndarray, "problem tau total d_pm m"]:
    """The totals, then `LEFT` and `UNSEEN`. Intervals are the logarithms of nominal lives."""
    if (lattices := _lattices(engine, problems, intervals)) is None:
        return np.stack(_made(engine, problems, [intervals] * len(problems.d_cm), d_pm, m, mesh))
    distinct, means = np.unique(m), []
    medians = _made(engine, problems.replace(spread=None), lattices, d_pm, distinct[None], mesh)
    for index, (lattice, median) in enumerate(zip(lattices, medians, strict=True)):
        weight, in_time = mean_weights(take(problems, index), lattice, intervals)
        weights = [in_time, weight, weight, weight, *[in_time] * problems.hidden_failures]
        weights += [np.maximum(weight, in_time), weight]
        mean = np.stack([np.tensordot(own, median[:, at], 1) for at, own in enumerate(weights)], axis=1)
        means.append(np.take_along_axis(mean, np.searchsorted(distinct, m)[:, None, None], -1))
    return np.stack(means).astype(medians[0].dtype)
