"""Fitting a wear process to inspection records."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.conditions import design_of
from jaxcbm._inference.histories import histories_of, optional_number
from jaxcbm._inference.ranking import rank
from jaxcbm._inference.result import Fit
from jaxcbm._inference.selection import Request
from jaxcbm._model.clock import CLOCKS, Clock
from jaxcbm._model.process import Process
from jaxcbm._model.record import NOT_NEGATIVE, POSITIVE, suggest
from jaxcbm._model.series import are_years
from jaxcbm._processes import PROCESSES
from jaxcbm._runtime.tracing import is_traced

T = TypeVar("T")

_YEARS = (
    "The times look like calendar years, and are taken as ages. If so, subtract the year of installation."
)


def fit(
    time: Any,
    value: Any,
    unit: Any = None,
    *,
    process: str = "gamma",
    exponent: float | None = None,
    sigma: float | None = 0.0,
    start: float | None = None,
    direction: str | None = None,
    rounding: float | None = None,
    spread: float | None = 0.0,
    clock: str | None = None,
    covariates: Mapping[str, Any] | None = None,
    laws: Mapping[str, str] | None = None,
    at: Mapping[str, float | str] | None = None,
    censored: Any = None,
    failed: Any = None,
    d_cm: float | None = None,
    age_estimated: Any = None,
) -> Fit:
    """Fit a wear process to readings by maximum likelihood. It runs in float64, and not under `jit`.

    Args:
        time: The unit's age at each reading, in any order. Dates become days since the unit's first reading.
        value: The readings, on the user's own scale. Missing ones are skipped and counted. Those of one unit
            and time are repeated shots.
        unit: The unit that each belongs to. Without it, there is one.
        process: "gamma", "inverse_gaussian" or "wiener".
        exponent: That of the clock t^exponent. None estimates it. On another `clock` it then stays 1, unless
            the readings call for more.
        sigma: The standard deviation of a reading's error. None estimates it.
        start: The level of a new unit. None takes it from the readings at age 0, and is 0 without any.
        direction: "rising" or "falling". None takes it from the readings.
        rounding: The step that readings are rounded to. None finds it, if any reading stands still.
        spread: The standard deviation of the logarithm of a unit's pace. None estimates it.
        clock: "exponential" or "three_stage", or "auto" to choose. Without it, wear runs on a power of age.
        covariates: Conditions that set the pace, by name, each with a value for every reading.
        laws: The law of each covariate: "linear", "power", "arrhenius" (in degrees Celsius) or "category".
            Without one, numbers are linear and texts are categories.
        at: The value of each covariate that the estimates stand for. Without one, the usual value.
        censored: For each reading, -1 if it lay below `value`, 1 if it lay above, and otherwise 0.
        failed: For each reading, whether the unit had failed since the one before. Its value may be missing.
        d_cm: The failure level, on the scale of the readings. It is needed if any unit has `failed`.
        age_estimated: For each reading, whether it is the first of a unit that was put in at some unknown
            time since the inspection before. That unit's wear then counts from this reading.

    Returns:
        The estimates with their standard errors. Its `.study(d_cm, costs)` leads on to a policy.

    Raises:
        InputError: If a reading is impossible, or the readings do not determine the estimates. Also if a
            number is traced: `log_likelihood` serves JAX programs.

    Example:
        >>> import numpy as np
        >>> unit, age = np.mgrid[0:16, 1:17]
        >>> wear = np.random.default_rng(1).gamma(2.0, 1 / 4.0, age.shape).cumsum(axis=1)
        >>> fit = cbm.fit(age.ravel(), wear.ravel(), unit.ravel(), exponent=1)
        >>> round(fit.process.shape / fit.process.rate, 1)  # the wear in a unit of time
        0.5
    """
    if is_traced(
        (time, value, unit, exponent, sigma, start, rounding, spread, censored, failed, d_cm)
    ) or any(is_traced(list(each.values())) for each in (covariates, at) if isinstance(each, Mapping)):
        raise InputError("fit takes no traced numbers: under jit, vmap or grad, use log_likelihood")
    kinds = kinds_named(str(process))
    request = Request(
        optional_number("exponent", exponent, POSITIVE),
        optional_number("sigma", sigma, NOT_NEGATIVE),
        optional_number("spread", spread, NOT_NEGATIVE),
        clocks_named(clock),
    )
    histories = histories_of(
        time,
        value,
        unit,
        start=start,
        direction=direction,
        rounding=rounding,
        sigma=request.sigma,
        censored=censored,
        failed=failed,
        d_cm=d_cm,
        after_jump=_marks(age_estimated, time),
    )
    if are_years(histories.age):
        histories = dataclasses.replace(histories, notes=(*histories.notes, _YEARS))
    design = design_of(histories, unit, covariates, laws, at)
    with jax.core.eval_context():  # the values are known, even if this is called while a function is traced
        return rank(histories, design, kinds, request).checked(d_cm)


def _marks(age_estimated: Any, time: Any) -> np.ndarray | None:
    if age_estimated is None:
        return None
    if (marks := np.asarray(age_estimated)).shape != np.shape(time) or not np.isin(marks, (0, 1)).all():
        raise InputError(f"age_estimated must hold True or False for each reading, not {age_estimated!r:.60}")
    return marks.astype(bool)


def kinds_named(name: str | None) -> list[type[Process]]:
    """The process with this name, however it is spelled, or all of them for None."""
    return list(PROCESSES.values()) if name is None else [_named("process", name, PROCESSES)]


def clocks_named(name: str | None) -> tuple[type[Clock] | None, ...]:
    """The clocks to choose from: the one with this name, or all for "auto". None is the power of age."""
    choices: dict[str, tuple[type[Clock] | None, ...]] = {kind: (clock,) for kind, clock in CLOCKS.items()}
    return _named("clock", name or "power", {"power": (None,), **choices, "auto": (None, *CLOCKS.values())})


def _named(what: str, name: object, choices: Mapping[str, T]) -> T:
    key = str(name).lower().replace("-", "_").replace(" ", "_")
    if key not in choices:
        raise InputError(f"{what} cannot be {name!r}; {suggest(key, choices)}")
    return choices[key]
