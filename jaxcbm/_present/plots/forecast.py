"""One unit's readings, and where its level is likely to go."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from jaxcbm._inference.advice import QUANTILES, Advice
from jaxcbm._io.service import Calendar
from jaxcbm._model.process import Process
from jaxcbm._model.study import Study
from jaxcbm._present.plots import style
from jaxcbm._present.wording import Wording
from jaxcbm._runtime.programs import program

_AGES = 48


def draw_forecast(ax: Axes, study: Study, calendar: Calendar, advice: Advice) -> None:
    """Draw on the user's scale and calendar. The band is that of paths from the advice's draws."""
    unit, problem = advice.unit, study.problem

    def times(age: Any) -> Any:
        time = (unit.origin + np.asarray(age)) / calendar.scale
        return (
            np.datetime64("2000-01-01") + (86400 * time).astype("timedelta64[s]") if calendar.dated else time
        )

    sides = np.broadcast_to(study.sign * unit.side, unit.age.shape)
    for side, marker, label in (0, "o", "Readings"), (1, "^", "Read above"), (-1, "v", "Read below"):
        if (shown := sides == side).any():
            points = times(unit.age[shown]), study.to_level(unit.wear[shown])
            ax.plot(*points, marker, color=style.INK, markersize=4, label=label)
    ax.axhline(study.d_cm, color=style.VERMILION, linewidth=1.2, label="Failure level")
    if advice.draws is not None:
        level, pace = advice.draws
        ages = np.linspace(advice.known, unit.now + min(1.1 * advice.life[2], 4 * advice.life[1]), _AGES + 1)
        steps = np.outer(unit.pace * pace, np.diff(problem.standard_clock.at(ages / problem.nominal_life)))
        increments = _increments(type(problem.process), jnp.asarray(problem.steadiness, float), steps)
        paths = np.cumsum(np.c_[level, increments], axis=1)
        paths = np.where(np.maximum.accumulate(paths, axis=1) >= 1, 1, paths)
        low, median, high = study.to_level(problem.d_cm * np.quantile(paths, QUANTILES, axis=0))
        ax.plot(times(ages), median, color=style.BLUE, linewidth=2, label="Forecast")
        ax.fill_between(times(ages), low, high, color=style.BLUE, alpha=0.18, linewidth=0, label="90 % band")
    ax.axvline(times(advice.due), color=style.ORANGE, linestyle="--", linewidth=1.5, label="Due")
    ax.set_ylabel(style.titled("Level", study.units.level))
    if calendar.dated:
        ax.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        ax.set_xlabel(
            style.titled("Time" if unit.origin else "Age", Wording(study).time_units * (calendar.scale == 1))
        )
        ax.ticklabel_format(useOffset=False)
    style.legend(ax, 3)


@program(0)
def _increments(kind: type[Process], steadiness: jax.Array, steps: jax.Array) -> jax.Array:
    return kind.draw_increment(jax.random.key(0), steadiness, steps)
