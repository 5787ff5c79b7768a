"""Covariates as the columns of a regression for each unit's log pace."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.arrays import as_numbers, as_units, is_missing
from jaxcbm._inference.histories import Histories, optional_number
from jaxcbm._model.covariates import LAWS, Covariate, stress
from jaxcbm._model.record import FINITE, suggest

_MOST_CATEGORIES = 20


class Condition(NamedTuple):
    """A covariate before it is fitted. `values` has one for each unit."""

    column: str
    law: str
    at: Any
    values: np.ndarray

    @property
    def others(self) -> list[str]:
        """The categories, but for the one that it is `at`."""
        return sorted(set(self.values.tolist()) - {self.at})

    def regressors(self) -> np.ndarray:
        """Columns that are 0 under the condition `at`, with the axes (unit, column)."""
        if self.law == "category":
            return np.equal.outer(self.values, np.array(self.others, object)).astype(float)
        return (stress(self.column, self.law, self.values) - stress(self.column, self.law, self.at))[:, None]


class Design:
    """The regressors, centred and scaled so that their coefficients are of order 1.

    Attributes:
        matrix: Their values, with the axes (unit, column), and `at` those under the study's conditions.
        notes: Sentences on conditions that were assumed, or that lie outside the readings'.
    """

    def __init__(self, conditions: list[Condition], units: int, notes: tuple[str, ...] = ()) -> None:
        self.conditions, self.notes = conditions, notes
        raw = np.hstack([np.empty((units, 0)), *(each.regressors() for each in conditions)])
        centre, self._scale = raw.mean(axis=0), raw.std(axis=0)
        self.matrix, self.at = (raw - centre) / self._scale, -centre / self._scale
        if conditions and np.linalg.matrix_rank(self.matrix, rtol=1e-8) < len(self.at):
            names = " and ".join(each.column for each in conditions)
            raise InputError(f"{names} change together, so their effects cannot be told apart; leave one out")

    def covariates(self, coefficients: np.ndarray, errors: np.ndarray) -> tuple[Covariate, ...]:
        """The conditions with these estimates for the columns, on their own scales."""
        estimates = zip((coefficients / self._scale).tolist(), (errors / self._scale).tolist(), strict=True)
        found = []
        for each in self.conditions:
            if each.law == "category":
                pairs = {each.at: (0.0, 0.0)} | {name: next(estimates) for name in each.others}
                values, spreads = ({name: pairs[name][part] for name in sorted(pairs)} for part in (0, 1))
                found.append(Covariate(each.column, each.law, each.at, values, spreads))
            else:
                seen = float(each.values.min()), float(each.values.max())
                found.append(Covariate(each.column, each.law, each.at, *next(estimates), seen))
        return tuple(found)


def design_of(
    histories: Histories,
    unit: Any = None,
    covariates: Mapping[str, Any] | None = None,
    laws: Mapping[str, str | None] | None = None,
    at: Mapping[str, Any] | None = None,
) -> Design:
    """Check the arguments of `fit` with these names."""
    covariates, laws, at = _mapping("covariates", covariates), _mapping("laws", laws), _mapping("at", at)
    for name, given in ("laws", laws), ("`at`", at):
        if unknown := [column for column in given if column not in covariates]:
            hint = suggest(unknown[0], covariates) if covariates else "there are none"
            raise InputError(f"{name} names {unknown[0]!r}, which is not a covariate; {hint}")
    conditions, notes = [], []
    for column, entries in covariates.items():
        law = _law(column, laws.get(column), entries)
        values = _of_units(histories, column, entries, unit, is_category=law == "category")
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) == 1:
            raise InputError(f"every unit has {column} = {distinct[0]}, so its effect cannot be estimated")
        if law == "category" and len(distinct) > _MOST_CATEGORIES:
            raise InputError(f"{column} has {len(distinct)} categories, and the limit is {_MOST_CATEGORIES}")
        if column not in at:
            usual = (
                distinct[np.argmax(counts)] if law == "category" else float(np.sort(values)[len(values) // 2])
            )
            shown = usual if law == "category" else f"{usual:.10g}"
            notes.append(f"The estimates are for {column} = {shown}. For other conditions, give `at`.")
        elif law == "category":
            usual = _category(column, at[column], distinct.tolist())
        else:
            usual = optional_number(f"`at` {column}", at[column], FINITE)
            if usual is None or not distinct[0] <= usual <= distinct[-1]:
                notes.append(
                    f"{column} = {usual:.6g} lies outside the readings' {distinct[0]:.6g} to "
                    f"{distinct[-1]:.6g}. The pace there is extrapolated by the {law} law, which the "
                    "readings cannot confirm."
                )
        if law == "arrhenius" and not re.search("(?i)celsius|°c|deg.?c|[ _(]c\\)?$", column):
            if re.search("(?i)kelvin|fahrenheit|°f|[ _(][kf]\\)?$", column):
                raise InputError(
                    f"the arrhenius law takes degrees Celsius, which {column} does not seem to be"
                )
            notes.append(f"{column} is taken as degrees Celsius.")
        conditions.append(Condition(column, law, usual, values))
    return Design(conditions, len(histories.names), tuple(notes))


def _mapping(name: str, given: Any) -> dict[str, Any]:
    if given is not None and not hasattr(given, "items"):
        raise InputError(f"{name} must be a dict by the covariates' names, not {type(given).__name__}")
    return {} if given is None else {str(key): value for key, value in given.items() if value is not None}


def _law(column: str, law: str | None, entries: Any) -> str:
    if law is None:
        return (
            "category"
            if any(isinstance(item, str | bool) for item in np.ravel(entries).tolist())
            else "linear"
        )
    if str(law).lower() not in LAWS:
        raise InputError(f"the law of {column} cannot be {law!r}; {suggest(law, LAWS)}")
    return law.lower()


def _category(column: str, wanted: Any, names: list[str]) -> str:
    text = _text(wanted)
    if not (found := [name for name in names if name.casefold() == text.casefold()]):
        raise InputError(f"no unit has {column} = {text}; {suggest(text, names)}")
    return found[0]


def _text(item: Any) -> str:
    return f"{item:.15g}" if isinstance(item, float) else str(item)


def _of_units(histories: Histories, column: str, entries: Any, unit: Any, *, is_category: bool) -> np.ndarray:
    """Each unit's one value, from a column that may give it on only some of the unit's rows."""
    if is_category:
        spellings: dict[str, str] = {}
        texts = ["" if is_missing(item) else _text(item) for item in np.ravel(np.asarray(entries, object))]
        values = np.array([spellings.setdefault(text.casefold(), text) for text in texts], object)
        is_given = values != ""
    else:
        values = as_numbers(column, entries)
        is_given = ~np.isnan(values)
    units, _ = as_units(unit, len(values))
    if len(units) != len(values):
        raise InputError(
            f"{column} must have one entry for each of the {len(units)} readings, not {len(values)}"
        )
    rows = np.flatnonzero(is_given & (units >= 0))
    seen, firsts = np.unique(units[rows], return_index=True)
    if len(lacking := np.setdiff1d(np.arange(len(histories.names)), seen)):
        raise InputError(f"unit {histories.names[lacking[0]]!r} has no {column}")
    own = values[rows[firsts]]
    for at in rows[values[rows] != own[units[rows]]][:1]:
        raise InputError(
            f"{histories.place(at)}: unit {histories.names[units[at]]!r} has {column} = "
            f"{_text(values[at])} here and {_text(own[units[at]])} above; a covariate must stay the same "
            "through a unit's life"
        )
    return own
