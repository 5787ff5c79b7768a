"""The options that say how to read a table. Each is the argument of `read_readings` with the same name."""

from typing import Annotated, Any, Literal

import typer


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(f"--{name}", metavar=metavar, help=text)


Sheet = Annotated[str | None, _option("sheet", "NAME", "The sheet of a workbook that has several.")]
Decimal = Annotated[Literal["point", "comma"] | None, typer.Option(help="How to read 1,234.")]
Where = Annotated[
    list[str] | None, _option("where", "COL=A,B", "Keep only the rows with one of these values. Repeatable.")
]

File = Annotated[
    str, typer.Argument(metavar="READINGS", help="A CSV, xlsx, xls or ods file, or - for standard input.")
]
Unit = Annotated[
    str | None,
    _option("unit", "COL,...", "The column or columns that name the unit, or none for one unit."),
]
Time = Annotated[str | None, _option("time", "COL", "The column of ages or dates, by name or by number.")]
Value = Annotated[str | None, _option("value", "COL", "The column of readings.")]
Wide = Annotated[bool, typer.Option("--wide", help="Every column but the time is a unit.")]
Across = Annotated[
    bool, typer.Option("--across", help="Every row is a unit, and the headings are the times.")
]
Dates = Annotated[Literal["day-first", "month-first"] | None, typer.Option(help="How to read 03/04/2021.")]
Installed = Annotated[
    str | None,
    _option(
        "installed",
        "WHEN",
        "When units were new: a date, a year, a meter's reading, a column of those, or first for each unit's "
        "first reading.",
    ),
]
Status = Annotated[
    str | None, _option("status", "COL", "The column that says whether a unit had failed by that time.")
]
Split = Annotated[bool, typer.Option("--split", help="Begin a new unit wherever one was replaced.")]
