"""Results as the numbers that programs read. Their keys are public, and their thresholds are levels."""

import math
from typing import Any

from jaxcbm._model.parts import parts_of
from jaxcbm._model.policy import AnyPolicy
from jaxcbm._model.study import Study
from jaxcbm._postoptimal.sensitivity import exponent_at_fixed_life
from jaxcbm._postoptimal.surface import RoundPolicy
from jaxcbm._present.answer import Answer
from jaxcbm._present.wear import model_name

CYCLE = ("cost_rate", "length", "p_cm", "n_imperfect", "n_perfect", "availability")
EVALUATION = (*CYCLE, "present_cost", "error")
SIMULATION = (*CYCLE, "standard_error", "cycles", "counts")
_YARDSTICKS = ("mean_life", "run_to_failure", "age", "age_cost_rate", "age_p_cm")
_UNCERTAINTY = ("low", "high", "mean_loss", "high_loss")
_BOUNDS = {-1: "lower", 0: None, 1: "upper"}


def fields(result: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """These numbers of a result and, if it counts repairs, that count too."""
    counted = () if getattr(result, "n_repairs", None) is None else ("n_repairs",)
    return {name: getattr(result, name) for name in (*names, *counted)}


def policy_numbers(study: Study, policy: AnyPolicy) -> dict[str, Any]:
    return parts_of(study.policy_in_levels(policy))


def optimum_numbers(study: Study, optimum: Any) -> dict[str, Any] | None:
    if not math.isfinite(optimum.cost_rate):
        return None
    return {
        **policy_numbers(study, optimum.policy),
        **fields(optimum.evaluation, EVALUATION),
        "converged": optimum.converged,
        "tau_bound": _BOUNDS[int(optimum.tau_bound)],
        "d_pm_bound": _BOUNDS[int(optimum.d_pm_bound * study.sign)],
    }


def rounded_numbers(answer: Answer, rounded: RoundPolicy | None) -> dict[str, Any] | None:
    if rounded is None:
        return None
    by_age = answer.recommended.key == "age"
    settings = {"age": rounded.policy.tau} if by_age else policy_numbers(answer.study, rounded.policy)
    return {**settings, "cost_rate": rounded.cost_rate}


def answer_numbers(answer: Answer) -> dict[str, Any]:
    study = answer.study
    numbers: dict[str, Any] = {
        "name": study.name,
        "units": study.units,
        "method": answer.method,
        "best": answer.strategy,
        "recommended": answer.recommended.key,
        "strategies": {key: optimum_numbers(study, best) for key, best in answer.periodic.strategies.items()},
        "yardsticks": fields(answer.yardsticks, _YARDSTICKS),
        "sensitivity": answer.sensitivity,
        "exponent_at_fixed_life": exponent_at_fixed_life(study.problem, answer.sensitivity),
    }
    if answer.schedule != "periodic":
        numbers["schedule"] = {"kind": answer.schedule, **(optimum_numbers(study, answer.best) or {})}
    if (unrepaired := answer.periodic.unrepaired) is not None:
        saved = unrepaired.cost_rate - answer.periodic.cost_rate
        numbers["repair"] = {
            "pays": answer.repairing_pays,
            "saving": saved / unrepaired.cost_rate if saved else 0.0,
            "unrepaired": optimum_numbers(study, unrepaired),
        }
    if answer.in_use is not None:
        numbers["in_use"] = policy_numbers(study, study.policy_in_use) | fields(answer.in_use, CYCLE)
    if isinstance(answer.uncertainty, str):
        numbers["uncertainty"] = {"error": answer.uncertainty}
    elif answer.uncertainty is not None:
        numbers["uncertainty"] = {"level": 0.9, **fields(answer.uncertainty, _UNCERTAINTY)}
        numbers["uncertainty"]["rivals"] = [
            {"model": model_name(model), "low": ends[0], "high": ends[1]}
            for model, ends in answer.rivals
            if not isinstance(ends, str)
        ]
    return numbers
