"""Describing a policy that the user gave, from its evaluation or its simulation."""

from collections.abc import Mapping
from typing import Any

from jaxcbm._model.endings import Endings
from jaxcbm._model.study import Study
from jaxcbm._present.caveats import notes_on_policy
from jaxcbm._present.description import Description, Table
from jaxcbm._present.numbers import EVALUATION, SIMULATION, fields, policy_numbers
from jaxcbm._present.wear import describe_wear
from jaxcbm._present.wording import AS_TYPED, Wording, chance, figure, likely_endings, relative_error


def describe_evaluation(study: Study, evaluation: Any, endings: Endings, method: str) -> Description:
    """What the study's own policy costs, and how its cycles end."""
    error = "Numerical error", f"about {relative_error(evaluation.error)}, relative"
    numbers = {"method": method, **fields(evaluation, EVALUATION), "endings": endings}
    return _description(study, evaluation, error, endings, numbers, method)


def describe_simulation(study: Study, simulation: Any, seed: int) -> Description:
    """The same from simulated cycles."""
    cycles = simulation.cycles
    error = (
        "Standard error",
        f"{figure(simulation.standard_error, 2)} on the cost rate, from {cycles:,} cycles",
    )
    endings = Endings(*(count / cycles for count in simulation.counts))
    return _description(study, simulation, error, endings, {**fields(simulation, SIMULATION), "seed": seed})


def _description(
    study: Study,
    result: Any,
    error: tuple[str, str],
    endings: Endings,
    numbers: Mapping[str, Any],
    method: str = "exact",
) -> Description:
    policy, as_typed = study.policy_in_use, Wording(study, AS_TYPED)
    rows = [(words, chance(share)) for _, words, share in likely_endings(endings)]
    return Description(
        name=study.name,
        instruction=as_typed.instruction(policy),
        timetable=as_typed.timetable(policy),
        figures=[*Wording(study).figures(result), error],
        notes=notes_on_policy(study, policy, method),
        numbers={"policy": policy_numbers(study, policy), **numbers},
        tables=[Table(rows, title="How a unit's service ends")],
        doubts=study.doubts,
        wear=describe_wear(study),
    )
