"""Naming each reading's unit, by one column or by several, such as a line and a point on it."""

import functools
import unicodedata
from collections.abc import Sequence

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._io.columns import Columns, role_of
from jaxcbm._io.rows import Row
from jaxcbm._io.tables import Table
from jaxcbm._model.series import Series

# A further column explains histories that zigzag if it leaves less than this share of their falls.
_FALLS_LEFT = 0.2
# Shots at one visit scatter afresh at the next. This much correlation between visits shows different units.
_PERSISTENT = 0.4


def names_in(table: Table, rows: Sequence[Row], columns: Sequence[int]) -> np.ndarray:
    """Each row's unit, as it is first spelled. With no `columns`, all rows are of one."""
    spellings: dict[tuple[str, ...], str] = {}
    names = []
    for row in rows:
        parts = [table.text(row, column) for column in columns]
        if "" in parts:
            raise table.error(row, columns[parts.index("")], "the reading has no unit; name it on every row")
        names.append(spellings.setdefault(tuple(map(_plain, parts)), " / ".join(parts) or "1"))
    return np.array(names, object)


@functools.lru_cache(2**12)
def _plain(name: str) -> str:
    """A name without what typists vary: letter case, wide or composed letters, and a closing point."""
    return unicodedata.normalize("NFKC", name).casefold().removesuffix(".")


def naming_columns(
    table: Table, columns: Columns, rows: Sequence[Row], time: np.ndarray, value: np.ndarray, *, given: bool
) -> list[int]:
    """The columns that name a unit, with more of them if those found give impossible histories.

    A column such as "point" is added unasked. Any other is left alone if it counts repeated shots.
    Otherwise the user decides, as they do if the columns were `given`.
    """
    used = {columns.time, *columns.values, *columns.units}
    spare = [
        at for at in range(len(table.names)) if at not in used and all(row.cell(at) != "" for row in rows)
    ]
    places = [at for at in spare if role_of(table.names[at]) in ("unit", "place")]
    if (
        not spare
        or not (merged := Series(names_in(table, rows, columns.units), time, value)).backward + merged.clashes
    ):
        return columns.units
    trials = [[at] for at in places] + [places] * (len(places) > 1)
    trials += [[at] for at in spare if role_of(table.names[at]) is None and merged.clashes]
    for more in trials:
        units = sorted([*columns.units, *more])
        apart = Series(names_in(table, rows, units), time, value)
        if 2 * np.count_nonzero(apart.first) > len(rows) or apart.clashes:
            continue
        is_place = more[0] in places
        if not is_place and _are_shots(merged, apart):
            break
        zigzags = (
            is_place
            and 4 * merged.backward > merged.increment.sum()
            and apart.backward < _FALLS_LEFT * merged.backward
        )
        if merged.clashes < (1 if is_place else len(rows) / 5) and not zigzags:
            continue
        if is_place and not given:
            return units
        flag = ",".join(table.names[at] or table.place(at) for at in units)
        cause = "has several readings at one time" if merged.clashes else "goes back and forth"
        advice = f"pass --unit {flag!r} if these columns together name a unit"
        if merged.clashes and not given:
            raise InputError(f"{table.path}: a unit {cause}; {advice}")
        table.notes.append(f"A unit {cause}; {advice}.")
        break
    return columns.units


def _are_shots(merged: Series, apart: Series) -> bool:
    """Whether the readings of one visit differ by errors that do not persist in the series `apart`."""
    visit = np.cumsum(merged.first | (np.diff(merged.time, prepend=0) != 0)) - 1
    errors = merged.level - (np.bincount(visit, merged.level) / np.bincount(visit))[visit]
    errors = errors[np.argsort(merged.order)][apart.order]
    return bool(np.sum((errors * np.roll(errors, 1))[~apart.first]) < _PERSISTENT * np.sum(errors**2))
