"""Which of a spread, a clock and a scattered start the readings call for, by a stepwise search.

The search uses a likelihood that is quick, and leaves a few models for the exact one to choose from.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.coordinates import (
    EXPONENT,
    OF_CLOCK,
    SIGMA,
    SPREAD,
    START_DEVIATION,
    STEADINESS,
    Model,
    moved,
)
from jaxcbm._inference.objective import Objective
from jaxcbm._inference.peak import Peak
from jaxcbm._model.clock import Clock, ExponentialClock, ThreeStageClock
from jaxcbm._model.process import Process

# Each estimate must add 1 to the log likelihood, as in the AIC. A clock or a scattered start must add this
# much more, so that about one sound record in fifty, or fewer, gets one by chance.
_CLOCK_MARGIN, _NOMINAL_MARGIN = 2.0, 2.5
# A spread that was asked for, and adds less than this, is none: its logarithm's standard error is over 1.
_SPREAD_SHOWS = 0.125
# The quick likelihood is not trusted to choose over a simpler model by less than this.
_CLEAR = 10.0
# A clock must also move the mean, at some age, by this share of the readings' standard deviation.
_LEAST_SHIFT = 0.3
# A deviation with a relative standard error below this is clearly above 0.
_CLEAR_ERROR = 0.3
_FIRST_SPREAD = 0.2
_LEAST_AGES: dict[type[Clock] | None, int] = {None: 0, ExponentialClock: 3, ThreeStageClock: 6}
_LEAST_UNITS, _READINGS_FOR_AN_ESTIMATE = 3, 3
# A number whose logarithm has a standard error past this is held at a value that fits.
_VAGUE = 1.5

Announce = Callable[[str], None]


class Request(NamedTuple):
    """What the user gave. None is estimated.

    Attributes:
        clocks: Those to choose from. None is the power of age alone.
        ranks_spread: Whether an estimated spread is kept only if it lowers the AIC.
    """

    exponent: float | None
    sigma: float | None
    spread: float | None = 0.0
    clocks: tuple[type[Clock] | None, ...] = (None,)
    ranks_spread: bool = False


class Selection:
    """The rough peaks of the models that were tried under one likelihood, that of the `guide`."""

    def __init__(self, objective: Objective, request: Request, guide: type[Process] | None) -> None:
        self.objective, self.request = objective, request
        clock = request.clocks[0]
        self.base = Model(
            guide, request.exponent is None and clock is None, request.sigma is None, clock=clock
        )
        self.start = objective.coordinates.first_guess(request.exponent, request.sigma, request.spread or 0)
        self._peaks: dict[Model, Peak | None] = {}
        self._settled: dict[Model, Peak] = {}
        self._shortlist: list[Model] | None = None

    def is_plain(self, model: Model) -> bool:
        """Whether all units wear alike from one start, on a power of age."""
        has_parts = model.spread or model.clock or model.nominal or self.request.spread
        return not (has_parts or self.objective.coordinates.design.conditions)

    def penalty(self, model: Model) -> float:
        """What a model must add to the log likelihood, to be chosen."""
        margin = _CLOCK_MARGIN * (model.clock is not None) + _NOMINAL_MARGIN * model.nominal
        # A clock or an unknown start bends the mean as an exponent does, which then needs a margin too.
        margin += _CLOCK_MARGIN * (model.exponent and (model.nominal or model.clock is not None))
        allowance = (1 - _SPREAD_SHOWS) * (model.spread and not self.request.ranks_spread)
        return len(self.objective.coordinates.free(model)) + margin - allowance

    def shortlist(self, announce: Announce) -> list[Model]:
        """The best model, and any that the exact likelihood may well prefer."""
        if self._shortlist is None:
            best = self._best(announce, nominal=self.objective.histories.is_nominal)
            if best.nominal and not self._is_offset_no_misfit(announce):
                best = self._best(announce, nominal=False)
            simpler = (each for each in self._peaks if self.penalty(each) < self.penalty(best))
            least = self._score(best) - _CLEAR
            close = [each for each in simpler if each.nominal <= best.nominal and self._score(each) > least]
            close.sort(key=self._score)
            is_asked = self.request.spread is None and not self.request.ranks_spread
            asked = [best._replace(spread=True)] * is_asked
            self._shortlist = list(dict.fromkeys([best, *close[-2:], *asked]))
        return self._shortlist

    def if_in_doubt(self, model: Model, exact: Peak) -> Iterator[Model]:
        """The model without each part that its `exact` peak hardly shows. Outliers mislead the guide."""
        if model.spread and not is_clear(exact, SPREAD):
            yield model._replace(spread=False)
        plain = model._replace(clock=None, exponent=self.base.exponent)
        is_held = OF_CLOCK[model.clock].keys() - exact.free
        if is_held and self.base.clock is None and self.could_gain(model, plain) < 4 * _CLEAR:
            yield plain

    def could_gain(self, model: Model, simpler: Model) -> float:
        """The most that the exact likelihood may well gain by one model over another."""
        return self._score(model) - self._score(simpler) + _CLEAR

    def settled(self, model: Model) -> Peak:
        """A model's true peak under the guide, with what the readings cannot tell held still."""
        if model not in self._settled:
            rough = self._peaks.get(model)
            start = self._start(model, self.base) if rough is None else rough.point
            peak = self.objective.peak(model, start, self.objective.coordinates.free(model))
            self._settled[model] = with_vague_held(self.objective, model, peak)
        return self._settled[model]

    def _is_offset_no_misfit(self, announce: Announce) -> bool:
        """Whether the scattered start is still needed once the pace may change, and differ between units."""
        freest = Request(None, self.request.sigma, None, tuple(OF_CLOCK), ranks_spread=True)
        return (
            freest == self.request
            or Selection(self.objective, freest, None)._best(announce, nominal=True).nominal
        )

    def _best(self, announce: Announce, *, nominal: bool) -> Model:
        """Change one part at a time, for the best of its forms, until none gains."""
        models, best, seen = [each for each in self._models() if each.nominal <= nominal], self.base, set()
        while len(models) > 1 and best not in seen:
            seen.add(best)
            for parts in ("nominal", "exponent"), ("spread",), ("clock", "exponent"):
                own = {part: getattr(best, part) for part in parts}
                forms = [best, *(each for each in models if each._replace(**own) == best)]
                for model in (each for each in forms if each not in self._peaks):
                    announce(f"trying {describe(model)}")
                    self._peaks[model] = self._rough_peak(model, best)
                best, *others = sorted(dict.fromkeys(forms), key=self.penalty)
                for model in others:
                    best = model if self._is_better(model, best) else best
        return best

    def _is_better(self, model: Model, simpler: Model) -> bool:
        """Many readings can make certain of a bend that is too slight to matter, and too wild to extend."""
        peak, other, coordinates = self._peaks[model], self._peaks[simpler], self.objective.coordinates
        if peak is None or other is None or model.clock == simpler.clock:
            return self._score(model) > self._score(simpler)
        mean, deviation = coordinates.moments(model, peak.point)
        shift = np.max(np.abs(mean - coordinates.moments(simpler, other.point)[0]) / deviation)
        return bool(self._score(model) > self._score(simpler) and shift > _LEAST_SHIFT)

    def _models(self) -> Iterator[Model]:
        """The models that the request allows, and that the readings are enough for."""
        request, histories = self.request, self.objective.histories
        ages, several = len(np.unique(histories.age[histories.age > 0])), histories.units >= _LEAST_UNITS
        both = False, True
        for clock, spread, nominal, exponent in itertools.product(request.clocks, both, both, both):
            model = self.base._replace(clock=clock, spread=spread, nominal=nominal, exponent=exponent)
            is_optional = request.exponent is None and (clock or nominal)
            has_wrong_exponent = exponent != (request.exponent is None) and not is_optional
            if has_wrong_exponent or (spread and request.spread is not None):
                continue
            is_asked = clock == self.base.clock and not (nominal or (spread and request.ranks_spread))
            estimates = len(self.objective.coordinates.free(model))
            has_readings = self.objective.count >= _READINGS_FOR_AN_ESTIMATE * estimates
            has_units = several or not (spread or nominal)
            if is_asked or (has_readings and has_units and ages >= _LEAST_AGES[clock]):
                yield model

    def _score(self, model: Model) -> float:
        peak = self._peaks.get(model)
        return -np.inf if peak is None else peak.value - self.penalty(model)

    def _rough_peak(self, model: Model, near: Model) -> Peak | None:
        try:
            peak = self.objective.peak(
                model, self._start(model, near), self.objective.coordinates.free(model), rough=True
            )
        except (InputError, ArithmeticError, np.linalg.LinAlgError):
            return None
        return peak if np.isfinite(peak.value) else None

    def _start(self, model: Model, near: Model) -> np.ndarray:
        """A start for one model from another's peak. A deviation is moved off 0, where it would stall."""
        coordinates, simpler = self.objective.coordinates, model._replace(exponent=False)
        near = simpler if self._peaks.get(simpler) else near
        if (known := self._peaks.get(near)) is None:
            near = Model(None, exponent=False, sigma=False)
        point = self.start if known is None else known.point
        if model.clock not in (None, near.clock):
            point = coordinates.with_clock(point, model.clock)
        if model.clock != near.clock or not model.exponent:
            point = moved(point, EXPONENT, self.start[EXPONENT])
        if model.sigma:
            point = moved(point, SIGMA, max(abs(point[SIGMA]), np.arcsinh(1)))
        if model.nominal and not near.nominal:
            point = moved(point, START_DEVIATION, np.arcsinh(4))
        if not model.spread:
            return moved(point, SPREAD, self.start[SPREAD])
        return point if near.spread else coordinates.with_spread(point, _FIRST_SPREAD)


def is_clear(peak: Peak, deviation: int) -> bool:
    """Whether this deviation is clearly above 0."""
    return bool(peak.errors().get(deviation, np.inf) < _CLEAR_ERROR * abs(np.tanh(peak.point[deviation])))


def describe(model: Model) -> str:
    """A model's parts in words, for a line of progress."""
    parts = [f"the {model.clock.kind.replace('_', '-')} clock" if model.clock else "a power of age"]
    return ", ".join(parts + ["a spread"] * model.spread + ["units' own starts"] * model.nominal)


def with_vague_held(objective: Objective, model: Model, peak: Peak) -> Peak:
    """The peak with each number that the readings cannot tell held at a value that fits, one at a time.

    A clock may show only some of its stages, and units may differ while each wears without visible scatter.
    """
    bounds = objective.coordinates.bounds
    while np.isfinite(peak.value):
        errors, point = peak.errors(), peak.point
        vague = {at: errors[at] for at in (*OF_CLOCK[model.clock], STEADINESS) if errors.get(at, 0) > _VAGUE}
        vague |= {
            at: np.inf
            for at in bounds
            if at in errors and not bounds[at][0] + 0.05 < point[at] < bounds[at][1] - 0.05
        }
        if START_DEVIATION in errors and errors[START_DEVIATION] > 2 * abs(np.tanh(point[START_DEVIATION])):
            vague[START_DEVIATION] = 0
        if not vague:
            break
        held = max(vague, key=vague.__getitem__)
        if held == STEADINESS:
            point = _least_steady(objective, model, peak)
        peak = objective.peak(model, point, [at for at in peak.free if at != held])
    return peak


def _least_steady(objective: Objective, model: Model, peak: Peak) -> np.ndarray:
    """The peak with as much variance as costs a half in log likelihood, which errs on the safe side."""
    low, high = peak.point[STEADINESS] - 25, peak.point[STEADINESS]
    for _ in range(10):
        middle = (low + high) / 2
        fits = objective.height(model, moved(peak.point, STEADINESS, middle)) > peak.value - 0.5
        low, high = (low, middle) if fits else (middle, high)
    return moved(peak.point, STEADINESS, high)
