"""OpenDocument's number styles, as the sections of a number format."""

import decimal
import functools
import itertools
from collections.abc import Callable, Iterable
from xml.etree.ElementTree import Element

from jaxcbm._io.workbooks.formats import CODE_LIMIT, Section, read_section

_NUMBER, STYLE = (f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("datastyle", "style"))
# Far more than any program writes. Styles that are their own ancestors end here too.
_MOST_PARENTS = _MOST_SECTIONS = 32


def number_formats(styles: Iterable[Element]) -> Callable[[str | None], list[Section]]:
    """A function from a cell style's name to its format, which is empty if it has none."""
    cells: dict[str | None, Element] = {}
    numbers: dict[str | None, Element] = {}
    for style in styles:
        if style.tag.startswith(_NUMBER):
            numbers[style.get(f"{STYLE}name", "")] = style
        elif style.get(f"{STYLE}family") == "table-cell":
            cells[style.get(f"{STYLE}name", "")] = style

    @functools.cache
    def sections(name: str) -> list[Section]:
        cases = itertools.islice(numbers[name].iterfind(f"{STYLE}map"), _MOST_SECTIONS)
        conditional = [
            _section(numbers[applied], case.get(f"{STYLE}condition", ""))
            for case in cases
            if (applied := case.get(f"{STYLE}apply-style-name")) in numbers
        ]
        return [*conditional, _section(numbers[name], "")]

    @functools.cache
    def of_cell_style(name: str | None) -> list[Section]:
        for _ in range(_MOST_PARENTS):
            if name not in cells:
                break
            if (own := cells[name].get(f"{STYLE}data-style-name")) in numbers:
                return sections(own)
            name = cells[name].get(f"{STYLE}parent-style-name")
        return []

    return of_cell_style


def _section(style: Element, condition: str) -> Section:
    """A style that holds under a condition such as value()>=0, by way of Excel's code for it."""
    code = f"[{condition.replace('value()', '').replace('!=', '<>')}]"
    if style.tag == f"{_NUMBER}date-style":
        code += "yyyy"
    elif style.tag == f"{_NUMBER}time-style":
        code += "[h]" if style.get(f"{_NUMBER}truncate-on-overflow") == "false" else "h"
    else:
        code += "".join(_code(part, style.tag == f"{_NUMBER}percentage-style") for part in style)
    factors = (part.get(f"{_NUMBER}display-factor") for part in style)
    divisor = float(next(filter(None, factors), 1))
    if not 0 < divisor < float("inf"):
        raise ValueError(divisor)
    return read_section(code, decimal.Decimal(repr(divisor)))


def _code(part: Element, is_per_cent: bool) -> str:
    name = part.tag.removeprefix(_NUMBER)
    if name == "text":
        return _quoted(part.text)
    if name == "currency-symbol":
        return "[$¤]"
    if name not in ("number", "scientific-number", "fraction"):
        return ""
    if name != "number" or part.get(f"{_NUMBER}decimal-places") != "0":
        return "0.0" + "%" * is_per_cent
    # Text may stand among the digits of a whole number, so many places from its end.
    texts = {int(text.get(f"{_NUMBER}position", 0)): _quoted(text.text) for text in part}
    zeros = int(part.get(f"{_NUMBER}min-integer-digits", 0))
    places = range(min(max(zeros - 1, 0, *texts), CODE_LIMIT), -1, -1)
    digits = "".join(("0" if place < zeros else "#") + texts.get(place, "") for place in places)
    return "#," * (part.get(f"{_NUMBER}grouping") == "true") + digits + "%" * is_per_cent


def _quoted(text: str | None) -> str:
    return '"' + (text or "").replace('"', '"\\""') + '"'
