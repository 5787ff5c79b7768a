"""The cells of an xlsx, xls or ods workbook, as its sheet shows them. Each format has a file here."""

import itertools
import warnings

from jaxcbm._errors import InputError, LimitError
from jaxcbm._io.cells import Cell, quote
from jaxcbm._io.rows import CELL_LIMIT, SAMPLE, Row, filled_rows, has_figure, listed_rows, too_large
from jaxcbm._io.text import PathLike
from jaxcbm._io.workbooks import ods, xls, xlsx
from jaxcbm._io.workbooks.archive import unzipped
from jaxcbm._io.workbooks.formats import Scaled
from jaxcbm._io.workbooks.others import other_archive, other_compound
from jaxcbm._io.workbooks.sheet import Overrun, Range, Sheet

_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    """Whether a file begins as a workbook does."""
    return data.startswith((_ZIP, _COMPOUND))


def workbook_rows(data: bytes, path: PathLike, name: str | None) -> tuple[list[Row], list[str]]:
    """The rows of the sheet with this name, or of the only one with a table, and notes on them."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about extensions, which are not read
            sheet = _chosen(_sheets(data, path), path, name)
            content = sheet.content()
            rows = _with_merges(filled_rows(content.rows, path), content.merged, path)
    except InputError:
        raise
    except Overrun as cause:
        raise LimitError(f"{path} {cause}") from None
    except Exception:  # the archive, the XML and each library have errors of their own
        if data.startswith(_COMPOUND) and (other := other_compound(data)):
            raise _is_other(path, other) from None
        raise InputError(
            f"{path} is damaged, password-protected, or no xlsx, xls or ods workbook; save it as xlsx or CSV"
        ) from None
    if hidden := [row.number for row in rows if row.number in content.hidden]:
        content.notes.append(f"The sheet hides {listed_rows(hidden)}. Hidden rows are read like the rest.")
    if scaled := [row.number for row in rows if Scaled in map(type, row.cells)]:
        content.notes.append(
            f"A format divides the numbers that it shows in {listed_rows(scaled)}. They are read as shown."
        )
    return rows, content.notes


def _sheets(data: bytes, path: PathLike) -> list[Sheet]:
    if data.startswith(_COMPOUND):
        return xls.sheets(data)
    parts = unzipped(data)
    if other := other_archive(parts):
        raise _is_other(path, other)
    return ods.sheets(parts) if "content.xml" in parts else xlsx.sheets(parts)


def _is_other(path: PathLike, what: str) -> InputError:
    return InputError(f"{path} is {what}, which cannot be read; save its table as xlsx or CSV")


def _chosen(sheets: list[Sheet], path: PathLike, name: str | None) -> Sheet:
    def sample(sheet: Sheet) -> list[list[Cell]]:
        corner = ((at, values[:SAMPLE]) for at, values in itertools.islice(sheet.content().rows, SAMPLE))
        return [[cell for cell in row.cells if cell != ""] for row in filled_rows(corner, path)]

    if not sheets:
        raise InputError(f"{path} has no sheet of cells; save its table as xlsx or CSV")
    if name is not None:
        found = [sheet for sheet in sheets if sheet.title.strip().lower() == name.strip().lower()]
    elif 1 < len(found := [sheet for sheet in sheets if sheet.visible] or sheets) <= SAMPLE:
        filled = [
            (sheet, sum(len(row) > 1 and has_figure(row) for row in rows))
            for sheet in found
            if (rows := sample(sheet))
        ]
        tables = [sheet for sheet, figures in filled if figures > 1]
        found = tables or [sheet for sheet, _ in filled] or found[:1]
    if len(found) != 1:
        listed = found or sheets
        titles = ", ".join(quote(sheet.title) for sheet in listed[:30]) + " …" * (len(listed) > 30)
        cause = "has several sheets" if name is None else f"has no sheet {name!r}"
        raise InputError(f"{path} {cause}; choose one with --sheet: {titles}")
    return found[0]


def _with_merges(rows: list[Row], merged: list[Range], path: PathLike) -> list[Row]:
    """Give a merged range's value to each of its rows, and a number to each of its columns too.

    Words that span columns are a title or a remark, and so is whatever stands alone in its row.
    """
    by_number, size = {row.number: row.cells for row in rows}, 0
    for top, left, bottom, right in merged:
        first = by_number.get(top, [])
        if len(first) <= left or (value := first[left]) == "":
            continue
        is_shared = isinstance(value, float) and len(first) - first.count("") > 1
        end = max(left, right) + 1 if is_shared else left + 1
        numbers = range(top, min(bottom, rows[-1].number) + 1)
        size += len(numbers) * (end - left)
        for cells in filter(None, map(by_number.get, numbers)):
            if (size := size + max(left - len(cells), 0)) > CELL_LIMIT:
                raise too_large(path)
            cells += [""] * (end - len(cells))
            cells[left:end] = [value] * (end - left)
    return rows
