"""The cells of a CSV or xlsx file, row by row, with no regard to what they mean."""

import csv
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from jaxcbm._errors import InputError, LimitError
from jaxcbm._io.cells import Cell, dates_in, numbers_in
from jaxcbm._io.text import PathLike, decode, read_bytes

SIZE_LIMIT = 32 * 2**20
UNZIPPED_LIMIT = 64 * 2**20
ROW_LIMIT = 1_000_000
CELL_LIMIT = 5_000_000
# Enough rows to see past any title.
SAMPLE = 200

# Commas and spaces come last, as the likeliest to be there for another reason.
_DELIMITERS = "\t;|, "
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


class Row(NamedTuple):
    """A row's number as an editor or a spreadsheet shows it, and its cells up to the last that is filled."""

    number: int
    cells: list[Cell]


def read_rows(path: PathLike, sheet: str | None = None) -> tuple[list[Row], str | None]:
    """The rows that are not empty, and the delimiter (None for a workbook). The content tells the format."""
    data = read_bytes(path, limit=SIZE_LIMIT)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected workbook; save it as plain xlsx or as CSV")
    if data.startswith(b"PK\x03\x04"):
        return _workbook_rows(data, path, sheet), None
    if sheet is not None:
        raise InputError(f"{path} is a text file, which has no sheets; leave out --sheet")
    text = decode(data, path)
    if text.count("\n") > ROW_LIMIT + SAMPLE:
        raise _too_large(path)
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        text, delimiter = text[declared.end() - 1 :], declared[1]
    else:
        delimiter = _find_delimiter(text)
    if delimiter != " " and text.count(delimiter) > CELL_LIMIT:
        raise _too_large(path)
    return _filled(_text_rows(text, delimiter, path), path), delimiter


def has_figure(cells: Iterable[Cell]) -> bool:
    """Whether any cell is a number or a date."""
    return any(numbers_in(cell) or dates_in(cell) for cell in cells)


def _find_delimiter(text: str) -> str:
    """The first that sets a figure free in at least half as many lines as any other does."""
    lines = list(itertools.islice(filter(str.strip, text[: 2**18].split("\n")), SAMPLE))

    def merit(delimiter: str) -> float:
        try:
            rows = [next(csv.reader([line], delimiter=delimiter), [])[:SAMPLE] for line in lines]
        except csv.Error:
            return 0
        return sum(1 if has_figure(map(_tidy, row)) else 0.01 for row in rows if len(row) > 1)

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    return next(delimiter for delimiter in _DELIMITERS if 2 * merits[delimiter] >= max(merits.values()))


def _text_rows(text: str, delimiter: str, path: PathLike) -> Iterator[tuple[int, list[str]]]:
    # The line added at the end stays a row of its own unless a quote was left open.
    lines = io.StringIO(f"{text}\n\n")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number, last = 1, 0
    try:
        for cells in reader:
            yield number, cells
            number, last = reader.line_num + 1, number if cells else 0
    except csv.Error:
        raise InputError(f"{path}, row {number}: a cell is too long, or its quote is never closed") from None
    if last:
        raise InputError(f"{path}, row {last}: a quote is opened and never closed")


def _workbook_rows(data: bytes, path: PathLike, sheet: str | None) -> list[Row]:
    import openpyxl

    def load(*, values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > UNZIPPED_LIMIT:
                raise LimitError(
                    f"{path} unzips to more than the limit of {UNZIPPED_LIMIT // 2**20} MiB; save it as CSV"
                )
            sheets = [name for name in archive.namelist() if "worksheets/" in name]
            has_formulas = any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in sheets)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            page = _choose_sheet(load(values=True), path, sheet)
            cells = _sheet_cells(page)
            if has_formulas:
                formulas = _sheet_cells(load(values=False)[page.title])
                cells = map(_with_unsaved_formulas, cells, formulas)
            return _filled(enumerate(([cell.value for cell in row] for row in cells), 1), path)
    except InputError:
        raise
    except Exception:  # the archive, the XML and openpyxl each have errors of their own
        raise InputError(f"{path} is not an xlsx workbook, or is damaged; save it as xlsx or CSV") from None


def _sheet_cells(page: Any) -> Iterator[Any]:
    page.reset_dimensions()  # some programs state them wrongly
    return page.iter_rows()


def _with_unsaved_formulas(values: Any, formulas: Any) -> list[Any]:
    """A formula whose result was never saved must not pass for an empty cell."""
    return [
        formula if value.value is None and value.data_type == "n" else value
        for value, formula in zip(values, formulas, strict=True)
    ]


def _choose_sheet(book: Any, path: PathLike, name: str | None) -> Any:
    def holds_table(page: Any) -> bool:
        rows = [[_tidy(cell.value) for cell in row] for row in itertools.islice(_sheet_cells(page), SAMPLE)]
        return sum(has_figure(row) and len(row) - row.count("") > 1 for row in rows) > 1

    if name is not None:
        pages = [page for page in book.worksheets if page.title.strip().lower() == name.strip().lower()]
    else:
        pages = [page for page in book.worksheets if page.sheet_state == "visible"]
        if len(pages) > 1:
            filled = [page for page in pages if any(_sheet_cells(page))]
            pages = list(filter(holds_table, filled)) or filled or pages[:1]
    if len(pages) != 1:
        titles = ", ".join(repr(page.title) for page in pages or book.worksheets)
        cause = "has several sheets" if name is None else f"has no sheet {name!r}"
        raise InputError(f"{path} {cause}; choose one with --sheet: {titles}")
    return pages[0]


def _filled(rows: Iterable[tuple[int, list[Any]]], path: PathLike) -> list[Row]:
    filled: list[Row] = []
    size = 0
    for number, values in rows:
        size += len(values)
        if size > CELL_LIMIT or len(filled) > ROW_LIMIT + SAMPLE:
            raise _too_large(path)
        cells = [_tidy(value) for value in values]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            filled.append(Row(number, cells))
    return filled


def _tidy(value: Any) -> Cell:
    if isinstance(value, str):
        return " ".join((value if value.isascii() else value.translate(_INVISIBLE)).split())
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else value if isinstance(value, datetime.datetime) else str(value)


def _too_large(path: PathLike) -> LimitError:
    return LimitError(f"{path} has more than the limit of {ROW_LIMIT:,} rows or {CELL_LIMIT:,} cells")
