"""A table with named columns, from a text file or a workbook as people really save it."""

import dataclasses
import datetime
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache
from typing import TypeVar

from jaxcbm._errors import InputError, LimitError
from jaxcbm._io import cells, measures
from jaxcbm._io.cells import Cell, Formatted, Uncalculated, quote
from jaxcbm._io.dates import dates_in, order_shown, to_date
from jaxcbm._io.delimited import delimited_rows
from jaxcbm._io.header import find_header, gives_units, joined, with_units
from jaxcbm._io.rows import CELL_LIMIT, SAMPLE, Row, filled_rows, is_figure, listed_rows
from jaxcbm._io.summaries import summary_rows
from jaxcbm._io.text import PathLike, decode, read_bytes
from jaxcbm._io.workbooks import is_workbook, workbook_rows

SIZE_LIMIT = 32 * 2**20
# Columns are walked in full, so the empty cells that end short rows take time too.
_GRID_LIMIT = 4 * CELL_LIMIT
# The rows of a data frame count from 0, so this is the number of its headings.
_HEADINGS = -1
DECIMAL_MARKS = {"point": ".", "comma": ","}
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Held:
    """A table in memory, with a `name` for messages: a file's bytes, or headings and then rows."""

    name: str
    content: bytes | list[list[Cell]] = dataclasses.field(repr=False)

    def __str__(self) -> str:
        return self.name


Source = PathLike | Held


class Table:
    """The rows under a header. Cells are converted one at a time, so a bad one need not stop the rest.

    Attributes:
        names: The header, trimmed, in the file's own letter case. A column with no name has "".
        header: The header's row, or None if there is none. The names are then the columns' numbers.
        rows: Each has its `.number` in the file.
        skipped: How many rows were left out, by reason.
        notes: Other sentences on how the file was read.
        date_orders: The order of day, month and year in each column for which a caller has settled it.
    """

    def __init__(
        self,
        path: Source,
        *,
        is_name: Callable[[str], bool] = lambda name: False,
        figures_in: int | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        dates: str | None = None,
    ) -> None:
        """Read the file. The last three arguments answer to the flags that messages name.

        Args:
            is_name: Whether a text is a column name that the caller knows. It helps to find the header.
            figures_in: A column of numbers or dates. If its heading is one too, there is no header.
            sheet: The sheet of a workbook, if several hold a table.
            decimal: "point" or "comma", if the file does not show which.
            dates: "day-first", "month-first" or "year-first", if the file does not show which.
        """
        self.path, self.dates, self.decimal = path, dates, DECIMAL_MARKS[decimal] if decimal else None
        rows, self._delimiter, self.notes = _read_rows(path, sheet)
        if not rows:
            raise InputError(f"{path} is empty")
        top = 0 if rows[0].number == _HEADINGS else find_header(rows[:SAMPLE], is_name)
        self.skipped = +Counter(
            {
                "above the header": rows[top].number - 1,
                "empty": rows[-1].number - rows[top].number - len(rows[top + 1 :]),
            }
        )
        has_header = figures_in is None or not is_figure(rows[top].cell(figures_in))
        self._margin, body = _without_margin(rows[top:])
        self.header = body[0] if has_header else None
        names, self.rows = self._split_off_header(body)
        if len(names) * len(self.rows) > _GRID_LIMIT:
            raise LimitError(
                f"{path} has {len(names):,} columns and {len(self.rows):,} rows, which is over the limit of "
                f"{_GRID_LIMIT:,} cells with the empty ones; remove the columns that are not needed"
            )
        self._skip("with a comment", lambda row: len(row.cells) == 1 and str(row.cells[0]).startswith("# "))
        self._skip("of dashes", lambda row: not any(str(cell).strip("-–—=") for cell in row.cells))
        if not self.rows:
            raise InputError(f"{path} has no rows under its header, which is row {rows[top].number}")
        if summaries := summary_rows(self.rows, len(names)):
            self.rows = [row for row in self.rows if row.number not in summaries]
            labels = ", ".join(list(dict.fromkeys(summaries.values()))[:5])
            self.notes.append(f"Skipped the totals or averages in {listed_rows(list(summaries))} ({labels}).")
        self.reshape(names, self.rows)

    def _split_off_header(self, rows: list[Row]) -> tuple[list[str], list[Row]]:
        if self.header is None:
            return [self.place(at) for at in range(max(len(row.cells) for row in rows[:2]))], rows
        height = 1
        if len(rows) > 2 and not gives_units(self.header, rows[1], rows[2:SAMPLE]):
            both = joined(self.header, rows[1])
            self.header, height = both or self.header, 2 if both else 1
        self.names = names = list(map(cells.show, self.header.cells))
        for at in range(len(names)):
            self._calculated(self.header, at)
        if len(rows) > height + 1 and gives_units(self.header, rows[height], rows[height + 1 : SAMPLE]):
            names, height = with_units(self.header, rows[height]), height + 1
        names[0], self.rows = names[0].removeprefix("# "), rows[height:]
        headings = [row.cells for row in rows[:height]]
        self._skip("repeating the header", lambda row: row.cells in headings)
        return names, self.rows

    def _skip(self, reason: str, is_idle: Callable[[Row], bool]) -> None:
        kept = [row for row in self.rows if not is_idle(row)]
        self.skipped += Counter({reason: len(self.rows) - len(kept)})
        self.rows = kept

    def reshape(self, names: list[str], rows: list[Row]) -> None:
        """Take these names and rows. What the columns show of their spelling is worked out afresh."""
        self.names, self.rows = names, rows

        def column(at: int) -> list[Cell]:
            return [cells.split_bound(row.cell(at))[1] for row in rows]

        # These keep to the rows given here, so rows that are left out later still settle the spelling.
        self._stated = cache(lambda at: _stated_unit(names[at], column(at)))
        self._parts = cache(lambda at: [_parts(cell, self._stated(at)) for cell in column(at)])
        self.date_orders: dict[int, str] = {}
        self._date_order = cache(lambda at: self.dates or self.date_orders.get(at) or order_shown(column(at)))
        self._marks_shown = cache(lambda at: cells.marks_shown(figure for figure, _ in self._parts(at)))
        self._all_marks = cache(lambda: set[str]().union(*map(self._marks_shown, range(len(names)))))
        self._mark, self._units = cache(self._find_mark), cache(self._count_units)
        self._by_name = cache(self._index_names)

    def remarks(self) -> list[str]:
        """Sentences on what was skipped or assumed."""
        return [describe_skipped(self.skipped)] * bool(self.skipped) + self.notes

    def named(self, name: str, flag: str) -> int:
        """The column with this name, in any letter case and with or without its unit, or with this number."""
        if len(found := self.matches(name)) != 1:
            cause = "several columns are" if found else "no column is"
            raise InputError(f"{self.path}: {cause} named {name!r} ({flag}); {self.listing()}")
        return found[0]

    def matches(self, name: str) -> list[int]:
        """The columns that `named` could mean."""
        return list(self._by_name().get(" ".join(name.split()).casefold(), ()))

    def place(self, column: int) -> str:
        """A column's number in the file."""
        return str(self._margin + column + 1)

    def listing(self) -> str:
        """The columns' names, for a message."""
        return f"the columns are {', '.join(map(quote, self.names[:30]))}{' …' * (len(self.names) > 30)}"

    def column(self, column: int) -> list[Cell]:
        """Every row's cell."""
        return [row.cell(column) for row in self.rows]

    def text(self, row: Row, column: int) -> str:
        """A cell as the file shows it."""
        return cells.show(self._calculated(row, column))

    def unit(self, column: int) -> str:
        """The unit of measure that the heading states, or else that most cells bear, or else ""."""
        stated = measures.unit_in(self.names[column])
        usual = next(iter(self._units(column).most_common(1)), [""])[0]
        return stated if measures.standard(stated) else usual or stated

    def number(self, row: Row, column: int, *, or_limit: bool = False) -> float | None:
        """A cell's number in its column's `unit`, or None if it is missing. InputError names any fault.

        With `or_limit`, a cell such as <0.5 gives its limit.
        """
        value, unit = self.quantity(row, column, or_limit=or_limit)
        if not value or not any(self._units(column)):
            return value
        usual, cell = self.unit(column), row.cell(column)
        if unit and not measures.same(unit, usual):
            others = f"in {usual}" if usual else "bare numbers"
            raise self.error(
                row, column, f"{quote(cell)} is in {unit}, and the others are {others}; use one unit"
            )
        if (
            not unit
            and "%" in self._units(column)
            and (isinstance(cell, float) or "%" not in self.names[column])
        ):
            raise self.error(row, column, f"{quote(cell)} stands among per cents; write them all in one way")
        return value

    def quantity(self, row: Row, column: int, *, or_limit: bool = False) -> tuple[float | None, str]:
        """A cell's number, and the unit that the cell itself bears, whatever the others do."""

        def convert(cell: Cell) -> tuple[float, str]:
            cell = cells.split_bound(cell)[1] if or_limit else cell
            if not (values := cells.numbers_in(cell)) and dates_in(cell):
                raise InputError(f"{quote(cell)} is a date, not a number")
            figure, unit = _parts(cell, "" if values else self._stated(column))
            if self.decimal is None and len(set(values.values())) == 1:
                return cells.finite(cell, float(values.popitem()[1])), unit
            mark = self.decimal or self._mark(column)
            return float(cells.to_number(figure, mark, strict=bool(self.decimal))), unit

        return self._converted(row, column, convert) or (None, "")

    def date(self, row: Row, column: int) -> datetime.datetime | None:
        """A cell's date, or None if it is missing. Otherwise InputError names the row and the cause."""
        return self._converted(row, column, lambda cell: to_date(_spaced(cell), self._date_order(column)))

    def holds_dates(self, column: int) -> bool:
        """Whether the column has more dates than numbers. 20210324, 202103 and 03.2021 may be either."""
        sample = [cell for cell in self.column(column) if cell != ""][:SAMPLE]
        is_plain = len(set(sample)) > 3 and all(dates_in(_spaced(cell)) for cell in sample)
        if is_plain or re.search("date|datum|day|month", self.names[column], re.IGNORECASE):
            sample = list(map(_spaced, sample))
        return sum(map(bool, map(dates_in, sample))) > sum(map(bool, map(cells.numbers_in, sample)))

    def error(self, row: Row, column: int | None, cause: str) -> InputError:
        """An error about a cell, or a whole row."""
        name = "" if column is None else f", column {quote(self.names[column] or self.place(column))}"
        return InputError(f"{self.path}, row {row.number}{name}: {cause}")

    def require_aligned(self, row: Row) -> None:
        """Refuse a row that a stray delimiter has shifted. A remark past an empty cell shifts nothing."""
        if self._delimiter is not None and row.cell(len(self.names)) != "":
            hint = "; a number with a comma in it needs quotes" if self._delimiter == "," else ""
            raise self.error(row, None, f"{len(row.cells)} cells stand under {len(self.names)} names{hint}")

    def _calculated(self, row: Row, column: int) -> Cell:
        if isinstance(cell := row.cell(column), Uncalculated):
            fix = "open the workbook in a spreadsheet program, recalculate it and save it"
            raise self.error(row, column, f"the formula {quote(cell)} was never calculated; {fix}")
        return cell

    def _converted(self, row: Row, column: int, convert: Callable[[Cell], T]) -> T | None:
        self.require_aligned(row)
        cell = self._calculated(row, column)
        try:
            return None if cells.is_missing(cell) else convert(cell)
        except InputError as error:
            raise self.error(row, column, str(error)) from None

    def _index_names(self) -> dict[str, list[int]]:
        """The columns under each spelling. A whole name outranks one without its unit, and both a number."""
        titles = [title.casefold() for title in self.names]
        index: dict[str, list[int]] = {}
        for spelled in map(self.place, range(len(titles))), map(measures.without_unit, titles), titles:
            columns = defaultdict(list)
            for at, title in enumerate(spelled):
                columns[title].append(at)
            index |= columns
        return index

    def _count_units(self, column: int) -> Counter[str]:
        """How many numbers bear each unit, under its first spelling. A 0 needs none. Units win a tie."""
        parts = Counter(self._parts(column))
        if not any(unit for _, unit in parts):
            return Counter()
        units, spellings = Counter[str](), dict[str, str]()
        for (figure, unit), count in sorted(parts.items(), key=lambda item: not item[0][1]):
            if any(cells.numbers_in(figure).values()):
                units[spellings.setdefault(measures.standard(unit) or unit, unit)] += count
        return units

    def _find_mark(self, column: int) -> str | None:
        """The decimal mark that the column shows, or else the rest of the file."""
        marks = self._marks_shown(column) or self._all_marks()
        texts = [figure for figure, _ in self._parts(column) if isinstance(figure, str)]
        if not marks and self._delimiter == "," and not any("," in text for text in texts):
            return "."
        if len(marks) != 1:
            return None
        (mark,) = marks
        doubtful = [text for text in texts if len(set(cells.numbers_in(text).values())) > 1]
        return mark if all(mark in text for text in doubtful) or cells.groups_thousands(texts, mark) else None


def describe_skipped(skipped: Counter[str]) -> str:
    """A sentence on the rows that were left out."""
    total = skipped.total()
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items())
    return f"Skipped {total:,} row{'s' * (total != 1)}: {reasons}."


def _read_rows(source: Source, sheet: str | None) -> tuple[list[Row], str | None, list[str]]:
    """The rows, the delimiter (None for a workbook) and notes. The content tells the format."""
    path = str(source)
    data = source.content if isinstance(source, Held) else read_bytes(source, limit=SIZE_LIMIT)
    if isinstance(data, list):
        if sheet is not None:
            raise InputError(f"{path} has no sheets; leave out --sheet")
        return filled_rows(enumerate(data, _HEADINGS), path), None, []
    if is_workbook(data):
        rows, notes = workbook_rows(data, path, sheet)
        return rows, None, notes
    if sheet is not None:
        raise InputError(f"{path} is a text file, which has no sheets; leave out --sheet")
    return *delimited_rows(decode(data, path), path), []


def _without_margin(rows: list[Row]) -> tuple[int, list[Row]]:
    """How many empty columns stand to the left of the table, and its rows without them."""
    margin = next(at for at in itertools.count() if any(row.cell(at) != "" for row in rows))
    return margin, [Row(row.number, row.cells[margin:]) for row in rows] if margin else rows


def _stated_unit(heading: str, column: list[Cell]) -> str:
    """The unit in a column's heading, or else the one that all its cells bear, known or not."""
    texts = {cell for cell in column if isinstance(cell, str) and cell != "0" and not cells.is_missing(cell)}
    return measures.unit_in(heading) or measures.shared_unit(texts)


def _parts(cell: Cell, stated: str) -> tuple[Cell, str]:
    """A cell's figure and its unit. `stated` is that of the heading."""
    if not isinstance(cell, str):
        return cell, cell.unit if isinstance(cell, Formatted) else ""
    figure, unit = measures.split_unit(cell, stated)
    return (figure, unit) if unit and cells.numbers_in(figure) else (cell, "")


def _spaced(cell: Cell) -> Cell:
    """20210324 as 2021-03-24, and 202103 or 03.2021 as 2021-03."""
    text = re.sub(r"^(\d\d)\.(\d{4})$", r"\2\1", cells.show(cell))
    compact = re.fullmatch(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(\d\d)?", text)
    return "-".join(filter(None, compact.groups())) if compact else cell
