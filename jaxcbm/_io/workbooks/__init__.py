"""The cells of an xlsx, xls or ods workbook, as its sheet shows them. Each format has a file here."""

import io
import itertools
import warnings
import zipfile

from jaxcbm._errors import InputError, LimitError
from jaxcbm._io.cells import Cell
from jaxcbm._io.rows import CELL_LIMIT, SAMPLE, Row, filled_rows, has_figure, listed_rows, tidy, too_large
from jaxcbm._io.text import PathLike
from jaxcbm._io.workbooks import ods, xls, xlsx
from jaxcbm._io.workbooks.sheet import Range, Sheet

UNZIPPED_LIMIT = 64 * 2**20
_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    """Whether a file begins as a workbook does."""
    return data.startswith((_ZIP, _COMPOUND))


def workbook_rows(data: bytes, path: PathLike, name: str | None) -> tuple[list[Row], list[str]]:
    """The rows of the sheet with this name, or of the only one with a table, and notes on them."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            sheet = _chosen(_sheets(data, path), path, name)
            content = sheet.content()
            rows = _with_merges(filled_rows(content.rows, path), content.merged, path)
    except InputError:
        raise
    except Exception:  # the archive, the XML and each library have errors of their own
        raise InputError(
            f"{path} is damaged, password-protected, or no xlsx, xls or ods workbook; save it as xlsx or CSV"
        ) from None
    if hidden := [row.number for row in rows if row.number in content.hidden]:
        content.notes.append(f"The sheet hides {listed_rows(hidden)}. Hidden rows are read like the rest.")
    return rows, content.notes


def _sheets(data: bytes, path: PathLike) -> list[Sheet]:
    if data.startswith(_COMPOUND):
        return xls.sheets(data)
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > UNZIPPED_LIMIT:
        raise LimitError(
            f"{path} unzips to more than the limit of {UNZIPPED_LIMIT // 2**20} MiB; save it as CSV"
        )
    return ods.sheets(archive) if "content.xml" in archive.namelist() else xlsx.sheets(archive)


def _chosen(sheets: list[Sheet], path: PathLike, name: str | None) -> Sheet:
    def sample(sheet: Sheet) -> list[list[Cell]]:
        rows = itertools.islice(sheet.content().rows, SAMPLE)
        return [[cell for cell in map(tidy, values) if cell != ""] for _, values in rows]

    if name is not None:
        found = [sheet for sheet in sheets if sheet.title.strip().lower() == name.strip().lower()]
    elif len(found := [sheet for sheet in sheets if sheet.visible]) > 1:
        filled = [(sheet, rows) for sheet in found if any(rows := sample(sheet))]
        tables = [
            sheet for sheet, rows in filled if sum(has_figure(row) and len(row) > 1 for row in rows) > 1
        ]
        found = tables or [sheet for sheet, _ in filled] or found[:1]
    if len(found) != 1:
        titles = ", ".join(repr(sheet.title) for sheet in found or sheets)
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
        end = right + 1 if is_shared else left + 1
        numbers = range(top, min(bottom, rows[-1].number) + 1)
        if (size := size + len(numbers) * (end - left)) > CELL_LIMIT:
            raise too_large(path)
        for cells in filter(None, map(by_number.get, numbers)):
            cells += [""] * (end - len(cells))
            cells[left:end] = [value] * (end - left)
    return rows
