"""The units in service that a file of readings shows, in a study's terms."""

import contextlib
import datetime
import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.advice import InService
from jaxcbm._io import ages, measures
from jaxcbm._io.cells import numbers_in, quote, to_number
from jaxcbm._io.dates import to_date
from jaxcbm._io.lives import life_of
from jaxcbm._io.readings import Readings, read_readings
from jaxcbm._io.tables import Held, Source
from jaxcbm._model.series import are_years
from jaxcbm._model.study import Study

DAYS = {"minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


class Calendar(NamedTuple):
    """The file's own times. One of its units is `scale` of the study's, and `today` is on the study's."""

    dated: bool
    scale: float
    today: float | None

    def shown(self, time: float) -> datetime.date | float | None:
        """A time as the file would have it. A date is the day that the time falls in."""
        if not math.isfinite(time):
            return None
        if not self.dated:
            return float(f"{time / self.scale:.10g}")
        first = datetime.datetime.min
        days = math.floor(time / self.scale - ages.days(first) + 1e-6)
        return datetime.date.fromordinal(min(max(days + 1, 1), datetime.date.max.toordinal()))


class Service(NamedTuple):
    """The units, and sentences on how they were read."""

    units: list[InService]
    calendar: Calendar
    notes: list[str]


def read_service(
    path: Source, study: Study, today: str | None = None, sigma: float | None = None, **options: Any
) -> Service:
    """Read the file as `fit` does, with its `options`. `sigma` takes the place of the cheap inspection's."""
    readings = _with_conditions(path, study, options | {"in_service": True})
    scale = _scale(readings, study)
    notes = list(readings.notes)
    time = readings.origin + readings.time
    latest = max([time.max(), *(life.origin for life in readings.unread if life.is_fitted)])
    moment = _today(today, readings, options) if today else latest if _is_shared(readings) else None
    calendar = Calendar(readings.dated, scale, None if moment is None else scale * moment)
    if moment is None:
        notes.append("Each unit is taken to be as old as at its last reading. If it is older, pass --today.")
    elif today is None:
        last = calendar.shown(scale * moment) if readings.dated else f"{moment:g}"
        notes.append(f"Today is taken to be {last}, the last in the file. If it is later, pass --today.")
    elif later := np.count_nonzero(time > moment):
        notes.append(f"Left out the readings from after {today}: {later:,} of {len(time):,}.")
    if sigma is None:
        sigma = study.problem.noise.sigma
        notes += _on_sigma(study)
    units = {unit.name: unit for unit in _units(readings, study, calendar, sigma)}
    for life in sorted(readings.unread):
        now = (life.seen if moment is None else moment) - life.origin
        is_past = life.name in units and scale * life.origin < units[life.name].origin and life.is_fitted
        if not is_past and not (today and now < 0):
            none, age = np.zeros(0), scale * float(np.maximum(now, 0))
            units[life.name] = InService(
                life.name, none, none, none, age, scale * life.origin, remarks=("unread",)
            )
    if not units:
        raise InputError(f"--today is {today}, and no unit of {path} was in service by then")
    return Service(list(units.values()), calendar, notes)


def _with_conditions(path: Source, study: Study, options: dict[str, Any]) -> Readings:
    laws = {each.column: each.law for each in study.covariates}
    try:
        return read_readings(path, laws=laws, **options)
    except InputError as error:
        if "(--covariate)" not in str(error) or not (isinstance(path, Held) or os.path.isfile(path)):
            raise
    readings = read_readings(path, **options)
    readings.notes.append(f"The file lacks {' or '.join(laws)}, so all units have the study's conditions.")
    return readings


def _scale(readings: Readings, study: Study) -> float:
    """The study's units of time in one of the file's. Levels must be in the study's unit."""
    theirs, ours = (measures.standard(unit) for unit in (readings.level_unit, study.units.level))
    if theirs and ours and theirs != ours:
        raise InputError(
            f"the readings are in {readings.level_unit}, but the study is in {study.units.level}"
        )
    given, wanted = readings.time_unit, study.units.time
    if not given or measures.same(given, wanted):
        return 1.0
    theirs, ours = measures.standard(given), measures.standard(wanted)
    if theirs in DAYS and ours in DAYS:
        readings.notes.append(f"The file's {given} are turned into the study's {wanted}, by the calendar.")
        return DAYS[theirs] / DAYS[ours]
    if wanted and (readings.dated or (theirs and ours)):
        raise InputError(f"the readings' times are in {given}, but the study's are in {wanted}")
    readings.notes.append(f"The study's unit of time is taken to be the file's: {given}.")
    return 1.0


def _is_shared(readings: Readings) -> bool:
    """Whether all units are on one calendar, so that the latest time in the file has come for all."""
    return readings.dated or (are_years(readings.origin + readings.time) and bool(readings.origin.all()))


def _today(text: str, readings: Readings, options: dict[str, Any]) -> float:
    try:
        if readings.dated:
            return ages.days(to_date(text, options.get("dates"), readings.date_order))
        if numbers_in(text) and 0 <= (number := to_number(text, "point")) < math.inf:
            return number
    except InputError as error:
        raise InputError(f"--today must be a date, as the file has them: {error}") from None
    raise InputError(f"--today must be a number, 0 or more, as the file's times are, not {quote(text)}")


def _on_sigma(study: Study) -> list[str]:
    fitted, sigma = study.evidence and study.evidence.readings, study.problem.noise.sigma
    if not fitted or not sigma or math.isclose(fitted.sigma, sigma, rel_tol=0.25):
        return []
    return [
        f"The readings are taken to have the cheap inspection's error of {sigma:.3g}. If they are those that "
        f"were fitted, pass --sigma {fitted.sigma:.3g}."
    ]


def _latest_lives(readings: Readings, today: float) -> dict[str, np.ndarray]:
    """The rows of each unit that is in service today, in order of age. A replacement takes the plain name."""
    lives: dict[str, list[int]] = {}
    for at in np.lexsort((readings.failed, readings.time)).tolist():
        if readings.origin[at] <= today:
            lives.setdefault(str(readings.unit[at]), []).append(at)
    by_birth = sorted(lives.items(), key=lambda life: life_of(life[0])[1])
    return {life_of(name)[0]: np.array(rows) for name, rows in by_birth}


def _units(readings: Readings, study: Study, calendar: Calendar, sigma: float) -> Iterator[InService]:
    """Each unit, with its readings as far as today."""
    age, origin = calendar.scale * readings.time, calendar.scale * readings.origin
    wear, side = study.to_wear(readings.value), study.sign * readings.censored
    today = math.inf if calendar.today is None else calendar.today + 1e-12 * abs(calendar.today)
    rounding = np.min(np.diff(np.unique(wear[~np.isnan(wear)])), initial=study.problem.d_cm / 100) / 12**0.5

    # Equal readings at age 0 are a nominal size. Any others give each unit a start of its own.
    new = wear[(age == 0) & ~readings.after_jump & ~readings.failed & (readings.censored == 0)]
    is_nominal = len(set(new)) == 1 < len(new) or not np.any(new)
    fitted = study.evidence and study.evidence.readings
    is_own = bool(np.any(np.abs(new) > 1e-9 * study.problem.d_cm) or (fitted and fitted.start_sigma > 0))
    for name, rows in _latest_lives(readings, today / calendar.scale).items():
        born, is_rough = origin[rows[0]], readings.after_jump[rows].any()
        past = rows[origin[rows] + age[rows] <= today]
        used = past[~np.isnan(wear[past]) & ((age[past] > 0) | is_rough | (not is_nominal))]
        # Exact readings of wear that only rises stand still by rounding alone.
        increment = np.diff(wear[used], prepend=-np.inf if is_own or is_rough else 0)
        is_still = np.any((increment <= 0) & (side[used] <= 0) & (np.append(0, side[used])[:-1] >= 0))
        least_error = rounding * (is_still and not sigma and study.problem.process.monotone)
        pace, is_known = _pace(study, readings, past if len(past) else rows)
        remarks = {
            "failed": readings.failed[past[-1:]].any(),
            "unread": not len(past),
            "censored": readings.censored[used].any(),
            "conditions": not is_known,
        }
        last = age[past].max(initial=0)
        yield InService(
            name=name,
            age=age[used],
            wear=wear[used],
            sigma=np.full(len(used), max(sigma, least_error), float),
            now=float(last if calendar.today is None else max(calendar.today - born, last)),
            origin=float(born),
            pace=pace,
            free=bool(len(used) and (is_own or is_rough)),
            remarks=tuple(remark for remark, holds in remarks.items() if holds),
            side=side[used],
        )


def _pace(study: Study, readings: Readings, index: np.ndarray) -> tuple[float, bool]:
    """The pace under a unit's latest conditions, and whether all of them are known."""
    paces = []
    for covariate in (each for each in study.covariates if each.column in readings.covariates):
        given = [
            value for value in readings.covariates[covariate.column][index] if value == value and value != ""
        ]
        with contextlib.suppress(ValueError, IndexError):
            paces.append(float(covariate.pace(given[-1])))
    return math.prod(paces, start=1.0), len(paces) == len(readings.covariates)
