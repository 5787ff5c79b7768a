"""Excel's format up to 2003, through xlrd. python-calamine reads it too, but without the number formats."""

import datetime
import functools
import io
import re
from typing import Any

from jaxcbm._io.workbooks.sheet import Content, Sheet, formatted


def sheets(data: bytes) -> list[Sheet]:
    """The worksheets."""
    import xlrd

    book = xlrd.open_workbook(
        file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype not in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
            return cell.value
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        code = getattr(style, "format_str", None) or ""
        if re.search(r"\[(h+|m+|s+)]", code, re.IGNORECASE):
            return datetime.timedelta(days=cell.value)
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return formatted(cell.value, code)
        date = xlrd.xldate_as_datetime(cell.value, book.datemode)
        return date if cell.value >= 1 else date.time()

    def content(page: Any) -> Content:
        rows = ((number, list(map(value, row))) for number, row in enumerate(page.get_rows(), 1))
        merged = [(top + 1, left, bottom, right - 1) for top, bottom, left, right in page.merged_cells]
        return Content(rows, merged, {at + 1 for at, row in page.rowinfo_map.items() if row.hidden}, [])

    return [Sheet(page.name, not page.visibility, functools.partial(content, page)) for page in book.sheets()]
