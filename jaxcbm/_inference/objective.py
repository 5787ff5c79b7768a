"""The log likelihood of a set of histories, over coordinates in which it is nearly quadratic."""

from functools import partial

import jax
import numpy as np

from jaxcbm._errors import InputError, LimitError
from jaxcbm._inference.filtering import filtered, points_needed
from jaxcbm._inference.histories import Histories
from jaxcbm._inference.likelihood import kalman, without_noise
from jaxcbm._inference.peak import Peak, climb
from jaxcbm._inference.steps import Steps, lay_out
from jaxcbm._model.process import Process
from jaxcbm._runtime.programs import program

# The coordinates: three logarithms, and for sigma an inverse sinh, which is a logarithm that can reach 0.
PACE, STEADINESS, EXPONENT, SIGMA = range(4)
_LATTICES = (64, 128, 256, 512, 1024, 2048)
# Below this many readings, a finer lattice costs less than the risk of compiling two.
_FEW_READINGS = 5000


@program(0, 1)
def _log_likelihood(kind: type[Process] | None, points: int, numbers: jax.Array, steps: Steps) -> jax.Array:
    pace, steadiness, exponent, sigma, band = numbers
    clock = pace * steps.clock(exponent)
    if kind is None:
        return kalman(steadiness, clock, sigma, steps)
    if points == 0:
        return without_noise(kind, steadiness, clock, steps)
    return filtered(kind, steadiness, clock, sigma, steps, points, band)


class Objective:
    """Ages are in units of the oldest, and levels in units of the usual wear by then. It needs float64."""

    def __init__(self, histories: Histories) -> None:
        self.histories, used = histories, ~histories.free
        self.count = np.count_nonzero(used)
        self.age_unit = histories.age.max()
        span, increment = (histories.age - histories.before)[used] / self.age_unit, histories.increment[used]
        self.level_unit = max(increment.sum(), 0.01 * np.abs(increment).sum()) / span.sum()
        self.steps = lay_out(
            histories.before / self.age_unit,
            histories.age / self.age_unit,
            histories.increment / self.level_unit,
            histories.first,
            histories.free,
        )
        self._span, self._longest = np.median(span), np.bincount(histories.unit).max()
        increment = increment / self.level_unit
        self._variance = max(np.sum((increment - span) ** 2) / span.sum(), 1e-12)
        # The size of sigma that falls suggest, or else the smallest increments.
        falls, small = increment[increment < 0], np.quantile(np.abs(increment[increment != 0]), 0.1)
        hint = (
            np.sqrt(np.mean(falls**2)) if len(falls) else min(np.sqrt(self._variance * self._span), small) / 3
        )
        self.sigma_unit = self.level_unit * max(hint / 2, 1e-8)

    def first_guess(self, exponent: float | None, sigma: float | None) -> np.ndarray:
        """A point with the given numbers, and the others from the moments of the increments."""
        point = np.array([0, -np.log(self._variance), np.log(exponent or 1), np.arcsinh(2)])
        return point if sigma is None else self.with_sigma(point, sigma)

    def sigma(self, point: np.ndarray) -> float:
        return float(self.sigma_unit * abs(np.sinh(point[SIGMA])))

    def with_sigma(self, point: np.ndarray, sigma: float) -> np.ndarray:
        return np.r_[point[:SIGMA], np.arcsinh(sigma / self.sigma_unit)]

    def process(self, kind: type[Process], point: np.ndarray) -> Process:
        """The process at a point, in the user's units."""
        pace, steadiness, exponent = np.exp(point[:SIGMA])
        mean = self.level_unit * pace / self.age_unit**exponent
        variance = mean * self.level_unit / steadiness
        try:
            return kind.from_moments(float(mean), float(variance), float(exponent))
        except InputError as error:  # a parameter came out as 0 or infinite
            raise OverflowError from error

    def value(self, kind: type[Process] | None, points: int, point: np.ndarray, band: float = 1.0) -> float:
        """The log likelihood. With no `kind` the wear is Gaussian, and with no `points` there is no noise."""
        numbers = np.array([*np.exp(point[:SIGMA]), self._scatter(point), band])
        if points:
            numbers[SIGMA] = max(numbers[SIGMA], 1e-10)
        return float(_log_likelihood(kind, points, numbers, self.steps)) - self.count * np.log(
            self.level_unit
        )

    def peak(self, kind: type[Process] | None, start: np.ndarray, free: list[int]) -> Peak:
        """The peak, on a lattice that is shown there to be fine enough."""
        if kind is None or kind.gaussian:
            return climb(partial(self.value, None, 0), start, free)
        if SIGMA not in free and self._scatter(start) == 0:
            return climb(partial(self.value, kind, 0), start, free)
        steadiness, clock = np.exp(start[STEADINESS]), np.exp(start[PACE]) * self._span
        least = points_needed(steadiness, clock, self._scatter(start), self._longest)
        least = min(max(least, 128 if self.count < _FEW_READINGS else 0), _LATTICES[-1])
        for points in (points for points in _LATTICES if points >= least):
            peak = climb(partial(self.value, kind, points), start, free)
            # Dropping a quarter of the frequencies overstates the error, by a hundred times or more.
            if abs(self.value(kind, points, peak.point, 0.75) - peak.value) < 1e-2 + 1e-5 * self.count:
                return peak
        raise LimitError(
            "too many readings in a row see the same level through the noise for the filter to be accurate; "
            "keep every tenth reading, say, or fit Wiener wear"
        )

    def _scatter(self, point: np.ndarray) -> float:
        """The deviation of a reading's error, in level units. Rounding adds Sheppard's step² / 12."""
        return float(np.hypot(self.sigma(point), self.histories.rounding / 12**0.5) / self.level_unit)
