"""Ages from dates, calendar years and meters, which do not start with the unit."""

import datetime
import re
from collections.abc import Callable

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._io import measures
from jaxcbm._io.cells import numbers_in, quote, to_number
from jaxcbm._io.columns import METERS, with_role
from jaxcbm._io.dates import dates_in, to_date
from jaxcbm._io.lives import Records, renamed
from jaxcbm._io.rows import Row
from jaxcbm._io.tables import Table
from jaxcbm._model.series import are_years

DATES, YEARS, METER, AGES = "dates", "calendar years", "a meter's readings", "ages"
_EPOCH, _DAY = datetime.datetime(2000, 1, 1), datetime.timedelta(days=1)


def days(date: datetime.datetime) -> float:
    """A date as a number."""
    return (date - _EPOCH) / _DAY


def clock_of(table: Table, column: int, records: Records, start: float | None) -> str:
    """What a column of numbers holds: YEARS, METER or AGES."""
    unit = measures.standard(table.unit(column))
    if are_years(records.time) and unit in (None, "year"):
        return YEARS
    series = records.series()
    is_named = re.search(METERS, table.names[column], re.IGNORECASE) and series.time[series.first].any()
    return METER if is_named or series.is_metered(start) else AGES


def column_named(table: Table, installed: str | None) -> list[int]:
    """The columns that --installed could mean. A number is a time, and not a column's."""
    return [] if installed is None or numbers_in(installed.strip()) else table.matches(installed)


def with_ages(
    table: Table,
    column: int,
    records: Records,
    clock: str,
    installed: str | None,
    *,
    start: float | None,
    split: bool,
) -> Records:
    """The records with each time counted from its unit's installation. A note says when that was."""
    if installed is None and clock == AGES:
        return records
    counted = "Ages are days since" if clock == DATES else "Ages count from"
    if installed is None:
        if clock != DATES:
            counted = f"{quote(table.names[column])} holds {clock}, so ages count from"
        fitting = [at for at in with_role(table, "installed") if clock != METER or not table.holds_dates(at)]
        if fitting:
            return _from_column(table, fitting[0], records, clock, counted, split=split)
        if clock != DATES and not records.series().begins_new(start):
            raise _question(table, column, records, clock)
        table.notes.append(f"{counted} each unit's first reading. If it was not new then, pass --installed.")
        return _from_first(records)
    text = installed.strip()
    if column_named(table, text):
        return _from_column(table, table.named(text, "--installed"), records, clock, counted, split=split)
    if text.lower() == "first":
        table.notes.append(f"{counted} each unit's first reading.")
        return _from_first(records)
    figure, unit = measures.split_unit(text)
    if dates_in(text):
        origin = _on_clock(to_date(text, table.dates), clock, records)
    elif numbers_in(figure) and (not unit or measures.same(unit, table.unit(column))):
        origin = _on_clock(to_number(figure, table.decimal), clock, records)
    else:
        raise InputError(
            f"--installed takes a number, a date, first or a column, not {text!r}; {table.listing()}"
        )
    if origin is None:
        raise InputError(f"--installed is {text}, but {quote(table.names[column])} holds {clock}")
    table.notes += [f"{counted} {text}."] * (origin != 0 or clock == DATES)
    return _counted(table, records, np.full(len(records.time), origin), lambda row: text)


def _question(table: Table, column: int, records: Records, clock: str) -> InputError:
    row = records.rows[int(np.argmax(records.time > 0))]
    when = "the year of installation" if clock == YEARS else "the meter's reading at installation"
    seem = clock if clock == YEARS else f"{clock}, from before the unit was new"
    return table.error(
        row,
        column,
        f"{table.text(row, column)} and the rest look like {seem}, not ages; pass --installed with {when}, a "
        "column that holds it, first if each unit was new at its first reading, or 0 if they are ages",
    )


def _on_clock(moment: float | datetime.datetime, clock: str, records: Records) -> float | None:
    """A date or a number on the scale of the times, or None if it has no place there."""
    if not isinstance(moment, datetime.datetime):
        if clock != DATES:
            return moment
        return days(datetime.datetime(int(moment), 1, 1)) + 365 * (moment % 1) if are_years(moment) else None
    if clock == YEARS:  # whole years say nothing of the month
        return moment.year + (moment.timetuple().tm_yday - 1) / 365.25 * bool(np.any(records.time % 1))
    return days(moment) if clock == DATES else None


def _from_first(records: Records) -> Records:
    ages = records.time.copy()
    for index in records.members():
        ages[index] -= ages[index].min()
    return records._replace(time=ages)


def _from_column(
    table: Table, column: int, records: Records, clock: str, counted: str, *, split: bool
) -> Records:
    """A row that leaves the column empty takes its unit's latest installation before it."""
    read = table.date if table.holds_dates(column) else table.number
    origins, life = np.full(len(records.time), np.nan), np.zeros(len(records.time), int)
    for at, row in enumerate(records.rows):
        if (moment := read(row, column)) is not None:
            if (origin := _on_clock(moment, clock, records)) is None:
                raise table.error(
                    row, column, f"{quote(row.cell(column))} cannot be counted from: the times are {clock}"
                )
            origins[at] = origin
    for index in records.members():
        name, given = records.unit[index[0]], index[~np.isnan(origins[index])]
        if not len(given):
            raise table.error(records.rows[index[0]], column, f"unit {name!r} has no time of installation")
        if len(others := given[origins[given] != origins[given[0]]]) and not split:
            cause = f"unit {name!r} has another {'date' if clock == DATES else 'value'} above"
            raise table.error(records.rows[others[0]], column, f"{cause}; pass --split if it was replaced")
        known = np.unique(origins[given])
        latest = np.where(np.isnan(origins[index]), records.time[index], origins[index])
        life[index] = np.maximum(np.searchsorted(known, latest, side="right") - 1, 0)
        origins[index] = known[life[index]]
    table.notes.append(
        f"{counted} the {'date' if clock == DATES else 'value'} under {table.names[column]!r}."
    )
    records = renamed(table, records, life, "the installation changes")
    return _counted(table, records, origins, lambda row: table.text(row, column))


def _counted(table: Table, records: Records, origins: np.ndarray, shown: Callable[[Row], str]) -> Records:
    if np.any(early := records.time < origins):
        row = records.rows[int(np.argmax(early))]
        raise table.error(row, None, f"the reading is from before the installation {shown(row)}".strip())
    return records._replace(time=records.time - origins)
