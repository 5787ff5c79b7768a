"""The user's own units against the fitted model: their readings, and how soon they passed a level."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxcbm._inference.band import Band, Passage
from jaxcbm._inference.result import Fit
from jaxcbm._model.evidence import WearModel
from jaxcbm._model.study import Units
from jaxcbm._present.plots import style
from jaxcbm._present.wording import figure, process_name


def draw_fit(ax: Axes | None, fit: Fit | WearModel, band: Band, units: Units, d_cm: float | None) -> Axes:
    """Draw on the user's own scale, with the failure level if it is known."""
    ax, readings = style.axes(ax), band.readings
    paths = [np.c_[pair] for pair in zip(readings.ages, readings.levels, strict=True)]
    label = (
        "Readings"
        if len(paths) == readings.units
        else f"Readings of {len(paths)} of {readings.units:,} units"
    )
    ax.add_collection(LineCollection(paths, color=style.GREY, linewidth=0.6, alpha=0.6, label=label))
    ax.plot(*np.concatenate(paths).T, ".", color=style.GREY, markersize=2)
    name = process_name(fit.process)
    ax.plot(band.age, band.mean, color=style.BLUE, linewidth=2, label=f"Mean of {name} wear")
    ax.fill_between(
        band.age, band.low, band.high, color=style.BLUE, alpha=0.18, linewidth=0, label="90 % band"
    )
    if d_cm is not None:
        ax.axhline(d_cm, color=style.VERMILION, linewidth=1.2, linestyle="--", label="Failure level")
    age = "Equivalent age" if isinstance(fit, Fit) and fit.covariates else "Age"
    return _labelled(ax, style.titled(age, units.time), style.titled("Level", units.level))


def draw_passages(ax: Axes, passages: Sequence[Passage], units: Units) -> Axes:
    """The last level is the furthest."""
    for each, colour in zip(passages, (style.BLUE, style.VERMILION), strict=False):
        age = np.append(each.age, 1.05 * each.age[-1])  # gives the last step a width
        seen, mean, low, high = (100 * np.pad(share, (0, 1), "edge") for share in each[2:])
        label = f"Your units past {figure(each.level, 6)}"
        ax.step(age, seen, where="post", color=colour, linewidth=2, label=label)
        ax.step(age, mean, "--", where="post", color=colour, linewidth=1.2, label="The model, and 90 % band")
        ax.fill_between(age, low, high, step="post", color=colour, alpha=0.15, linewidth=0)
    ax.set_ylim(-2, 102)
    return _labelled(ax, style.titled("Age", units.time), "Share of units (%)")


def _labelled(ax: Axes, age: str, quantity: str) -> Axes:
    ax.set(xlabel=age, ylabel=quantity)
    ax.set_xlim(left=0)
    ax.xaxis.set_major_formatter(style.plain_ticks())
    style.legend(ax, 2)
    return ax
