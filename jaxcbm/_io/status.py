"""Rows that have words in place of a reading: a failure, or that nothing was detected."""

import re
import unicodedata

from jaxcbm._io.cells import Cell, is_missing, quote, show
from jaxcbm._io.rows import Row, is_figure, listed_rows
from jaxcbm._io.tables import Table

_FAILED = re.compile(
    r"(?i)(unit |found |has )?(fail(ed|ure)?|broken?|breakdown|leak(ed|ing)?|ruptured?|burst|fractured?|"
    r"perforated|holed|seized|dead|defe[ck]t(ive)?|ausgefallen|ausfall)([.!]?| ?[(,;:-].*| in service)"
)
_WORKING = re.compile(
    r"(?i)ok(ay)?|good|fine|pass(ed)?|works|working|running|operating|operational|active|alive|intact|"
    r"in.service|not.failed|survived|censored|suspended|suspension|inspected|measured|s|w|0|n|no|false"
)
_YES = re.compile(r"(?i)1|f|x|y|yes|true")
_UNDETECTED = re.compile(
    r"(?i)n[./]?[dn]\b.*|none|nil|trace|bdl|ndf|nri|(<|below) ?(the )?(lo[dq]|m?dl|detection.*|limit.*)|"
    r"(not?|none|nothing)[ -](detect|found|seen|visible|measurable|indication|crack|defect|damage|wear).*|"
    r"(un|non-?)detect.*|nicht nachweisbar"
)
HOW_TO_LIMIT = "if nothing was detected, write < and the least that the gauge detects, as in <0.5"
# Under these headings, a yes can only mean a failure.
_FAILED_HEADING = re.compile(r"(?i)((has|is).)?(failed|failure|broken)\??")


def says_failed(cell: Cell) -> bool:
    """Whether the cell is a word for a failure."""
    return isinstance(cell, str) and bool(_FAILED.fullmatch(unicodedata.normalize("NFKC", cell)))


def says_undetected(cell: Cell) -> bool:
    """Whether the cell is a word for wear too small to be seen."""
    return isinstance(cell, str) and bool(_UNDETECTED.fullmatch(cell))


def status_columns(table: Table, status: str | None) -> list[int]:
    """The column that --status names, or else those whose heading plainly announces failures."""
    if status is not None:
        return [table.named(status, "--status")]
    return [at for at, name in enumerate(table.names) if _FAILED_HEADING.fullmatch(name)]


def failed_rows(table: Table, status: str | None, values: list[int], spare: list[int]) -> set[int]:
    """The places among the rows of those that record a failure in a column other than the `values`.

    Beside a reading, "fail" may be only an inspector's verdict, so it counts only in a `status_columns`.
    """
    columns = status_columns(table, status)
    if status is not None:
        return {at for at, row in enumerate(table.rows) if _has_failed(table, row, columns[0])}
    failed, doubtful = set(), dict[int, list[int]]()
    for column in spare:
        cells = table.column(column)
        words = {
            cell
            for cell in set(cells)
            if says_failed(cell) or (column in columns and _YES.fullmatch(show(cell)))
        }
        for at in (at for at, cell in enumerate(cells) if cell in words):
            if column in columns or all(is_missing(table.rows[at].cell(value)) for value in values):
                failed.add(at)
            else:
                doubtful.setdefault(column, []).append(table.rows[at].number)
    table.notes += [
        f"{quote(table.names[column])} speaks of a failure beside the reading in {listed_rows(rows)}, and "
        f"only the reading is used. If the unit had failed, pass --status {table.names[column]!r}."
        for column, rows in doubtful.items()
    ]
    table.notes += _on_other_words(table, values, spare, failed)
    return failed


def _on_other_words(table: Table, values: list[int], spare: list[int], failed: set[int]) -> list[str]:
    """A note on words that stand only in rows without a reading, since they may mean a failure."""
    is_empty = [all(is_missing(row.cell(value)) for value in values) for row in table.rows]
    notes = []
    for column in spare if any(is_empty) else ():
        cells = table.column(column)
        usual = {cell for cell, empty in zip(cells, is_empty, strict=True) if not empty}
        words = {
            table.rows[at].number: cell
            for at, cell in enumerate(cells)
            if at not in failed and cell not in usual and not (is_missing(cell) or is_figure(cell))
        }
        if words:
            limit = f"; {HOW_TO_LIMIT}" * any(map(says_undetected, words.values()))
            notes.append(
                f"{quote(table.names[column])} says {quote(next(iter(words.values())))} or the like where "
                f"there is no reading, in {listed_rows(list(words))}. If a unit had failed, write "
                f"failed{limit}."
            )
    return notes


def _has_failed(table: Table, row: Row, column: int) -> bool:
    text = table.text(row, column)
    if says_failed(text) or _YES.fullmatch(text):
        return True
    if is_missing(text) or _WORKING.fullmatch(text):
        return False
    raise table.error(
        row, column, f"{quote(text)} does not say whether the unit had failed; write failed or ok, or 1 or 0"
    )
