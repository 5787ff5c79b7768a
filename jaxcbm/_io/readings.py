"""Inspection records from a text file or a workbook, in any of the usual layouts."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcbm._errors import InputError, LimitError
from jaxcbm._io import ages, layouts
from jaxcbm._io.cells import is_missing, quote, show, split_bound
from jaxcbm._io.columns import (
    Columns,
    find_columns,
    is_condition,
    measure_columns,
    role_of,
    unit_columns,
    with_role,
)
from jaxcbm._io.dates import MONTH_AND_SHORT_YEAR
from jaxcbm._io.lives import Records, split_at_failures, split_at_jumps, split_at_restarts, with_stand_ins
from jaxcbm._io.naming import names_in, naming_columns
from jaxcbm._io.rows import ROW_LIMIT, Row, has_figure, is_figure, listed_rows
from jaxcbm._io.selection import conditions, select
from jaxcbm._io.status import HOW_TO_LIMIT, failed_rows, says_failed, says_undetected, status_columns
from jaxcbm._io.tables import Source, Table
from jaxcbm._io.unread import Idle, Unread
from jaxcbm._model.series import are_years

# Squares and products of numbers below this stay finite.
_LARGEST = 1e100


class Readings(NamedTuple):
    """The readings, each with the `row` of the file that it stands in.

    Attributes:
        time: The unit's age.
        value: The reading, or its limit if it is `censored`. It is NaN for a failure with no reading.
        time_unit: As the file gives it, or else "". So is `level_unit`.
        layout: A sentence on which columns were read.
        notes: Sentences on what was skipped or assumed.
        after_jump: Whether it is the first after a replacement whose time is known only roughly.
        censored: -1 where the reading lay below `value`, 1 where it lay above, and otherwise 0.
        failed: Whether the row says that the unit had failed by then.
        covariates: Each column that was asked for: numbers with NaN for a gap, or else texts with "".
        origin: The file's own time at which the unit had age 0. If it is `dated`, it is in `ages.days`.
        date_order: That of day, month and year, if it was given or the file shows it.
        unread: The lives that have no reading, if the units are `in_service`.
    """

    time: np.ndarray
    value: np.ndarray
    unit: np.ndarray
    row: np.ndarray
    time_unit: str
    level_unit: str
    layout: str
    notes: list[str]
    after_jump: np.ndarray
    censored: np.ndarray
    failed: np.ndarray
    covariates: Mapping[str, np.ndarray]
    origin: np.ndarray
    dated: bool
    date_order: str | None
    unread: list[Unread]

    def place(self, index: int) -> str:
        """Where a reading stands in the file."""
        return f"row {self.row[index]}"


def read_readings(
    path: Source,
    *,
    unit: str | Sequence[str] | None = None,
    time: str | None = None,
    value: str | None = None,
    wide: bool = False,
    across: bool = False,
    where: Sequence[str] | None = None,
    installed: str | None = None,
    split: bool = False,
    start: float | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    status: str | None = None,
    laws: Mapping[str, str | None] | None = None,
    in_service: bool = False,
) -> Readings:
    """Read the file. Each argument is the flag of `jaxcbm fit` with that name, but for the last two.

    Args:
        laws: The columns of conditions to read. One whose law is "category" holds texts, however they look.
        in_service: Whether to look for units that have no reading yet.
    """
    unit, where = [unit] if isinstance(unit, str) else list(unit or ()), where or ()
    laws = laws or {}
    if across and (wide or time or value):
        raise InputError("--across takes the times from the headings; leave out --wide, --time and --value")
    table = _open_table(path, unit, time, value, sheet=sheet, decimal=decimal, dates=dates)
    headings, lines = list(table.names), list(table.rows)

    def aside() -> list[int]:
        return [*ages.column_named(table, installed), *status_columns(table, status), *condition_columns()]

    def condition_columns() -> list[int]:
        return [table.named(name, "--covariate") for name in laws]

    columns, is_across = _arranged(table, unit, time, value, where, aside, wide=wide, across=across)
    if status is not None and (columns.is_wide or is_across):
        raise InputError(f"{path}: --status needs a row for each reading; write failed in place of a reading")
    dated = table.holds_dates(columns.time)
    order = ages.settle_dates(table, columns.time) if dated else None
    if columns.units and not where:
        table.notes += _conditions(table, columns, aside())
    if is_across:
        table.rows = table.rows + _unstacked(table, headings, lines)
    select(table, where)
    lines = table.rows
    if is_across:
        table.rows = [row for row in lines if row.cell(columns.time) != ""]
    records = _records(table, columns, status, dated=dated)
    for at in measure_columns(table):
        layouts.require_one_unit(table, {table.text(row, at) for row in records.rows})
    if dated and MONTH_AND_SHORT_YEAR.fullmatch(first := table.text(records.rows[0], columns.time)):
        table.notes.append(f"Dates such as {first!r} are read as a month and a year.")
    if not columns.is_wide:
        read = np.flatnonzero(~np.isnan(records.value))
        rows = [records.rows[at] for at in read.tolist()]
        units = naming_columns(
            table, columns, rows, records.time[read], records.value[read], given=bool(unit)
        )
        columns = columns._replace(units=units)
        records = records._replace(unit=names_in(table, records.rows, units))
    shown, records = records, with_stand_ins(records) if records.failed.any() else records

    if not dated and not are_years(records.time):
        if time is None and re.search("date|stamp", table.names[columns.time], re.IGNORECASE):
            fix = "format the column as dates, or pass --time with its name if it holds ages"
            raise table.error(records.rows[0], columns.time, f"this is not a date; {fix}")
        records = split_at_restarts(table, records, columns.time, split=split)
    clock = ages.DATES if dated else ages.clock_of(table, columns.time, records, start)
    source = ages.installation_column(table, clock, installed)
    if source is not None and table.holds_dates(source):
        ages.settle_dates(table, source, order)
    used = {row.number for row in records.rows}
    idle = Idle(table, [row for row in lines if row.number not in used], columns, records, clock, installed)
    records = ages.with_ages(
        table, columns.time, records, clock, installed, idle.fittings, order=order, start=start, split=split
    )
    after_jump = np.zeros(len(records.time), bool)
    if split:
        records, after_failure = split_at_failures(table, records)
        records, after_jump = split_at_jumps(table, records, start)
        after_jump |= after_failure
    origin = shown.time - records.time
    unread = idle.lives(records, origin, split=split) if in_service else []
    level_units = {table.unit(at) for at in columns.values}
    return Readings(
        time=records.time,
        value=shown.value,
        unit=records.unit,
        row=np.array([row.number for row in records.rows]),
        time_unit="days" if dated else table.unit(columns.time) or "years" * (clock == ages.YEARS),
        level_unit=level_units.pop() if len(level_units) == 1 else "",
        layout=columns.describe(table, across=is_across),
        notes=table.remarks(),
        after_jump=after_jump,
        censored=records.censored,
        failed=records.failed,
        covariates={
            name: _condition(table, records.rows, at, is_category=laws[name] == "category")
            for name, at in zip(laws, condition_columns(), strict=True)
        },
        origin=origin,
        dated=dated,
        date_order=order,
        unread=unread,
    )


def _open_table(
    path: Source, unit: list[str], time: str | None, value: str | None, **spelling: str | None
) -> Table:
    """The table of readings. The columns that the user named help to find its header."""
    given = {name.casefold() for name in (*unit, time, value) if name and not name.isdecimal()}
    return Table(
        path,
        is_name=lambda name: name.casefold() in given or role_of(name) is not None,
        figures_in=int(time) - 1 if time and time.isdecimal() and int(time) else None,
        **spelling,
    )


def _arranged(
    table: Table,
    unit: list[str],
    time: str | None,
    value: str | None,
    where: Sequence[str],
    aside: Callable[[], list[int]],
    *,
    wide: bool,
    across: bool,
) -> tuple[Columns, bool]:
    """Bring the table into plain form. Returns its columns, and whether the times were its headings.

    `aside` gives the columns that have another use, once the table has its form.
    """
    layouts.drop_side_block(
        table, [at for name in (*unit, time, value) if name for at in table.matches(name)]
    )
    named = unit_columns(table, unit)
    naming = named or [*with_role(table, "unit"), *with_role(table, "place")]
    if not wide and layouts.fill_down(table, naming):
        layouts.fill_down(table, conditions(table, where).keys() - naming)
    headings = {} if wide or time or value else layouts.time_headings(table, asked=across)
    if headings:
        unit = [table.names[at] or "unit" for at in named] or unit
        layouts.stack(table, headings)
        if not table.rows:
            raise InputError(f"{table.path} holds no readings")
        time, value = table.names[-2:]
    else:
        layouts.require_header(table)
    return find_columns(table, unit, time, value, wide, [*aside(), *measure_columns(table)]), bool(headings)


def _unstacked(table: Table, headings: list[str], lines: list[Row]) -> list[Row]:
    """The `lines` with no reading under their times, in the columns that the table has now."""
    labels = [headings.index(name) if name in headings else 0 for name in table.names[:-2]]
    read = {row.number for row in table.rows}
    return [Row(row.number, [row.cell(at) for at in labels]) for row in lines if row.number not in read]


def _records(table: Table, columns: Columns, status: str | None, *, dated: bool) -> Records:
    """The readings that are there. In a wide table, each has its column's name for its unit."""
    found, used = [], {columns.time, *columns.values, *columns.units}
    spare = [at for at in range(len(table.names)) if at not in used and not columns.is_wide]
    failures = failed_rows(table, status, columns.values, spare)
    for place, row in enumerate(table.rows):
        levels = [
            (at, entry)
            for at in columns.values
            if (entry := _entry(table, row, at, failed=place in failures))
        ]
        if not levels:
            table.skipped["without a reading"] += 1
            continue
        date = table.date(row, columns.time) if dated else None
        time = table.number(row, columns.time) if not dated else date and ages.days(date)
        if not isinstance(time, float):
            raise table.error(row, columns.time, "the reading has no time")
        for at, number in (columns.time, time), *((at, entry[0]) for at, entry in levels):
            if abs(number) >= _LARGEST:
                raise table.error(row, at, f"{quote(row.cell(at))} is too large a number")
        found += [(row, table.names[at], time, *entry) for at, entry in levels]
        if len(found) > ROW_LIMIT:
            raise LimitError(f"{table.path} has more than the limit of {ROW_LIMIT:,} readings")
    if all(np.isnan(each[3]) for each in found):
        raise InputError(f"{table.path} holds no readings")
    if blank := [
        row.number for row in table.rows if any(says_undetected(row.cell(at)) for at in columns.values)
    ]:
        table.notes.append(f"The word in {listed_rows(blank)} is taken for no reading; {HOW_TO_LIMIT}.")
    rows, units, *numbers = zip(*found, strict=True)
    if columns.is_wide:
        _check_wide(table, columns)
        layouts.note_gaps(table, len({row.number for row in rows}) * len(columns.values) - len(found))
    return Records(rows, np.array(units, object), *map(np.array, numbers))


def _entry(table: Table, row: Row, column: int, *, failed: bool) -> tuple[float, int, bool] | None:
    """A cell's `value`, `censored` and `failed`, or None if it says nothing."""
    if says_failed(cell := row.cell(column)):
        return np.nan, 0, True
    try:
        level = table.number(row, column, or_limit=True)
    except InputError as error:
        is_word = says_undetected(cell) or not re.search(r"[\d#]", show(cell))
        if is_word and str(error).endswith("is not a number"):
            raise InputError(f"{error}; {HOW_TO_LIMIT}") from None
        raise
    if level is None:
        return (np.nan, 0, True) if failed else None
    return level, split_bound(cell)[0], failed


def _condition(table: Table, rows: Sequence[Row], column: int, *, is_category: bool) -> np.ndarray:
    """Each row's value of a covariate: numbers if most of the column's are, and otherwise texts."""
    cells = [row.cell(column) for row in rows if not is_missing(row.cell(column))]
    if is_category or 2 * sum(map(is_figure, cells)) <= len(cells):
        return np.array([table.text(row, column) for row in rows], object)
    return np.array([table.number(row, column) for row in rows], float)


def _check_wide(table: Table, columns: Columns) -> None:
    for column in columns.values:
        table.named(table.names[column], "a unit")  # no two may share a name
    layouts.require_one_unit(table, map(table.unit, columns.values))
    read = {columns.time, *columns.values, *with_role(table, "installed")}
    unread = [at for at, name in enumerate(table.names) if name and at not in read]
    for at in unread:
        if all(says_undetected(cell) or is_missing(cell) for cell in table.column(at)):
            for row in table.rows:
                _entry(table, row, at, failed=False)  # refuses a unit that only ever reads ND
    for what, has_numbers in ("the totals or averages", True), ("the columns with no numbers", False):
        if names := [quote(table.names[at]) for at in unread if has_figure(table.column(at)) == has_numbers]:
            table.notes.append(f"Left out {what}: {', '.join(names)}.")


def _conditions(table: Table, columns: Columns, aside: list[int]) -> list[str]:
    """A warning for each column that splits the units into a few groups, which the fit would pool."""
    notes, units = [], len(set(zip(*map(table.column, columns.units), strict=True)))
    for column, name in enumerate(table.names):
        if (
            column in (columns.time, *columns.values, *columns.units, *aside)
            or not name
            or role_of(name) == "installed"
        ):
            continue
        groups = [show(cell) for cell in dict.fromkeys(table.column(column)) if cell != ""]
        if 1 < len(groups) <= min(units / 2, 10) and is_condition(table, column, columns.units):
            notes.append(
                f"The units differ in {name!r} ({', '.join(groups)}), and are fitted as one population. "
                f"To fit one group, pass --where '{name}={groups[0]}', and to fit the effect, "
                f"--covariate {name!r}."
            )
    return notes
