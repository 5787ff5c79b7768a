"""Reading a fleet: one asset a row, whose columns override a study's numbers."""

import contextlib
import dataclasses
import difflib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._io import measures
from jaxcbm._io.cells import quote, show
from jaxcbm._io.rows import Row
from jaxcbm._io.selection import select
from jaxcbm._io.tables import Table
from jaxcbm._io.text import GARBLED, PathLike
from jaxcbm._model.covariates import Covariate
from jaxcbm._model.record import POSITIVE, require
from jaxcbm._model.study import Study

_NEAR = 0.85
# These are ratios, so 0.5 % is 0.005. For any other number, a per cent is the unit of the level.
_RATIOS = ("interest", "growth", "spread")
_LEVELS = ("d_cm", "start", "sigma", "bias")
_MULTIPLE = re.compile(r"^[kKMT] ?([€$£]|EUR|USD|GBP|CHF)|[€$£] ?[kKmM]$|000|thousand|million")
_TABLES = ("process", "noise", "costs", "cost")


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

    def study(self, usual: Study) -> Study:
        """The study with the asset's own numbers, and then at the pace of its own conditions."""
        study = usual.replace(self.numbers)
        if not self.conditions:
            return study
        moved = tuple(
            dataclasses.replace(each, at=self.conditions.get(each.column, each.at))
            for each in study.covariates
        )
        return dataclasses.replace(study, problem=study.problem.at_pace(self.pace(study)), covariates=moved)

    def pace(self, study: Study) -> float:
        """How many times as fast it wears as under the study's conditions."""
        with np.errstate(over="ignore"):
            paces = [each.pace(self.conditions.get(each.column, each.at)) for each in study.covariates]
        require("the pace under these conditions", pace := float(np.prod(paces)), POSITIVE)
        return pace


class Fleet(NamedTuple):
    """The assets, the headings of their `texts`, the columns' dotted names, and the covariates among them."""

    assets: list[Asset]
    text_names: list[str]
    number_names: list[str]
    table: Table
    condition_names: list[str]

    def remarks(self) -> list[str]:
        """Sentences on how the file was read."""
        copied = f" Copied: {', '.join(self.text_names)}." if self.text_names else ""
        own = ", ".join(self.number_names + self.condition_names)
        said = [f"Assets: {len(self.assets):,}. Their own numbers: {own}.{copied}"]
        said += self.table.remarks()
        odd = ((asset.row, text) for asset in self.assets for text in asset.texts if GARBLED.search(text))
        if (first := next(odd, None)) is not None:
            said.append(
                f"Row {first[0]} reads {quote(first[1])}; if that is garbled, save the file as UTF-8."
            )
        return said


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
    assets = [_asset(table, row, texts, numbers, covariates, study) for row in table.rows]
    copied = [table.names[column] or f"column {table.place(column)}" for column in texts]
    copied = ["id" if _spelled(name) == "id" else name for name in copied]
    return Fleet(assets, copied, list(numbers), table, [each.column for each in covariates.values()])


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


def _asset(
    table: Table,
    row: Row,
    texts: Sequence[int],
    columns: dict[str, int],
    covariates: dict[int, Covariate],
    study: Study,
) -> Asset:
    numbers, conditions, faults = {}, {}, []

    @contextlib.contextmanager
    def noting_faults() -> Iterator[None]:
        try:
            yield
        except InputError as error:
            faults.append(str(error).removeprefix(f"{table.path}, row {row.number}").lstrip(",: "))

    for name, column in columns.items():
        with noting_faults():
            if (value := _number(table, row, column, name, study)) is not None:
                numbers[name] = value
    for column, covariate in covariates.items():
        with noting_faults():
            read = table.text if covariate.law == "category" else table.number
            if (condition := read(row, column)) is not None and condition != "":
                conditions[covariate.column] = condition
    for column in (column for column in texts if _spelled(table.names[column]) == "id"):
        with noting_faults():
            table.text(row, column)
    # Any other formula with no result is copied as its text, which no one takes for a value.
    asset = Asset(row.number, [show(row.cell(column)) for column in texts], numbers, "", conditions)
    if not faults:
        with noting_faults():
            asset.study(study)
    return asset._replace(fault="; ".join(dict.fromkeys(faults)))
