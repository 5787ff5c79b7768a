"""Readings together with the model that was fitted to them, and records like them drawn from that model."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import jax
import numpy as np

from jaxcbm._inference.result import Fit
from jaxcbm._model.evidence import WearModel
from jaxcbm._model.process import Process
from jaxcbm._processes import GammaProcess, InverseGaussianProcess, WienerProcess

_PER_READING = ("unit", "age", "wear", "pace", "free", "shots", "side", "source")


@dataclasses.dataclass(frozen=True)
class Sample:
    """Readings by unit and then by age, as in `Histories`.

    Attributes:
        pace: The factor by which the unit's conditions speed up its clock.
        free: Whether the unit has a starting level of its own.
        side: 1 if the reading is known only to lie past `wear`, as at a failure; -1 if short of it; else 0.
    """

    model: WearModel
    sigma: float
    rounding: float
    unit: np.ndarray
    age: np.ndarray
    wear: np.ndarray
    pace: np.ndarray
    free: np.ndarray
    shots: np.ndarray
    side: np.ndarray
    source: np.ndarray

    @classmethod
    def of(cls, fit: Fit) -> Self:
        rows, free, shots = fit.histories.all_rows()
        return cls(
            WearModel.of(fit),
            float(fit.noise.sigma),
            fit.histories.rounding,
            rows.unit,
            rows.age,
            rows.level,
            np.ones(len(free)) if fit.unit_pace is None else fit.unit_pace[rows.unit],
            np.isin(rows.unit, rows.unit[free]),
            shots,
            rows.side,
            rows.source,
        )

    @classmethod
    def at_ages(cls, model: WearModel, sigma: float, ages: Sequence[np.ndarray]) -> Self:
        """Units to draw `replicates` of, each with its own ages."""
        unit = np.repeat(np.arange(len(ages)), list(map(len, ages)))
        zero, one = np.zeros(len(unit)), np.ones(len(unit))
        return cls(model, sigma, 0.0, unit, np.concatenate(ages), zero, one, zero > 0, one, zero, zero)

    def __len__(self) -> int:
        return len(self.unit)

    def __getitem__(self, kept: np.ndarray) -> Self:
        return dataclasses.replace(self, **{name: getattr(self, name)[kept] for name in _PER_READING})

    @property
    def first(self) -> np.ndarray:
        """Whether each reading is its unit's first."""
        return np.diff(self.unit, prepend=-1) != 0

    @property
    def starts(self) -> np.ndarray:
        """The index of each unit's first reading."""
        return np.flatnonzero(self.first)

    @property
    def member(self) -> np.ndarray:
        """Each reading's unit, counted from 0 with no gaps."""
        return np.cumsum(self.first) - 1

    @property
    def shown(self) -> np.ndarray:
        """The clock at each reading, for the median unit under the same conditions."""
        return self.pace * self.model.shown(self.age)

    @property
    def mean(self) -> np.ndarray:
        """The expected wear at each reading."""
        return self.model.process.moments()[0] * self.model.mean_pace * self.shown

    @property
    def error(self) -> np.ndarray:
        """The standard deviation of each reading's error, with its rounding."""
        return np.hypot(self.sigma, self.rounding / 12**0.5) / np.sqrt(self.shots)

    def covariance(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """That of a unit's wear at two values of `shown`, by the law of total covariance over its pace."""
        (mean, variance), pace = self.model.process.moments(), self.model.mean_pace
        return variance * pace * np.minimum(one, other) + (mean * pace) ** 2 * (pace**2 - 1) * one * other

    def thinned(self, units: int, readings: int) -> Self:
        """At most so many units and readings, evenly chosen. Each unit keeps its first and its last."""
        chosen = np.unique(np.linspace(0, len(self.starts) - 1, units).round())
        sample = self[np.isin(self.member, chosen)]
        if len(sample) <= readings:
            return sample
        lengths = np.diff(sample.starts, append=len(sample))
        offsets = np.outer(lengths - 1, np.linspace(0, 1, readings // len(lengths))).round().astype(int)
        return sample[np.unique(sample.starts[:, None] + offsets)]

    def replicates(self, count: int) -> np.ndarray:
        """Readings of new units at the same ages, with the axes (reading, replicate). They are seeded."""
        random, shown, member = np.random.default_rng(0), self.shown, self.member
        step = np.where(self.first, shown, np.diff(shown, prepend=0))
        pace = random.lognormal(0, self.model.spread or 0, (member[-1] + 1, count))
        increments = _increments(self.model.process, step[:, None] * pace[member], random)
        total = np.cumsum(increments, axis=0)
        wear = total - (total - increments)[self.starts][member]
        if self.sigma:
            wear += random.normal(0, self.sigma, wear.shape) / np.sqrt(self.shots[:, None])
        grain = self.rounding / self.shots[:, None]
        return grain * np.round(wear / grain) if self.rounding else wear


def _increments(process: Process, step: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Random wear over these clock steps. NumPy draws the built-in kinds, which saves a compilation."""
    mean, variance = process.moments()
    scale = variance / mean
    shape = np.where(step > 0, step * mean / scale, 1)  # the mean and the variance, in units of that scale
    if type(process) is GammaProcess:
        drawn = random.standard_gamma(shape)
    elif type(process) is InverseGaussianProcess:
        drawn = shape * random.wald(1, shape)
    elif type(process) is WienerProcess:
        drawn = random.normal(shape, shape**0.5)
    else:
        drawn = np.asarray(process.draw_increment(jax.random.key(0), 1.0, jax.numpy.asarray(shape)), float)
    return np.where(step > 0, scale * drawn, 0)
