"""How `jaxcbm optimize` prints its answer. This module loads JAX, so the command imports it when it runs."""

import math
from typing import Any

import jax

from jaxcbm._cli.evaluate import FIELDS
from jaxcbm._cli.printing import policy_json, print_instruction
from jaxcbm._cli.terminal import print_table, say
from jaxcbm._model.study import Study
from jaxcbm._optimize.surface import RoundPolicy
from jaxcbm._present.answer import Answer
from jaxcbm._present.verdict import Verdict
from jaxcbm._present.wording import chance, figure

_BOUNDS = {-1: "lower", 0: None, 1: "upper"}


def print_answer(answer: Answer, rounding: bool, rounded: RoundPolicy | None, curve: Any) -> None:
    verdict = Verdict(answer)
    print_instruction(answer.study, verdict.instruction(), verdict.timetable())
    savings = [
        ("" if index else "Saving", f"{share} against {rival}")
        for index, (share, _, rival) in enumerate(verdict.savings())
    ]
    print_table(None, verdict.figures() + savings, left=2)
    for paragraph in (verdict.uncertainty(), verdict.in_round_numbers(rounded) if rounding else []):
        if paragraph:
            say("", *paragraph)
    say()
    header, *rows = verdict.comparison()
    print_table(header, rows, bold=list(verdict.options).index(verdict.winner.key))
    if notes := verdict.notes():
        say("", *notes)
    if rows := [[name, words, f"{x:+.3f} %"] for name, words, x in verdict.matters() if abs(x) >= 5e-4]:
        say("", "What matters: the change in the best cost when an input rises by 1 %")
        print_table(None, rows, left=2)
    if curve is not None:
        say("", "The cheapest evenly spaced policy for each chance of failing")
        rows = [
            [
                chance(point.evaluation.p_cm),
                *verdict.settings(point.policy, point),
                figure(point.cost_rate, 4),
            ]
            for point in _points(curve)
        ]
        print_table([header[column] for column in (4, 1, 2, 3, 5)], rows, left=0)


def answer_json(answer: Answer, rounding: bool, rounded: RoundPolicy | None, curve: Any) -> dict[str, Any]:
    study, sticks = answer.study, answer.yardsticks
    result: dict[str, Any] = {
        "name": study.name,
        "units": study.units,
        "method": answer.method,
        "best": answer.strategy,
        "recommended": answer.recommended.key,
        "instruction": " ".join(Verdict(answer).instruction()),
        "strategies": {key: _optimum(study, best) for key, best in answer.periodic.strategies.items()},
        "yardsticks": {
            name: getattr(sticks, name)
            for name in ("mean_life", "run_to_failure", "age", "age_cost_rate", "age_p_cm")
        },
        "sensitivity": answer.sensitivity,
        "notes": Verdict(answer).notes(),
    }
    if answer.schedule != "periodic":
        result["schedule"] = {"kind": answer.schedule, **(_optimum(study, answer.best) or {})}
    if answer.in_use is not None:
        facts = {name: getattr(answer.in_use, name) for name in FIELDS}
        result["in_use"] = {**policy_json(study, study.policy_in_use), **facts}
    if isinstance(answer.uncertainty, str):
        result["uncertainty"] = {"error": answer.uncertainty}
    elif answer.uncertainty is not None:
        names = ("low", "high", "mean_loss", "high_loss")
        result["uncertainty"] = {"level": 0.9, **{name: getattr(answer.uncertainty, name) for name in names}}
    if rounding and rounded and answer.recommended.key == "age":
        result["round"] = {"age": rounded.policy.tau, "cost_rate": rounded.cost_rate}
    elif rounding:
        result["round"] = rounded and {**policy_json(study, rounded.policy), "cost_rate": rounded.cost_rate}
    if curve is not None:
        result["risk_curve"] = [_optimum(study, point) for point in _points(curve)]
    return result


def _optimum(study: Study, optimum: Any) -> dict[str, Any] | None:
    if not math.isfinite(optimum.cost_rate):
        return None
    return {
        **policy_json(study, optimum.policy),
        **{name: getattr(optimum.evaluation, name) for name in (*FIELDS, "present_cost", "error")},
        "converged": optimum.converged,
        "tau_bound": _BOUNDS[int(optimum.tau_bound)],
        "d_pm_bound": _BOUNDS[int(optimum.d_pm_bound * study.sign)],
    }


def _points(curve: Any) -> list[Any]:
    reached = [index for index, rate in enumerate(curve.cost_rate) if math.isfinite(rate)]
    return [jax.tree.map(lambda leaf: leaf[index], curve) for index in reached]  # noqa: B023
