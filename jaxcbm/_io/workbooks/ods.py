"""OpenDocument spreadsheets. A cell holds its value, the text shown, and the name of its style."""

import datetime
import functools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from jaxcbm._io.cells import Formatted, Uncalculated
from jaxcbm._io.measures import split_unit
from jaxcbm._io.workbooks.archive import NODE_LIMIT, elements, too_intricate
from jaxcbm._io.workbooks.formats import Section, formatted, shown
from jaxcbm._io.workbooks.ods_styles import STYLE, number_formats
from jaxcbm._io.workbooks.sheet import MOST_COLUMNS, Content, Range, Sheet

_OFFICE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "table", "text")
)
_GROUPS = {f"{_TABLE}table-{name}" for name in ("header-rows", "rows", "row-group")}
_GROUPS |= {group.replace("row", "column") for group in _GROUPS}
_DURATION = re.compile(r"(-?)P(?:0+Y)?(?:0+M)?(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d*)?)S)?")


def sheets(parts: Mapping[str, bytes]) -> list[Sheet]:
    """The tables of the document."""
    sources, nodes = [parts[name] for name in ("styles.xml", "content.xml") if name in parts], 0
    for source in sources:
        for _, _, attributes in elements(source):
            if (nodes := nodes + 1 + len(attributes)) > NODE_LIMIT:
                raise too_intricate()
    roots = list(map(ElementTree.fromstring, sources))
    # The automatic styles of styles.xml serve its page headers, and may share names with the content's.
    styles = [*roots[0].iterfind(f"{_OFFICE}styles/*"), *roots[-1].iterfind(f"{_OFFICE}automatic-styles/*")]
    hiding = f"{STYLE}table-properties[@{_TABLE}display='false']"
    hidden = {style.get(f"{STYLE}name") for style in styles if style.find(hiding) is not None}
    format_of = number_formats(styles)
    return [
        Sheet(
            table.get(f"{_TABLE}name", ""),
            table.get(f"{_TABLE}style-name") not in hidden,
            functools.partial(_content, table, format_of),
        )
        for table in roots[-1].iterfind(f"{_OFFICE}body/{_OFFICE}spreadsheet/{_TABLE}table")
    ]


def _content(table: Element, format_of: Callable[[str | None], list[Section]]) -> Content:
    merged: list[Range] = []
    hidden: set[int] = set()
    defaults: list[str | None] = []
    for column in _members(table, "column"):
        count = min(_count(column, "columns-repeated"), MOST_COLUMNS - len(defaults))
        defaults += [column.get(f"{_TABLE}default-cell-style-name")] * count
    defaults += [None] * (MOST_COLUMNS - len(defaults))

    def values_in(row: Element, number: int) -> list[Any]:
        """A row's values up to the last that is filled. A cell with no style has its row's or column's."""
        values: list[Any] = []
        end = 0
        for cell in row:
            column, end = end, min(end + _count(cell, "columns-repeated"), MOST_COLUMNS)
            if cell.tag != f"{_TABLE}table-cell" or (value := _value(cell, [])) == "":
                continue
            own = cell.get(f"{_TABLE}style-name") or row.get(f"{_TABLE}default-cell-style-name")
            styles = [own] * (end - column) if own else defaults[column:end]
            styled = {style: _value(cell, format_of(style)) for style in set(styles) if format_of(style)}
            values += [""] * (column - len(values)) + [styled.get(style, value) for style in styles]
            height, width = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
            if height * width > 1:
                merged.append((number, column, number + height - 1, column + width - 1))
        return values

    def rows() -> Iterator[tuple[int, list[Any]]]:
        end = 1
        for row in _members(table, "row"):
            first, end = end, end + _count(row, "rows-repeated")
            values = values_in(row, first)
            for number in range(first, end) if values else ():
                if row.get(f"{_TABLE}visibility", "visible") != "visible":
                    hidden.add(number)
                yield number, values

    return Content(rows(), merged, hidden, [])


def _members(group: Element, what: str) -> Iterator[Element]:
    """A table's own rows or columns, and not those of a table within a cell or a drawing."""
    for member in group:
        if member.tag == f"{_TABLE}table-{what}":
            yield member
        elif member.tag in _GROUPS:
            yield from _members(member, what)


def _count(element: Element, what: str) -> int:
    if (count := int(element.get(f"{_TABLE}number-{what}", 1))) < 1:
        raise ValueError(count)
    return count


def _value(cell: Element, sections: list[Section]) -> Any:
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
    if kind == "time" and (span := _DURATION.fullmatch(cell.attrib[f"{_OFFICE}time-value"])):
        days, hours, minutes, seconds = (float(part or 0) for part in span.groups()[1:])
        days = (days + (hours + (minutes + seconds / 60) / 60) / 24) * (-1 if span[1] else 1)
        # A clock shows all of a duration only if that is under a day.
        return shown(days, sections) if sections and days >= 1 else formatted(days, "[h]")
    if kind not in ("float", "percentage", "currency"):
        return text or cell.get(f"{_OFFICE}string-value", "")
    stored = float(cell.attrib[f"{_OFFICE}value"])
    if not sections and kind == "percentage":
        return formatted(stored, "0%")
    value = shown(stored, sections)
    if type(value) is not float:
        return value
    # The text may show a unit or an id that no style accounts for.
    unit = split_unit(text)[1] if kind == "float" and not sections else ""
    is_id = (
        not value % 1
        and re.sub(r"\D", "", text).lstrip("0") == f"{value:.0f}"
        and not re.search("[.,]", text)
    )
    return Formatted(value, text, unit) if unit or is_id else value
