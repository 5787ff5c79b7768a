"""Excel's present format, through openpyxl. It is not shown the styles, so it leaves numbers as they are."""

import functools
import io
import itertools
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any
from xml.parsers.expat import ExpatError

from jaxcbm._io.cells import Uncalculated
from jaxcbm._io.workbooks.archive import NODE_LIMIT, elements, too_intricate
from jaxcbm._io.workbooks.formats import BUILT_IN, formatted
from jaxcbm._io.workbooks.sheet import MOST_COLUMNS, MOST_ROWS, Content, Range, Sheet

# Strict workbooks differ from transitional ones in their namespaces, and openpyxl knows only the latter.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"
# A cell takes up to four elements, or a few more if its text is in several fonts.
_ROW_NODES = 16 * MOST_COLUMNS
# Parts that may be large, and hold no cells.
_UNREAD = ("xl/calcChain", "xl/pivotCache/", "xl/externalLinks/", "xl/comments", "xl/media/")
_TRUE = ("1", "true")
_ESCAPE = re.compile("_x([0-9A-Fa-f]{4})_")
_STALE_NOTE = (
    "The workbook asks to be recalculated, and its formulas are read as they were last saved. "
    "If they may be out of date, open it in a spreadsheet program and save it."
)


class _Outline:
    """What openpyxl does not stream, or does not keep as it was written. Sheets go by their parts' names."""

    def __init__(self) -> None:
        self.merged, self.hidden = defaultdict[str, list[Range]](list), defaultdict[str, set[int]](set)
        self.with_formulas, self.disordered = set[str](), set[str]()
        self.codes, self.styles = dict(BUILT_IN), list[int]()
        self.is_stale, self._held = False, 0

    def read(self, name: str, part: bytes) -> None:
        """Take in a part. Rows and shared strings are streamed, so their content counts one at a time."""
        row = streamed = 0
        for parent, tag, attributes in elements(part):
            if tag in ("row", "si"):
                self._held, streamed = self._held + 1, 0
            elif parent in ("row", "c", "is", "si", "r", "rPr", "rPh"):
                streamed += 1
            else:
                self._held += 1 + len(attributes)
            if self._held > NODE_LIMIT or streamed > _ROW_NODES:
                raise too_intricate()
            if (parent, tag) == ("sheetData", "row"):
                above, row = row, int(float(attributes.get("r", row + 1)))
                if not above < row <= 2 * MOST_ROWS:  # some programs write past Excel's last row
                    self.disordered.add(name)
                if attributes.get("hidden") in _TRUE:
                    self.hidden[name].add(row)
            elif (parent, tag) == ("c", "f"):
                self.with_formulas.add(name)
            elif tag == "mergeCell" and ":" in attributes["ref"]:
                self.merged[name].append(_range(attributes["ref"]))
            elif (parent, tag) == ("numFmts", "numFmt"):
                self.codes[int(attributes["numFmtId"])] = _unescaped(attributes.get("formatCode", ""))
            elif (parent, tag) == ("cellXfs", "xf"):
                self.styles.append(int(attributes.get("numFmtId", 0)))
            elif tag == "calcPr":
                self.is_stale = attributes.get("fullCalcOnLoad") in _TRUE

    def code(self, style: int | None) -> str:
        """The number format of a cell's style."""
        return self.codes.get(self.styles[style or 0], "General") if self.styles else "General"


def sheets(parts: Mapping[str, bytes]) -> list[Sheet]:
    """The worksheets of a transitional or a Strict workbook."""
    import openpyxl

    data, outline = io.BytesIO(), _Outline()
    with zipfile.ZipFile(data, "w") as copy:
        for name, part in parts.items():
            if name == "xl/styles.xml":
                outline.read(name, part)
            else:
                copy.writestr(name, _prepared(part, name, outline))

    @functools.cache
    def book(*, values: bool) -> Any:
        return openpyxl.load_workbook(data, read_only=True, data_only=values, keep_links=False)

    saved = book(values=True)

    def value(cell: Any) -> Any:
        if type(stored := cell.value) in (int, float):
            return formatted(stored, outline.code(cell._style_id), saved.epoch)
        return _unescaped(stored) if isinstance(stored, str) else stored

    def content(page: Any) -> Content:
        name, notes = page._worksheet_path, list[str]()
        if name in outline.disordered:
            raise ValueError("openpyxl drops rows that are out of order, and counts up to any row's number")
        formulas = book(values=False)[page.title] if name in outline.with_formulas else None
        rows = _rows(page, formulas, value, outline.is_stale, notes)
        return Content(rows, outline.merged[name], outline.hidden[name], notes)

    return [
        Sheet(_unescaped(page.title), page.sheet_state == "visible", functools.partial(content, page))
        for page in saved.worksheets
    ]


def _prepared(part: bytes, name: str, outline: _Outline) -> bytes:
    """The part for openpyxl. One that is no sound XML is emptied, which is an error only if it is needed."""
    if name.startswith(_UNREAD):
        return b""
    try:
        outline.read(name, part)
    except (ExpatError, ValueError):
        return b""
    part = _STRICT.sub(_TRANSITIONAL, part)
    # openpyxl deletes every "x005F_" from shared strings, so it is given other spellings of the same.
    return part.replace(b"_x005F_", b"_x005f_").replace(b"x005F_", b"x005_x0046__")


def _unescaped(text: str) -> str:
    """Text in which _x000D_ is a carriage return, and _x005F_ an underscore. Escapes are in UTF-16."""
    if "_x" not in text:
        return text
    units = _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), text)
    return units.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")


def _range(reference: str) -> Range:
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(reference)
    return top or 1, (left or 1) - 1, bottom or MOST_ROWS, (right or MOST_COLUMNS) - 1


def _cells(page: Any) -> Iterator[Any]:
    page.reset_dimensions()  # some programs state them wrongly
    return page.iter_rows()


def _rows(
    page: Any, formulas: Any, value: Callable[[Any], Any], is_stale: bool, notes: list[str]
) -> Iterator[tuple[int, list[Any]]]:
    """Programs that cannot calculate save a formula with no result, or with 0 and a plea to recalculate."""
    twins = itertools.repeat(()) if formulas is None else _cells(formulas)
    for number, (row, twin) in enumerate(zip(_cells(page), twins, strict=False), 1):
        values = list(map(value, row))
        for at, formula in enumerate(twin):
            if formula.data_type != "f":
                continue
            saved = row[at].value
            if (saved is None and row[at].data_type == "n") or (is_stale and str(saved) in ("0", "0.0")):
                values[at] = Uncalculated(getattr(formula.value, "text", formula.value) or "=")
            elif is_stale:
                notes[:] = [_STALE_NOTE]
        yield number, values
