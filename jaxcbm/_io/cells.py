"""Numbers as people spell them. What reads in two ways is settled by its column, or refused."""

import datetime
import math
import re
from collections.abc import Iterable
from typing import Self

from jaxcbm._errors import InputError

# Text, or what a workbook has typed. An empty cell is "".
Cell = str | float | datetime.datetime

_MISSING = {"", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "null", "none"}
_OTHER_MARK = {".": ",", ",": "."}
_SPELLING = str.maketrans({"−": "-", "–": "-", "－": "-", "．": ".", "，": ",", "’": " ", "'": " "})
_BOUND = re.compile(
    r"(?i)(?:(<=?|[≤＜]|below |under |less than )|>=?|[≥＞]|above |over |more than ) ?(\D*\d.*)"
)
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{other}]\d{{3}})+|(?: \d{{3}})+))(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, other in _OTHER_MARK.items()
}


class Formatted(float):
    """A workbook's number that its sheet shows as `text`: with leading zeros, say, or with a `unit`."""

    text: str
    unit: str

    def __new__(cls, value: float, text: str, unit: str = "") -> Self:
        number = super().__new__(cls, value)
        number.text, number.unit = text, unit
        return number


class Uncalculated(str):
    """A workbook's formula whose result was never saved."""


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty, or holds one of the usual words for that."""
    return isinstance(cell, str) and cell.lower() in _MISSING


def show(cell: Cell) -> str:
    """A cell as text, with a workbook's whole numbers written without a point."""
    if isinstance(cell, Formatted):
        return cell.text
    if isinstance(cell, float):
        return f"{cell:.0f}" if 1e15 <= cell < 1e17 else f"{cell:.15g}"
    return cell if isinstance(cell, str) else str(cell).removesuffix(" 00:00:00")


def quote(cell: Cell) -> str:
    """A cell for a message."""
    text = show(cell)
    return repr(text if len(text) <= 40 else f"{text[:40]}…")


def numbers_in(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    if not isinstance(cell, str):
        return dict.fromkeys(_OTHER_MARK, cell) if isinstance(cell, float) else {}
    text = cell.translate(_SPELLING)
    return {
        mark: float(text.replace(other, "").replace(" ", "").replace(mark, "."))
        for mark, other in _OTHER_MARK.items()
        if _NUMBERS[mark].fullmatch(text)
    }


def split_bound(cell: Cell) -> tuple[int, Cell]:
    """-1 and the limit for a cell such as <0.5, 1 and the limit for >20, and otherwise 0 and the cell."""
    bound = _BOUND.fullmatch(cell) if isinstance(cell, str) else None
    return (0, cell) if bound is None else (-1 if bound[1] else 1, bound[2])


def marks_shown(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that some cell leaves no doubt about, as 0,5 and 1,234.5 do."""
    return {mark for cell in set(cells) if len(values := numbers_in(cell)) == 1 for mark in values}


def groups_thousands(cells: Iterable[Cell], mark: str) -> bool:
    """Whether 1,234 is in keeping with the column as a thousand and more, and is not a slip for 1.234."""
    other = _OTHER_MARK[mark]
    texts = {cell: numbers_in(cell) for cell in set(cells) if isinstance(cell, str)}
    if any(other in text and list(values) == [mark] for text, values in texts.items()):
        return True
    plain = {text: values[mark] for text, values in texts.items() if mark in values and other not in text}
    return not any(mark in text or abs(value) >= 1000 for text, value in plain.items())


def to_number(cell: Cell, mark: str | None, *, strict: bool = False) -> float:
    """The cell's number. `mark` settles a cell like 1,234, and if `strict` no other mark will do."""
    values = numbers_in(cell)
    if not values:
        raise InputError(f"{quote(cell)} is not a number")
    if mark in values:
        value = values[mark]
    elif strict:
        raise InputError(f"{quote(cell)} is not a number with {mark!r} as its decimal mark")
    elif len(set(values.values())) == 1:
        (value,) = set(values.values())
    else:
        low, high = sorted(values.values(), key=abs)
        raise InputError(
            f"{quote(cell)} could be {low:g} or {high:g}; pass --decimal point or --decimal comma"
        )
    return finite(cell, value)


def finite(cell: Cell, value: float) -> float:
    """The value that was read from the cell, unless it has overflowed."""
    if not math.isfinite(value):
        raise InputError(f"{quote(cell)} is too large a number")
    return value
