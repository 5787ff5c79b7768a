"""The work list as a spreadsheet to issue."""

import itertools
import math
from pathlib import Path
from typing import Any

from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from jaxcbm._io.text import write_bytes
from jaxcbm._present.worklist import WorkList
from jaxcbm._sweep.export import write_table
from jaxcbm._sweep.workbook import cell_of, fill, new_workbook, workbook_bytes

_WIDEST = 70


def write_list(path: str, work: WorkList, *, overwrite: bool) -> None:
    """Every row carries the doubts about the model. A workbook also has sheets for notes and the budget."""
    caveats = " ".join(work.study.doubts)
    rows = [{**row, "overdue": "overdue" * row["overdue"], "caveats": caveats} for row in work.rows]
    if Path(path).suffix.lower() != ".xlsx":
        write_table(path, [list(rows[0]), *(list(row.values()) for row in rows)], overwrite=overwrite)
        return
    notes = [{"notes": each} for each in (*work.choice.policy.instruction, *work.study.doubts, *work.notes)]
    book = new_workbook()
    sheet = book.create_sheet("work list")
    sheet.freeze_panes = "B2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(len(rows[0]))}{len(rows) + 1}"
    _lay_out(sheet, rows)
    for title, more in ("budget", work.periods), ("notes", notes):
        if more:
            _lay_out(book.create_sheet(title), more)
    write_bytes(path, workbook_bytes(book), overwrite=overwrite)


def _lay_out(sheet: Any, rows: list[dict[str, Any]]) -> None:
    """Fill a sheet under bold headings. Each column is as wide as its text, and shows four digits."""
    formats = {}
    for place, name in enumerate(rows[0], 1):
        values = [row[name] for row in rows]
        width = max(11, *(len(text) for text in (name, *values) if isinstance(text, str)))
        sheet.column_dimensions[get_column_letter(place)].width = min(width + 3, _WIDEST)
        size = max((abs(x) for x in values if isinstance(x, float) and math.isfinite(x)), default=0)
        decimals = min(max(3 - math.floor(math.log10(size or 1)), 0), 10)
        formats[name] = "0.00%" if name == "failure_probability" else f"{0:.{decimals}f}"

    def shown(name: str, value: Any) -> Any:
        cell = cell_of(sheet, value)
        if isinstance(cell.value, float):
            cell.number_format = formats[name]
        return cell

    headings = [cell_of(sheet, name) for name in formats]
    for heading in headings:
        heading.font = Font(bold=True)
    fill(sheet, itertools.chain([headings], ([shown(*pair) for pair in row.items()] for row in rows)))
