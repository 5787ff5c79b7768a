"""The work list as a spreadsheet to issue."""

import math
from pathlib import Path
from typing import Any

from jaxcbm._io.text import writing
from jaxcbm._present.worklist import WorkList
from jaxcbm._sweep.export import printable, write_table

_WIDEST = 70


def write_list(path: str, work: WorkList, *, overwrite: bool) -> None:
    """Every row carries the doubts about the model. A workbook also has sheets for notes and the budget."""
    caveats = " ".join(work.study.doubts)
    rows = [{**row, "overdue": "overdue" * row["overdue"], "caveats": caveats} for row in work.rows]
    with writing(path, overwrite=overwrite) as draft:
        write_table(draft, _table(rows), overwrite=False)
        if Path(path).suffix.lower() == ".xlsx":
            _finish_workbook(draft, work)


def _table(rows: list[dict[str, Any]]) -> list[list[Any]]:
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def _finish_workbook(path: Path, work: WorkList) -> None:
    import openpyxl

    book = openpyxl.load_workbook(path)
    book.active.title, book.active.freeze_panes = "work list", "B2"
    book.active.auto_filter.ref = book.active.dimensions
    sentences = (*work.choice.policy.instruction, *work.study.doubts, *work.notes)
    more = {"budget": work.periods, "notes": [{"notes": printable(sentence)} for sentence in sentences]}
    for title, rows in more.items():
        if rows:
            sheet = book.create_sheet(title)
            for row in _table(rows):
                sheet.append(row)
    for sheet in book:
        for heading, *cells in sheet.iter_cols():
            heading.font = openpyxl.styles.Font(bold=True)
            texts = [cell.value for cell in (heading, *cells) if isinstance(cell.value, str)]
            sheet.column_dimensions[heading.column_letter].width = min(max(11, *map(len, texts)) + 3, _WIDEST)
            size = max((abs(cell.value) for cell in cells if isinstance(cell.value, float)), default=0)
            decimals = min(max(3 - math.floor(math.log10(size or 1)), 0), 10)
            shown = "0.00%" if heading.value == "failure_probability" else f"{0:.{decimals}f}"
            for cell in cells:
                if isinstance(cell.value, str):
                    cell.data_type = "s"
                elif isinstance(cell.value, float):
                    cell.number_format = shown
    book.save(path)
