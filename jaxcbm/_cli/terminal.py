"""Results go to standard output, and progress and messages to standard error. Users' text stays text."""

from __future__ import annotations

import contextlib
import io
import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from rich.console import Console

JSON_VERSION = 1


def plain(text: object) -> str:
    """One line, without the control characters that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def note(message: str) -> None:
    """Print one line on standard error."""
    print(plain(message), file=sys.stderr)


def data_output() -> TextIO:
    """Standard output for data. It is UTF-8, since a narrow code page would make distinct ids alike."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    return sys.stdout


def console(*, stderr: bool = False) -> Console:
    """A Rich console that reads no markup in the strings it is given."""
    from rich.console import Console

    is_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    # In a file or a pipe, nothing is cut or folded to fit a screen.
    return Console(
        stderr=stderr, markup=False, emoji=False, highlight=False, width=None if is_terminal else 1000
    )


def say(*lines: str, style: str | None = None) -> None:
    """Print lines of the result, or an empty one."""
    screen = console()
    for line in lines or [""]:
        screen.print(plain(line), style=style)


def print_table(
    header: Sequence[str] | None, rows: Sequence[Sequence[str]], *, left: int = 1, bold: int | None = None
) -> None:
    """Print a table whose first `left` columns are words and the rest numbers, with row `bold` stressed."""
    from rich.table import Table

    table = Table(box=None, show_header=header is not None, header_style="dim", padding=(0, 0, 0, 2))
    for column, title in enumerate(header or [""] * len(rows[0])):
        table.add_column(plain(title), justify="left" if column < left else "right", overflow="fold")
    for index, row in enumerate(rows):
        table.add_row(*map(plain, row), style="bold" if index == bold else None)
    screen = console()
    with screen.capture() as drawn:
        screen.print(table)
    print("\n".join(line.rstrip() for line in drawn.get().splitlines()))


def print_json(result: Mapping[str, Any]) -> None:
    """Print strict JSON with a version. Arrays become lists, and a number that is not finite is null."""
    print(json.dumps(_strict({"version": JSON_VERSION, **result}), indent=2, allow_nan=False))


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextlib.contextmanager
def working(task: str) -> Iterator[Callable[[str], None]]:
    """Show a spinner and the time spent, on a terminal. Yields a function that renames the task."""
    if not sys.stderr.isatty():
        yield lambda task: None
        return
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn("line"), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=console(stderr=True), transient=True, redirect_stdout=False) as progress:
        bar = progress.add_task(task)
        yield lambda task: progress.update(bar, description=task)
