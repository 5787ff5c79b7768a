"""The work list as one HTML page, with nothing to fetch and no script."""

import math

from matplotlib.axes import Axes

from jaxcbm._inference.advice import Advice, advise
from jaxcbm._present.html import picture, rendered
from jaxcbm._present.plots.forecast import draw_forecast
from jaxcbm._present.worklist import WorkList, due_in_words, when

_MOST_ROWS, _MOST_PICTURES, _FEWEST_PICTURES, _PATHS = 2000, 24, 6, 2000


def worklist_page(work: WorkList) -> str:
    """The list, and a picture of each unit that is due or has a remark, or else of the most urgent."""
    urgent = [
        each.unit
        for at, each in enumerate(work.advice)
        if (at < _FEWEST_PICTURES or each.due <= each.unit.now or each.remarks)
        and not math.isnan(each.unit.now)
    ]

    def draw(ax: Axes, advice: Advice) -> str:
        draw_forecast(ax, work.study, work.service.calendar, advice)
        row = work.row(advice)
        action = f"{row['action'].capitalize()}, due {due_in_words(advice, row)}."
        early, late = when(row["fails_early"]), when(row["fails_late"])
        fails = f"If left in service, it has a 90 % chance of failing between {early} and {late}."
        return " ".join([action, fails * (advice.draws is not None), row["remark"]])

    drawn = advise(work.choice.plan, urgent[:_MOST_PICTURES], draws=_PATHS) if urgent else []
    pictures = [picture(advice.unit.name, draw, advice) for advice in drawn]
    description = work.description(_MOST_ROWS)
    return rendered("worklist.html", description=description, pictures=pictures, urgent=len(urgent))
