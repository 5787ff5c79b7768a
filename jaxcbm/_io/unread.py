"""The units that a file names and holds no reading of. A fit skips them, and a work list must not."""

import contextlib
import math
from typing import Any

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._io import ages
from jaxcbm._io.columns import role_of
from jaxcbm._io.lives import Records
from jaxcbm._io.naming import names_in
from jaxcbm._io.readings import Readings, arranged, open_table
from jaxcbm._io.selection import select
from jaxcbm._io.status import status_columns
from jaxcbm._io.tables import Table
from jaxcbm._io.text import PathLike


def unread_units(path: PathLike, readings: Readings, **options: Any) -> list[tuple[str, float, float]]:
    """Each one's name, and the file's times at its age 0 and at its last row, or NaN for those unknown."""
    if not readings.notes:  # nothing was skipped
        return []
    unit, time, value, installed = map(options.get, ("unit", "time", "value", "installed"))
    units, where = [unit] if unit else [], options.get("where") or ()
    spelling = {name: options.get(name) for name in ("sheet", "decimal", "dates")}
    table = open_table(path, units, time, value, **spelling)
    headings, rows = list(table.names), list(table.rows)

    def aside() -> list[int]:
        conditions = [at for name in readings.covariates for at in table.matches(name)]
        return [
            *ages.column_named(table, installed),
            *status_columns(table, options.get("status")),
            *conditions,
        ]

    layout = {name: bool(options.get(name)) for name in ("wide", "across")}
    columns, is_across = arranged(table, units, time, value, where, aside, **layout)
    shared = readings.origin[0] if np.ptp(readings.origin) == 0 else math.nan
    if columns.is_wide:
        empty = [name for at, name in enumerate(table.names) if name and set(table.column(at)) == {""}]
        return [
            (name, shared, (readings.origin + readings.time).max()) for name in empty if not role_of(name)
        ]
    naming = columns.units
    if is_across:  # its empty rows are gone from the table
        naming = [headings.index(table.names[at]) if table.names[at] in headings else 0 for at in naming]
        table.names, table.rows = headings, rows
    select(table, where)
    rows, read = [row for row in table.rows if all(row.cell(at) != "" for at in naming)], set(readings.row)
    names = names_in(table, rows, naming)
    found = []
    for name in sorted(
        set(names) - {name for name, row in zip(names, rows, strict=True) if row.number in read}
    ):
        own, origin, last = [rows[at] for at in np.flatnonzero(names == name)], shared, math.nan
        with contextlib.suppress(InputError):
            if not is_across and (times := _times(table, own, columns.time, dated=readings.dated)):
                last = max(times.values())
                if readings.dated:
                    blank = np.zeros(len(times))
                    timed = [own[at] for at in times]
                    records = Records(
                        timed, np.full(len(times), name), np.array([*times.values()]), blank, blank, blank > 0
                    )
                    counted = ages.with_ages(
                        table, columns.time, records, ages.DATES, installed, start=None, split=False
                    )
                    origin = last - counted.time.max()
        found.append((name, origin, last))
    return found


def _times(table: Table, rows: list[Any], column: int, *, dated: bool) -> dict[int, float]:
    """The time of each row that has one."""
    cells = (table.date(row, column) if dated else table.number(row, column) for row in rows)
    return {
        at: cell if isinstance(cell, float) else ages.days(cell)
        for at, cell in enumerate(cells)
        if cell is not None
    }
