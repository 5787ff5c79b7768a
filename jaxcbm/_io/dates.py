"""Dates as people spell them. One that reads in two ways is settled by its column, or refused."""

import contextlib
import datetime
import functools
import re
import unicodedata

from jaxcbm._errors import InputError
from jaxcbm._io.cells import Cell, quote

_ORDERS = ("day-first", "month-first")
_NUMERIC = re.compile(r"(?<![\d:.])(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)(?![\d:])")
_YEAR_AND_MONTH = re.compile(r"((?:19|20)\d\d)[-/](\d\d)|(\d\d)/((?:19|20)\d\d)")
_EAST_ASIAN = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월](?: ?(\d\d?) ?[日일])?")
# Spreadsheets write a month and its year so. With only a space between them, the figure may be a day.
MONTH_AND_SHORT_YEAR = re.compile(r"([^\W\d_]{3,})\.?(?:[-/]| ?['’])(\d\d)")
_REGION = re.compile(r"\[?\b([A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+)+)]?$")
_DOTTED_CLOCK = re.compile(r"(?<=\d) (\d\d?)(?:h(\d\d)\b|\.(\d\d)\.(\d\d)(?=[. ]|$))")
_CLOCK = re.compile(r"\d\d?:\d\d.*?(?= \d{4}$|$)|\d\d? ?[ap]\.?m\b.*")
# In English, German, French, Spanish, Italian, Portuguese, Dutch and the Scandinavian languages.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
)
_WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag freitag "
    "samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miercoles jueves "
    "viernes sabado domingo lunedi martedi mercoledi giovedi venerdi sabato domenica segunda terca quarta "
    "quinta sexta feira maandag dinsdag woensdag donderdag vrijdag zaterdag zondag"
)
_FILLERS = {"st", "nd", "rd", "th", "er", "the", "of", "at", "on", "de", "del", "den", "le", "um", "t"}
# Hours east of Greenwich. Where one name has several meanings, a unit's own dates still differ rightly.
_ZONES = {
    "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3,
    "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "BRT": -3,
    "AKST": -9, "AKDT": -8, "HST": -10, "AST": -4, "ADT": -3, "SAST": 2, "IST": 5.5, "SGT": 8, "HKT": 8,
    "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13,
}  # fmt: skip


def dates_in(cell: Cell) -> dict[str, datetime.datetime]:
    """The cell's date when read "day-first" and "month-first", where each is a date. Zones become UTC."""
    if isinstance(cell, datetime.datetime):
        return dict.fromkeys(_ORDERS, _in_utc(cell))
    return _dates_in_text(cell) if isinstance(cell, str) and 6 <= len(cell) <= 100 else {}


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


def order_shown(cells: list[Cell]) -> str | None:
    """The order of day and month in the first cell that can be read in only one way."""
    return next(
        (order for dates in map(dates_in, dict.fromkeys(cells)) if len(dates) == 1 for order in dates), None
    )


def _in_utc(date: datetime.datetime) -> datetime.datetime:
    return date.replace(tzinfo=None) - (date.utcoffset() or datetime.timedelta())


@functools.lru_cache(2**14)
def _dates_in_text(text: str) -> dict[str, datetime.datetime]:
    if region := _REGION.search(text):
        return _in_region(text[: region.start()].strip(), region[1])
    if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", text):
        with contextlib.suppress(ValueError, OverflowError):
            return dict.fromkeys(_ORDERS, _in_utc(datetime.datetime.fromisoformat(text.upper())))
    if month := _YEAR_AND_MONTH.fullmatch(text):
        text = f"{month[1] or month[4]}-{month[2] or month[3]}-01"
    if month := MONTH_AND_SHORT_YEAR.fullmatch(text):
        text = f"1 {month[1]} {month[2]}"
    text = _EAST_ASIAN.sub(lambda date: f"{date[1]}-{date[2]}-{date[3] or 1} ", text)
    text = re.sub(r" ?\(.*\)$", "", text.strip()).casefold()
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    text = re.sub(r"(?<=[a-z])(/?\d{4}):", r"\1 ", text)  # as SAS and web servers write it
    text = re.sub(r"\b([ap])\.m\.", r"\1m", text)
    if ":" not in text and re.search("[a-z]", text):
        text = _DOTTED_CLOCK.sub(lambda time: f" {':'.join(filter(None, time.groups()))}", text)
    clock = _CLOCK.search(text)
    day = text.replace(clock[0], " ") if clock else text
    dates = {order: _parsed(*parts, clock[0] if clock else "") for order, parts in _days(day).items()}
    return {order: date for order, date in dates.items() if date is not None}


def _in_region(text: str, region: str) -> dict[str, datetime.datetime]:
    """A date and time by the clocks of a region such as Europe/Berlin, unless it gives its own offset."""
    from dateutil import tz

    dates = dates_in(text)
    if not dates or re.search(r":\d\d(\.\d+)? ?([-+]\d|Z)", text):
        return dates
    zone = tz.gettz(region)
    with contextlib.suppress(OverflowError):
        return {order: _in_utc(date.replace(tzinfo=zone)) for order, date in dates.items() if zone}
    return {}


def _days(text: str) -> dict[str, tuple[str, str, str]]:
    """The year, month and day in each order. Left to itself, dateutil would guess those that are absent."""
    numeric = _NUMERIC.search(text)
    figures = re.findall(r"\d+", text)
    if len(figures) > 3 or not figures:
        return {}
    words = [word for word in re.findall(r"[^\W\d_]+", text) if word not in _FILLERS]
    words = [word for word in words if word.upper() not in (*_ZONES, "UTC", "GMT", "Z")]
    # A weekday that is spelled as a month is comes first: "mar. 2 nov. 2021".
    month = None
    if not numeric and (named := [word for word in words if _month(word)]):
        month = _month(named[-1])
        words.remove(named[-1])
    if not all(re.search(rf"\b{word}", _WEEKDAYS) and len(word) > 1 for word in words):
        return {}
    if numeric:
        first, separator, second, last = numeric.groups()
        if len(first) == 4:
            return dict.fromkeys(_ORDERS, (first, second, last))
        # Nobody who writes dates with points puts the month first.
        swapped = (last, second, first) if separator == "." else (last, first, second)
        return {"day-first": (last, second, first), "month-first": swapped}
    if len(figures) == 1 and re.fullmatch(r"(19|20)\d\d", figures[0]):
        figures.append("1")
    if month is None or len(figures) != 2:
        return {}
    day, year = sorted(figures, key=lambda figure: len(figure) == 4)
    return dict.fromkeys(_ORDERS, (year, month, day))


def _month(word: str) -> str | None:
    """The number of the one month that has a name which begins so."""
    found = [str(number) for number, names in enumerate(_MONTHS, 1) if re.search(rf"\b{word}", names)]
    return found[0] if len(found) == 1 and len(word) > 2 else None


def _parsed(year: str, month: str, day: str, clock: str) -> datetime.datetime | None:
    if len(year) not in (2, 4):
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as strptime has it
    try:
        date = datetime.datetime(century + int(year), int(month), int(day))
        return _at_time(date, clock.upper()) if clock else date
    except (ValueError, OverflowError):
        return None


def _at_time(date: datetime.datetime, clock: str) -> datetime.datetime | None:
    """That day at this time and zone, in UTC."""
    from dateutil import parser

    def offset(name: str | None, seconds: int | None) -> int | None:
        if name is not None and seconds is None and name not in _ZONES:
            raise ValueError(name)
        return round(3600 * _ZONES[name]) if name is not None and seconds is None else seconds

    # As POSIX does, dateutil takes GMT+2 to lie west of Greenwich. People mean east.
    clock = re.sub(r"(?:GMT|UTC) ?(?=[-+])| UHR\b", "", clock)
    time = parser.parse(clock, default=date, tzinfos=offset)
    return _in_utc(time) if time.date() == date.date() else None
