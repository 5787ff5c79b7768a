"""Printing a policy and its facts. This module loads JAX, so commands import it when they run."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxcbm._cli.terminal import print_table, say
from jaxcbm._model.parts import parts_of
from jaxcbm._model.policy import AnyPolicy
from jaxcbm._model.study import Study
from jaxcbm._present.wording import ENDINGS, Wording, chance


def policy_json(study: Study, policy: AnyPolicy) -> dict[str, Any]:
    """A policy of the problem, with its thresholds on the study's own scale."""
    return parts_of(study.policy_in_levels(policy))


def print_instruction(study: Study, sentences: Sequence[str], timetable: Sequence[Sequence[str]]) -> None:
    if study.name:
        say(study.name, "")
    say(*sentences, style="bold")
    if timetable:
        say()
        print_table(timetable[0], timetable[1:], left=2)
    say()


def print_policy(
    study: Study, policy: AnyPolicy, result: Any, more: list[tuple[str, str]], endings: Mapping[str, float]
) -> None:
    """A policy that the user named, its evaluation or simulation with `more` rows, and its endings."""
    as_typed = Wording(study, digits=8)
    print_instruction(study, as_typed.instruction(policy), as_typed.timetable(policy))
    print_table(None, Wording(study).figures(result) + more, left=2)
    say("", "How a unit's service ends")
    print_table(
        None, [(words, chance(endings[name])) for name, words in ENDINGS.items() if endings[name] > 1e-9]
    )
