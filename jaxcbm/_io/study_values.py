"""The keys of a study file, and its values as checked text, numbers and records."""

import dataclasses
import difflib
import re
from collections.abc import Collection, Mapping
from typing import Any

from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.record import suggest
from jaxcbm._model.search import Search
from jaxcbm._model.study import Units

_TOP_VALUES = ("version", "name", "d_cm", "start", "direction", "interest", "spread")
_TABLES = ("units", "process", "clock", "noise", "costs", "repair", "gauges", "policy", "search")
_FIT_TABLES = ("covariates", "fit", "evidence")
# Gauges, covariates and rivals are each compared with the others, or multiply the work.
_MOST_TABLES = 256
KEYS = {
    "": (*_TOP_VALUES, *_TABLES, *_FIT_TABLES),
    "units": Units._fields,
    "noise": ("sigma", "bias", "growth"),
    "costs": ("imperfect", "perfect", "preventive", "corrective", "downtime"),
    "repair": ("price", "effect"),
    "fit": ("parameters", "covariance"),
    "evidence": ("doubts", "rivals", "readings"),
    "policy": ("tau", "d_pm", "m", "first", "times", "stages", "confirm", "repairs"),
    "search": tuple(field.name for field in dataclasses.fields(Search)),
}


def check_keys(table: dict[str, Any], prefix: str, keys: Collection[str]) -> None:
    for key in table:
        if key in keys:
            continue
        hint = suggest(key, keys)
        if not difflib.get_close_matches(key.lower(), keys, cutoff=0.9):
            home = next((name for name, known in KEYS.items() if key in known), None)
            if home is not None:
                hint = f"it belongs under [{home}]" if home else "it belongs at the top, above every [table]"
        raise InputError(f"unknown key {prefix + key!r}; {hint}")


def table_of(top: dict[str, Any], name: str) -> dict[str, Any]:
    table = top.get(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, headed [{name}], not {table!r}")
    check_keys(table, f"{name}.", KEYS[name])
    return table


def as_text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be text in quotes, not {value!r}")
    return value.strip()


def as_number(name: str, value: object) -> float:
    if isinstance(value, str):
        raise InputError(f"{name} must be a number without quotes, not the text {value!r}")
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{name} must be a number, not {value}")
    try:
        return float(value)
    except OverflowError:
        raise InputError(f"{name} is too large a number") from None


def as_record(kind: Any, table: dict[str, Any], prefix: str, **parts: Any) -> Any:
    for field in dataclasses.fields(kind):
        if field.default is dataclasses.MISSING and field.name not in {*table, *parts}:
            raise InputError(f"{prefix}{field.name} is missing")
    numbers = {key: as_number(prefix + key, value) for key, value in table.items()}
    try:
        return kind(**numbers, **parts)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def of_kind(name: str, table: object, kinds: Mapping[str, Any]) -> Any:
    """The process or the clock that a table names by its `kind`."""
    if not isinstance(table, dict):
        example = next(iter(kinds))
        raise InputError(f'there is no [{name}] table, with kind = "{example}" (say) and its parameters')
    if "kind" not in table:
        raise InputError(f"{name}.kind is missing; choose from {', '.join(kinds)}")
    kind = re.sub("[- ]", "_", as_text(f"{name}.kind", table["kind"]).lower())
    if kind not in kinds:
        raise InputError(f"{name}.kind cannot be {table['kind']!r}; {suggest(kind, kinds)}")
    numbers = {key: value for key, value in table.items() if key != "kind"}
    keys = [field.name for field in dataclasses.fields(kinds[kind])]
    if "scale" in numbers and "rate" in keys:
        # The nearest key is "shape", and renaming it to "rate" would be wrong too.
        raise InputError(f"unknown key '{name}.scale'; give rate, which is 1 / scale")
    check_keys(numbers, f"{name}.", keys)
    return as_record(kinds[kind], numbers, f"{name}.")


def tables_of(name: str, tables: object, item: str) -> list[dict[str, Any]]:
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"each {item} needs a table of its own, headed [[{name}]] in double brackets")
    if len(tables) > _MOST_TABLES:
        raise LimitError(f"there are {len(tables):,} [[{name}]] tables, and the limit is {_MOST_TABLES}")
    return tables
