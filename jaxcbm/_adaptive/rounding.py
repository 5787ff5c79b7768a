"""A short table in round numbers that comes close to an adaptive policy.

People see the last reading, its kind and the age, and not a filter's estimate. So the policy's states are
sampled, and each is charged the planner's *regret* for every round choice. Bands of age and of reading are
then cut where that saves more regret than a further row is worth.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcbm._adaptive.planning import Scores
from jaxcbm._adaptive.trial import LEAST_LIMIT, PRECISION, Trial, tried
from jaxcbm._errors import LimitError
from jaxcbm._model.adaptive import REPLACE, AdaptivePolicy
from jaxcbm._model.gauges import GaugeColumns
from jaxcbm._model.moments import Estimate
from jaxcbm._model.problem import Problem
from jaxcbm._solvers.adaptive_cycles import closed_loop, visits
from jaxcbm._solvers.lanes import RUNNING
from jaxcbm._state.hats import Hats

# A row must save this share of the cost, or more if the table would be too long.
_ROW_WORTH, _MOST_ROWS = 3e-4, 18
# A kind of inspection that the policy uses less than this is left out.
_RARE_KIND = 0.05
_SAMPLED, _AGE_BANDS = 8000, 8
# The weight of the synthetic states, which give every band a sound choice, as a share of the real ones'.
_SYNTHETIC = 0.01
# No wait is longer than this many times the greatest age that the policy meets.
_LONGEST = 10
# What is tried if a table breaks the limit on risk, or loses more than a small share; and how precisely.
_CAUTION, _SURCHARGES = (0.0, 0.15, 0.3, 0.5, 0.8, 1.2, 2.0, 3.0), (0.003, 0.012)
_SMALL_LOSS, _ROUGHLY = 0.008, 0.003


class _States(NamedTuple):
    """States just after an inspection. Ages are in the user's time, and readings are wear."""

    age: np.ndarray
    kind: np.ndarray
    reading: np.ndarray
    estimate: Estimate
    weight: np.ndarray


def _round_step(widest: float) -> float:
    """The widest of …, 0.5, 1, 2, 5, 10, … that is no wider."""
    power = 10.0 ** math.floor(math.log10(widest * (1 + 1e-9)))
    return max(lead * power for lead in (1, 2, 5) if lead * power <= widest * (1 + 1e-9))


def _rounded(values: np.ndarray, digits: int) -> np.ndarray:
    return np.array([float(f"{value:.{digits}g}") for value in values])


def _round_waits(wanted: np.ndarray, widest: float) -> np.ndarray:
    """0, and round times that cover those which the policy chooses."""
    wanted = np.sort(wanted[wanted > 0]) if wanted.any() else np.ones(1)
    step = _round_step(min(wanted[np.searchsorted(np.cumsum(wanted), wanted.sum() / 2)] / 4, widest))
    longer = _rounded(np.geomspace(20 * step, max(1.2 * wanted.max(), 21 * step), 16), 2)
    return np.unique(_rounded(np.append(step * np.arange(21), longer), 12))


def _scored(
    problem: Problem, scores: Scores, age: np.ndarray, estimate: Estimate, waits: np.ndarray
) -> np.ndarray:
    """The objective of each ending and wait in each state."""
    standard_clock, life, grids = problem.standard_clock, problem.nominal_life, scores.grids
    clock, found = standard_clock.at(age / life), np.zeros((len(age), len(scores.kinds), len(waits)))

    def around(values: np.ndarray, nodes: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        place = np.interp(values, nodes, np.arange(len(nodes)))
        return [(place.astype(int), 1 - place % 1), (np.ceil(place).astype(int), place % 1)][: len(nodes)]

    steps = standard_clock.at((age[:, None] + waits) / life) - clock[:, None]
    gaps = np.asarray(Hats(scores.values.shape[-1], grids.new).gaps)
    places = np.arange(len(grids.variances))
    variance = np.rint(np.interp(estimate.variance, grids.variances, places)).astype(int)
    axes = around(clock[:, None], grids.clocks), around(steps, grids.steps[::2])
    for (at, a), (wait, b), (level, c) in itertools.product(*axes, around(1 - estimate.level[:, None], gaps)):
        found += np.moveaxis(
            (a * b * c)[..., None] * scores.values[at, :, wait, variance[:, None], level], 1, 2
        )
    return found


def _bands(regret: Callable[[int, int], float], count: int) -> tuple[float, list[int]]:
    """The least total regret of consecutive bands that cover `count` places, and their edges."""
    best = [(0.0, [0])]
    for end in range(1, count + 1):
        best.append(
            min((so_far + regret(start, end), [*edges, end]) for start, (so_far, edges) in enumerate(best))
        )
    return best[-1]


def _rows(regret: np.ndarray, worth: float) -> tuple[float, int, np.ndarray]:
    """For a regret by reading and choice: its total with the rows' worth, their number, and the choices."""
    running = np.pad(np.cumsum(regret, axis=0), ((1, 0), (0, 0)))
    between = running[None] - running[:, None]
    least = (between.min(-1) + worth).tolist()
    total, edges = _bands(lambda start, end: least[start][end], len(regret))
    return total, len(edges) - 1, np.repeat(between[edges[:-1], edges[1:]].argmin(-1), np.diff(edges))


def _table(regret: np.ndarray, worth: float) -> tuple[int, np.ndarray]:
    """The number of rows and the choices, for a regret by age, reading and choice."""
    spans = itertools.combinations(range(len(regret) + 1), 2)
    rows = {(start, end): _rows(regret[start:end].sum(0), worth) for start, end in spans}
    edges = _bands(lambda start, end: rows[start, end][0], len(regret))[1]
    chosen = [rows[span] for span in itertools.pairwise(edges)]
    return sum(each[1] for each in chosen), np.repeat([each[2] for each in chosen], np.diff(edges), axis=0)


def _sample(policy: AdaptivePolicy) -> tuple[_States, float]:
    """States that the policy meets, and the time that it takes to meet them."""
    problem, life = policy.problem, policy.problem.nominal_life
    unit = jax.device_get(visits(type(problem.process), closed_loop(problem, policy), jax.random.key(0)))
    running = np.flatnonzero(unit.ending == RUNNING)
    kept = running[:: max(len(running) // _SAMPLED, 1)]
    time = life * np.minimum(unit.age - unit.before, 10).sum() * len(kept) / len(running)
    unit = jax.tree.map(lambda column: column.ravel()[kept], unit)
    states = _States(life * unit.age, unit.kind.astype(int), unit.reading, unit.estimate, np.ones(len(kept)))
    return states, time


def _synthetic(problem: Problem, real: _States, axes: tuple[np.ndarray, ...], step: float) -> _States:
    """A state for every entry of the table. Those of the highest readings weigh most, as the last resort."""
    kind, age, reading = (each.ravel() for each in np.meshgrid(*axes))
    gauges, reading = GaugeColumns.of(problem), reading + step / 2
    level = np.minimum(reading / problem.d_cm - gauges.bias[kind], 1)
    share = np.where(reading > axes[-1][-1], 1 / len(axes[1]), 1 / len(kind))
    estimate = Estimate(level, gauges.variance(kind, level) / 2)
    return _States(age, kind, reading, estimate, share * _SYNTHETIC * len(real.age))


class Rounding:
    """The tables of one policy. Their readings are round on the scale of start + sign·wear."""

    def __init__(
        self, policy: AdaptivePolicy, scores: Scores, rate: float, start: float, sign: float
    ) -> None:
        self.problem, self.scores, self.rate = policy.problem, scores, rate
        problem, first = policy.problem, policy.decide()
        self.first = first._replace(wait=_rounded(np.array([first.wait]), 2)[0])
        real, self.time = _sample(policy)
        shares = np.bincount(real.kind) / len(real.kind)
        self.kinds = np.union1d(np.flatnonzero(shares >= _RARE_KIND), [first.kind])
        share = min(0.05, 0.5 / math.sqrt(problem.steadiness))  # of a life, that one round step may span
        wanted = policy._decided(real.estimate, real.age)[0].wait
        self.waits = _round_waits(np.minimum(wanted, _LONGEST * real.age.max()), share * np.median(real.age))

        self.step = step = _round_step(share * problem.d_cm)
        levels = step * np.arange(math.ceil(sign * start / step), (sign * start + problem.d_cm) / step - 1e-9)
        self.levels = np.round(levels - sign * start, 12 - math.floor(math.log10(step + abs(start))))
        ages = np.unique(_rounded(np.quantile(real.age, np.arange(1, _AGE_BANDS) / _AGE_BANDS), 2))
        self.ages = np.append(self.first.wait, ages[(ages > self.first.wait) & (len(policy.ages) > 1)])

        synthetic = _synthetic(problem, real, (self.kinds, self.ages, self.levels), step)
        sample = jax.tree.map(lambda *parts: np.concatenate(parts), real, synthetic)
        self.sample = jax.tree.map(lambda column: column[np.isin(sample.kind, self.kinds)], sample)

    def _regret(self, caution: float, surcharge: float) -> tuple[np.ndarray, np.ndarray]:
        """Each choice as a row of a `Decision`, and its regret by kind, age and reading."""
        problem, sample, kinds = self.problem, self.sample, self.scores.kinds
        estimate = sample.estimate._replace(level=sample.estimate.level + caution * self.step / problem.d_cm)
        scores = [_scored(problem, self.scores, sample.age, estimate, self.waits)]
        if (repair := problem.repair) is not None:
            repaired = estimate.repaired(repair.effect)
            scores.append(repair.price + _scored(problem, self.scores, sample.age, repaired, self.waits))
        choices = np.array(list(itertools.product(range(len(scores)), self.waits, kinds)))
        inspects = choices[:, 2] != REPLACE
        by_choice = np.stack(scores, axis=1).swapaxes(2, 3).reshape(len(sample.age), -1)
        by_choice = by_choice + inspects * surcharge * self.rate * problem.nominal_life
        allowed = ~inspects | ((choices[:, 1] > 0) & np.isin(choices[:, 2], self.kinds))
        by_choice = by_choice[:, allowed] - by_choice[:, allowed].min(1, keepdims=True)
        entry = (
            np.searchsorted(self.kinds, sample.kind),
            np.maximum(np.searchsorted(self.ages, sample.age, side="right") - 1, 0),
            np.maximum(np.searchsorted(self.levels, sample.reading, side="right") - 1, 0),
        )
        regret = np.zeros((*map(len, (self.kinds, self.ages, self.levels)), allowed.sum()))
        np.add.at(regret, entry, sample.weight[:, None] * by_choice)
        return choices[allowed], regret

    def table(self, caution: float = 0.0, surcharge: float = 0.0) -> AdaptivePolicy:
        """The table with the least regret.

        With `caution`, it takes each level as higher by that share of a band. The planner counts on making
        the most of the next reading, which a table cannot: each inspection can bear a `surcharge` for that,
        as a share of what a nominal life costs.
        """
        choices, regret = self._regret(caution, surcharge)
        for worth in _ROW_WORTH * self.rate * self.time * 1.5 ** np.arange(12):
            sections = [_table(each, worth) for each in regret]
            if sum(rows for rows, _ in sections) <= _MOST_ROWS:
                break
        chosen = choices[np.array([each for _, each in sections])]
        new = np.broadcast_to(self.first, (len(chosen), 1, *chosen.shape[2:]))
        chosen = np.concatenate([new, chosen], axis=1).transpose(3, 1, 0, 2)
        # An age is a sum of waits, and must not fall short of an edge by rounding.
        ages = np.append([0, self.ages[0] / 2], self.ages[1:] * (1 - 1e-13))
        repair, wait, kind = chosen
        return AdaptivePolicy(self.problem, ages, self.kinds, self.levels, repair, wait, kind, False)


def _candidates(
    plans: Sequence[Trial], limit: float | None, start: float, sign: float
) -> Iterator[tuple[Rounding, float]]:
    """The rounding of each plan that inspects, with no surcharge and then, with no limit, with each."""
    roundings = []
    for plan in plans:
        if isinstance(plan.policy, AdaptivePolicy) and plan.scores and plan.policy.decide().kind != REPLACE:
            roundings.append(Rounding(plan.policy, plan.scores, plan.cost_rate, start, sign))
            yield roundings[-1], 0.0
    yield from itertools.product(roundings, _SURCHARGES if limit is None else ())


def best_table(plans: Sequence[Trial], limit: float | None, start: float, sign: float) -> Trial | None:
    """The cheapest table that simulation finds within the limit on risk, from any of the plans."""

    def roughly(rounding: Rounding, caution: float, surcharge: float) -> Trial:
        return tried(rounding.problem, rounding.table(caution, surcharge), None, _ROUGHLY)

    if limit is not None and limit < LEAST_LIMIT:
        return None
    ranked = []
    with contextlib.suppress(LimitError):
        for rounding, surcharge in _candidates(plans, limit, start, sign):
            ranked.append((rough := roughly(rounding, 0.0, surcharge), rounding, surcharge))
            if rough.cost_rate <= (1 + _SMALL_LOSS) * plans[0].cost_rate and limit is None:
                break
        ranked.sort(key=lambda each: each[0].cost_rate)
        for (plain, rounding, surcharge), caution in itertools.product(ranked, _CAUTION):
            rough = roughly(rounding, caution, surcharge) if caution else plain
            if limit is not None and rough.p_cm > limit:
                continue
            if (found := tried(rounding.problem, rough.policy, limit, 2 * PRECISION)).keeps_within(limit):
                return found
    return None
