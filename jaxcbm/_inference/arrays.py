"""Lists, arrays and data frame columns of readings, as checked NumPy arrays."""

import datetime
from typing import Any

import numpy as np

from jaxcbm._errors import InputError


def as_numbers(name: str, column: Any) -> np.ndarray:
    """A column of floats, with NaN where one is missing."""
    values = _flat(name, column)
    if values.dtype.kind in "iuf":
        return values.astype(float)
    for index, item in enumerate(values.tolist() if values.dtype.kind != "U" else column):
        if not is_missing(item) and (isinstance(item, bool | str) or not hasattr(item, "__float__")):
            raise InputError(f"{name} must hold numbers, but index {index} holds {item!r}")
    return np.array([np.nan if is_missing(item) else float(item) for item in values])


def as_times(column: Any) -> tuple[np.ndarray, str]:
    """Times as floats, and what they were: "numbers", or else "dates" or "durations", which become days."""
    values = _flat("time", column)
    if values.dtype.kind == "O" and any(isinstance(item, datetime.date) for item in values):
        values = np.array([_date(index, item) for index, item in enumerate(values)], "datetime64[us]")
    if values.dtype.kind not in "Mm":
        return as_numbers("time", column), "numbers"
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D"), "durations"
    return (values - np.datetime64("2000-01-01")) / np.timedelta64(1, "D"), "dates"


def as_units(column: Any, count: int) -> tuple[np.ndarray, list[Any]]:
    """A number for each reading's unit (-1 where it is missing), and the units' names in that order."""
    labels = [1] * count if column is None else _flat("unit", column).tolist()
    try:
        names = sorted((name for name in set(labels) if not is_missing(name)), key=str)
    except TypeError:
        raise InputError("unit must hold a name or a number for each reading") from None
    places = {name: place for place, name in enumerate(names)}
    return np.array([places.get(label, -1) for label in labels], int), names


def is_missing(item: Any) -> bool:
    """Whether this is None, NaN, or one of pandas' marks for a missing value."""
    return item is None or type(item).__name__ in ("NAType", "NaTType") or bool(item != item)


def _flat(name: str, column: Any) -> np.ndarray:
    try:
        values = np.asarray(column)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a flat list of known values, one for each reading") from None
    if values.ndim != 1:
        raise InputError(f"{name} must be a flat list, one for each reading, not of shape {values.shape}")
    if np.ma.is_masked(column):
        return np.where(np.ma.getmaskarray(column), np.array(None), values)
    return values


def _date(index: int, item: Any) -> Any:
    if is_missing(item):
        return None
    if not isinstance(item, datetime.date):
        raise InputError(f"time holds dates, but index {index} holds {item!r}")
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        return item.astimezone(datetime.UTC).replace(tzinfo=None)
    return item
