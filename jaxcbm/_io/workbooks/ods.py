"""OpenDocument spreadsheets. A cell holds both its value and the text shown, so no format is interpreted."""

import datetime
import functools
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from jaxcbm._io.cells import Formatted, Uncalculated
from jaxcbm._io.measures import split_unit
from jaxcbm._io.workbooks.sheet import Content, Range, Sheet, per_cent

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "style", "table", "text")
)
_MOST_COLUMNS = 2**14


def sheets(archive: zipfile.ZipFile) -> list[Sheet]:
    """The tables of the document."""
    root = ElementTree.fromstring(archive.read("content.xml"))
    hiding = root.iterfind(f".//{_STYLE}table-properties[@{_TABLE}display='false']/..")
    hidden = {style.get(f"{_STYLE}name") for style in hiding}
    return [
        Sheet(
            table.get(f"{_TABLE}name", ""),
            table.get(f"{_TABLE}style-name") not in hidden,
            functools.partial(_content, table),
        )
        for table in root.iterfind(f"{_OFFICE}body/{_OFFICE}spreadsheet/{_TABLE}table")
    ]


def _content(table: Element) -> Content:
    merged: list[Range] = []
    hidden: set[int] = set()

    def rows() -> Iterator[tuple[int, list[Any]]]:
        end = 1
        for row in table.iter(f"{_TABLE}table-row"):
            first, end = end, end + _count(row, "rows-repeated")
            values = _values(row, first, merged)
            for number in range(first, end) if values else ():
                if row.get(f"{_TABLE}visibility", "visible") != "visible":
                    hidden.add(number)
                yield number, values

    return Content(rows(), merged, hidden, [])


def _count(element: Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _values(row: Element, number: int, merged: list[Range]) -> list[Any]:
    """A row's values up to the last that is filled. Its merged ranges are added to `merged`."""
    values: list[Any] = []
    end = 0
    for cell in row:
        column, end = end, min(end + _count(cell, "columns-repeated"), _MOST_COLUMNS)
        if cell.tag == f"{_TABLE}table-cell" and (value := _value(cell)) != "":
            values += [""] * (column - len(values)) + [value] * (end - column)
            height, width = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
            if height * width > 1:
                merged.append((number, column, number + height - 1, column + width - 1))
    return values


def _value(cell: Element) -> Any:
    paragraphs, kind = cell.findall(f"{_TEXT}p"), cell.get(f"{_OFFICE}value-type")
    for space in (part for name in ("s", "tab", "line-break") for part in cell.iter(_TEXT + name)):
        space.text = " "
    text = " ".join("".join(paragraph.itertext()) for paragraph in paragraphs)
    formula = cell.get(f"{_TABLE}formula")
    if formula and not paragraphs and cell.get(f"{_OFFICE}value", "0") == "0" and kind != "string":
        return Uncalculated(formula.removeprefix("of:"))
    if formula and text.startswith(("#", "Err:")):
        return text
    if kind == "date":
        return datetime.datetime.fromisoformat(cell.attrib[f"{_OFFICE}date-value"])
    if kind == "time" and (
        span := re.fullmatch(r"PT(\d+)H(\d+)M([\d.]+)S", cell.attrib[f"{_OFFICE}time-value"])
    ):
        return datetime.timedelta(hours=int(span[1]), minutes=int(span[2]), seconds=float(span[3]))
    if kind not in ("float", "percentage", "currency"):
        return text or cell.get(f"{_OFFICE}string-value", "")
    value = float(cell.attrib[f"{_OFFICE}value"])
    if kind == "percentage":
        return per_cent(value)
    unit = split_unit(text)[1] if kind == "float" else ""
    is_id = (
        not value % 1
        and re.sub(r"\D", "", text).lstrip("0") == f"{value:.0f}"
        and not re.search("[.,]", text)
    )
    return Formatted(value, text, unit) if unit or is_id else value
