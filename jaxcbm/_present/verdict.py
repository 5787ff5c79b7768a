"""Describing the answer of a search: what to do, what it saves, and how sure that is."""

import math
from typing import Any

import jax

from jaxcbm._adaptive.bound import TOLERANCE
from jaxcbm._postoptimal.surface import RoundPolicy
from jaxcbm._present import adaptive
from jaxcbm._present.answer import Answer, Option
from jaxcbm._present.caveats import Caveat, caveats_of, never_inspects, notes_on_answer
from jaxcbm._present.description import Description, Saving, TextTable
from jaxcbm._present.details import Details
from jaxcbm._present.numbers import answer_numbers, optimum_numbers, rounded_numbers
from jaxcbm._present.policies import Settings, describe_policy
from jaxcbm._present.wear import describe_wear, model_name
from jaxcbm._present.wording import AS_TYPED, OPTIONS, Wording, chance, figure, percent, relative_error

_RIVALS = {
    "in_use": "the policy in use",
    "unrepaired": "the best policy with no repair",
    "run_to_failure": "running to failure",
    "age": "the best replacement by age",
}
# A smaller effect would print as 0.000 %.
_LEAST_EFFECT = 5e-4
_EVENLY_SPACED = "the best evenly spaced policy"
_DOUBTED = "That takes the model as right, and leaves out the doubts above."
_CHECKED = "The model passed its checks against the readings."


def describe_answer(details: Details, *, rounding: bool = False, risk_curve: bool = False) -> Description:
    """The answer, with its policy in round numbers and its curve of cost against risk if they are wanted."""
    answer, verdict = details.answer, Verdict(details.answer)
    numbers, tables, rounded = answer_numbers(answer), [verdict.what_matters()], []
    if answer.adaptive is not None:
        numbers["schedule"] = adaptive.adaptive_numbers(answer.study, answer.adaptive, answer.table)
    if rounding and not answer.adapts:  # an adaptive policy has its table
        numbers["round"] = rounded_numbers(answer, details.rounded)
        rounded = verdict.in_round_numbers(details.rounded)
    if risk_curve:
        optima = _reached(details.risk_curve)
        numbers["risk_curve"] = [optimum_numbers(answer.study, optimum) for optimum in optima]
        tables.append(verdict.risk_curve(optima))
    return Description(
        name=answer.study.name,
        instruction=verdict.instruction(),
        timetable=verdict.policy and verdict.policy.timetable,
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
        accuracy=verdict.accuracy(),
    )


def _reached(curve: Any) -> list[Any]:
    """The optimum under each limit on risk that some policy meets."""
    reached = [index for index, rate in enumerate(curve.cost_rate) if math.isfinite(rate)]
    return [jax.tree.map(lambda leaf: leaf[index], curve) for index in reached]  # noqa: B023


def subject(answer: Answer, own: str) -> str:
    """The policy of the pictures and of a fit's range of cost. The recommended one is called `own`."""
    if answer.adapts:
        return _EVENLY_SPACED
    is_shown = answer.recommended.policy is not None or never_inspects(answer.best, answer.study)
    return own if is_shown else "the best inspection policy"


def sensitive_cost(answer: Answer) -> str:
    """The cost that the sensitivities are of."""
    return f"{_EVENLY_SPACED}'s cost" if answer.adapts else "the best cost"


class Verdict:
    """The parts of the description, each a method. `policy` is the one to follow, if it inspects."""

    def __init__(self, answer: Answer) -> None:
        self.answer, self.words = answer, Wording(answer.study)
        self.options, self.winner = answer.options, answer.recommended
        followed = (answer.table or self.winner).policy
        self.policy = None if followed is None else describe_policy(answer.study, followed, self.words.digits)
        self.repairs = answer.study.problem.repair is not None
        self.setting_titles = ["Interval", self.words.threshold_title(self.repairs), "Cheap ones"]
        self.cost_title = self.words.rate_unit if answer.study.units.money else "Cost rate"

    def instruction(self) -> list[str]:
        if self.policy is not None:
            return self.policy.instruction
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
        own = (
            adaptive.figures(study, best, self.answer.table) if self.answer.adapts else self._fixed_figures()
        )
        return [own[0], adaptive.best_possible(study, self.winner.cost_rate, best.lower_bound), *own[1:]]

    def _fixed_figures(self) -> list[tuple[str, str]]:
        mean_life = self.answer.yardsticks.mean_life
        if self.policy is not None:
            return self.words.figures(self.answer.best.evaluation, mean_life)
        return [
            ("Cost rate", self.words.rate(self.winner.cost_rate)),
            ("Chance of failing in service", chance(self.winner.p_cm)),
            ("Mean life", self.words.time(mean_life)),
        ]

    def accuracy(self) -> str:
        answer = self.answer
        if answer.adaptive is None or not answer.adapts:
            way = f"the {answer.method} method"
            error = (answer.yardsticks if self.policy is None else answer.best.evaluation).error
        elif answer.adaptive.standard_error:
            share = percent(answer.adaptive.standard_error / answer.adaptive.cost_rate, 2)
            return f"The cost rate is simulated, with a standard error of {share}."
        else:
            way, error = "dynamic programming", TOLERANCE
        return f"The cost rate comes from {way}, whose relative error here is about {relative_error(error)}."

    def savings(self) -> list[Saving]:
        rivals = dict(_RIVALS)
        if self.answer.schedule == "staged":
            rivals[self.answer.strategy] = "the best policy with no further gauge"
        elif self.answer.schedule != "periodic" or self.answer.adapts:
            rivals[self.answer.strategy] = _EVENLY_SPACED
        rates = {name: self.options[key].cost_rate for key, name in rivals.items() if key in self.options}
        return [
            Saving(percent(saved / rate), self.words.rate(saved), name)
            for name, rate in rates.items()
            if (saved := rate - self.winner.cost_rate) > 1e-6 * rate
        ]

    def comparison(self) -> TextTable:
        header = [
            "Policy",
            *self.setting_titles,
            *["Repairs"] * self.repairs,
            "Fails",
            self.cost_title,
            "Extra cost",
        ]
        rows = [self._row(option) for option in self.options.values()]
        return TextTable(rows, header, best=list(self.options).index(self.winner.key))

    def _settings(self, policy: Any, optimum: Any) -> Settings:
        """A policy's settings, without those that mean nothing."""
        settings = describe_policy(self.answer.study, policy, self.words.digits).settings
        caveats = [] if optimum is None else caveats_of(optimum, self.answer.study.search)
        if Caveat.NEVER_INSPECTS in caveats:
            return Settings("never", repairs=settings.repairs)
        if {Caveat.IGNORES_READINGS, Caveat.IGNORES_READINGS_TO_REPAIR} & set(caveats):
            return settings._replace(threshold="any")
        return settings

    def _row(self, option: Option) -> list[str]:
        settings, extra = Settings(), ""
        if option.policy is not None:
            settings = self._settings(option.policy, option.optimum)
        elif option.key == "age":
            age = float(self.answer.yardsticks.age)
            settings = Settings(self.words.time(age) if math.isfinite(age) else "never")
        if option.key == self.winner.key:
            extra = "best"
        elif not option.allowed:
            extra = "too risky"
        elif self.winner.cost_rate > 0:
            extra = f"{100 * (option.cost_rate / self.winner.cost_rate - 1):+z,.2f} %"
        shown = settings if self.repairs else settings[:-1]
        return [OPTIONS[option.key], *shown, chance(option.p_cm), figure(option.cost_rate, 4), extra]

    def what_matters(self) -> TextTable:
        rows = [
            [name, meaning, f"{effect:+.3f} %"]
            for name, meaning, effect in self.words.ranked(self.answer.sensitivity)
            if abs(effect) >= _LEAST_EFFECT
        ]
        title = f"What matters: the change in {sensitive_cost(self.answer)} when an input rises by 1 %"
        return TextTable(rows, title=title, left=2)

    def risk_curve(self, optima: list[Any]) -> TextTable:
        rows = [
            [chance(best.evaluation.p_cm), *self._settings(best.policy, best)[:-1], figure(best.cost_rate, 4)]
            for best in optima
        ]
        title = (
            "The cheapest evenly spaced policy for each chance of failing" + ", with no repair" * self.repairs
        )
        return TextTable(rows, ["Fails", *self.setting_titles, self.cost_title], title, left=0)

    def in_round_numbers(self, rounded: RoundPolicy | None) -> list[str]:
        if self.winner.key == "run_to_failure":
            return []
        if rounded is None:
            return ["No policy in round numbers comes within 1 % of the best."]
        exactly = Wording(self.answer.study, AS_TYPED)
        uneven = self.policy is not None and self.answer.schedule != "periodic"
        opening = (
            f"In round numbers, at {self.words.rate(rounded.cost_rate)} ({100 * rounded.extra:z.2f} % more"
            f"{f' than {_EVENLY_SPACED}' * uneven}):"
        )
        if self.winner.key == "age":
            return [opening, f"Replace each unit at the age of {exactly.time(rounded.policy.tau)}."]
        return [opening, *exactly.instruction(rounded.policy)]

    def uncertainty(self) -> list[str]:
        if (spread := self.answer.uncertainty) is None:
            return []
        if isinstance(spread, str):
            return [f"No range can be given for the cost, because {spread}."]
        policy = subject(self.answer, "this policy")
        rivals = list(
            dict.fromkeys(
                model_name(model) for model, ends in self.answer.rivals if not isinstance(ends, str)
            )
        )
        covered = f"The range also covers what fits the readings about as well: {'; '.join(rivals)}."
        return [
            f"The wear was fitted to readings. With 90 % confidence, {policy} costs from "
            f"{figure(spread.low, 4)} to {self.words.rate(spread.high)}.",
            _DOUBTED if self.answer.study.doubts else _CHECKED,
            *[covered] * bool(rivals),
            f"Against the best policy for the true wear, expect it to lose {percent(spread.mean_loss, 2)}, "
            f"and with 90 % confidence no more than {percent(spread.high_loss, 2)}.",
        ]
