"""Excel's format up to 2003, through xlrd. python-calamine reads it too, but without the number formats."""

import functools
import io
from typing import Any

from jaxcbm._io.workbooks.formats import BUILT_IN, EPOCH_1900, EPOCH_1904, formatted
from jaxcbm._io.workbooks.sheet import Content, Sheet

# The type of a directory entry that is neither a folder nor unused.
_STREAM = 2


def sheets(data: bytes) -> list[Sheet]:
    """The worksheets. One is held at a time, since a few bytes can stand for a row of empty cells."""
    import xlrd

    _require_no_loop(data)
    book = xlrd.open_workbook(
        file_contents=data, formatting_info=True, ragged_rows=True, on_demand=True, logfile=io.StringIO()
    )
    codes = BUILT_IN | {key: style.format_str for key, style in book.format_map.items() if style.format_str}

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype not in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
            return cell.value
        code = codes.get(book.xf_list[cell.xf_index].format_key, "General")
        return formatted(cell.value, code, EPOCH_1904 if book.datemode else EPOCH_1900)

    def content(index: int) -> Content:
        page = book.sheet_by_index(index)
        if book.on_demand:  # the oldest versions are read whole
            book.unload_sheet(index)
        rows = ((number, list(map(value, row))) for number, row in enumerate(page.get_rows(), 1))
        merged = [(top + 1, left, bottom, right - 1) for top, bottom, left, right in page.merged_cells]
        return Content(rows, merged, {at + 1 for at, row in page.rowinfo_map.items() if row.hidden}, [])

    return [
        Sheet(title, not book._sheet_visibility[index], functools.partial(content, index))
        for index, title in enumerate(book.sheet_names())
    ]


def _require_no_loop(data: bytes) -> None:
    """xlrd follows a small workbook's chain of sectors until the memory is full, if damage has closed it."""
    from xlrd.compdoc import CompDoc

    file = CompDoc(data, logfile=io.StringIO())
    seen = set()
    for stream in file.dirlist:
        is_small = stream.name.lower() in ("workbook", "book") and stream.tot_size < file.min_size_std_stream
        sector = stream.first_SID if is_small and stream.etype == _STREAM else -1
        while sector >= 0:
            if sector in seen:
                raise ValueError(sector)
            seen.add(sector)
            sector = file.SSAT[sector]
