"""Numbers and dates as people spell them. What reads in two ways is settled by its column, or refused."""

import contextlib
import datetime
import math
import re
from collections.abc import Iterable

from jaxcbm._errors import InputError

# Text, or what a workbook has typed. An empty cell is "".
Cell = str | float | datetime.datetime

_MISSING = {"", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "null", "none"}
_OTHER_MARK = {".": ",", ",": "."}
_SPELLING = str.maketrans({"−": "-", "–": "-", "’": " ", "'": " "})
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{other}]\d{{3}})+|(?: \d{{3}})+))(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_NUMERIC_DATE = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)(?:(?:,? |T)(.+))?")
_WORDY_DATE = re.compile(r"(?:[a-z]{3,9},? )??(\w+)\.?[- /](\w+)[.,]?[- /](\d{4}|\d\d)(?:,? (.+))?")
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?", re.IGNORECASE)
_MONTHS = re.findall(
    r"\w+", "january february march april may june july august september october november december"
)


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty, or holds one of the usual words for that."""
    return isinstance(cell, str) and cell.lower() in _MISSING


def show(cell: Cell) -> str:
    """A cell as text, with a workbook's whole numbers written without a point."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).removesuffix(" 00:00:00")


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
        raise InputError(f"{quote(cell)} is {'a date, ' if dates_in(cell) else ''}not a number")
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


def dates_in(cell: Cell) -> dict[str, datetime.datetime]:
    """The cell's date when read "day-first" and "month-first", where each is a date. Zones become UTC."""
    if isinstance(cell, float):
        return {}
    if isinstance(cell, str) and re.match(r"\d{4}-\d\d-\d\d", cell):
        with contextlib.suppress(ValueError):
            cell = datetime.datetime.fromisoformat(cell.upper().replace(" UTC", "Z"))
    if isinstance(cell, datetime.datetime):
        date = cell.replace(tzinfo=None) - (cell.utcoffset() or datetime.timedelta())
        return {"day-first": date, "month-first": date}
    day_first: tuple[str, str, str]
    if match := _NUMERIC_DATE.fullmatch(cell):
        first, separator, second, last, clock = match.groups()
        if len(first) == 4:
            day_first = month_first = (first, second, last)
        else:
            day_first = (last, second, first)
            # Nobody who writes dates with points puts the month first.
            month_first = day_first if separator == "." else (last, first, second)
    elif match := _WORDY_DATE.fullmatch(cell.lower()):
        first, second, year, clock = match.groups()
        day, name = (first, second) if first[0].isdigit() else (second, first)
        month = next((at for at, full in enumerate(_MONTHS, 1) if len(name) > 2 and full.startswith(name)), 0)
        day_first = month_first = (year, str(month), day.rstrip("stndrh"))
    else:
        return {}
    dates = {"day-first": _date(*day_first, clock), "month-first": _date(*month_first, clock)}
    return {order: date for order, date in dates.items() if date is not None}


def to_date(cell: Cell, order: str | None) -> datetime.datetime:
    """The cell's date. `order` is "day-first" or "month-first", if it is known."""
    dates = dates_in(cell)
    if not dates:
        raise InputError(f"{quote(cell)} is not a date")
    if order is not None and order not in dates:
        raise InputError(f"{quote(cell)} is not a {order} date, as the others are")
    if order is None and len(set(dates.values())) > 1:
        either = " or ".join(f"{date.day} {date:%B}" for date in dates.values())
        raise InputError(f"{quote(cell)} could be {either}; pass --dates day-first or --dates month-first")
    return dates[order] if order else next(iter(dates.values()))


def _date(year: str, month: str, day: str, clock: str | None) -> datetime.datetime | None:
    time = _CLOCK.fullmatch(clock or "0:00")
    if time is None or len(year) == 1:
        return None
    hour = int(time[1]) if not time[4] else int(time[1]) % 12 + 12 * (time[4].lower() == "p")
    try:
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as strptime has it
        date = datetime.datetime(century + int(year), int(month), int(day), hour, int(time[2]))
        return date + datetime.timedelta(seconds=float((time[3] or "0").replace(",", ".")))
    except (ValueError, OverflowError):
        return None
