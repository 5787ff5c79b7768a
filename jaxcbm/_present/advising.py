"""From a study and readings to a work list: the steps that `jaxcbm advise` and the public `advise` share."""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcbm._analysis.arguments import check_policy, check_problem
from jaxcbm._errors import InputError
from jaxcbm._inference import advice, budget
from jaxcbm._io import measures
from jaxcbm._io.frames import Rows, source_of
from jaxcbm._io.keywords import naming_keywords, reading_options, text_of, texts_of, with_keywords
from jaxcbm._io.loaded import ReadingTable
from jaxcbm._io.options import (
    number,
    open_policy,
    require_alone,
    with_numbers,
    with_policy,
    with_search,
)
from jaxcbm._io.service import DAYS, read_service
from jaxcbm._io.study import load_draft
from jaxcbm._io.tables import Held, Source
from jaxcbm._io.text import PathLike, write_text
from jaxcbm._model.adaptive import AdaptivePolicy
from jaxcbm._model.policy import AnyPolicy
from jaxcbm._model.problem import Problem
from jaxcbm._model.study import Study
from jaxcbm._numerics.devices import in_float64
from jaxcbm._present.files import check_list_files
from jaxcbm._present.worklist import WorkList, choose_plan

_PERIODS_WITHOUT_CALENDAR = 5


class Question(NamedTuple):
    """What is asked, apart from the readings: the study with its options, and the `edges` of any budget."""

    study: Study
    adaptive: AdaptivePolicy | None
    sigma: float | None
    edges: np.ndarray | None


def question_of(
    study: Study,
    policy: PathLike | AdaptivePolicy | AnyPolicy | None,
    *,
    sigma: str | None,
    horizon: str | None,
    period: str | None,
    max_failure_probability: float | None,
    **parts: str | None,
) -> Question:
    """Check the options, which are the flags' texts. The `parts` of a policy change the study's own."""
    error, adaptive, edges = None if sigma is None else number("--sigma", sigma), None, None
    if error is not None and not 0 <= error < math.inf:
        raise InputError(f"--sigma must be a finite number, 0 or more, not {sigma}")
    if period is not None and horizon is None:
        raise InputError("--period is that of the budget; pass --horizon too")
    if isinstance(policy, str | os.PathLike):
        adaptive = open_policy(policy, **parts)
    elif isinstance(policy, AdaptivePolicy):
        require_alone(**parts)
        (adaptive := policy).check()
    elif policy is not None:
        require_alone(**parts)
        check_policy(policy, study.problem)
        study = dataclasses.replace(study, policy=study.policy_in_levels(policy))
    elif any(parts.values()):
        study = with_policy(study, None, **parts)
    study = with_search(study, max_failure_probability=max_failure_probability)
    if horizon is not None:
        edges = budget.edges_of(*_lengths(horizon, period, study.units.time), study.problem.nominal_life)
    return Question(study, adaptive, error, edges)


def work_list(
    question: Question,
    source: Source,
    today: str | None,
    reading: Mapping[str, Any],
    announce: Callable[[str], None] = lambda stage: None,
) -> WorkList:
    """Read the units with the options for `reading`, advise each, and simulate any budget."""
    study, edges = question.study, question.edges
    service = read_service(source, study, today, question.sigma, **reading)
    choice, count = choose_plan(study, announce, question.adaptive), len(service.units)
    plan = choice.plan._replace(grain=service.calendar.scale * service.calendar.dated)
    announce("Filtering the readings")
    found = advice.advise(
        plan,
        service.units,
        draws=0 if edges is None else budget.runs_for(count),
        progress=lambda done: announce(f"Filtering the readings: {done:,} of {count:,} units"),
    )
    announce("Simulating the budget")
    needs = None if edges is None else budget.budget(plan, found, edges)
    return WorkList(study, choice._replace(plan=plan), service, found, needs)


def save_list(path: str, work: WorkList, *, overwrite: bool) -> None:
    """Write the list as a spreadsheet, whose library loads only now."""
    from jaxcbm._present.worklist_sheets import write_list

    write_list(path, work, overwrite=overwrite)


def save_page(path: str, work: WorkList, *, overwrite: bool) -> None:
    """The same for the page."""
    from jaxcbm._present.worklist_page import worklist_page

    write_text(path, worklist_page(work), overwrite=overwrite)


def _lengths(horizon: str, period: str | None, unit: str) -> tuple[float, float]:
    """The horizon and the period in the study's unit of time. Either may name a unit of the calendar."""
    own = DAYS.get(measures.standard(unit) or "")

    def length(flag: str, text: str) -> float:
        figure, named = measures.split_unit(text.strip(), unit)
        if not 0 < (count := number(flag, figure)) < math.inf:
            raise InputError(f"{flag} must be a finite time above 0, not {text}")
        if not named or measures.same(named, unit):
            return count
        if own is None or (days := DAYS.get(measures.standard(named) or "")) is None:
            raise InputError(f"{flag} is in {named}, but the study's times are in {unit or 'no named unit'}")
        if not 0 < (converted := count * days / own) < math.inf:
            raise InputError(f"{flag} {text} is too {'long' if converted else 'short'} to count in {unit}")
        return converted

    whole = length("--horizon", horizon)
    if period is not None:
        return whole, length("--period", period)
    return whole, whole / _PERIODS_WITHOUT_CALENDAR if own is None else DAYS["year"] / own


class WorkTable(Rows):
    """What `advise` returns. Every row carries the doubts about the model, as in the command's file."""

    def __init__(self, work: WorkList, notes: Sequence[str]) -> None:
        plan, calendar, self.doubts = work.choice.plan, work.service.calendar, work.study.doubts
        super().__init__({**self.columns_of(work.rows), "caveats": [" ".join(self.doubts)] * len(work.rows)})
        self.budget = None if work.budget is None else Rows(self.columns_of(work.periods))
        self.today = None if calendar.today is None else calendar.shown(calendar.today)
        self.policy = plan.policy if plan.inspects else None
        self.instruction = " ".join(work.choice.policy.instruction)
        self.notes = (*self.doubts, *map(with_keywords, (*notes, *work.notes)))

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), self.instruction, *self.notes])


def advise(
    study: Study | Problem | PathLike,
    readings: Any,
    *,
    today: Any = None,
    horizon: Any = None,
    period: Any = None,
    sigma: float | None = None,
    max_failure_probability: float | None = None,
    policy: AnyPolicy | AdaptivePolicy | PathLike | None = None,
    tau: float | None = None,
    d_pm: float | Sequence[float] | None = None,
    m: float | None = None,
    set: Mapping[str, float] | None = None,
    unit: str | int | Sequence[str | int] | None = None,
    time: str | int | None = None,
    value: str | int | None = None,
    wide: bool = False,
    across: bool = False,
    where: Mapping[str, Any] | str | Sequence[str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    installed: Any = None,
    split: bool = False,
    status: str | int | None = None,
    out: PathLike | None = None,
    report: PathLike | None = None,
    force: bool = False,
) -> WorkTable:
    """List what to do with each unit in service, most urgent first, as `jaxcbm advise` does.

    Each keyword is the flag with that name. It runs in float64, and not under `jit`.

    Args:
        study: A `Study`, the path of one, or a `Problem` if the readings are wear.
        readings: What `read_readings` returned, or anything that it takes: a path, a data frame or a dict.
        today: A date or an age, as the readings have their times. Without it, the last there.
        horizon: Adds a budget for this long: a time in the study's unit, a `timedelta`, or as in "5 years".
        period: The budget's period. Without it, a year.
        sigma: The readings' error, if it is not that of the cheap inspection.
        max_failure_probability: A unit is called in before its chance of failing passes this.
        policy: A `Policy` or a `Schedule` whose thresholds are wear, as an optimum's are, or an
            `AdaptivePolicy` or its file. Without it, the study's own policy, or else the best one.
        tau: The time between inspections, in place of that of the study's policy.
        d_pm: The threshold in its place, as a level of the study's indicator.
        m: The number of cheap inspections in its place.
        set: Numbers of the study to change or to fill in, by their dotted names.
        unit: As for `read_readings`, like all down to `status`. They cannot go with what it returned.
        time: The column of ages or dates.
        value: The column of readings.
        wide: Whether every column but the time is a unit.
        across: Whether every row is a unit, and the headings are the times.
        where: The rows to keep.
        sheet: The sheet of a workbook that has several.
        decimal: "point" or "comma".
        dates: "day-first", "month-first" or "year-first".
        installed: When units were new.
        split: Whether to begin a new unit wherever one was replaced.
        status: The column that says whether a unit had failed by that time.
        out: An .xlsx or .csv file to write the list to.
        report: An .html file to write a page to, with the list and forecasts.
        force: Whether those may replace files that exist.

    Returns:
        A sequence with a dict for each unit, which `pandas.DataFrame` takes. Its columns are those of the
        command's file, on the study's scale and the readings' calendar, and a name gives one as a list.
        `.budget` is the like with a row for each period, or None. `.notes` holds every caveat, starting
        with the `.doubts` about the model. `.instruction` and `.policy` say what was followed, and `.today`
        when. That policy's thresholds are wear, and it is None if units are best not inspected.

    Raises:
        InputError: If an option is invalid, or the readings cannot be read or do not suit the study.
        LimitError: If the budget is too long, or the limit on risk is below 1e-5.

    Example:
        >>> readings = {"unit": ["A", "A", "B", "B"], "age": [10, 20, 20, 30], "depth": [6.1, 11.8, 12, 17.5]}
        >>> work = cbm.advise(cbm.example("blade"), readings, tau=5, d_pm=16, m=5)
        >>> [(row["id"], row["action"], row["due"]) for row in work]
        [('B', 'replace', 30.0), ('A', 'inspect', 25.0)]
    """
    columns = {"unit": unit, "time": time, "value": value, "status": status, "installed": installed}
    layout = {"wide": wide, "across": across, "where": where, "split": split}
    reading = reading_options(**columns, **layout, sheet=sheet, decimal=decimal, dates=dates)
    if isinstance(readings, ReadingTable) and reading:
        raise InputError(f"the readings have been read already; pass {next(iter(reading))} to read_readings")
    given = {"tau": tau, "m": m, "sigma": sigma, "horizon": horizon, "period": period}
    texts = {name: text_of(name, each) for name, each in given.items()}
    texts["d_pm"] = None if d_pm is None else ",".join(texts_of("d_pm", d_pm))
    risk = text_of("max_failure_probability", max_failure_probability)
    notes: list[str] = []
    source: Source
    with naming_keywords(), in_float64():
        if isinstance(readings, ReadingTable):
            source, reading = readings._as_given()
        else:
            source = source_of(readings)
        out, report = _path("out", out), _path("report", report)
        read = source.name if isinstance(source, Held) and isinstance(source.content, bytes) else source
        inputs = {"study": study, "readings": read, "policy": policy}
        paths = {
            what: os.fspath(each) for what, each in inputs.items() if isinstance(each, str | os.PathLike)
        }
        check_list_files(paths, out, report, force=force)
        limit = None if risk is None else number("--max-failure-probability", risk)
        study = _opened(study, {} if set is None else set, notes.append)
        question = question_of(study, policy, max_failure_probability=limit, **texts)
        work = work_list(question, source, text_of("today", today), reading)
        if out is not None:
            save_list(out, work, overwrite=force)
        if report is not None:
            save_page(report, work, overwrite=force)
        return WorkTable(work, notes)


def _path(name: str, path: Any) -> str | None:
    if not isinstance(path, str | os.PathLike | None):
        raise InputError(f"{name} must be a path, not {path!r:.60}")
    return None if path is None else os.fspath(path)


def _opened(given: Any, changes: Any, note: Callable[[str], None]) -> Study:
    """One checked study, with these numbers changed."""
    if not isinstance(changes, Mapping):
        raise InputError(f"set must be a dict, as in {{'noise.sigma': 0.5}}, not {changes!r:.60}")
    values = {name: number(f"--set {name}", str(text_of(name, each))) for name, each in changes.items()}
    if isinstance(given, str | os.PathLike):
        given = load_draft(given, values)
    study = Study(given) if isinstance(given, Problem) else given
    if not isinstance(study, Study):
        raise InputError(f"study must be a Study, a Problem or a path, not {type(given).__name__}")
    check_problem(study.problem)
    if study.policy is not None:
        check_policy(study.policy, study.problem)
    return with_numbers(study, values, note)
