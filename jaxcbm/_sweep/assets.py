"""Reading a fleet: one asset a row, whose columns override a study's numbers."""

import contextlib
import dataclasses
import difflib
import functools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._io import measures
from jaxcbm._io.cells import Cell, Uncalculated, quote, show
from jaxcbm._io.rows import Row
from jaxcbm._io.selection import select
from jaxcbm._io.tables import Table
from jaxcbm._io.text import GARBLED, PathLike
from jaxcbm._model.covariates import Covariate
from jaxcbm._model.record import POSITIVE, Real, require
from jaxcbm._model.study import Study

_NEAR = 0.85
# These are ratios, so 0.5 % is 0.005. For any other number, a per cent is the unit of the level.
_RATIOS = ("interest", "growth", "spread")
_LEVELS = ("d_cm", "start", "sigma", "bias")
_MULTIPLE = re.compile(r"^[kKMT] ?([€$£]|EUR|USD|GBP|CHF)|[€$£] ?[kKmM]$|000|thousand|million")
_TABLES = ("process", "noise", "costs", "cost")
# Digits and marks alone, and too few of them to overflow.
_FIGURE = re.compile(r"-?[0-9.,]{1,40}(?:[eE][-+]?[0-9]{1,2})?")
_ANY_DIGIT = str.maketrans("012345678", "9" * 9)
# The ways to read a figure: as it stands, with a decimal point, and with a decimal comma.
_READERS: tuple[Callable[[Any], float], ...] = (
    float,
    lambda text: float(text.replace(",", "")),
    lambda text: float(text.replace(".", "").replace(",", ".")),
)


class Asset(NamedTuple):
    """One row of the file.

    Attributes:
        texts: Its cells in the columns that name no number, such as its id.
        numbers: Those that it gives, by dotted name.
        fault: Why it cannot be used, or "".
        conditions: The values that it gives to the study's covariates, by their `column`.
    """

    row: int
    texts: list[str]
    numbers: dict[str, float]
    fault: str
    conditions: dict[str, float | str]


class Given(NamedTuple):
    """The numbers and conditions that one asset gives, or arrays of them for assets that give the same."""

    numbers: dict[str, Real]
    conditions: dict[str, Any]

    def study(self, usual: Study) -> Study:
        """The study with these numbers, and then at the pace of these conditions."""
        study = usual.replace(self.numbers)
        if not self.conditions:
            return study
        problem = study.problem.at_pace(self.pace(study))
        return dataclasses.replace(study, problem=problem, covariates=self._covariates(study))

    def pace(self, study: Study) -> Real:
        """How many times as fast the wear is as under the study's conditions."""
        with np.errstate(over="ignore"):
            paces = [each.pace(self.conditions.get(each.column, each.at)) for each in study.covariates]
            pace = np.prod(np.broadcast_arrays(*paces), axis=0)
        require("the pace under these conditions", pace, POSITIVE)
        return pace

    def doubts(self, usual: Study, count: int) -> list[tuple[str, ...]]:
        """Those of each of `count` assets. Only the two levels and the conditions bear on them."""
        if not usual.evidence and not usual.covariates:
            return [usual.doubts] * count

        @functools.cache
        def doubts_at(start: float, wear: float, *conditions: float | str) -> tuple[str, ...]:
            moved = Given({}, dict(zip(self.conditions, conditions, strict=True)))._covariates(usual)
            problem = usual.problem.replace(d_cm=wear)
            return dataclasses.replace(usual, problem=problem, start=start, covariates=moved).doubts

        own = usual.replace(self.numbers)
        columns = own.start, own.problem.d_cm, *self.conditions.values()
        return list(map(doubts_at, *(np.broadcast_to(column, count).tolist() for column in columns)))

    def _covariates(self, study: Study) -> tuple[Covariate, ...]:
        return tuple(
            dataclasses.replace(each, at=self.conditions.get(each.column, each.at))
            for each in study.covariates
        )


class Fleet(NamedTuple):
    """The assets, by columns. An asset is known by its index in them.

    Attributes:
        texts: The columns that name no number, such as the id, under the headings `text_names`.
        numbers: By dotted name. NaN stands where an asset gives none.
        conditions: The study's covariates, by their `column`. They hold NaN, or "" for no category.
        faults: Why an asset cannot be used, for each that cannot.
    """

    table: Table
    text_names: list[str]
    texts: list[list[str]]
    numbers: dict[str, np.ndarray]
    conditions: dict[str, np.ndarray]
    faults: dict[int, str]

    @property
    def rows(self) -> list[int]:
        """Each asset's number in the file."""
        return [row.number for row in self.table.rows]

    @property
    def assets(self) -> list[Asset]:
        """The fleet row by row, to look at. No work goes through it."""
        return [
            Asset(
                row, [texts[at] for texts in self.texts], own.numbers, self.faults.get(at, ""), own.conditions
            )
            for at, row in enumerate(self.rows)
            for own in [self.given(at)]
        ]

    def given(self, members: Any) -> Given:
        """What one asset gives, or an array of assets that are `alike`."""
        first = np.ravel(members)[0]

        def filled(columns: dict[str, np.ndarray]) -> dict[str, Any]:
            return {name: x[members] for name, x in columns.items() if _is_filled(x[[first]])[0]}

        return Given(filled(self.numbers), filled(self.conditions))

    def alike(self) -> list[np.ndarray]:
        """The assets with no fault, in groups that fill the same columns."""
        filled = [_is_filled(x).tolist() for x in (*self.numbers.values(), *self.conditions.values())]
        groups = defaultdict(list)
        for index, pattern in enumerate(zip(*filled, strict=True)):
            if index not in self.faults:
                groups[pattern].append(index)
        return list(map(np.array, groups.values()))

    def remarks(self) -> list[str]:
        """Sentences on how the file was read."""
        copied = f" Copied: {', '.join(self.text_names)}." if self.text_names else ""
        own = ", ".join([*self.numbers, *self.conditions])
        said = [f"Assets: {len(self.rows):,}. Their own numbers: {own}.{copied}"]
        said += self.table.remarks()
        rows = zip(self.rows, *self.texts, strict=True)
        odd = ((row, text) for row, *texts in rows for text in texts if GARBLED.search(text))
        if (first := next(odd, None)) is not None:
            said.append(
                f"Row {first[0]} reads {quote(first[1])}; if that is garbled, save the file as UTF-8."
            )
        return said


def _is_filled(column: np.ndarray) -> np.ndarray:
    return column != "" if column.dtype == object else ~np.isnan(column)


def _spelled(name: str) -> str:
    """A heading without its letter case, a unit in brackets, or a choice of separator."""
    return ".".join(re.findall(r"[^\W_]+", measures.without_unit(name).lower()))


def _meant(heading: str, known: dict[str, str]) -> str | None:
    """The name of which this heading is likely a slip. Copying it as text would leave a number unused."""
    word = _spelled(heading)
    near = difflib.get_close_matches(word, known, n=1, cutoff=_NEAR)
    rest = [part for part in word.split(".") if part not in _TABLES]
    near += [name for name in known if name.split(".")[0] in _TABLES and name.split(".")[1:] == rest]
    if re.match(r"(?i)(process|clock|noise|costs?|gauges?)\.", heading):
        near += difflib.get_close_matches(word, known, n=1, cutoff=0)
    return known[near[0]] if near else None


def read_fleet(
    path: PathLike,
    study: Study,
    *,
    where: Sequence[str] = (),
    sheet: str | None = None,
    decimal: str | None = None,
) -> Fleet:
    """The assets in a text file or a workbook. A fault in the header is raised; a row keeps its own."""
    known = {_spelled(name): name for name in study.number_names()}
    conditions = {_spelled(each.column): each.column for each in study.covariates}
    headings = {*known, *conditions, "id"}
    table = Table(path, is_name=lambda name: _spelled(name) in headings, sheet=sheet, decimal=decimal)
    covariates = _covariate_columns(table, study)
    numbers: dict[str, int] = {}
    texts = []
    for column, heading in enumerate(table.names):
        if column in covariates:
            texts.append(column)
            continue
        if (name := known.get(_spelled(heading))) in numbers:
            raise InputError(f"{path} has two columns for {name}; remove one")
        if name is not None:
            numbers[name] = column
        elif (meant := _meant(heading, known | conditions)) is not None:
            raise InputError(
                f"{path}: column {quote(heading)} is no number of the study; did you mean {meant!r}?"
                " If not, give it a name that is less like it"
            )
        elif heading or any(cell != "" for cell in table.column(column)):
            texts.append(column)
    if not numbers and not covariates:
        found = ", ".join(map(quote, table.names[:12]))
        raise InputError(
            f"{path}: no column names a number of the study, such as noise.sigma; there are {found}"
        )
    texts.sort(key=lambda column: _spelled(table.names[column]) != "id")
    select(table, where)
    for name, column in numbers.items():
        stated = measures.unit_in(table.names[column])
        if cause := _other_unit(study, name, stated):
            table.notes.append(f"Column {quote(table.names[column])} {cause}.")
        elif _is_price(name) and _MULTIPLE.search(stated) and stated != study.units.money:
            table.notes.append(
                f"Column {quote(table.names[column])} is in {stated}, and nothing is converted."
            )
        elif name.endswith(_RATIOS) and measures.same(stated, "%"):
            table.notes.append(f"Column {quote(table.names[column])} is read in per cent, so 5 is 0.05.")
    fleet = _by_columns(table, texts, numbers, covariates, study)
    for members in fleet.alike():
        fleet.faults.update(_refused(fleet, study, members))
    return fleet


def _covariate_columns(table: Table, study: Study) -> dict[int, Covariate]:
    found = {}
    for covariate in study.covariates:
        columns = [at for at, name in enumerate(table.names) if _spelled(name) == _spelled(covariate.column)]
        if len(columns) > 1:
            raise InputError(f"{table.path} has two columns for {covariate.column}; remove one")
        if not columns:
            table.notes.append(f"No column gives {covariate.column}, so every asset has the study's.")
            continue
        unit, own = table.unit(columns[0]), measures.unit_in(covariate.column)
        if unit and own and not measures.same(unit, own):
            heading = quote(table.names[columns[0]])
            raise InputError(f"{table.path}: column {heading} is in {unit}, and the fit's was in {own}")
        found[columns[0]] = covariate
    return found


def _is_price(name: str) -> bool:
    return name.startswith("costs.") or name.endswith("price")


def _other_unit(study: Study, name: str, unit: str) -> str:
    """A complaint if a number is in another unit than the study's, where both are known. Otherwise ""."""
    own = study.units.money if _is_price(name) else study.units.level if name.endswith(_LEVELS) else ""
    if not measures.standard(unit) or not measures.standard(own) or measures.same(unit, own):
        return ""
    return f"is in {unit}, the study is in {own}, and nothing is converted"


def _number(table: Table, row: Row, column: int, name: str, study: Study) -> float | None:
    value, unit = table.quantity(row, column)
    if name.endswith(_RATIOS) and (not unit or measures.same(unit, "%")):
        is_per_cent = measures.same(unit or measures.unit_in(table.names[column]), "%")
        return value / 100 if value is not None and is_per_cent else value
    if unit and _is_price(name) and measures.standard(unit) not in measures.MONEY:  # 1.5 m may mean millions
        raise table.error(
            row, column, f"{quote(row.cell(column))} is not an amount of money; write it in full"
        )
    if cause := _other_unit(study, name, unit):
        raise table.error(row, column, f"{quote(row.cell(column))} {cause}")
    return table.number(row, column)


class _Columns:
    """Reads a table's columns, and keeps the `faults` of each row that has any."""

    def __init__(self, table: Table) -> None:
        self.table, self.faults = table, defaultdict[int, list[str]](list)
        self._long = {at for at, row in enumerate(table.rows) if len(row.cells) > len(table.names)}

    def figures(self, column: int, read: Callable[[Row, int], float | None]) -> np.ndarray:
        """What `read` makes of each cell, or NaN.

        Figures of one shape are spelled alike, so `read` takes the first, and shows how to read the rest.
        """
        values: list[float | None] = []
        readers: dict[Any, Callable[[Any], float] | None] = {"": lambda _: np.nan}
        for at, cell in enumerate(self.table.column(column)):
            shape = None if at in self._long else _shape(cell)
            if reader := readers.get(shape):
                values.append(reader(cell))
                continue
            values.append(value := self._cell(at, column, read))
            if value and shape is not None and shape not in readers:  # 0 is 0 in any spelling and unit
                readers[shape] = _reader(cell, value)
        return np.array(values, float)

    def texts(self, column: int) -> list[str]:
        """The cells as the file shows them. A formula with no result is a fault."""
        return [
            self._cell(at, column, self.table.text) or "" if isinstance(cell, Uncalculated) else show(cell)
            for at, cell in enumerate(self.table.column(column))
        ]

    def _cell(self, at: int, column: int, read: Callable[[Row, int], Any]) -> Any:
        try:
            return read(row := self.table.rows[at], column)
        except InputError as error:
            cause = str(error).removeprefix(f"{self.table.path}, row {row.number}")
            self.faults[at].append(cause.lstrip(",: "))
            return None


def _shape(cell: Cell) -> Any:
    """What cells that are read alike share. The first digit stays, since 0.125 cannot mean 125."""
    if type(cell) is str:
        return cell[:2] + cell[2:].translate(_ANY_DIGIT)
    return float if type(cell) is float and abs(cell) < np.inf else None


def _reader(cell: Cell, value: float) -> Callable[[Any], float] | None:
    """The way to read a figure that gives this value, if there is one."""
    if not isinstance(cell, str):
        return float if cell == value else None
    for reader in _READERS if _FIGURE.fullmatch(cell) else ():
        with contextlib.suppress(ValueError):
            if reader(cell) == value:
                return reader
    return None


def _by_columns(
    table: Table, texts: list[int], columns: dict[str, int], covariates: dict[int, Covariate], study: Study
) -> Fleet:
    """The fleet, with the faults of the cells that cannot be read."""
    read = _Columns(table)
    numbers = {
        name: read.figures(column, functools.partial(_number, table, name=name, study=study))
        for name, column in columns.items()
    }
    conditions = {
        each.column: np.array(read.texts(at), object)
        if each.law == "category"
        else read.figures(at, table.number)
        for at, each in covariates.items()
    }
    names = [table.names[column] or f"column {table.place(column)}" for column in texts]
    names = ["id" if _spelled(name) == "id" else name for name in names]
    for column in (column for column, name in zip(texts, names, strict=True) if name == "id"):
        read.texts(column)
    # Any other formula with no result is copied as its text, which no one takes for a value.
    copied = [list(map(show, table.column(column))) for column in texts]
    faults = {at: "; ".join(dict.fromkeys(causes)) for at, causes in read.faults.items()}
    return Fleet(table, names, copied, numbers, conditions, faults)


def _refused(fleet: Fleet, study: Study, members: np.ndarray) -> Iterator[tuple[int, str]]:
    """Those of these alike assets that the study refuses, and why. Halving the group finds them."""
    try:
        with np.errstate(all="ignore"):
            fleet.given(members).study(study)
        return
    except InputError as error:
        cause = str(error)
    if len(members) == 1:
        yield int(members[0]), cause
    else:
        for half in np.array_split(members, 2):
            yield from _refused(fleet, study, half)
