"""Finding a table's header among titles, and the row of units that may stand under it."""

import statistics
from collections.abc import Callable

from jaxcbm._io.cells import Cell, is_missing, show
from jaxcbm._io.measures import is_unit, unit_in
from jaxcbm._io.rows import Row, has_figure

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


def joined(header: Row, row: Row) -> Row | None:
    """The one header that these two rows make, if a heading of the first spans several of the second."""
    cells: list[Cell] = []
    spanning = ""
    for at in range(max(len(header.cells), len(row.cells))):
        upper, lower = header.cell(at), row.cell(at)
        if lower in ("", upper):
            cells.append(upper)
            continue
        if upper != "":
            spanning = show(upper) if header.cell(at + 1) == "" and row.cell(at + 1) != "" else ""
        if not spanning or not any(cells):
            return None
        cells.append(f"{show(lower)} ({unit})" if (unit := unit_in(spanning)) else lower)
    return Row(row.number, cells) if spanning else None


def gives_units(header: Row, row: Row, below: list[Row]) -> bool:
    """Whether this row, under the header, holds the columns' units of measure."""
    given = _units(header, row)
    if not given or not below or has_figure(row.cells) or len(row.cells) > len(header.cells):
        return False
    if not all(header.cell(column) != "" for column in given):
        return False
    known = {column for column, text in given.items() if is_unit(text)}
    over_figures = {column for column in given if has_figure(other.cell(column) for other in below[:20])}
    # A unit that is not known is believed over figures, in a row that names nothing.
    believed = known | over_figures if known and 0 not in given else known
    return believed == given.keys() or len(known & over_figures) > 1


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
