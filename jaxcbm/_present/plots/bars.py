"""Labelled bars: the strategies, the endings and the sensitivities."""

import textwrap
from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxcbm._model.endings import Endings
from jaxcbm._model.study import Study
from jaxcbm._present.plots.style import BLUE, GREY, ORANGE, VERMILION, plain_ticks, titled
from jaxcbm._present.wording import OPTIONS, Wording, chance, figure, likely_endings

_MOST_INPUTS = 10


def draw_options(ax: Axes, study: Study, cost_rates: Mapping[str, float], best: str) -> Axes:
    bars = [
        (OPTIONS[key], rate, figure(rate, 4), BLUE if key == best else GREY)
        for key, rate in cost_rates.items()
    ]
    return _bars(ax, bars, titled("Cost rate", Wording(study).rate_unit))


def draw_endings(ax: Axes, endings: Endings) -> Axes:
    bars = []
    for name, words, share in likely_endings(endings):
        colour = VERMILION if "failed" in name else ORANGE if "false" in name else BLUE
        bars.append((words, 100 * share, chance(share), colour))
    return _bars(ax, bars, "Share of units (%)")


def draw_sensitivity(ax: Axes, study: Study, effects: Mapping[str, float]) -> Axes:
    bars = [
        (meaning.capitalize(), effect, f"{effect:+z.3f}", VERMILION if effect > 0 else BLUE)
        for _, meaning, effect in Wording(study).ranked(effects)[:_MOST_INPUTS]
    ]
    ax.axvline(0, color=GREY, linewidth=0.8)
    return _bars(ax, bars, "Change in cost (%)")


def _bars(ax: Axes, bars: Sequence[tuple[str, float, str, str]], quantity: str) -> Axes:
    """Each bar is a name, a length, the length in words, and a colour."""
    names, lengths, texts, colours = zip(*bars, strict=True)
    ax.barh(range(len(bars)), lengths, color=colours, height=0.62)
    for row, (length, text) in enumerate(zip(lengths, texts, strict=True)):
        at = max(length, 0), row
        ax.annotate(text, at, xytext=(4, 0), textcoords="offset points", va="center", fontsize="small")
    ax.set_yticks(range(len(bars)), [textwrap.fill(name, 30) for name in names], fontsize="small")
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    low, high = min(0, *lengths), max(0, *lengths)
    ax.set_xlim(low * 1.05, high + 0.25 * (high - low or 1))
    ax.set_ylim(len(bars) - 0.5, -0.5)
    ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(plain_ticks())
    ax.set_xlabel(quantity)
    return ax
