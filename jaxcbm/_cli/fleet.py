"""`jaxcbm fleet`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from jaxcbm._cli import interrupt, reading, studies
from jaxcbm._cli import sweep as shared
from jaxcbm._cli.options import Device, Force, Precision, StudyFile, option
from jaxcbm._cli.terminal import data_output, note
from jaxcbm._errors import InputError
from jaxcbm._present.files import check_files

_MOST_FAULTS_SHOWN = 5


def fleet(
    file: StudyFile,
    assets: Annotated[str, typer.Argument(metavar="ASSETS", help="A CSV file or workbook, one asset a row.")],
    out: Annotated[str | None, option("FILE", "Write a .csv or .xlsx file, and do not print CSV.")] = None,
    where: reading.Where = None,
    sheet: reading.Sheet = None,
    decimal: reading.Decimal = None,
    tau: studies.Intervals = None,
    d_pm: studies.Thresholds = None,
    m: studies.Counts = None,
    strategy: studies.Strategy = None,
    max_failure_probability: studies.RiskLimit = None,
    confirm: studies.Confirm = None,
    repairs: studies.RepairCounts = None,
    method: studies.Method = "exact",
    changes: studies.Changes = None,
    scheduler: shared.Scheduler = None,
    force: Force = False,
    precision: Precision = "float64",
    device: Device = "auto",
) -> None:
    """Find the best policy for each asset in a table.

    A column named after a number of the study, such as noise.sigma or costs.corrective, overrides it; an
    empty cell does not. One named after a covariate sets the asset's pace. Other columns, such as id, are
    copied. A bad row gets its reason in the column `error`, and makes the exit status 1. With --out, the same
    command resumes a run that was broken off.
    """
    search = shared.search_of(
        tau,
        d_pm,
        m,
        repairs,
        strategy=strategy,
        max_failure_probability=max_failure_probability,
        confirm=confirm,
    )
    if out is not None and Path(out).suffix.lower() in (".xls", ".xlsm", ".ods", ".zarr"):
        raise InputError(f"--out writes .csv or .xlsx, not {Path(out).suffix}")
    folder = None if out is None else Path(f"{out}.unfinished")
    check_files({"study": file, "assets": assets}, {"--out": out}, store=folder, force=force)
    interrupt.keeps_work_in(folder)
    from jaxcbm._present.caveats import notes_on_asset
    from jaxcbm._sweep.assets import read_fleet
    from jaxcbm._sweep.export import print_csv, write_table
    from jaxcbm._sweep.fleet import FleetRun
    from jaxcbm._sweep.progress import shown
    from jaxcbm._sweep.sweep import left_out, searching

    whole = studies.open_study(file, changes)
    with shared.devices_for(precision, device, scheduler) as devices:
        study = searching(whole, search, method)
        found = read_fleet(assets, study, where=where or (), sheet=sheet, decimal=decimal)
        work = FleetRun(study, found, method, folder)
        for remark in filter(None, (*found.remarks(), left_out(whole))):
            note(remark)
        with shown(True, "Optimising") as report:
            work.optimize(devices, scheduler, report, note, partial(notes_on_asset, study))
        if out is None:
            print_csv(work.table(), data_output())
        else:
            write_table(out, work.table(), overwrite=force)
            work.clear()
            note(f"Wrote {out}")
    for doubt in work.doubts():
        note(doubt)
    if faults := [f"Row {row}: {error}" for row, error in work.errors()]:
        for fault in faults[:_MOST_FAULTS_SHOWN]:
            note(fault)
        note(f"No policy for {len(faults):,} of {len(found.rows):,} assets; the column `error` says why.")
        raise typer.Exit(1)
