"""The totals of a batch of problems at some intervals, thresholds and values of m, from the engine."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._analysis.convolved import lattice_of, mean_weights, saves_work
from jaxcbm._model.policy import periodic
from jaxcbm._numerics.devices import is_accelerated
from jaxcbm._numerics.loops import in_chunks
from jaxcbm._runtime.sharding import Mapped
from jaxcbm._runtime.tracing import namespace, take
from jaxcbm._solvers.choice import MOST_STEPS
from jaxcbm._solvers.cycle import Cycle
from jaxcbm._solvers.estimate import SLOWEST_SEEN, solve
from jaxcbm._solvers.paces import sharpness, unit_at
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
# A search leaves a row out if the nodes miss the steps of more than this share of the units.
_MOST_UNSEEN = 1e-3
# With a spread, totals are smooth in a large m. A search interpolates them through so many values, which lie
# this many standard deviations of the log life apart.
_RUNGS, _RUNG = 8, 0.3
# A smooth error moves a minimum little, so a search extrapolates the slowest units as for this cut-off.
_SEARCHED_CUTOFF = 15.0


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


def cycle_of(totals: Any, problem: Problem, left: Any = 0.0) -> Cycle:
    """The cycle of a problem, from its totals along the first axis."""
    xp = namespace()
    life, counts = problem.nominal_life, xp.stack([totals[CHEAP], totals[PERFECT]], axis=-1)
    downtime = totals[DOWNTIME] if problem.hidden_failures else xp.zeros_like(totals[LENGTH])
    return Cycle(life * totals[LENGTH], totals[P_CM], counts, life * downtime, left)


@Mapped
def _rows(
    engine: Engine, d_pm: Array, member: tuple[Problem, Array, Array]
) -> Float[Array, "tau total d_pm m"]:
    problem, interval, m = member
    life = problem.nominal_life
    cycle, seen = cycles_on_grid(engine, problem, life * jnp.exp(interval), problem.d_cm * d_pm, m)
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
    mesh: Mesh | None,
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


def _ladder(step: float) -> np.ndarray:
    """Whole numbers from 1, about this far apart in their logarithm, or else consecutive."""
    return np.unique(np.exp(np.arange(0, np.log(MOST_STEPS) + 2 * COUNTS * step, step)).round())


def _on_ladder(ladder: np.ndarray, m: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The runs of a ladder that give these values of m, each with Lagrange's weights in log m."""
    length, is_counted = COUNTS - 2, (m > 0) & (m < np.inf)
    rung = np.searchsorted(ladder, np.clip(np.where(is_counted, m, 1), 1, MOST_STEPS))
    run, first = np.divmod(np.maximum(rung - _RUNGS // 2, 0), length - _RUNGS + 1)
    run = np.where(is_counted, run, run[is_counted].min(initial=run.max()))
    for own in np.unique(run):
        held = np.array([0, np.inf, *ladder[own * (length - _RUNGS + 1) :][:length]])
        near, is_own = 2 + first[..., None] + np.arange(_RUNGS), np.eye(_RUNGS, dtype=bool)
        away = np.log(held[near] / np.clip(m, 1, MOST_STEPS)[..., None])[..., None]
        factors = np.where(is_own, 1, away / (away - away.swapaxes(-1, -2) + is_own))
        weights = np.zeros((*m.shape, COUNTS))
        np.put_along_axis(weights, near, factors.prod(-2), -1)
        yield held, np.where(is_counted[..., None], weights, held == m[..., None]) * (run == own)[..., None]


class Rows:
    """The totals of a batch of problems by one rule, at points: log(tau / nominal life) and d_pm / d_cm.

    With a spread they are means over a lattice of the median unit's rows, which are kept while this is.
    """

    def __init__(self, engine: Engine, problems: Problem, mesh: Mesh | None = None) -> None:
        self.engine, self.problems, self.mesh = engine, problems, mesh
        self._each = [take(problems, index) for index in range(len(problems.d_cm))]
        self._kept: dict[tuple[Any, ...], np.ndarray] = {}

    def _convolves(self, intervals: np.ndarray) -> bool:
        resolution, method, _ = self.engine
        return method == "exact" and all(saves_work(each, intervals, resolution) for each in self._each)

    def prepare(self, thresholds: int) -> None:
        """Start compiling what is likely to be needed."""
        problems = take(self.problems, slice(1))
        if self._convolves(np.linspace(-1, 0, 2 * INTERVALS)):
            problems = problems.replace(spread=None)
        members, _ = _members(problems, [np.zeros(1)], np.zeros((1, COUNTS)))
        size = _at_once(self.engine.resolution, thresholds)
        _rows.prepare(self.engine, as_floats(np.ones(thresholds)), members, self.mesh, size)

    def __call__(
        self, intervals: np.ndarray, d_pm: np.ndarray, m: Float[np.ndarray, "#tau m"]
    ) -> Float[np.ndarray, "problem tau total d_pm m"]:
        """The totals, then `LEFT` and `UNSEEN`."""
        if not self._convolves(intervals):
            return np.stack(
                _made(self.engine, self.problems, [intervals] * len(self._each), d_pm, m, self.mesh)
            )
        means = self._means(intervals, d_pm, distinct := np.unique(m))
        return np.take_along_axis(means, np.searchsorted(distinct, m)[None, :, None, None], -1)

    def for_search(self, intervals: np.ndarray, d_pm: np.ndarray, m: np.ndarray) -> np.ndarray:
        """The totals alone, which are NaN where the nodes miss the steps. One lattice serves any m."""
        if self._convolves(intervals[:1]):
            runs = _on_ladder(_ladder(_RUNG / float(np.max(sharpness(self.problems)))), m)
            parts = (self._means(intervals, d_pm, *run) for run in runs)
            found = functools.reduce(np.add, parts)
        else:
            found = self(intervals, d_pm, m)
        is_seen = found[:, :, UNSEEN:].max((0, 2, 3, 4), keepdims=True) <= _MOST_UNSEEN
        return np.where(is_seen, found[:, :, :LEFT], np.nan)

    def _medians(self, lattices: list[np.ndarray], d_pm: np.ndarray, m: np.ndarray) -> Iterator[np.ndarray]:
        """Each problem's rows. All the runs that are not kept yet are made together."""
        axes = d_pm.tobytes(), m.tobytes()
        runs = [
            {(index, run[0], *axes): run for run in lattice.reshape(-1, INTERVALS)}
            for index, lattice in enumerate(lattices)
        ]
        if new := {key: run for own in runs for key, run in own.items() if key not in self._kept}:
            medians = take(self.problems, np.array([key[0] for key in new])).replace(spread=None)
            made = _made(self.engine, medians, list(new.values()), d_pm, m[None], self.mesh)
            self._kept.update(zip(new, made, strict=True))
        return (np.concatenate([self._kept[key] for key in own]) for own in runs)

    def _means(self, intervals: np.ndarray, d_pm: np.ndarray, m: np.ndarray, mix: Any = None) -> np.ndarray:
        """`mix` takes these values of m to others, for each interval or for all."""
        resolution, means = self.engine.resolution, []
        cutoff = resolution.surprise if mix is None else min(resolution.surprise, _SEARCHED_CUTOFF)
        lattices = [lattice_of(each, intervals, resolution, INTERVALS, cutoff) for each in self._each]
        for each, lattice, median in zip(self._each, lattices, self._medians(lattices, d_pm, m), strict=True):
            weight, in_time = mean_weights(each, lattice, intervals, resolution)
            weights = [in_time, weight, weight, weight, *[in_time] * each.hidden_failures]
            weights += [np.maximum(abs(weight), abs(in_time)), abs(weight)]
            rows = median @ mix[0].T if mix is not None and len(mix) == 1 else median
            mean = np.stack(weights) @ rows.reshape(*rows.shape[:2], -1).swapaxes(0, 1)
            mean = mean.swapaxes(0, 1).reshape(-1, *rows.shape[1:])
            means.append(mean if mix is None or len(mix) == 1 else mean @ mix.mT[:, None])
        return np.stack(means).astype(median.dtype)
