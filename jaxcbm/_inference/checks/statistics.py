"""Tests of a model against its readings. Each statistic is judged by a parametric bootstrap."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcbm._inference.checks.residuals import Residuals
from jaxcbm._inference.checks.sample import Sample

# The chance that a test of the ages, or of the spread, faults a true model with known parameters.
_SIZE = 0.04
_REPLICATES, _MOST_DRAWS = 400, 1_000_000
# Half of these update each censored reading.
_SWEEPS = 20
_AGE_BINS, _LEAST_IN_A_BIN = 8, 5
# A stray reading is at least this many deviations out, and further by the margin than 99 % of the worst
# readings of replicates. The margin allows for a tail that is judged without its largest values.
# `benchmarks/checks.py` measures the false warnings that these leave.
_SUSPECT, _MARGIN = 4.0, 1.2
_MOST_STRAYS, _LEAST_OTHERS = 3, 10
# Half of ten replicates lie above the 99th percentile of a hundred in one case of 60,000. So a suspect that
# half of a pilot's replicates outdo needs no more of them, and those of a sound record nearly all are such.
_PILOT, _LEAST_AFTER_A_PILOT = 10, 100


class Stray(NamedTuple):
    """A reading's index in its sample, and the wear that its unit's other readings predict for it."""

    at: int
    expected: float


def strays(sample: Sample) -> list[Stray]:
    """The readings that lie too far from their unit's others.

    Strays inflate the fitted variances, and hide each other. So the worst readings are set aside one by one,
    as in Rosner's test, and the replicates have the scatter of the rest.
    """
    kept = np.flatnonzero(sample.side == 0)
    suspects: list[tuple[Stray, float, float]] = []
    while len(suspects) < _MOST_STRAYS and (residuals := Residuals(sample[kept])).count > _LEAST_OTHERS:
        wear = sample.wear[kept, None]
        sizes, scales = residuals.studentised(wear)
        distance, deviation = residuals.deleted(wear)
        at = np.argmax(sizes)
        stray = Stray(int(kept[at]), (wear - distance * deviation)[at, 0])
        suspects.append((stray, sizes[at, 0], scales[at, 0]))
        kept = np.delete(kept, at)
    read = sample[sample.side == 0]
    for count, (_, size, scale) in reversed(list(enumerate(suspects, 1))):
        if size > _SUSPECT and _outdoes_replicates(size / _MARGIN, _rescaled(read, scale)):
            return [stray for stray, _, _ in suspects[:count]]
    return []


def _rescaled(sample: Sample, scale: float) -> Sample:
    """The sample with a model whose wear and gauge scatter this many times as widely."""
    process = sample.model.process
    mean, variance = process.moments()
    model = sample.model._replace(process=process.from_moments(mean, variance * scale**2, process.exponent))
    return dataclasses.replace(sample, model=model, sigma=sample.sigma * scale)


def _outdoes_replicates(size: float, sample: Sample) -> bool:
    """Whether a studentised residual is larger than the worst one in 99 % of the sample's replicates."""
    residuals, count = Residuals(sample), int(np.clip(_MOST_DRAWS // len(sample), 5, _REPLICATES))

    def worst(count: int) -> np.ndarray:
        drawn = sample.replicates(count)
        sizes, scale = residuals.studentised(drawn)
        # A great jump tends to end a real record, so each reading also counts as if it were its unit's last.
        return np.maximum(sizes, np.abs(residuals.innovations(drawn)) / scale).max(axis=0)

    if count >= _LEAST_AFTER_A_PILOT and np.mean(worst(_PILOT) >= size) >= 0.5:
        return False
    return bool(size > np.quantile(worst(count), 0.99))


class Bootstrap:
    """The innovations of a sample, in the first column, and those of its replicates.

    They stay uncorrelated if a unit's record ends because of what was read, as at a replacement.
    """

    def __init__(self, sample: Sample) -> None:
        self.residuals, replicates = Residuals(sample), sample.replicates(_REPLICATES)
        self.sample = _imputed(sample, self.residuals, replicates) if sample.side.any() else sample
        self.innovations = self.residuals.innovations(np.c_[self.sample.wear, replicates])

    def misfit_by_age(self) -> np.ndarray | None:
        """If the innovations lean one way at some ages, a mask of the readings at the age that fits worst."""
        sample = self.sample
        telling = ~(sample.first & sample.free)
        count = int(np.clip(self.residuals.count // _LEAST_IN_A_BIN, 1, _AGE_BINS))
        edges = np.quantile(sample.age[telling], np.arange(1, count) / count, method="lower")
        bins = np.searchsorted(edges, sample.age)
        members = (bins == np.unique(bins[telling])[:, None]) & telling
        sums = np.array([self.innovations[each].sum(axis=0) for each in members])
        if not _is_extreme(np.sum(sums**2 / members.sum(1)[:, None], axis=0)):
            return None
        gaps = np.abs(members @ (sample.wear - expected_wear(sample))) / members.sum(1)
        return members[np.argmax(gaps)]

    def excess_spread(self) -> float | None:
        """If the units' paces differ more than the model allows, how many times as widely they scatter."""
        sample = self.sample
        slope = self.residuals.whitened(sample.mean[:, None])
        score, information = (
            np.add.reduceat(slope * part, sample.starts) for part in (self.innovations, slope)
        )
        if np.count_nonzero(information) < 2:
            return None
        # Standardising each unit's score first would bias this, wherever fast units' records end sooner.
        variance = np.sum(score**2, axis=0)
        return float(np.sqrt(variance[0] / variance[1:].mean())) if _is_extreme(variance) else None


def _imputed(sample: Sample, residuals: Residuals, replicates: np.ndarray) -> Sample:
    """The sample with a draw for each censored reading. Leaving those out would bias the rest.

    It is Gibbs sampling: what the unit's other readings predict, plus a replicate's miss that fits the limit.
    """
    random, censored = np.random.default_rng(1), np.flatnonzero(sample.side)
    distance, deviation = residuals.deleted(replicates)
    misses, side, limit = (distance * deviation)[censored], sample.side[censored], sample.wear[censored]
    wear = np.where(sample.side * (sample.mean - sample.wear) > 0, sample.mean, sample.wear)
    for sweep in range(_SWEEPS):
        predicted = wear - np.multiply(*residuals.deleted(wear[:, None]))[:, 0]
        drawn = predicted[censored, None] + misses
        fits = side[:, None] * (drawn - limit[:, None]) >= 0
        chosen = drawn[np.arange(len(drawn)), np.argmax(fits * random.random(fits.shape), axis=1)]
        turn = censored % 2 == sweep % 2  # neighbours take turns
        wear[censored[turn]] = np.where(fits.any(axis=1), chosen, limit)[turn]
    return dataclasses.replace(sample, wear=wear)


def expected_wear(sample: Sample) -> np.ndarray:
    """The mean wear at each reading, counted on from the first if the unit has its own start."""
    return sample.mean + sample.free * (sample.wear - sample.mean)[sample.starts][sample.member]


def _is_extreme(statistic: np.ndarray) -> bool:
    return bool(np.mean(statistic >= statistic[0]) <= _SIZE)
