"""The report: one HTML page with nothing to fetch and no script."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxcbm._analysis.paths import sample_paths
from jaxcbm._errors import LimitError
from jaxcbm._inference.band import band_of, passage
from jaxcbm._io.study_writer import study_text
from jaxcbm._model.evidence import UnitReadings, WearModel
from jaxcbm._model.policy import has_repairs
from jaxcbm._model.study import Study
from jaxcbm._present.caveats import never_inspects
from jaxcbm._present.details import Details
from jaxcbm._present.html import picture, rendered
from jaxcbm._present.plots.bars import draw_endings, draw_options, draw_sensitivity
from jaxcbm._present.plots.decisions import draw_decisions
from jaxcbm._present.plots.fit import draw_fit, draw_passages
from jaxcbm._present.plots.paths import draw_paths
from jaxcbm._present.plots.risk import draw_risk
from jaxcbm._present.plots.style import SIZE
from jaxcbm._present.plots.surface import draw_against_m, draw_surface
from jaxcbm._present.verdict import describe_answer, sensitive_cost, subject
from jaxcbm._present.wording import ENDINGS, Wording, chance, figure, input_name, percent

# A life with repairs is so long that more would hide each other.
_PATHS, _REPAIRED_PATHS = 8, 2
_RECOMMENDED = "the recommended policy"


def page(details: Details) -> str:
    answer, study = details.answer, details.answer.study
    try:
        description = describe_answer(details, rounding=True)
    except LimitError:
        description = describe_answer(details)  # the surface's caption gives the reason
    pictures = []
    for title, draw in _PICTURES.items():
        if draw in (_surface, _against_m) and never_inspects(answer.periodic, study):
            continue  # every policy nearby is the same one
        if draw is _decisions and answer.table is None:
            continue
        if draw in (_band, _passages) and not (study.evidence and study.evidence.readings):
            continue
        pictures.append(picture(title, draw, details))
    return rendered(
        "report.html",
        description=description,
        pictures=pictures,
        inputs=_inputs(study),
        study_file=study_text(study),
    )


def _options(ax: Axes, details: Details) -> str:
    rates = details.answer.allowed_rates
    draw_options(ax, details.answer.study, rates, details.answer.recommended.key)
    ax.figure.set_size_inches(SIZE[0], 0.8 + 0.3 * len(rates))  # type: ignore[union-attr]
    return ""


def _decisions(ax: Axes, details: Details) -> str:
    table: Any = details.answer.table
    draw_decisions(ax, details.answer.study, table.policy)
    return "The table above. Find the last reading: the colour says what comes next, and the number when."


def _readings(study: Study) -> tuple[WearModel, UnitReadings, str]:
    """The study's model, its readings, and what must be said of them."""
    assert study.evidence is not None and study.evidence.readings is not None
    shifted = " Each age is that at which a unit would wear as much under the study's conditions."
    return WearModel.of(study.problem), study.evidence.readings, shifted * bool(study.covariates)


def _band(ax: Axes, details: Details) -> str:
    study = details.answer.study
    model, readings, remark = _readings(study)
    units = study.units._replace(time=Wording(study).time_units)
    draw_fit(ax, model, band_of(model, readings), units, study.d_cm)
    return f"If the model is right, about nine readings in ten lie in the band, at every age.{remark}"


def _passages(ax: Axes, details: Details) -> str:
    """For a level that half the units passed, and for the failure level if any did."""
    study, words = details.answer.study, Wording(details.answer.study)
    model, readings, remark = _readings(study)
    reached = [np.max(readings.sign * (levels - readings.start)) for levels in readings.levels]
    usual = min(float(np.median(reached)), 0.75 * study.problem.d_cm)
    usual = usual if usual > 0 else abs(readings.furthest - readings.start) / 2
    levels = [round(readings.start + readings.sign * usual, 1 - int(np.floor(np.log10(usual))))]
    levels += (
        [study.d_cm] if np.max(study.to_wear(np.concatenate(readings.levels))) >= study.problem.d_cm else []
    )
    passages = [passage(model, readings, level) for level in levels]
    draw_passages(ax, passages, study.units._replace(time=words.time_units))
    last = passages[-1]
    return (
        f"By {words.time(last.age[-1])}, {percent(last.seen[-1], 2)} of your units had passed "
        f"{words.level(study.to_wear(last.level))}, and the model expects {percent(last.mean[-1], 2)}. "
        f"A unit counts for as long as it was followed (the Kaplan–Meier estimate).{remark}"
    )


def _surface(ax: Axes, details: Details) -> str:
    draw_surface(ax, details.surface)
    caption = "Evenly spaced policies in the yellow region cost at most 1 % more than the best one."
    if details.answer.strategy == "SB":
        caption += " Each point has its own best number of cheap inspections."
    return caption + " All have the same number of repairs." * has_repairs(details.surface.policy)


def _against_m(ax: Axes, details: Details) -> str:
    draw_against_m(ax, details.surface)
    policy, words = details.surface.policy, Wording(details.answer.study)
    return (
        f"The interval stays at {words.time(policy.tau)} and the threshold at {words.level(policy.d_pm)}. "
        "The strategies' table gives all accurate and all cheap their own best settings."
    )


def _paths(ax: Axes, details: Details) -> str:
    details.announce("Simulating a few units")
    study, policy = details.answer.study, details.answer.best.policy
    count = _REPAIRED_PATHS if has_repairs(policy) else _PATHS
    draw_paths(ax, study, policy, paths := sample_paths(study.problem, policy, key=0, count=count))
    return (
        f"{count} simulated units under {subject(details.answer, _RECOMMENDED)}. "
        "Lines are true wear; marks are readings."
        + " Each sudden step back is a repair." * has_repairs(policy)
        + " A long life is cut short." * any(path.ending == "in service" for path in paths)
    )


def _endings(ax: Axes, details: Details) -> str:
    draw_endings(ax, endings := details.endings)
    failing = sum(getattr(endings, name) for name in ENDINGS if "failed" in name)
    return (
        f"Under {subject(details.answer, _RECOMMENDED)}, the chance of failing in service is "
        f"{chance(failing)}, and that of being scrapped on a false alarm is {chance(endings.false_alarm)}."
    )


def _risk(ax: Axes, details: Details) -> str:
    winner = details.answer.recommended
    draw_risk(ax, details.answer.study, details.risk_curve, (winner.p_cm, winner.cost_rate))
    ranged = ", with no repair" * (details.answer.study.problem.repair is not None)
    return f"The price of safety: each point is the cheapest regular inspection for that risk{ranged}."


def _sensitivity(ax: Axes, details: Details) -> str:
    draw_sensitivity(ax, details.answer.study, details.answer.sensitivity)
    cost = sensitive_cost(details.answer)
    return f"The change in {cost} when one input rises by 1 % and the policy is tuned to it."


_PICTURES = {
    "The strategies side by side": _options,
    "What to do after each reading": _decisions,
    "The readings against the model": _band,
    "How soon units pass a level": _passages,
    "Room to move": _surface,
    "How many cheap inspections": _against_m,
    "What a unit's life looks like": _paths,
    "How a unit's service ends": _endings,
    "Cost against risk": _risk,
    "What the answer is sensitive to": _sensitivity,
}


def _inputs(study: Study) -> list[tuple[str, str, str]]:
    """Each input's meaning, its name in the study file, and its value with its unit."""
    words = Wording(study)

    def unit(name: str) -> str:
        if name in ("costs.downtime", "interest", "clock.growth"):
            return words.rate_unit if name == "costs.downtime" else f"per {words.time_unit}"
        if name in ("clock.run_in_time", "clock.onset"):
            return words.time_units
        if name.startswith("costs.") or name.endswith(".price"):
            return study.units.money
        return study.units.level if name.endswith(("d_cm", "start", ".sigma", ".bias")) else ""

    rows = [("Kind of wear", "process.kind", study.problem.process.kind.replace("_", " "))]
    if (clock := study.problem.clock) is not None:
        rows.append(("Kind of clock", "clock.kind", clock.kind.replace("_", " ")))
    return rows + [
        (input_name(name).capitalize(), name, f"{figure(value, 7)} {unit(name)}")
        for name, value in study.values().items()
        if name != "start" or value
    ]
