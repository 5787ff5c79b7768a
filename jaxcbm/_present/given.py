"""Describing a policy that the user gave, from its evaluation or its simulation."""

from collections.abc import Mapping
from typing import Any

from jaxcbm._model.adaptive import AdaptivePolicy
from jaxcbm._model.endings import Endings
from jaxcbm._model.study import Study
from jaxcbm._present import adaptive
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
    cycles, error = simulation.cycles, _standard_error(simulation)
    endings = Endings(*(count / cycles for count in simulation.counts))
    return _description(study, simulation, error, endings, {**fields(simulation, SIMULATION), "seed": seed})


def describe_adaptive(study: Study, policy: AdaptivePolicy, simulation: Any, seed: int) -> Description:
    """The same for an adaptive policy. The usual endings need a threshold, which it does not have."""
    return Description(
        name=study.name,
        instruction=adaptive.instruction(study, policy),
        timetable=None if policy.filtered else adaptive.table_of(study, policy),
        figures=[*Wording(study).figures(simulation), _standard_error(simulation)],
        notes=adaptive.notes_on_use(study, policy),
        numbers={"policy": adaptive.policy_numbers(policy), **fields(simulation, SIMULATION), "seed": seed},
        doubts=study.doubts,
        wear=describe_wear(study),
    )


def _standard_error(simulation: Any) -> tuple[str, str]:
    error = figure(simulation.standard_error, 2)
    return "Standard error", f"{error} on the cost rate, from {simulation.cycles:,} cycles"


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
