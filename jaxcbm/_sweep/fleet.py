"""One policy for each asset of a fleet."""

from __future__ import annotations

import contextlib
import shutil
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
    from jaxcbm._model.study import Study
    from jaxcbm._sweep.assets import Fleet
    from jaxcbm._sweep.devices import Devices
    from jaxcbm._sweep.progress import Progress, Warn

FORMAT_VERSION = 1
_POLICY = ("tau", "d_pm", "m", "cost_rate", "p_cm")
_REPAIRS = ("repairs", "unrepaired_cost_rate")
_RESULTS = ("strategy", *_POLICY, "age", "age_cost_rate", "error", "note")
Result = dict[str, Any]
Names = tuple[str, ...]
Point = tuple[float, ...]
# Takes the variables of an asset's best strategy, and puts its caveats into words.
Caveats = Callable[[Mapping[str, Any]], list[str]]


def _points(study: Study, fleet: Fleet, results: list[Result]) -> dict[Names, dict[Point, list[int]]]:
    """For each set of numbers that assets give, the assets at each point. Faults go to `results`."""
    usual, kinds = study.values(), defaultdict[Names, dict[Point, list[int]]](dict)
    usual_doubts = study.doubts
    for index, asset in enumerate(fleet.assets):
        listed = {name: asset.numbers.get(name, usual.get(name)) for name in fleet.number_names}
        values = {name: float(value) for name, value in listed.items() if value is not None}
        if asset.fault:
            results[index] |= {**asset.numbers, "error": asset.fault}
            continue
        results[index] |= values
        given = {**asset.numbers, **asset.conditions}
        if lacking := [name for name in (*values, *fleet.condition_names) if name not in given]:
            results[index]["note"] = f"the study supplies {', '.join(lacking)}"
        own = asset.study(study) if study.evidence or study.covariates else None
        results[index]["doubts"] = own.doubts if own else usual_doubts
        if own and fleet.condition_names:
            results[index]["pace"] = asset.pace(study)
            values |= {name: float(value) for name, value, _ in own.problem.process.numbers("process.")}
        kinds[tuple(values)].setdefault(tuple(values.values()), []).append(index)
    return kinds


def _result(strategies: list[str], found: dict[str, np.ndarray], caveats: Caveats) -> Result:
    """The cells of one asset. `found` holds its variables."""
    if not found["best"].any():
        return {"error": REASONS[Status(found["status"].max())]}
    best = int(found["best"].argmax())
    of_best = {name: values[best] if values.ndim else values for name, values in found.items()}
    cells: Result = {
        name: float(of_best[name])
        for name in (*_POLICY, *_REPAIRS, "age", "age_cost_rate")
        if name in of_best
    }
    cells |= {
        f"cost_rate.{name}": float(rate) for name, rate in zip(strategies, found["cost_rate"], strict=True)
    }
    return {**cells, "strategy": strategies[best], "note": "; ".join(caveats(of_best))}


class FleetRun:
    """Optimising a fleet. With a `folder`, what is done is kept there until `clear`, for a later run."""

    def __init__(self, study: Study, fleet: Fleet, method: str, folder: Path | None) -> None:
        self.study, self.fleet, self.folder = study, fleet, folder
        self.question = Optima.of(
            study.search, method, with_age=True, flags=False, repairs=repairs_any(study, fleet.number_names)
        )
        self.strategies = self.question.labels()["strategy"].tolist()
        self.results: list[Result] = [{} for _ in fleet.assets]
        self.plans = [self._planned(*kind) for kind in _points(study, fleet, self.results).items()]

    def _planned(self, names: Names, assets: dict[Point, list[int]]) -> tuple[SweepPlan, list[list[int]]]:
        """The plan, and the assets at each of its points."""

        def along(points: list[Point]) -> tuple[SweepPlan, list[list[int]]]:
            numbers = {name: np.array([point[at] for point in points]) for at, name in enumerate(names)}
            plan = SweepPlan(self.study, self.question, {"asset": np.arange(len(points))}, {"asset": numbers})
            return plan, [assets[point] for point in points]

        planned = along(sorted(assets))
        if self.folder is None or not self.folder.is_dir() or self._store(planned[0]).exists():
            return planned
        ranks = {point: self._released_rank(indices[0]) for point, indices in assets.items()}
        earlier = along([point for _, point in sorted((rank, at) for at, rank in ranks.items() if rank)])
        if not earlier[1] or not self._store(earlier[0]).exists():
            return planned
        for index in (index for point in assets if not ranks[point] for index in assets[point]):
            self.results[index] |= self._out_of_reach(index)
        return earlier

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
        return on_host(self.fleet.assets[index].study(self.study).problem)

    def _out_of_reach(self, index: int) -> Result:
        try:
            self.question.guess(self._problem(index))
        except LimitError as error:
            return {"error": str(error)}
        return {}

    def _store(self, plan: SweepPlan) -> Path:
        """Each plan has a name of its own, so a changed file or study starts afresh."""
        assert self.folder is not None
        earlier = self.folder / folder_name(plan, "0.1.0")
        return earlier if earlier.exists() else self.folder / folder_name(plan)

    def optimize(self, devices: Devices, client: Any, report: Progress, warn: Warn, caveats: Caveats) -> None:
        before, total = 0, sum(len(members) for _, members in self.plans)
        if self.folder is not None and self.plans:
            try:
                self.folder.mkdir(exist_ok=True)
            except OSError as error:
                raise InputError(f"cannot make {self.folder}: {str(error.strerror).lower()}") from None

        def report_all(done: int, _: int) -> None:
            report(before + done, total)

        for plan, members in self.plans:
            data = run(plan, self.folder and self._store(plan), devices, client, report_all, warn)
            arrays = {str(name): array.values for name, array in data.items()}
            for point, indices in enumerate(members):
                cells = _result(self.strategies, {name: x[..., point] for name, x in arrays.items()}, caveats)
                cells |= self._out_of_reach(indices[0]) if "error" in cells else {}
                for index in indices:
                    result = self.results[index]
                    notes = filter(None, (cells.get("note"), result.get("note"), " ".join(result["doubts"])))
                    result |= {**cells, "note": "; ".join(notes) or None}
            before += len(members)

    def doubts(self) -> list[str]:
        """Those about the model that all assets share, and a sentence if some have more of their own."""
        each = [result["doubts"] for result in self.results if "doubts" in result]
        shared = [doubt for doubt in (each[0] if each else ()) if all(doubt in others for others in each)]
        more = sum(len(doubts) > len(shared) for doubts in each)
        own = (
            f"For {more:,} of the assets the model is taken beyond its readings; the column `note` says how."
        )
        return shared + [own] * bool(more)

    def clear(self) -> None:
        """Remove this run's stores, and their folder unless it holds anything else."""
        if self.folder is not None:
            for plan, _ in self.plans:
                shutil.rmtree(self._store(plan), ignore_errors=True)
            with contextlib.suppress(OSError):
                self.folder.rmdir()

    def table(self) -> list[list[Any]]:
        """A header, and each asset's row in the file's order."""
        names = [*_RESULTS, *(f"cost_rate.{name}" for name in self.strategies), *self.fleet.number_names]
        names += ["pace"] * bool(self.fleet.condition_names) + [*_REPAIRS] * self.question.repairs
        taken, headings = {"row", "format_version", *names}, []
        for heading in self.fleet.text_names:
            while heading in taken:
                heading = f"input.{heading}"
            taken.add(heading)
            headings.append(heading)
        return [
            ["row", *headings, *names, "format_version"],
            *(
                [asset.row, *asset.texts, *map(result.get, names), FORMAT_VERSION]
                for asset, result in zip(self.fleet.assets, self.results, strict=True)
            ),
        ]
