"""The mean of each unit's likelihood over its unknown pace, by adaptive Gauss–Hermite quadrature."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import hermite_e

# From log paces with the axes (node, unit) to the log likelihoods at them.
LogLikelihood = Callable[[np.ndarray], np.ndarray]

# The nodes are in place once Newton's method moves them by less than this share of a standard deviation.
_SETTLED, _MOST_STEPS = 0.3, 12
_MATCHES, _NODES_TO_MATCH = 2, 9
_LEAST_SPAN, _LONGEST_STEP = 0.01, 1.0


@functools.cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the logarithms of weights for a function that is not divided by the normal density."""
    nodes, weights = hermite_e.hermegauss(count)
    return nodes[:, None], (np.log(weights / weights.sum()) + nodes**2 / 2)[:, None]


class PaceNodes:
    """A parabola for each unit's log likelihood in its log pace. With the prior, it places the nodes."""

    def __init__(self, units: int) -> None:
        self._slope_at_zero, self._curvature = np.zeros(units), np.zeros(units)

    def _posterior(self, median: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation of (log pace - median) / spread under the parabola."""
        variance = 1 / (1 + self._curvature * spread**2)
        return variance * spread * (self._slope_at_zero - self._curvature * median), np.sqrt(variance)

    def adapt(self, log_likelihood: LogLikelihood, median: np.ndarray, spread: float) -> None:
        """Fit the parabolas where the posteriors lie."""
        mean, deviation = self._posterior(median, spread)
        centre = median + spread * mean
        for _ in range(_MOST_STEPS):
            span = np.maximum(spread * deviation, _LEAST_SPAN)
            below, middle, above = log_likelihood(centre + np.outer([-1, 0, 1], span))
            curvature = np.maximum((2 * middle - below - above) / span**2, 0)
            slope = (above - below) / (2 * span) + curvature * centre
            self._curvature, self._slope_at_zero = np.where(np.isfinite(slope), [curvature, slope], 0)
            mean, deviation = self._posterior(median, spread)
            move = median + spread * mean - centre
            if np.all(np.abs(move) <= _SETTLED * spread * deviation):
                return
            centre = centre + np.clip(move, -_LONGEST_STEP, _LONGEST_STEP)

    def match_moments(self, log_likelihood: LogLikelihood, median: np.ndarray, spread: float) -> None:
        """Give the parabolas the posteriors' moments. A censored unit's likelihood is more like a cliff."""
        for _ in range(_MATCHES if spread > _LEAST_SPAN else 0):
            normal, terms = self._terms(log_likelihood, median, spread, _NODES_TO_MATCH)
            weights = np.exp(terms - np.logaddexp.reduce(terms))
            mean = np.sum(weights * normal, axis=0)
            least = self._posterior(median, spread)[1] ** 2 / 4  # the nodes cannot show a much narrower law
            variance = np.clip(np.sum(weights * (normal - mean) ** 2, axis=0), least, 1)
            curvature = (1 / variance - 1) / spread**2
            slope = mean / variance / spread + curvature * median
            self._curvature, self._slope_at_zero = np.where(np.isfinite(slope), [curvature, slope], 0)

    def marginal(self, log_likelihood: LogLikelihood, median: np.ndarray, spread: float, count: int) -> float:
        """The log likelihood of all units, if each log pace is normal about its `median`."""
        return float(np.logaddexp.reduce(self._terms(log_likelihood, median, spread, count)[1]).sum())

    def _terms(
        self, log_likelihood: LogLikelihood, median: np.ndarray, spread: float, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nodes, as (log pace - median) / spread, and the logarithm of each one's part in the mean."""
        (nodes, log_weights), (mean, deviation) = _rule(count), self._posterior(median, spread)
        normal = mean + deviation * nodes
        terms = log_likelihood(median + spread * normal) - normal**2 / 2 + log_weights
        # At a pace that is far too fast or slow, a filter may lose all its digits.
        return normal, np.where(np.isnan(terms), -np.inf, terms) + np.log(deviation)
