"""Numbers and policies in an engineer's words, in the study's units. All of it runs on the host."""

import math
from collections.abc import Mapping
from typing import Any

from jaxcbm._model.endings import Endings
from jaxcbm._model.parts import parts_of
from jaxcbm._model.policy import AnyPolicy
from jaxcbm._model.process import Process
from jaxcbm._model.study import Study
from jaxcbm._postoptimal.sensitivity import exponent_at_fixed_life
from jaxcbm._present.description import TextTable

# Digits enough to give a number back as it was typed.
AS_TYPED = 8
# Below this, a probability's digits would be rounding error.
_LEAST_CHANCE = 1e-9

ENDINGS = {
    "caught_at_once": "Worn, and caught at once by a cheap inspection",
    "caught_late": "Worn, missed, then caught by a cheap inspection",
    "replaced_at_perfect": "Worn, and caught by an accurate inspection",
    "false_alarm": "Sound, but scrapped on a false alarm",
    "failed_unseen": "Failed before a cheap inspection could catch it",
    "failed_after_miss": "Failed after a cheap inspection missed it",
    "failed_in_perfect_stage": "Failed after an accurate inspection passed it",
}
OPTIONS = {
    "S0": "S0, all accurate",
    "SA": "SA, all cheap",
    "SB": "SB, cheap first",
    "delayed": "Later first one",
    "staged": "Gauges in stages",
    "free": "Free schedule",
    "unrepaired": "With no repair",
    "adaptive": "Adaptive",
    "age": "Replace by age",
    "run_to_failure": "Run to failure",
    "in_use": "Policy in use",
}

# Only words known to take an s are given one: "h" and "km" are not.
_COUNTED = {"second", "minute", "hour", "day", "week", "month", "quarter", "year", "cycle", "mile", "shift"}
_INPUTS = {
    "d_cm": "failure level",
    "start": "level of a new unit",
    "interest": "interest rate",
    "spread": "spread between units",
    "clock.growth": "growth of the pace with age",
    "clock.run_in": "extra pace when new",
    "clock.run_in_time": "time to run in",
    "clock.onset": "age of wearing out",
    "clock.power": "sharpness of wearing out",
    "noise.sigma": "cheap inspection's error",
    "noise.bias": "cheap inspection's bias",
    "noise.growth": "growth of that error with wear",
    "costs.imperfect": "cost of a cheap inspection",
    "costs.perfect": "cost of an accurate inspection",
    "costs.preventive": "cost of a planned replacement",
    "costs.corrective": "cost of a failure",
    "costs.downtime": "cost of downtime",
    "repair.price": "cost of a repair",
    "repair.effect": "share of wear that a repair removes",
}


def figure(value: Any, digits: int = 3) -> str:
    """A number with this many significant digits, or all of its whole part."""
    value = float(value)
    if value == 0 or not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    return _trimmed(value, digits - 1 - math.floor(math.log10(abs(value))))


def _trimmed(value: float, decimals: int) -> str:
    text = f"{value:z,.{max(decimals, 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(share: Any, digits: int = 3) -> str:
    """A share as a percentage. One that is nearly all is not rounded up to 100 %."""
    share = float(share)
    if 0.99 < share < 1 - 1e-9:
        digits = max(digits, 1 - math.floor(math.log10(1 - share)))
    return f"{figure(100 * share, digits)} %"


def chance(probability: Any) -> str:
    """A percentage or, for a rare event, "1 in N"."""
    probability = float(probability)
    if probability < _LEAST_CHANCE:
        return "0 %"
    return percent(probability) if probability > 1e-4 else f"1 in {float(f'{1 / probability:.3g}'):,.0f}"


def relative_error(error: Any) -> str:
    """An estimated error as a power of ten, and never below what rounding leaves."""
    return f"{max(error, 1e-15):.0e}"


def likely_endings(endings: Endings) -> list[tuple[str, str, float]]:
    """The name, the meaning and the probability of each ending that can occur."""
    chances = [(name, words, float(getattr(endings, name))) for name, words in ENDINGS.items()]
    return [ending for ending in chances if ending[2] > _LEAST_CHANCE]


def ways_of(gauges: int) -> list[str]:
    """The name of each kind of inspection, where there are so many further gauges."""
    return ["cheap", *(f"gauge {n + 1}" for n in range(gauges)), "accurate"]


def process_name(process: Process) -> str:
    """Its kind, as it stands in a sentence."""
    return process.kind.replace("_", " ").replace("gaussian", "Gaussian").replace("wiener", "Wiener")


def input_name(name: str) -> str:
    """What the number with this dotted name is."""
    head, _, rest = name.partition(".")
    if head == "gauges":
        index, _, rest = rest.partition(".")
        part = {"noise.sigma": "error", "noise.bias": "bias", "noise.growth": "growth of error"}.get(
            rest, rest
        )
        return f"gauge {int(index) + 1}'s {part}"
    return f"wear's {rest}" if head == "process" else _INPUTS.get(name, name)


class Wording:
    """The phrases of one study. Its methods take wear, and speak of the study's own levels."""

    def __init__(self, study: Study, digits: int = 3) -> None:
        self.study, self.digits = study, digits
        unit = study.units.time or "time unit"
        counted = unit.rpartition(" ")[2].lower().removesuffix("s") in _COUNTED or not study.units.time
        self.time_unit = unit.removesuffix("s") if counted else unit
        self.time_units = self.time_unit + "s" * counted
        self.rate_unit = f"{study.units.money} per {self.time_unit}".strip()
        self.past = "above" if study.sign > 0 else "below"

    def time(self, time: Any) -> str:
        number = figure(time, self.digits)
        return f"{number} {self.time_unit if number == '1' else self.time_units}"

    def bare_level(self, wear: Any) -> str:
        """The digits are those of the wear, so that a large starting level does not swallow them."""
        size, level = max(abs(wear), self.study.problem.d_cm / 100), float(self.study.to_level(wear))
        if self.study.start == 0:
            return figure(level, self.digits)
        return _trimmed(level, self.digits - 1 - math.floor(math.log10(size)))

    def level(self, wear: Any) -> str:
        return f"{self.bare_level(wear)} {self.study.units.level}".strip()

    def money(self, amount: Any) -> str:
        return f"{figure(amount, 4)} {self.study.units.money}".strip()

    def rate(self, cost_rate: Any) -> str:
        return f"{figure(cost_rate, 4)} {self.rate_unit}"

    def ranked(self, sensitivity: Mapping[str, Any]) -> list[tuple[str, str, float]]:
        """Each input's dotted name, its meaning and its effect, largest first."""
        # The problem's d_cm is a distance from the starting level.
        meanings = {"d_cm": "wear from new to failure"} if self.study.start else {}
        if (effect := exponent_at_fixed_life(self.study.problem, sensitivity)) is not None:
            sensitivity = {**sensitivity, "process.exponent": effect}
            meanings["process.exponent"] = "wear's exponent, at the same nominal life"
        rows = [(name, meanings.get(name, input_name(name)), float(x)) for name, x in sensitivity.items()]
        return sorted(rows, key=lambda row: -abs(row[2]))

    def instruction(self, policy: AnyPolicy) -> list[str]:
        """What to do, a sentence an item. A free schedule's ages and thresholds are in `timetable`."""
        parts = parts_of(policy)
        if "times" in parts:
            when = f"Inspect at the ages listed, then every {self.time(policy.tau)}"
            threshold = "the level listed"
        else:
            when = f"Inspect every {self.time(policy.tau)}"
            if "first" in parts:
                when = f"Inspect first at {self.time(parts['first'])}, then every {self.time(policy.tau)}"
            threshold = self.level(policy.d_pm)
        sentences = [f"{when}, {_ways(parts)}.", *_at_alarm(parts, f"reading {self.past} {threshold}")]
        if policy.confirm and _runs(parts)[0][1] != _ACCURATE:
            deed = "acting on it" if parts.get("repairs") else "replacing"
            sentences.append(f"Confirm every alarm with an accurate inspection before {deed}.")
        return sentences

    def timetable(self, policy: AnyPolicy) -> TextTable | None:
        """A free schedule's inspections, and None for any other policy."""
        parts = parts_of(policy)
        if "times" not in parts:
            return None
        ways = [way for count, way in _runs(parts) for _ in range(int(min(count, len(parts["times"]))))]
        finer, rows = Wording(self.study, self.digits + 1), []
        for n, (age, wear, way) in enumerate(zip(parts["times"], parts["d_pm"], ways, strict=False), 1):
            short = way.removeprefix("the ").removeprefix("with ").removesuffix(" way")
            rows.append([str(n), short, finer.time(age), self.level(wear)])
        return TextTable(
            rows, ["Inspection", "Way", "At age", self.threshold_title(parts.get("repairs"))], left=2
        )

    def threshold_title(self, repairs: Any) -> str:
        """What heads a column or an axis of thresholds, at which there may be `repairs`."""
        return f"{'Act' if repairs else 'Replace'} {self.past}"

    def figures(self, result: Any, mean_life: float | None = None) -> list[tuple[str, str]]:
        """The facts of an evaluation or a simulation, as labels and values."""
        problem = self.study.problem
        service = f"{self.time(result.length * result.availability)} on average"
        if mean_life is not None:
            share = result.length * result.availability / mean_life
            used = (
                f"{figure(share)} times"
                if result.n_repairs and share > 1
                else f"{percent(min(share, 1), 2)} of"
            )
            service += f", {used} its mean life of {self.time(mean_life)}"
        rows = [
            ("Cost rate", self.rate(result.cost_rate) + (", with interest" if problem.interest else "")),
            ("Chance of failing in service", chance(result.p_cm)),
            ("A unit serves", service),
        ]
        counts = [round(float(count), 6) for count in (result.n_imperfect, result.n_perfect)]
        if any(counts):
            rows.append(("Inspections of a unit", "{} cheap and {} accurate".format(*map(figure, counts))))
        if result.n_repairs:
            rows.append(("Repairs of a unit", f"{figure(result.n_repairs)} on average"))
        if problem.hidden_failures:
            rows.append(("Availability", percent(result.availability, 4)))
        if problem.interest:
            rows.append(("Present cost", self.money(result.cost_rate / problem.interest)))
        return rows


_ACCURATE = "the accurate way"


def _at_alarm(parts: dict[str, Any], reading: str) -> list[str]:
    if not (repairs := parts.get("repairs")):
        return [f"Replace at a {reading}."]
    if math.isinf(repairs):
        return [f"Repair at every {reading}.", "Replace a unit only when it fails."]
    times = {1: "once", 2: "twice"}.get(repairs, f"{repairs} times")
    return [
        f"Repair at a {reading}.",
        f"When a unit has been repaired {times}, replace it at the next such reading.",
    ]


def _runs(parts: dict[str, Any]) -> list[tuple[float, str]]:
    """How many inspections are made in each way that is used. The last count is infinite."""
    stages = [(count, f"with gauge {index}") for index, count in enumerate(parts.get("stages", []), 1)]
    runs = [run for run in [(parts["m"], "the cheap way"), *stages, (math.inf, _ACCURATE)] if run[0]]
    return runs[: [count for count, _ in runs].index(math.inf) + 1]


def _inspections(count: float, index: int) -> str:
    return "inspection" if count == 1 else f"{count:.15g}" + ("" if index else " inspections")


def _ways(parts: dict[str, Any]) -> str:
    *early, (_, last) = _runs(parts)
    if not early:
        return f"always {last}"
    phrases = [
        f"{way} for the {'next' if index else 'first'} {_inspections(count, index)}"
        for index, (count, way) in enumerate(early)
    ]
    return f"{', '.join(phrases)}, then {last}"
