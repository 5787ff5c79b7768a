"""What a fit leaves in a study, so that every later answer can say how far to trust it."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcbm._model.clock import Clock, age_at
from jaxcbm._model.process import Process

# How the dotted name of every number of the wear begins, and that of every number that can be fitted.
WEAR = ("process.", "clock.", "spread")
FITTED = (*WEAR, "noise.sigma")


class FitCovariance(NamedTuple):
    """The dotted names of the numbers that were fitted to readings, and the covariance of the estimates."""

    names: tuple[str, ...]
    covariance: np.ndarray


class WearModel(NamedTuple):
    """The parts of a problem that say how units wear."""

    process: Process
    spread: float | None = None
    clock: Clock | None = None

    @classmethod
    def of(cls, source: Any) -> Self:
        """That of a problem or a fit."""
        return cls(source.process, source.spread or None, source.clock)

    def shown(self, age: np.ndarray) -> np.ndarray:
        """What the median unit's clock shows at these ages, with its exponent."""
        return np.asarray(age if self.clock is None else self.clock.at(age)) ** self.process.exponent

    def age_at(self, shown: np.ndarray) -> np.ndarray:
        """The inverse of `shown`."""
        return np.where(
            shown > 0, age_at(self.clock, self.process.exponent, np.where(shown > 0, shown, 1)), 0
        )

    @property
    def mean_pace(self) -> float:
        """The mean of the units' lognormal pace, whose median is 1."""
        return float(np.exp((self.spread or 0) ** 2 / 2))


class Rival(NamedTuple):
    """Another model that fits the readings about as well, and the covariance of its estimates."""

    model: WearModel
    fit: FitCovariance


class UnitReadings(NamedTuple):
    """The readings behind a fit, or an even sample of them, on the user's scale.

    Attributes:
        ages: Those of each unit's readings, in order. Where covariates set the pace, they are the ages at
            which a unit under the study's conditions would have worn as much.
        levels: Each unit's readings.
        start: The level of a new unit.
        furthest: The most worn level among all readings, in the sample or not.
        sigma: The standard deviation of a reading's error, with its rounding.
        start_sigma: That of the units' own starting levels.
        units: How many units there were in all.
    """

    ages: tuple[np.ndarray, ...]
    levels: tuple[np.ndarray, ...]
    start: float
    furthest: float
    sigma: float
    start_sigma: float
    units: int

    @property
    def sign(self) -> float:
        """1 for readings that rise, and -1 for those that fall."""
        return float(np.sign(self.furthest - self.start))


@dataclasses.dataclass(frozen=True, eq=False)
class Evidence:
    """What the checks of a fitted model found, and what they found it in.

    Attributes:
        doubts: Where the model and the readings disagree, in sentences. `findings` adds the one doubt that
            depends on the failure level.
        rivals: The other models that fit about as well.
        readings: The readings themselves.
    """

    doubts: tuple[str, ...] = ()
    rivals: tuple[Rival, ...] = ()
    readings: UnitReadings | None = None

    def findings(self, start: float, d_cm: float | None) -> tuple[str, ...]:
        """Every doubt about units that wear from the level `start`, and fail at `d_cm` if that is known."""
        if self.readings is None or d_cm is None:
            return self.doubts
        furthest = start + self.readings.furthest - self.readings.start  # as much wear, from this start
        if (share := (furthest - start) / (d_cm - start)) >= 1 - 1e-9:
            return self.doubts
        beyond = (
            f"The failure level of {d_cm:.6g} lies beyond every reading: the furthest is {furthest:.6g}, or "
            f"{int(100 * max(0, share))} % of the way. The wear from there on is extrapolated, and the "
            "readings cannot show whether it changes pace."
        )
        return (*self.doubts, beyond)
