"""Between Python's keywords and the commands' flags: values become a flag's text, and messages come back."""

import contextlib
import datetime
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._io.cells import Cell, numbers_in, show
from jaxcbm._io.frames import cell_of
from jaxcbm._io.tables import DECIMAL_MARKS
from jaxcbm._model.record import suggest

_SWITCHES = ("wide", "across", "split", "force")
_CHOICES = {"decimal": tuple(DECIMAL_MARKS), "dates": ("day-first", "month-first", "year-first")}
_OTHERS = (
    "unit|time|value|where|sheet|installed|start|status|covariate|today|horizon|period|sigma|out|report|"
    "max-failure-probability|tau|d-pm|m|set|policy"
)
_QUOTED = r"""'[^']*'|"[^"]*\""""
_WORDS = "|".join(("none", "line,point", *_CHOICES["decimal"], *_CHOICES["dates"]))
# A flag, with any value that a message proposes for it. What a message quotes from a file stays as it is.
_FLAG = re.compile(
    rf"(?<!\w)(?:{_QUOTED})|(?<![^\s(])--(?P<flag>{'|'.join((*_SWITCHES, *_CHOICES))}|{_OTHERS})(?![\w-])"
    rf"(?: (?P<literal>{_QUOTED}|NAME\b|\d+(?:\.\d+)?(?:e[-+]\d+)?(?![\w-]))| (?P<word>{_WORDS})\b)?"
)


def with_keywords(message: str) -> str:
    """A message for the command line, as Python needs it: "pass --split" becomes "pass split=True"."""

    def spelled(found: re.Match[str]) -> str:
        if found["flag"] is None:
            return found[0]
        name = found["flag"].replace("-", "_")
        value = "True" if name in _SWITCHES else found["literal"] or (found["word"] and repr(found["word"]))
        return f"{name}={value}" if value else f"`{name}`"

    return _FLAG.sub(spelled, message)


@contextlib.contextmanager
def naming_keywords() -> Iterator[None]:
    """Within it, errors name keywords in place of flags."""
    try:
        yield
    except InputError as error:
        raise type(error)(with_keywords(str(error))) from None


def text_of(name: str, value: Any) -> str | None:
    """One number, text, date or duration as it would be typed, with all its digits. None stays."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return f"{float(np.timedelta64(value) / np.timedelta64(1, 'D'))!r} days"
    if isinstance(value, bool | list | tuple | set | Mapping) or np.ndim(value):
        raise InputError(f"{name} must be one number, text or date, not {value!r:.60}")
    cell: Cell = cell_of(value)
    if not isinstance(cell, float):
        return show(cell) or str(value)
    text = repr(float(cell)).removesuffix(".0")
    return text + "0" * (len(set(numbers_in(text).values())) > 1)  # 1.234 could be over a thousand


def texts_of(name: str, values: Any) -> list[str]:
    """The like for one value or several."""
    is_several = isinstance(values, list | tuple | set | range) or np.ndim(values) > 0
    return [
        text for each in (values if is_several else [values]) if (text := text_of(name, each)) is not None
    ]


def reading_options(**keywords: Any) -> dict[str, Any]:
    """Those of the keywords of `read_readings` that are given, as the flags would give them."""
    options: dict[str, Any] = {}
    for name, value in keywords.items():
        if value is None or (value is False and name in _SWITCHES):
            continue
        if name in _SWITCHES:
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}")
            options[name] = bool(value)
        elif name == "where" and isinstance(value, Mapping):
            wanted = {column: texts_of(name, values) for column, values in value.items()}
            if empty := [column for column, texts in wanted.items() if not texts]:
                raise InputError(f"where gives no value for {empty[0]!r}")
            options[name] = [f"{column}={text}" for column, texts in wanted.items() for text in texts]
        else:
            options[name] = texts_of(name, value) if name in ("where", "unit") else text_of(name, value)
        if name in _CHOICES and options[name] not in _CHOICES[name]:
            raise InputError(f"{name} cannot be {value!r}; {suggest(value, _CHOICES[name])}")
    return options
