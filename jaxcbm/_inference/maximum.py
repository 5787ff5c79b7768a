"""From the likelihood's peak to estimates, their covariance, and what the readings cannot tell."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.coordinates import (
    EFFECTS,
    EXPONENT,
    PACE,
    SIGMA,
    SPREAD,
    STEADINESS,
    Coordinates,
    Model,
    moved,
)
from jaxcbm._inference.notes import notes_on
from jaxcbm._inference.objective import Objective
from jaxcbm._inference.peak import Peak
from jaxcbm._inference.result import Fit
from jaxcbm._inference.selection import Announce, Selection, describe, is_clear, with_vague_held
from jaxcbm._model.problem import GaussianNoise
from jaxcbm._model.process import Process

# Halves of χ² quantiles with one degree of freedom: a 5 % test on a boundary, and a 95 % interval.
_SIGMA_SHOWS = 2.706 / 2
_INTERVAL = 3.841 / 2
# A logarithm with a standard error past this is not determined.
_UNDETERMINED = 5.0
# The coordinates of a deviation that is as good as 0, and of one that just shows.
_NONE, _SLIGHT = 0.05, 0.5
# A spread that adds less than this while all else is held will not add 1 once it is not.
_PROMISING = 0.25
_CANNOT_TELL = {
    PACE: "the readings show no clear wear; check `start` and `direction`",
    STEADINESS: "the readings cannot tell the wear's scatter from noise; add units, or give a small `sigma`",
    EXPONENT: "the readings cannot tell the exponent; give `exponent` (1 for wear at a steady pace)",
    SIGMA: "the readings cannot tell sigma; give `sigma`",
    SPREAD: "the readings cannot tell the spread from the wear's own scatter; give `spread`",
}
_CANNOT_TELL_OTHERS = (
    "the readings cannot tell so many numbers apart; give `exponent`, or fit a simpler model"
)
_NO_PEAK = "the likelihood has no peak that could be found; give `exponent` or `sigma`, or check `start`"
_OVERFLOWS = (
    "the estimates overflow; check that the times are ages, counted from new, and give `exponent` or use "
    "units in which times and readings are nearer 1"
)


@contextlib.contextmanager
def as_refusals() -> Iterator[None]:
    """Turn a failure of the arithmetic into an InputError with its cause."""
    try:
        with np.errstate(all="ignore"):  # the search tries points that overflow, and turns back from them
            yield
    except np.linalg.LinAlgError:
        raise InputError(_NO_PEAK) from None
    except ArithmeticError:
        raise InputError(_OVERFLOWS) from None


class _Maximum(NamedTuple):
    """A model's peak, and the point from which it was reached."""

    peak: Peak
    start: np.ndarray


def maximum_likelihood(
    search: Selection, kind: type[Process], announce: Announce, to_beat: float
) -> list[Fit]:
    """The best fit of one process, and then its others from the shortlist.

    Args:
        to_beat: The best log likelihood of another process. A spread that cannot make up for it is not tried.

    Raises:
        InputError: With the cause, if there is no fit.
    """
    objective, errors = search.objective, list[InputError]()
    found: dict[Model, _Maximum] = {}
    with as_refusals():
        shortlist = search.shortlist(announce)
    waiting = sorted(shortlist, key=search.penalty)
    for guided in waiting:
        model = guided._replace(kind=kind)
        without = found.get(model._replace(spread=False)) if model.spread else None
        announce(describe(model))
        with _collected(errors):
            if without is not None and _needs_no_spread(search, guided, model, without.peak, to_beat):
                continue
            found[model] = _peak(search, guided, model, without)
            waiting += [each for each in search.if_in_doubt(guided, found[model].peak) if each not in waiting]

    def loss(model: Model) -> float:
        return search.penalty(model) - np.nan_to_num(found[model].peak.value, nan=-np.inf)

    fits: list[Fit] = []
    for model in sorted(found, key=loss):
        (peak, start), sigma_below = found[model], None
        with _collected(errors):
            if model.sigma and not fits and _may_be_exact(search, model, peak):
                peak, sigma_below = _against_no_noise(objective, model, start, peak)
            _require_determined(peak)
            fits.append(_fit(search, model, peak, sigma_below))
    if not fits:
        raise errors[0]
    return fits


@contextlib.contextmanager
def _collected(errors: list[InputError]) -> Iterator[None]:
    try:
        with as_refusals():
            yield
    except InputError as error:
        errors.append(error)


def _may_be_exact(search: Selection, model: Model, peak: Peak) -> bool:
    """Whether the peak must be compared with that at sigma = 0. With a spread, a clear sigma need not be."""
    return (
        not (model.spread and is_clear(peak, SIGMA)) and _against_exactness(search.objective, model) is None
    )


def _needs_no_spread(search: Selection, guided: Model, model: Model, without: Peak, to_beat: float) -> bool:
    """Whether a few values near the peak `without` a spread show that to search with one is not worth it."""
    objective = search.objective
    if not without.converged:
        return False
    if not search.request.ranks_spread:
        return _is_highest_at_zero(objective, model, without, SPREAD)
    if without.value + search.could_gain(guided, guided._replace(spread=False)) < to_beat:
        return True
    trials = search.settled(guided).point[SPREAD] * np.array([0.6, 1])
    heights = [objective.height(model, moved(without.point, SPREAD, trial)) for trial in trials]
    return max(heights) < without.value + _PROMISING


def _is_highest_at_zero(objective: Objective, model: Model, peak: Peak, deviation: int) -> bool:
    faint, slight = (objective.height(model, moved(peak.point, deviation, each)) for each in (_NONE, _SLIGHT))
    return slight < faint


def _peak(search: Selection, guided: Model, model: Model, without: _Maximum | None) -> _Maximum:
    """The model's peak, from that of the search's guide, or else its own `without` a spread."""
    objective, kind = search.objective, model.kind
    free, start = objective.coordinates.free(model), search.start
    assert kind is not None
    if search.request.sigma == 0 and (cause := _against_exactness(objective, model)):
        raise InputError(cause)
    if objective.count <= len(free):
        raise InputError(
            f"{objective.count} readings are too few for {len(free)} estimates; give `exponent` or `sigma`"
        )
    if search.is_plain(model):
        if not objective.is_closed(model, start):
            start = _off_the_edges(objective, objective.peak(model._replace(kind=None), start, free))
        return _Maximum(objective.peak(model, start, free), start)
    settled = search.settled(guided)
    if without is not None and without.peak.converged and not objective.is_closed(model, start):
        settled = settled._replace(point=moved(without.peak.point, SPREAD, settled.point[SPREAD]))
    start = settled.point if objective.is_closed(model, start) else _off_the_edges(objective, settled)
    if model.spread:
        start = moved(start, SPREAD, max(abs(start[SPREAD]), 0.3))
    if (exact := _peak_at_no_noise(objective, model, settled, start)) is not None:
        return _Maximum(exact, start)
    return _Maximum(
        with_vague_held(objective, model, objective.peak(model, start, settled.free, like=settled)), start
    )


def _peak_at_no_noise(objective: Objective, model: Model, first: Peak, start: np.ndarray) -> Peak | None:
    """The peak at sigma = 0, if the `first` guess lies there and a little noise lowers it. It is quicker."""
    coordinates, exact = objective.coordinates, model._replace(sigma=False)
    if not model.sigma or abs(first.point[SIGMA]) > _NONE or _against_exactness(objective, model):
        return None
    free = [at for at in first.free if at != SIGMA]
    peak = with_vague_held(objective, exact, objective.peak(exact, coordinates.with_sigma(start, 0), free))
    return peak if _is_highest_at_zero(objective, model, peak, SIGMA) else None


def _against_exactness(objective: Objective, model: Model) -> str | None:
    """Why the readings cannot be free of noise under this model, if they cannot."""
    histories, kind = objective.histories, model.kind
    if histories.shot_squares:
        return "the shots of one visit differ; give `sigma`, or have it estimated"
    if kind is None or not kind.monotone:
        return None
    remedy = f"which {kind.kind} wear read without noise cannot; give `sigma`, or have it estimated"
    is_step = ~(histories.first if model.nominal else histories.free)
    for at in np.flatnonzero(is_step & (histories.increment < 0))[:1]:
        return f"{histories.describe_step(at, 'goes back')}, {remedy}"
    for at in np.flatnonzero(is_step & (histories.increment == 0) & (not histories.rounding))[:1]:
        return f"{histories.describe_step(at, 'stands still')}; give `sigma` or `rounding` above 0"
    if len(histories.limits.age):
        rows = histories.all_rows()[0]
        is_back = (np.roll(rows.side, 1) >= 0) & (rows.side <= 0) & (rows.level <= np.roll(rows.level, 1))
        for at in np.flatnonzero(is_back & ~rows.first & (rows.side != np.roll(rows.side, 1)))[:1]:
            unit = f"{histories.place(rows.source[at])}: unit {histories.names[rows.unit[at]]!r}"
            return f"{unit} goes back across the gauge's limit, {remedy}"
    return None


def _off_the_edges(objective: Objective, gaussian: Peak) -> np.ndarray:
    """The peak for Gaussian wear, which is quick to find, moved off the edges where a search would stall."""
    point, coordinates = gaussian.point.copy(), objective.coordinates
    if SIGMA in gaussian.free:
        # Jumps hide a small sigma from a Gaussian fit, but not from the count of falls.
        falls = np.count_nonzero(objective.histories.increment < 0)
        point[SIGMA] = np.clip(abs(point[SIGMA]), np.arcsinh(1), np.arcsinh(3) if falls > 4 else np.inf)
    if STEADINESS in gaussian.free:
        scatter = max(coordinates.sigma(point), objective.histories.rounding) / coordinates.level_unit
        point[STEADINESS] = min(point[STEADINESS], np.log(10 / scatter**2))
    return point


def _against_no_noise(
    objective: Objective, model: Model, start: np.ndarray, peak: Peak
) -> tuple[Peak, float | None]:
    """The better of this peak and that at sigma = 0, and a bound on sigma if they cannot be told apart."""
    coordinates = objective.coordinates
    others = [at for at in peak.free if at != SIGMA]
    exact = peak
    if SIGMA in peak.free:
        exact = objective.peak(model._replace(sigma=False), coordinates.with_sigma(start, 0), others)
    if peak.value - exact.value > _SIGMA_SHOWS:
        return peak, None
    top = max(peak.value, exact.value)
    if (
        peak.value - exact.value < 1e-3
        or abs(peak.point[SIGMA]) < _NONE
        or _flat_coordinate(peak) is not None
    ):
        peak = exact
    _require_determined(peak)
    return peak, _sigma_below(objective, model, peak, exact, top)


def _sigma_below(objective: Objective, model: Model, peak: Peak, exact: Peak, top: float) -> float:
    """The sigma at which the profile likelihood has fallen from its `top` by the `_INTERVAL`.

    The fall is close to a power of sigma, so a few secants in their logarithms find it.
    """
    coordinates, point, power = objective.coordinates, peak.point, 2.0
    low, high, last = coordinates.sigma(point), np.inf, None
    trial = 2 * max(low, coordinates.sigma_unit)
    for _ in range(16):  # one value is far cheaper than a peak, so these bring the first trial near
        if top - objective.height(model, coordinates.with_sigma(point, trial)) < 4 * _INTERVAL:
            break
        trial = low + 0.6 * (trial - low)
    for _ in range(16):
        start = coordinates.with_sigma(point, trial)
        profile = objective.peak(model, start, exact.free, rough=True, like=exact)
        excess = np.log(np.clip(np.nan_to_num(top - profile.value, nan=np.inf), 0.01, 1e3) / _INTERVAL)
        if last is not None:
            power = np.clip((excess - last[1]) / np.log(trial / last[0]), 1, 8)
        low, high, last = (low, trial, (trial, excess)) if excess > 0 else (trial, high, (trial, excess))
        trial *= np.exp(np.clip(-excess / power, -2, 1))
        if abs(excess) < 0.1:
            break
        trial = trial if low < trial < high else (low + high) / 2
        point = profile.point if excess < 1 else point
    return float(trial)


def _flat_coordinate(peak: Peak) -> int | None:
    """The coordinate most to blame, if the peak is flat in some direction."""
    strengths, directions = np.linalg.eigh(peak.curvature)
    if strengths[0] > _UNDETERMINED**-2:
        return None
    shares = dict(zip(peak.free, np.abs(directions[:, 0]), strict=True))
    return EXPONENT if shares.get(EXPONENT, 0) > 0.3 else max(shares, key=shares.__getitem__)


def _require_determined(peak: Peak) -> None:
    if peak.point[STEADINESS] > 25:
        raise InputError("the readings lie on one smooth curve, and a wear process needs some scatter")
    if np.isfinite(peak.value) and (flat := _flat_coordinate(peak)) is not None:
        raise InputError(_CANNOT_TELL.get(flat, _CANNOT_TELL_OTHERS))
    if not peak.converged:
        raise InputError(_NO_PEAK)


def _fit(search: Selection, model: Model, peak: Peak, sigma_below: float | None) -> Fit:
    coordinates, request, point = search.objective.coordinates, search.request, peak.point
    histories, design = coordinates.histories, coordinates.design
    process, (offset, deviation) = coordinates.process(model, point), coordinates.start(model, point)
    names, covariance = _covariance(coordinates, model, peak)
    if not (np.isfinite(covariance).all() and np.isfinite(peak.value) and np.all(np.diag(covariance) > 0)):
        raise OverflowError
    errors = peak.errors()
    effect_errors = np.array([errors[at] for at in range(EFFECTS, len(point))])
    if model.nominal:
        histories = histories.with_own_starts(float(offset * coordinates.level_unit))
    return Fit(
        process=process if model.exponent else process.replace(exponent=request.exponent or 1.0),
        noise=GaussianNoise(coordinates.sigma(point) if request.sigma is None else request.sigma),
        standard_errors=dict(zip(names, np.sqrt(np.diag(covariance)).tolist(), strict=True)),
        log_likelihood=float(peak.value),
        aic=float(2 * len(coordinates.free(model)) - 2 * peak.value),
        start=histories.start,
        direction=histories.direction,
        sigma_below=sigma_below,
        notes=tuple(notes_on(coordinates, model, peak, sigma_below)),
        names=names,
        covariance=covariance,
        histories=histories,
        spread=coordinates.spread(point) if model.spread else request.spread or 0.0,
        clock=coordinates.clock(model, point),
        covariates=design.covariates(point[EFFECTS:], effect_errors),
        unit_pace=np.exp((design.matrix - design.at) @ point[EFFECTS:]) if design.conditions else None,
        start_deviation=float(deviation * coordinates.level_unit),
    )


def _covariance(coordinates: Coordinates, model: Model, peak: Peak) -> tuple[tuple[str, ...], np.ndarray]:
    """The inverse curvature, carried to the model's own numbers by the delta method."""

    def numbers(point: np.ndarray) -> dict[str, float]:
        parts = {"process.": coordinates.process(model, point), "clock.": coordinates.clock(model, point)}
        values = {name: x for prefix, part in parts.items() if part for name, x, _ in part.numbers(prefix)}
        return values | {"spread": coordinates.spread(point), "noise.sigma": coordinates.sigma(point)}

    step, axes = 1e-6, np.eye(len(peak.point))[peak.free]
    ahead, behind = (
        np.array([list(numbers(peak.point + sign * step * axis).values()) for axis in axes])
        for sign in (1, -1)
    )
    slopes = (ahead - behind) / (2 * step)
    covariance = slopes.T @ np.linalg.solve(peak.curvature, slopes)
    # A number that was given or held varies by no more than rounding.
    kept = np.flatnonzero(~(np.abs(slopes).max(axis=0) <= 1e-7 * np.abs(ahead[0])))
    names = tuple(numbers(peak.point))
    return tuple(names[at] for at in kept), ((covariance + covariance.T) / 2)[np.ix_(kept, kept)]
