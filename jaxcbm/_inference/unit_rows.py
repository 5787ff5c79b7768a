"""One unit's rows as its likelihood takes them, in arrays of a fixed shape, on the host or traced.

The rules are those that `visits.py` applies to a fit's records, with masks in place of selections.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.predict.unit import as_readings, places_for
from jaxcbm._inference.visits import marks
from jaxcbm._model.problem import Problem
from jaxcbm._model.record import Real, known
from jaxcbm._runtime.tracing import namespace


class Given(NamedTuple):
    """The arguments of `log_likelihood`. Marks that are None say nothing, and cost nothing."""

    time: Real
    value: Real
    censored: Real | None
    failed: Real | None


def given_of(time: Any, value: Any, censored: Any, failed: Any) -> Given:
    """The arguments as vectors of floats. Known ones are checked, and padded to share a compilation."""
    time, value = as_readings(time, value)
    censored = _marks("censored", censored, (-1, 0, 1), len(time))
    if censored is not None and (seen := known(censored)) is not None and not seen.any():
        censored = None
    given = Given(time, value, censored, _marks("failed", failed, (0, 1), len(time)))
    missing = np.full(places_for(given, len(time)) - len(time), np.nan)
    return jax.tree.map(
        lambda part: (np if isinstance(part, np.ndarray) else jax.numpy).append(part, missing), given
    )


def _marks(name: str, column: Any, allowed: tuple[int, ...], count: int) -> Real | None:
    if column is None:
        return None
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(column)):
        return marks(name, column, allowed, count).astype(float)
    if (traced := jax.numpy.asarray(column, float)).shape != (count,):
        raise InputError(f"{name} must have one entry for each of the {count} readings, not {traced.shape}")
    return traced


class UnitRows(NamedTuple):
    """Rows in order of age. Those that are not `used` hold harmless numbers.

    Attributes:
        level: The reading or its limit, less the gauge's bias, or else the failure level.
        side: As in `Rows`.
        again: Whether it has the age of the used row before.
        bounded: Whether the unit's staying below the failure level counts.
    """

    age: Real
    level: Real
    side: Real
    failed: Real
    used: Real
    again: Real
    bounded: Real


def rows_of(problem: Problem, given: Given) -> tuple[UnitRows, dict[str, Real]]:
    """The rows, and for each way in which one can be wrong, the index of one that is, or else -1."""
    xp, noise = namespace(), problem.noise
    side, failed = (
        xp.zeros_like(given.time) if part is None else xp.where(xp.isnan(part), 0, part) for part in given[2:]
    )
    is_present = ~xp.isnan(given.value) | (failed != 0)
    order = xp.argsort(xp.where(is_present, given.time, np.inf), stable=True)
    time, value, side, failed = xp.stack([given.time, given.value, side, failed])[:, order]
    is_present = is_present[order]
    has_value, age = ~xp.isnan(value), xp.where(is_present, time, 0)
    level = xp.where(has_value, value, 0) - (0 if noise.bias is None else noise.bias)
    wrong = {
        "has no age that is a finite number, 0 or more": ~((age >= 0) & (age < np.inf)),
        "is not a finite number": xp.isinf(value),
        "has a mark that is not allowed": (side * xp.abs(side) != xp.sign(side)) | (failed**2 != failed),
    }
    # A reading of 0 at age 0 only states the start.
    used = has_value & ~((age == 0) & (value == 0) & (side == 0))
    is_failure, bounded = xp.zeros_like(used), xp.zeros_like(used[0])
    if given.failed is not None:
        used, is_failure, bounded, on_failure = _until_failure(
            problem.d_cm, age, level, side, failed > 0, used
        )
        level, side = xp.where(is_failure, problem.d_cm, level), xp.where(is_failure, 1, side)
        wrong |= on_failure
    is_exact = used & (noise.sigma == 0) & ((age == 0) | (noise.growth is None or noise.growth == 0))
    earlier = previous(used)
    again = used & (earlier >= 0) & (age == age[earlier])
    rows = UnitRows(age, level, side, is_failure, used, again, bounded)
    is_idle, on_exact = _exact_rows(rows, is_exact, earlier, monotone=problem.process.monotone)
    rows = rows._replace(used=used & ~is_idle)
    return rows, {cause: xp.where(flags, order, -1).max() for cause, flags in (wrong | on_exact).items()}


def previous(flags: Real) -> Real:
    """The index of the last flagged row before each row, or -1."""
    xp = namespace()
    return xp.append(-1, _running_max(xp.where(flags, np.arange(len(flags)), -1))[:-1])


def _running_max(values: Real) -> Real:
    if isinstance(values, np.ndarray):
        return np.maximum.accumulate(values)
    return jax.lax.cummax(jax.lax.stop_gradient(values))


def _until_failure(
    d_cm: Real, age: Real, level: Real, side: Real, failed: Real, is_read: Real
) -> tuple[Real, Real, Real, dict[str, Real]]:
    """The rows that count, the failure among them, whether the level is bounded, and what is wrong.

    A reading past `d_cm` says more than that the unit had failed, and then only the unit's readings count.
    """
    xp, is_past = namespace(), is_read & (side == 0) & (level > d_cm)
    before, after = previous(is_past), previous(is_past[::-1])[::-1]
    is_read_past = (
        is_past | ((before >= 0) & (age[before] == age)) | ((after >= 0) & (age[::-1][after] == age))
    )
    failed = failed & ~is_read_past
    end = xp.where(failed, age, np.inf).min()
    is_before = is_read & (age < end)
    bounded = ~(is_before & (side >= 0) & (level >= d_cm)).any()
    is_failure = failed & (previous(failed) < 0) & bounded
    wrong = {
        "comes after the unit failed": is_read & (age > end),
        "is a failure at age 0, before any wear": failed & (age == 0),
    }
    return is_before | is_failure, is_failure, bounded, wrong


def _exact_rows(
    rows: UnitRows, is_exact: Real, earlier: Real, *, monotone: bool
) -> tuple[Real, dict[str, Real]]:
    """The exact rows that tell nothing new, and those that no path passes through."""
    xp, level, side = namespace(), rows.level, rows.side
    is_new = is_exact & (rows.age == 0)
    is_repeat = is_exact & rows.again & (level == level[earlier]) & (side == side[earlier])
    is_telling = is_exact & ~is_new & ~is_repeat
    least = xp.append(0, _running_max(xp.where(is_telling & (side >= 0), xp.maximum(level, 0), 0))[:-1])
    remedy = "; if readings are rounded or noisy, give their sigma"
    return is_new | is_repeat, {
        f"is exact, and a new unit has no wear{remedy}": is_new
        & xp.where(side == 0, level != 0, side == xp.sign(level)),
        f"is exact, and so is another one at its age{remedy}": (
            is_telling & rows.again & ((side == 0) | (side[earlier] == 0))
        ),
        f"is exact and not above an earlier level, and this wear always rises{remedy}": (
            is_telling & (side <= 0) & (level <= least) & monotone
        ),
    }


def require_possible(problem: Problem, given: Given) -> None:
    """Raise InputError for known rows that `rows_of` finds wrong."""
    for cause, index in rows_of(problem, given)[1].items():
        if index >= 0:
            raise InputError(f"the reading at index {index} {cause}")
