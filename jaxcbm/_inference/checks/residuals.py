"""Residuals by generalised least squares, which allow for all that ties one unit's readings together."""

import numpy as np

from jaxcbm._inference.checks.sample import Sample

# A longer history is cut into blocks, each taken as a unit with a start of its own.
_BLOCK = 64
# The variance of an unknown start, and that added for a safe factorisation, in the block's largest variance.
_DIFFUSE, _JITTER = 1e3, 1e-10


class Residuals:
    """Linear maps of readings with the axes (reading, replicate), by the Cholesky factor of their covariance.

    Attributes:
        count: How many readings tell of the wear, and do not only place a unit.
    """

    def __init__(self, sample: Sample) -> None:
        position = np.arange(len(sample)) - sample.starts[sample.member]
        starts = np.flatnonzero(position % _BLOCK == 0)
        lengths, free = np.diff(starts, append=len(sample)), (sample.free | (position > 0))[starts]
        self.count, self._mean = len(sample) - np.count_nonzero(free), sample.mean[:, None]
        self._blocks, clock = [], sample.shown
        for length in np.unique(lengths):
            index = starts[lengths == length, None] + np.arange(length)
            is_free, shown = free[lengths == length, None, None], clock[index]
            covariance = sample.covariance(shown[:, :, None], shown[:, None]) + sample.error[
                index, None
            ] ** 2 * np.eye(length)
            largest = covariance[:, -1:, -1:] + (covariance[:, -1:, -1:] == 0)
            covariance += largest * (_DIFFUSE * is_free + _JITTER * np.eye(length))
            self._blocks.append((index, is_free, np.linalg.inv(np.linalg.cholesky(covariance))))

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """Values with the readings' covariance, made uncorrelated and of variance 1."""
        white = np.empty_like(values)
        for index, is_free, factor in self._blocks:
            block = values[index]
            white[index] = factor @ (block - is_free * block[:, :1] if is_free.any() else block)
        return white

    def innovations(self, wear: np.ndarray) -> np.ndarray:
        """Each reading's standardised distance from what its unit's earlier ones predict."""
        return self.whitened(wear - self._mean)

    def deleted(self, wear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same distance from what all its unit's other readings predict, and its standard deviation."""
        return self._deleted(self.innovations(wear))

    def _deleted(self, innovations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distance, deviation = np.empty_like(innovations), np.empty((len(innovations), 1))
        for index, _, factor in self._blocks:
            deviation[index] = np.sum(factor**2, axis=1)[..., None] ** -0.5
            distance[index] = factor.swapaxes(1, 2) @ innovations[index]
        return distance * deviation, deviation

    def studentised(self, wear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The size of each `deleted` residual in the scale of all the others, and that scale."""
        innovations = self.innovations(wear)
        distance, _ = self._deleted(innovations)
        others = np.sum(innovations**2, axis=0) - distance**2
        scale = np.sqrt(np.maximum(others / (self.count - 1), 1e-12))
        return np.abs(distance) / scale, scale
