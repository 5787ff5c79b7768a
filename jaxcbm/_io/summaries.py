"""The totals and averages that people put below or beside a table."""

import itertools
import math
import re
from collections import Counter

from jaxcbm._io.cells import Cell, is_missing, numbers_in, show
from jaxcbm._io.measures import without_unit
from jaxcbm._io.rows import SAMPLE, Row, is_figure

_TOTALS = (
    r"(?:grand |sub[- ]?|overall )?(?:totals?|totale|totaal|sum|summe|summa|somme|gesamt(?:ergebnis|summe)?)"
    r"|(?:overall )?(?:average|avg|mean|median|mittel(?:wert)?|durchschnitt|moyenne|promedio|gemiddelde)"
    r"|(?:std?\.? ?dev|standard deviation|minimum|maximum|合計|合计|总计|平均|итого|razem)"
)
_SUMMARY = re.compile(
    rf"(?:{_TOTALS})\b\.?(?: (?:of|for|all)\b.*| [^\W\d]+\d+)?:?|.+ (?:total|average)", re.IGNORECASE
)
# These may also name a unit or a place, so they count only at a table's edge.
_STATISTIC = re.compile(
    rf"(?:{_TOTALS}|min|max|all|overall|summary)\b(?:\D*|\W*\d+ \D+)"
    r"|(?:count|range|s\.?d|std|variance|m[eé]dia|medel|[σ∑ø])\.?:?",
    re.IGNORECASE,
)


def is_summary(cell: Cell, *, at_edge: bool = True) -> bool:
    """Whether a label or a heading announces a total, an average or the like."""
    if not isinstance(cell, str):
        return False
    label = without_unit(cell).strip("*=-_> ")
    return bool(_SUMMARY.fullmatch(label) or (at_edge and _STATISTIC.fullmatch(label)))


def summary_rows(rows: list[Row], width: int) -> dict[int, str]:
    """The rows that sum others up, by number, each with its label."""
    sample = rows[:SAMPLE]
    worded = [2 * sum(is_figure(row.cell(at)) for row in sample) < len(sample) for at in range(width)]

    def label(row: Row, *, at_edge: bool) -> str:
        filled = [(at, cell) for at, cell in enumerate(row.cells[:width]) if not is_missing(cell)]
        for place, (at, cell) in enumerate(filled[:2]):
            # "P1, Mean, 10.3" stands where an age should, but "Total, T-01, 2.5" is an asset at a site.
            if is_summary(cell, at_edge=at_edge or not worded[at]) and (place == 0 or not worded[at]):
                is_alone = not any(worded[at] and not is_figure(cell) for at, cell in filled[place + 1 :][:1])
                return show(cell) if is_alone else ""
        if not at_edge:
            return ""
        # The names may stand to the right of the figures, in a column that is never empty.
        words = [(at, cell) for at, cell in filled if not is_figure(cell)]
        if len(words) == 1 and all(other.cell(words[0][0]) != "" for other in sample):
            return show(words[0][1]) * is_summary(words[0][1], at_edge=False)
        return ""

    found = {row.number: text for row in rows if (text := label(row, at_edge=False))}
    edge = list(itertools.takewhile(lambda row: label(row, at_edge=True), reversed(rows)))
    # A label that stands on several rows is a unit's name.
    counts = Counter(label(row, at_edge=True) for row in edge)
    found |= {row.number: text for row in edge if counts[text := label(row, at_edge=True)] == 1}
    others = [row for row in rows if row.number not in found]
    if len(others) > 3 and _adds_up(others[-1], others[:-1]):
        found[others[-1].number] = show(others[-1].cell(0)) or "with no label"
    return dict(sorted(found.items())) if others else {}


def _adds_up(last: Row, above: list[Row]) -> bool:
    """Whether a row holds nothing but its columns' sums or means, under no name like the others'."""

    def sums_up(at: int, mark: str) -> bool:
        column = [value for row in above if (value := numbers_in(row.cell(at)).get(mark)) is not None]
        value, total = numbers_in(last.cell(at)).get(mark), sum(column)
        if value is None or not column:
            return False
        return any(math.isclose(value, result, rel_tol=1e-3) for result in (total, total / len(column)))

    def is_numbered(row: Row) -> bool:
        return any(map(str.isdigit, show(row.cell(0))))

    filled = [at for at, cell in enumerate(last.cells) if at and cell != ""]
    filled = [at for at in filled if any(row.cell(at) != last.cell(at) for row in above)]
    if not filled:
        return False
    is_odd = len(filled) > 1 and not is_numbered(last) and all(map(is_numbered, above))
    return (last.cell(0) == "" or is_odd) and any(all(sums_up(at, mark) for at in filled) for mark in ".,")
