"""Excel's present format, through openpyxl."""

import functools
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from jaxcbm._io.cells import Uncalculated
from jaxcbm._io.workbooks.sheet import Content, Range, Sheet, formatted

# Strict workbooks differ from transitional ones in their namespaces, and openpyxl knows only the latter.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"
_TRUE = rb"""=["'](?:1|true)["']"""
# openpyxl streams neither merged ranges nor hidden rows, and assumes fullCalcOnLoad where it is absent.
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_HIDDEN = re.compile(rb"""<(?:\w+:)?row(?=[^>]*\shidden%b)[^>]*\sr=["'](\d+)""" % _TRUE)
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_STALE = re.compile(rb"\sfullCalcOnLoad" + _TRUE)
_STALE_NOTE = (
    "The workbook asks to be recalculated, and its formulas are read as they were last saved. "
    "If they may be out of date, open it in a spreadsheet program and save it."
)


def sheets(archive: zipfile.ZipFile) -> list[Sheet]:
    """The worksheets of a transitional or a Strict workbook."""
    import openpyxl

    data, is_stale = io.BytesIO(), False
    with zipfile.ZipFile(data, "w") as parts:
        for name in archive.namelist():
            parts.writestr(name, part := _STRICT.sub(_TRANSITIONAL, archive.read(name)))
            is_stale |= name.endswith("workbook.xml") and bool(_STALE.search(part))

    @functools.cache
    def book(*, values: bool) -> Any:
        return openpyxl.load_workbook(data, read_only=True, data_only=values, keep_links=False)

    def content(page: Any) -> Content:
        source, notes = zipfile.ZipFile(data).read(page._worksheet_path), list[str]()
        formulas = book(values=False)[page.title] if _FORMULA.search(source) else None
        merged = [_range(reference.decode()) for reference in _MERGED.findall(source)]
        return Content(
            _rows(page, formulas, is_stale, notes), merged, set(map(int, _HIDDEN.findall(source))), notes
        )

    pages = book(values=True).worksheets
    return [
        Sheet(page.title, page.sheet_state == "visible", functools.partial(content, page)) for page in pages
    ]


def _range(reference: str) -> Range:
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(reference)
    return top, left - 1, bottom, right - 1


def _cells(page: Any) -> Iterator[Any]:
    page.reset_dimensions()  # some programs state them wrongly
    return page.iter_rows()


def _rows(page: Any, formulas: Any, is_stale: bool, notes: list[str]) -> Iterator[tuple[int, list[Any]]]:
    """Programs that cannot calculate save a formula with no result, or with 0 and a plea to recalculate."""
    twins = itertools.repeat(()) if formulas is None else _cells(formulas)
    for number, (row, twin) in enumerate(zip(_cells(page), twins, strict=False), 1):
        values = list(map(_value, row))
        for at, formula in enumerate(twin):
            if formula.data_type != "f":
                continue
            if (row[at].value is None and row[at].data_type == "n") or (is_stale and _is_zero(row[at])):
                values[at] = Uncalculated(getattr(formula.value, "text", formula.value) or "=")
            elif is_stale:
                notes[:] = [_STALE_NOTE]
        yield number, values


def _is_zero(cell: Any) -> bool:
    """Under a date's or a duration's format, 0 comes as midnight or as no time."""
    return str(cell.value) in ("0", "0.0", "00:00:00", "0:00:00")


def _value(cell: Any) -> Any:
    return formatted(cell.value, cell.number_format) if type(cell.value) in (int, float) else cell.value
