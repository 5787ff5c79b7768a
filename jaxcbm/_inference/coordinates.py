"""A model's numbers as coordinates in which the log likelihood is nearly quadratic.

Ages are in units of the oldest, at which every clock shows 1, and levels in units of the usual wear by then.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.conditions import Design
from jaxcbm._inference.histories import Histories
from jaxcbm._model.clock import Clock, ExponentialClock, StandardClock, ThreeStageClock
from jaxcbm._model.process import Process

# Most are logarithms. A deviation has an inverse sinh, which is a logarithm that can reach 0. OFFSET is the
# mean wear of a new unit, RUN_IN all the wear that running in adds, and from EFFECTS on come the covariates'.
PACE, STEADINESS, EXPONENT, SIGMA, SPREAD, OFFSET, START_DEVIATION = range(7)
GROWTH, RUN_IN, RUN_IN_TIME, ONSET, POWER, EFFECTS = range(7, 13)
# Each clock's coordinates, and what they say.
OF_CLOCK: dict[type[Clock] | None, dict[int, str]] = {
    None: {},
    ExponentialClock: {GROWTH: "how fast the pace grows"},
    ThreeStageClock: {
        RUN_IN: "how much running in adds",
        RUN_IN_TIME: "how long running in lasts",
        ONSET: "when wearing out sets in",
        POWER: "how sharply wearing out sets in",
    },
}
_SPREAD_UNIT = 0.1


class Model(NamedTuple):
    """Which parts a model has, and which of its numbers are estimated.

    Attributes:
        kind: The process. None is the Gaussian approximation, which is quick.
        nominal: Whether real units start about the nominal level, and not at it.
    """

    kind: type[Process] | None
    exponent: bool
    sigma: bool
    spread: bool = False
    clock: type[Clock] | None = None
    nominal: bool = False


class Coordinates:
    """The scales of a set of histories, and the way from a point to the user's numbers."""

    def __init__(self, histories: Histories, design: Design) -> None:
        self.histories, self.design, used = histories, design, ~histories.free
        self.age_unit = max(histories.age.max(), histories.limits.age.max(initial=0))
        self._before, self._age = histories.before[used] / self.age_unit, histories.age[used] / self.age_unit
        span, increment = self._age - self._before, histories.increment[used]
        self.level_unit = max(increment.sum(), 0.01 * np.abs(increment).sum()) / span.sum()
        self.usual_span, self._increment = np.median(span), (increment := increment / self.level_unit)
        self._variance = max(np.sum((increment - span) ** 2) / span.sum(), 1e-12)
        # The size of sigma that shots or falls suggest, or else the smallest increments.
        falls, small = increment[increment < 0], np.quantile(np.abs(increment[increment != 0]), 0.1)
        if histories.shot_squares:
            hint = np.sqrt(histories.shot_squares / np.sum(histories.shots - 1)) / self.level_unit
        elif len(falls):
            hint = np.sqrt(np.mean(falls**2))
        else:
            hint = min(np.sqrt(self._variance * self.usual_span), small) / 3
        self.sigma_unit = self.level_unit * max(hint / 2, 1e-8)
        # Past these a clock's number has no more effect, or leaves no steady stage.
        self.bounds = {
            GROWTH: np.log([0.01, 30]),
            RUN_IN: np.log([1e-3, 100]),
            RUN_IN_TIME: np.log([self._age.min() / 5, 1]),
            ONSET: np.log([0.05, 5]),
            POWER: np.log([1, 20]),
        }

    def free(self, model: Model) -> list[int]:
        """The coordinates that this model estimates."""
        optional = [EXPONENT] * model.exponent + [SIGMA] * model.sigma + [SPREAD] * model.spread
        optional += [OFFSET, START_DEVIATION] * model.nominal
        return [
            PACE,
            STEADINESS,
            *optional,
            *OF_CLOCK[model.clock],
            *range(EFFECTS, EFFECTS + len(self.design.at)),
        ]

    def first_guess(self, exponent: float | None, sigma: float | None, spread: float) -> np.ndarray:
        """A point with the given numbers, and the others from the moments of the increments."""
        point = np.zeros(EFFECTS + len(self.design.at))
        point[:SIGMA] = 0, -np.log(self._variance), np.log(exponent or 1)
        if len(self.design.at):
            unit, units = self.histories.unit[~self.histories.free], len(self.design.matrix)
            wear, time = (
                np.bincount(unit, part, units) for part in (self._increment, self._age - self._before)
            )
            regressors = np.c_[np.ones(units), self.design.matrix][wear > 0]
            fitted = np.linalg.lstsq(regressors, np.log(wear / time)[wear > 0])[0]
            point[PACE], point[EFFECTS:] = fitted[0], fitted[1:]
        return self.with_spread(
            self.with_sigma(point, 2 * self.sigma_unit if sigma is None else sigma), spread
        )

    def with_clock(self, point: np.ndarray, clock: type[Clock] | None) -> np.ndarray:
        """The point with a first guess at a clock: the one of a few that best follows the increments."""
        point = point.copy()
        point[GROWTH] = np.log(np.clip(2 * np.expm1(point[EXPONENT]), 0.3, 10))
        if clock is not ThreeStageClock:
            return point
        best, span, risen = -np.inf, self._age - self._before, np.maximum(self._increment, 0)
        for time, power in itertools.product(np.geomspace(self._age.min() / 2, 0.3, 6), (2, 4, 8)):
            run_in = np.exp(-self._before / time) - np.exp(-self._age / time)
            stages = np.c_[
                span, run_in, (self._age ** (power + 1) - self._before ** (power + 1)) / (power + 1)
            ]
            sizes = np.linalg.lstsq(stages / span[:, None] ** 0.5, self._increment / span**0.5)[0]
            steady, added, wear_out = sizes = np.maximum(sizes, [0.05, 0.01, 0.05])
            mean = stages @ sizes
            if (score := np.sum(risen * np.log(mean) - mean)) > best:  # the Poisson quasi-likelihood
                best, onset = score, (steady / wear_out) ** (1 / power)
                point[RUN_IN:EFFECTS] = np.log([added / steady, time, onset, power])
        return point

    def sigma(self, point: np.ndarray) -> float:
        return float(self.sigma_unit * abs(np.sinh(point[SIGMA])))

    def with_sigma(self, point: np.ndarray, sigma: float) -> np.ndarray:
        return moved(point, SIGMA, np.arcsinh(sigma / self.sigma_unit))

    def spread(self, point: np.ndarray) -> float:
        return float(_SPREAD_UNIT * abs(np.sinh(point[SPREAD])))

    def with_spread(self, point: np.ndarray, spread: float) -> np.ndarray:
        return moved(point, SPREAD, np.arcsinh(spread / _SPREAD_UNIT))

    def start(self, model: Model, point: np.ndarray) -> tuple[float, float]:
        """The mean and the deviation of a new unit's wear, in level units."""
        if not model.nominal:
            return 0.0, 0.0
        return point[OFFSET], self.sigma_unit / self.level_unit * abs(np.sinh(point[START_DEVIATION]))

    def scatter(self, point: np.ndarray) -> float:
        """The deviation of a reading's error, in level units. Rounding adds Sheppard's step² / 12."""
        return float(np.hypot(self.sigma(point), self.histories.rounding / 12**0.5) / self.level_unit)

    def clock(self, model: Model, point: np.ndarray) -> Clock | None:
        """The clock at a point, in the user's units."""
        if model.clock is None:
            return None
        growth, added, time, onset, power = np.exp(point[GROWTH:EFFECTS]).tolist()
        if model.clock is ExponentialClock:
            return ExponentialClock(growth / float(self.age_unit))
        return ThreeStageClock(added / time, time * float(self.age_unit), onset * float(self.age_unit), power)

    def standard_clock(self, model: Model, point: np.ndarray) -> StandardClock:
        return StandardClock(self.clock(model, point), np.exp(point[EXPONENT]), self.age_unit)

    def moments(self, model: Model, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The median unit's mean wear at the readings' ages, and roughly the readings' deviation."""
        wear = np.exp(point[PACE]) * self.standard_clock(model, point).at(self._age)
        (offset, deviation), own = self.start(model, point), wear / np.exp(point[STEADINESS])
        return offset + wear, np.sqrt(
            own + (wear * self.spread(point)) ** 2 + self.scatter(point) ** 2 + deviation**2
        )

    def process(self, model: Model, point: np.ndarray) -> Process:
        """The process at a point, in the user's units and under the study's conditions."""
        assert model.kind is not None
        pace, steadiness, exponent = np.exp(point[:SIGMA])
        shown = self.age_unit if (clock := self.clock(model, point)) is None else clock.at(self.age_unit)
        mean = self.level_unit * pace * np.exp(self.design.at @ point[EFFECTS:]) / shown**exponent
        variance = mean * self.level_unit / steadiness
        try:
            return model.kind.from_moments(float(mean), float(variance), float(exponent))
        except InputError as error:  # a parameter came out as 0 or infinite
            raise OverflowError from error


def moved(point: np.ndarray, coordinate: int, value: float) -> np.ndarray:
    """A copy of the point with one other coordinate."""
    point = point.copy()
    point[coordinate] = value
    return point
