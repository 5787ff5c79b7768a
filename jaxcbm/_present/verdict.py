"""Describing the answer of a search: what to do, what it saves, and how sure that is."""

import math
from typing import Any

import jax

from jaxcbm._model.parts import parts_of
from jaxcbm._model.policy import AnyPolicy
from jaxcbm._optimize.surface import RoundPolicy
from jaxcbm._present import adaptive
from jaxcbm._present.answer import Answer, Option
from jaxcbm._present.caveats import Caveat, caveats_of, notes_on_answer
from jaxcbm._present.description import Description, Saving, Table
from jaxcbm._present.details import Details
from jaxcbm._present.numbers import answer_numbers, optimum_numbers, rounded_numbers
from jaxcbm._present.wear import describe_wear, model_name
from jaxcbm._present.wording import AS_TYPED, OPTIONS, Wording, chance, figure, percent

_RIVALS = {
    "in_use": "the policy in use",
    "unrepaired": "the best policy with no repair",
    "run_to_failure": "running to failure",
    "age": "the best replacement by age",
}
# A smaller effect would print as 0.000 %.
_LEAST_EFFECT = 5e-4
_DOUBTED = "That takes the model as right, and leaves out the doubts above."
_CHECKED = "The model passed its checks against the readings."


def describe_answer(details: Details, *, rounding: bool = False, risk_curve: bool = False) -> Description:
    """The answer, with its policy in round numbers and its curve of cost against risk if they are wanted."""
    answer, verdict = details.answer, Verdict(details.answer)
    numbers, tables, rounded = answer_numbers(answer), [verdict.what_matters()], []
    if answer.adaptive is not None:
        numbers["schedule"] = adaptive.adaptive_numbers(answer.study, answer.adaptive, answer.table)
    if rounding and not verdict.adapts:  # an adaptive policy has its table
        numbers["round"] = rounded_numbers(answer, details.rounded)
        rounded = verdict.in_round_numbers(details.rounded)
    if risk_curve:
        optima = _reached(details.risk_curve)
        numbers["risk_curve"] = [optimum_numbers(answer.study, optimum) for optimum in optima]
        tables.append(verdict.risk_curve(optima))
    return Description(
        name=answer.study.name,
        instruction=verdict.instruction(),
        timetable=verdict.timetable(),
        figures=verdict.figures(),
        notes=notes_on_answer(answer),
        numbers=numbers,
        savings=verdict.savings(),
        uncertainty=verdict.uncertainty(),
        rounded=rounded,
        comparison=verdict.comparison(),
        tables=[table for table in tables if table.rows],
        doubts=answer.study.doubts,
        wear=describe_wear(answer.study),
    )


def _reached(curve: Any) -> list[Any]:
    """The optimum under each limit on risk that some policy meets."""
    reached = [index for index, rate in enumerate(curve.cost_rate) if math.isfinite(rate)]
    return [jax.tree.map(lambda leaf: leaf[index], curve) for index in reached]  # noqa: B023


class Verdict:
    """The parts of the description, each a method."""

    def __init__(self, answer: Answer) -> None:
        self.answer, self.words = answer, Wording(answer.study)
        self.options, self.winner = answer.options, answer.recommended
        self.inspects, self.adapts = self.winner.policy is not None, self.winner.key == "adaptive"
        self.table: Any = answer.table and answer.table.policy
        self.repairs = answer.study.problem.repair is not None
        deed = "Act" if self.repairs else "Replace"
        self.setting_titles = ["Interval", f"{deed} {self.words.past}", "Cheap ones"]
        self.cost_title = self.words.rate_unit if answer.study.units.money else "Cost rate"

    def timetable(self) -> Table | None:
        if self.adapts:
            return self.table and adaptive.table_of(self.answer.study, self.table)
        return self.words.timetable(self.winner.policy) if self.inspects else None

    def instruction(self) -> list[str]:
        if self.adapts:
            return adaptive.instruction(self.answer.study, self.winner.policy, self.table)
        if self.winner.policy is not None:
            return self.words.instruction(self.winner.policy)
        if self.winner.key == "age":
            age = self.words.time(self.answer.yardsticks.age)
            return [
                f"Do not inspect: replace each unit at the age of {age}.",
                "No inspection policy costs less.",
            ]
        if self.answer.study.problem.hidden_failures:
            return ["Do not inspect or replace: a unit that stands idle costs less than keeping one going."]
        return ["Do not inspect: run each unit until it fails.", "Replacing it sooner does not pay."]

    def figures(self) -> list[tuple[str, str]]:
        study, best = self.answer.study, self.answer.adaptive
        if best is None:
            return self._fixed_figures()
        own = adaptive.figures(study, best, self.answer.table) if self.adapts else self._fixed_figures()
        return [own[0], adaptive.best_possible(study, self.winner.cost_rate, best.lower_bound), *own[1:]]

    def _fixed_figures(self) -> list[tuple[str, str]]:
        mean_life = self.answer.yardsticks.mean_life
        if self.inspects:
            return self.words.figures(self.answer.best.evaluation, mean_life)
        return [
            ("Cost rate", self.words.rate(self.winner.cost_rate)),
            ("Chance of failing in service", chance(self.winner.p_cm)),
            ("Mean life", self.words.time(mean_life)),
        ]

    def savings(self) -> list[Saving]:
        rivals = dict(_RIVALS)
        if self.answer.schedule == "staged":
            rivals[self.answer.strategy] = "the best policy with no further gauge"
        elif self.answer.schedule != "periodic" or self.adapts:
            rivals[self.answer.strategy] = "the best evenly spaced policy"
        rates = {name: self.options[key].cost_rate for key, name in rivals.items() if key in self.options}
        return [
            Saving(percent(saved / rate), self.words.rate(saved), name)
            for name, rate in rates.items()
            if (saved := rate - self.winner.cost_rate) > 1e-6 * rate
        ]

    def comparison(self) -> Table:
        header = [
            "Policy",
            *self.setting_titles,
            *["Repairs"] * self.repairs,
            "Fails",
            self.cost_title,
            "Extra cost",
        ]
        rows = [self._row(option) for option in self.options.values()]
        return Table(rows, header, best=list(self.options).index(self.winner.key))

    def _settings(self, policy: AnyPolicy, optimum: Any = None) -> list[str]:
        """A policy's interval, threshold and number of cheap inspections, without those that mean nothing."""
        caveats = [] if optimum is None else caveats_of(optimum, self.answer.study.search)
        if Caveat.NEVER_INSPECTS in caveats:
            return ["never", "", ""]
        parts = parts_of(policy)
        interval = "uneven" if "times" in parts else self.words.time(parts["tau"])
        threshold = "varies" if "times" in parts else self.words.level(parts["d_pm"])
        if {Caveat.IGNORES_READINGS, Caveat.IGNORES_READINGS_TO_REPAIR} & set(caveats):
            threshold = "any"
        return [interval, threshold, "all" if math.isinf(parts["m"]) else str(parts["m"])]

    def _row(self, option: Option) -> list[str]:
        settings, extra, answer = ["", "", ""], "", self.answer
        if option.key == "adaptive":
            settings = ["varies"] * 3
        elif option.policy is not None:
            optima = {
                answer.schedule: answer.best,
                "unrepaired": answer.periodic.unrepaired,
                **answer.periodic.strategies,
            }
            settings = self._settings(option.policy, optima.get(option.key))
        elif option.key == "age":
            age = float(answer.yardsticks.age)
            settings[0] = self.words.time(age) if math.isfinite(age) else "never"
        if self.repairs and option.key == "adaptive":
            settings.append("varies" if option.policy.repair.any() else "0")
        elif self.repairs:
            count = None if option.policy is None else parts_of(option.policy).get("repairs", 0)
            settings.append("" if count is None else "endless" if math.isinf(count) else str(count))
        if option.key == self.winner.key:
            extra = "best"
        elif not option.allowed:
            extra = "too risky"
        elif self.winner.cost_rate > 0:
            extra = f"{100 * (option.cost_rate / self.winner.cost_rate - 1):+z,.2f} %"
        return [OPTIONS[option.key], *settings, chance(option.p_cm), figure(option.cost_rate, 4), extra]

    def what_matters(self) -> Table:
        rows = [
            [name, meaning, f"{effect:+.3f} %"]
            for name, meaning, effect in self.words.ranked(self.answer.sensitivity)
            if abs(effect) >= _LEAST_EFFECT
        ]
        subject = "the best evenly spaced policy's cost" if self.adapts else "the best cost"
        title = f"What matters: the change in {subject} when an input rises by 1 %"
        return Table(rows, title=title, left=2)

    def risk_curve(self, optima: list[Any]) -> Table:
        rows = [
            [chance(best.evaluation.p_cm), *self._settings(best.policy, best), figure(best.cost_rate, 4)]
            for best in optima
        ]
        title = (
            "The cheapest evenly spaced policy for each chance of failing" + ", with no repair" * self.repairs
        )
        return Table(rows, ["Fails", *self.setting_titles, self.cost_title], title, left=0)

    def in_round_numbers(self, rounded: RoundPolicy | None) -> list[str]:
        if self.winner.key == "run_to_failure":
            return []
        if rounded is None:
            return ["No policy in round numbers comes within 1 % of the best."]
        exactly = Wording(self.answer.study, AS_TYPED)
        uneven = self.inspects and self.answer.schedule != "periodic"
        opening = (
            f"In round numbers, at {self.words.rate(rounded.cost_rate)} ({100 * rounded.extra:z.2f} % more"
            f"{' than the best evenly spaced policy' * uneven}):"
        )
        if self.winner.key == "age":
            return [opening, f"Replace each unit at the age of {exactly.time(rounded.policy.tau)}."]
        return [opening, *exactly.instruction(rounded.policy)]

    def uncertainty(self) -> list[str]:
        if (spread := self.answer.uncertainty) is None:
            return []
        if isinstance(spread, str):
            return [f"No range can be given for the cost, because {spread}."]
        subject = "this policy" if self.inspects else "the best inspection policy"
        subject = "the best evenly spaced policy" if self.adapts else subject
        rivals = list(
            dict.fromkeys(
                model_name(model) for model, ends in self.answer.rivals if not isinstance(ends, str)
            )
        )
        covered = f"The range also covers what fits the readings about as well: {'; '.join(rivals)}."
        return [
            f"The wear was fitted to readings. With 90 % confidence, {subject} costs from "
            f"{figure(spread.low, 4)} to {self.words.rate(spread.high)}.",
            _DOUBTED if self.answer.study.doubts else _CHECKED,
            *[covered] * bool(rivals),
            f"Against the best policy for the true wear, expect it to lose {percent(spread.mean_loss, 2)}, "
            f"and with 90 % confidence no more than {percent(spread.high_loss, 2)}.",
        ]
