"""Reading what a fit leaves in a study file: its covariance, its covariates and its evidence."""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._io.study_values import KEYS, as_number, as_text, check_keys, of_kind, tables_of
from jaxcbm._model.clock import CLOCKS
from jaxcbm._model.covariates import LAWS, Covariate
from jaxcbm._model.evidence import FITTED, Evidence, FitCovariance, Rival, UnitReadings, WearModel
from jaxcbm._model.problem import Problem
from jaxcbm._model.record import FINITE, NOT_NEGATIVE, POSITIVE, Constraint, require, suggest
from jaxcbm._processes import PROCESSES

_READINGS = {
    "start": FINITE,
    "furthest": FINITE,
    "sigma": NOT_NEGATIVE,
    "start_sigma": NOT_NEGATIVE,
    "units": POSITIVE,
}


def covariance_in(table: dict[str, Any], problem: Problem) -> FitCovariance:
    """The `parameters` and `covariance` of a table. The parameters are numbers of this problem."""
    names, rows = table.get("parameters"), table.get("covariance")
    if not isinstance(names, list) or not names:
        raise InputError('fit.parameters must list the fitted numbers, as in ["process.shape"]')
    known = [name for name, _, _ in problem.numbers() if name.startswith(FITTED)]
    for name in names:
        if name not in known:
            raise InputError(f"fit.parameters cannot hold {name!r}; {suggest(name, known)}")
        if names.count(name) > 1:
            raise InputError(f"fit.parameters holds {name!r} twice")
    size = len(names)
    if not (isinstance(rows, list) and [isinstance(r, list) and len(r) for r in rows] == [size] * size):
        raise InputError(
            f"fit.covariance must be {size} rows of {size} numbers, as there are {size} parameters"
        )
    covariance = np.array([[as_number("fit.covariance", value) for value in row] for row in rows])
    require("fit.covariance", covariance, FINITE)
    deviation = np.sqrt(np.abs(np.diag(covariance)))
    with np.errstate(all="ignore"):
        # A correlation past 1 is wrong by any amount, and an infinite one has no eigenvalues.
        correlation = np.clip(covariance / np.outer(*[np.where(deviation > 0, deviation, 1)] * 2), -2, 2)
    # The margin allows for a matrix that was typed with three or four digits.
    if np.abs(correlation - correlation.T).max() > 1e-3 or np.linalg.eigvalsh(correlation)[0] < -1e-3:
        raise InputError("fit.covariance must be symmetric, with no negative variance in any direction")
    return FitCovariance(tuple(names), covariance)


def covariates_in(tables: object) -> tuple[Covariate, ...]:
    listed = enumerate(tables_of("covariates", tables, "covariate"))
    covariates = tuple(_covariate(table, f"covariates.{index}.") for index, table in listed)
    columns = [covariate.column for covariate in covariates]
    if twice := [column for column in columns if columns.count(column) > 1]:
        raise InputError(f"covariates holds the column {twice[0]!r} twice")
    return covariates


def _covariate(table: dict[str, Any], prefix: str) -> Covariate:
    check_keys(table, prefix, [field.name for field in dataclasses.fields(Covariate)])
    _require_keys(table, prefix, ("column", "law", "at", "coefficient"))
    column, law = (as_text(prefix + key, table[key]) for key in ("column", "law"))
    if law not in LAWS:
        raise InputError(f"{prefix}law cannot be {law!r}; {suggest(law, LAWS)}")

    def effect(key: str) -> Any:
        if law != "category":
            return _checked(prefix + key, table[key])
        if not isinstance(table[key], dict):
            raise InputError(
                f"{prefix}{key} needs a number for each category, as in {{ dry = 0, wet = 0.4 }}"
            )
        return {name: _checked(f"{prefix}{key}.{name}", value) for name, value in table[key].items()}

    at = (as_text if law == "category" else _checked)(f"{prefix}at", table["at"])
    error = effect("standard_error") if "standard_error" in table else None
    seen = _row(f"{prefix}seen", table["seen"]).tolist() if "seen" in table else None
    if seen is not None and (law == "category" or len(seen) != 2 or seen[0] > seen[1]):
        raise InputError(f"{prefix}seen must be the least and the greatest value of a number, not {seen}")
    covariate = Covariate(column, law, at, effect("coefficient"), error, seen and (seen[0], seen[1]))
    covariate.pace(at)  # refuses a value that the law cannot take
    return covariate


def evidence_in(table: dict[str, Any], problem: Problem) -> Evidence:
    if not isinstance(doubts := table.get("doubts", []), list):
        raise InputError(f"evidence.doubts must be a list of sentences in quotes, not {doubts!r}")
    rivals = enumerate(tables_of("evidence.rivals", table.get("rivals", []), "rival"))
    return Evidence(
        tuple(as_text("each of evidence.doubts", doubt) for doubt in doubts),
        tuple(_rival(rival, f"evidence.rivals.{index}", problem) for index, rival in rivals),
        _readings(table["readings"], "evidence.readings.") if "readings" in table else None,
    )


def _rival(table: dict[str, Any], name: str, problem: Problem) -> Rival:
    try:
        check_keys(table, "", ("spread", "process", "clock", *KEYS["fit"]))
        model = WearModel(
            of_kind("process", table.get("process"), PROCESSES),
            as_number("spread", table["spread"]) if "spread" in table else None,
            of_kind("clock", table["clock"], CLOCKS) if "clock" in table else None,
        )
        return Rival(model, covariance_in(table, problem.replace(model._asdict())))
    except InputError as error:
        raise InputError(f"{name}: {str(error).removeprefix('fit.')}") from None


def _readings(table: object, prefix: str) -> UnitReadings:
    if not isinstance(table, dict):
        raise InputError(f"{prefix[:-1]} must be a table, headed [{prefix[:-1]}]")
    check_keys(table, prefix, UnitReadings._fields)
    _require_keys(table, prefix, UnitReadings._fields)
    if not all(isinstance(table[key], list) and table[key] for key in ("ages", "levels")):
        raise InputError(f"{prefix}ages and levels must each hold a list for each unit")
    ages, levels = (tuple(_row(prefix + key, row) for row in table[key]) for key in ("ages", "levels"))
    if list(map(len, ages)) != list(map(len, levels)):
        raise InputError(f"{prefix}levels must hold one number for each of the ages")
    if any(np.any(np.diff(row, prepend=0) < 0) for row in ages) or not any(row[-1] for row in ages):
        raise InputError(f"{prefix}ages must rise within each unit, from 0 or more")
    numbers: Any = {key: _checked(prefix + key, table[key], rule) for key, rule in _READINGS.items()}
    if numbers["furthest"] == numbers["start"]:
        raise InputError(f"{prefix}furthest must differ from its start")
    return UnitReadings(ages, levels, **numbers | {"units": max(int(numbers["units"]), len(ages))})


def _require_keys(table: dict[str, Any], prefix: str, keys: Collection[str]) -> None:
    if missing := [key for key in keys if key not in table]:
        raise InputError(f"{prefix}{missing[0]} is missing")


def _checked(name: str, value: object, rule: Constraint = FINITE) -> float:
    require(name, number := as_number(name, value), rule)
    return number


def _row(name: str, values: object) -> np.ndarray:
    if not isinstance(values, list) or not values:
        raise InputError(f"{name} needs a list of numbers in square brackets, not {values!r}")
    require(name, row := np.array([as_number(name, value) for value in values]), FINITE)
    return row
