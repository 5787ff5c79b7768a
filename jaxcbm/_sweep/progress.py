"""A sweep's progress on standard error: a bar on a terminal or in a notebook, and lines in a log."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable, Iterator

# It is told how much is done and how much there is: once at the start, and after each tile.
Progress = Callable[[int, int], object]
# It is told of a setback that the sweep gets over, such as a worker's death, in a sentence.
Warn = Callable[[str], None]
_SECONDS_BETWEEN_LINES = 30


class TimeLeft:
    """The time left. It is judged from the first tile on, since that one waits for the compiler."""

    def __init__(self) -> None:
        self.marks: list[tuple[float, int]] = []

    def describe(self, done: int, total: int, now: float) -> str:
        if len(self.marks) < 2:
            self.marks.append((now, done))
        share, (then, count) = f"{100 * done // total} %", self.marks[-1]
        if done in (count, total):
            return f"{share}, compiling" if len(self.marks) < 2 and done < total else share
        seconds = round((now - then) * (total - done) / (done - count))
        return f"{share}, {datetime.timedelta(seconds=seconds)} left"


@contextlib.contextmanager
def shown(progress: bool | Progress | None, task: str) -> Iterator[Progress]:
    """The caller's own function, or one that shows progress if asked. None asks if someone is watching."""
    if callable(progress):
        yield progress
        return
    from rich import progress as bars
    from rich.console import Console

    console, left, last = Console(stderr=True), TimeLeft(), -float("inf")
    watched = console.is_interactive or console.is_jupyter

    def log(done: int, total: int) -> None:
        nonlocal last
        words = left.describe(done, total, now := time.monotonic())
        is_due = now - last >= _SECONDS_BETWEEN_LINES and not words.endswith("%")
        if progress and (is_due or done == total):
            print(f"{task}: {words}", file=sys.stderr, flush=True)
            last = now

    if progress is False or not watched:
        yield log
        return
    columns = (
        bars.TextColumn(task),
        bars.BarColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.description}"),
    )
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as display:
        bar = display.add_task("", total=None)
        yield lambda done, total: display.update(
            bar, completed=done, total=total, description=left.describe(done, total, time.monotonic())
        )
