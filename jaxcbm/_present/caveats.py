"""What limits a result. Each caveat is decided and worded here, for a single answer and a fleet alike."""

import enum
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcbm._model.adaptive import AdaptivePolicy
from jaxcbm._model.policy import AnyPolicy
from jaxcbm._model.search import Choices, Search, binds
from jaxcbm._model.study import Study
from jaxcbm._present.answer import Answer, costs_no_more
from jaxcbm._present.wear import model_name
from jaxcbm._present.wording import Wording, chance, figure, percent

# A policy with fewer inspections than this in a mean cycle makes none.
_NO_INSPECTIONS = 1e-6
_UNUSED_REPAIR = "The study's repair is not used: this policy makes none, and one that does may cost less."
_ENDLESS_REPAIRS = "The model lets a unit be repaired without end, so each is kept until it fails."


class Caveat(enum.Enum):
    """A doubt about one optimum: in brief for a table's cell, and as a sentence."""

    NEVER_INSPECTS = "it never inspects", "the best is never to inspect, which is running to failure."
    LONGEST_INTERVAL = (
        "tau is the longest searched",
        "the interval lies on a bound: {tau} is the longest searched, "
        "and inspecting less often may cost less.",
    )
    SHORTEST_INTERVAL = (
        "tau is the shortest searched",
        "the interval lies on a bound: {tau} is the shortest searched, "
        "and inspecting more often may cost less.",
    )
    IGNORES_READINGS = (
        "it replaces at the first inspection whatever the reading",
        "the best is to replace at the first inspection whatever the reading, as if by age.",
    )
    LATEST_THRESHOLD = (
        "d_pm is the latest searched",
        "the threshold lies on a bound: {d_pm} is the latest searched, and replacing later may cost less.",
    )
    EARLIEST_THRESHOLD = (
        "d_pm is the earliest searched",
        "the threshold lies on a bound: {d_pm} is the earliest searched, "
        "and replacing earlier may cost less.",
    )
    IGNORES_READINGS_TO_REPAIR = (
        "it repairs or replaces at every inspection whatever the reading",
        "the best is to repair or replace at every inspection whatever the reading, as if by age.",
    )
    MOST_REPAIRS = (
        "repairs is the most searched",
        "the number of repairs lies on a bound: {repairs} is the most searched, and more may cost less.",
    )
    NOT_CONVERGED = (
        "the search did not fully converge",
        "the search did not fully converge; a slightly better policy may exist.",
    )

    def __init__(self, brief: str, sentence: str) -> None:
        self.brief, self.sentence = brief, sentence


def caveats_of(optimum: Any, search: Search) -> list[Caveat]:
    """The doubts about an `Optimum` that was found within this search."""
    inspections = optimum.evaluation.n_imperfect + optimum.evaluation.n_perfect
    found = _caveats(search, inspections, optimum.tau_bound, optimum.d_pm_bound, optimum.converged)
    repairs = optimum.policy.repairs
    return found if repairs is None else _with_repairs(found, repairs, optimum.repairs_bound)


def never_inspects(optimum: Any, study: Study) -> bool:
    return Caveat.NEVER_INSPECTS in caveats_of(optimum, study.search)


def _with_repairs(found: list[Caveat], repairs: float | None, bound: float | None) -> list[Caveat]:
    if repairs and Caveat.IGNORES_READINGS in found:
        found[found.index(Caveat.IGNORES_READINGS)] = Caveat.IGNORES_READINGS_TO_REPAIR
    return found + [Caveat.MOST_REPAIRS] * bool(bound)


def _caveats(
    search: Search, inspections: float, tau_bound: float, d_pm_bound: float, converged: bool
) -> list[Caveat]:
    if inspections < _NO_INSPECTIONS and search.tau is None:
        return [Caveat.NEVER_INSPECTS]
    found = []
    if tau_bound and not _is_fixed(search.tau):
        found.append(Caveat.LONGEST_INTERVAL if tau_bound > 0 else Caveat.SHORTEST_INTERVAL)
    if d_pm_bound < 0 and search.d_pm is None:
        found.append(Caveat.IGNORES_READINGS)
    elif d_pm_bound and not _is_fixed(search.d_pm):
        found.append(Caveat.LATEST_THRESHOLD if d_pm_bound > 0 else Caveat.EARLIEST_THRESHOLD)
    if not converged:
        found.append(Caveat.NOT_CONVERGED)
    return found


def _is_fixed(choices: Choices | None) -> bool:
    return choices is not None and min(choices) == max(choices)


def notes_on_policy(study: Study, policy: AnyPolicy, method: str = "exact") -> list[str]:
    """The caveats of any result for this policy, whether it was found or given."""
    notes = []
    if study.problem.gauges and policy.stages is None:
        notes.append("The study's gauges are not used: only a staged schedule uses them.")
    if study.problem.repair is not None and policy.repairs is None:
        notes.append(_UNUSED_REPAIR)
    if method != "exact":
        notes.append(f"These costs are those of the {method} method, which is an approximation.")
    return notes


def notes_on_adaptive_policy(study: Study, policy: AdaptivePolicy) -> list[str]:
    """The caveats of a policy that is run on other numbers than it was made for."""
    problem, notes = study.problem, []
    if problem.repair is not None and policy.problem.repair is None:
        problem, notes = problem.replace(repair=None), [_UNUSED_REPAIR]
    own, given = ({name: x for name, x, _ in each.numbers()} for each in (policy.problem, problem))
    differ = [name for name in own | given if not np.isclose(own.get(name, 0), given.get(name, 0), 1e-9, 0)]
    if type(policy.problem.process) is not type(problem.process):
        differ.append("process.kind")
    if differ:
        notes.append(f"The policy was made for another {', '.join(differ)}, so it may not be the best here.")
    return notes


def _on_repairing(answer: Answer) -> list[str]:
    """Whether repairing pays, if the study has a repair."""
    unrepaired, words = answer.periodic.unrepaired, Wording(answer.study)
    if answer.study.problem.repair is None:
        return []
    if answer.study.search.repairs == [0]:
        return ["The study's repair is not used: the search allows none."]
    saved = float(unrepaired.cost_rate - answer.periodic.cost_rate)
    if not answer.repairing_pays:
        loss = f": the best policy with none costs {words.rate(-saved)} less" if saved < 0 else ""
        return [f"Repairing does not pay{loss}."]
    if saved <= 0:
        return ["Repairing pays: no policy without it was found that meets the limit on risk."]
    share = percent(saved / unrepaired.cost_rate)
    return [
        f"Repairing pays: it saves {words.rate(saved)}, or {share}, against the best policy with no repair."
    ]


def notes_on_answer(answer: Answer) -> list[str]:
    """The caveats of a search. Strategies that have the same one share a sentence."""
    study, winner, words, notes = answer.study, answer.recommended, Wording(answer.study), []
    if (limit := study.search.max_failure_probability) is not None:
        effect = "It decides the answer" if binds(winner.p_cm, limit) else "The answer lies within it"
        effect = effect if winner.allowed else "No policy was found that meets it"
        notes.append(f"The chance of failing in service is limited to {chance(limit)}. {effect}.")
    notes += _on_adapting(answer)
    if answer.adapts:
        return notes + _on_rivals(answer)
    notes += _on_repairing(answer)
    if winner.policy is not None and winner.policy.repairs == math.inf and study.search.repairs is None:
        notes.append(f"{_ENDLESS_REPAIRS} If a unit bears only so many repairs, say so, as in --repairs 0:3.")
    strategies: dict[str, list[str]] = {}
    for key, optimum in answer.periodic.strategies.items():
        for caveat in caveats_of(optimum, study.search) if key in answer.options else []:
            settings = {"tau": words.time(optimum.policy.tau), "d_pm": words.level(optimum.policy.d_pm)}
            settings["repairs"] = figure(optimum.policy.repairs or 0)
            strategies.setdefault(caveat.sentence.format(**settings), []).append(key)
    notes += [f"{', '.join(keys)}: {sentence}" for sentence, keys in strategies.items()]
    if answer.schedule != "periodic" and not answer.best.converged:
        notes.append(
            f"The {answer.schedule} schedule did not fully converge; a slightly better one may exist."
        )
    return notes + _on_rivals(answer) + notes_on_policy(study, answer.best.policy, answer.method)


def _on_rivals(answer: Answer) -> list[str]:
    return [
        f"The range of the cost leaves out {model_name(model)}, which fits about as well, because {cause}."
        for model, cause in answer.rivals
        if isinstance(cause, str)
    ]


def _on_adapting(answer: Answer) -> list[str]:
    """What an adaptive search came to, and what it takes to run its policy."""
    if (best := answer.adaptive) is None:
        return []
    problem = answer.study.problem
    notes = ["With a spread, an adaptive policy makes no repairs."] * bool(problem.spread and problem.repair)
    if not answer.adapts:
        return [*notes, "No adaptive policy was found that costs less."]
    notes += [
        "The cost rate is that of the policy itself, which the work list runs on all of a unit's readings. "
        + ("The table needs only the last one." if answer.table else "No table in round numbers was found.")
    ]
    if answer.recommended.policy.repair.any() and best.p_cm > 0.99:
        notes.append(_ENDLESS_REPAIRS)
    return notes


def notes_on_asset(study: Study, best: Mapping[str, Any]) -> list[str]:
    """The caveats of one asset of a fleet, in brief.

    Args:
        study: The fleet's study, with the search that was made.
        best: The variables of a sweep for the asset's best strategy, with `age` and `age_cost_rate`.
    """
    notes = []
    if costs_no_more(best["age_cost_rate"], best["cost_rate"]):
        way = "running to failure" if math.isinf(best["age"]) else "replacing by age"
        notes.append(f"{way}, with no inspection, costs no more")
    inspections, d_pm_bound = best["n_imperfect"] + best["n_perfect"], best["d_pm_bound"] * study.sign
    found = _caveats(study.search, inspections, best["tau_bound"], d_pm_bound, best["converged"])
    found = _with_repairs(found, best.get("repairs"), best.get("repairs_bound"))
    return notes + [caveat.brief for caveat in found]
