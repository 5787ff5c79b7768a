"""What each format's reader gives."""

from collections.abc import Callable, Container, Iterator
from typing import Any, NamedTuple

# The first row, first column, last row and last column. Rows count from 1, and columns from 0.
Range = tuple[int, int, int, int]
# The size of a sheet in Excel and in LibreOffice.
MOST_ROWS, MOST_COLUMNS = 2**20, 2**14


class Overrun(Exception):
    """A limit that a workbook exceeds, in words that follow the file's name."""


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
