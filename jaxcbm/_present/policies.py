"""One description of a policy of any kind, fixed in advance or adaptive."""

import math
from typing import Any, NamedTuple

from jaxcbm._model.adaptive import AdaptivePolicy
from jaxcbm._model.parts import parts_of
from jaxcbm._model.policy import AnyPolicy
from jaxcbm._model.study import Study
from jaxcbm._present import adaptive
from jaxcbm._present.caveats import notes_on_adaptive_policy, notes_on_policy
from jaxcbm._present.description import TextTable
from jaxcbm._present.numbers import policy_numbers
from jaxcbm._present.wording import AS_TYPED, Wording, ways_of


class Settings(NamedTuple):
    """A policy in a row of a table. `cheap` is its number of cheap inspections."""

    interval: str = ""
    threshold: str = ""
    cheap: str = ""
    repairs: str = ""


class PolicyDescription(NamedTuple):
    """All that is said of a policy by itself.

    Attributes:
        instruction: How to run it, a sentence an item.
        timetable: The table that the instruction refers to, if there is one.
        ways: The name of each kind of inspection, as the policy counts them.
        notes: The caveats of running it on this study.
        numbers: The policy for programs.
    """

    instruction: list[str]
    timetable: TextTable | None
    settings: Settings
    ways: list[str]
    notes: list[str]
    numbers: dict[str, Any]


def describe_policy(
    study: Study, policy: AnyPolicy | AdaptivePolicy, digits: int = AS_TYPED, method: str = "exact"
) -> PolicyDescription:
    """Its thresholds are wear. A fixed policy's numbers are given to so many `digits`."""
    if isinstance(policy, AdaptivePolicy):
        return PolicyDescription(
            instruction=adaptive.instruction(study, policy),
            timetable=None if policy.filtered else adaptive.table_of(study, policy),
            settings=Settings("varies", "varies", "varies", "varies" if policy.repair.any() else "0"),
            ways=ways_of(len(policy.problem.gauges)),
            notes=notes_on_adaptive_policy(study, policy),
            numbers=adaptive.policy_numbers(policy),
        )
    words, parts = Wording(study, digits), parts_of(policy)
    repairs = parts.get("repairs", 0)
    return PolicyDescription(
        instruction=words.instruction(policy),
        timetable=words.timetable(policy),
        settings=Settings(
            interval="uneven" if "times" in parts else words.time(parts["tau"]),
            threshold="varies" if "times" in parts else words.level(parts["d_pm"]),
            cheap="all" if math.isinf(parts["m"]) else f"{parts['m']:.15g}",
            repairs="endless" if math.isinf(repairs) else str(repairs),
        ),
        ways=ways_of(0 if policy.stages is None else len(policy.stages)),
        notes=notes_on_policy(study, policy, method),
        numbers=policy_numbers(study, policy),
    )
