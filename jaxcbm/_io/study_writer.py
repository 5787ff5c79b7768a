"""Writing study files that people go on to edit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w

from jaxcbm._io.study import TO_FILL_IN, VERSION
from jaxcbm._model.clock import Clock
from jaxcbm._model.covariates import Covariate
from jaxcbm._model.evidence import Evidence
from jaxcbm._model.parts import parts_of
from jaxcbm._model.process import Process
from jaxcbm._model.study import FitCovariance, Study, Units


def study_text(study: Study, *, comment: str = "") -> str:
    """A study as TOML, which `parse_study` reads back."""
    text = draft_text(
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
    )
    search = {
        key: {"min": value[0], "max": value[1]} if isinstance(value, tuple) else value
        for key, value in study.search.given().items()
    }
    tables = {"policy": study.policy and parts_of(study.policy), "search": search}
    return text + "".join(f"\n{tomli_w.dumps({name: table})}" for name, table in tables.items() if table)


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
) -> str:
    """A study file in which a number that is needed, but absent or None, is a comment on what to fill in.

    Args:
        values: Numbers on the user's scale by dotted name: "d_cm", "start", "noise.sigma", "costs.perfect", …
        comment: Lines to put at the top.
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
    top += [f"version = {VERSION}", *_texts(name=name)]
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
    ]
    gauges = sorted({int(key.split(".")[1]) for key in given if key.startswith("gauges.")})
    tables += [["[[gauges]]", *entries(f"gauges.{index}.")] for index in gauges]
    if fit is not None:
        rows = [f"    {row}," for row in np.asarray(fit.covariance, float).tolist()]
        names = ", ".join(f'"{key}"' for key in fit.names)
        note = "# How well the readings determine these numbers. Remove this table if you change them."
        tables.append(["[fit]", note, f"parameters = [{names}]", "covariance = [", *rows, "]"])
    return "\n\n".join("\n".join(table) for table in tables) + "\n"


def _texts(**texts: str) -> list[str]:
    return [tomli_w.dumps({key: text}).rstrip("\n") for key, text in texts.items() if text]
