"""What each format's reader gives, and what a number format makes of a number."""

import decimal
import functools
import re
from collections.abc import Callable, Container, Iterator
from typing import Any, NamedTuple

from jaxcbm._io.cells import Formatted, show
from jaxcbm._io.measures import standard

# The first row, first column, last row and last column. Rows count from 1, and columns from 0.
Range = tuple[int, int, int, int]
# Quoted text, an escaped character, a colour or a currency, padding, or any one character.
_TOKEN = re.compile(r'"[^"]*"|\\.|\[[^]]*]|[_*].|.')


class Content(NamedTuple):
    """A sheet's numbered rows. The other fields are complete once those have been read."""

    rows: Iterator[tuple[int, list[Any]]]
    merged: list[Range]
    hidden: Container[int]
    notes: list[str]


class Sheet(NamedTuple):
    """A sheet, whose content is read when it is asked for."""

    title: str
    visible: bool
    content: Callable[[], Content]


def per_cent(fraction: float) -> Formatted:
    """0.0028 as 0.28 %, with no error from the multiplication."""
    value = float(decimal.Decimal(repr(fraction)).scaleb(2))
    return Formatted(value, f"{show(value)}%", "%")


def formatted(value: float, code: str) -> float:
    """A number under one of Excel's format codes. Digits that the format rounds away are kept."""
    tokens, unit = _read_code(code)
    if "%" in tokens:
        return per_cent(value)
    if unit:
        return Formatted(value, f"{show(float(value))} {unit}", unit)
    if value < 0 or value % 1:
        return value
    digits = str(int(value))
    if tokens.count("0") < 2 or {".", ",", "#", "?", "E", "e"} & set(tokens):
        return value if len(digits) <= 15 else Formatted(value, digits)
    # An id such as 00123 or P-007. The first 0 of the code takes the digits that have no other place.
    digits = digits.zfill(places := tokens.count("0"))
    parts = [digits[: len(digits) - places + 1], *digits[len(digits) - places + 1 :]]
    return Formatted(
        value, "".join(parts.pop(0) if token == "0" else _literal(token) for token in tokens).strip()
    )


@functools.lru_cache(256)
def _read_code(code: str) -> tuple[list[str], str]:
    """The tokens of the code's part for positive numbers, and the unit that it writes after them."""
    tokens = [*_TOKEN.findall(code.replace("General", "#")), ";"]
    tokens = [token for token in tokens[: tokens.index(";")] if token[0] not in "[_*"]
    last = max((at for at, token in enumerate(tokens) if token in "0#?"), default=len(tokens))
    suffix = "".join(map(_literal, tokens[last + 1 :])).strip()
    return tokens, suffix if standard(suffix) else ""


def _literal(token: str) -> str:
    return token.strip('"').removeprefix("\\")
