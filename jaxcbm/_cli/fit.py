"""`jaxcbm fit`."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxcbm._cli import reading
from jaxcbm._cli.options import Force, Json, computing, option
from jaxcbm._cli.printing import print_blocks
from jaxcbm._cli.terminal import note, print_json, working
from jaxcbm._errors import InputError
from jaxcbm._io.options import finite_number, laws_of, number
from jaxcbm._io.text import write_bytes, write_text
from jaxcbm._present.files import check_files

_PICTURES = (".png", ".svg", ".pdf")


def fit(
    file: reading.File,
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
    process: Annotated[
        str | None, option("KIND", "gamma, inverse_gaussian or wiener. Without it, all.")
    ] = None,
    exponent: Annotated[
        str | None, option("NUMBER", "1 is wear at a steady pace. Without it, estimated.")
    ] = None,
    sigma: Annotated[
        str | None, option("NUMBER", "The readings' error; 0 if exact. Without it, estimated.")
    ] = None,
    start: Annotated[
        str | None, option("LEVEL", "The level of a new unit, if none was read at age 0.")
    ] = None,
    direction: Annotated[
        Literal["rising", "falling"] | None, typer.Option(help="The way that wear shows.")
    ] = None,
    rounding: Annotated[
        str | None, option("STEP", "What readings are rounded to. Without it, detected.")
    ] = None,
    out: Annotated[str | None, option("FILE", "Write a study file for the best fit.")] = None,
    d_cm: Annotated[str | None, option("LEVEL", "For the study: the level at which a unit fails.")] = None,
    imperfect: Annotated[str | None, option("COST", "For the study: one cheap inspection.")] = None,
    perfect: Annotated[str | None, option("COST", "For the study: one accurate inspection.")] = None,
    preventive: Annotated[str | None, option("COST", "For the study: a planned replacement.")] = None,
    corrective: Annotated[str | None, option("COST", "For the study: a replacement after a failure.")] = None,
    cheap_sigma: Annotated[
        str | None, option("NUMBER", "For the study: a cheap inspection's error, if not the readings' own.")
    ] = None,
    plot: Annotated[
        str | None, option("FILE", "Draw the readings and the fitted band: png, svg or pdf.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
    spread: Annotated[
        str | None,
        option("auto|NUMBER", "How much the units' paces differ. Without it, ranked, or 0 with --process."),
    ] = None,
    clock: Annotated[
        str | None,
        option(
            "KIND",
            "power, exponential, three_stage or auto, the default without --process and --exponent.",
        ),
    ] = None,
    covariate: Annotated[
        list[str] | None,
        option(
            "COL[:LAW]", "A condition that sets the pace: linear, power, arrhenius or category. Repeatable."
        ),
    ] = None,
    at: Annotated[
        list[str] | None, option("COL=VALUE", "The conditions that the estimates are for. Repeatable.")
    ] = None,
    status: reading.Status = None,
) -> None:
    """Fit a wear process to inspection records, and write a study file.

    The file has a row for each reading (unit, time, value), a time column and a column for each unit, or a
    row for each unit and a column for each time.
    """
    check_files({"readings": file}, {"--out": out, "--plot": plot}, force=force)
    if plot is not None and Path(plot).suffix.lower() not in _PICTURES:
        raise InputError(f"--plot must end in {', '.join(_PICTURES)}, and {plot} does not")
    for_study = {
        "d_cm": finite_number("--d-cm", d_cm, signed=True),
        "noise.sigma": finite_number("--cheap-sigma", cheap_sigma),
        "costs.imperfect": finite_number("--imperfect", imperfect),
        "costs.perfect": finite_number("--perfect", perfect),
        "costs.preventive": finite_number("--preventive", preventive),
        "costs.corrective": finite_number("--corrective", corrective),
    }
    given_exponent, given_sigma = finite_number("--exponent", exponent), finite_number("--sigma", sigma)
    scale = {
        "start": finite_number("--start", start, signed=True),
        "rounding": finite_number("--rounding", rounding),
    }
    if given_exponent == 0:
        raise InputError("--exponent must be above 0")
    is_ranked = spread is None and process is None
    given_spread = (
        None if is_ranked or str(spread).lower() == "auto" else finite_number("--spread", spread) or 0.0
    )
    laws = laws_of(covariate or [])

    from jaxcbm._io.readings import read_readings

    with working("Reading") as announce:
        readings = read_readings(
            file,
            unit=unit,
            time=time,
            value=value,
            wide=wide,
            across=across,
            where=where,
            installed=installed,
            split=split,
            start=scale["start"],
            sheet=sheet,
            decimal=decimal,
            dates=dates,
            status=status,
            laws=laws,
        )
        conditions = _conditions(at or [], readings.covariates)

        from jaxcbm._inference import clocks_named, kinds_named
        from jaxcbm._inference.conditions import design_of
        from jaxcbm._inference.histories import histories_of
        from jaxcbm._inference.ranking import rank
        from jaxcbm._inference.selection import Request
        from jaxcbm._inference.visits import BY_HAND
        from jaxcbm._model.study import Units
        from jaxcbm._present.fits import describe_fits, fit_numbers, study_draft, too_steady

        kinds, units = kinds_named(process), Units(readings.time_unit, readings.level_unit)
        clocks = clocks_named(clock or ("auto" if process is None and exponent is None else None))
        request = Request(given_exponent, given_sigma, given_spread, clocks, ranks_spread=is_ranked)
        with computing():
            try:
                histories = histories_of(
                    *readings[:3],
                    **scale,
                    direction=direction,
                    sigma=given_sigma,
                    censored=readings.censored,
                    failed=readings.failed,
                    d_cm=for_study["d_cm"],
                    place=readings.place,
                    after_jump=readings.after_jump,
                )
                design = design_of(histories, readings.unit, readings.covariates, laws, conditions)
                ranking = rank(histories, design, kinds, request, announce)
                announce("Checking the model")
                fits = [ranking.checked(for_study["d_cm"]), *ranking.fits[1:]]
            except InputError as error:
                message = _with_flags(error) if split else _with_flags(error).replace(BY_HAND, "pass --split")
                raise type(error)(f"{file}: {message}") from None
            if plot is not None:
                announce("Drawing")
                _save_plot(plot, fits[0], units, for_study["d_cm"], overwrite=force)

    notes = [*readings.notes, *map(_with_flags, fits[0].notes)]
    notes += [f"No {kind} fit: {_with_flags(error)}." for kind, error in ranking.refusals.items()]
    notes += too_steady(fits[0], for_study["d_cm"])
    last_word = [] if plot is None else [f"Drew {plot}."]
    if out is not None:
        text, missing = study_draft(fits[0], for_study, units, Path(file).name, notes)
        write_text(out, text, overwrite=force)
        to_do = f"Fill in {', '.join(missing)}, then run" if missing else "Next, run"
        last_word.append(f"Wrote {out}. {to_do}: jaxcbm optimize {out}")
    elif any(value is not None for name, value in for_study.items() if name != "d_cm"):
        last_word.append("No study file was written; pass --out FILE for one.")
    if as_json:
        print_json(fit_numbers(fits, notes))
    else:
        numbers = {"process.exponent": given_exponent, "noise.sigma": given_sigma, "spread": given_spread}
        given = [name for name, each in numbers.items() if each is not None]
        print_blocks(describe_fits(fits, readings.layout, given))
    for line in notes + last_word:
        note(line)


def _save_plot(path: str, fit: Any, units: Any, d_cm: float | None, *, overwrite: bool) -> None:
    """Draw without a window, in the format that the suffix names."""
    from matplotlib.figure import Figure

    from jaxcbm._inference.band import band
    from jaxcbm._present.plots.fit import draw_fit

    picture = Figure(figsize=(7, 4.6), layout="constrained")
    draw_fit(picture.subplots(), fit, band(fit), units, d_cm)
    picture.savefig(content := io.BytesIO(), format=Path(path).suffix[1:].lower(), dpi=150)
    write_bytes(path, content.getvalue(), overwrite=overwrite)


def _conditions(at: list[str], covariates: Mapping[str, Any]) -> dict[str, float | str]:
    """The value asked of each column, from texts such as "celsius=40". It is a number if the column's are."""
    conditions: dict[str, float | str] = {}
    columns = {name.casefold(): name for name in covariates}
    for text in at:
        name, equals, wanted = (part.strip() for part in text.partition("="))
        if not equals:
            raise InputError(f"--at takes COLUMN=VALUE, not {text!r}")
        if (column := columns.get(name.casefold(), name)) in conditions:
            raise InputError(f"--at names {name!r} twice")
        is_number = column in covariates and covariates[column].dtype == float
        conditions[column] = number(f"--at {name}", wanted) if is_number else wanted
    return conditions


def _with_flags(message: object) -> str:
    """A message of `fit`, with its arguments spelled as flags."""
    text = re.sub("`(start|direction|exponent|sigma|rounding|spread|at)`", r"--\1", str(message))
    return text.replace("`d_cm`", "--d-cm")
