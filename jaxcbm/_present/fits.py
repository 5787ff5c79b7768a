"""Describing the fits of a wear process to readings: in words, for programs, and as a study to fill in."""

import dataclasses
import textwrap
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from jaxcbm._inference.checks import AIC_TIE
from jaxcbm._inference.result import Fit
from jaxcbm._io.study_writer import draft_text
from jaxcbm._model.clock import Clock
from jaxcbm._model.process import Process
from jaxcbm._model.study import Units
from jaxcbm._present.description import Block, TextTable
from jaxcbm._present.wear import conditions_of
from jaxcbm._present.wording import figure
from jaxcbm._solvers.choice import MOST_STEADINESS

_COEFFICIENTS = {"linear": "slope", "power": "power", "arrhenius": "activation energy (eV)"}


def describe_fits(fits: list[Fit], layout: str, given: Collection[str]) -> list[Block]:
    """The ranking, and the best fit's estimates. `given` names the numbers that the user fixed."""
    best = fits[0]
    rows = [
        [_title(fit), f"{fit.log_likelihood:.4f}", f"{fit.aic:.2f}", f"{fit.aic - best.aic:.2f}"]
        for fit in fits
    ]
    close = [fit.process.kind for fit in fits[1:] if fit.aic - best.aic < AIC_TIE]
    remark = f"The readings support {' and '.join(close)} about as well." if close else ""
    conditions = ", ".join(conditions_of(best.covariates))
    title = best.process.kind + f" at {conditions}" * bool(conditions)
    return [
        [f"{_extent(best)}, {best.direction} from {best.start:.6g}.", layout],
        TextTable(rows, ["Process", "Log likelihood", "AIC", "Above the best"], best=0, remark=remark),
        TextTable([*_estimates(best, given), *_effects(best)], [title, "Estimate", "Standard error"]),
    ]


def _title(fit: Fit) -> str:
    parts = [fit.process.kind] + ["spread"] * bool(fit.spread)
    return ", ".join(parts + ([f"{fit.clock.kind} clock"] if fit.clock else []))


def _estimates(fit: Fit, given: Collection[str]) -> Iterator[list[str]]:
    numbers = [*fit.process.numbers("process."), *(fit.clock.numbers("clock.") if fit.clock else ())]
    values = {name: value for name, value, _ in numbers} | ({"spread": fit.spread} if fit.spread else {})
    for name, value in (values | {"noise.sigma": fit.noise.sigma}).items():
        if name == "noise.sigma" and fit.sigma_below is not None:
            words = "cannot tell"
        elif name in fit.standard_errors:
            words = figure(fit.standard_errors[name], 3)
        else:
            words = "given" if name in given else "held"
        yield [name.rpartition(".")[2], figure(value, 6), words]


def _effects(fit: Fit) -> Iterator[list[str]]:
    for each in fit.covariates:
        errors: Any = each.standard_error
        if not isinstance(each.coefficient, Mapping):
            yield [
                f"{each.column}: {_COEFFICIENTS[each.law]}",
                figure(each.coefficient, 6),
                figure(errors, 3),
            ]
            continue
        for name in (name for name in each.coefficient if name != each.at):
            yield [
                f"{each.column}: log pace of {name}",
                figure(each.coefficient[name], 6),
                figure(errors[name], 3),
            ]


def too_steady(fit: Fit, d_cm: float | None) -> list[str]:
    """A warning if no policy can be computed. Without `d_cm`, the furthest reading stands in."""
    mean, variance = fit.process.moments()
    wear = fit.histories.wear.max() if d_cm is None else abs(d_cm - fit.start)
    if (steadiness := wear * mean / variance) <= MOST_STEADINESS:
        return []
    return [
        "The wear is too steady for a policy to be computed: the square of its mean over its variance "
        f"reaches {steadiness:,.0f}, and the limit is {MOST_STEADINESS:,}. Giving the study more variance "
        "errs on the safe side."
    ]


def fit_numbers(fits: list[Fit], notes: list[str]) -> dict[str, Any]:
    """The best fit at the top, and all of them under "ranking"."""
    best = fits[0]
    facts = {"start": best.start, "direction": best.direction, "rounding": best.histories.rounding}
    counts = {"readings": best.histories.count, "units": best.histories.units}
    return {**_json(best), **facts, **counts, "notes": notes, "ranking": [_json(fit) for fit in fits]}


def study_draft(
    fit: Fit, given: dict[str, float | None], units: Units, source: str, notes: list[str]
) -> tuple[str, list[str]]:
    """The text of the study file, and the names that are left to fill in."""
    own_sigma = given["noise.sigma"] is None and fit.sigma_below is None
    values = {**given, "start": fit.start, **({"noise.sigma": fit.noise.sigma} if own_sigma else {})}
    found = fit.evidence.findings(fit.start, given["d_cm"]) if fit.evidence else ()
    lines = [f"Fitted to {source}: {_extent(fit)}, log likelihood {fit.log_likelihood:.4f}."]
    lines += [note for note in notes if note not in found]
    if own_sigma:
        lines.append(
            "Sigma is that of the readings. Change it if the cheap inspection is made in another way."
        )
    text = draft_text(
        fit.process,
        {**values, "spread": fit.spread or None},
        units=units,
        direction=fit.direction,
        fit=fit.covariance_for_study(own_sigma=own_sigma),
        comment="\n".join(textwrap.fill(line, 100) for line in lines),
        clock=fit.clock,
        covariates=fit.covariates,
        evidence=fit.evidence,
    )
    return text, [name for name, value in values.items() if value is None]


def _extent(fit: Fit) -> str:
    units = fit.histories.units
    return f"{fit.histories.count:,} readings of {units:,} unit{'s' * (units != 1)}"


def _record(part: Process | Clock) -> dict[str, Any]:
    return {"kind": part.kind, **{name: value for name, value, _ in part.numbers()}}


def _json(fit: Fit) -> dict[str, Any]:
    return {
        "process": _record(fit.process),
        "spread": fit.spread,
        "clock": fit.clock and _record(fit.clock),
        "covariates": [dataclasses.asdict(each) for each in fit.covariates],
        "start_deviation": fit.start_deviation,
        "noise": {"sigma": fit.noise.sigma},
        "sigma_below": fit.sigma_below,
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "standard_errors": fit.standard_errors,
        "names": fit.names,
        "covariance": fit.covariance,
    }
