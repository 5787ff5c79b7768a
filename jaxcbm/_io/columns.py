"""Which columns of a table hold the unit, the time and the readings."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxcbm._errors import InputError
from jaxcbm._io.cells import Cell, quote
from jaxcbm._io.measures import LEVELS, standard, without_unit
from jaxcbm._io.rows import has_figure
from jaxcbm._io.summaries import is_summary
from jaxcbm._io.tables import Table

# Headings of counters that belong to the machine, and run on when a part is replaced.
METERS = r"\bodo(meter)?(?![a-z])|(hour|hr|km|cycle)s?[ _-]?(meter|counter)|meter[ _]reading|\bsm[ur]\b|hobbs"
_INSTALLED = (
    r"install|commission|\bbuilt|\bfitted|\bfitment|mounted|at.fitting|baujahr"
    r"|date.in.service|(date|year).(laid|of.construction)|(build|construction|in.service).(date|year)\b"
)
_MEASURE = re.compile(r"(?i)((value|reading).)?(units?|uom|unit.of.measure(ment)?)|einheit")
# Counts of use, which stand for the age where nothing else does.
_USES = re.compile(
    r"(?i)(cut|pass|hole|stroke|revolution|landing|operation)(e?s)?([ _](no\.?|number|count))?"
)
_WORDS = {
    "unit": "unit id specimen serial asset item sample device machine component equipment tag subject path",
    # Where on an asset a reading is taken. Such a column names the unit alone, or together with others.
    "place": "line point pipe circuit spool location position spot cml tml axle wheel tyre tire",
    "time": "time t age date timestamp datetime mileage second minute hour hr h day week month year yr cycle "
    "kilocycle megacycle km mile",
    "value": "value reading level measurement wear degradation damage increase loss depth length thickness "
    "crack corrosion y",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_ASKS = {"unit": "names the unit", "time": "holds the age or the date", "value": "holds the readings"}
_OTHERWISE = {
    "unit": ", several as in --unit line,point, or --unit none",
    "time": ", or --across if the headings are the times",
    "value": ", or --wide if each column is a unit",
}


class Columns(NamedTuple):
    """Places in the header. If it `is_wide`, each of the `values` is a unit. Else `units` name them."""

    time: int
    values: list[int]
    units: list[int]
    is_wide: bool = False

    def describe(self, table: Table, *, across: bool) -> str:
        """A sentence that says which is which."""
        time, first, last = (quote(table.names[at]) for at in (self.time, self.values[0], self.values[-1]))
        if len(self.values) > 1:
            return f"The time is {time}, and the units are the columns {first} to {last}."
        each = f", for each {' and '.join(quote(table.names[at]) for at in self.units)}" * bool(self.units)
        if across:
            return f"The times are the headings, and the readings stand under them{each}."
        return f"The time is {time}, and the reading is {first}{each}."


@functools.lru_cache(2**15)
def role_of(name: str) -> str | None:
    """What a column's name says that it holds. The last known word decides: "sample time" is a time."""
    name = re.split(r"(?i)[ _](?:since|after)[ _]", without_unit(name))[0]
    if re.search(_INSTALLED, name, re.IGNORECASE) and not re.search("(?i)as.built|thick|depth|cost", name):
        return "installed"
    if re.search(r"\d", name):
        return None
    if re.search(METERS, name, re.IGNORECASE):
        return "time"
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    roles = [role for word in words if (role := _ROLES.get(word) or _ROLES.get(word.removesuffix("s")))]
    if roles[-2:] == ["value", "place"] or roles[-2:] == ["unit", "place"]:
        return "place"
    return next((role for role in reversed(roles) if role != "place"), roles[0] if roles else None)


def with_role(table: Table, role: str) -> list[int]:
    """The columns whose names have this `role_of`."""
    return [at for at, name in enumerate(table.names) if role_of(name) == role]


def unit_columns(table: Table, unit: Sequence[str]) -> list[int]:
    """The columns that --unit names, one at a time or with commas between them."""
    names = [part for name in unit for part in ([name] if table.matches(name) else name.split(","))]
    return [table.named(name, "--unit") for name in names if name.lower() != "none"]


def find_columns(
    table: Table, unit: Sequence[str], time: str | None, value: str | None, wide: bool, aside: Sequence[int]
) -> Columns:
    """The columns that were named, and the others where that is plain. The unit "none" means a single one.

    The columns `aside` have another use, and are never guessed.
    """
    if wide and (unit or value):
        raise InputError("--wide takes every column but the time as a unit; leave out --unit and --value")
    given = {
        role: [table.named(name, f"--{role}")] for role, name in (("time", time), ("value", value)) if name
    }
    given |= {"unit": unit_columns(table, unit)} if unit else {}
    named = [at for found in given.values() for at in found]
    if len(set(named)) < len(named):
        raise InputError("--unit, --time and --value must name different columns")

    def candidates(role: str) -> list[int]:
        return given.get(role, [at for at in with_role(table, role) if at not in (*named, *aside)])

    uses = [at for at, name in enumerate(table.names) if _USES.fullmatch(name) and at not in (*named, *aside)]
    time_at = _only(table, "time", candidates("time") or uses)
    taken = {time_at, *named, *aside, *with_role(table, "installed")}
    others = [at for at in range(len(table.names)) if at not in taken and has_figure(table.column(at))]
    series = [at for at in others if not is_summary(table.names[at])] or others
    times_repeat = _repeats(table, [], time_at) > 0.25
    may_be_wide = table.header is not None and not (unit or value or times_repeat)
    if wide or (may_be_wide and _are_units([table.names[at] for at in series])):
        return Columns(time_at, series or [_only(table, "value", [])], [], is_wide=True)
    units = candidates("unit")
    spare = sorted(set(range(len(table.names))) - taken - set(candidates("value")))
    could_be_units = any(_splits_rows(table, at) for at in spare if [at] != others)
    if not unit and (units or times_repeat or could_be_units):
        units = _naming(table, units or candidates("place"), time_at)
    others = [at for at in others if at not in units]
    if len(others) > 1 and units:
        others = [at for at in others if not is_condition(table, at, units)]
        others = [at for at in others if role_of(table.names[at]) != "place"] or others
    values = candidates("value") or others
    values = [at for at in values if table.names[at]] or values
    return Columns(time_at, [_only(table, "value", values)], units)


def measure_columns(table: Table) -> list[int]:
    """The columns that give each reading's unit of measure. They are often headed "unit" too."""

    def is_measure(cell: Cell) -> bool:
        return isinstance(cell, str) and standard(cell) in LEVELS and (len(cell) > 1 or cell == "%")

    headed = {
        at: set(table.column(at)) - {""} for at, name in enumerate(table.names) if _MEASURE.fullmatch(name)
    }
    return [at for at, cells in headed.items() if cells and all(map(is_measure, cells))]


def is_condition(table: Table, column: int, units: Sequence[int]) -> bool:
    """Whether the column never changes within a unit, as a test temperature does not."""
    rows = {row for row in zip(*map(table.column, (column, *units)), strict=True) if "" not in row}
    return len(rows) == len({row[1:] for row in rows})


def _naming(table: Table, found: list[int], time: int) -> list[int]:
    """The one column found, or all of them if only together they leave a unit one reading at a time."""
    if len(found) > 1 and 4 * _repeats(table, found, time) < min(_repeats(table, [at], time) for at in found):
        return found
    column = _only(table, "unit", found)
    if len({table.text(row, column) for row in table.rows}) == len(table.rows):
        raise InputError(
            f"{table.path}: every row has another {quote(table.names[column])}; pass --unit with that "
            "name if each unit was read once, or --unit none if all rows are of one unit"
        )
    return [column]


def _repeats(table: Table, units: Sequence[int], time: int) -> float:
    """The share of rows whose unit and time an earlier row has."""
    keys = [key for key in zip(*map(table.column, (time, *units)), strict=True) if key[0] != ""]
    return 1 - len(set(keys)) / len(keys) if keys else 0


def _are_units(names: list[str]) -> bool:
    """Whether these look like 101, 102 or A, B or "pump north", "pump south"."""
    names = [without_unit(name) or name for name in names]
    stems = {re.split("[ _-]", name.casefold())[0] for name in names}
    lettered = "abcdefghijklmnopqrstuvwxyz".startswith("".join(sorted(map(str.casefold, names))))
    return len(names) > 1 and (len(stems) == 1 or lettered or all(re.search(r"\d", name) for name in names))


def _splits_rows(table: Table, column: int) -> bool:
    """Whether the column is filled with a few names, each on several rows."""
    names = set(table.column(column))
    return "" not in names and 1 < len(names) <= len(table.rows) / 2


def _only(table: Table, role: str, found: list[int]) -> int:
    if len(found) == 1:
        return found[0]
    raise InputError(
        f"{table.path}: it is not plain which column {_ASKS[role]}; {table.listing()}; "
        f"pass --{role} NAME{_OTHERWISE[role]}"
    )
