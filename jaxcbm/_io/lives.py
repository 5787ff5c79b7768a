"""Splitting a unit's readings where it was replaced, so that each life is a unit of its own."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._io.cells import quote
from jaxcbm._io.rows import Row, listed_rows
from jaxcbm._io.tables import Table
from jaxcbm._model.series import Series

_SUCCESSOR = re.compile(r" \(replacement (\d{1,9})\)$")


class Records(NamedTuple):
    """Readings in the file's order. `time` is the file's own, with dates as days, until it becomes age.

    Attributes:
        value: Where the unit has `failed`, a stand-in that leaves its series without a jump.
        censored: As in `Readings`.
    """

    rows: Sequence[Row]
    unit: np.ndarray
    time: np.ndarray
    value: np.ndarray
    censored: np.ndarray
    failed: np.ndarray

    def series(self) -> Series:
        return Series(self.unit, self.time, self.value)

    def members(self) -> list[np.ndarray]:
        """The indices of each unit's readings, in the file's order."""
        codes = np.unique(self.unit, return_inverse=True)[1]
        return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def life_of(name: str) -> tuple[str, int]:
    """The name in the file of a unit that was `renamed`, and how many lives came before it."""
    found = _SUCCESSOR.search(name)
    return (name[: found.start()], int(found[1])) if found else (name, 0)


def renamed(table: Table, records: Records, life: np.ndarray, sign: str) -> Records:
    """The records with a name for each `life` after a unit's first, which is 0. A note gives the `sign`."""
    if not life.any():
        return records
    # Lives that an earlier sign told apart are numbered afresh, so that no two share a name.
    lives = [(*life_of(name), count) for name, count in zip(records.unit, life.tolist(), strict=True)]
    names, before = {}, Counter[str]()
    for each in sorted(set(lives)):
        name = each[0]
        names[each] = f"{name} (replacement {before[name]})" if before[name] else name
        before[name] += 1
    unit, starts = np.array([names[each] for each in lives], object), dict[str, int]()
    for at in np.flatnonzero(life).tolist():
        starts.setdefault(unit[at], records.rows[at].number)
    table.notes.append(f"A new unit begins where {sign}: {listed_rows(sorted(starts.values()))}.")
    return records._replace(unit=unit)


def with_stand_ins(records: Records) -> Records:
    """The records with each failure given its unit's latest reading, or else the usual first reading."""
    series = Series(records.unit, records.time, records.failed, 1)
    value = records.value[series.order]
    value[series.first & np.isnan(value)] = np.nanmedian(np.r_[value[series.first], np.nanmedian(value)])
    latest = np.maximum.accumulate(np.where(np.isnan(value), 0, np.arange(len(value))))
    return records._replace(value=value[latest][np.argsort(series.order)])


def split_at_failures(table: Table, records: Records) -> tuple[Records, np.ndarray]:
    """Begin a new unit, new at that visit, where one is read after it failed. Marks its first reading."""
    time, life = records.time.copy(), np.zeros(len(records.time), int)
    is_first = np.zeros(len(time), bool)
    for index in records.members():
        index = index[np.lexsort((records.failed[index], time[index]))]
        for at in np.flatnonzero(records.failed[index][:-1] & ~records.failed[index][1:]):
            later = index[at + 1 :]
            time[later] = records.time[later] - records.time[index[at]]
            life[later] += 1
            is_first[later[0]] = True
    return renamed(table, records._replace(time=time), life, "one is read after it failed"), is_first


def split_at_restarts(table: Table, records: Records, column: int, *, split: bool) -> Records:
    """Find units whose ages start again down the file, and whose readings cannot be of one life."""
    members = records.members()
    steps = np.concatenate([np.diff(records.time[index]) for index in members])
    forward, back = sorted((np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)), reverse=True)
    if not back or 2 * back > forward:  # rows in no order tell nothing
        return records
    way = 1 if forward == np.count_nonzero(steps > 0) else -1
    life = np.zeros(len(records.time), int)
    for index in members:
        life[index[::way]] = np.cumsum(np.diff(records.time[index[::way]], prepend=-np.inf) < 0)
    runs = Series(
        np.unique(records.unit, return_inverse=True)[1] * len(life) + life, records.time, records.value
    )
    falls = runs.increment[runs.increment < 0]
    noise = 3 * np.sqrt(np.mean(falls**2)) if len(falls) else 0
    for index in (index[::way] for index in members if life[index].any()):
        time, value = records.time[index], records.value[index]
        merged, apart = (Series(parts, time, value, runs.sign) for parts in (0 * index, life[index]))
        if merged.clashes == apart.clashes and merged.backward <= apart.backward + noise:
            life[index] = 0
        elif not split and np.count_nonzero(life[index]) > 1:
            row, name = records.rows[index[np.argmax(life[index] > 0)]], records.unit[index[0]]
            raise starts_again(table, row, column, name)
    return renamed(table, records, life, "the ages start again") if split else records


def starts_again(table: Table, row: Row, column: int, name: str) -> InputError:
    """The question about a unit whose ages start again in this row."""
    fix = "pass --split if it was replaced, or else sort its rows by time"
    return table.error(row, column, f"unit {quote(name)} starts again at {table.text(row, column)}; {fix}")


def split_at_jumps(table: Table, records: Records, start: float | None) -> tuple[Records, np.ndarray]:
    """Begin a new unit at each level that jumps back. Also returns which readings are the first of one.

    The replacement took place between two readings. The wear at the second tells about when.
    """
    series = records.series()
    jumps = np.zeros(len(series.order), bool)
    jumps[~series.first] = series.jumps(start)
    wear, ages = series.sign * (series.level - series.new_level(start)), series.time.copy()
    sound = ~jumps[~series.first]
    pace = series.increment[sound].sum() / (series.span[sound].sum() or np.inf)
    ends = np.searchsorted(series.unit, series.unit, side="right")
    life = np.zeros(len(ages), int)
    for at in np.flatnonzero(jumps):
        gap = series.time[at] - series.time[at - 1]
        age = np.clip(wear[at] / pace, 0, gap) if pace > 0 else 0
        ages[at : ends[at]] = series.time[at : ends[at]] - series.time[at] + age
        life[at : ends[at]] += 1
    back = np.argsort(series.order)
    return renamed(table, records._replace(time=ages[back]), life[back], "the level jumps back"), jumps[back]
