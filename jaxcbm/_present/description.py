"""One description of a result, in plain text and numbers. The terminal, JSON and the page only lay it out."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class TextTable(NamedTuple):
    """Rows of text.

    The first `left` columns are words and the rest numbers. Row `best` is stressed, and a `remark` follows.
    """

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None
    title: str = ""
    left: int = 1
    best: int | None = None
    remark: str = ""


# A table, or lines of prose.
Block = TextTable | Sequence[str]


class Saving(NamedTuple):
    """What the recommendation saves against a `rival`, as a share of its cost and as a rate."""

    share: str
    rate: str
    rival: str


@dataclasses.dataclass(frozen=True)
class Description:
    """What a command has to say about a study. Prose is a sentence an item.

    Attributes:
        name: The study's title.
        instruction: What to do.
        timetable: The ages and thresholds of a free schedule.
        figures: What following the instruction leads to, as labels and values.
        notes: The caveats.
        numbers: The result for programs, unrounded, with thresholds on the study's own scale.
        savings: The gain against each dearer alternative.
        uncertainty: What the fit to readings leaves open.
        rounded: An opening, and the instruction in round numbers.
        comparison: Every option side by side.
        tables: Further tables, each with its title.
        doubts: What speaks against a fitted model. They stand beside the instruction.
        wear: The spread, the clock and the conditions, in plain words.
        accuracy: How the cost rate was found, and how large its error is.
    """

    name: str
    instruction: Sequence[str]
    timetable: TextTable | None
    figures: Sequence[tuple[str, str]]
    notes: Sequence[str]
    numbers: Mapping[str, Any]
    savings: Sequence[Saving] = ()
    uncertainty: Sequence[str] = ()
    rounded: Sequence[str] = ()
    comparison: TextTable | None = None
    tables: Sequence[TextTable] = ()
    doubts: Sequence[str] = ()
    wear: Sequence[str] = ()
    accuracy: str = ""

    def summary(self) -> TextTable:
        """The figures and the savings as one table."""
        savings = [
            ("" if index else "Saving", f"{saving.share} against {saving.rival}")
            for index, saving in enumerate(self.savings)
        ]
        return TextTable([*self.figures, *savings], left=2)

    def as_json(self) -> dict[str, Any]:
        """The numbers, with the instruction and every caveat."""
        notes = [*self.doubts, *self.notes]
        return {**self.numbers, "instruction": " ".join(self.instruction), "notes": notes}
