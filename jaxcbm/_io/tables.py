"""A table with named columns, from a CSV or xlsx file as people really save it."""

import datetime
import statistics
from collections import Counter
from collections.abc import Callable
from functools import cache, cached_property
from typing import TypeVar

from jaxcbm._errors import InputError
from jaxcbm._io import cells
from jaxcbm._io.cells import Cell
from jaxcbm._io.sheets import SAMPLE, Row, has_figure, read_rows
from jaxcbm._io.text import PathLike

DECIMAL_MARKS = {"point": ".", "comma": ","}
T = TypeVar("T")


class Table:
    """The rows under a header. Cells are converted one at a time, so a bad one need not stop the rest.

    Attributes:
        names: The header, trimmed, in the file's own letter case. A column with no name has "".
        rows: Each has its `.number` in the file.
        skipped: How many rows were left out, by reason.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        is_name: Callable[[str], bool] = lambda name: False,
        sheet: str | None = None,
        decimal: str | None = None,
        dates: str | None = None,
    ) -> None:
        """Read the file. The last three arguments answer to the flags that messages name.

        Args:
            is_name: Whether a text is a column name that the caller knows. It helps to find the header.
            sheet: The sheet of a workbook, if several hold a table.
            decimal: "point" or "comma", if the file does not show which.
            dates: "day-first" or "month-first", if the file does not show which.
        """
        self.path = path
        rows, self._delimiter = read_rows(path, sheet)
        if not rows:
            raise InputError(f"{path} is empty")
        top = _find_header(rows[:SAMPLE], is_name)
        header = rows[top]
        if all(has_figure([cell]) for cell in header.cells):
            raise InputError(
                f"{path}, row {header.number}: there is no header; name the columns above this row"
            )
        self.names = [cells.show(cell) for cell in header.cells]
        self.names[0] = self.names[0].removeprefix("# ")
        body = [row for row in rows[top + 1 :] if row.cells != header.cells]
        self.rows = [row for row in body if len(row.cells) > 1 or not str(row.cells[0]).startswith("# ")]
        if not self.rows:
            raise InputError(f"{path} has no rows under its header, which is row {header.number}")
        self.skipped = +Counter(
            {
                "above the header": header.number - 1,
                "empty": rows[-1].number - header.number - len(rows[top + 1 :]),
                "repeating the header": len(rows[top + 1 :]) - len(body),
                "with a comment": len(body) - len(self.rows),
            }
        )
        self._decimal, self._dates = DECIMAL_MARKS[decimal] if decimal else None, dates
        self._mark, self._date_order = cache(self._find_mark), cache(self._find_date_order)

    def cell(self, row: Row, column: int) -> Cell:
        """A cell as it stands: text, or a workbook's number or date. An empty one is ""."""
        return row.cells[column] if column < len(row.cells) else ""

    def column(self, column: int) -> list[Cell]:
        """Every row's `cell`."""
        return [self.cell(row, column) for row in self.rows]

    def text(self, row: Row, column: int) -> str:
        """A cell as text."""
        return cells.show(self.cell(row, column))

    def number(self, row: Row, column: int) -> float | None:
        """A cell's number, or None if it is missing. Otherwise InputError names the row and the cause."""

        def convert(cell: Cell) -> float:
            if self._decimal is None and len(values := set(cells.numbers_in(cell).values())) == 1:
                return cells.finite(cell, values.pop())
            return cells.to_number(cell, self._decimal or self._mark(column), strict=bool(self._decimal))

        return self._converted(row, column, convert)

    def date(self, row: Row, column: int) -> datetime.datetime | None:
        """A cell's date, or None if it is missing. Otherwise InputError names the row and the cause."""
        return self._converted(row, column, lambda cell: cells.to_date(cell, self._date_order(column)))

    def error(self, row: Row, column: int | None, cause: str) -> InputError:
        """An error about a cell, or a whole row."""
        name = "" if column is None else f", column {cells.quote(self.names[column] or str(column + 1))}"
        return InputError(f"{self.path}, row {row.number}{name}: {cause}")

    def _converted(self, row: Row, column: int, convert: Callable[[Cell], T]) -> T | None:
        # In a workbook, a remark beside the table shifts nothing.
        if len(row.cells) > len(self.names) and self._delimiter is not None:
            hint = "; a number with a comma in it needs quotes" if self._delimiter == "," else ""
            raise self.error(row, None, f"{len(row.cells)} cells stand under {len(self.names)} names{hint}")
        cell = self.cell(row, column)
        try:
            return None if cells.is_missing(cell) else convert(cell)
        except InputError as error:
            raise self.error(row, column, str(error)) from None

    @cached_property
    def _marks_shown(self) -> list[set[str]]:
        return [cells.marks_shown(self.column(column)) for column in range(len(self.names))]

    def _find_mark(self, column: int) -> str | None:
        """The decimal mark that the column shows, or else the rest of the file."""
        marks = self._marks_shown[column] or set().union(*self._marks_shown)
        texts = [cell for cell in self.column(column) if isinstance(cell, str)]
        if not marks and self._delimiter == "," and not any("," in text for text in texts):
            return "."
        if len(marks) != 1:
            return None
        (mark,) = marks
        doubtful = [text for text in texts if len(set(cells.numbers_in(text).values())) > 1]
        return mark if all(mark in text for text in doubtful) or cells.groups_thousands(texts, mark) else None

    def _find_date_order(self, column: int) -> str | None:
        """The order of day and month in the first cell that can be read in only one way."""
        readings = map(cells.dates_in, dict.fromkeys(self.column(column)))
        return self._dates or next((order for dates in readings if len(dates) == 1 for order in dates), None)


def describe_skipped(skipped: Counter[str]) -> str:
    """A sentence on the rows that were left out."""
    total = skipped.total()
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items())
    return f"Skipped {total:,} row{'s' * (total != 1)}: {reasons}."


def _find_header(rows: list[Row], is_name: Callable[[str], bool]) -> int:
    """The first row as wide as the table, unless a row that is more like a header soon follows it."""

    def known(at: int) -> int:
        return sum(isinstance(cell, str) and is_name(cell) for cell in rows[at].cells)

    def filled(row: Row) -> int:
        return len(row.cells) - row.cells.count("")

    usual = statistics.median_low(map(filled, rows[len(rows) // 2 :]))
    # A header may leave its corner empty, and a row with decimal commas may be split too often.
    wide = [
        at
        for at, row in enumerate(rows)
        if (len(row.cells) >= usual and filled(row) >= max(usual - 1, min(usual, 2))) or known(at) > 1
    ]
    header, figures = wide[0], 0
    for at in wide[1:]:
        is_words = not has_figure(rows[at].cells)
        # Lines such as "Operator:, Ann" and "Temperature, 80" may stand above the header.
        is_label = has_figure(rows[header].cells) or str(rows[header].cells[0]).endswith(":")
        is_rival = is_words and (figures == 0 or is_label) and rows[at].cells != rows[header].cells
        if known(at) + is_rival > known(header) and at < len(rows) - 1:
            header, figures = at, 0
        elif (figures := figures + (not is_words)) == 3:
            break
    return header
