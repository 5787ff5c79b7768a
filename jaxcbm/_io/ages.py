"""Ages from dates, calendar years and meters, which do not start with the unit."""

import datetime
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._io import measures
from jaxcbm._io.cells import numbers_in, quote, to_number
from jaxcbm._io.columns import METERS, with_role
from jaxcbm._io.dates import dates_in, depends_on, orders_of, question, to_date
from jaxcbm._io.lives import Records, renamed
from jaxcbm._io.rows import Row
from jaxcbm._io.tables import Table
from jaxcbm._model.series import are_years

DATES, YEARS, METER, AGES = "dates", "calendar years", "a meter's readings", "ages"
_EPOCH, _DAY = datetime.datetime(2000, 1, 1), datetime.timedelta(days=1)


def days(date: datetime.datetime) -> float:
    """A date as a number."""
    return (date - _EPOCH) / _DAY


def dates(numbers: np.ndarray) -> np.ndarray:
    """Such numbers as dates again, to the millisecond."""
    return np.datetime64(_EPOCH, "ms") + np.round(numbers * _DAY.total_seconds() * 1000).astype("m8[ms]")


def settle_dates(table: Table, column: int, usual: str | None = None) -> str | None:
    """Settle a column's order of day, month and year, or ask for it. A note says what was assumed.

    Returns the order if it tells day from month, so that it can be the `usual` one of other dates.
    """
    if table.dates:
        return table.dates
    possible, orders = orders_of(cells := table.column(column), usual)
    if not orders:
        table.date_orders[column] = "day-first"  # any will do, and the table need not look again
        return None
    if len(orders) > 1:
        row = next(row for row in table.rows if depends_on(row.cell(column), orders))
        raise table.error(row, column, question(row.cell(column), orders))
    table.date_orders[column] = order = orders[0]
    if order != usual and len(possible) > 1:
        cell = next(cell for cell in cells if depends_on(cell, possible))
        date, flags = to_date(cell, order), " or ".join(f"--dates {other}" for other in possible[1:])
        table.notes.append(f"{quote(cell)} is read as {date.day} {date:%B %Y}. If it is not, pass {flags}.")
    return order if any(depends_on(cell, ("day-first", "month-first")) for cell in cells) else None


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


def installation_column(table: Table, clock: str, installed: str | None) -> int | None:
    """The column that ages count from, if there is one."""
    if installed is not None:
        return table.named(installed.strip(), "--installed") if column_named(table, installed) else None
    fitting = [at for at in with_role(table, "installed") if clock != METER or not table.holds_dates(at)]
    return fitting[0] if fitting and clock != AGES else None


def installations(table: Table, rows: Sequence[Row], column: int, clock: str, records: Records) -> np.ndarray:
    """Each row's installation on the scale of the times, or NaN where it gives none."""
    read = table.date if table.holds_dates(column) else table.number
    origins = np.full(len(rows), np.nan)
    for at, row in enumerate(rows):
        if (moment := read(row, column)) is not None:
            if (origin := _on_clock(moment, clock, records)) is None:
                raise table.error(
                    row, column, f"{quote(row.cell(column))} cannot be counted from: the times are {clock}"
                )
            origins[at] = origin
    return origins


def installed_again(table: Table, row: Row, column: int, name: str) -> InputError:
    """The question about a unit whose installation changes in this row."""
    cause = f"unit {quote(name)} has another {'date' if table.holds_dates(column) else 'value'} above"
    return table.error(row, column, f"{cause}; pass --split if it was replaced")


def with_ages(
    table: Table,
    column: int,
    records: Records,
    clock: str,
    installed: str | None,
    fittings: Mapping[str, Mapping[float, Row]],
    *,
    order: str | None,
    start: float | None,
    split: bool,
) -> Records:
    """The records with each time counted from its unit's installation. A note says when that was.

    `fittings` are each unit's installations that stand in rows with no reading, and `order` is that of
    the times if they are dates.
    """
    if installed is None and clock == AGES:
        return records
    counted = "Ages are days since" if clock == DATES else "Ages count from"
    if installed is None and clock != DATES:
        counted = f"{quote(table.names[column])} holds {clock}, so ages count from"
    if (source := installation_column(table, clock, installed)) is not None:
        what = "date" if clock == DATES else "value"
        table.notes.append(f"{counted} the {what} under {table.names[source]!r}.")
        return _from_column(table, source, records, clock, fittings, split=split)
    if installed is None:
        if clock != DATES and not records.series().begins_new(start):
            raise _question(table, column, records, clock)
        table.notes.append(f"{counted} each unit's first reading. If it was not new then, pass --installed.")
        return _from_first(records)
    text = installed.strip()
    if text.lower() == "first":
        table.notes.append(f"{counted} each unit's first reading.")
        return _from_first(records)
    figure, unit = measures.split_unit(text)
    if dates_in(text):
        origin = _on_clock(to_date(text, table.dates, order), clock, records)
    elif numbers_in(figure) and (not unit or measures.same(unit, table.unit(column))):
        origin = _on_clock(to_number(figure, table.decimal), clock, records)
    else:
        raise InputError(
            f"--installed takes a number, a date, first or a column, not {quote(text)}; {table.listing()}"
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
    table: Table,
    column: int,
    records: Records,
    clock: str,
    fittings: Mapping[str, Mapping[float, Row]],
    *,
    split: bool,
) -> Records:
    """A row that leaves the column empty takes its unit's latest installation before it."""
    origins, life = (
        installations(table, records.rows, column, clock, records),
        np.zeros(len(records.time), int),
    )
    for index in records.members():
        name, given = records.unit[index[0]], index[~np.isnan(origins[index])]
        unread = fittings.get(name, {})
        stated = {**unread, **{origins[at]: records.rows[at] for at in given[::-1]}}
        if not stated:
            cause = f"unit {quote(name)} has no time of installation"
            raise table.error(records.rows[index[0]], column, cause)
        known = np.array(sorted(stated))
        latest = np.where(np.isnan(origins[index]), records.time[index], origins[index])
        place = np.searchsorted(known, latest, side="right") - 1
        # A reading at the very time of a fitting that stands below it is the old unit's last.
        place -= [
            time in unread and np.isnan(origins[at]) and records.rows[at].number < unread[time].number
            for at, time in zip(index, latest, strict=True)
        ]
        origins[index] = known[np.maximum(place, 0)]
        used, life[index] = np.unique(origins[index], return_inverse=True)
        if len(used) > 1 and not split:
            raise installed_again(table, sorted(stated[origin] for origin in used)[1], column, name)
    records = renamed(table, records, life, "the installation changes")
    return _counted(table, records, origins, lambda row: table.text(row, column))


def _counted(table: Table, records: Records, origins: np.ndarray, shown: Callable[[Row], str]) -> Records:
    if np.any(early := records.time < origins):
        row = records.rows[int(np.argmax(early))]
        raise table.error(row, None, f"the reading is from before the installation {shown(row)}".strip())
    return records._replace(time=records.time - origins)
