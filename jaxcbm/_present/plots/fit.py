"""Each unit's readings against the band of the fitted process."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxcbm._inference.band import Band
from jaxcbm._inference.result import Fit
from jaxcbm._model.study import Units
from jaxcbm._present.plots import style

# More would only hide the band.
_MOST_UNITS = 100


def draw_fit(ax: Axes | None, fit: Fit, band: Band, units: Units, d_cm: float | None) -> Axes:
    """Draw on the user's own scale, with the failure level if it is known."""
    ax, histories = style.axes(ax), fit.histories
    paths = np.split(np.c_[histories.age, histories.level], np.flatnonzero(histories.first)[1:])
    shown = paths[:: -(-len(paths) // _MOST_UNITS)]
    label = "Readings" if len(shown) == len(paths) else f"Readings of {len(shown)} of {len(paths):,} units"
    ax.add_collection(LineCollection(shown, color=style.GREY, linewidth=0.6, alpha=0.6, label=label))
    ax.plot(*np.concatenate(shown).T, ".", color=style.GREY, markersize=2)
    name = fit.process.kind.replace("_", " ").replace("gaussian", "Gaussian").replace("wiener", "Wiener")
    ax.plot(band.age, band.mean, color=style.BLUE, linewidth=2, label=f"Mean of {name} wear")
    ax.fill_between(
        band.age, band.low, band.high, color=style.BLUE, alpha=0.18, linewidth=0, label="90 % band"
    )
    if d_cm is not None:
        ax.axhline(d_cm, color=style.VERMILION, linewidth=1.2, linestyle="--", label="Failure level")
    ax.set(xlabel=style.titled("Age", units.time), ylabel=style.titled("Level", units.level))
    ax.set_xlim(left=0)
    ax.xaxis.set_major_formatter(style.plain_ticks())
    style.legend(ax, 2)
    return ax
