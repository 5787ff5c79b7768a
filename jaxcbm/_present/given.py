"""Describing a policy that the user gave, from its evaluation or its simulation."""

from collections.abc import Mapping
from typing import Any

from jaxcbm._model.adaptive import AdaptivePolicy
from jaxcbm._model.endings import Endings
from jaxcbm._model.policy import AnyPolicy
from jaxcbm._model.study import Study
from jaxcbm._present.description import Description, TextTable
from jaxcbm._present.numbers import EVALUATION, SIMULATION, fields
from jaxcbm._present.policies import PolicyDescription, describe_policy
from jaxcbm._present.wear import describe_wear
from jaxcbm._present.wording import Wording, chance, figure, likely_endings, relative_error


def describe_evaluation(study: Study, evaluation: Any, endings: Endings, method: str) -> Description:
    """What the study's own policy costs, and how its cycles end."""
    policy = describe_policy(study, study.policy_in_use, method=method)
    error = "Numerical error", f"about {relative_error(evaluation.error)}, relative"
    numbers = {"method": method, **fields(evaluation, EVALUATION), "endings": endings}
    return _description(study, policy, evaluation, error, endings, numbers)


def describe_simulation(
    study: Study, policy: AnyPolicy | AdaptivePolicy, simulation: Any, seed: int
) -> Description:
    """The same from simulated cycles. The endings need a threshold, which an adaptive policy lacks."""
    cycles, numbers = simulation.cycles, {**fields(simulation, SIMULATION), "seed": seed}
    error = (
        "Standard error",
        f"{figure(simulation.standard_error, 2)} on the cost rate, from {cycles:,} cycles",
    )
    shares = Endings(*(count / cycles for count in simulation.counts))
    endings = None if isinstance(policy, AdaptivePolicy) else shares
    return _description(study, describe_policy(study, policy), simulation, error, endings, numbers)


def _description(
    study: Study,
    policy: PolicyDescription,
    result: Any,
    error: tuple[str, str],
    endings: Endings | None,
    numbers: Mapping[str, Any],
) -> Description:
    rows = [] if endings is None else [(words, chance(share)) for _, words, share in likely_endings(endings)]
    return Description(
        name=study.name,
        instruction=policy.instruction,
        timetable=policy.timetable,
        figures=[*Wording(study).figures(result), error],
        notes=policy.notes,
        numbers={"policy": policy.numbers, **numbers},
        tables=[TextTable(rows, title="How a unit's service ends")] if rows else [],
        doubts=study.doubts,
        wear=describe_wear(study),
    )
