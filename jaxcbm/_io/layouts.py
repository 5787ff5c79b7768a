"""Tables laid out for the eye, brought into the plain form of one reading a row."""

import itertools
import re
from collections.abc import Iterable

from jaxcbm._errors import InputError, LimitError
from jaxcbm._io import measures
from jaxcbm._io.cells import Cell, is_missing, numbers_in, quote, show
from jaxcbm._io.columns import role_of, with_role
from jaxcbm._io.dates import dates_in
from jaxcbm._io.rows import ROW_LIMIT, SAMPLE, Row, has_figure, is_figure
from jaxcbm._io.summaries import is_summary
from jaxcbm._io.tables import Table
from jaxcbm._model.series import are_years

_DITTO_MARKS = ('"', "''", "〃", "”", "“", "„", "ditto", '-"-')
# A bracket that is never closed matches too, or the rest would be scanned again from each.
_BRACKETS = re.compile(r"[(\[]([^)\]]*)([)\]]?)")


def fill_down(table: Table, columns: Iterable[int]) -> bool:
    """Repeat names that stand only on their first row, or under a ditto mark. Returns whether any were."""
    filled = []
    for column in columns:
        names = table.column(column)
        # A name that is missing here and there, among rows that have theirs, is a slip and stays one.
        is_sparse = 3 * names.count("") >= len(names)
        is_sparse &= not any(one == other != "" for one, other in itertools.pairwise(names))
        gaps = (*_DITTO_MARKS, "") if is_sparse else _DITTO_MARKS
        if names[0] in gaps or not any(name in gaps for name in names):
            continue
        for above, row in itertools.pairwise(table.rows):
            if row.cell(column) in gaps:
                row.cells.extend([""] * (column + 1 - len(row.cells)))
                row.cells[column] = above.cell(column)
        filled.append(quote(table.names[column]))
    if filled:
        table.notes.append(f"Where {' or '.join(filled)} is empty, it is taken from the row above.")
    return bool(filled)


def drop_side_block(table: Table, kept: Iterable[int]) -> None:
    """Leave out a few cells that stand apart on the right, such as a box of averages."""
    width = len(table.names)
    gap = next((at for at in range(2, width) if not table.names[at] and not any(table.column(at))), width)
    beside = [row for row in table.rows if len(row.cells) > gap]
    has_summary = any(
        map(is_summary, itertools.chain(table.names[gap:], *(row.cells[gap:] for row in beside)))
    )
    if gap < width and has_summary and 2 * len(beside) < len(table.rows) and all(at < gap for at in kept):
        rows = [Row(row.number, row.cells[:gap]) for row in table.rows]
        table.reshape(table.names[:gap], rows)
        table.notes.append(
            f"Left out the totals or averages beside the table, from column {table.place(gap + 1)} on."
        )


def time_headings(table: Table, *, asked: bool) -> dict[int, Cell]:
    """The dates or ages that head columns, if the table has a row for each unit. Otherwise none."""
    assert table.header is not None
    times = {at: time for at, cell in enumerate(table.header.cells) if (time := _time_in(cell)) != ""}
    if asked and len(times) < 2:
        raise InputError(f"{table.path}: --across needs dates or ages as headings; {table.listing()}")
    if asked:
        return times
    if len(times) < 2 or 0 in times:
        return {}
    corner, firsts = table.names[0], [row.cell(0) for row in table.rows[:SAMPLE]]
    if sum(map(bool, map(dates_in, times.values()))) > 1:
        return times
    if any(has_figure(table.column(at)[:SAMPLE]) for at in with_role(table, "time")):
        return {}
    # Numbers over a column of times would be the names of units, and over more of their kind, a reading.
    is_named = role_of(corner) in ("unit", "place", "time")
    is_worded = not has_figure(firsts) and not re.search(r"\d", corner) and corner not in firsts
    return times if is_named or (is_worded and (len(times) > 2 or not corner)) else {}


def _time_in(heading: Cell) -> Cell:
    """The date or age in a heading such as 2010-06-01, 250 h, "year 2" or "depth 2010", or else ""."""
    if not isinstance(heading, str) or dates_in(heading) or numbers_in(heading):
        return heading
    text = _BRACKETS.sub(lambda unit: unit[1] * _is_time(unit[1]) if unit[2] else unit[0], heading).strip()
    text = re.sub(r"(?i)^(?:at|after) |^FY ?(?=\d{4}$)", "", text)
    if (named := re.fullmatch(r"(\d{4})[ _](\D+)", text)) and role_of(named[2]) == "value":
        return named[1] if are_years(int(named[1])) else ""
    word, rest = re.fullmatch(r"([^\W\d_]*)[ _=:]*(?:(?:at|after|on) )?(.*)", text).groups()  # type: ignore[union-attr]
    figure, unit = measures.split_unit(rest)
    if word and role_of(word) not in ("time", "value") and not _is_time(word):
        return ""
    if dates_in(rest) or (numbers_in(figure) and _is_time(unit)):
        return rest
    if numbers_in(rest) and (role_of(word) != "value" or re.fullmatch(r"(19|20)\d\d", rest)):
        return f"{rest} {word.lower()}" if _is_time(word) and len(word) > 1 else rest
    return ""


def _is_time(unit: str) -> bool:
    return measures.standard(unit) in measures.TIMES


def stack(table: Table, times: dict[int, Cell]) -> None:
    """Give each cell under these headings a row, whose last two columns are its time and itself."""
    labels = [at for at, name in enumerate(table.names) if at not in times]
    if summaries := [at for at in labels if is_summary(table.names[at])]:
        table.notes.append(
            f"Left out the totals or averages under {', '.join(quote(table.names[at]) for at in summaries)}."
        )
    labels = [at for at in labels if at not in summaries]
    if strays := [at for at in labels if min(times) < at < max(times) and has_figure(table.column(at))]:
        cause = f"{quote(table.names[strays[0]])} stands among the dates or ages, and is neither"
        raise InputError(
            f"{table.path}, column {table.place(strays[0])}: {cause}; mend it, or move the column aside"
        )
    unread = [at for at in labels if at > max(times) or (at and role_of(table.names[at]) in (None, "value"))]
    if others := [at for at in unread if has_figure(table.column(at))]:
        table.notes.append(
            f"Not read as a date or an age: {', '.join(quote(table.names[at]) for at in others)}."
        )
    if len(table.rows) * len(times) > ROW_LIMIT:
        raise LimitError(f"{table.path} has more than the limit of {ROW_LIMIT:,} readings")
    rows = []
    for row in table.rows:
        table.require_aligned(row)
        head = [row.cell(at) for at in labels]
        rows += [
            Row(row.number, [*head, time, row.cell(at)])
            for at, time in times.items()
            if not is_missing(row.cell(at))
        ]
    note_gaps(table, len(table.rows) * len(times) - len(rows))
    names = [table.names[at] for at in labels]
    time_unit = measures.unit_in(names[0]) if names and _is_time(measures.unit_in(names[0])) else ""
    level_units = {measures.unit_in(table.names[at]) for at in times}
    level_units = {unit for unit in level_units if measures.standard(unit) and not _is_time(unit)}
    require_one_unit(table, level_units)
    if (
        names
        and role_of(names[0]) in (None, "time")
        and not any(role_of(name) in ("unit", "place") for name in names)
    ):
        names[0] = "unit"
    last = ("heading", time_unit), ("reading", min(level_units, default=""))
    table.reshape([*names, *(f"{name} ({unit})" if unit else name for name, unit in last)], rows)


def require_one_unit(table: Table, units: Iterable[str]) -> None:
    """Refuse columns of readings that are in different units."""
    known = {measures.standard(unit): unit for unit in units if measures.standard(unit)}
    if len(known) > 1:
        raise InputError(
            f"{table.path} has readings in {' and in '.join(sorted(known.values()))}; use one unit"
        )


def note_gaps(table: Table, count: int) -> None:
    """Report the empty cells of a table with several readings a row."""
    if count:
        table.notes.append(f"Skipped {count:,} empty cell{'s' * (count != 1)}.")


def require_header(table: Table) -> None:
    """Refuse a first row that holds a reading, since no column is known without a header or numbers."""
    if (header := table.header) is None:
        return
    figures = sum(map(is_figure, header.cells))
    is_like_others = figures > 1 and not any(role_of(show(cell)) for cell in header.cells)
    if figures == len(header.cells) or (is_like_others and header.cells[0] in table.column(0)):
        raise InputError(
            f"{table.path}, row {header.number}: there is no header; name the columns above this row, or "
            "give their numbers, as in --unit 1 --time 2 --value 3"
        )
