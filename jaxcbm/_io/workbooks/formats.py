"""What a number format makes of a number, in any kind of workbook. Digits that it rounds away are kept."""

import datetime
import decimal
import functools
import math
import operator
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

from jaxcbm._io.cells import Formatted, is_missing, quote, show, split_bound
from jaxcbm._io.measures import MONEY, standard
from jaxcbm._io.workbooks.sheet import Overrun

EPOCH_1900, EPOCH_1904 = datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)
# Excel allows 255 characters.
CODE_LIMIT = 1000
# A code that reads as each numbered format does. The others show plain numbers. 34, 35, 52, 53, 55 and 56
# are times in China and dates in Japan, and as dates they still give the time of day of a number below 1.
BUILT_IN = {
    **dict.fromkeys((9, 10, 67, 68), "0%"),
    **dict.fromkeys((*range(14, 18), 22, *range(27, 32), 34, 35, 36, *range(50, 59)), "yyyy-mm-dd"),
    **dict.fromkeys((*range(71, 75), 77, 81), "yyyy-mm-dd"),
    **dict.fromkeys((*range(18, 22), 32, 33, 45, 47, 75, 76, 78, 80), "h:mm:ss"),
    **dict.fromkeys((46, 79), "[h]:mm:ss"),
}
# Under a time of day, fewer days than these (up to 1927) are a duration or a slip, and no date.
_FIRST_TIMESTAMP = 10_000
# Whole numbers from here on have more digits than a float shows.
_LONG_ID = 1e15

# Quoted text, an escaped character, padding, a tag in brackets, an exponent, a word, or any one character.
_TOKEN = re.compile(r'(?is)"[^"]*"?|[\\!_*].|\[[^]]*]?|general|standard|g/[^\W\d_]+|e[-+]|[a-z]+|.')
_GENERAL = re.compile(r"(?i)general|standard|g/.+")
_ELAPSED = re.compile(r"(?i)\[(h+|m+|s+)]")
_CONDITION = re.compile(r"\[ *(<=|>=|<>|<|>|=) *([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?) *]")
_COMPARE = {
    "<": operator.lt, "<=": operator.le, "=": operator.eq, "<>": operator.ne, ">=": operator.ge,
    ">": operator.gt,
}  # fmt: skip
_DIGITS = ("0", "#", "?")
# Words for thousands and millions, which give back what a format's commas take: 900k is 900,000.
_MULTIPLE = re.compile(
    r"(?i:thousands?|[mb]illions?|tsd|mio|mrd|mln|mn|bn|k)\.?|MM?|[BT]|['’]?000s?|百万|[千万萬億亿천만]"
)


class Scaled(Formatted):
    """A number that its sheet shows divided, as 1.03 for 1030."""


class Section(NamedTuple):
    """The part of a format that serves the numbers which meet its condition.

    Attributes:
        condition: A comparison and the number to compare with, or None for any number.
        factor: The number shown, over the number stored.
        prefix: The sign of a limit, such as "<", or all that is shown if the kind is "text".
        suffix: The text after the digits, or "%" for a per cent.
        pattern: The pieces of an id such as P-007, with None for each digit. Other numbers have none.
    """

    kind: Literal["number", "date", "time", "duration", "text"]
    condition: tuple[str, float] | None = None
    factor: decimal.Decimal = decimal.Decimal(1)
    prefix: str = ""
    suffix: str = ""
    pattern: tuple[str | None, ...] = ()


def formatted(value: float, code: str, epoch: datetime.datetime = EPOCH_1900) -> object:
    """A number under one of Excel's format codes. Dates count days from the `epoch`."""
    return value if code == "General" and value < _LONG_ID else shown(value, _sections(code), epoch)


def shown(value: float, sections: Sequence[Section], epoch: datetime.datetime = EPOCH_1900) -> object:
    """A number under the first of the sections that serves it: a number, a date, a duration or text."""
    section = next((section for section in sections if _serves(section, value)), None)
    if section is None or not math.isfinite(value):
        return value
    if section.kind == "text":
        # A dash or a blank hides a number, which is on the scale of the others. "n/a" and "<0.5" replace it.
        text, section = section.prefix, next((each for each in sections if each.kind != "text"), section)
        is_word = is_missing(text) and any(map(str.isalpha, text))
        if is_word or split_bound(text)[0] or section.kind == "date":
            return text
        section = section._replace(prefix="")
    if section.kind in ("number", "text"):
        return _number(value, section, _unit(section, sections))
    return _moment(value, section, epoch)


def _serves(section: Section, value: float) -> bool:
    return section.condition is None or _COMPARE[section.condition[0]](value, section.condition[1])


def _unit(section: Section, sections: Sequence[Section]) -> str:
    """Where a format divides, even a unit that is not known tells its sections apart, as kN from N."""
    suffix = section.suffix or sections[0].suffix * (section.factor == sections[0].factor)
    if not suffix or standard(suffix):
        return suffix
    return suffix * (any(each.factor < 1 for each in sections) and any(map(str.isalpha, suffix)))


def _moment(days: float, section: Section, epoch: datetime.datetime) -> object:
    try:
        span = datetime.timedelta(milliseconds=round(days * 86_400_000))
        if section.kind == "duration":
            return span
        if 0 <= days < (_FIRST_TIMESTAMP if section.kind == "time" else 1):
            return (epoch + span).time()
        # Excel counts a 29 February 1900, which never was.
        return epoch + span + datetime.timedelta(days=epoch == EPOCH_1900 and 0 < days < 60)
    except OverflowError:
        return f"#### ({show(float(days))})"


def _number(stored: float, section: Section, unit: str) -> float | str:
    # In decimal, 0.0028 is 0.28 % with no error from the multiplication.
    value = stored if section.factor == 1 else float(decimal.Decimal(repr(stored)) * section.factor)
    is_whole = stored >= 0 and not stored % 1
    if unit:
        text = f"{show(float(value))}{' ' * (section.factor != 100)}{unit}"
    elif is_whole and section.pattern:
        text = _id(str(int(stored)), section.pattern)
    elif section.factor != 1 or section.prefix:
        text = show(float(value))
    else:
        return Formatted(stored, str(int(stored))) if is_whole and stored >= _LONG_ID else stored
    if section.prefix:
        return f"{section.prefix} {text}"
    return (Scaled if section.factor < 1 else Formatted)(value, text, unit)


def _id(digits: str, pattern: tuple[str | None, ...]) -> str:
    """The first place of the pattern takes the digits that have no other."""
    digits = digits.zfill(places := pattern.count(None))
    parts = iter([digits[: len(digits) - places + 1], *digits[len(digits) - places + 1 :]])
    return "".join(next(parts) if piece is None else piece for piece in pattern).strip()


@functools.lru_cache(1024)
def _sections(code: str) -> list[Section]:
    """With no conditions, two sections serve each sign, and a third serves 0. One with @ serves text."""
    parts: list[list[str]] = [[]]
    for token in _tokens(code):
        if token == ";":
            parts.append([])
        else:
            parts[-1].append(token)
    sections = [_section(tokens) for at, tokens in enumerate(parts[:3]) if not at or "@" not in tokens]
    implied = ((None,), ((">=", 0), None), ((">", 0), ("<", 0), None))[len(sections) - 1]
    return [
        section._replace(condition=section.condition or condition)
        for section, condition in zip(sections, implied, strict=True)
    ]


def read_section(code: str, divisor: decimal.Decimal) -> Section:
    """A code of one section, whose number is also divided by `divisor`."""
    return _section(_tokens(code), divisor)


def _tokens(code: str) -> list[str]:
    if len(code) > CODE_LIMIT:
        raise Overrun(f"has a number format of over {CODE_LIMIT:,} characters, {quote(code)}; shorten it")
    return ["#" if _GENERAL.fullmatch(token) else token for token in _TOKEN.findall(code)]


def _section(tokens: list[str], divisor: decimal.Decimal = decimal.Decimal(1)) -> Section:
    condition = next(((met[1], float(met[2])) for met in map(_CONDITION.fullmatch, tokens) if met), None)
    is_money = any(re.match(r"\[\$[^]-]", token) for token in tokens)
    # Colours, conditions, locales and padding show nothing.
    tokens = [token for token in tokens if token[0] not in "[_*" or _ELAPSED.fullmatch(token)]
    digits = [at for at, token in enumerate(tokens) if token in _DIGITS]
    # Letters after a digit are a unit that lacks its quotes, and zeros after letters are parts of a second.
    lead = tokens[: digits[0]] if digits else tokens
    if any(map(_ELAPSED.fullmatch, lead)):
        return Section("duration", condition)
    letters = "".join(token.lower() for token in lead if re.fullmatch("(?i)[ymdhsebgat]+", token))
    if re.search("[hs]", letters) and not re.search("[ydebg]|mmm|aaa", letters):
        return Section("time", condition)
    if re.search("[ymd]" if digits else "[ymdebg]|aaa", letters):
        return Section("date", condition)
    prefix = "".join(map(_literal, lead)).strip()
    if not digits:
        return Section("text", condition, prefix=prefix)
    suffix = "".join(map(_literal, tokens[digits[-1] + 1 :])).strip(" ()[]")
    marks = {".", ",", "#", "?", "e+", "e-"} & set(map(str.lower, tokens))
    is_id = tokens.count("0") > 1 and not marks and divisor == 1
    divisor *= _divisor(tokens)
    if divisor != 1 and (rest := _after_multiple(suffix, is_money or standard(prefix) in MONEY)) is not None:
        divisor, suffix = decimal.Decimal(1), rest
    return Section(
        "number",
        condition,
        100 ** tokens.count("%") / divisor,
        prefix if prefix in ("<", "<=", "≤", ">", ">=", "≥") else "",
        "%" if "%" in tokens else suffix,
        tuple(None if token == "0" else _literal(token) for token in tokens) if is_id else (),
    )


def _divisor(tokens: list[str]) -> decimal.Decimal:
    """1000 for each comma that ends a run of digits, and 10 for each digit after a point that is text."""
    marks = {".": ".", ",": ",", '"."': "p", "\\.": "p", "!.": "p"} | dict.fromkeys(_DIGITS, "0")
    shape = "".join(marks.get(token, " ") for token in tokens)
    power = 3 * sum(map(len, re.findall(r"0\.?(,++)(?!0)", shape)))
    point = re.fullmatch(r" *0[0,]*p(0+),* *", shape)
    return decimal.Decimal(10) ** (power + (len(point[1]) if point else 0))


def _after_multiple(suffix: str, is_money: bool) -> str | None:
    """What follows a word such as "k" in "k€" or "k cycles", or None if there is no such word."""
    if standard(suffix):
        return "" if is_money and suffix.lower() in ("m", "mm", "mil") else None
    multiple = _MULTIPLE.match(suffix) or re.match("m(?=.)", suffix)
    rest = suffix[multiple.end() :] if multiple else suffix
    # Joined to any other unit, the letter makes a new one, such as kV.
    is_apart = not rest or rest[0] == " " or standard(rest) in MONEY or not suffix[0].isascii()
    return rest.strip() if multiple and is_apart else None


def _literal(token: str) -> str:
    """The text that a token shows."""
    if token[0] in "\\!" and len(token) > 1:
        return token[1]
    return "" if token in (".", ",", "@") else token.strip('"')
