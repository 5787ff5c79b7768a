"""Laying a description out on the terminal, or as JSON."""

from collections.abc import Iterable

from jaxcbm._cli.terminal import print_json, print_table, say
from jaxcbm._present.description import Block, Description, TextTable


def show(description: Description, as_json: bool) -> None:
    if as_json:
        print_json(description.as_json())
        return
    if description.name:
        say(description.name, "")
    say(*description.instruction, style="bold")
    if description.doubts:
        say("", "Doubts about the model:", *(f"- {doubt}" for doubt in description.doubts), style="yellow")
    blocks = (
        description.timetable,
        description.summary(),
        description.wear,
        description.uncertainty,
        description.rounded,
        description.comparison,
        description.notes,
        *description.tables,
    )
    say()
    print_blocks(blocks)


def print_blocks(blocks: Iterable[Block | None]) -> None:
    """Print those that are not empty, with an empty line between each two."""
    for index, block in enumerate(filter(None, blocks)):
        if index:
            say()
        if not isinstance(block, TextTable):
            say(*block)
            continue
        if block.title:
            say(block.title)
        print_table(block.header, block.rows, left=block.left, bold=block.best)
        if block.remark:
            say(block.remark)
