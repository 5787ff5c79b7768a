"""Simulated lives, with their readings."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxcbm._analysis.paths import Path
from jaxcbm._model.policy import AnyPolicy, Schedule
from jaxcbm._model.study import Study
from jaxcbm._present.plots.style import BLUE, GREY, INK, ORANGE, VERMILION, legend, plain_ticks, titled
from jaxcbm._present.wording import Wording


def draw_paths(ax: Axes, study: Study, policy: AnyPolicy, paths: list[Path]) -> Axes:
    for path in paths:
        ax.plot(path.age, study.to_level(path.wear), color=GREY, linewidth=0.8, alpha=0.8)
    age, reading, perfect = (
        np.concatenate([getattr(path, name) for path in paths])
        for name in ("inspection_age", "reading", "perfect")
    )
    size = 4 if len(age) < 150 else 1.5
    for which, label, marker, colour in (
        (~perfect, "Cheap reading", "o", ORANGE),
        (perfect, "Accurate reading", "s", BLUE),
    ):
        if which.any():
            ax.plot(
                age[which], study.to_level(reading[which]), marker, color=colour, markersize=size, label=label
            )
    for ending, marker, colour in (("replaced", "o", INK), ("failed", "X", VERMILION)):
        if ends := [(path.age[-1], study.to_level(path.wear[-1])) for path in paths if path.ending == ending]:
            face = "none" if ending == "replaced" else colour
            x, y = np.transpose(ends)
            ax.plot(x, y, marker, color=colour, markerfacecolor=face, markersize=9, label=ending.capitalize())

    oldest = 1.05 * max(path.age[-1] for path in paths)
    if isinstance(policy, Schedule):
        ages, thresholds = (
            np.append(policy.times, max(oldest, policy.times[-1])),
            np.append(policy.d_pm, policy.d_pm[-1]),
        )
    else:
        ages, thresholds = np.array([0, oldest]), np.full(2, policy.d_pm)
    ax.plot(ages, study.to_level(thresholds), "--", color=INK, linewidth=1, label="Threshold")
    ax.axhline(study.d_cm, color=VERMILION, linewidth=1, label="Failure level")
    ax.set_xlim(0, oldest)
    ax.set_xlabel(titled("Age", Wording(study).time_units))
    ax.set_ylabel(titled("Level", study.units.level))
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(plain_ticks())
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax, 3)
    return ax
