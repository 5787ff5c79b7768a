"""Laying a description out on the terminal, or as JSON."""

from jaxcbm._cli.terminal import print_json, print_table, say
from jaxcbm._present.description import Description, Table


def show(description: Description, as_json: bool) -> None:
    if as_json:
        print_json(description.as_json())
        return
    if description.name:
        say(description.name, "")
    say(*description.instruction, style="bold")
    if description.doubts:
        say("", "Doubts about the model:", *(f"- {doubt}" for doubt in description.doubts), style="yellow")
    for part in (
        description.timetable,
        description.summary(),
        description.wear,
        description.uncertainty,
        description.rounded,
        description.comparison,
        description.notes,
        *description.tables,
    ):
        if isinstance(part, Table):
            say("", *filter(None, [part.title]))
            print_table(part.header, part.rows, left=part.left, bold=part.best)
        elif part:
            say("", *part)
