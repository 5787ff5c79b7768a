"""Where a fitted model expects the readings to lie, and how soon it expects them to pass a level."""

from typing import NamedTuple

import numpy as np

from jaxcbm._inference.checks import readings_of
from jaxcbm._inference.checks.sample import Sample
from jaxcbm._inference.result import Fit
from jaxcbm._model.evidence import UnitReadings, WearModel

# Enough for a picture: the edges of the band are then right to 2 % of a standard deviation.
_AGES, _PATHS = 50, 10_000
_REPLICATES, _PASSAGE_AGES = 400, 200


class Band(NamedTuple):
    """The mean reading at each age, the levels that 90 % of the readings lie between, and the readings."""

    age: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    readings: UnitReadings


class Passage(NamedTuple):
    """The share of units that had passed a level by each age.

    Attributes:
        seen: That of the user's own units.
        mean: That which the model expects of them. With 90 % chance it lies between `low` and `high`.
    """

    level: float
    age: np.ndarray
    seen: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def band(fit: Fit) -> Band:
    """The band of a fit, under the conditions that its process stands for."""
    return band_of(WearModel.of(fit), readings_of(fit, Sample.of(fit)))


def band_of(model: WearModel, readings: UnitReadings) -> Band:
    """The band over the ages that were read, from seeded paths."""
    age = np.linspace(0, 1, _AGES + 1) ** 1.5 * max(ages[-1] for ages in readings.ages)
    sample = Sample.at_ages(model, readings.sigma, [age])
    low, high = np.quantile(_levels(sample, readings, _PATHS), [0.05, 0.95], axis=1)
    return Band(age, readings.start + readings.sign * sample.mean, low, high, readings)


def passage(model: WearModel, readings: UnitReadings, level: float) -> Passage:
    """Kaplan and Meier's estimate from the readings, and from replicates that are read at the same ages.

    A unit passes at its first reading past the level. What noise and long gaps do to that, they do to both.
    """
    sample = Sample.at_ages(model, readings.sigma, readings.ages)
    levels = np.c_[np.concatenate(readings.levels), _levels(sample, readings, _REPLICATES)]
    is_past = (levels - readings.start) / (level - readings.start) >= 1 - 1e-9
    first = np.minimum.reduceat(np.where(is_past, sample.age[:, None], np.inf), sample.starts)
    last = np.maximum.reduceat(sample.age, sample.starts)[:, None]
    age = np.unique(np.quantile(np.r_[0, sample.age], np.linspace(0, 1, _PASSAGE_AGES), method="nearest"))
    shares = _kaplan_meier(np.minimum(first, last), np.isfinite(first), age)
    low, high = np.quantile(shares[:, 1:], [0.05, 0.95], axis=1)
    return Passage(level, age, shares[:, 0], shares[:, 1:].mean(axis=1), low, high)


def _levels(sample: Sample, readings: UnitReadings, count: int) -> np.ndarray:
    """Replicates on the user's scale, each unit with its own start."""
    starts = np.random.default_rng(1).normal(
        readings.start, readings.start_sigma, (len(sample.starts), count)
    )
    return starts[sample.member] + readings.sign * sample.replicates(count)


def _kaplan_meier(time: np.ndarray, passed: np.ndarray, age: np.ndarray) -> np.ndarray:
    """The share that has passed by each age, for each column of units. The others were followed to `time`."""
    order = np.lexsort((~passed, time), axis=0)
    time, passed = (np.take_along_axis(part, order, axis=0) for part in (time, passed))
    at_risk = np.arange(len(time), 0, -1)[:, None]
    left = np.pad(np.cumprod(1 - passed / at_risk, axis=0), ((1, 0), (0, 0)), constant_values=1)
    return 1 - np.take_along_axis(left, np.sum(time <= age[:, None, None], axis=1), axis=0)
