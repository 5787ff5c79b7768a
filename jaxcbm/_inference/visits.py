"""Rows that are more or less than one reading: several shots at a visit, a censored reading, a failure."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.arrays import as_numbers

BY_HAND = "give the new one its own name and ages"


class Rows(NamedTuple):
    """Rows of the input, by unit and then by age.

    Attributes:
        level: The reading, its limit if it is censored, or the failure level.
        side: 1 if the reading lay above `level`, -1 if it lay below, and 0 if it was read.
        failed: Whether the unit had failed by this age.
        source: Its index in the input.
    """

    unit: np.ndarray
    age: np.ndarray
    level: np.ndarray
    side: np.ndarray
    failed: np.ndarray
    source: np.ndarray

    def only(self, kept: np.ndarray) -> "Rows":
        return Rows(*(part[kept] for part in self))

    @property
    def first(self) -> np.ndarray:
        """Whether each is its unit's first."""
        return np.diff(self.unit, prepend=-1) != 0

    @property
    def visit(self) -> np.ndarray:
        """A number for each, which those of one unit and age share."""
        return np.cumsum(self.first | (np.diff(self.age, prepend=0) != 0)) - 1


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}" + ("" if count == 1 else "s")


def marks(name: str, column: Any, allowed: tuple[int, ...], count: int) -> np.ndarray:
    """An optional column of a few whole numbers, where a missing one is 0."""
    if column is None:
        return np.zeros(count, int)
    plain = [int(item) if isinstance(item, bool | np.bool_) else item for item in np.ravel(column).tolist()]
    values = np.nan_to_num(as_numbers(name, plain), posinf=np.inf, neginf=-np.inf)
    if len(values) != count:
        raise InputError(f"{name} must have one entry for each of the {count} readings, not {len(values)}")
    if np.any(wrong := ~np.isin(values, allowed)):
        at = int(np.argmax(wrong))
        raise InputError(
            f"{name} must hold {' or '.join(map(str, allowed))}, but index {at} holds {values[at]:g}"
        )
    return values.astype(int)


def without_duplicates(rows: Rows) -> tuple[Rows, list[str]]:
    """Equal rows of one visit are duplicates, unless so many visits have unequal ones that all are shots."""
    visit = rows.visit
    again = np.diff(visit, prepend=-1) == 0
    same = again & (rows.level == np.roll(rows.level, 1)) & (rows.side == np.roll(rows.side, 1))
    unequal = again & ~same & ~rows.failed
    if not same.any() or 4 * len(np.unique(visit[unequal])) >= len(np.unique(visit[again])):
        return rows, []
    return rows.only(~same), [f"Skipped {counted(int(same.sum()), 'reading')} given twice."]


def with_failures(
    rows: Rows, d_cm: float | None, names: list[Any], place: Callable[[int], str]
) -> tuple[Rows, list[str]]:
    """The rows with at most one failure for each unit, which is its last row and has the level `d_cm`.

    A reading past `d_cm` says more than that the unit had failed, and is kept in its place.
    """

    def about(at: int) -> str:
        return f"{place(rows.source[at])}: unit {names[rows.unit[at]]!r}"

    if not rows.failed.any():
        return rows, []
    if d_cm is None:
        raise InputError(
            f"{about(int(np.argmax(rows.failed)))} has failed; give `d_cm`, the level of failure"
        )
    read = rows.only(~np.isnan(rows.level))
    sign = np.sign(d_cm - np.median(read.level[read.first]))
    is_past = (sign * (rows.level - d_cm) > 0) & (rows.side == 0)
    rows = rows._replace(failed=rows.failed & ~np.isin(rows.visit, rows.visit[is_past]))
    end = np.full(len(names), np.inf)
    np.minimum.at(end, rows.unit[rows.failed], rows.age[rows.failed])
    has_reading, end = ~np.isnan(rows.level), end[rows.unit]
    if np.any(wrong := has_reading & (rows.age > end)):
        raise InputError(
            f"{about(int(np.argmax(wrong)))} is read after it failed; if it was replaced, {BY_HAND}"
        )
    if np.any(wrong := rows.failed & (rows.age == 0)):
        raise InputError(f"{about(int(np.argmax(wrong)))} has failed at age 0, before any wear")
    is_end = (rows.age == end) & (np.diff(rows.visit, prepend=-1) != 0)
    notes = []
    if unused := int(np.count_nonzero(has_reading & (rows.age == end))):
        notes.append(f"Skipped {counted(unused, 'reading')} of a failed unit that did not pass {d_cm:.6g}.")
    is_before = has_reading & (rows.age < end)
    is_end &= ~np.isin(
        rows.unit, rows.unit[is_before & (sign * (rows.level - d_cm) >= 0) & (sign * rows.side >= 0)]
    )
    level, side = np.where(is_end, d_cm, rows.level), np.where(is_end, int(sign), rows.side)
    rows = rows._replace(level=level, side=side, failed=is_end)
    return rows.only(is_end | is_before), notes


def visit_means(rows: Rows) -> tuple[Rows, np.ndarray, np.ndarray]:
    """One row for each visit with the mean of its shots, their number, and each shot's distance from it."""
    visit = rows.visit
    shots, visits = np.bincount(visit), rows.only(np.diff(visit, prepend=-1) != 0)
    offset = rows.level - visits.level[visit]
    mean_offset = np.bincount(visit, offset) / shots
    return visits._replace(level=visits.level + mean_offset), shots, offset - mean_offset[visit]
