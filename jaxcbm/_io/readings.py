"""Inspection records from a CSV or xlsx file: long, or wide with a column for each unit."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcbm._errors import InputError, LimitError
from jaxcbm._io import cells
from jaxcbm._io.columns import find_columns, is_condition, named, role_of, unit_in, with_role
from jaxcbm._io.sheets import ROW_LIMIT, SAMPLE, Row
from jaxcbm._io.tables import Table, describe_skipped
from jaxcbm._io.text import PathLike


class Readings(NamedTuple):
    """The readings, each with the `row` of the file that it stands in.

    Attributes:
        time_unit: As the header gives it, or else "". So is `level_unit`.
        layout: A sentence on which columns were read.
        notes: Sentences on what was skipped or assumed.
    """

    time: np.ndarray
    value: np.ndarray
    unit: np.ndarray
    row: np.ndarray
    time_unit: str
    level_unit: str
    layout: str
    notes: list[str]

    def place(self, index: int) -> str:
        """Where a reading stands in the file."""
        return f"row {self.row[index]}"


def read_readings(
    path: PathLike,
    *,
    unit: str | None = None,
    time: str | None = None,
    value: str | None = None,
    wide: bool = False,
    where: Sequence[str] = (),
    installed: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> Readings:
    """Read the file. Each argument is the flag of `jaxcbm fit` with that name."""
    given = {name.casefold() for name in (unit, time, value) if name}
    table = Table(
        path,
        is_name=lambda name: name.casefold() in given or role_of(name) is not None,
        sheet=sheet,
        decimal=decimal,
        dates=dates,
    )
    columns = find_columns(table, unit, time, value, wide)
    is_wide = wide or len(columns.values) > 1
    if is_wide:
        for column in columns.values:
            named(table, table.names[column], "a unit")  # no two may share a name
    dated = _holds_dates(table, columns.time)
    if not dated and time is None and re.search("date|stamp", table.names[columns.time], re.IGNORECASE):
        cause = (
            "this is not a date; format the column as dates, or pass --time with its name if it holds ages"
        )
        raise table.error(table.rows[0], columns.time, cause)
    rows = _selected(table, where)
    found: list[tuple[Row, str, Any, float]] = []
    spellings: dict[str, str] = {}
    for row in rows:
        levels = [(column, table.number(row, column)) for column in columns.values]
        if all(level is None for _, level in levels):
            table.skipped["without a reading"] += 1
            continue
        when = (table.date if dated else table.number)(row, columns.time)
        if when is None:
            raise table.error(row, columns.time, "the reading has no time")
        name = "1" if columns.unit is None else table.text(row, columns.unit)
        if not name:
            raise table.error(row, columns.unit, "the reading has no unit; name it on every row")
        name = spellings.setdefault(name.casefold(), name)
        found += [(row, table.names[at] if is_wide else name, when, x) for at, x in levels if x is not None]
        if len(found) > ROW_LIMIT:
            raise LimitError(f"{path} has more than the limit of {ROW_LIMIT:,} readings")
    if not found:
        raise InputError(f"{path} holds no readings")

    notes = []
    places, units, times, values = zip(*found, strict=True)
    if dated:
        times, note = _ages(table, places, units, times, installed, dates)
        notes.append(note)
    elif installed is not None:
        raise InputError(f"--installed is for dates, but {table.names[columns.time]!r} holds ages")
    if columns.unit is not None and not where:
        notes += _conditions(table, columns.unit, {columns.unit, columns.time, *columns.values})
    if is_wide:
        gaps = len({row.number for row in places}) * len(columns.values) - len(found)
        notes += [f"Skipped {gaps:,} empty cell{'s' * (gaps != 1)}."] * bool(gaps)
        unread = [
            name for at, name in enumerate(table.names) if name and at not in (columns.time, *columns.values)
        ]
        notes += [f"Left out the columns with no numbers: {', '.join(map(cells.quote, unread))}."] * bool(
            unread
        )
    return Readings(
        time=np.array(times, float),
        value=np.array(values, float),
        unit=np.array(units, object),
        row=np.array([row.number for row in places]),
        time_unit="days" if dated else unit_in(table.names[columns.time]),
        level_unit="" if is_wide else unit_in(table.names[columns.values[0]]),
        layout=columns.describe(table),
        notes=[describe_skipped(table.skipped)] * bool(table.skipped) + notes,
    )


def _holds_dates(table: Table, column: int) -> bool:
    sample = [table.cell(row, column) for row in table.rows[:SAMPLE]]
    return sum(map(bool, map(cells.dates_in, sample))) > sum(map(bool, map(cells.numbers_in, sample)))


def _selected(table: Table, where: Sequence[str]) -> list[Row]:
    def key(cell: cells.Cell) -> object:
        return frozenset(cells.numbers_in(cell).values()) or cells.show(cell).casefold()

    rows = table.rows
    for condition in where:
        name, equals, wanted = condition.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE, not {condition!r}")
        column, target = named(table, name, "--where"), key(wanted.strip())
        kept = [row for row in rows if key(table.cell(row, column)) == target]
        if not kept:
            present = list(dict.fromkeys(table.text(row, column) for row in rows))[:10]
            raise InputError(f"{table.path}: no row has {condition}; there are {', '.join(present)}")
        if len(kept) < len(rows):
            table.skipped["by --where"] += len(rows) - len(kept)
        rows = kept
    return rows


def _ages(
    table: Table,
    rows: Sequence[Row],
    units: Sequence[str],
    dates: Sequence[datetime.datetime],
    installed: str | None,
    order: str | None,
) -> tuple[tuple[float, ...], str]:
    """Days since each unit was new, and a sentence on when that was taken to be."""
    new: dict[str, datetime.datetime] = {}
    columns = with_role(table, "installed")
    if installed is not None and cells.dates_in(installed.strip()):
        new = dict.fromkeys(units, cells.to_date(installed.strip(), order))
        note = f"Ages are days since {installed}."
    elif installed is not None or columns:
        column = columns[0] if installed is None else named(table, installed, "--installed")
        for row, unit in zip(rows, units, strict=True):
            date = table.date(row, column)
            if date is not None and new.setdefault(unit, date) != date:
                cause = f"unit {unit!r} has another date above; give each replacement a name of its own"
                raise table.error(row, column, cause)
        for row, unit in zip(rows, units, strict=True):
            if unit not in new:
                raise table.error(row, column, f"unit {unit!r} has no date")
        note = f"Ages are days since the date under {table.names[column]!r}."
    else:
        for unit, date in zip(units, dates, strict=True):
            new[unit] = min(date, new.get(unit, date))
        note = "Ages are days since each unit's first reading. If it was not new then, pass --installed."
    day = datetime.timedelta(days=1)
    return tuple((date - new[unit]) / day for unit, date in zip(units, dates, strict=True)), note


def _conditions(table: Table, unit: int, used: set[int]) -> list[str]:
    """A warning for each column that splits the units into a few groups, which the fit would pool."""
    notes, units = [], len(set(table.column(unit)))
    for column, name in enumerate(table.names):
        if column in used or not name or role_of(name) == "installed":
            continue
        groups = [cells.show(cell) for cell in dict.fromkeys(table.column(column)) if cell != ""]
        if 1 < len(groups) <= min(units / 2, 10) and is_condition(table, column, unit):
            notes.append(
                f"The units differ in {name!r} ({', '.join(groups)}), and are fitted as one population. "
                f"To fit one group, pass --where '{name}={groups[0]}'."
            )
    return notes
