"""`jaxcbm optimize`."""

from concurrent.futures import Future
from typing import Annotated, Any

import typer

from jaxcbm._cli import studies
from jaxcbm._cli.options import Device, Force, Json, Precision, StudyFile, computing, option
from jaxcbm._cli.printing import show
from jaxcbm._cli.terminal import note, working
from jaxcbm._errors import InputError
from jaxcbm._io.options import with_search
from jaxcbm._io.text import write_text
from jaxcbm._present.files import check_files


def optimize(
    file: StudyFile,
    report: Annotated[str | None, option("FILE.html", "Also write a page with plots, to hand on.")] = None,
    max_failure_probability: studies.RiskLimit = None,
    schedule: Annotated[
        str | None,
        option(
            "KIND",
            "periodic; delayed (a later first inspection); free (each has its own age and threshold); "
            "staged (uses the gauges, and is the default if there are any); "
            "or adaptive (each reading decides the next action).",
        ),
    ] = None,
    confirm: studies.Confirm = None,
    strategy: studies.Strategy = None,
    tau: studies.Intervals = None,
    d_pm: studies.Thresholds = None,
    m: studies.Counts = None,
    repairs: studies.RepairCounts = None,
    rounding: Annotated[
        bool, typer.Option("--round", help="Also find the best policy in round numbers, within 1 %.")
    ] = False,
    risk_curve: Annotated[
        bool, typer.Option("--risk-curve", help="Also list the cheapest policy for each chance of failing.")
    ] = False,
    method: studies.Method = "exact",
    changes: studies.Changes = None,
    gauges: studies.Gauges = None,
    as_json: Json = False,
    force: Force = False,
    precision: Precision = "float64",
    device: Device = "auto",
    save_policy: Annotated[str | None, option("FILE.json", "Save the adaptive policy, for --policy.")] = None,
) -> None:
    """Find the best inspection policy for a study.

    It picks its own ranges. A RANGE is one fixed value, LOW:HIGH for bounds, or A,B,C or LOW:HIGH:COUNT
    for a grid to search and refine within. Options take the place of those in the study's [search] table.
    """
    check_files({"study": file}, {"--report": report, "--save-policy": save_policy}, force=force)
    from jaxcbm._present.answer import answer
    from jaxcbm._present.details import Details, risk_curve_of
    from jaxcbm._present.verdict import describe_answer
    from jaxcbm._runtime.threads import threads

    study = with_search(
        studies.open_study(file, changes, gauges),
        strategy=strategy,
        tau=studies.choices("--tau", tau),
        d_pm=studies.choices("--d-pm", d_pm),
        m=studies.choices("--m", m),
        max_failure_probability=max_failure_probability,
        schedule=schedule,
        confirm=confirm,
        repairs=studies.choices("--repairs", repairs),
    )
    if save_policy is not None and study.search.schedule != "adaptive":
        raise InputError("--save-policy is for an adaptive policy; pass --schedule adaptive too")
    curves: list[Future[Any]] = []

    def begin_curve() -> None:
        """The risk curve takes as long as all the rest, so it has a thread of its own."""
        if risk_curve or report is not None:
            curves.append(beside.submit(risk_curve_of, study, method))

    with computing(precision, device), threads(1) as beside:
        with working("Starting") as announce:
            details = Details(answer(study, method, announce, begin_curve), announce, *curves)
            description = describe_answer(details, rounding=rounding, risk_curve=risk_curve)
        show(description, as_json)
        if save_policy is not None:
            _save(details.answer, save_policy, force)
        if report is not None:
            with working("Drawing the report") as details.announce:
                from jaxcbm._present.page import page

                write_text(report, page(details), overwrite=force)
            note(f"Wrote {report}")


def _save(answer: Any, path: str, force: bool) -> None:
    from jaxcbm._io.policy import save_policy

    if not answer.adapts:
        note(f"{path} is not written, since no adaptive policy is the best here.")
        return
    save_policy(answer.recommended.policy, path, overwrite=force)
    note(f"Wrote {path}")
