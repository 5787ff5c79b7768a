"""Taking many starts to their minima on a table.

The host only says which start goes to which panel. A round then refines all the starts of all the problems.
"""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._analysis.evaluate import Evaluation, evaluated
from jaxcbm._numerics.special import is_double
from jaxcbm._optimize.batch.newton import ROUGHER, Candidate, refined
from jaxcbm._optimize.goal import tie
from jaxcbm._runtime.sharding import Mapped, on_each_device
from jaxcbm._runtime.tracing import take
from jaxcbm._solvers.refinement import target
from jaxcbm._table.table import Key, is_small

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Float, Int

    from jaxcbm._model.policy import Policy
    from jaxcbm._model.problem import Problem
    from jaxcbm._optimize.batch.screening import Scenario
    from jaxcbm._table.rows import Engine
    from jaxcbm._table.table import Table

MOST_ROUNDS = 40
# A panel with a larger error than this says nothing of where a minimum is.
_WILD = 1e-3
# A start that ends this many times its error above the best needs no finer panel.
_CLEARLY_BEATEN = 4
# A point on the side of a panel is looked for this far beyond it.
_NUDGE = 1e-6
# Unless the box is small, a finer panel takes longer than evaluating the few winners that ask for it.
# A policy that is the best to within 5e-7 on the table loses no more than 1e-6.
_LENIENCE = 5
# An evaluation by the engine takes the room of so many starts.
_EVALUATION = 16


class Batch(NamedTuple):
    """Problems in the box of a table.

    Attributes:
        is_worth: Whether a panel is worth making, if so many problems ask for it.
        size: How many starts a device takes at once.
    """

    table: Table
    scenarios: Scenario
    is_worth: Callable[[Key, int], bool]
    size: int


class Entries(NamedTuple):
    """Starts, or their results. A `slot` is three times the number of a problem, plus that of a strategy."""

    slot: Int[np.ndarray, " entry"]
    point: Float[np.ndarray, "entry 2"]
    cell: Float[np.ndarray, "entry 2"]
    m: Float[np.ndarray, " entry"]


@Mapped
def _evaluated(engine: Engine, _: None, member: tuple[Problem, Policy]) -> Evaluation:
    return evaluated(*member, engine.resolution, engine.method)[0]


def _assign(whole: Any, index: np.ndarray, part: Any) -> None:
    for array, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        array[index] = values


class Slots:
    """The best that has been found for each strategy of each problem, between the points `low` and `high`.

    Attributes:
        score: The log cost, raised if it breaks the limit on risk.
        evaluation: None until a start has ended.
        vouched: For each problem, whether the table has served every start of it so far.
    """

    def __init__(self, batch: Batch, low: Any, high: Any) -> None:
        self.batch, self.table, self.low, self.high = (
            batch,
            batch.table,
            low.reshape(-1, 2),
            high.reshape(-1, 2),
        )
        count = len(self.low)
        self.best = Entries(np.arange(count), self.high.copy(), np.ones((count, 2)), np.zeros(count))
        self.score, self.vouched = np.full(count, np.inf), np.ones(count // 3, bool)
        self.evaluation: Any = None
        # The error from each cause that a winner may have. Above the target, the engine states its cost.
        is_lenient = not is_small(self.table.box) and is_double()
        self._tolerances = target() * (_LENIENCE * np.array([1, 1, 1, ROUGHER]) if is_lenient else 1)
        self._admitted: dict[Key, Engine] = {}

    def _panels(self, problems: np.ndarray, located: np.ndarray) -> dict[Key, list[np.ndarray]]:
        """The starts of each panel, in a group for each m. A problem that needs one not made is given up."""
        order, panels = np.lexsort(located.T[::-1]), dict[Key, list[np.ndarray]]()
        for group in np.split(order, np.flatnonzero(np.diff(located[order], axis=0).any(1)) + 1):
            along, across, *depths, run, _ = located[group[0]].tolist()
            panels.setdefault(Key(along, across, tuple(depths), run), []).append(group)
        for key in sorted(panels.keys() - self._admitted.keys()):
            asking = np.unique(problems[np.concatenate(panels[key])])
            if (engine := self.table.engine(key)) and self.batch.is_worth(key, len(asking)):
                self._admitted[key] = engine
            else:
                self.vouched[asking] = False
                del panels[key]
        self.table.make(panels)
        return panels

    def _round(self, starts: Entries, low: Any, high: Any, located: np.ndarray) -> tuple[np.ndarray, Any]:
        """Which starts were refined on the panel where they are `located`, and what they reached."""
        table, (goal, place, _) = self.table, take(self.batch.scenarios, problems := starts.slot // 3)
        numbers: Any = starts.point, starts.cell, low, high, starts.m
        candidates, done, parts = as_floats(Candidate(goal, place, *numbers)), [], []
        for key, groups in self._panels(problems, located).items():
            settings = self._admitted[key].resolution, table.counts(key)
            for group in groups:
                panel = on_each_device(table.panel(key, located[group[0], -1]), table.mesh)
                parts.append(refined(settings, panel, take(candidates, group), table.mesh, self.batch.size))
            done += groups
        if not parts:
            return problems[:0], None
        return np.concatenate(done), jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def refine(self, entries: Entries, pinned: Any = False) -> Float[np.ndarray, " entry"]:
        """Take these starts to their minima, keep those that are the best so far, and give their scores.

        A start goes on to the next panel if a side holds it, and to a finer one if its error is too large. A
        coordinate that is `pinned` stays where it is.
        """
        table, slot, count = self.table, entries.slot, len(entries.slot)
        point = np.clip(entries.point, *(bounds := (self.low[slot], self.high[slot])))
        low, high = (table.within_reach(np.where(pinned, point, bound)) for bound in bounds)
        point, depths = np.clip(point, low, high), np.tile(table.first_depths, (count, 1))
        # A start on an edge goes to the panel within its bounds. But all that always replace share one.
        side = -1.0 * ((point >= high) & (low < high) | (point <= low) & (np.arange(2) == 1))
        (scores, before), live = np.full((2, count), np.inf), np.arange(count)
        for _ in range(MOST_ROUNDS):
            if not (live := live[self.vouched[slot[live] // 3]]).size:
                break
            located = table.locate(point[live] + _NUDGE * side[live], entries.m[live], depths[live])
            order, reached = self._round(*take((entries._replace(point=point), low, high), live), located)
            if not (live := live[order]).size:
                break
            excess = np.maximum(reached.errors / self._tolerances, reached.risk_errors)
            excess, score, edge = (
                np.nan_to_num(excess, nan=np.inf, posinf=np.inf),
                reached.score,
                reached.edge,
            )
            error = np.maximum(reached.errors.sum(1), target() * excess.sum(1))
            is_wild = ~(error < _WILD) | np.isnan(score)
            crosses = ~is_wild & edge.any(1) & (score < before[live] - tie() / 10)
            has_ended = ~is_wild & ~crosses & reached.converged
            is_beaten = score - _CLEARLY_BEATEN * error > self.score[slot[live]]
            deepens = is_wild | (has_ended & (excess.sum(1) > 1) & ~is_beaten)

            point[live[~is_wild]] = reached.point[~is_wild]
            side[live] = np.where(edge != 0, np.where(crosses[:, None], edge, -edge), side[live])
            before[live] = np.where(deepens, np.inf, np.where(crosses, score, before[live]))
            # Of causes that are all infinite, the quadrature is the one to mend.
            depths[live[deepens], 3 - excess[deepens, ::-1].argmax(1)] += 1
            ended = np.flatnonzero(has_ended & ~deepens)
            scores[live[ended]] = self._keep(take(entries, live[ended]), take(reached, ended))
            live = np.delete(live, ended)
        self.vouched[slot[live] // 3] = False
        return scores

    def _keep(self, entries: Entries, reached: Any) -> Float[np.ndarray, " entry"]:
        if self.evaluation is None:
            self.evaluation = jax.tree.map(lambda x: np.full_like(self.score, np.nan), reached.evaluation)
        slot, point = entries.slot, reached.point
        low, high = (
            self.table.within_reach(bound[slot]).astype(point.dtype) for bound in (self.low, self.high)
        )
        # On a plateau the bound wins, because it says what the policy is.
        score = reached.score.astype(float) - 5 * tie() * (2 * (point >= high)[:, 0] + (point <= low)[:, 1])
        point = np.where(point <= low, self.low[slot], np.where(point >= high, self.high[slot], point))
        order = np.lexsort((score, slot))
        least = order[np.diff(slot[order], prepend=-1) > 0]
        wins = least[score[least] < self.score[slot[least]] - tie()]
        found = entries._replace(point=point), score, reached.evaluation
        _assign((self.best, self.score, self.evaluation), slot[wins], take(found, wins))
        return score

    def copy(self, sources: np.ndarray, slots: np.ndarray, m: np.ndarray) -> None:
        """Fill these slots with the policies of others, at values of m that make no difference to them."""
        best, *rest = take(whole := (self.best, self.score, self.evaluation), sources)
        _assign(whole, slots, (best._replace(slot=slots, m=m), *rest))

    def restate(self, wanted: np.ndarray) -> None:
        """Have the engine evaluate each winner whose error on the table misses the target."""
        (slots,) = np.nonzero((self.evaluation.error > target()) & np.outer(self.vouched, wanted).ravel())
        best = take(self.best, slots := slots[self.best.point[slots, 0].argsort()])
        goal, size = take(self.batch.scenarios.goal, slots // 3), max(self.batch.size // _EVALUATION, 1)
        members = as_floats((goal.problem, goal.policy(best.point[:, 0], best.point[:, 1], best.m)))
        for engine in itertools.islice(self.table.engines(), 1, None) if slots.size else ():
            _assign(self.evaluation, slots, found := _evaluated(engine, None, members, self.table.mesh, size))
            slots, members = take((slots, members), ~(found.error <= target()))
            if not slots.size:
                break
        self.vouched[slots // 3] = False
