"""Workbooks that are built in memory, and in which text stays text.

Left to itself, openpyxl keeps each sheet in a temporary file. A kill leaves that file behind, and on a full
disk its half-closed writers print tracebacks.
"""

import io
import math
import re
import zipfile
from collections.abc import Iterable
from typing import Any

import openpyxl
from openpyxl.worksheet._writer import WorksheetWriter
from openpyxl.writer.excel import ExcelWriter

from jaxcbm._io.text import FORMULA_MARKS, printable

# A spreadsheet reads _x202E_ as that character, unless the first underscore is spelled in the same way.
_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")


def new_workbook() -> Any:
    """One whose sheets are laid out first, and then filled once by `fill`."""
    return openpyxl.Workbook(write_only=True)


def cell_of(sheet: Any, value: Any) -> Any:
    """A cell that holds no formula. NaN leaves it empty."""
    if isinstance(value, float) and not math.isfinite(value):
        value = None if math.isnan(value) else str(value)
    if not isinstance(value, str):
        return openpyxl.cell.WriteOnlyCell(sheet, value)
    text = openpyxl.cell.WriteOnlyCell(sheet, _ESCAPE.sub("_x005F_", printable(value).strip()))
    text.data_type, text.quotePrefix = "s", text.value.startswith(FORMULA_MARKS)
    return text


def fill(sheet: Any, rows: Iterable[list[Any]]) -> None:
    """Give a sheet all its rows of cells."""
    sheet._writer = WorksheetWriter(sheet, io.BytesIO())
    sheet._writer.write_top()
    for row in rows:
        sheet.append(row)
    sheet.close()


class _Writer(ExcelWriter):
    def write_worksheet(self, ws: Any) -> None:
        ws._rels = ws._writer._rels
        self._archive.writestr(ws.path[1:], ws._writer.read())
        self.manifest.append(ws)


def workbook_bytes(book: Any) -> bytes:
    """The .xlsx file of a workbook whose sheets are all filled."""
    content = io.BytesIO()
    _Writer(book, zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED)).save()
    return content.getvalue()
