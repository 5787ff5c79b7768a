"""The public `read_readings`: a file's readings as a table that leads on to `fit` and to `advise`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcbm._io import ages, readings
from jaxcbm._io.frames import Rows, source_of
from jaxcbm._io.keywords import naming_keywords, reading_options, text_of, texts_of, with_keywords
from jaxcbm._io.options import finite_number, laws_of
from jaxcbm._io.tables import SIZE_LIMIT, Held
from jaxcbm._io.text import read_bytes


class ReadingTable(Rows):
    """What `read_readings` returns. It keeps the content, of which `advise` reads more."""

    def __init__(
        self, source: Held, options: dict[str, Any], start: float | None, laws: dict[str, str | None]
    ) -> None:
        self._source, self._options, self._start, self._laws = source, options, start, laws
        self._read = read = readings.read_readings(source, start=start, laws=laws, **options)
        self.time_unit, self.level_unit, self.layout = read.time_unit, read.level_unit, read.layout
        self.notes = tuple(map(with_keywords, read.notes))
        columns = {name: getattr(read, name) for name in ("unit", "time", "value", "censored", "failed")}
        if read.dated:
            columns |= {"date": ages.dates(read.origin + read.time), "installed": ages.dates(read.origin)}
        labels = {
            name: np.full(len(read.row), getattr(read, name), object) for name in ("time_unit", "level_unit")
        }
        columns |= {"row": read.row, **labels}
        for name, values in read.covariates.items():
            columns[f"{name} (covariate)" if name in columns else name] = values
        super().__init__(columns)

    def fit_arguments(self) -> dict[str, Any]:
        """The readings as keywords of `fit`, with their limits, failures, covariates and any `start`."""
        arguments = {name: self[name] for name in ("time", "value", "unit", "censored", "failed")}
        if self._read.after_jump.any():
            arguments["age_estimated"] = self._read.after_jump.copy()
        if self._laws:
            arguments["covariates"] = {name: each.copy() for name, each in self._read.covariates.items()}
            arguments["laws"] = {name: law for name, law in self._laws.items() if law}
        return arguments if self._start is None else {**arguments, "start": self._start}

    def _as_given(self) -> tuple[Held, dict[str, Any]]:
        """The content, and the options that it was read with."""
        return self._source, {**self._options, "start": self._start}

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), self.layout, *self.notes])


def read_readings(
    path: Any,
    *,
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
    start: float | None = None,
    covariate: Mapping[str, str | None] | str | Sequence[str] | None = None,
) -> ReadingTable:
    """Read inspection records as `jaxcbm fit` does. Each keyword is the flag with that name.

    Args:
        path: A CSV file or a workbook. A data frame or a dict of columns is read as a sheet would be.
        unit: The column or columns that name the unit, or "none". A column is a name, or a number from 1.
        time: The column of ages or dates.
        value: The column of readings.
        wide: Whether every column but the time is a unit.
        across: Whether every row is a unit, and the headings are the times.
        where: The rows to keep, as in `{"site": ["north", "east"]}` or `"site=north,east"`.
        sheet: The sheet of a workbook that has several.
        decimal: "point" or "comma", which says how to read 1,234.
        dates: "day-first", "month-first" or "year-first", which says how to read 03/04/21.
        installed: When units were new: a date, a year, a meter's reading, a column of those, or "first".
        split: Whether to begin a new unit wherever one was replaced.
        status: The column that says whether a unit had failed by that time.
        start: The level of a new unit, if none was read at age 0.
        covariate: The columns of conditions, as in `["load", "celsius:arrhenius"]`, or a dict of their laws.

    Returns:
        A sequence with a dict for each reading, which `pandas.DataFrame` and `advise` take. A column's name
        gives its array: `unit`, `time` (the age), `value`, `censored`, `failed`, `row`, `time_unit`,
        `level_unit`, each covariate, and for a file of dates `date` and `installed`. Its `.notes` say what
        was skipped or assumed, `.layout` which columns were read, and `.fit_arguments()` leads on to `fit`.

    Raises:
        InputError: If the file cannot be read, or could mean two things. The message names the row and the
            keyword that settles it.
        LimitError: If the file is too large.

    Example:
        >>> import pathlib, tempfile
        >>> text = "serial;age (years);wall (mm)\\nP1;0;12,0\\nP1;2;11,06\\nP1;3;\\nP1;4;10,3\\n"
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = (path := pathlib.Path(folder, "walls.csv")).write_text(text)
        ...     readings = cbm.read_readings(path)
        >>> readings["value"].tolist(), readings.level_unit
        ([12.0, 11.06, 10.3], 'mm')
        >>> readings.notes
        ('Skipped 1 row: 1 without a reading.',)
    """
    columns = {"unit": unit, "time": time, "value": value, "status": status, "installed": installed}
    layout = {"wide": wide, "across": across, "where": where, "split": split}
    options = reading_options(**columns, **layout, sheet=sheet, decimal=decimal, dates=dates)
    if isinstance(covariate, Mapping):
        covariate = [f"{column}:{law or ''}" for column, law in covariate.items()]
    with naming_keywords():
        level = finite_number("--start", text_of("start", start), signed=True)
        laws, source = laws_of(texts_of("covariate", covariate)), source_of(path)
        if not isinstance(source, Held):
            source = Held(os.fspath(source), read_bytes(source, limit=SIZE_LIMIT))
        return ReadingTable(source, options, level, laws)
