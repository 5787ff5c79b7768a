"""The log likelihood of a set of histories under any model, and its peak. It needs float64."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcbm._errors import LimitError
from jaxcbm._inference.censoring import stretches_of, with_limits
from jaxcbm._inference.coordinates import (
    EFFECTS,
    EXPONENT,
    GROWTH,
    PACE,
    SIGMA,
    SPREAD,
    STEADINESS,
    Coordinates,
    Model,
)
from jaxcbm._inference.filtering import REFINEMENTS, FilterSizes
from jaxcbm._inference.fourier import NARROW_BAND, by_fourier, points_needed
from jaxcbm._inference.likelihood import kalman, of_shots, without_noise
from jaxcbm._inference.paces import NODES, PaceNodes
from jaxcbm._inference.peak import Peak, climb
from jaxcbm._inference.steps import Lanes, Steps
from jaxcbm._model.process import Process
from jaxcbm._runtime.programs import program

_LATTICES = (64, 128, 256, 512, 1024, 2048)
# A closed form takes this many paces in one call, and so has at least this many nodes.
_BATCH = 9
# Below this many readings, a finer lattice costs less than the risk of compiling two.
_FEW_READINGS = 5000
# From this many on, a slow likelihood tries the fewest nodes first.
_MANY_FOR_NODES = 1000
# The filter is checked with windows that are wider by this many deviations, and so have coarser meshes.
_WIDER = 1.0
# A clock's coordinate that passes its bound by this much loses a half in log likelihood.
_SOFTNESS = 0.2
_TOO_COARSE = {
    "points": "too many readings in a row see the same level through the noise for the filter to be "
    "accurate; keep every tenth reading, say, or fit Wiener wear",
    "limits": "the censored readings or failures are too unlikely beside the other readings for their chance "
    "to be accurate; check them, and `d_cm`",
    "nodes": "the units' paces differ too widely for the likelihood to be accurate; fit like units apart",
}


@program(0, 1)
def _of_readings(
    kind: type[Process] | None, points: int, numbers: jax.Array, clocks: jax.Array, steps: Steps
) -> jax.Array:
    steadiness, sigma, offset, deviation, band = numbers
    if kind is None:
        return jax.vmap(lambda clock: kalman(steadiness, clock, sigma, steps, (offset, deviation)))(clocks)
    if points == 0:
        return without_noise(kind, steadiness, clocks, steps)
    return by_fourier(kind, steadiness, clocks[0], sigma, steps, points, band)[0][None]


class _LikelihoodSizes(NamedTuple):
    """How finely the likelihood is computed. A size of 0 leaves its part out.

    Attributes:
        points: Those of the lattice for noisy readings, with `band` as `by_fourier` takes it.
        nodes: Those for the mean over a unit's pace.
        limits: Those of the filter for censored readings, failures and nominal starts, or None.
    """

    points: int
    nodes: int
    limits: FilterSizes | None
    band: float = 1.0


class Objective:
    """The readings, laid out once for every model that is tried."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates, histories = coordinates, coordinates.histories
        self.histories, self.count = histories, int(np.count_nonzero(~histories.free))
        rows, self._free, self._shots = histories.all_rows()
        self._rows = rows._replace(
            age=rows.age / coordinates.age_unit, level=rows.level / coordinates.level_unit
        )
        self._longest = np.bincount(histories.unit).max()
        self._layouts: dict[bool | None, Any] = {}
        self._peaks: dict[tuple[Any, ...], Peak] = {}
        self._clock_steps: dict[Lanes, Any] = {}
        self._repeats, self._log_shots = np.sum(histories.shots - 1), np.sum(np.log(histories.shots))

    def is_closed(self, model: Model, point: np.ndarray) -> bool:
        """Whether the likelihood of the ordinary readings needs no lattice."""
        is_exact = not (model.sigma or point[SIGMA] or self.histories.rounding)
        return model.kind is None or model.kind.gaussian or is_exact

    def peak(
        self,
        model: Model,
        start: np.ndarray,
        free: list[int],
        *,
        rough: bool = False,
        like: Peak | None = None,
    ) -> Peak:
        """The peak over the `free` coordinates, at sizes that are shown to be enough unless it is `rough`."""
        key = model, start.tobytes(), *free, rough
        if key not in self._peaks:
            self._peaks[key] = self._climb(model, start, free, rough, like)
        return self._peaks[key]

    def _climb(
        self, model: Model, start: np.ndarray, free: list[int], rough: bool, like: Peak | None
    ) -> Peak:
        sizes, paces = self._first_sizes(model, start), PaceNodes(np.zeros(len(self.histories.names)))
        bounds = {at: ends for at, ends in self.coordinates.bounds.items() if at in free}

        def value(point: np.ndarray) -> float:
            excess = sum(max(low - point[at], 0, point[at] - high) ** 2 for at, (low, high) in bounds.items())
            return self._value(model, sizes, paces, point) - excess / _SOFTNESS**2 / 2

        while True:
            adapt = partial(self._adapt, model, sizes, paces) if sizes.nodes else None
            peak = climb(value, start, free, rough=rough, like=like, adapt=adapt)
            if rough or (finer := self._enough(model, sizes, paces, peak)) == sizes:
                return peak
            if finer.points == sizes.points and peak.converged:  # too few points may have led astray
                start, like = peak.point, peak
            sizes = finer

    def height(self, model: Model, point: np.ndarray) -> float:
        """The log likelihood at a point, with no check of its accuracy."""
        sizes, paces = self._first_sizes(model, point), PaceNodes(np.zeros(len(self.histories.names)))
        if sizes.nodes:
            self._adapt(model, sizes, paces, point)
        return self._value(model, sizes, paces, point)

    def _adapt(self, model: Model, sizes: _LikelihoodSizes, paces: PaceNodes, point: np.ndarray) -> None:
        given = (
            partial(self._of_units, model, sizes, point),
            self._medians(point),
            self.coordinates.spread(point),
        )
        paces.adapt(*given)
        if len(self.histories.limits.age):
            paces.match_moments(*given)

    def _first_sizes(self, model: Model, point: np.ndarray) -> _LikelihoodSizes:
        points = 0
        if not self.is_closed(model, point):
            steadiness, clock = np.exp(point[STEADINESS]), np.exp(point[PACE]) * self.coordinates.usual_span
            least = points_needed(steadiness, clock, self.coordinates.scatter(point), self._longest)
            least = max(least * self.histories.shots.max() ** 0.5, 128 if self.count < _FEW_READINGS else 0)
            points = next((each for each in _LATTICES if each >= least), _LATTICES[-1])
        has_limits = model.kind is not None and (
            len(self.histories.limits.age) or (model.nominal and not model.kind.gaussian)
        )
        nodes = NODES[self.count < _MANY_FOR_NODES] if points or has_limits else _BATCH
        return _LikelihoodSizes(
            points, nodes if model.spread or point[SPREAD] else 0, REFINEMENTS[0] if has_limits else None
        )

    def _enough(
        self, model: Model, sizes: _LikelihoodSizes, paces: PaceNodes, peak: Peak
    ) -> _LikelihoodSizes:
        """These sizes, if the value at the peak does not depend on them, or else the next to try."""
        is_guess = model.kind is None and len(self.histories.limits.age)
        if is_guess or not (sizes.points or sizes.nodes or sizes.limits):
            return sizes
        value, slack = self._value(model, sizes, paces, peak.point), 1e-2 + 1e-5 * self.count
        for_limits = 0.1 + 1e-3 * len(self._free)
        for_nodes = for_limits if sizes.limits else 5 * slack if sizes.points else slack
        wider = sizes.limits and sizes.limits._replace(reach=sizes.limits.reach + _WIDER)
        checks: dict[str, tuple[tuple[Any, ...], _LikelihoodSizes, float]] = {
            "points": (_LATTICES, sizes._replace(band=NARROW_BAND), slack),
            "limits": (REFINEMENTS[:-1], sizes._replace(limits=wider), for_limits),
            "nodes": (NODES, sizes._replace(nodes=2 * sizes.nodes - 1), for_nodes),
        }
        for name, (ladder, other, tolerance) in checks.items():
            size = getattr(sizes, name)
            if not size or abs(self._value(model, other, paces, peak.point) - value) < tolerance:
                continue
            if size == ladder[-1]:
                raise LimitError(_TOO_COARSE[name])
            return sizes._replace(**dict[str, Any]({name: ladder[ladder.index(size) + 1]}))
        return sizes

    def _medians(self, point: np.ndarray) -> np.ndarray:
        """The median log pace under each unit's conditions."""
        return point[PACE] + self.coordinates.design.matrix @ point[EFFECTS:]

    def _value(self, model: Model, sizes: _LikelihoodSizes, paces: PaceNodes, point: np.ndarray) -> float:
        of_units, medians = partial(self._of_units, model, sizes, point), self._medians(point)
        if sizes.nodes:
            value = paces.marginal(of_units, medians, self.coordinates.spread(point), sizes.nodes)
        else:
            value = float(of_units(medians[None]).sum())
        value -= self.count * np.log(self.coordinates.level_unit)
        if self._repeats:
            variance = (self.coordinates.scatter(point) * self.coordinates.level_unit) ** 2
            value += of_shots(
                self._repeats, self._log_shots, self.histories.shot_squares, np.float64(variance)
            )
        return value

    def _of_units(
        self, model: Model, sizes: _LikelihoodSizes, point: np.ndarray, log_paces: np.ndarray
    ) -> np.ndarray:
        """Each unit's log likelihood at each of its log paces. Both have the axes (node, unit)."""
        coordinates, paces, units = self.coordinates, np.exp(log_paces), log_paces.shape[1]
        kind = None if model.kind is None or model.kind.gaussian else model.kind
        sigma = max(coordinates.scatter(point), 1e-10 * bool(sizes.points))
        lanes, stretches, tables = self._layout(model.nominal if sizes.limits else None)
        numbers = np.array([np.exp(point[STEADINESS]), sigma, *coordinates.start(model, point), sizes.band])
        clocks = paces[:, lanes.unit % units] * self._clock(model, point, lanes)
        size = 1 if sizes.points or len(clocks) == 1 else _BATCH
        batches = np.resize(clocks, (-(-len(clocks) // size), size, *clocks.shape[1:]))
        terms = np.concatenate(
            [_of_readings(kind, sizes.points, numbers, each, lanes.steps) for each in batches]
        )
        total = np.subtract(*np.hsplit(lanes.by_unit(terms[: len(clocks)], 2 * units), 2))
        if sizes.limits:
            given = model.kind, sizes.limits[:3], np.r_[numbers[:4], sizes.limits.reach]
            clocks = paces[:, stretches.unit] * self._clock(model, point, stretches)
            found = [with_limits(*given, each, stretches.steps, *tables) for each in clocks]
            total += stretches.by_unit(np.array(found), units)
        return total

    def _layout(self, nominal: bool | None) -> Any:
        """That of `stretches_of`, or for None just the lanes of all rows."""
        if nominal not in self._layouts:
            rows, free, shots, units = self._rows, self._free, self._shots, len(self.histories.names)
            self._layouts[nominal] = (
                (Lanes(rows, rows.first, free, shots), None, None)
                if nominal is None
                else stretches_of(rows, free, shots, units, nominal=nominal)
            )
        return self._layouts[nominal]

    def _clock(self, model: Model, point: np.ndarray, lanes: Lanes) -> np.ndarray:
        """The length of each step on the clock. The last is kept, since most differences leave it alone."""
        key = model.clock, point[EXPONENT], *point[GROWTH:EFFECTS]
        if self._clock_steps.get(lanes, [None])[0] != key:
            clock = self.coordinates.standard_clock(model, point)
            steps = clock.step(lanes.before, lanes.age - lanes.before)
            steps = np.where(lanes.before == 0, clock.at(lanes.age), steps)
            self._clock_steps[lanes] = key, steps
        return self._clock_steps[lanes][1]
