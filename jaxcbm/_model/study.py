"""A problem together with the user's names, units and scale."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._model.clock import CLOCKS, Clock
from jaxcbm._model.covariates import Covariate
from jaxcbm._model.evidence import Evidence
from jaxcbm._model.evidence import FitCovariance as FitCovariance
from jaxcbm._model.policy import AnyPolicy
from jaxcbm._model.problem import Problem, Repair
from jaxcbm._model.record import FINITE, Real, require, suggest
from jaxcbm._model.search import Search as Search

DIRECTIONS = {"rising": 1.0, "falling": -1.0}
_REPAIR_NAMES = ("repair.price", "repair.effect")
_UNCHECKED = (
    "The model was not checked against the readings that it was fitted to. Fit again to have it checked."
)


class Units(NamedTuple):
    """Labels for the answers. Nothing is converted."""

    time: str = ""
    level: str = ""
    money: str = ""


@dataclasses.dataclass(frozen=True)
class Study:
    """A problem, and how its wear shows on the user's own indicator.

    The `problem` always holds wear that rises from 0. The indicator reads `start` on a new unit, and moves
    in `direction` by the amount of wear. A *level* is a value of the indicator.

    Attributes:
        problem: What `optimize` and the other functions take.
        name: A title for the answers.
        units: The labels `time`, `level` and `money`. Nothing is converted.
        start: The level of a new unit.
        direction: "rising" or "falling".
        fit: The `names` and the `covariance` of the numbers that were fitted to readings, if any were.
        policy: The policy in use, if the study names one. Its thresholds are levels.
        search: The limits on a search for the best policy. Its thresholds are levels too.
        covariates: The conditions that set the pace, each with the value that the problem stands for.
        evidence: What the fit found in the readings: its doubts, the rival models, and the readings.

    Raises:
        InputError: If `start` or `direction` is invalid, or the policy's stages do not match the gauges.

    Example:
        >>> wear = cbm.example("blade").problem.replace(d_cm=4)
        >>> wall = cbm.Study(wear, start=12, direction="falling")
        >>> print(f"It fails at {wall.d_cm:g} mm.")
        It fails at 8 mm.
    """

    problem: Problem
    name: str = ""
    units: Units = dataclasses.field(default_factory=Units)
    start: Real = 0.0
    direction: str = "rising"
    fit: FitCovariance | None = None
    policy: AnyPolicy | None = None
    search: Search = dataclasses.field(default_factory=Search)
    covariates: tuple[Covariate, ...] = ()
    evidence: Evidence | None = None

    def __post_init__(self) -> None:
        require("start", self.start, FINITE)
        sign_of(self.direction)
        stages, gauges = getattr(self.policy, "stages", None), self.problem.gauges
        if stages is not None and len(stages) != len(gauges):
            raise InputError(f"stages needs one number for each gauge: {len(gauges)}, not {len(stages)}")

    @property
    def sign(self) -> float:
        """1 for a rising indicator, and -1 for a falling one."""
        return sign_of(self.direction)

    @property
    def d_cm(self) -> Real:
        """The level at which a unit fails."""
        return self.to_level(self.problem.d_cm)

    @property
    def doubts(self) -> tuple[str, ...]:
        """What speaks against a fitted model, in sentences. Of many failure levels, the furthest counts."""
        starts, wears = np.broadcast_arrays(self.start, self.problem.d_cm)
        start, wear = float(starts.flat[wears.argmax()]), float(wears.max())
        if self.evidence is None:
            found: tuple[str, ...] = () if self.fit is None else (_UNCHECKED,)
        else:
            found = self.evidence.findings(start, start + self.sign * wear)
        return found + tuple(
            f"The study is for {each.column} = {each.at:.6g}, and the readings cover only "
            f"{each.seen[0]:.6g} to {each.seen[1]:.6g}. The pace there is extrapolated by the {each.law} law."
            for each in self.covariates
            if each.seen is not None and not each.seen[0] <= float(each.at) <= each.seen[1]
        )

    def to_level(self, wear: Real) -> Real:
        """What the indicator shows at this wear.

        Args:
            wear: An amount of wear, such as the threshold of an optimum. It may be an array.

        Returns:
            The level that lies this far from `start`, in the `direction` of wear.

        Example:
            >>> wall = cbm.Study(cbm.example("blade").problem, start=30, direction="falling")
            >>> wall.to_level(16)
            14.0
        """
        return self.start + self.sign * wear

    def to_wear(self, level: Real) -> Real:
        """The wear at which the indicator shows this level.

        Args:
            level: A value of the indicator, such as a reading. It may be an array.

        Returns:
            Its distance from `start`, in the `direction` of wear.

        Example:
            >>> wall = cbm.Study(cbm.example("blade").problem, start=30, direction="falling")
            >>> wall.to_wear(14)
            16.0
        """
        return self.sign * (level - self.start)

    def policy_in_levels(self, policy: AnyPolicy) -> AnyPolicy:
        """A policy of the `problem`, with its thresholds as the indicator shows them.

        Args:
            policy: A policy whose thresholds are amounts of wear, such as an optimum's.

        Returns:
            A copy whose thresholds are levels.

        Example:
            >>> wall = cbm.Study(cbm.example("blade").problem, start=30, direction="falling")
            >>> wall.policy_in_levels(cbm.Policy(tau=5, d_pm=16, m=5)).d_pm
            14.0
        """
        return policy.replace(d_pm=self.to_level(policy.d_pm))

    def policy_in_wear(self, policy: AnyPolicy) -> AnyPolicy:
        """A policy whose thresholds are levels, as the `problem` needs it.

        Args:
            policy: A policy whose thresholds are values of the indicator.

        Returns:
            A copy whose thresholds are amounts of wear.

        Example:
            >>> wall = cbm.Study(cbm.example("blade").problem, start=30, direction="falling")
            >>> wall.policy_in_wear(cbm.Policy(tau=5, d_pm=14, m=5)).d_pm
            16.0
        """
        return policy.replace(d_pm=self.to_wear(policy.d_pm))

    @property
    def policy_in_use(self) -> AnyPolicy:
        """The study's `policy`, as the `problem` needs it."""
        if self.policy is None:
            raise InputError("the study has no [policy] table")
        return self.policy_in_wear(self.policy)

    def search_arguments(self) -> dict[str, Any]:
        """What `search` sets, but for its `schedule`, as keywords of `optimize`. Thresholds are wear.

        Returns:
            The keywords, which are none if the study has no `[search]` table.

        Example:
            >>> cbm.example("blade").search_arguments()
            {}
        """
        arguments = {name: value for name, value in self.search.given().items() if name != "schedule"}
        if (levels := self.search.d_pm) is not None:
            wear = sorted(map(self.to_wear, levels))
            arguments["d_pm"] = tuple(wear) if isinstance(levels, tuple) else wear
        return arguments

    def values(self) -> dict[str, Real]:
        """Every number by its dotted name, with `d_cm` and biases on the indicator, as in the file.

        Returns:
            The numbers that are set, by the names that `replace` takes.

        Example:
            >>> print(cbm.example("blade").values()["process.rate"])
            1.147
        """
        values = {
            name: self.sign * value if _is_bias(name) else value for name, value, _ in self.problem.numbers()
        }
        return {**values, "d_cm": self.d_cm, "start": self.start}

    def replace(self, changes: Mapping[str, Any] | None = None, /, **fields: Any) -> Self:
        """A checked copy with other numbers, which are on the indicator's scale, as in a study file.

        Args:
            changes: New values by dotted name, such as "noise.sigma". They may be arrays.
            **fields: The same, for names with no dot.

        Returns:
            The new study. If only `start` changes, the failure level stays where it is.

        Raises:
            InputError: If a name is unknown, or a value is out of range.

        Example:
            >>> study = cbm.example("blade").replace({"noise.sigma": 2}, start=5)
            >>> study.d_cm, study.problem.d_cm
            (20.0, 15.0)
        """
        changes = {**(changes or {}), **fields}
        if unknown := [name for name in changes if name not in self.number_names()]:
            raise InputError(f"there is no number {unknown[0]!r}; {suggest(unknown[0], self.number_names())}")
        for name in filter(_is_bias, changes):
            if changes[name] is not None:
                require(name, changes[name], FINITE)
                changes[name] = self.sign * changes[name]
        if self.problem.clock is None:
            numbers = {name: changes.pop(name) for name in list(changes) if name.startswith("clock.")}
            changes["clock"] = _new_clock(numbers) if numbers else None
        if self.problem.repair is None:
            numbers = {name: changes.pop(name) for name in _REPAIR_NAMES if name in changes}
            changes["repair"] = _new_repair(numbers) if numbers else None
        moved = "d_cm" in changes or "start" in changes
        start = changes.pop("start", self.start)
        if moved:
            changes["d_cm"] = wear_at_failure(changes.get("d_cm", self.d_cm), start, self.direction)
        return dataclasses.replace(self, problem=self.problem.replace(changes), start=start)

    def number_names(self) -> list[str]:
        """The dotted names that `replace` takes, including optional numbers that are not set.

        Returns:
            The names, of which the first is "start".

        Example:
            >>> "noise.bias" in cbm.example("blade").number_names()
            True
        """
        clocks = [name for kind in CLOCKS.values() for name in _clock_names(kind) if not self.problem.clock]
        return [
            "start",
            *_number_names(self.problem, ""),
            *clocks,
            *(() if self.problem.repair else _REPAIR_NAMES),
        ]


def sign_of(direction: object) -> float:
    """1 for "rising" and -1 for "falling"."""
    if not isinstance(direction, str) or direction not in DIRECTIONS:
        raise InputError(f"direction cannot be {direction!r}; {suggest(str(direction), DIRECTIONS)}")
    return DIRECTIONS[direction]


def wear_at_failure(d_cm: Real, start: Real, direction: str) -> Real:
    """The distance from the starting level to the failure level, which must lie ahead."""
    require("d_cm", d_cm, FINITE)
    require("start", start, FINITE)
    wear = sign_of(direction) * (d_cm - start)
    if np.any(behind := np.asarray(wear) <= 0):
        d_cm, start = (np.broadcast_to(value, behind.shape)[behind].flat[0] for value in (d_cm, start))
        side = "above" if direction == "rising" else "below"
        raise InputError(
            f"d_cm must be {side} the starting level of {start:.12g} while direction is {direction!r}, "
            f"not {d_cm:.12g}"
        )
    return wear


def _clock_names(kind: type[Clock]) -> list[str]:
    return [f"clock.{field.name}" for field in dataclasses.fields(kind)]


def _new_clock(numbers: Mapping[str, Real]) -> Clock:
    """The clock of the kind that has just these numbers, by dotted name."""
    for kind in CLOCKS.values():
        if set(names := _clock_names(kind)) == set(numbers):
            try:
                return kind(*(numbers[name] for name in names))
            except InputError as error:
                raise InputError(f"clock.{error}") from None
    choices = "; or ".join(", ".join(_clock_names(kind)) for kind in CLOCKS.values())
    raise InputError(f"the study has no clock, so {', '.join(numbers)} cannot stand alone; give {choices}")


def _new_repair(numbers: Mapping[str, Real]) -> Repair:
    if len(numbers) < len(_REPAIR_NAMES):
        raise InputError(f"the study has no repair, so give both {' and '.join(_REPAIR_NAMES)}")
    try:
        return Repair(*(numbers[name] for name in _REPAIR_NAMES))
    except InputError as error:
        raise InputError(f"repair.{error}") from None


def _is_bias(name: str) -> bool:
    return name.endswith("noise.bias")


def _number_names(record: Any, prefix: str) -> list[str]:
    names = []
    for field in dataclasses.fields(record):
        name, value = prefix + field.name, getattr(record, field.name)
        if "constraint" in field.metadata:
            names.append(name)
        elif isinstance(value, tuple):
            names += [part for at, item in enumerate(value) for part in _number_names(item, f"{name}.{at}.")]
        elif value is not None:
            names += _number_names(value, f"{name}.")
    return names
