"""Dates as people spell them. One that reads in two ways is settled by its column, or refused."""

import contextlib
import datetime
import functools
import itertools
import re
import unicodedata
import zoneinfo
from collections.abc import Sequence
from typing import NamedTuple

from jaxcbm._errors import InputError
from jaxcbm._io.cells import Cell, quote

_ORDERS = _DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST = "day-first", "month-first", "year-first"
# The lengths that a date can have. They also bound the time that the patterns below can take.
_SHORTEST, _LONGEST = 6, 100
# Days of the month that are taken for years scatter over three decades, as hardly any record does.
_SCATTERED = datetime.timedelta(days=25 * 365)
_NUMERIC = re.compile(r"(?<![\d:.])(\d{4}|\d\d?) ?([-/.]) ?(\d\d?) ?\2 ?(\d{4}|\d\d?)(?![\d:])")
_YEAR_AND_MONTH = re.compile(r"((?:19|20)\d\d)[-/](\d\d)|(\d\d)/((?:19|20)\d\d)")
_EAST_ASIAN = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월](?: ?(\d\d?) ?[日일])?")
# Spreadsheets write a month and its year so. With only a space between them, the figure may be a day.
MONTH_AND_SHORT_YEAR = re.compile(r"([^\W\d_]{3,})\.?(?:[-/]| ?['’])(\d\d)")
_REGION = re.compile(r"(.*\d.*?)(?: [\[(]?|[\[(]|(?<=\d)(?=[A-Z][A-Za-z]+/))([A-Za-z][\w/+-]+)[\])]?")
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


class Orders(NamedTuple):
    """An order for each different way to read a column. There is none if the order does not matter.

    Attributes:
        likely: Those that are left by custom, and by how the dates run down the column.
    """

    possible: list[str]
    likely: list[str]


def dates_in(cell: Cell) -> dict[str, datetime.datetime]:
    """The cell's date in each order of day, month and year that makes it one. Zones become UTC."""
    if isinstance(cell, datetime.datetime):
        return dict.fromkeys(_ORDERS, _in_utc(cell))
    return _dates_in_text(cell) if isinstance(cell, str) and _SHORTEST <= len(cell) <= _LONGEST else {}


def to_date(cell: Cell, order: str | None, usual: str | None = None) -> datetime.datetime:
    """The cell's date. `order` is "day-first", "month-first" or "year-first", if it is known.

    Otherwise the cell is read in the `usual` order of the dates beside it, if it can be.
    """
    dates = dates_in(cell)
    if not dates:
        raise InputError(f"{quote(cell)} is not a date")
    if order is None:
        orders = orders_of([cell], usual).likely or [_DAY_FIRST]
        if len(orders) > 1:
            raise InputError(question(cell, orders))
        (order,) = orders
    if order not in dates:
        hint = "; if the year comes first, pass --dates year-first" * (_YEAR_FIRST in dates)
        raise InputError(f"{quote(cell)} is not a {order} date, as the others are{hint}")
    return dates[order]


def question(cell: Cell, orders: Sequence[str]) -> str:
    """What the cell could be in these orders, and the flags that say which."""
    dates = {order: date for order, date in dates_in(cell).items() if order in orders}
    has_year = _YEAR_FIRST in dates
    either = (f"{date.day} {date:%B}" + f" {date.year}" * has_year for date in dates.values())
    flags = " or ".join(f"--dates {order}" for order in dates)
    return f"{quote(cell)} could be {' or '.join(dict.fromkeys(either))}; pass {flags}"


def depends_on(cell: Cell, orders: Sequence[str]) -> bool:
    """Whether it matters to the cell in which of these orders it is read."""
    return _differ(dates_in(cell), orders)


def orders_of(cells: Sequence[Cell], usual: str | None = None) -> Orders:
    """The ways to read a column. `usual` is the order of the dates beside it, which is taken if it fits."""
    found = {cell: dates for cell in dict.fromkeys(cells) if _differ(dates := dates_in(cell), _ORDERS)}
    possible = _possible(list(found.values())) if found else []
    if len(possible) < 2 or not all(possible[0] in dates for dates in found.values()):
        likely = possible
    elif usual and all(usual in dates for dates in found.values()):
        likely = [usual]
    else:
        run = [cell for cell, _ in itertools.groupby(cells) if cell in found]
        likely = _likely(
            list(map(str, found)), {order: [found[cell][order] for cell in run] for order in possible}
        )
    return Orders(possible, likely)


def order_shown(cells: Sequence[Cell]) -> str | None:
    """The column's order, if only one is likely."""
    return orders[0] if len(orders := orders_of(cells).likely) == 1 else None


def _differ(dates: dict[str, datetime.datetime], orders: Sequence[str]) -> bool:
    return len(set(map(dates.get, orders))) > 1


def _possible(found: list[dict[str, datetime.datetime]]) -> list[str]:
    """One slip, such as 31/04/21, would leave only the year first. So that is never the only order."""
    fitting = [order for order in _ORDERS if all(order in dates for dates in found)]
    if fitting in ([], [_YEAR_FIRST]):
        fitting.insert(0, max(_ORDERS[:2], key=lambda order: sum(order in dates for dates in found)))
    ways: dict[tuple[datetime.datetime | None, ...], str] = {}
    for order in fitting:
        ways.setdefault(tuple(dates.get(order) for dates in found), order)
    return list(ways.values())


def _likely(texts: list[str], runs: dict[str, list[datetime.datetime]]) -> list[str]:
    """The first order, and the rivals that neither custom nor their `runs` of dates tell against."""
    turns = {order: _turns(run) for order, run in runs.items()}
    spans = {order: max(run) - min(run) for order, run in runs.items()}
    days = {order: len({date.day for date in run}) for order, run in runs.items()}
    first, *rivals = runs

    def is_unlikely(rival: str) -> bool:
        if rival == _MONTH_FIRST:  # with points, the day comes first by custom
            is_dotted = all(re.match(r"\D*\d\d? ?\.", text) for text in texts)
            return is_dotted and turns[first] <= turns[rival] and days[first] <= days[rival]
        if all(re.match(r"\D*\d\d\W*[^\W\d_]{2}", text) for text in texts):
            # Beside a month's name, the year comes last by custom.
            return turns[first] <= turns[rival] or spans[first] <= spans[rival]
        is_scattered = spans[rival] > max(_SCATTERED, 2 * spans[first])
        return is_scattered or (turns[first] < turns[rival] and spans[first] < spans[rival])

    return [first, *itertools.filterfalse(is_unlikely, rivals)]


def _turns(dates: list[datetime.datetime]) -> int:
    """How many steps go against the way that the dates mostly run."""
    steps = list(itertools.pairwise(dates))
    return min(sum(one < other for one, other in steps), sum(one > other for one, other in steps))


def _in_utc(date: datetime.datetime) -> datetime.datetime:
    return date.replace(tzinfo=None) - (date.utcoffset() or datetime.timedelta())


@functools.lru_cache(2**14)
def _dates_in_text(text: str) -> dict[str, datetime.datetime]:
    named = _REGION.fullmatch(text)
    if named and len(named[1]) >= _SHORTEST and (region := _regions().get(named[2].casefold())):
        return _in_region(named[1].strip(), region)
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
    text = re.sub("[\u2010-\u2013\u2212]", "-", text)
    text = re.sub(r"(?<=[a-z])(/?\d{4}):", r"\1 ", text)  # as SAS and web servers write it
    text = re.sub(r"\b([ap])\.m\.", r"\1m", text)
    if ":" not in text and re.search("[a-z]", text):
        text = _DOTTED_CLOCK.sub(lambda time: f" {':'.join(filter(None, time.groups()))}", text)
    clock = _CLOCK.search(text)
    day = text.replace(clock[0], " ") if clock else text
    dates = {order: _parsed(*parts, clock[0] if clock else "") for order, parts in _days(day).items()}
    return {order: date for order, date in dates.items() if date is not None}


@functools.cache
def _regions() -> dict[str, str]:
    """The tz database's names in lower case, old ones such as US/Eastern too. CET stays a fixed offset."""
    return {name.casefold(): name for name in zoneinfo.available_timezones() - {*_ZONES, "localtime"}}


def _in_region(text: str, region: str) -> dict[str, datetime.datetime]:
    """A date and time by the clocks of a region such as Europe/Berlin, unless it gives its own zone."""
    dates, zone = dates_in(text), zoneinfo.ZoneInfo(region)
    if re.search(rf"(?i):\d\d(\.\d+)? ?([ap]m )?([-+]\d|Z)|\b({'|'.join(_ZONES)}|UTC|GMT)\b", text):
        return dates
    with contextlib.suppress(OverflowError):
        return {order: _in_utc(date.replace(tzinfo=zone)) for order, date in dates.items()}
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
        days = {_DAY_FIRST: (last, second, first), _MONTH_FIRST: (last, first, second)}
        # 10.1.2 and 10-1-2 are more often names than dates.
        is_day = len(last) == 2 or (len(last) == 1 and separator == "/")
        return days | {_YEAR_FIRST: (first, second, last)} if is_day else days
    if len(figures) == 1 and re.fullmatch(r"(19|20)\d\d", figures[0]):
        figures.append("1")
    if month is None or len(figures) != 2:
        return {}
    day, year = sorted(figures, key=lambda figure: len(figure) == 4)
    days = dict.fromkeys(_ORDERS, (year, month, day))
    is_either = re.search(r"(?<!\d)\d\d\W*[^\W\d_]{3,}\W*\d\d(?!\d)", text)
    return days | {_YEAR_FIRST: (day, month, year)} if is_either else days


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
    except (ValueError, ArithmeticError):  # dateutil counts minutes in decimals
        return None


def _at_time(date: datetime.datetime, clock: str) -> datetime.datetime | None:
    """That day at this time and zone, in UTC."""
    if plain := re.fullmatch(r"(\d\d?):(\d\d)(?::(\d\d))?", clock):
        return date.replace(hour=int(plain[1]), minute=int(plain[2]), second=int(plain[3] or 0))
    from dateutil import parser

    def offset(name: str | None, seconds: int | None) -> int | None:
        if name is not None and seconds is None and name not in _ZONES:
            raise ValueError(name)
        return round(3600 * _ZONES[name]) if name is not None and seconds is None else seconds

    # As POSIX does, dateutil takes GMT+2 to lie west of Greenwich. People mean east.
    clock = re.sub(r"(?:GMT|UTC) ?(?=[-+])| UHR\b", "", clock)
    time = parser.parse(clock, default=date, tzinfos=offset)
    return _in_utc(time) if time.date() == date.date() else None
