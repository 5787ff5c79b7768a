"""Options that change a study or name a policy, and how their text is read."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from jaxcbm._cli.options import option
from jaxcbm._cli.terminal import note
from jaxcbm._errors import InputError
from jaxcbm._io.options import number, numbers, with_numbers

if TYPE_CHECKING:
    from jaxcbm._model.study import Study

_MOST_VALUES = 10_000

Changes = Annotated[
    list[str] | None,
    option(
        "NAME=VALUE",
        "Change or add a number of the study, such as noise.bias, spread, interest, or "
        "costs.downtime (which makes failures hidden). Repeatable.",
        "--set",
    ),
]
Gauges = Annotated[
    list[str] | None,
    option("PRICE:SIGMA", "Add a kind of inspection, coarse ones first.", "--gauge"),
]
Confirm = Annotated[
    bool | None,
    typer.Option("--confirm/--no-confirm", help="An alarm calls an accurate inspection, which decides."),
]
Method = Annotated[
    Literal["exact", "pairwise"], typer.Option(help="pairwise is the approximation of Hao et al. (2020).")
]
Tau = Annotated[str | None, option("TIME", "The time between inspections.", "--tau")]
Threshold = Annotated[
    str | None,
    option("LEVEL", "Replace at a reading past this. With --times, one or a list.", "--d-pm"),
]
Cheap = Annotated[str | None, option("COUNT", "How many inspections are cheap: 0, 1, ... or inf.", "--m")]
First = Annotated[str | None, option("AGE", "The age at the first inspection.", "--first")]
Times = Annotated[
    str | None,
    option("A,B,...", "The ages to inspect at; the last interval repeats.", "--times"),
]
Stages = Annotated[
    str | None,
    option("A,B,...", "How many inspections each gauge makes, after --m.", "--stages"),
]
Repairs = Annotated[
    str | None,
    option("COUNT", "How many alarms get the study's repair before one gets a replacement.", "--repairs"),
]
Strategy = Annotated[str | None, option("S0|SA|SB", "Only all accurate, all cheap, or cheap first.")]
RiskLimit = Annotated[float | None, option("P", "The highest chance that a unit fails in service.")]
Intervals = Annotated[str | None, option("RANGE", "The intervals to search.", "--tau")]
Thresholds = Annotated[str | None, option("RANGE", "The thresholds to search.", "--d-pm")]
Counts = Annotated[str | None, option("RANGE", "The numbers of cheap inspections of SB to search.", "--m")]
RepairCounts = Annotated[str | None, option("RANGE", "The numbers of repairs to search.", "--repairs")]
PolicyFile = Annotated[
    str | None,
    option("FILE.json", "Run an adaptive policy that `optimize` saved.", "--policy"),
]


def open_study(path: str, changes: Sequence[str] | None = None, gauges: Sequence[str] | None = None) -> Study:
    """The study in a file, with the gauges of `--gauge` and then the numbers of `--set`."""
    from jaxcbm._io.study import load_draft
    from jaxcbm._model.problem import Gauge, GaussianNoise

    values = {}
    for text in changes or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, as in noise.sigma=0.5, not {text!r}")
        values[name] = number(f"--set {name}", value)
    study = load_draft(path, values)
    for text in gauges or ():
        if text.count(":") != 1:
            raise InputError(f"--gauge takes PRICE:SIGMA, as in 2500:0.4, not {text!r}")
        price, sigma = (number("--gauge", part) for part in text.split(":"))
        more = (*study.problem.gauges, Gauge(GaussianNoise(sigma), price))
        policy = study.policy
        if policy is not None and policy.stages is not None:
            policy = policy.replace(stages=[*policy.stages, 0])
        study = dataclasses.replace(study, problem=study.problem.replace(gauges=more), policy=policy)
    return with_numbers(study, values, note)


def choices(flag: str, text: str | None) -> tuple[float, float] | list[float] | None:
    """LOW:HIGH as a tuple of bounds. A,B,... and LOW:HIGH:COUNT as a list, which is a grid."""
    if text is None or ":" not in text:
        return None if text is None else numbers(flag, text)
    low, high, *rest = (number(flag, part) for part in text.split(":"))
    if not rest:
        return low, high
    count = rest[0]
    if len(rest) > 1 or not math.isfinite(high - low) or not 2 <= count <= _MOST_VALUES or count % 1:
        raise InputError(f"{flag} takes LOW:HIGH:COUNT with 2 to {_MOST_VALUES} values, not {text!r}")
    if math.isinf((high - low) * count):
        raise InputError(f"{flag} {text} spans more than floating point can divide into steps")
    return [low + (high - low) * index / (count - 1) for index in range(int(count))]
