"""How conditions, such as temperature or load, set a unit's pace."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._model.record import suggest

LAWS = ("linear", "power", "arrhenius", "category")
_BOLTZMANN = 8.617333262e-5  # in electronvolts per kelvin
_ABSOLUTE_ZERO = -273.15


def stress(column: str, law: str, value: Any) -> np.ndarray:
    """The function of a condition in which the log pace is linear. Arrhenius's law takes degrees Celsius."""
    value = np.asarray(value, float)
    least = {"linear": -np.inf, "power": 0, "arrhenius": _ABSOLUTE_ZERO}[law]
    if np.any(wrong := ~((value > least) & (value < np.inf))):
        above = "" if law == "linear" else f" above {least:g}, for the {law} law"
        raise InputError(f"{column} must be a finite number{above}, not {value[wrong].flat[0]:g}")
    if law == "arrhenius":
        return -1 / (_BOLTZMANN * (value - _ABSOLUTE_ZERO))
    return np.log(value) if law == "power" else value


@dataclasses.dataclass(frozen=True)
class Covariate:
    """A condition, and its effect on the logarithm of the pace.

    Attributes:
        column: Its name in the readings, and in a fleet.
        law: One of `LAWS`.
        at: The value or the category that the process stands for.
        coefficient: The slope of the log pace in the `stress`: for Arrhenius's law, the activation energy in
            electronvolts. For categories, the log pace of each.
        standard_error: That of the coefficient, or of each category's difference from `at`.
        seen: The least and the greatest value in the readings. None for categories.
    """

    column: str
    law: str
    at: float | str
    coefficient: float | Mapping[str, float]
    standard_error: float | Mapping[str, float] | None = None
    seen: tuple[float, float] | None = None

    def pace(self, value: Any) -> np.ndarray:
        """The pace under this value of the condition, or under each of several, where that `at` is 1."""
        if not isinstance(self.coefficient, Mapping):
            change = stress(self.column, self.law, value) - stress(self.column, self.law, self.at)
            return np.exp(self.coefficient * change)
        names = np.asarray(value, str)
        if unknown := [str(name) for name in names.flat if name not in self.coefficient]:
            raise InputError(
                f"{self.column} cannot be {unknown[0]!r}; {suggest(unknown[0], self.coefficient)}"
            )
        log_pace = np.reshape([self.coefficient[name] for name in names.flat], names.shape)
        return np.exp(log_pace - self.coefficient[str(self.at)])
