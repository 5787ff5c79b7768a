"""An answer in words. The terminal and the page say the same things, from here."""

import math
from typing import Any

from jaxcbm._model.parts import parts_of
from jaxcbm._model.policy import AnyPolicy
from jaxcbm._model.search import Choices
from jaxcbm._optimize.surface import RoundPolicy
from jaxcbm._present.answer import Answer, Option
from jaxcbm._present.wording import OPTIONS, Wording, chance, figure, percent

_RIVALS = {
    "in_use": "the policy in use",
    "run_to_failure": "running to failure",
    "age": "the best replacement by age",
}


class Verdict:
    def __init__(self, answer: Answer) -> None:
        self.answer, self.words = answer, Wording(answer.study)
        self.options, self.winner = answer.options, answer.recommended
        self.inspects = self.winner.policy is not None

    def instruction(self) -> list[str]:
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

    def timetable(self) -> list[list[str]]:
        return [] if self.winner.policy is None else self.words.timetable(self.winner.policy)

    def figures(self) -> list[tuple[str, str]]:
        mean_life = self.answer.yardsticks.mean_life
        if self.inspects:
            return self.words.figures(self.answer.best.evaluation, mean_life)
        return [
            ("Cost rate", self.words.rate(self.winner.cost_rate)),
            ("Chance of failing in service", chance(self.winner.p_cm)),
            ("Mean life", self.words.time(mean_life)),
        ]

    def savings(self) -> list[tuple[str, str, str]]:
        """Against each alternative: the share saved, the rate saved, and its name."""
        rivals = dict(_RIVALS)
        if self.answer.schedule != "periodic":
            plain = (
                "policy with no further gauge" if self.answer.schedule == "staged" else "evenly spaced policy"
            )
            rivals[self.answer.strategy] = f"the best {plain}"
        rows = []
        for key, name in rivals.items():
            rival = self.options.get(key)
            if (
                rival is not None
                and (saved := rival.cost_rate - self.winner.cost_rate) > 1e-6 * rival.cost_rate
            ):
                rows.append((percent(saved / rival.cost_rate), self.words.rate(saved), name))
        return rows

    def comparison(self) -> list[list[str]]:
        """A header, and a row for each option."""
        header = ["Policy", "Interval", f"Replace {self.words.past}", "Cheap ones", "Fails"]
        header += [self.words.rate_unit if self.answer.study.units.money else "Cost rate", "Extra cost"]
        return [header, *map(self._row, self.options.values())]

    def settings(self, policy: AnyPolicy, optimum: Any = None) -> list[str]:
        """A policy's interval, threshold and number of cheap inspections, without those that mean nothing."""
        if optimum is not None and self.never_inspects(optimum):
            return ["never", "", ""]
        parts = parts_of(policy)
        interval = "uneven" if "times" in parts else self.words.time(parts["tau"])
        threshold = "varies" if "times" in parts else self.words.level(parts["d_pm"])
        if optimum is not None and self._ignores_readings(optimum):
            threshold = "any"
        return [interval, threshold, "all" if math.isinf(parts["m"]) else str(parts["m"])]

    def _row(self, option: Option) -> list[str]:
        settings, extra, answer = ["", "", ""], "", self.answer
        if option.policy is not None:
            optima = {answer.schedule: answer.best, **answer.periodic.strategies}
            settings = self.settings(option.policy, optima.get(option.key))
        elif option.key == "age":
            age = float(answer.yardsticks.age)
            settings[0] = self.words.time(age) if math.isfinite(age) else "never"
        if option.key == self.winner.key:
            extra = "best"
        elif not option.allowed:
            extra = "too risky"
        elif self.winner.cost_rate > 0:
            extra = f"{100 * (option.cost_rate / self.winner.cost_rate - 1):+z,.2f} %"
        return [OPTIONS[option.key], *settings, chance(option.p_cm), figure(option.cost_rate, 4), extra]

    def matters(self) -> list[tuple[str, str, float]]:
        """Each input's dotted name, its meaning and its effect, largest first."""
        ranked = sorted(self.answer.sensitivity.items(), key=lambda item: -abs(item[1]))
        return [(name, self.words.input_name(name), float(effect)) for name, effect in ranked]

    def in_round_numbers(self, rounded: RoundPolicy | None) -> list[str]:
        if self.winner.key == "run_to_failure":
            return []
        if rounded is None:
            return ["No policy in round numbers comes within 1 % of the best."]
        exactly, uneven = (
            Wording(self.answer.study, digits=8),
            self.inspects and self.answer.schedule != "periodic",
        )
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
        return [
            f"The wear was fitted to readings. With 90 % confidence, {subject} costs from "
            f"{figure(spread.low, 4)} to {self.words.rate(spread.high)}.",
            f"Against the best policy for the true wear, expect it to lose {percent(spread.mean_loss, 2)}, "
            f"and with 90 % confidence no more than {percent(spread.high_loss, 2)}.",
        ]

    def notes(self) -> list[str]:
        """What limits the answer."""
        answer, notes = self.answer, []
        if (limit := answer.study.search.max_failure_probability) is not None:
            binds = (
                "It decides the answer" if self.winner.p_cm > 0.99 * limit else "The answer lies within it"
            )
            binds = binds if self.winner.allowed else "No policy was found that meets it"
            notes.append(f"The chance of failing in service is limited to {chance(limit)}. {binds}.")
        caveats: dict[str, list[str]] = {}
        for key, optimum in answer.periodic.strategies.items():
            for caveat in self._caveats(optimum) if key in self.options else []:
                caveats.setdefault(caveat, []).append(key)
        notes += [f"{', '.join(keys)}: {caveat}" for caveat, keys in caveats.items()]
        if answer.schedule != "periodic" and not answer.best.converged:
            notes.append(
                f"The {answer.schedule} schedule did not fully converge; a slightly better one may exist."
            )
        if answer.study.problem.gauges and getattr(answer.best.policy, "stages", None) is None:
            notes.append("The study's gauges are not used: only a staged schedule uses them.")
        if answer.method != "exact":
            notes.append(f"These costs are those of the {answer.method} method, which is an approximation.")
        return notes

    def never_inspects(self, optimum: Any) -> bool:
        inspections = optimum.evaluation.n_imperfect + optimum.evaluation.n_perfect
        return inspections < 1e-6 and self.answer.study.search.tau is None

    def _ignores_readings(self, optimum: Any) -> bool:
        return optimum.d_pm_bound < 0 and self.answer.study.search.d_pm is None

    def _caveats(self, optimum: Any) -> list[str]:
        policy, search, notes = optimum.policy, self.answer.study.search, []
        if self.never_inspects(optimum):
            return ["the best is never to inspect, which is running to failure."]
        if optimum.tau_bound and not _is_fixed(search.tau):
            end, way = ("longest", "less") if optimum.tau_bound > 0 else ("shortest", "more")
            notes.append(
                f"the interval lies on a bound: {self.words.time(policy.tau)} is the {end} searched, "
                f"and inspecting {way} often may cost less."
            )
        if self._ignores_readings(optimum):
            notes.append("the best is to replace at the first inspection whatever the reading, as if by age.")
        elif optimum.d_pm_bound and not _is_fixed(search.d_pm):
            end, way = ("latest", "later") if optimum.d_pm_bound > 0 else ("earliest", "earlier")
            notes.append(
                f"the threshold lies on a bound: {self.words.level(policy.d_pm)} is the {end} searched, "
                f"and replacing {way} may cost less."
            )
        if not optimum.converged:
            notes.append("the search did not fully converge; a slightly better policy may exist.")
        return notes


def _is_fixed(choices: Choices | None) -> bool:
    return choices is not None and min(choices) == max(choices)
