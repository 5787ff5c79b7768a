"""`jaxcbm advise`."""

import math
from pathlib import Path
from typing import Annotated

from jaxcbm._cli import reading, studies
from jaxcbm._cli.files import check_files
from jaxcbm._cli.options import Device, Force, Json, StudyFile, computing, option
from jaxcbm._cli.printing import show
from jaxcbm._cli.terminal import note, working
from jaxcbm._errors import InputError
from jaxcbm._io import measures
from jaxcbm._io.text import write_text

_MOST_PRINTED = 50
_PERIODS_WITHOUT_CALENDAR = 5


def advise(
    study_file: StudyFile,
    file: reading.File,
    today: Annotated[
        str | None, option("DATE|AGE", "As the file has its times. Without it, the last there.")
    ] = None,
    horizon: Annotated[
        str | None, option("TIME", "Add a budget for this long, such as 60 or '5 years'.")
    ] = None,
    period: Annotated[str | None, option("TIME", "The budget's period. Without it, a year.")] = None,
    out: Annotated[str | None, option("FILE", "Write the list as .xlsx or .csv.")] = None,
    report: Annotated[str | None, option("FILE.html", "Write a page with the list and forecasts.")] = None,
    sigma: Annotated[
        str | None, option("NUMBER", "The readings' error, if not the cheap inspection's.")
    ] = None,
    max_failure_probability: Annotated[
        float | None, option("P", "Call a unit in before its chance of failing passes this.")
    ] = None,
    tau: studies.Tau = None,
    d_pm: studies.Threshold = None,
    m: studies.Cheap = None,
    changes: studies.Changes = None,
    unit: reading.Unit = None,
    time: reading.Time = None,
    value: reading.Value = None,
    wide: reading.Wide = False,
    across: reading.Across = False,
    where: reading.Where = None,
    sheet: reading.Sheet = None,
    decimal: reading.Decimal = None,
    dates: reading.Dates = None,
    installed: reading.Installed = None,
    split: reading.Split = False,
    status: reading.Status = None,
    as_json: Json = False,
    force: Force = False,
    device: Device = "auto",
    policy_file: studies.PolicyFile = None,
) -> None:
    """List what to do with each unit in service, most urgent first.

    It follows the study's [policy], or else the best one. The readings are read as `fit` reads them.
    """
    if out is not None and Path(out).suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"--out must end in .csv or .xlsx, and {out} does not")
    inputs = {"study": study_file, "readings": file, "policy": policy_file}
    check_files(inputs, {"--out": out, "--report": report}, force=force)
    error = None if sigma is None else studies.number("--sigma", sigma)
    if error is not None and not 0 <= error < math.inf:
        raise InputError(f"--sigma must be a finite number, 0 or more, not {sigma}")
    if period is not None and horizon is None:
        raise InputError("--period is that of the budget; pass --horizon too")
    from jaxcbm._inference import advice, budget
    from jaxcbm._io.service import read_service
    from jaxcbm._present.worklist import WorkList, choose_plan

    study = studies.open_study(study_file, changes)
    saved = None if policy_file is None else studies.open_policy(policy_file, tau=tau, d_pm=d_pm, m=m)
    if tau or d_pm or m:
        study = studies.with_policy(study, None, tau=tau, d_pm=d_pm, m=m)
    study = studies.with_search(study, max_failure_probability=max_failure_probability)
    edges = None
    if horizon is not None:
        edges = budget.edges_of(*_lengths(horizon, period, study.units.time), study.problem.nominal_life)
    columns = {"unit": unit, "time": time, "value": value, "status": status, "installed": installed}
    layout = {"wide": wide, "across": across, "where": where, "split": split}
    spelling = {"sheet": sheet, "decimal": decimal, "dates": dates}

    with computing(device=device):
        with working("Reading") as announce:
            service = read_service(file, study, today, error, **columns, **layout, **spelling)
            choice, count = choose_plan(study, announce, saved), len(service.units)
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
        work = WorkList(study, choice._replace(plan=plan), service, found, needs)
        if out is not None:
            from jaxcbm._present.worklist_sheets import write_list

            write_list(out, work, overwrite=force)
        show(work.description(_MOST_PRINTED), as_json)
        if report is not None:
            with working("Drawing the report"):
                from jaxcbm._present.worklist_page import worklist_page

                write_text(report, worklist_page(work), overwrite=force)
    for path in filter(None, (out, report)):
        note(f"Wrote {path}")


def _lengths(horizon: str, period: str | None, unit: str) -> tuple[float, float]:
    """The horizon and the period in the study's unit of time. Either may name a unit of the calendar."""
    from jaxcbm._io.service import DAYS

    own = DAYS.get(measures.standard(unit) or "")

    def length(flag: str, text: str) -> float:
        figure, named = measures.split_unit(text.strip(), unit)
        if not 0 < (number := studies.number(flag, figure)) < math.inf:
            raise InputError(f"{flag} must be a finite time above 0, not {text}")
        if not named or measures.same(named, unit):
            return number
        if own is None or (days := DAYS.get(measures.standard(named) or "")) is None:
            raise InputError(f"{flag} is in {named}, but the study's times are in {unit or 'no named unit'}")
        if not 0 < (converted := number * days / own) < math.inf:
            raise InputError(f"{flag} {text} is too {'long' if converted else 'short'} to count in {unit}")
        return converted

    whole = length("--horizon", horizon)
    if period is not None:
        return whole, length("--period", period)
    return whole, whole / _PERIODS_WITHOUT_CALENDAR if own is None else DAYS["year"] / own
