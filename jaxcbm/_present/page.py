"""The report: one HTML page with nothing to fetch and no script."""

import base64
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcbm._analysis.paths import sample_paths
from jaxcbm._errors import LimitError
from jaxcbm._io.study_writer import study_text
from jaxcbm._present.details import Details
from jaxcbm._present.plots.bars import draw_endings, draw_options, draw_sensitivity
from jaxcbm._present.plots.paths import draw_paths
from jaxcbm._present.plots.risk import draw_risk
from jaxcbm._present.plots.style import SIZE, axes
from jaxcbm._present.plots.surface import draw_against_m, draw_surface
from jaxcbm._present.verdict import Verdict
from jaxcbm._present.wording import ENDINGS, chance, figure, input_name
from jaxcbm._version import __version__

_PATHS = 8
# Text stays text, so that the browser's fonts draw units in any script. The salt makes a page repeatable.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "jaxcbm", "hatch.color": "#9ca3af"}


class Picture(NamedTuple):
    """`image` is a data address, or empty if the picture lies past a limit that the caption then names."""

    title: str
    caption: str
    image: str


def page(details: Details) -> str:
    answer, verdict = details.answer, Verdict(details.answer)
    study = answer.study
    try:
        rounded = verdict.in_round_numbers(details.rounded)
    except LimitError:
        rounded = []  # the surface's caption gives the reason
    pictures = []
    for title, draw in _PICTURES.items():
        if draw in (_surface, _against_m) and verdict.never_inspects(answer.periodic):
            continue  # every policy nearby is the same one
        try:
            pictures.append(Picture(title, *_drawn(draw, details, verdict)))
        except LimitError as error:
            pictures.append(Picture(title, f"This could not be drawn: {error}.", ""))
    folder = jinja2.FileSystemLoader(Path(__file__).parent)
    templates = jinja2.Environment(loader=folder, autoescape=True, undefined=jinja2.StrictUndefined)
    templates.filters["unbroken"] = lambda text: text.replace(" %", "\N{NO-BREAK SPACE}%")
    return templates.get_template("page.html").render(
        study=study,
        verdict=verdict,
        rounded=rounded,
        pictures=pictures,
        inputs=_inputs(verdict),
        study_file=study_text(study),
        method=answer.method,
        error=f"{max(answer.best.evaluation.error, 1e-15):.0e}",
        version=__version__,
    )


def _drawn(
    draw: Callable[[Axes, Details, Verdict], str], details: Details, verdict: Verdict
) -> tuple[str, str]:
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        picture, svg = Figure(SIZE, layout="constrained"), io.BytesIO()
        caption = draw(axes(picture.add_subplot()), details, verdict)
        picture.savefig(svg, format="svg", metadata={"Date": None})
    return caption, f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


def _subject(verdict: Verdict) -> str:
    shown = verdict.inspects or verdict.never_inspects(verdict.answer.best)
    return "the recommended policy" if shown else "the best policy that inspects"


def _options(ax: Axes, details: Details, verdict: Verdict) -> str:
    rates = {key: option.cost_rate for key, option in verdict.options.items() if option.allowed}
    draw_options(ax, details.answer.study, rates, verdict.winner.key)
    ax.figure.set_size_inches(SIZE[0], 0.8 + 0.3 * len(rates))  # type: ignore[union-attr]
    return ""


def _surface(ax: Axes, details: Details, verdict: Verdict) -> str:
    draw_surface(ax, details.surface)
    caption = "Evenly spaced policies in the yellow region cost at most 1 % more than the best one."
    return caption + " Each point has its own best number of cheap inspections." * (
        details.answer.strategy == "SB"
    )


def _against_m(ax: Axes, details: Details, verdict: Verdict) -> str:
    draw_against_m(ax, details.surface)
    policy, words = details.surface.policy, verdict.words
    return (
        f"The interval stays at {words.time(policy.tau)} and the threshold at {words.level(policy.d_pm)}. "
        "The strategies' table gives all accurate and all cheap their own best settings."
    )


def _paths(ax: Axes, details: Details, verdict: Verdict) -> str:
    details.announce("Simulating a few units")
    study, policy = details.answer.study, details.answer.best.policy
    draw_paths(ax, study, policy, sample_paths(study.problem, policy, key=0, count=_PATHS))
    return f"{_PATHS} simulated units under {_subject(verdict)}. Lines are true wear; marks are readings."


def _endings(ax: Axes, details: Details, verdict: Verdict) -> str:
    draw_endings(ax, endings := details.endings)
    failing = sum(getattr(endings, name) for name in ENDINGS if "failed" in name)
    return (
        f"Under {_subject(verdict)}, the chance of failing in service is {chance(failing)}, "
        f"and that of being scrapped on a false alarm is {chance(endings.false_alarm)}."
    )


def _risk(ax: Axes, details: Details, verdict: Verdict) -> str:
    draw_risk(ax, details.answer.study, details.risk_curve, (verdict.winner.p_cm, verdict.winner.cost_rate))
    search = details.answer.study.search
    ranged = ", with no bounds on the search" if search.tau or search.d_pm or search.m else ""
    ranged += ", by the exact method" * (details.answer.method != "exact")
    return f"The price of safety: each point is the cheapest regular inspection for that risk{ranged}."


def _sensitivity(ax: Axes, details: Details, verdict: Verdict) -> str:
    draw_sensitivity(ax, details.answer.study, details.answer.sensitivity)
    return "The change in the best cost when one input rises by 1 % and the policy adapts."


_PICTURES = {
    "The strategies side by side": _options,
    "Room to move": _surface,
    "How many cheap inspections": _against_m,
    "What a unit's life looks like": _paths,
    "How a unit's service ends": _endings,
    "Cost against risk": _risk,
    "What the answer is sensitive to": _sensitivity,
}


def _inputs(verdict: Verdict) -> list[tuple[str, str, str]]:
    """Each input's meaning, its name in the study file, and its value with its unit."""
    study, words = verdict.answer.study, verdict.words

    def unit(name: str) -> str:
        if name in ("costs.downtime", "interest"):
            return f"per {words.time_unit}" if name == "interest" else words.rate_unit
        if name.startswith("costs.") or name.endswith(".price"):
            return study.units.money
        return study.units.level if name.endswith(("d_cm", "start", ".sigma", ".bias")) else ""

    rows = [("Kind of wear", "process.kind", study.problem.process.kind.replace("_", " "))]
    return rows + [
        (input_name(name).capitalize(), name, f"{figure(value, 7)} {unit(name)}")
        for name, value in study.values().items()
        if name != "start" or value
    ]
