"""`jaxcbm sweep`, and the options that it shares with `jaxcbm fleet`."""

import contextlib
import math
import os
import shutil
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from jaxcbm._cli import interrupt, studies
from jaxcbm._cli.options import Device, Force, Precision, StudyFile, computing, option
from jaxcbm._cli.printing import print_blocks
from jaxcbm._cli.terminal import data_output, note
from jaxcbm._errors import InputError, LimitError
from jaxcbm._present.files import check_files

Scheduler = Annotated[str | None, option("ADDRESS", "Compute on the workers of this Dask scheduler.")]


def search_of(
    tau: str | None, d_pm: str | None, m: str | None, repairs: str | None, **others: Any
) -> dict[str, Any]:
    """What the options say of the search, with their ranges read."""
    ranges = {"tau": _choices("--tau", tau), "d_pm": _choices("--d-pm", d_pm), "m": _choices("--m", m)}
    return {**ranges, "repairs": studies.choices("--repairs", repairs), **others}


def _choices(flag: str, text: str | None) -> tuple[float, float] | list[float] | None:
    """The steps of LOW:HIGH:COUNT become labels, so they are rounded to what a user would type."""
    values = studies.choices(flag, text)
    if isinstance(values, list) and ":" in str(text) and (size := max(map(abs, values))):
        return [round(value, 13 - math.floor(math.log10(size))) + 0.0 for value in values]
    return values


def _varied(texts: list[str]) -> dict[str, list[float]]:
    vary = {}
    for text in texts:
        name, equals, listed = (part.strip() for part in text.partition("="))
        values = _choices(f"--vary {name}", listed) if equals else None
        if not isinstance(values, list):
            raise InputError(f"--vary takes NAME=LOW:HIGH:COUNT or NAME=A,B,C, not {text!r}")
        if name in vary:
            raise InputError(f"--vary names {name} twice")
        vary[name] = values
    return vary


@contextlib.contextmanager
def devices_for(precision: str, device: str, scheduler: str | None) -> Iterator[Any]:
    """Set JAX up, and yield `devices` for a sweep. With a cluster, it is the workers that need the device."""
    with computing(precision, device if scheduler is None else "cpu") as devices:
        if scheduler is not None:
            note(f"Computing on the workers of {scheduler}, as soon as there is one.")
        yield devices if scheduler is None else None if device == "auto" else device


def sweep(
    file: StudyFile,
    vary: Annotated[
        list[str] | None,
        option(
            "NAME=VALUES", "A number of the study, and its values as LOW:HIGH:COUNT or A,B,C. Repeatable."
        ),
    ] = None,
    out: Annotated[
        str | None,
        option("STORE.zarr", "Keep the result here. The same command resumes it."),
    ] = None,
    csv: Annotated[str | None, option("FILE.csv", "Write the result as a table.")] = None,
    surface: Annotated[
        bool, typer.Option("--surface", help="Give the cost of every policy of --tau, --d-pm and --m.")
    ] = False,
    tau: studies.Intervals = None,
    d_pm: studies.Thresholds = None,
    m: studies.Counts = None,
    strategy: studies.Strategy = None,
    max_failure_probability: studies.RiskLimit = None,
    confirm: studies.Confirm = None,
    repairs: studies.RepairCounts = None,
    method: studies.Method = "exact",
    changes: studies.Changes = None,
    scheduler: Scheduler = None,
    force: Force = False,
    precision: Precision = "float64",
    device: Device = "auto",
) -> None:
    """Find the best policies for every combination of some values.

    \b
      jaxcbm sweep blade.toml --vary noise.sigma=0.5:3.5:61 --vary costs.perfect=2000,3000 --out blade.zarr

    With neither --out nor --csv, it prints CSV. The exit status is 1 if some results are missing.
    """
    varied, limit = _varied(vary or []), max_failure_probability
    search = search_of(
        tau, d_pm, m, repairs, strategy=strategy, max_failure_probability=limit, confirm=confirm
    )
    if not varied and not surface:
        raise InputError("name a number to vary, as in --vary noise.sigma=0.5:3.5:7")
    if out is not None and out.lower().endswith((".csv", ".xlsx")):
        raise InputError(f"--out names a Zarr store, not a table such as {out}; for CSV, use --csv")
    if csv is not None and csv.lower().endswith(".xlsx"):
        raise InputError(f"--csv writes CSV, not a workbook such as {csv}")
    check_files({"study": file}, {"--csv": csv}, store=out, force=force)
    if surface:
        search |= {
            name: _listed(name, search[name])
            for name in ("tau", "d_pm", "m")
            if isinstance(search[name], tuple)
        }
    interrupt.keeps_work_in(out)
    from jaxcbm._present.sweeps import describe_sweep
    from jaxcbm._sweep.export import dataset_rows, print_csv, write_csv
    from jaxcbm._sweep.progress import shown
    from jaxcbm._sweep.sweep import gaps, left_out, planned, run

    study = studies.open_study(file, changes)
    with devices_for(precision, device, scheduler) as devices:
        plan = planned(study, varied, surface, search, method)
        if csv is not None:
            _require_room(csv, plan)
        if (unused := left_out(study)) is not None:
            note(unused)
        with shown(True, "Sweeping") as report:
            data = run(plan, out, devices, scheduler, report, note)
    if csv is not None:
        write_csv(csv, dataset_rows(data), overwrite=force)
    if out is None and csv is None:
        print_csv(dataset_rows(data), data_output())
    else:
        print_blocks(describe_sweep(data))
        note(f"The result is in {' and '.join(name for name in (out, csv) if name is not None)}")
    for sentence in (*plan.doubts, *(missing := gaps(data))):
        note(sentence)
    if missing:
        raise typer.Exit(1)


def _listed(name: str, bounds: tuple[float, float]) -> list[float]:
    if name != "m":
        raise InputError(
            f"a surface needs the values of --{name.replace('_', '-')}: write LOW:HIGH:COUNT or A,B,C"
        )
    from jaxcbm._model.search import Search

    return list(Search(m=bounds).m or ())


def _require_room(csv: str, plan: Any) -> None:
    from jaxcbm._sweep.store import size_of

    # A label has a few digits, and a computed number has all of them.
    width = 6 * len(plan.labels) + 12 * len(plan.question.variables())
    needed = width * math.prod(plan.shape_of("cost_rate"))
    if needed > (free := shutil.disk_usage(os.path.dirname(os.path.realpath(csv))).free):
        raise LimitError(f"{csv} needs about {size_of(needed)}, and the disk has {size_of(free)} free")
