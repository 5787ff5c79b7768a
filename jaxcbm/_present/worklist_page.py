"""The work list as one HTML page, with nothing to fetch and no script."""

import math
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.axes import Axes

from jaxcbm._inference.advice import advise
from jaxcbm._present.page import Picture, as_picture
from jaxcbm._present.plots.forecast import draw_forecast
from jaxcbm._present.worklist import WorkList, due_in_words, when
from jaxcbm._version import __version__

_MOST_ROWS, _MOST_PICTURES, _FEWEST_PICTURES, _PATHS = 2000, 24, 6, 2000


def worklist_page(work: WorkList) -> str:
    """The list, and a picture of each unit that is due or has a remark, or else of the most urgent."""
    urgent = [
        each.unit
        for at, each in enumerate(work.advice)
        if (at < _FEWEST_PICTURES or each.due <= each.unit.now or each.remarks)
        and not math.isnan(each.unit.now)
    ]

    def draw(ax: Axes, advice: Any) -> str:
        draw_forecast(ax, work.study, work.service.calendar, advice)
        row = work.row(advice)
        action = f"{row['action'].capitalize()}, due {due_in_words(advice, row)}."
        early, late = when(row["fails_early"]), when(row["fails_late"])
        fails = f"If left in service, it has a 90 % chance of failing between {early} and {late}."
        return " ".join([action, fails * (advice.draws is not None), row["remark"]])

    drawn = advise(work.choice.plan, urgent[:_MOST_PICTURES], draws=_PATHS) if urgent else []
    folder = jinja2.FileSystemLoader(Path(__file__).parent)
    templates = jinja2.Environment(loader=folder, autoescape=True, undefined=jinja2.StrictUndefined)
    templates.filters["unbroken"] = lambda text: text.replace(" %", "\N{NO-BREAK SPACE}%")
    return templates.get_template("worklist.html").render(
        description=work.description(_MOST_ROWS),
        pictures=[Picture(advice.unit.name, *as_picture(draw, advice)) for advice in drawn],  # type: ignore[arg-type]
        urgent=len(urgent),
        version=__version__,
    )
