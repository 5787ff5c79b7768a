"""Finding a table's header among titles, and the row of units that may stand under it."""

import statistics
from collections.abc import Callable

from jaxcbm._io.cells import is_missing, show
from jaxcbm._io.measures import is_unit, unit_in
from jaxcbm._io.rows import Row, has_figure, is_figure

_UNIT_LABELS = ("unit", "units", "unit:", "units:", "uom", "text", "id", "no.", "#")


def find_header(rows: list[Row], is_name: Callable[[str], bool]) -> int:
    """The first row as wide as the table, unless a row that is more like a header soon follows it."""

    def known(at: int) -> int:
        return sum(isinstance(cell, str) and is_name(cell) for cell in set(rows[at].cells))

    def filled(row: Row) -> int:
        return len(row.cells) - row.cells.count("")

    usual = statistics.median_low(map(filled, rows[len(rows) // 2 :]))
    # A header may leave its corner empty, and a row with decimal commas may be split too often.
    wide = [
        at
        for at, row in enumerate(rows)
        if (len(row.cells) >= usual and filled(row) >= max(usual - 1, min(usual, 2))) or known(at) > 1
    ]
    header, figures = wide[0], 0
    for at in wide[1:]:
        if at == header + 1 and gives_units(rows[header], rows[at], rows[at + 1 :]):
            continue
        is_words = not has_figure(rows[at].cells)
        # Lines such as "Operator:, Ann" and "Temperature, 80" may stand above the header.
        is_label = has_figure(rows[header].cells) or str(rows[header].cells[0]).endswith(":")
        is_rival = is_words and (figures == 0 or is_label) and rows[at].cells != rows[header].cells
        # Over dates or ages as headings, a row of remarks such as "P3, n/a, n/a" is no better a header.
        is_rival &= not any(map(is_missing, filter(None, rows[at].cells)))
        if known(at) + is_rival > known(header) and at < len(rows) - 1:
            header, figures = at, 0
        elif (figures := figures + (not is_words)) == 3:
            break
    return header


def gives_units(header: Row, row: Row, below: list[Row]) -> bool:
    """Whether this row, under the header, holds the columns' units of measure."""
    given = _units(header, row)
    if not given or not below or has_figure(row.cells) or len(row.cells) > len(header.cells):
        return False
    if not all(header.cell(column) != "" for column in given):
        return False
    # A unit that is not known is believed over figures, in a row that names nothing.
    is_unnamed = 0 not in given and any(map(is_unit, given.values()))
    return all(
        is_unit(text) or (is_unnamed and any(is_figure(other.cell(column)) for other in below[:20]))
        for column, text in given.items()
    )


def with_units(header: Row, row: Row) -> list[str]:
    """The header's names, each with its unit from the row below in brackets."""
    units, names = _units(header, row), list(map(show, header.cells))
    return [
        f"{name} ({units[at].strip('()[]')})" if at in units and unit_in(name) != units[at] else name
        for at, name in enumerate(names)
    ]


def _units(header: Row, row: Row) -> dict[int, str]:
    """The row's words by column, but for a label at its head, and a heading that is merged over both rows."""
    texts = {
        at: show(cell)
        for at, cell in enumerate(row.cells)
        if not is_missing(cell) and cell != header.cell(at)
    }
    return {at: text for at, text in texts.items() if at or text.casefold() not in _UNIT_LABELS}
