"""Writing study files that people go on to edit."""

import dataclasses
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w

from jaxcbm._io.study import TO_FILL_IN, VERSIONS
from jaxcbm._model.clock import Clock
from jaxcbm._model.covariates import Covariate
from jaxcbm._model.evidence import Evidence, Rival, UnitReadings
from jaxcbm._model.parts import parts_of
from jaxcbm._model.process import Process
from jaxcbm._model.study import FitCovariance, Study, Units

_WIDTH = 100


def study_text(study: Study, *, comment: str = "") -> str:
    """A study as TOML, which `parse_study` reads back."""
    search = {
        key: {"min": value[0], "max": value[1]} if isinstance(value, tuple) else value
        for key, value in study.search.given().items()
    }
    return draft_text(
        study.problem.process,
        study.values(),
        name=study.name,
        units=study.units,
        direction=study.direction,
        fit=study.fit,
        comment=comment,
        clock=study.problem.clock,
        covariates=study.covariates,
        evidence=study.evidence,
        more={"policy": study.policy and parts_of(study.policy), "search": search},
    )


def draft_text(
    process: Process,
    values: Mapping[str, Any],
    *,
    name: str = "",
    units: Units | None = None,
    direction: str = "rising",
    fit: FitCovariance | None = None,
    comment: str = "",
    clock: Clock | None = None,
    covariates: tuple[Covariate, ...] = (),
    evidence: Evidence | None = None,
    more: Mapping[str, Any] | None = None,
) -> str:
    """A study file in which a number that is needed, but absent or None, is a comment on what to fill in.

    Args:
        values: Numbers on the user's scale by dotted name: "d_cm", "start", "noise.sigma", "costs.perfect", …
        comment: Lines to put at the top.
        more: Further tables by name, which come before the evidence.
    """
    given = {key: float(value) for key, value in values.items() if value is not None}
    given |= {key: float(value) for key, value, _ in process.numbers("process.")}
    given |= {key: float(value) for key, value, _ in (clock.numbers("clock.") if clock else ())}
    start = given.pop("start", 0.0)
    if "d_cm" in given:
        given["d_cm"] = float(f"{given['d_cm']:.15g}")  # drops the rounding error of start + wear

    def entries(prefix: str) -> list[str]:
        keys = [
            key for key in {**TO_FILL_IN, **given} if (key.startswith(prefix) if prefix else "." not in key)
        ]
        return [
            f"{key.removeprefix(prefix)} = {given[key]!r}"
            if key in given
            else f"# {key.removeprefix(prefix)} =   # fill in {TO_FILL_IN[key]}"
            for key in keys
        ]

    top = [f"# {''.join(filter(str.isprintable, line))}".rstrip() for line in comment.splitlines()]
    repairs = "repair.price" in given or any("repairs" in (table or ()) for table in (more or {}).values())
    is_new = "spread" in given or any([clock, covariates, evidence, repairs])
    top += [f"version = {VERSIONS[is_new]}", *_texts(name=name)]
    if start != 0 or direction != "rising":
        top += [f"start = {start!r}", *_texts(direction=direction)]
    tables = [top + entries("")]
    if units is not None and any(units):
        tables.append(["[units]", *_texts(**units._asdict())])
    tables += [
        ["[process]", *_texts(kind=process.kind), *entries("process.")],
        *([["[clock]", *_texts(kind=clock.kind), *entries("clock.")]] if clock else []),
        ["[noise]", *entries("noise.")],
        ["[costs]", *entries("costs.")],
        *([["[repair]", *entries("repair.")]] if "repair.price" in given else []),
    ]
    gauges = sorted({int(key.split(".")[1]) for key in given if key.startswith("gauges.")})
    tables += [["[[gauges]]", *entries(f"gauges.{index}.")] for index in gauges]
    tables += map(_covariate, covariates)
    if fit is not None:
        note = "# How well the readings determine these numbers. Remove this table if you change them."
        tables.append(["[fit]", note, *_covariance(fit)])
    tables += [[tomli_w.dumps({name: table}).rstrip("\n")] for name, table in (more or {}).items() if table]
    tables += _evidence(evidence) if evidence else []
    return "\n\n".join("\n".join(table) for table in tables) + "\n"


def _texts(**texts: str) -> list[str]:
    return _assigned({key: text for key, text in texts.items() if text})


def _assigned(values: Mapping[str, Any], prefix: str = "") -> list[str]:
    """A line for each value but None. Those of a mapping get dotted keys."""
    lines = []
    for key, value in values.items():
        if isinstance(value, Mapping):
            lines += _assigned(value, f"{prefix}{key}.")
        elif isinstance(value, tuple):
            lines.append(f"{prefix}{key} = {list(map(float, value))}")
        elif value is not None:
            lines.append(prefix + tomli_w.dumps({key: np.asarray(value).item()}).rstrip("\n"))
    return lines


def _covariance(fit: FitCovariance) -> list[str]:
    rows = [f"    {row}," for row in np.asarray(fit.covariance, float).tolist()]
    names = ", ".join(f'"{key}"' for key in fit.names)
    return [f"parameters = [{names}]", "covariance = [", *rows, "]"]


def _covariate(covariate: Covariate) -> list[str]:
    note = "# [process] stands for the value `at`. For another, fit again with --at, or use a fleet's column."
    return ["[[covariates]]", note, *_assigned(dataclasses.asdict(covariate))]


def _evidence(evidence: Evidence) -> list[list[str]]:
    note = (
        "# What the fit found in the readings. Every answer repeats its doubts. Nothing below needs editing."
    )
    doubts = tomli_w.dumps({"doubts": evidence.doubts}).rstrip("\n")
    readings = [] if evidence.readings is None else [_readings(evidence.readings)]
    return [["[evidence]", note, doubts], *map(_rival, evidence.rivals), *readings]


def _rival(rival: Rival) -> list[str]:
    def named(part: Any) -> Any:
        return {"kind": part.kind, **vars(part)} if isinstance(part, Process | Clock) else part

    parts = {name: named(part) for name, part in rival.model._asdict().items()}
    return ["[[evidence.rivals]]", *_assigned(parts), *_covariance(rival.fit)]


def _readings(readings: UnitReadings) -> list[str]:
    numbers, lists = readings._asdict(), []
    for key, digits in ("ages", 6), ("levels", 10):
        rows = [f"[{', '.join(f'{value:.{digits}g}' for value in row)}]," for row in numbers.pop(key)]
        wrapped = [
            textwrap.fill(
                row, _WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 5, break_on_hyphens=False
            )
            for row in rows
        ]
        lists += [f"{key} = [", *wrapped, "]"]
    return ["[evidence.readings]", *_assigned(numbers), *lists]
