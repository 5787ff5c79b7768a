"""`--where`: keeping only some rows of a table."""

from collections import defaultdict
from collections.abc import Sequence

from jaxcbm._errors import InputError
from jaxcbm._io.cells import numbers_in, quote, show
from jaxcbm._io.rows import listed_rows
from jaxcbm._io.tables import Table


def conditions(table: Table, where: Sequence[str]) -> dict[int, list[str]]:
    """What is asked of each column, from texts such as "celsius=25,65"."""
    asked = defaultdict(list)
    for condition in where:
        name, equals, wanted = condition.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE, not {condition!r}")
        asked[table.named(name, "--where")].append(wanted.strip())
    return asked


def select(table: Table, where: Sequence[str]) -> None:
    """Keep the rows that have, in every column named, one of the values given for it."""
    for column, texts in conditions(table, where).items():
        present = list(dict.fromkeys(table.text(row, column) for row in table.rows))
        wanted = {value for text in texts for value in _meant(table, column, text, present)}
        kept = [row for row in table.rows if show(row.cell(column)) in wanted]
        if len(kept) < len(table.rows):
            table.skipped["by --where"] += len(table.rows) - len(kept)
        if blank := [row.number for row in table.rows if show(row.cell(column)) in {"", '"'} - wanted]:
            name, rows = quote(table.names[column]), listed_rows(blank)
            table.notes.append(f"{name} is empty or a ditto mark in {rows}, which --where left out.")
        table.rows = kept


def _meant(table: Table, column: int, text: str, present: list[str]) -> list[str]:
    """The values that a text names: itself if it is one, or else each of its parts between commas."""

    def alike(wanted: str) -> list[str]:
        numbers = set(numbers_in(wanted).values())
        same_text = [value for value in present if value.casefold() == wanted.casefold()]
        same_number = [value for value in present if numbers and set(numbers_in(value).values()) == numbers]
        # 007 is not 7, and long ids differ past a float's digits.
        is_id = wanted.isdigit() and (len(wanted) > 15 or any(value.startswith("0") for value in same_number))
        return same_text if is_id and (same_text or len(wanted) > 15) else same_text + same_number

    name, whole = table.names[column], alike(text)
    parts = {part.strip(): alike(part.strip()) for part in text.split(",")}
    if whole and len(parts) > 1 and all(parts.values()):
        raise InputError(f"--where {name}={text} could be one value or several; give --where once for each")
    if not whole and (absent := [part for part, values in parts.items() if not values]):
        raise InputError(f"{table.path}: no row has {name}={absent[0]}; there are {', '.join(present[:10])}")
    return whole or [value for values in parts.values() for value in values]
