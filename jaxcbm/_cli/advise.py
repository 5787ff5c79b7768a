"""`jaxcbm advise`."""

from typing import Annotated

from jaxcbm._cli import reading, studies
from jaxcbm._cli.options import Device, Force, Json, StudyFile, computing, option
from jaxcbm._cli.printing import show
from jaxcbm._cli.terminal import note, working
from jaxcbm._present.files import check_list_files

_MOST_PRINTED = 50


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
    check_list_files({"study": study_file, "readings": file, "policy": policy_file}, out, report, force=force)
    from jaxcbm._present.advising import question_of, save_list, save_page, work_list

    question = question_of(
        studies.open_study(study_file, changes),
        policy_file,
        sigma=sigma,
        horizon=horizon,
        period=period,
        max_failure_probability=max_failure_probability,
        tau=tau,
        d_pm=d_pm,
        m=m,
    )
    columns = {"unit": unit, "time": time, "value": value, "status": status, "installed": installed}
    layout = {"wide": wide, "across": across, "where": where, "split": split}
    spelling = {"sheet": sheet, "decimal": decimal, "dates": dates}

    with computing(device=device):
        with working("Reading") as announce:
            work = work_list(question, file, today, {**columns, **layout, **spelling}, announce)
        if out is not None:
            save_list(out, work, overwrite=force)
        show(work.description(_MOST_PRINTED), as_json)
        if report is not None:
            with working("Drawing the report"):
                save_page(report, work, overwrite=force)
    for path in filter(None, (out, report)):
        note(f"Wrote {path}")
