"""One policy for each asset of a fleet."""

from __future__ import annotations

import contextlib
import shutil
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.record import on_host
from jaxcbm._solvers.choice import guess_for_search
from jaxcbm._sweep.grouping import work
from jaxcbm._sweep.optima import Optima
from jaxcbm._sweep.plan import SweepPlan
from jaxcbm._sweep.question import REASONS, Status
from jaxcbm._sweep.store import folder_name
from jaxcbm._sweep.sweep import repairs_any, run

if TYPE_CHECKING:
    from jaxcbm._model.record import Real
    from jaxcbm._model.study import Study
    from jaxcbm._sweep.assets import Fleet
    from jaxcbm._sweep.devices import Devices
    from jaxcbm._sweep.progress import Progress, Warn

FORMAT_VERSION = 1
_POLICY = ("tau", "d_pm", "m", "cost_rate", "p_cm")
_REPAIRS = ("repairs", "unrepaired_cost_rate")
_RESULTS = ("strategy", *_POLICY, "age", "age_cost_rate", "error", "note")
_TEXTS = ("strategy", "error", "note")
# Takes the variables of an asset's best strategy, and puts its caveats into words.
Caveats = Callable[[Mapping[str, Any]], list[str]]


class Part(NamedTuple):
    """The assets that have the same set of numbers: their plan, their indices, and the point of each."""

    plan: SweepPlan
    assets: np.ndarray
    points: np.ndarray


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in rising order, and the place of each row among them."""
    order = np.lexsort([np.arange(len(rows)), *rows.T[::-1]])
    is_new = np.append(True, (rows[order[1:]] != rows[order[:-1]]).any(axis=1))
    return rows[order[is_new]], (is_new.cumsum() - 1)[order.argsort()]


def _policies(strategies: list[str], found: dict[str, np.ndarray], caveats: Caveats) -> dict[str, np.ndarray]:
    """The cells of points that have a best strategy, by column. `found` holds their variables."""
    best = found["best"].argmax(axis=0)
    of_best = {name: x[best, np.arange(len(best))] if x.ndim > 1 else x for name, x in found.items()}
    cells = {name: of_best[name] for name in (*_POLICY, *_REPAIRS, "age", "age_cost_rate") if name in of_best}
    cells |= {f"cost_rate.{name}": rates for name, rates in zip(strategies, found["cost_rate"], strict=True)}
    each = (dict(zip(of_best, values, strict=True)) for values in zip(*of_best.values(), strict=True))
    notes = np.array(["; ".join(caveats(variables)) for variables in each], object)
    return {**cells, "strategy": np.array(strategies, object)[best], "note": notes}


class FleetRun:
    """Optimising a fleet. With a `folder`, what is done is kept there until `clear`, for a later run.

    Attributes:
        columns: The result, with an entry for each asset. An empty cell is NaN, or None among texts.
    """

    def __init__(self, study: Study, fleet: Fleet, method: str, folder: Path | None) -> None:
        self.study, self.fleet, self.folder = study, fleet, folder
        self.question = Optima.of(
            study.search, method, with_age=True, flags=False, repairs=repairs_any(study, fleet.numbers)
        )
        self.strategies = self.question.labels()["strategy"].tolist()
        names = [*_RESULTS, *(f"cost_rate.{name}" for name in self.strategies), *fleet.numbers]
        names += ["pace"] * bool(fleet.conditions) + [*_REPAIRS] * self.question.repairs
        count = len(fleet.rows)
        self.columns = {name: np.full(count, None if name in _TEXTS else np.nan) for name in names}
        self.columns |= {name: values.copy() for name, values in fleet.numbers.items()}
        self.columns["error"][list(fleet.faults)] = list(fleet.faults.values())
        self._doubts: dict[int, tuple[str, ...]] = {}
        groups = defaultdict(list)
        for members in fleet.alike():
            numbers = self._completed(members)
            rows = np.reshape(
                [np.broadcast_to(x, len(members)) for x in numbers.values()], (-1, len(members))
            )
            groups[tuple(numbers)].append((members, rows.T))
        self.parts = [
            self._planned(names, *map(np.concatenate, zip(*alike, strict=True)))
            for names, alike in groups.items()
        ]

    def _completed(self, members: np.ndarray) -> dict[str, Real]:
        """All the numbers of these alike assets. It fills the cells that need no search."""
        study, fleet, given = self.study, self.fleet, self.fleet.given(members)
        known = study.values() | given.numbers
        numbers = {name: known[name] for name in fleet.numbers if name in known}
        for name, values in numbers.items():
            self.columns[name][members] = values
        if lacking := [x for x in (*numbers, *fleet.conditions) if x not in given.numbers | given.conditions]:
            self.columns["note"][members] = f"the study supplies {', '.join(lacking)}"
        self._doubts.update(zip(members.tolist(), given.doubts(study, len(members)), strict=True))
        if fleet.conditions:
            self.columns["pace"][members] = given.pace(study)
            numbers |= {name: x for name, x, _ in given.study(study).problem.process.numbers("process.")}
        return numbers

    def _planned(self, names: tuple[str, ...], assets: np.ndarray, numbers: np.ndarray) -> Part:
        """The part of these assets, whose `numbers` are by (asset, name)."""

        def along(rows: np.ndarray) -> SweepPlan:
            columns = dict(zip(names, np.ascontiguousarray(rows.T), strict=True))
            return SweepPlan(self.study, self.question, {"asset": np.arange(len(rows))}, {"asset": columns})

        assets, (distinct, points) = np.sort(assets), _distinct(numbers[assets.argsort()])
        planned = Part(along(distinct), assets, points)
        if self.folder is None or not self.folder.is_dir() or self._store(planned.plan).exists():
            return planned
        ranks = map(self._released_rank, assets[np.unique(points, return_index=True)[1]])
        order = [point for _, point in sorted((rank, at) for at, rank in enumerate(ranks) if rank)]
        if not order or not self._store(earlier := along(distinct[order])).exists():
            return planned
        is_kept = np.isin(points, order)
        for index in assets[~is_kept]:
            self.columns["error"][index] = self._out_of_reach(index)
        return Part(
            earlier, assets[is_kept], np.argsort(order)[np.searchsorted(sorted(order), points[is_kept])]
        )

    def _released_rank(self, index: int) -> tuple[str, float, float] | None:
        """Up to release 0.2.0, a fleet's store had its points in this order."""
        question, problem = self.question, self._problem(index)
        how: Any = {"limit": question.limit, "confirm": question.confirm, "padded": question.repairs}
        try:
            need = guess_for_search(
                problem, question.ranges.tau.values, **how, safe=question.method != "exact"
            )
        except LimitError:
            return None
        costs = problem.costs
        return need.layout, work(need), (costs.imperfect + costs.perfect) / (costs.preventive or 1)

    def _problem(self, index: int) -> Any:
        return on_host(self.fleet.given(index).study(self.study).problem)

    def _out_of_reach(self, index: int) -> str | None:
        try:
            self.question.guess(self._problem(index))
        except LimitError as error:
            return str(error)
        return None

    def _store(self, plan: SweepPlan) -> Path:
        """Each plan has a name of its own, so a changed file or study starts afresh."""
        assert self.folder is not None
        earlier = self.folder / folder_name(plan, "0.1.0")
        return earlier if earlier.exists() else self.folder / folder_name(plan)

    def optimize(self, devices: Devices, client: Any, report: Progress, warn: Warn, caveats: Caveats) -> None:
        before, total = 0, sum(part.plan.shape[0] for part in self.parts)
        if self.folder is not None and self.parts:
            try:
                self.folder.mkdir(exist_ok=True)
            except OSError as error:
                raise InputError(f"cannot make {self.folder}: {str(error.strerror).lower()}") from None

        def report_all(done: int, _: int) -> None:
            report(before + done, total)

        for part in self.parts:
            data = run(part.plan, self.folder and self._store(part.plan), devices, client, report_all, warn)
            self._enter(part, {str(name): array.values for name, array in data.items()}, caveats)
            before += part.plan.shape[0]

    def _enter(self, part: Part, found: dict[str, np.ndarray], caveats: Caveats) -> None:
        """Fill the cells of a part's assets, from the variables of its points."""
        is_solved, notes = found["best"].max(axis=0), self.columns["note"]
        earlier, has_policy = notes[part.assets], is_solved[part.points]
        notes[part.assets] = None
        places = (is_solved.cumsum() - 1)[part.points[has_policy]]
        solved = {name: values[..., is_solved] for name, values in found.items()}
        for name, cells in _policies(self.strategies, solved, caveats).items():
            self.columns[name][part.assets[has_policy]] = cells[places]
        doubts = (" ".join(self._doubts[index]) for index in part.assets.tolist())
        each = zip(notes[part.assets], earlier, doubts, strict=True)
        notes[part.assets] = np.array(["; ".join(filter(None, texts)) or None for texts in each], object)
        reasons: dict[int, str] = {}
        for index, point in zip(part.assets[~has_policy], part.points[~has_policy], strict=True):
            if point not in reasons:
                reasons[point] = self._out_of_reach(index) or REASONS[Status(found["status"][:, point].max())]
            self.columns["error"][index] = reasons[point]

    def errors(self) -> list[tuple[int, str]]:
        """The row of each asset that has no policy, and why."""
        return [pair for pair in zip(self.fleet.rows, self.columns["error"], strict=True) if pair[1]]

    def doubts(self) -> list[str]:
        """Those about the model that all assets share, and a sentence if some have more of their own."""
        each = Counter(self._doubts.values())
        shared = [doubt for doubt in next(iter(each), ()) if all(doubt in others for others in each)]
        more = sum(count for doubts, count in each.items() if len(doubts) > len(shared))
        own = (
            f"For {more:,} of the assets the model is taken beyond its readings; the column `note` says how."
        )
        return shared + [own] * bool(more)

    def clear(self) -> None:
        """Remove this run's stores, and their folder unless it holds anything else."""
        if self.folder is not None:
            for part in self.parts:
                shutil.rmtree(self._store(part.plan), ignore_errors=True)
            with contextlib.suppress(OSError):
                self.folder.rmdir()

    def table(self) -> list[Sequence[Any]]:
        """A header, and each asset's row in the file's order."""
        taken, headings = {"row", "format_version", *self.columns}, []
        for heading in self.fleet.text_names:
            while heading in taken:
                heading = f"input.{heading}"
            taken.add(heading)
            headings.append(heading)
        rows, results = self.fleet.rows, (column.tolist() for column in self.columns.values())
        return [
            ["row", *headings, *self.columns, "format_version"],
            *zip(rows, *self.fleet.texts, *results, [FORMAT_VERSION] * len(rows), strict=True),
        ]
