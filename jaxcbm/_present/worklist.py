"""The work list and the budget of a fleet in service: as rows for programs and spreadsheets, and in words."""

import dataclasses
import datetime
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcbm._errors import InputError
from jaxcbm._inference.advice import Advice, Plan, half_life
from jaxcbm._inference.budget import Budget
from jaxcbm._io.service import Service
from jaxcbm._model.adaptive import AdaptivePolicy
from jaxcbm._model.policy import has_repairs
from jaxcbm._model.study import Study
from jaxcbm._postoptimal.surface import by_age
from jaxcbm._present.answer import recommendation
from jaxcbm._present.caveats import caveats_of
from jaxcbm._present.description import Description, TextTable
from jaxcbm._present.policies import PolicyDescription, describe_policy
from jaxcbm._present.verdict import Verdict
from jaxcbm._present.wear import describe_wear
from jaxcbm._present.wording import Wording, chance, figure, percent
from jaxcbm._solvers.adaptive_cycles import closed_loop

REMARKS = {
    "failed": "It has failed.",
    "past_failure": "Its last reading is past the failure level.",
    "unread": "It has no reading, so only its age tells of its wear.",
    "ageless": "It has no reading, and its age is not known.",
    "censored": "A reading beyond the gauge's range is known only to lie past that limit.",
    "conditions": "Its conditions are missing or unknown, so the study's are taken.",
    "confirm": "Its alarm is to be confirmed before it is replaced.",
    "called_in": "It is called in early, to keep within the limit on risk.",
    "run_to_failure": "It runs until it fails, and is as likely to do so before then as after.",
    "unlikely": "The model finds its readings, or its lasting so long, very unlikely: check its records.",
    "last_alone": "The model finds its readings very unlikely, so only the last is used: check its records.",
    "no_estimate": "The model finds it very unlikely to be still working, and has no estimate: check it.",
}
_HALF_LIFE_CAVEAT = (
    "The half-life date has no cap. API 510 and 570 also cap the interval between inspections, at 10 years "
    "or less, so the date can be later than they allow."
)
# Running to failure is replacement at this many nominal lives.
_NEVER = 1e9


class ChosenPlan(NamedTuple):
    """The plan that a list follows, and its description, with all its caveats."""

    plan: Plan
    policy: PolicyDescription


def choose_plan(
    study: Study, announce: Callable[[str], None], saved: AdaptivePolicy | None = None
) -> ChosenPlan:
    """A `saved` policy, the study's own, or else what `jaxcbm optimize` recommends with no repairs."""
    problem, limit = study.problem, study.search.max_failure_probability
    if saved.repair.any() if saved else study.policy is not None and has_repairs(study.policy):
        raise InputError(
            "the policy has repairs, and readings do not tell when each unit had its own; "
            "advise needs a policy with none"
        )
    if saved is not None:
        closed_loop(problem, saved)  # it refuses a policy that does not suit the study
    if saved is not None or study.policy is not None:
        policy = saved or study.policy_in_use
        return ChosenPlan(Plan(problem, policy, limit=limit), describe_policy(study, policy))
    announce("Searching for the best policy")
    search = dataclasses.replace(study.search, repairs=None)
    found = recommendation(dataclasses.replace(study, problem=problem.replace(repair=None), search=search))
    notes = ["The study names no policy, so the list follows the best one."]
    if (winner := found.recommended).policy is not None:
        plan = Plan(problem, winner.policy, limit=limit)
        described = describe_policy(study, winner.policy, Wording(study).digits)
        caveats = [] if found.adapts else caveats_of(found.periodic, study.search)
        notes += [*(f"Of that policy: {caveat.brief}." for caveat in caveats), *described.notes]
        return ChosenPlan(plan, described._replace(notes=notes))
    never = winner.key == "run_to_failure"
    age = _NEVER * problem.nominal_life if never else found.yardsticks.age
    plan = Plan(*by_age(problem, age), inspects=False, runs_to_failure=never, limit=limit)
    described = describe_policy(study, plan.policy)
    return ChosenPlan(plan, described._replace(instruction=Verdict(found).instruction(), notes=notes))


@dataclasses.dataclass(frozen=True)
class WorkList:
    """The advice for every unit, most urgent first, and the budget if one was asked for."""

    study: Study
    choice: ChosenPlan
    service: Service
    advice: list[Advice]
    budget: Budget | None = None

    def row(self, advice: Advice) -> dict[str, Any]:
        """One unit, on the user's scale and calendar. Its keys are public."""
        study, unit, calendar = self.study, advice.unit, self.service.calendar
        low, level, high = study.to_level(advice.level)[:: int(study.sign)].tolist()
        fails, life = unit.origin + unit.now + advice.life, (advice.life / calendar.scale).tolist()
        time = unit.origin + advice.due
        due = calendar.shown(calendar.today if math.isnan(time) and calendar.today is not None else time)
        today = calendar.shown(unit.origin + unit.now)
        remarks = ("ageless",) if math.isnan(unit.now) else advice.remarks
        return {
            "id": unit.name,
            "action": "replace" if advice.kind < 0 else "inspect",
            "way": None if advice.kind < 0 else self.choice.policy.ways[advice.kind],
            "due": due,
            "overdue": today is not None and due is not None and due < today,  # type: ignore[operator]
            "failure_probability": advice.risk,
            "level": level,
            "level_low": low,
            "level_high": high,
            "remaining_life": life[1],
            "remaining_life_low": life[0],
            "remaining_life_high": life[2],
            "fails": calendar.shown(fails[1]),
            "fails_early": calendar.shown(fails[0]),
            "fails_late": calendar.shown(fails[2]),
            "half_life_due": calendar.shown(unit.origin + half_life(unit, study.problem.d_cm)),
            "age": unit.now / calendar.scale,
            "last_read": calendar.shown(unit.origin + unit.last_age) if len(unit.age) else None,
            "last_reading": study.to_level(unit.last_reading),
            "pace": advice.pace,
            "remark": " ".join(REMARKS[name] for name in remarks),
        }

    @functools.cached_property
    def rows(self) -> list[dict[str, Any]]:
        return [self.row(advice) for advice in self.advice]

    @property
    def periods(self) -> list[dict[str, Any]]:
        """The budget's rows. With no calendar that all units share, their times count from today."""
        if self.budget is None:
            return []
        calendar, columns = self.service.calendar, self.budget._asdict()
        start = (calendar.today or 0) + calendar.dated * calendar.scale / 2  # so a date is the nearest one
        edges = [calendar.shown(start + edge) for edge in columns.pop("edges")]
        return [
            {
                "from": edges[at],
                "to": edges[at + 1],
                **{name: values[at].item() for name, values in columns.items()},
            }
            for at in range(len(edges) - 1)
        ]

    @property
    def notes(self) -> list[str]:
        """The caveats, but for the doubts about the model."""
        study, notes = self.study, [*self.choice.policy.notes, *self.service.notes]
        if (limit := self.choice.plan.limit) is not None:
            notes.append(f"A unit's chance of failing before its next action is limited to {chance(limit)}.")
        if study.fit is not None:
            notes.append("The intervals take the fitted wear as known: its own uncertainty would widen them.")
        if any(advice.unit.pace != 1 for advice in self.advice):
            notes.append("Each unit wears under its own conditions, but the policy is that for the study's.")
        if study.problem.hidden_failures:
            notes.append(
                "Failures are hidden, so each level is that at the unit's last reading, and its chance of "
                "failing counts from then."
            )
        if self.budget is not None and any(
            each.draws is None and not each.has_failed for each in self.advice
        ):
            notes.append("In the budget, a unit with no estimate is replaced today.")
        if self.budget is not None and any(each.has_failed for each in self.advice):
            notes.append("In the budget, a unit that has failed or is past the failure level fails today.")
        if any(row["half_life_due"] is not None for row in self.rows):
            notes.append(_HALF_LIFE_CAVEAT)
        return notes

    def description(self, most: int) -> Description:
        """In words, with at most this many units in its tables."""
        rows, (plan, policy), calendar = self.rows, self.choice, self.service.calendar
        is_due = [not advice.due > advice.unit.now for advice in self.advice]
        now = [row["action"] for row, due in zip(rows, is_due, strict=True) if due]
        figures = [
            ("Units in service", f"{len(rows):,}"),
            ("To replace now", f"{now.count('replace'):,}"),
            ("To inspect now", f"{now.count('inspect'):,}"),
            ("Overdue", f"{sum(row['overdue'] for row in rows):,}"),
        ]
        remarks = [(row["id"], row["remark"]) for row in rows if row["remark"]]
        title = "Remarks" + _first(most, len(remarks))
        tables = [self._list(most), TextTable(remarks[:most], title=title, left=2), self._budget()]
        numbers = {
            "name": self.study.name,
            "today": None if calendar.today is None else calendar.shown(calendar.today),
            "policy": policy.numbers if plan.inspects else None,
            "units": rows,
            **({} if self.budget is None else {"budget": self.periods}),
        }
        return Description(
            name=self.study.name,
            instruction=policy.instruction,
            timetable=policy.timetable,
            figures=figures,
            notes=self.notes,
            numbers=_for_json(numbers),
            tables=[table for table in tables if table.rows],
            doubts=self.study.doubts,
            wear=describe_wear(self.study),
        )

    def _list(self, most: int) -> TextTable:
        words, lines = Wording(self.study), []
        for advice, row in zip(self.advice[:most], self.rows, strict=False):
            low, level, high = advice.level[:: int(self.study.sign)]
            is_waiting = advice.due > advice.unit.now or self.study.problem.hidden_failures
            lines.append(
                [
                    row["id"],
                    row["action"].capitalize() + (f", {row['way']}" if row["way"] else ""),
                    due_in_words(advice, row),
                    _risk(advice.risk) if is_waiting and not math.isnan(advice.risk) else "",
                    _interval(words.bare_level, low, level, high),
                    "0" if advice.has_failed else _interval(figure, *advice.life),
                    when(row["half_life_due"]),
                ]
            )
        level_title = f"Level, {self.study.units.level}".removesuffix(", ")
        header = [
            "Unit",
            "Action",
            "Due" if self.service.calendar.dated or self.advice[0].unit.origin else "Due at age",
            "Fails first",
            level_title,
            f"Life left, {words.time_units}",
            "Half-life rule",
        ]
        return TextTable(
            lines, header, f"Most urgent first, with 90 % intervals{_first(most, len(self.rows))}", left=3
        )

    def _budget(self) -> TextTable:
        header = ["From", "To", "Inspections", "Planned", "Failures", "Cost", "Spares", "Spares so far"]
        lines = [
            [
                when(period["from"]),
                when(period["to"]),
                *(
                    f"{period[name]:,.{decimals}f}"
                    for name, decimals in (("inspections", 1), ("planned", 1), ("failures", 2))
                ),
                Wording(self.study).money(float(f"{period['cost']:.3g}")),
                *(f"{period[name]:,}" for name in ("spares", "all_spares")),
            ]
            for period in self.periods
        ]
        counted = ", in time from today" * (self.service.calendar.today is None)
        return TextTable(
            lines, header, f"The expected budget{counted}. The spares cover 95 % of cases.", left=2
        )


def when(time: datetime.date | float | None) -> str:
    """A date or an age in words. A calendar year takes no comma."""
    if isinstance(time, float):
        return figure(time, 4) if not 1900 < time < 2200 else f"{time:.6g}"
    return "" if time is None else time.isoformat()


def due_in_words(advice: Advice, row: dict[str, Any]) -> str:
    if row["overdue"]:
        return f"{when(row['due'])}, overdue"
    return when(row["due"]) if advice.due > advice.unit.now else "now"


def _risk(probability: float) -> str:
    """Below this the filter's own error could show."""
    return percent(probability, 2) if probability >= 1e-4 else "under 0.01 %"


def _interval(text: Callable[[float], str], low: float, middle: float, high: float) -> str:
    if math.isnan(middle):
        return ""
    return (
        text(middle)
        if math.isnan(low) or text(low) == text(high)
        else f"{text(middle)} ({text(low)} to {text(high)})"
    )


def _first(most: int, count: int) -> str:
    return f" (the first {most:,} of {count:,})" * (count > most)


def _for_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_for_json, value))
    return value.isoformat() if isinstance(value, datetime.date) else value
