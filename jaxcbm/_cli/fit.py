"""`jaxcbm fit`."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxcbm._cli import reading
from jaxcbm._cli.options import Force, Json, computing
from jaxcbm._cli.studies import number
from jaxcbm._cli.terminal import note, working
from jaxcbm._errors import InputError
from jaxcbm._io.text import require_writable, write_text

_PICTURES = (".png", ".svg", ".pdf")


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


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
        str | None, _option("KIND", "gamma, inverse_gaussian or wiener. Without it, all.")
    ] = None,
    exponent: Annotated[
        str | None, _option("NUMBER", "1 is wear at a steady pace. Without it, estimated.")
    ] = None,
    sigma: Annotated[
        str | None, _option("NUMBER", "The readings' error; 0 if exact. Without it, estimated.")
    ] = None,
    start: Annotated[
        str | None, _option("LEVEL", "The level of a new unit, if none was read at age 0.")
    ] = None,
    direction: Annotated[
        Literal["rising", "falling"] | None, typer.Option(help="The way that wear shows.")
    ] = None,
    rounding: Annotated[
        str | None, _option("STEP", "What readings are rounded to. Without it, detected.")
    ] = None,
    out: Annotated[str | None, _option("FILE", "Write a study file for the best fit.")] = None,
    d_cm: Annotated[str | None, _option("LEVEL", "For the study: the level at which a unit fails.")] = None,
    imperfect: Annotated[str | None, _option("COST", "For the study: one cheap inspection.")] = None,
    perfect: Annotated[str | None, _option("COST", "For the study: one accurate inspection.")] = None,
    preventive: Annotated[str | None, _option("COST", "For the study: a planned replacement.")] = None,
    corrective: Annotated[
        str | None, _option("COST", "For the study: a replacement after a failure.")
    ] = None,
    cheap_sigma: Annotated[
        str | None, _option("NUMBER", "For the study: a cheap inspection's error, if not the readings' own.")
    ] = None,
    plot: Annotated[
        str | None, _option("FILE", "Draw the readings and the fitted band: png, svg or pdf.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Fit a wear process to inspection records, and write a study file.

    The file has a row for each reading (unit, time, value), a time column and a column for each unit, or a
    row for each unit and a column for each time.
    """
    _check_outputs(file, out, plot, force)
    for_study = {
        "d_cm": _number("--d-cm", d_cm, signed=True),
        "noise.sigma": _number("--cheap-sigma", cheap_sigma),
        "costs.imperfect": _number("--imperfect", imperfect),
        "costs.perfect": _number("--perfect", perfect),
        "costs.preventive": _number("--preventive", preventive),
        "costs.corrective": _number("--corrective", corrective),
    }
    given_exponent, given_sigma = _number("--exponent", exponent), _number("--sigma", sigma)
    scale = {"start": _number("--start", start, signed=True), "rounding": _number("--rounding", rounding)}
    if given_exponent == 0:
        raise InputError("--exponent must be above 0")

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
        )
        for at in readings.censored.nonzero()[0][:1]:
            raise InputError(f"{file}: {readings.place(at)}: a censored reading cannot be fitted")

        from jaxcbm._cli import fitted
        from jaxcbm._inference import kinds_named, rank
        from jaxcbm._inference.histories import BY_HAND, histories_of
        from jaxcbm._model.study import Units, wear_at_failure

        kinds, units = kinds_named(process), Units(readings.time_unit, readings.level_unit)
        with computing():
            try:
                histories = histories_of(
                    *readings[:3],
                    **scale,
                    direction=direction,
                    sigma=given_sigma,
                    place=readings.place,
                    after_jump=readings.after_jump,
                )
                if for_study["d_cm"] is not None:
                    wear_at_failure(for_study["d_cm"], histories.start, histories.direction)
                fits, refusals = rank(histories, kinds, given_exponent, given_sigma, announce)
            except InputError as error:
                message = _with_flags(error) if split else _with_flags(error).replace(BY_HAND, "pass --split")
                raise type(error)(f"{file}: {message}") from None
            if plot is not None:
                announce("Drawing")
                fitted.save_plot(plot, fits[0], units, for_study["d_cm"], overwrite=force)

    notes = [*readings.notes, *map(_with_flags, fits[0].notes)]
    notes += [f"No {kind} fit: {_with_flags(error)}." for kind, error in refusals.items()]
    last_word = [] if plot is None else [f"Drew {plot}."]
    if out is not None:
        text, missing = fitted.study_draft(fits[0], for_study, units, Path(file).name, notes)
        write_text(out, text, overwrite=force)
        to_do = f"Fill in {', '.join(missing)}, then run" if missing else "Next, run"
        last_word.append(f"Wrote {out}. {to_do}: jaxcbm optimize {out}")
    elif any(value is not None for name, value in for_study.items() if name != "d_cm" or plot is None):
        last_word.append("No study file was written; pass --out FILE for one.")
    if as_json:
        fitted.print_fits_json(fits, notes)
    else:
        fitted.print_fits(fits, readings.layout)
    for line in notes + last_word:
        note(line)


def _number(flag: str, text: str | None, *, signed: bool = False) -> float | None:
    if text is None:
        return None
    value = number(flag, text)
    if not abs(value) < float("inf") or (value < 0 and not signed):
        raise InputError(f"{flag} must be a finite number{'' if signed else ', 0 or more'}, not {text}")
    return value


def _check_outputs(file: str, out: str | None, plot: str | None, force: bool) -> None:
    paths = [os.path.realpath(path) for path in (file, out, plot) if path is not None]
    if len(set(paths)) < len(paths):
        raise InputError("the readings, --out and --plot must be different files")
    if plot is not None and Path(plot).suffix.lower() not in _PICTURES:
        raise InputError(f"--plot must end in {', '.join(_PICTURES)}, and {plot} does not")
    for path in (out, plot):
        if path is not None:
            require_writable(path, overwrite=force)


def _with_flags(message: object) -> str:
    """A message of `fit`, with its arguments spelled as flags."""
    return re.sub("`(start|direction|exponent|sigma|rounding)`", r"--\1", str(message))
