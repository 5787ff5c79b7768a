"""The cells of a CSV file or its like, row by row, with no regard to what they mean."""

import csv
import itertools
import re
import statistics
from collections.abc import Iterator

from jaxcbm._errors import InputError
from jaxcbm._io.rows import CELL_LIMIT, ROW_LIMIT, SAMPLE, Row, filled_rows, has_figure, tidy, too_large
from jaxcbm._io.text import PathLike

# Commas and spaces come last, as the likeliest to be there for another reason.
_DELIMITERS = "\t;|, "


def delimited_rows(text: str, path: PathLike) -> tuple[list[Row], str]:
    """The rows that are not empty, and the delimiter."""
    if re.match(r"\s*<(\?xml|!doctype|html|table)", text, re.IGNORECASE):
        raise InputError(f"{path} is a web page or XML; open it in a spreadsheet, and save it as xlsx or CSV")
    if text.count("\n") > ROW_LIMIT + SAMPLE:
        raise too_large(path)
    if declared := re.match(r'"?sep=([^"\n])"?[^\w\n]*\n', text, re.IGNORECASE):
        text, delimiter = text[declared.end() - 1 :], declared[1]
    else:
        delimiter = _find_delimiter(text)
    if delimiter != " " and text.count(delimiter) > CELL_LIMIT:
        raise too_large(path)
    return filled_rows(_records(text.split("\n"), delimiter, path), path), delimiter


def _split(line: str, delimiter: str) -> list[str]:
    """The cells of one line. If a quote is left open, the last ends in a line break."""
    try:
        return next(csv.reader([f"{line}\n"], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _find_delimiter(text: str) -> str:
    """The first that sets a figure free in at least half as many lines as any other does."""
    lines = list(itertools.islice(filter(str.strip, text[: 2**18].split("\n")), SAMPLE))

    def merit(delimiter: str) -> float:
        rows = [_split(line, delimiter)[:SAMPLE] for line in lines]
        return sum(1 if has_figure(map(tidy, row)) else 0.01 for row in rows if len(row) > 1)

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    return next(delimiter for delimiter in _DELIMITERS if 2 * merits[delimiter] >= max(merits.values()))


def _records(lines: list[str], delimiter: str, path: PathLike) -> Iterator[tuple[int, list[str]]]:
    """Each record with its first line's number. A stray quote must not swallow the rows below it."""
    # A match starts at the first of a run of spaces, or the run would be scanned again from each.
    other = f"[^{re.escape(delimiter)}]"
    lone_quote = re.compile(rf'(?<!{other})(?:(?<!  ) +)?" *(?!{other})')
    sample = [_split(line, delimiter) for line in itertools.islice(filter(str.strip, lines), SAMPLE)]
    width = statistics.mode([len(row) for row in sample if row and not row[-1].endswith("\n")] or [0])
    number = 1

    def is_whole(line: str) -> bool:
        cells = _split(line, delimiter)
        return len(cells) == width and not "".join(cells).endswith("\n")

    def fed() -> Iterator[str]:
        for at, line in enumerate(lines, 1):
            if at == number and '"' in line and not is_whole(line):
                # A lone quote is a ditto or an inch mark, unless it opens a remark that goes on below.
                literal, below = lone_quote.sub('""""', line), "".join(lines[at : at + 1])
                goes_on = line.rstrip().endswith('"') and below.strip() and delimiter not in below
                line = literal if is_whole(literal) and not goes_on else line
            yield f"{line}\n"
        yield "\n"  # it stays a record of its own, unless a quote was left open

    reader = csv.reader(fed(), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if cells and reader.line_num > len(lines):
                raise InputError(f"{path}, row {number}: a quote is opened and never closed")
            if reader.line_num > number:
                bare = [line.replace('"', "") for line in lines[number - 1 : reader.line_num] if line.strip()]
                if len(bare) > 1 and all(map(is_whole, bare)) and has_figure(_split(bare[-1], delimiter)):
                    raise InputError(
                        f"{path}, row {number}: a quote opens here and closes in row {reader.line_num}, "
                        'which makes one row of several; remove it, or write it as "" within a quoted cell'
                    )
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{path}, row {number}: a cell is too long, or its quote is never closed") from None
