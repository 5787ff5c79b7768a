"""The options that say how to read a table. Each is the argument of `read_readings` with the same name."""

from typing import Annotated, Literal

import typer

from jaxcbm._cli.options import option

Sheet = Annotated[str | None, option("NAME", "The sheet of a workbook that has several.", "--sheet")]
Decimal = Annotated[Literal["point", "comma"] | None, typer.Option(help="How to read 1,234.")]
Where = Annotated[
    list[str] | None, option("COL=A,B", "Keep only the rows with one of these values. Repeatable.", "--where")
]

File = Annotated[
    str, typer.Argument(metavar="READINGS", help="A CSV, xlsx, xls or ods file, or - for standard input.")
]
Unit = Annotated[
    str | None,
    option("COL,...", "The column or columns that name the unit, or none for one unit.", "--unit"),
]
Time = Annotated[str | None, option("COL", "The column of ages or dates, by name or by number.", "--time")]
Value = Annotated[str | None, option("COL", "The column of readings.", "--value")]
Wide = Annotated[bool, typer.Option("--wide", help="Every column but the time is a unit.")]
Across = Annotated[
    bool, typer.Option("--across", help="Every row is a unit, and the headings are the times.")
]
Dates = Annotated[
    Literal["day-first", "month-first", "year-first"] | None, typer.Option(help="How to read 03/04/21.")
]
Installed = Annotated[
    str | None,
    option(
        "WHEN",
        "When units were new: a date, a year, a meter's reading, a column of those, or first for each unit's "
        "first reading.",
        "--installed",
    ),
]
Status = Annotated[
    str | None, option("COL", "The column that says whether a unit had failed by that time.", "--status")
]
Split = Annotated[bool, typer.Option("--split", help="Begin a new unit wherever one was replaced.")]
