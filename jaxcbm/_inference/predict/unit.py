"""One unit's readings: checked, and put in standard form. It runs on the host and in traced code alike."""

from typing import Any, NamedTuple

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.filtering.path import Track
from jaxcbm._model.clock import StandardClock
from jaxcbm._model.problem import GaussianNoise, Problem
from jaxcbm._model.record import FINITE, NOT_NEGATIVE, Real, as_vector, on_host, require
from jaxcbm._runtime.tracing import is_traced, namespace

_FEWEST_PLACES = 16


class UnitHistory(NamedTuple):
    """A unit's readings in order of age, each with its gauge. Missing ones are NaN, and come last.

    Attributes:
        side: As in `Track`.
        now: The age at which it is known to work.
        free: Above 0 if its starting level is not known, so that its first reading only places it.
    """

    time: Real
    value: Real
    sigma: Real
    bias: Real
    growth: Real
    side: Real
    now: Real
    free: Real = 0.0


def unit_of(
    time: Any, value: Any, noise: Any, now: Real | None, places: int = 0, side: Real = 0
) -> UnitHistory:
    """The arguments of `predict`. Known readings are padded, so that units share a compilation."""
    (time, value), gauge = as_readings(time, value), _gauge(noise)
    if shapes := [np.shape(part) for part in gauge if np.shape(part) not in ((), time.shape)]:
        raise InputError(
            f"noise must be one for all readings or one for each of {len(time)}, not {shapes[0]}"
        )
    if now is not None:
        require("now", now, NOT_NEGATIVE)
        if np.ndim(now):
            raise InputError(f"now must be one number, not of shape {np.shape(now)}; for many, use jax.vmap")
    xp, places = namespace(), places_for((time, value), max(places, len(time)))
    table = xp.stack(
        [xp.broadcast_to(xp.asarray(part, float), time.shape) for part in (time, value, *gauge, side)]
    )
    table = xp.concatenate([table, xp.full((6, places - len(time)), np.nan)], axis=1)
    table = table[:, xp.argsort(xp.where(xp.isnan(table[1]), np.inf, table[0]), stable=True)]
    last = xp.where(xp.isnan(table[1]), 0, table[0]).max()
    return UnitHistory._make([*table, last if now is None else now, 0.0])


def as_readings(time: Any, value: Any) -> tuple[Real, Real]:
    """Two vectors of one length, which may be 0."""
    time, value = _vector("time", time), _vector("value", value)
    if len(time) != len(value):
        raise InputError(f"time and value must be equally long, not {len(time)} and {len(value)}")
    return time, value


def places_for(readings: Any, count: int) -> int:
    """The length to pad so many readings to. Known ones get a power of 2, which many units share."""
    count = max(count, 1)
    return count if on_host(readings) is None else max(_FEWEST_PLACES, 1 << (count - 1).bit_length())


def _gauge(noise: Any) -> list[Real]:
    """The sigma, the bias and the growth, each one number or one for each reading."""
    listed = list(noise) if isinstance(noise, list | tuple) else [noise]
    if not all(isinstance(each, GaussianNoise) for each in listed):
        raise InputError(
            f"noise must be a GaussianNoise, or a list with one for each reading, not {noise!r:.60}"
        )
    parts = [[0.0 if x is None else x for x in (each.sigma, each.bias, each.growth)] for each in listed]
    if isinstance(noise, GaussianNoise):
        return parts[0]
    return [_vector("noise", [each[at] for each in parts]) for at in range(3)]


def _vector(name: str, values: Any) -> Real:
    is_empty = getattr(values, "shape", None) == (0,) or (isinstance(values, list | tuple) and not values)
    return np.zeros(0) if is_empty else as_vector(name, values)


def spread_of(problem: Problem) -> Real | None:
    """None where the units are known to be alike."""
    return problem.spread if is_traced(problem.spread) or problem.spread else None


def clock_step(clock: StandardClock, age: Real, duration: Real) -> Real:
    """How far the clock runs, from any age and for any duration, 0 included."""
    xp = namespace()
    start, length = xp.where(age > 0, age, 1), xp.where(duration > 0, duration, 1)
    return xp.where(duration > 0, xp.where(age > 0, clock.step(start, length), clock.at(length)), 0)


def standard_form(problem: Problem, unit: UnitHistory) -> tuple[Track, Real, Real]:
    """The readings with a last row for now, that age in nominal lives, and whether all is possible."""
    xp, d_cm = namespace(), problem.d_cm
    seen = xp.append(~xp.isnan(unit.value), False)
    time, value, sigma, bias, growth, side = (xp.where(seen, xp.append(part, 0), 0) for part in unit[:6])
    first, is_now = np.arange(len(seen)) == 0, np.arange(len(seen)) == len(seen) - 1
    ages = xp.where(is_now, unit.now, xp.where(seen, time, time.max())) / problem.nominal_life
    before = xp.append(0, ages[:-1])
    steps = clock_step(problem.standard_clock, before, ages - before)
    free, failure = first & (unit.free > 0), xp.where(seen | first | is_now, 1.0, np.inf)
    track = Track(steps, (value - bias) / d_cm, sigma / d_cm, growth, side, seen, first, free, failure)
    checks = [ages >= before, xp.isfinite(ages), xp.isfinite(value), sigma >= 0, growth >= 0]
    checks += [~wrong for wrong in _impossible(problem, track).values()]
    checks += [problem.is_valid()[None]] if is_traced(problem) else []
    return track, ages[-1], xp.concatenate(checks).all()


def _impossible(problem: Problem, track: Track) -> dict[str, Real]:
    """Which exact readings no path passes through, for each cause."""
    xp, index, kind = namespace(), np.arange(len(track.reading)), problem.process
    latest = xp.maximum.accumulate(xp.where(track.exact, index + 1, 0))
    earlier, clock = xp.append(0, latest[:-1]), xp.append(0, xp.cumsum(track.step))
    increment, has_run = track.reading - xp.append(0, track.reading)[earlier], clock[1:] > clock[earlier]
    judged = track.exact & ~(track.free[0] & (earlier == 0))
    return {
        "is at or past the failure level, so the unit does not work": (
            track.has_no_error & (track.side >= 0) & (track.reading >= 1)
        ),
        "differs from the exact level at the same age": judged & ~has_run & (increment != 0),
        "is below an earlier level, and this wear never falls": judged & (increment < 0) & kind.monotone,
        "shows no wear at all, which fits no pace": (
            judged & has_run & (increment == 0) & (kind.monotone and spread_of(problem) is not None)
        ),
    }


def require_possible(problem: Problem, unit: UnitHistory) -> None:
    """Raise InputError for known readings that `standard_form` finds impossible."""
    time, value = (part[~np.isnan(unit.value)] for part in unit[:2])
    require("time", time, NOT_NEGATIVE)
    require("value", value, FINITE)
    if len(time) and unit.now < time[-1]:
        raise InputError(f"now is {unit.now:.12g}, which is before the last reading, at {time[-1]:.12g}")
    for cause, wrong in _impossible(problem, standard_form(problem, unit)[0]).items():
        for at in np.flatnonzero(wrong)[:1]:
            raise InputError(
                f"the exact reading {value[at]:.12g} at age {time[at]:.12g} {cause}; if readings are rounded "
                "or noisy, give their sigma"
            )
