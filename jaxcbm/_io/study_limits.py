"""Limits on the shape of a study's TOML, which are checked before it is parsed.

The parser takes memory as the square of a key's dotted parts, recurses into brackets, and keeps a kilobyte
for each table that a key implies. Python cannot print a whole number with thousands of digits.
"""

import re

from jaxcbm._errors import LimitError

# No study needs more than four of either.
_MOST_PARTS = _DEEPEST = 8
_LONGEST_WORD = 1000
_MOST_KEYS = 50_000
# A string that is left open ends with its line or with the file, so that nothing is scanned twice.
_TOKEN = re.compile(
    r"""
      \#[^\n]*
    | "{3} (?: [^"\\]+ | \\.? | "(?!"") )* "{0,5}
    | '{3} (?: [^']+ | '(?!'') )* '{0,5}
    | " (?: [^"\\\n]+ | \\[^\n]? )* "?
    | ' [^'\n]* '?
    | (?P<word> [\w+-]+ )
    | (?P<mark> [][{}.,=\n] )
    """,
    re.VERBOSE | re.DOTALL,
)


def require_modest(text: str) -> None:
    """Raise LimitError, with the line, if this TOML goes far beyond what any study needs."""
    parts, depth, keys, is_value = 1, 0, 0, False
    for token in _TOKEN.finditer(text):
        mark, cause = token["mark"], ""
        if len(token["word"] or "") > _LONGEST_WORD:
            cause = f"a number or a name of {len(token[0]):,} characters, and the limit is {_LONGEST_WORD:,}"
        elif mark == ".":
            parts += 1
            if parts > _MOST_PARTS:
                cause = f"a key of more than {_MOST_PARTS} dotted parts, which is the limit"
        elif mark:
            keys += parts * (mark == "=" or (mark == "]" and not is_value))
            parts, depth = 1, max(depth + (mark in "[{") - (mark in "]}"), 0)
            is_value = mark == "=" or (is_value and (depth > 0 or mark != "\n"))
            if depth > _DEEPEST:
                cause = f"brackets more than {_DEEPEST} deep, which is the limit"
            elif keys > _MOST_KEYS:
                cause = f"a key past the limit of {_MOST_KEYS:,}"
        if cause:
            row = text.count("\n", 0, token.start()) + 1
            raise LimitError(f"line {row} has {cause}")
