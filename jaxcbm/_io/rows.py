"""Rows of cells, whatever kind of file they came from, and the limits on their number."""

import datetime
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jaxcbm._errors import LimitError
from jaxcbm._io.cells import Cell, Formatted, Uncalculated, numbers_in, split_bound
from jaxcbm._io.dates import dates_in
from jaxcbm._io.measures import split_unit
from jaxcbm._io.text import PathLike

ROW_LIMIT = 1_000_000
CELL_LIMIT = 5_000_000
COLUMN_LIMIT = 100_000
# A workbook stores a text once, however many cells hold it.
TEXT_LIMIT = 100_000_000
# The longest cell that Python's csv module reads. Excel's is a quarter of it.
LENGTH_LIMIT = 2**17
# Enough rows to see past any title.
SAMPLE = 200

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


class Row(NamedTuple):
    """A row's number as an editor or a spreadsheet shows it, and its cells up to the last that is filled."""

    number: int
    cells: list[Cell]

    def cell(self, column: int) -> Cell:
        """A cell as it stands. An empty one is ""."""
        return self.cells[column] if column < len(self.cells) else ""


def is_figure(cell: Cell) -> bool:
    """Whether the cell is a date, a number or limit with or without a unit, or a formula that gives one."""
    if isinstance(cell, Uncalculated):
        return True
    if cell == "":
        return False
    return bool(numbers_in(cell) or dates_in(cell) or numbers_in(split_unit(str(split_bound(cell)[1]))[0]))


def has_figure(cells: Iterable[Cell]) -> bool:
    """Whether any cell `is_figure`."""
    return any(map(is_figure, cells))


def filled_rows(rows: Iterable[tuple[int, list[Any]]], path: PathLike) -> list[Row]:
    """The numbered rows that are not empty, tidied."""
    filled: list[Row] = []
    size = characters = 0
    for number, values in rows:
        size += len(values)
        if size > CELL_LIMIT or len(filled) > ROW_LIMIT + SAMPLE:
            raise too_large(path)
        if len(values) > COLUMN_LIMIT and any(values[COLUMN_LIMIT:]):
            raise LimitError(f"{path}, row {number}: there are over {COLUMN_LIMIT:,} columns")
        lengths = [len(value) for value in values if isinstance(value, str)]
        if (characters := characters + sum(lengths)) > TEXT_LIMIT:
            raise LimitError(f"{path} has more than the limit of {TEXT_LIMIT:,} characters in its cells")
        if lengths and max(lengths) > LENGTH_LIMIT:
            raise LimitError(f"{path}, row {number}: a cell has over {LENGTH_LIMIT:,} characters")
        cells = [tidy(value) for value in values]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            filled.append(Row(number, cells))
    return filled


def tidy(value: Any) -> Cell:
    """A library's value as a cell. Text loses stray spaces, and a duration is a number of hours."""
    if isinstance(value, Formatted | Uncalculated | datetime.datetime):
        return value
    if isinstance(value, str):
        return " ".join((value if value.isascii() else value.translate(_INVISIBLE)).split())
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.timedelta):
        hours = value / datetime.timedelta(hours=1)
        return Formatted(hours, f"{hours:g} h", "h")
    return "" if value is None else str(value)


def listed_rows(numbers: Sequence[int]) -> str:
    """Rows for a message, as in "rows 4, 5, 9"."""
    more = f" and {len(numbers) - 5:,} more" * (len(numbers) > 5)
    return f"row{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:5]))}{more}"


def too_large(path: PathLike) -> LimitError:
    return LimitError(f"{path} has more than the limit of {ROW_LIMIT:,} rows or {CELL_LIMIT:,} cells")
