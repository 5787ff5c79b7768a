"""Readings sorted into each unit's history of wear, and checked for what no wear process explains."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.arrays import as_numbers, as_times, as_units
from jaxcbm._inference.smoothness import rough_sample
from jaxcbm._inference.visits import (
    BY_HAND,
    Rows,
    counted,
    marks,
    visit_means,
    with_failures,
    without_duplicates,
)
from jaxcbm._model.record import FINITE, NOT_NEGATIVE, require
from jaxcbm._model.series import Series, jumps_back, step_scatter
from jaxcbm._model.study import sign_of, wear_at_failure

# A shot this many of the steps' robust deviations from its visit's mean is not of the same spot.
_SHOT_DEVIATIONS, _LEAST_STEPS = 6.0, 8


@dataclasses.dataclass(frozen=True)
class Histories:
    """The readings that carry information, by unit and then by age. A visit's shots are one, their mean.

    Attributes:
        wear: The reading's distance from `start`, in the `direction` of wear.
        first: Whether it is its unit's first.
        free: Whether it is the first of a unit that has a starting level of its own.
        source: Its index in the input, which `place` puts into words.
        rounding: The step that readings are rounded to, if the likelihood must allow for it, or else 0.
        count: How many readings were used, with those that only gave the `start` or were thinned out. So for
            `units`.
        shots: How many shots each is the mean of.
        shot_squares: The sum of the shots' squares about those means.
        limits: The censored readings and the failures, which are not among the rest.
        is_nominal: Whether `start` is a size that all units show at age 0, which may be only the drawing's.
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
    shots: np.ndarray
    shot_squares: float
    limits: Rows
    is_nominal: bool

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

    def all_rows(self) -> tuple[Rows, np.ndarray, np.ndarray]:
        """The readings and the `limits` together, with wear for their level, and their `free` and `shots`."""
        sign, limits, count = sign_of(self.direction), self.limits, len(self.limits.age)
        limits = limits._replace(level=sign * (limits.level - self.start), side=sign * limits.side)
        read = Rows(self.unit, self.age, self.wear, 0 * self.wear, np.zeros_like(self.free), self.source)
        rows = Rows(*map(np.concatenate, zip(read, limits, strict=True)))
        order = np.lexsort((rows.age, rows.unit))
        free, shots = np.r_[self.free, np.zeros(count, bool)], np.r_[self.shots, np.ones(count)]
        return rows.only(order), free[order], shots[order]

    def with_own_starts(self, offset: float) -> Self:
        """The same readings, of units whose own starts lie about this much wear past the nominal one."""
        start = self.start + sign_of(self.direction) * offset
        return dataclasses.replace(
            self, start=start, wear=self.wear - offset, free=self.first, is_nominal=False
        )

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
    censored: Any = None,
    failed: Any = None,
    d_cm: float | None = None,
    place: Callable[[int], str] = "index {}".format,
    after_jump: np.ndarray | None = None,
) -> Histories:
    """Sort and check readings. The other arguments are those of `fit`.

    Args:
        place: Puts a reading's index into words.
        after_jump: Marks first readings whose age is only estimated. Wear is counted from them.
    """
    given_start, d_cm = optional_number("start", start, FINITE), optional_number("d_cm", d_cm, FINITE)
    rounding = optional_number("rounding", rounding, NOT_NEGATIVE)
    rows, names, notes = _sorted_rows(time, value, unit, censored, failed, place)
    rows, on_duplicates = without_duplicates(rows)
    rows, on_failures = with_failures(rows, d_cm, names, place)
    notes += on_duplicates + on_failures
    read, limits = rows.only(rows.side == 0), rows.only(rows.side != 0)
    rough = np.flatnonzero(() if after_jump is None else after_jump)

    # Equal readings at age 0 are the nominal start. Unequal ones place each unit on its own.
    new = read.level[(read.age == 0) & ~np.isin(read.source, rough)]
    is_nominal = len(set(new)) == 1 and (len(new) > 1 or new[0] == (given_start or 0))
    is_assumed = given_start is None and not len(new)
    is_shared = is_nominal or is_assumed or given_start is not None
    start = _start(new, given_start, is_nominal=is_nominal)
    if is_assumed:
        notes.append(
            "No unit was read at age 0, so wear is counted from 0. If a new one reads otherwise, give "
            "`start`."
        )
    elif not is_shared:
        notes.append(
            f"Each unit's wear is counted from its own first reading. New ones read {start:.6g} on average."
        )
    read = read.only((read.age > 0) | (not is_nominal))
    read, on_smoothness = _thinned(read)
    visits, shots, errors = visit_means(read)
    first = visits.first
    is_own = (visits.age == 0) | np.isin(visits.unit, read.unit[np.isin(read.source, rough)])
    free = first & (is_own | (not is_shared))
    if (steps := np.count_nonzero(~free)) < 3:
        raise InputError(f"a fit needs at least 3 readings beyond the starting level, and there are {steps}")

    # A limit tells of the wear only once the unit's start is known.
    known_from = np.full(len(names), 0 if is_shared else np.inf)
    known_from[visits.unit[free]] = visits.age[free]
    is_telling = limits.age > known_from[limits.unit]
    direction = _direction(visits.level - start, first, free, direction, is_assumed)
    histories = Histories(
        unit=visits.unit,
        age=visits.age,
        wear=sign_of(direction) * (visits.level - start),
        first=first,
        free=free,
        source=visits.source,
        place=place,
        names=names,
        start=start,
        direction=direction,
        rounding=rounding or 0.0,
        count=len(rows.unit) - int(np.count_nonzero(~is_telling)),
        units=int(np.count_nonzero(rows.first)),
        notes=(*notes, *on_smoothness, *_on_kinds_of_row(shots, limits, is_telling)),
        shots=shots,
        shot_squares=float(np.sum(errors**2)),
        limits=limits.only(is_telling),
        is_nominal=bool(is_nominal and start != 0 and given_start is None),
    )
    if d_cm is not None:
        wear_at_failure(d_cm, start, direction)
    if rounding is None and np.any(histories.increment[~free] == 0):
        histories = dataclasses.replace(histories, rounding=_rounding(read.level))
    _refuse_clashes(histories, read, errors, sigma)
    on_falls = _check_falls(histories, rows.only(~rows.failed), given_start, sigma)
    return dataclasses.replace(histories, notes=(*histories.notes, *on_falls))


def optional_number(name: str, value: Any, rule: Any) -> float | None:
    """One checked number, or None."""
    if value is None:
        return None
    require(name, value, rule)
    if np.ndim(value):
        raise InputError(f"{name} must be one number, not of shape {np.shape(value)}")
    return float(value)


def _sorted_rows(
    time: Any, value: Any, unit: Any, censored: Any, failed: Any, place: Callable[[int], str]
) -> tuple[Rows, list[Any], list[str]]:
    """The checked rows that say something, the units' names, and notes."""
    (times, kind), levels = as_times(time), as_numbers("value", value)
    units, names = as_units(unit, count := len(times))
    if not count == len(levels) == len(units):
        raise InputError(
            f"time, value and unit must be equally long, not {count}, {len(levels)} and {len(units)}"
        )
    sides = marks("censored", censored, (-1, 0, 1), count)
    failures = marks("failed", failed, (0, 1), count) > 0
    present = ~np.isnan(levels) | failures
    faults = {
        "the reading is not a finite number": np.abs(levels) >= 1e100,
        "the reading has no finite time": ~(np.abs(times) < 1e100),
        "the reading has no unit": units < 0,
        "the age is negative": (times < 0) & (kind != "dates"),
    }
    for cause, wrong in faults.items():
        if np.any(wrong & present):
            raise InputError(f"{place(int(np.argmax(wrong & present)))}: {cause}")
    if np.isnan(levels).all():
        raise InputError("there are no readings")
    order = np.lexsort((times, units))
    rows = Rows(units, times, levels, sides, failures, np.arange(count)).only(order[present[order]])
    notes = [f"Skipped {counted(int(np.sum(~present)), 'reading')} with no value."] * (not present.all())
    if kind == "dates":
        rows = rows._replace(age=rows.age - rows.age[rows.first][np.cumsum(rows.first) - 1])
        notes.append("Ages are days since each unit's first reading.")
    return rows, names, notes


def _start(new: np.ndarray, given: float | None, *, is_nominal: bool) -> float:
    """The level of a new unit, from the readings at age 0 unless it is given."""
    if given is None:
        return float(new[0] if is_nominal else np.mean(new) if len(new) else 0)
    if is_nominal and not np.isclose(given, new[0], rtol=1e-9, atol=0):
        raise InputError(f"`start` is {given:.10g}, but every unit reads {new[0]:.10g} at age 0")
    return given


def _thinned(read: Rows) -> tuple[Rows, list[str]]:
    """The readings, or a sample of them if they are too smooth to be a wear process's, with a note."""
    if not len(read.age) or read.visit[-1] + 1 < len(read.age):
        return read, []
    kept, stride = rough_sample(read)
    note = (
        "The readings follow smooth curves, as if they were interpolated, and would make the wear seem far "
        f"too steady. So {kept.sum():,} of them are fitted: about one in {stride}, and more at the start."
    )
    return read.only(kept), [note] * (stride > 1)


def _on_kinds_of_row(shots: np.ndarray, limits: Rows, is_telling: np.ndarray) -> list[str]:
    sentences = {
        "Took {} as failed at some time since the inspection before.": ("unit", is_telling & limits.failed),
        "Took {} as censored: known only to lie past a limit.": ("reading", is_telling & ~limits.failed),
        "Took the readings that share a time as repeated shots, at {}.": ("visit", shots > 1),
        "Skipped {} with only a limit, at or before a unit's starting level.": ("row", ~is_telling),
    }
    return [
        text.format(counted(int(found.sum()), thing))
        for text, (thing, found) in sentences.items()
        if found.any()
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
    margin = 3 * np.std(steps) / np.sqrt(np.count_nonzero(first)) if len(steps) > 3 else np.inf
    if np.mean(within) * np.sign(side) < -margin or (given is not None and sign_of(given) * side < 0):
        if is_assumed:
            raise InputError(
                "no unit was read at age 0, and the readings do not move away from 0; give `start`, the "
                "level of a new unit"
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


def _refuse_clashes(histories: Histories, read: Rows, errors: np.ndarray, sigma: float | None) -> None:
    """Refuse shots that differ although sigma is 0, or by far more than the steps between visits scatter.

    If only one visit has them, and no sigma is given, they may as well be a slip.
    """
    if not histories.shot_squares:
        return
    most, remedy = 0.0, "keep one, or give a `sigma` above 0 if they are repeated shots"
    if sigma or (sigma is None and len(np.unique(read.visit[errors != 0])) > 1):
        steps = ~histories.first
        if np.count_nonzero(steps) < _LEAST_STEPS:
            return
        scatter = step_scatter((histories.age - histories.before)[steps], histories.increment[steps])
        least = max(_rounding(read.level), sigma or 0)
        most = _SHOT_DEVIATIONS * max(scatter * histories.shots.max() ** 0.5, least)
        remedy = "that is too far apart for repeated shots, so keep one, or name the units apart"
    if abs(errors[at := np.argmax(np.abs(errors))]) > most:
        shots = np.flatnonzero(read.visit == read.visit[at])
        other, this = sorted(shots[[np.argmin(errors[shots]), np.argmax(errors[shots])]])
        raise InputError(
            f"{histories.place(read.source[this])}: unit {histories.names[read.unit[this]]!r} has two values "
            f"for one time, {read.level[this]:.10g} here and {read.level[other]:.10g} at "
            f"{histories.place(read.source[other])}; {remedy}"
        )


def _check_falls(histories: Histories, rows: Rows, start: float | None, sigma: float | None) -> list[str]:
    """Refuse a level that jumps back where a reader would split the `rows`. Any other jump gets a note."""
    steps = np.flatnonzero(~histories.free)
    span, increment, wear = (
        part[steps] for part in (histories.age - histories.before, histories.increment, histories.wear)
    )
    whole = np.median(np.maximum.reduceat(histories.wear, np.flatnonzero(histories.first)))
    jumps = jumps_back(span, increment, wear, whole, max(histories.rounding, 2**0.5 * (sigma or 0)))
    if not len(suspects := steps[jumps & ~histories.first[steps]]):
        return []
    series = Series(rows.unit, rows.age, rows.level, sign_of(histories.direction))
    ends = series.order[~series.first][series.jumps(start)]
    splits = set(zip(rows.unit[ends], rows.age[ends], strict=True))
    for at in (at for at in suspects if (histories.unit[at], histories.age[at]) in splits):
        raise InputError(
            f"{histories.describe_step(at, 'jumps back')}; if it was replaced, {BY_HAND}; if a reading is "
            "wrong, remove it; if the gauge is that noisy, give `sigma`"
        )
    step = histories.describe_step(suspects[0], "goes back")
    return [f"At {step}. That is taken for noise; if it is another unit, {BY_HAND}."]
