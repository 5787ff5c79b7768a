"""An adaptive policy's table: how long to wait after each reading, and what ends the wait."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcbm._model.adaptive import REPLACE, AdaptivePolicy
from jaxcbm._model.study import Study
from jaxcbm._present.adaptive import TableRow, rows_of, section_name, way_of
from jaxcbm._present.plots.style import BLUE, GREY, INK, ORANGE, SIZE, VERMILION, legend, plain_ticks, titled
from jaxcbm._present.wording import Wording, figure


def _style(table: AdaptivePolicy, row: TableRow) -> tuple[str, str]:
    """The legend's label for a row, and its colour."""
    repair, _, kind = row.decision
    if repair:
        return "Repair first", GREY
    if kind == REPLACE:
        return "Replace", VERMILION
    way = way_of(table, kind)
    return f"Inspect, {way}", {"cheap": ORANGE, "accurate": BLUE}.get(way, "#009e73")


def draw_decisions(ax: Axes, study: Study, table: AdaptivePolicy) -> Axes:
    """A strip for each kind of last inspection and range of ages, with a bar and its wait for each row."""
    rows, words, d_cm = rows_of(table), Wording(study), study.problem.d_cm
    sections = list(dict.fromkeys(row[:2] for row in rows))
    inner = [edge for row in rows for edge in row.readings if edge is not None]
    lowest, seen = min(inner, default=0) - 0.15 * d_cm, set()
    for row in rows:
        low, high = (
            study.to_level(end if edge is None else edge)
            for edge, end in zip(row.readings, (lowest, 1.04 * d_cm), strict=True)
        )
        (label, colour), strip = _style(table, row), sections.index(row[:2])
        ax.barh(
            strip, high - low, 0.5, low, color=colour, edgecolor="white", label="_" * (label in seen) + label
        )
        seen.add(label)
        wait = figure(row.decision.wait) if row.decision.wait else "now"
        narrow = abs(high - low) < 0.022 * len(wait) * (d_cm - lowest)
        ink = INK if colour == ORANGE else "white"
        ax.text(
            (low + high) / 2,
            strip,
            wait,
            ha="center",
            va="center",
            size="small",
            color=ink,
            rotation=90 * narrow,
        )
    for strip, section in enumerate(sections):
        name = section_name(study, table, *section).replace("$", r"\$")
        ax.text(study.to_level(lowest), strip - 0.29, name, size="small", color=INK, va="bottom")
    ax.set_xlim(study.to_level(lowest), study.to_level(1.04 * d_cm))
    ax.set_ylim(len(sections) - 0.6, -0.6)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    ax.xaxis.set_major_formatter(plain_ticks())
    ax.set_xlabel(
        f"{titled('Reading', study.units.level)}; the bars give the {titled('wait', words.time_units)}"
    )
    legend(ax, 3)
    if isinstance(ax.figure, Figure):
        ax.figure.set_size_inches(SIZE[0], 1.2 + 0.9 * len(sections))
    return ax
