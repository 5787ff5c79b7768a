"""Tables that go into data frames and come out of them, with no import of any library of frames."""

import datetime
import decimal
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.arrays import is_missing
from jaxcbm._io.ages import days
from jaxcbm._io.cells import Cell, show
from jaxcbm._io.rows import ROW_LIMIT, tidy, too_large
from jaxcbm._io.tables import Held, Source

_NAME = "the table"
# A longer whole number, such as a serial number, would lose digits as a float.
_LARGEST_EXACT = 10**15
_SECOND = 1 / 86_400  # in days
_BOUNDS: dict[Cell, str] = {-1.0: "<", 1.0: ">"}


class Rows(Sequence[dict[str, Any]]):
    """A sequence of rows, each a dict. A column's name in place of an index gives the column."""

    def __init__(self, columns: Mapping[str, Sequence[Any] | np.ndarray]) -> None:
        self._columns = dict(columns)

    @staticmethod
    def columns_of(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
        return {name: [row[name] for row in rows] for name in rows[0]}

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self._columns[key].copy()  # type: ignore[union-attr]
        if isinstance(key, slice):
            return [self[at] for at in range(len(self))[key]]
        return {name: _plain(column[key]) for name, column in self._columns.items()}

    def __iter__(self) -> Iterator[dict[str, Any]]:
        lists = [each.tolist() if isinstance(each, np.ndarray) else each for each in self._columns.values()]
        return (dict(zip(self._columns, row, strict=True)) for row in zip(*lists, strict=True))

    def __repr__(self) -> str:
        return f"{len(self):,} row{'s' * (len(self) != 1)} of {', '.join(self._columns)}"


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def cell_of(value: Any) -> Cell:
    """A value of Python, NumPy, JAX or pandas as a cell. A time with a zone is taken in UTC."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]")
    if getattr(value, "shape", None) == ():
        value = None if value is np.ma.masked else value.item()
    if np.ndim(value):
        raise InputError(f"each cell of {_NAME} must hold one value, not {value!r:.60}")
    if is_missing(value):
        return ""
    if isinstance(value, datetime.datetime):
        value = value.astimezone(datetime.UTC) if value.tzinfo else value
        return datetime.datetime.combine(value.date(), value.time())
    if isinstance(value, datetime.date):
        return datetime.datetime.combine(value, datetime.time())
    if isinstance(value, numbers.Integral) and abs(int(value)) >= _LARGEST_EXACT:
        return str(value)
    return tidy(float(value) if isinstance(value, decimal.Decimal) else value)


def source_of(given: Any) -> Source:
    """A path as it is, and a data frame, a mapping of columns or a list of rows as the cells of a sheet."""
    if isinstance(given, str | os.PathLike):
        return given
    names, columns = list[Cell](), list[list[Cell]]()
    for name, column in _columns(given):
        if isinstance(column, str | Mapping) or not hasattr(column, "__len__"):
            raise InputError(f"{_NAME}: {name!r} must hold a value for each row, not {column!r:.60}")
        if len(column) > ROW_LIMIT:
            raise too_large(_NAME)
        if columns and len(column) != len(columns[0]):
            raise InputError(
                f"{_NAME}: {names[0]!r} has {len(columns[0])} rows, and {name!r} has {len(column)}"
            )
        names.append(cell_of(name))
        columns.append([cell_of(value) for value in column])
    if not columns or not columns[0]:
        raise InputError(f"{_NAME} is empty")
    headed = _as_in_a_file(list(zip(names, columns, strict=True)))
    return Held(_NAME, [list(row) for row in zip(*([name, *cells] for name, cells in headed), strict=True)])


def _columns(given: Any) -> list[tuple[Any, Any]]:
    """Each name with its column. An index that has a name is one of them."""
    if isinstance(given, Mapping):
        return list(given.items())
    if isinstance(given, Sequence) and all(isinstance(row, Mapping) for row in given):
        names = dict.fromkeys(name for row in given for name in row)
        return [(name, [row.get(name) for row in given]) for name in names]
    if hasattr(given, "columns") and hasattr(given, "reset_index"):
        levels = [name for name in given.index.names if name is not None and name not in given.columns]
        return [*((name, given.index.get_level_values(name)) for name in levels), *given.items()]
    if named := getattr(given, "columns", None) or getattr(getattr(given, "dtype", None), "names", None):
        return [(name, given[name]) for name in named]
    raise InputError(f"the readings must be a path, a data frame or a dict of columns, not {given!r:.60}")


def _as_in_a_file(headed: list[tuple[Cell, list[Cell]]]) -> list[tuple[Cell, list[Cell]]]:
    """The columns with what `read_readings` sets apart put back: the signs of limits, and the units."""
    columns, headings, dropped = dict(headed), dict[Cell, str](), set[Cell]()
    sides = set(columns.get("censored", ())) - {"", 0.0, "False"}
    if "censored" in columns and "value" in columns and sides <= set(_BOUNDS):
        dropped.add("censored")
        columns["value"][:] = [
            f"{_BOUNDS[side]}{level:.17e}" if side in sides and isinstance(level, float) else level
            for side, level in zip(columns["censored"], columns["value"], strict=True)
        ]
    elif sides:
        raise InputError(
            f"{_NAME}: 'censored' must hold -1, 0 or 1 for each reading in a column named 'value'; or else "
            "rename it, and write each limit as in '<0.5'"
        )
    if {"time", "value", "time_unit", "level_unit"} <= columns.keys():
        dropped |= {"row", "time_unit", "level_unit"}
        dropped |= {"time"} if _dates_give_ages(columns) else set()
        for name, label in ("time", "time_unit"), ("value", "level_unit"):
            if len(units := sorted(map(show, set(columns[label])))) > 1:
                raise InputError(f"{_NAME}: {label!r} holds both {units[0]!r} and {units[1]!r}; use one unit")
            headings[name] = f"{name} ({units[0]})" if units[0] else name
    return [(headings.get(name, name), cells) for name, cells in headed if name not in dropped]


def _dates_give_ages(columns: Mapping[Cell, list[Cell]]) -> bool:
    """Whether `time` only repeats the days from `installed` to `date`. If not, the user must choose."""

    def agree(age: Cell, date: Cell, new: Cell) -> bool:
        if not (isinstance(date, datetime.datetime) and isinstance(new, datetime.datetime)):
            return False
        return isinstance(age, float) and abs(days(date) - days(new) - age) < _SECOND

    has_dates = {"date", "installed"} <= columns.keys()
    return has_dates and all(map(agree, columns["time"], columns["date"], columns["installed"]))
