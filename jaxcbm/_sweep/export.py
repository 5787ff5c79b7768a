"""Writing tables for spreadsheets, in which text stays text."""

import csv
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from jaxcbm._io.cells import numbers_in
from jaxcbm._io.text import FORMULA_MARKS, PathLike, printable, write_bytes, writing
from jaxcbm._sweep.names import ALWAYS_REPLACE

if TYPE_CHECKING:
    import xarray as xr

_VALUES_IN_A_BLOCK = 2**18
# Where the decimal mark is a comma, a spreadsheet begins a new cell at each semicolon, even between quotes.
_INNER_FORMULA = re.compile(rf'(?<=;)(?=[\s"]*[{re.escape("".join(FORMULA_MARKS))}])')


def _csv_cell(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula. NaN is an empty cell."""
    if isinstance(value, str):
        text = _INNER_FORMULA.sub("'", printable(value).strip())
        return f"'{text}" if text.startswith(FORMULA_MARKS) and not numbers_in(text) else text
    if isinstance(value, float):
        return None if math.isnan(value) else repr(value).removesuffix(".0")
    return value


def print_csv(rows: Iterable[Sequence[Any]], file: TextIO) -> None:
    csv.writer(file, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)


def write_csv(
    path: PathLike, rows: Iterable[Sequence[Any]], *, overwrite: bool, encoding: str = "utf-8"
) -> None:
    with writing(path, overwrite=overwrite) as draft, open(draft, "w", encoding=encoding, newline="") as file:
        print_csv(rows, file)


def write_table(path: PathLike, rows: Sequence[Sequence[Any]], *, overwrite: bool) -> None:
    """A workbook if the name ends in .xlsx, and otherwise CSV."""
    if Path(path).suffix.lower() != ".xlsx":
        # Excel takes a file with no byte-order mark to be in the local code page.
        is_ascii = all(cell.isascii() for row in rows for cell in row if isinstance(cell, str))
        return write_csv(path, rows, overwrite=overwrite, encoding="utf-8" if is_ascii else "utf-8-sig")
    from jaxcbm._sweep.workbook import cell_of, fill, new_workbook, workbook_bytes

    book = new_workbook()
    sheet = book.create_sheet("policies")
    sheet.freeze_panes = "A2"
    fill(sheet, ([cell_of(sheet, value) for value in row] for row in rows))
    write_bytes(path, workbook_bytes(book), overwrite=overwrite)


def blocks(data: "xr.Dataset", dims: Sequence[str]) -> Iterator["xr.Dataset"]:
    """A dataset in parts that fit in memory, in the order of these dimensions."""
    room, cuts = _VALUES_IN_A_BLOCK, {}
    for dim in reversed(dims):
        side = max(min(data.sizes[dim], room), 1)
        cuts[dim] = [slice(start, start + side) for start in range(0, data.sizes[dim], side)]
        room = room // data.sizes[dim]
    for parts in itertools.product(*(cuts[dim] for dim in dims)):
        yield data.isel(dict(zip(dims, parts, strict=True))).load()


def dataset_rows(data: "xr.Dataset") -> Iterator[Sequence[Any]]:
    """A sweep as a table. Its `notes`, if it has any, are a last column that only the first row fills."""
    rows = _rows(data)
    if not (notes := data.attrs.get("notes")):
        return rows
    column = itertools.chain(["notes", " ".join(notes)], itertools.repeat(""))
    return ((*row, cell) for row, cell in zip(rows, column, strict=False))


def _rows(data: "xr.Dataset") -> Iterator[Sequence[Any]]:
    """A header, then a row for each cost rate, with its status as a word."""
    dims = sorted(map(str, data["cost_rate"].dims), key=lambda dim: dim == "strategy")
    first = ("cost_rate", "tau", "d_pm", "m", "best")
    names = [name for name in first if name in data.data_vars]
    # A column that is added comes after those that were released.
    added = [name for name in (ALWAYS_REPLACE,) if name in data.data_vars]
    names += sorted(set(map(str, data.data_vars)) - {*first, *added, "status"})
    words = np.array(data["status"].attrs["flag_meanings"].split())
    yield (header := [*dims, *names, "status", *added])
    for block in blocks(data, dims):
        sizes = {dim: block.sizes[dim] for dim in dims}
        columns = [block[name].variable.set_dims(sizes).values.ravel() for name in header]
        # A surface's status is that of a whole interval, some of whose cost rates may be sound.
        at = header.index("status")
        columns[at] = words[np.where(np.isnan(columns[len(dims)]), columns[at], 0)]
        yield from zip(*(column.tolist() for column in columns), strict=True)
