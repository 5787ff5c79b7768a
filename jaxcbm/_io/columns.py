"""Which columns of a table hold the unit, the time and the readings."""

import re
from typing import NamedTuple

from jaxcbm._errors import InputError
from jaxcbm._io.cells import quote
from jaxcbm._io.sheets import has_figure
from jaxcbm._io.tables import Table

_TIME_UNITS = "second minute hour hr h day week month year cycle kilocycle megacycle km mile"
_LEVEL_UNITS = "mm cm um µm inch inches percent"
_WORDS = {
    "unit": "unit id specimen serial asset item sample device machine component equipment tag subject path",
    "time": f"time t age date timestamp datetime mileage {_TIME_UNITS}",
    "value": "value reading level measurement wear degradation damage increase loss depth length thickness "
    "crack corrosion y",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_ASKS = {"unit": "names the unit", "time": "holds the age or the date", "value": "holds the readings"}


class Columns(NamedTuple):
    """Places in the header. With several `values`, each is a unit. With one and no `unit`, there is one."""

    time: int
    values: list[int]
    unit: int | None

    def describe(self, table: Table) -> str:
        """A sentence that says which is which."""
        time, first, last = (quote(table.names[at]) for at in (self.time, self.values[0], self.values[-1]))
        if len(self.values) > 1:
            return f"The time is {time}, and the units are the columns {first} to {last}."
        unit = "" if self.unit is None else f", for each {quote(table.names[self.unit])}"
        return f"The time is {time}, and the reading is {first}{unit}."


def role_of(name: str) -> str | None:
    """What a column's name says that it holds. The last known word decides: "sample time" is a time."""
    name = re.sub(r"[(\[].*", "", name)
    if re.search("install|commission", name, re.IGNORECASE):
        return "installed"
    if re.search(r"\d", name):
        return None
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    roles = [_ROLES.get(word) or _ROLES.get(word.removesuffix("s")) for word in words]
    return next((role for role in reversed(roles) if role), None)


def unit_in(name: str) -> str:
    """The unit of measure that a column's name states, as in "depth (mm)" or "age_hours", or else ""."""
    if bracketed := re.search(r"[(\[](.+?)[)\]]", name):
        return bracketed[1].strip()
    last, known = re.split("[ _/]", name.lower())[-1], f"{_TIME_UNITS} {_LEVEL_UNITS}".split()
    return last if last in known or last.removesuffix("s") in known else ""


def named(table: Table, name: str, flag: str) -> int:
    """The column with this name, in any letter case."""
    key = " ".join(name.split()).casefold()
    found = [at for at, title in enumerate(table.names) if title.casefold() == key]
    if len(found) != 1:
        cause = "several columns are" if found else "no column is"
        raise InputError(f"{table.path}: {cause} named {name!r} ({flag}); {_listing(table)}")
    return found[0]


def with_role(table: Table, role: str) -> list[int]:
    """The columns whose names have this `role_of`."""
    return [at for at, name in enumerate(table.names) if role_of(name) == role]


def find_columns(table: Table, unit: str | None, time: str | None, value: str | None, wide: bool) -> Columns:
    """The columns that were named, and the others where that is plain. The unit "none" means a single one."""
    if wide and (unit or value):
        raise InputError("--wide takes every column but the time as a unit; leave out --unit and --value")
    single = unit is not None and unit.lower() == "none"
    names = {"unit": None if single else unit, "time": time, "value": value}
    given = {role: named(table, name, f"--{role}") for role, name in names.items() if name is not None}
    if len(set(given.values())) < len(given):
        raise InputError("--unit, --time and --value must name different columns")

    def candidates(role: str) -> list[int]:
        found = [at for at in with_role(table, role) if at not in given.values()]
        return [given[role]] if role in given else found

    time_at = _only(table, "time", candidates("time"))
    taken = {time_at, *given.values(), *with_role(table, "installed")}
    others = [at for at in range(len(table.names)) if at not in taken and has_figure(table.column(at))]
    times = [cell for cell in table.column(time_at) if cell != ""]
    times_repeat = len(set(times)) < 0.75 * len(times)
    if wide or (not (unit or value or times_repeat) and _are_units([table.names[at] for at in others])):
        return Columns(time_at, others or [_only(table, "value", [])], None)
    unit_at = None
    spare = [at for at in range(len(table.names)) if at not in taken and at not in candidates("value")]
    could_be_units = any(_splits_rows(table, at) for at in spare if [at] != others)
    if not single and (candidates("unit") or times_repeat or could_be_units):
        unit_at = _only(table, "unit", candidates("unit"))
        if "unit" not in given and len(set(table.column(unit_at))) == len(table.rows):
            raise InputError(
                f"{table.path}: every row has another {quote(table.names[unit_at])}; pass --unit with that "
                "name if each unit was read once, or --unit none if all rows are of one unit"
            )
    others = [at for at in others if at != unit_at]
    if len(others) > 1 and unit_at is not None:
        others = [at for at in others if not is_condition(table, at, unit_at)]
    return Columns(time_at, [_only(table, "value", candidates("value") or others)], unit_at)


def is_condition(table: Table, column: int, unit: int) -> bool:
    """Whether the column never changes within a unit, as a test temperature does not."""
    pairs = {pair for pair in zip(table.column(unit), table.column(column), strict=True) if "" not in pair}
    return len(pairs) == len({name for name, _ in pairs})


def _are_units(names: list[str]) -> bool:
    """Whether these look like 101, 102 or A, B or "pump north", "pump south"."""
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
    other = {"unit": ", or --unit none", "value": ", or --wide if each column is a unit"}.get(role, "")
    raise InputError(
        f"{table.path}: it is not plain which column {_ASKS[role]}; {_listing(table)}; "
        f"pass --{role} NAME{other}"
    )


def _listing(table: Table) -> str:
    return f"the columns are {', '.join(map(quote, table.names[:30]))}{' …' * (len(table.names) > 30)}"
