"""An adaptive policy in words, and the rows of its table for people."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcbm._adaptive import AdaptiveOptimum
from jaxcbm._model.adaptive import NEVER, REPLACE, AdaptivePolicy, Decision
from jaxcbm._model.study import Study
from jaxcbm._present.description import TextTable
from jaxcbm._present.wording import AS_TYPED, Wording, chance, figure, percent, ways_of


class TableRow(NamedTuple):
    """A row of a table. Ages and readings run from the first number up to the second; None is no bound.

    Attributes:
        after: The kind of the last inspection.
        readings: As wear.
    """

    after: int
    ages: tuple[float | None, float | None]
    readings: tuple[float | None, float | None]
    decision: Decision


def _runs(edges: np.ndarray, entries: np.ndarray) -> Iterator[tuple[tuple[Any, Any], np.ndarray]]:
    """Each run of equal entries, with the edges between which it lies."""
    starts = [at for at in range(1, len(edges)) if not np.array_equal(entries[at], entries[at - 1])]
    bounds = [None, *(float(f"{edge:.12g}") for edge in edges[starts]), None]
    return zip(itertools.pairwise(bounds), entries[[0, *starts]], strict=True)


def rows_of(table: AdaptivePolicy) -> list[TableRow]:
    """The rows of a policy that is not filtered, but for that of a new unit."""
    entries, rows = np.stack([table.repair, table.wait, table.kind], axis=-1), []
    for index, after in enumerate(table.variances):
        for ages, by_level in _runs(table.ages[1:], entries[1:, index]):
            for readings, (repair, wait, kind) in _runs(table.levels, by_level):
                rows.append(
                    TableRow(int(after), ages, readings, Decision(bool(repair), float(wait), int(kind)))
                )
    return rows


def way_of(policy: AdaptivePolicy, kind: int) -> str:
    return ways_of(len(policy.problem.gauges))[kind]


def _in_a_way(policy: AdaptivePolicy, kind: int) -> str:
    way = way_of(policy, kind)
    return f"with {way}" if way.startswith("gauge") else f"the {way} way"


def _action(words: Wording, policy: AdaptivePolicy, decision: Decision) -> str:
    if decision.wait > NEVER * policy.problem.nominal_life:
        action = "leave it"
    elif decision.kind != REPLACE:
        action = f"inspect again in {words.time(decision.wait)}, {_in_a_way(policy, decision.kind)}"
    else:
        action = f"replace in {words.time(decision.wait)}, unseen" if decision.wait else "replace now"
    action = f"repair, then {action}" if decision.repair else action
    return action[0].upper() + action[1:]


def _readings(words: Wording, low: float | None, high: float | None) -> str:
    rises = words.study.sign > 0
    if low is None:
        return "any" if high is None else f"{'under' if rises else 'over'} {words.level(high)}"
    if high is None:
        return f"{words.level(low)} or {'more' if rises else 'less'}"
    return f"{words.bare_level(low)} to {words.level(high)}"


def _ages(words: Wording, low: float | None, high: float | None) -> str:
    if low is None:
        return "any" if high is None else f"under {words.time(high)}"
    return f"{words.time(low)} or more" if high is None else f"{figure(low, AS_TYPED)} to {words.time(high)}"


def section_name(study: Study, table: AdaptivePolicy, after: int, ages: Any) -> str:
    """The units that a run of rows is for."""
    when = f", at the age of {_ages(Wording(study, AS_TYPED), *ages)}" if any(ages) else ""
    return f"Inspected {_in_a_way(table, after)}{when}"


def table_of(study: Study, table: AdaptivePolicy) -> TextTable:
    """The rows, without the columns that are the same in all."""
    words, rows = Wording(study, AS_TYPED), rows_of(table)
    columns = {
        "Inspected": [_in_a_way(table, row.after) for row in rows],
        "At the age of": [_ages(words, *row.ages) for row in rows],
    }
    columns = {title: cells for title, cells in columns.items() if len(set(cells)) > 1}
    columns["At a reading of"] = [_readings(words, *row.readings) for row in rows]
    columns["Next"] = [_action(words, table, row.decision) for row in rows]
    return TextTable(list(zip(*columns.values(), strict=True)), list(columns), left=len(columns))


def instruction(study: Study, policy: AdaptivePolicy) -> list[str]:
    """How to run a policy, or a table."""
    words, first = Wording(study, 3 if policy.filtered else AS_TYPED), policy.decide()
    if first.kind == REPLACE:
        return [f"Do not inspect. For a new unit: {_action(words, policy, first).lower()}."]
    rest = "let the adaptive policy choose the next action" if policy.filtered else "follow the table"
    return [
        f"Inspect first at {words.time(first.wait)}, {_in_a_way(policy, first.kind)}.",
        f"After each reading, {rest}.",
    ]


def _rate(words: Wording, found: AdaptiveOptimum) -> str:
    error = f" (simulated; standard error {figure(found.standard_error, 2)})" * bool(found.standard_error)
    return words.rate(found.cost_rate) + ", with interest" * bool(words.study.problem.interest) + error


def best_possible(study: Study, rate: float, bound: float) -> tuple[str, str]:
    """How near a cost rate is to the lower bound, as a label and a value. The gap is rounded up."""
    gap = max(np.ceil(1e4 * (1 - bound / rate)), 1) / 1e4 if rate > 0 else 0
    return "Best possible", f"within {percent(gap)}: no policy costs less than {Wording(study).rate(bound)}"


def figures(study: Study, found: AdaptiveOptimum, table: AdaptiveOptimum | None) -> list[tuple[str, str]]:
    words = Wording(study)
    rows = [("Cost rate", _rate(words, found)), ("Chance of failing in service", chance(found.p_cm))]
    if table is not None:
        extra = 100 * (table.cost_rate / found.cost_rate - 1)
        rows.append(
            (
                "By the table alone",
                f"{words.rate(table.cost_rate)} ({extra:+z.1f} %), and {chance(table.p_cm)} fail",
            )
        )
    return rows


def adaptive_numbers(study: Study, found: AdaptiveOptimum, table: AdaptiveOptimum | None) -> dict[str, Any]:
    """For programs. Readings are levels."""

    def of(each: AdaptiveOptimum) -> dict[str, Any]:
        numbers = {name: getattr(each, name) for name in ("cost_rate", "standard_error", "p_cm", "gap")}
        if isinstance(each.policy, AdaptivePolicy):
            numbers["first"] = _decision_numbers(each.policy, each.policy.decide())
        return numbers

    numbers = {"kind": "adaptive", **of(found), "lower_bound": found.lower_bound, "table": None}
    if table is not None and isinstance(policy := table.policy, AdaptivePolicy):
        listed = [
            {
                "after": way_of(policy, row.after),
                "ages": row.ages,
                "readings": [
                    edge if edge is None else float(f"{study.to_level(edge):.12g}") for edge in row.readings
                ],
                **_decision_numbers(policy, row.decision),
            }
            for row in rows_of(policy)
        ]
        numbers["table"] = {**of(table), "rows": listed}
    return numbers


def policy_numbers(policy: AdaptivePolicy) -> dict[str, Any]:
    return {"kind": "adaptive", "first": _decision_numbers(policy, policy.decide())}


def _decision_numbers(policy: AdaptivePolicy, decision: Decision) -> dict[str, Any]:
    inspects = decision.kind != REPLACE
    return {
        "repair": decision.repair,
        "wait": decision.wait,
        "action": "inspect" if inspects else "replace",
        "way": way_of(policy, decision.kind) if inspects else None,
    }
