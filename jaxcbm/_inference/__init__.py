"""Fitting a wear process to inspection records."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxcbm._errors import InputError
from jaxcbm._inference.histories import Histories, histories_of, optional_number
from jaxcbm._inference.maximum import maximum_likelihood
from jaxcbm._inference.result import Fit
from jaxcbm._model.process import Process
from jaxcbm._model.record import NOT_NEGATIVE, POSITIVE, suggest
from jaxcbm._model.series import are_years
from jaxcbm._processes import PROCESSES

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
) -> Fit:
    """Fit a wear process to readings by maximum likelihood. It runs in float64, and not under `jit`.

    Args:
        time: The unit's age at each reading, in any order. Dates become days since the unit's first reading.
        value: The readings, on the user's own scale. Missing ones are skipped and counted.
        unit: The unit that each belongs to. Without it, there is one.
        process: "gamma", "inverse_gaussian" or "wiener".
        exponent: That of the clock t^exponent. None estimates it.
        sigma: The standard deviation of a reading's error. None estimates it.
        start: The level of a new unit. None takes it from the readings at age 0, and is 0 without any.
        direction: "rising" or "falling". None takes it from the readings.
        rounding: The step that readings are rounded to. None finds it, if any reading stands still.

    Returns:
        The estimates with their standard errors. Its `.study(d_cm, costs)` leads on to a policy.

    Raises:
        InputError: If a reading is impossible, or the readings do not determine the estimates.

    Example:
        >>> import numpy as np
        >>> unit, age = np.mgrid[0:16, 1:17]
        >>> wear = np.random.default_rng(1).gamma(2.0, 1 / 4.0, age.shape).cumsum(axis=1)
        >>> fit = cbm.fit(age.ravel(), wear.ravel(), unit.ravel(), exponent=1)
        >>> round(fit.process.shape / fit.process.rate, 1)  # the wear in a unit of time
        0.5
    """
    (kind,) = kinds_named(str(process))
    exponent, sigma = (
        optional_number("exponent", exponent, POSITIVE),
        optional_number("sigma", sigma, NOT_NEGATIVE),
    )
    histories = histories_of(
        time, value, unit, start=start, direction=direction, rounding=rounding, sigma=sigma
    )
    if are_years(histories.age):
        histories = dataclasses.replace(histories, notes=(*histories.notes, _YEARS))
    return maximum_likelihood(histories, kind, exponent, sigma)


def rank(
    histories: Histories,
    kinds: list[type[Process]],
    exponent: float | None,
    sigma: float | None,
    announce: Callable[[str], None],
) -> tuple[list[Fit], dict[str, InputError]]:
    """The fits, lowest AIC first, and why any process has none. If none has, the first reason is raised."""
    fits, refusals = [], {}
    for kind in kinds:
        announce(f"Fitting {kind.kind} wear")
        try:
            fits.append(maximum_likelihood(histories, kind, exponent, sigma))
        except InputError as error:
            refusals[kind.kind] = error
    if not fits:
        raise refusals[kinds[0].kind]
    return sorted(fits, key=lambda fit: fit.aic), refusals


def kinds_named(name: str | None) -> list[type[Process]]:
    """The process with this name, however it is spelled, or all of them for None."""
    if name is None:
        return list(PROCESSES.values())
    key = name.lower().replace("-", "_").replace(" ", "_")
    if key not in PROCESSES:
        raise InputError(f"process cannot be {name!r}; {suggest(key, PROCESSES)}")
    return [PROCESSES[key]]
