"""Rows that name a unit and hold no reading. A fit skips them, and a work list must not."""

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._io import ages
from jaxcbm._io.cells import is_missing, quote
from jaxcbm._io.columns import Columns, role_of
from jaxcbm._io.lives import Records, life_of, starts_again
from jaxcbm._io.naming import names_in
from jaxcbm._io.rows import Row, is_figure
from jaxcbm._io.tables import Table

# Words of the lines that close a report, and of the columns that stand beside its readings.
_SIGN_OFF = re.compile(
    r"\b(?:(?:check|approv|sign|review|verifi|prepar|inspect|print|generat|export|issu|compil|authori[sz]|"
    r"witness|accept|creat|updat|measur|record)ed|signature|approval|inspector|date|page|end|report|notes?|"
    r"remarks?|comments?|legend|source|confidential|draft|copyright|rev|revision|"
    r"geprüft|freigegeben|erstellt|unterschrift|seite|vérifié|approuvé|aprobado|revisado|firma)\b|^[*©]|:(?!\S)"
)


class Unread(NamedTuple):
    """A life with no reading. Its times are the file's own, and NaN if they are unknown.

    Attributes:
        origin: The time at its age 0, and `seen` that of its last row.
        is_fitted: Whether the file states the `origin`, in a column of installations.
    """

    name: str
    origin: float
    seen: float
    is_fitted: bool = False


class Likeness:
    """What the names of the units that were read have in common."""

    def __init__(self, names: Iterable[str]) -> None:
        known = {life_of(name)[0].casefold() for name in set(names)}
        self._shapes = set(map(_shape, known))
        self._words = {word for name in known for word in _SIGN_OFF.findall(name)}
        self._most_words = max(len(name.split()) for name in known)
        self._are_numbered = all("0" in shape for shape in self._shapes)

    def is_sign_off(self, text: str) -> bool:
        """Whether it has a word such as "approved" that no unit's name has, or is a mere rule of signs."""
        return bool(set(_SIGN_OFF.findall(text.casefold())) - self._words) or not re.search(r"[^\W_]", text)

    def is_alike(self, text: str) -> bool:
        """Whether its letters, figures and signs follow each other as in some unit's name."""
        return _shape(text) in self._shapes

    def could_name(self, text: str, *, is_timed: bool) -> bool:
        """Whether it is short enough for a name. A time beside it speaks for a unit."""
        words = len(text.split())
        if is_timed:
            return words <= self._most_words + 2
        has_figure = "0" in _shape(text)
        return words == 1 or (words <= self._most_words + has_figure and has_figure >= self._are_numbered)


class Idle:
    """The rows with no reading, by unit.

    Attributes:
        fittings: Each unit's installations that these rows state, with the first row of each.
    """

    def __init__(
        self,
        table: Table,
        rows: list[Row],
        columns: Columns,
        records: Records,
        clock: str,
        installed: str | None,
    ) -> None:
        self._table, self._columns, self._clock, self._installed = table, columns, clock, installed
        self._source = source = ages.installation_column(table, clock, installed)
        rows = [
            row for row in rows if not columns.is_wide and all(row.cell(at) != "" for at in columns.units)
        ]
        names = names_in(table, [*records.rows, *rows], columns.units)[len(records.rows) :] if rows else ()
        self._rows: dict[str, list[Row]] = defaultdict(list)
        self.fittings: dict[str, dict[float, Row]] = defaultdict(dict)
        read = {life_of(name)[0] for name in set(records.unit)}
        for name, row in zip(names, rows, strict=True):
            self._rows[name].append(row)
            if source is not None and is_figure(row.cell(source)):
                # A line below the table may have any figure here.
                with contextlib.suppress(*[InputError] * (name not in read)):
                    self.fittings[name].setdefault(
                        ages.installations(table, [row], source, clock, records)[0], row
                    )

    def lives(self, records: Records, origin: np.ndarray, *, split: bool) -> list[Unread]:
        """The units that were never read, and those fitted in place of one that was. A note names the rest.

        `records` have their ages, which count from `origin`.
        """
        shared = origin[0] if np.ptp(origin) == 0 else math.nan
        likeness, table = Likeness(records.unit), self._table
        if self._columns.is_wide:
            empty = [name for at, name in enumerate(table.names) if all(map(is_missing, table.column(at)))]
            names = [name for name in empty if name and (likeness.is_alike(name) or not role_of(name))]
            last = (origin + records.time).max()
            return [Unread(name, shared, last) for name in names if not likeness.is_sign_off(name)]
        members: dict[str, list[int]] = defaultdict(list)
        for at, name in enumerate(records.unit):
            members[life_of(name)[0]].append(at)
        steps = np.concatenate([np.diff(records.time[index]) for index in records.members()])
        ages_rise = self._clock == ages.AGES and 2 * np.sum(steps < 0) < np.sum(steps > 0)
        found, lines, end = list[Unread](), list[str](), max(row.number for row in records.rows)
        in_footer = False
        for name, rows in self._rows.items():
            if index := members.get(life_of(name)[0]):
                found += self._refitted(name, records, origin, np.array(index), split=split)
                if ages_rise and self._source is None:
                    found += self._restarted(name, records, index[-1], shared, split=split)
            elif self._is_unit(name, likeness, in_footer=in_footer):
                found += self._never_read(name, shared)
            else:
                lines.append(quote(name))
                in_footer = rows[0].number > end
        if lines:
            table.notes.append(
                f"Not taken for a unit: {', '.join(lines[:5])}{' …' * (len(lines) > 5)}. If it is one, "
                "name it like the others, or give its installation."
            )
        return found

    def _is_unit(self, name: str, likeness: Likeness, *, in_footer: bool) -> bool:
        """Whether a name with no reading is a unit's, and no footer, sign-off or heading of a section."""
        cells = [row.cell(self._columns.time) for row in self._rows[name]]
        if self.fittings.get(name) and all(is_missing(cell) or is_figure(cell) for cell in cells):
            return not re.search(r":$|\bby$", name)
        if likeness.is_sign_off(name):
            return False
        is_timed = bool(self._times(self._rows[name]))
        return likeness.is_alike(name) or (not in_footer and likeness.could_name(name, is_timed=is_timed))

    def _never_read(self, name: str, shared: float) -> list[Unread]:
        times = self._times(self._rows[name])
        seen = max(times, default=math.nan)
        if fittings := self.fittings.get(name):
            return [Unread(name, fitted, seen, is_fitted=True) for fitted in fittings]
        from_first = self._source is None and (self._installed or "first").strip().lower() == "first"
        return [
            Unread(name, min(times) if times and from_first and self._clock == ages.DATES else shared, seen)
        ]

    def _refitted(
        self, name: str, records: Records, origin: np.ndarray, index: np.ndarray, *, split: bool
    ) -> Iterator[Unread]:
        """A life for each installation that none of the unit's readings, at `index`, counts from."""
        born, times = origin[index], origin[index] + records.time[index]
        seen = self._times(self._rows[name]) if self.fittings.get(name) else []
        for fitted, row in self.fittings.get(name, {}).items():
            assert self._source is not None
            slack = 1e-12 * (abs(fitted) + np.abs(times).max())
            if fitted < born.min() or np.any(np.abs(born - fitted) <= slack):
                continue
            if np.any(stale := (born < fitted) & (times > fitted + slack)):
                later = records.rows[index[np.argmax(stale)]].number
                cause = f"unit {quote(name)} is installed here, but row {later} reads the one before it later"
                raise self._table.error(row, self._source, f"{cause}; mend one of them")
            if not split:
                raise ages.installed_again(self._table, row, self._source, name)
            self._table.notes.append(f"A new unit with no reading yet begins in row {row.number}.")
            yield Unread(name, fitted, max([fitted, *seen]), is_fitted=True)

    def _restarted(
        self, name: str, records: Records, last: int, origin: float, *, split: bool
    ) -> list[Unread]:
        """A new life, if the unit's age is 0 again below its `last` reading."""
        rows = [row for row in self._rows[name] if row.number > records.rows[last].number]
        new = [row for row in rows if self._times([row]) == [0]]
        if not new or not records.time[last]:
            return []
        if not split:
            raise starts_again(self._table, new[-1], self._columns.time, name)
        self._table.notes.append(f"A new unit with no reading yet begins in row {new[-1].number}.")
        return [Unread(name, origin, max(self._times(rows[rows.index(new[-1]) :])))]

    def _times(self, rows: list[Row]) -> list[float]:
        """The time of each row that has one."""
        read, times = self._table.date if self._clock == ages.DATES else self._table.number, []
        for row in rows:
            with contextlib.suppress(InputError):
                if (cell := read(row, self._columns.time)) is not None:
                    times.append(cell if isinstance(cell, float) else ages.days(cell))
        return times


def _shape(name: str) -> str:
    """A name with an "a" for each run of letters, and a 0 for each run of figures."""
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d_]+", "a", name))
