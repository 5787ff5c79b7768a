"""Readings sorted into each unit's history of wear, and checked for what no wear process explains."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.arrays import as_numbers, as_times, as_units
from jaxcbm._model.record import FINITE, NOT_NEGATIVE, require
from jaxcbm._model.series import jumps_back
from jaxcbm._model.study import sign_of

BY_HAND = "give the new one its own name and ages"


@dataclasses.dataclass(frozen=True)
class Histories:
    """The readings that carry information, by unit and then by age.

    Attributes:
        wear: The reading's distance from `start`, in the `direction` of wear.
        first: Whether it is its unit's first.
        free: Whether it is the first of a unit that has a starting level of its own.
        source: Its index in the input, which `place` puts into words.
        rounding: The step that readings are rounded to, if the likelihood must allow for it, or else 0.
        count: How many readings were used, with those that only gave the `start`. So for `units`.
    """

    unit: np.ndarray
    age: np.ndarray
    wear: np.ndarray
    first: np.ndarray
    free: np.ndarray
    source: np.ndarray
    place: Callable[[int], str]
    names: list[Any]
    start: float
    direction: str
    rounding: float
    count: int
    units: int
    notes: tuple[str, ...]

    @property
    def before(self) -> np.ndarray:
        """The age at the previous reading, and 0 for the first."""
        return np.where(self.first, 0, np.roll(self.age, 1))

    @property
    def increment(self) -> np.ndarray:
        """The wear since the previous reading, or since the start. It is 0 where that is `free`."""
        return np.where(self.free, 0, self.wear - np.where(self.first, 0, np.roll(self.wear, 1)))

    @property
    def level(self) -> np.ndarray:
        """The readings on the user's scale."""
        return self.start + sign_of(self.direction) * self.wear

    def describe_step(self, at: int, verb: str) -> str:
        """The start of a message about one reading and the one before."""
        was = "the start" if self.first[at] else self.place(self.source[at - 1])
        earlier = self.start if self.first[at] else self.level[at - 1]
        return (
            f"{self.place(self.source[at])}: unit {self.names[self.unit[at]]!r} {verb} from "
            f"{earlier:.10g} ({was}) to {self.level[at]:.10g}"
        )


def histories_of(
    time: Any,
    value: Any,
    unit: Any = None,
    *,
    start: float | None = None,
    direction: str | None = None,
    rounding: float | None = None,
    sigma: float | None = None,
    place: Callable[[int], str] = "index {}".format,
    after_jump: np.ndarray | None = None,
) -> Histories:
    """Sort and check readings. The other arguments are those of `fit`.

    Args:
        place: Puts a reading's index into words.
        after_jump: Marks first readings whose age is only estimated. Wear is counted from them.
    """
    start = optional_number("start", start, FINITE)
    rounding = optional_number("rounding", rounding, NOT_NEGATIVE)
    (times, kind), levels = as_times(time), as_numbers("value", value)
    units, names = as_units(unit, len(times))
    if not len(times) == len(levels) == len(units):
        lengths = f"{len(times)}, {len(levels)} and {len(units)}"
        raise InputError(f"time, value and unit must be equally long, not {lengths}")
    source, notes = _usable(times, levels, units, names, place, ages=kind != "dates")
    units, age, level = units[source], times[source], levels[source]
    first = np.diff(units, prepend=-1) != 0
    if kind == "dates":
        age = age - age[first][np.cumsum(first) - 1]
        notes.append("Ages are days since each unit's first reading.")

    # Equal readings at age 0 are the nominal start. Unequal ones place each unit on its own.
    is_rough = np.zeros(len(times), bool) if after_jump is None else after_jump
    new = level[(age == 0) & ~is_rough[source]]
    is_nominal = len(set(new)) == 1 and (len(new) > 1 or new[0] == (start or 0))
    if is_nominal and start is not None and not np.isclose(start, new[0], rtol=1e-9, atol=0):
        raise InputError(f"`start` is {start:.10g}, but every unit reads {new[0]:.10g} at age 0")
    is_assumed = start is None and not len(new)
    is_shared = is_nominal or is_assumed or start is not None
    if start is None:
        start = float(new[0] if is_nominal else np.mean(new) if len(new) else 0)
    if is_assumed:
        notes.append(
            "No unit was read at age 0, so wear is counted from 0. If a new one reads otherwise, give "
            "`start`."
        )
    elif not is_shared:
        notes.append(
            f"Each unit's wear is counted from its own first reading. New ones read {start:.6g} on average."
        )
    sizes = len(source), int(np.count_nonzero(first))
    if is_nominal:
        source, units, level, age = (part[age > 0] for part in (source, units, level, age))
        first = np.diff(units, prepend=-1) != 0
    free = (age == 0) | is_rough[source] if is_shared else first
    if (steps := np.count_nonzero(~free)) < 3:
        raise InputError(f"a fit needs at least 3 readings beyond the starting level, and there are {steps}")

    direction = _direction(level - start, first, free, direction, is_assumed)
    wear = sign_of(direction) * (level - start)
    histories = Histories(
        units,
        age,
        wear,
        first,
        free,
        source,
        place,
        names,
        start,
        direction,
        rounding or 0.0,
        *sizes,
        tuple(notes),
    )
    if rounding is None and np.any(histories.increment[~free] == 0):
        histories = dataclasses.replace(histories, rounding=_rounding(level))
    _refuse_replacements(histories, sigma)
    return histories


def optional_number(name: str, value: Any, rule: Any) -> float | None:
    """One checked number, or None."""
    if value is None:
        return None
    require(name, value, rule)
    if np.ndim(value):
        raise InputError(f"{name} must be one number, not of shape {np.shape(value)}")
    return float(value)


def _usable(
    time: np.ndarray,
    level: np.ndarray,
    unit: np.ndarray,
    names: list[Any],
    place: Callable[[int], str],
    ages: bool,
) -> tuple[np.ndarray, list[str]]:
    """The readings' indices by unit and time, without the missing and the doubled, and notes on those."""
    present = ~np.isnan(level)
    faults = {
        "the reading is not a finite number": ~(np.abs(level) < 1e100),
        "the reading has no finite time": ~(np.abs(time) < 1e100),
        "the reading has no unit": unit < 0,
        "the age is negative": (time < 0) & ages,
    }
    for cause, wrong in faults.items():
        if np.any(wrong & present):
            raise InputError(f"{place(int(np.argmax(wrong & present)))}: {cause}")
    order = np.lexsort((time, unit))
    order = order[present[order]]
    if not len(order):
        raise InputError("there are no readings")
    doubled = np.r_[False, (np.diff(unit[order]) == 0) & (np.diff(time[order]) == 0)]
    for at in np.flatnonzero(doubled & (np.diff(level[order], prepend=0) != 0))[:1]:
        this, other = order[at], order[at - 1]
        raise InputError(
            f"{place(this)}: unit {names[unit[this]]!r} has two values for one time, {level[this]:.10g} "
            "here and "
            f"{level[other]:.10g} at {place(other)}; keep one"
        )
    skipped = {"with no value": int(np.sum(~present)), "given twice": int(doubled.sum())}
    return order[~doubled], [
        f"Skipped {n:,} reading{'s' * (n != 1)} {why}." for why, n in skipped.items() if n
    ]


def _direction(
    offset: np.ndarray, first: np.ndarray, free: np.ndarray, given: str | None, is_assumed: bool
) -> str:
    """The side of the start that the readings lie on. Their trend within units must not contradict it."""
    within = offset - offset[first][np.cumsum(first) - 1]
    side = np.mean(np.where(free[first][np.cumsum(first) - 1], within, offset))
    if side == 0:
        raise InputError("the readings show no wear: on average they stay at the starting level")
    direction = "rising" if side > 0 else "falling"
    steps = np.diff(offset, prepend=0)[~first]
    doubt = 3 * np.std(steps) / np.sqrt(np.count_nonzero(first)) if len(steps) > 3 else np.inf
    if np.mean(within) * np.sign(side) < -doubt or (given is not None and sign_of(given) * side < 0):
        if is_assumed:
            raise InputError(
                "no unit was read at age 0, and the readings do not move away from 0; give `start`, the "
                "level of a "
                "new unit"
            )
        if given is not None and given != direction:
            raise InputError(
                f"`direction` is {given!r}, but the readings are {direction} from the starting level"
            )
        raise InputError("the readings move toward the starting level, not away from it; check `start`")
    return direction


def _rounding(level: np.ndarray) -> float:
    """The coarsest step that all readings lie on."""
    distinct = np.unique(level)
    gaps = np.diff(distinct)
    if not len(gaps):
        raise InputError("the readings show no wear: they are all the same")
    for decimals in range(10):
        scaled = gaps * 10.0**decimals
        if scaled.max() < 1e9 and np.all(np.abs(scaled - np.rint(scaled)) < 1e-5) and scaled.max() > 0.5:
            return float(np.gcd.reduce(np.rint(scaled).astype(np.int64)) / 10**decimals)
    return float(max(gaps.min(), 1e-9 * np.ptp(distinct)))


def _refuse_replacements(histories: Histories, sigma: float | None) -> None:
    steps = np.flatnonzero(~histories.free)
    span, increment, wear = (
        part[steps] for part in (histories.age - histories.before, histories.increment, histories.wear)
    )
    whole = np.median(np.maximum.reduceat(histories.wear, np.flatnonzero(histories.first)))
    jumps = jumps_back(span, increment, wear, whole, max(histories.rounding, 2**0.5 * (sigma or 0)))
    for at in steps[jumps & ~histories.first[steps]][:1]:
        raise InputError(
            f"{histories.describe_step(at, 'jumps back')}; if it was replaced, {BY_HAND}; if a reading is "
            "wrong, remove it; if the gauge is that noisy, give `sigma`"
        )
