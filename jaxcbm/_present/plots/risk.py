"""The least cost for each chance of failing."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxcbm._model.study import Study
from jaxcbm._present.plots.style import BLUE, GREY, STAR, legend, plain_ticks, titled
from jaxcbm._present.wording import Wording, percent


def draw_risk(ax: Axes, study: Study, curve: Any, marked: tuple[float, float] | None = None) -> Axes:
    """`marked` is the chance of failing and the cost rate of the recommended policy."""
    risk, cost = np.asarray(curve.evaluation.p_cm), np.asarray(curve.cost_rate)
    ax.plot(risk, cost, "o-", color=BLUE, markersize=4, label="Best inspections")
    if marked is not None:
        ax.plot(*marked, **STAR, label="Recommended")  # type: ignore[arg-type]
    if (limit := study.search.max_failure_probability) is not None:
        ax.axvline(limit, color=GREY, linestyle="--", linewidth=1, label="Limit")
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(numticks=5))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda share, _: percent(share)))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.yaxis.set_major_formatter(plain_ticks())
    ax.set_xlabel("Chance that a unit fails in service")
    ax.set_ylabel(titled("Cost rate", Wording(study).rate_unit))
    legend(ax, 3)
    return ax
