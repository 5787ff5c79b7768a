"""From the likelihood's peak to estimates, their covariance, and what the readings cannot tell."""

import jax
import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.histories import Histories
from jaxcbm._inference.objective import EXPONENT, PACE, SIGMA, STEADINESS, Objective
from jaxcbm._inference.peak import Peak
from jaxcbm._inference.result import Fit
from jaxcbm._model.problem import GaussianNoise
from jaxcbm._model.process import Process

# Halves of χ² quantiles with one degree of freedom: a 5 % test on a boundary, and a 95 % interval.
_SIGMA_SHOWS = 2.706 / 2
_INTERVAL = 3.841 / 2
# A logarithm with a standard error past the first is not determined, and past the second hardly.
_UNDETERMINED, _VAGUE = 5.0, 0.5
_CANNOT_TELL = {
    PACE: "the readings show no clear wear; check `start` and `direction`",
    STEADINESS: "the readings cannot tell the wear's scatter from noise; add units, or give a small `sigma`",
    EXPONENT: "the readings cannot tell the exponent; give `exponent` (1 for wear at a steady pace)",
    SIGMA: "the readings cannot tell sigma; give `sigma`",
}
_NO_PEAK = "the likelihood has no peak that could be found; give `exponent` or `sigma`, or check `start`"
_OVERFLOWS = (
    "the estimates overflow; check that the times are ages, counted from new, and give `exponent` or use "
    "units in which times and readings are nearer 1"
)


def maximum_likelihood(
    histories: Histories, kind: type[Process], exponent: float | None, sigma: float | None
) -> Fit:
    """The fit of one process, or an InputError with the cause. It is in float64, whatever JAX's setting."""
    try:
        with np.errstate(all="ignore"):  # the search tries points that overflow, and turns back from them
            return _estimate(histories, kind, exponent, sigma)
    except np.linalg.LinAlgError:
        raise InputError(_NO_PEAK) from None
    except ArithmeticError:
        raise InputError(_OVERFLOWS) from None


def _estimate(histories: Histories, kind: type[Process], exponent: float | None, sigma: float | None) -> Fit:
    falls = np.flatnonzero(histories.increment < 0)
    needs_noise = kind.monotone and len(falls) > 0
    if needs_noise and sigma == 0:
        raise InputError(
            f"{histories.describe_step(falls[0], 'goes back')}, which {kind.kind} wear read without noise "
            "cannot; "
            "give `sigma`, or have it estimated"
        )
    ties = np.flatnonzero(
        (histories.increment == 0) & ~histories.free & (kind.monotone and not histories.rounding)
    )
    if len(ties) and sigma == 0:
        raise InputError(
            f"{histories.describe_step(ties[0], 'stands still')}; give `sigma` or `rounding` above 0"
        )
    needs_noise |= len(ties) > 0
    free = [PACE, STEADINESS] + [EXPONENT] * (exponent is None) + [SIGMA] * (sigma is None)
    with jax.enable_x64(True):
        objective = Objective(histories)
        if objective.count <= len(free):
            raise InputError(
                f"{objective.count} readings are too few for {len(free)} estimates;"
                " give `exponent` or `sigma`"
            )
        start = objective.first_guess(exponent, sigma)
        if kind.monotone and (sigma != 0 or histories.rounding):
            start = _gaussian_guess(objective, start, free)
        peak, sigma_below = objective.peak(kind, start, free), None
        if sigma is None and not needs_noise:
            peak, sigma_below = _against_no_noise(objective, kind, start, peak)
    _require_determined(peak)

    process = objective.process(kind, peak.point)
    noise = GaussianNoise(objective.sigma(peak.point) if sigma is None else sigma)
    names, covariance = _covariance(objective, kind, peak)
    if not (np.isfinite(covariance).all() and np.isfinite(peak.value) and np.all(np.diag(covariance) > 0)):
        raise OverflowError
    return Fit(
        process=process if exponent is None else process.replace(exponent=exponent),
        noise=noise,
        standard_errors=dict(zip(names, np.sqrt(np.diag(covariance)).tolist(), strict=True)),
        log_likelihood=float(peak.value),
        aic=float(2 * len(free) - 2 * peak.value),
        start=histories.start,
        direction=histories.direction,
        sigma_below=sigma_below,
        notes=(*histories.notes, *_notes(objective, peak, sigma_below), *_misfit(histories, process, noise)),
        names=names,
        covariance=covariance,
        histories=histories,
    )


def _gaussian_guess(objective: Objective, start: np.ndarray, free: list[int]) -> np.ndarray:
    """The peak for Gaussian wear, which is quick to find, moved off the edges where a search would stall."""
    point = objective.peak(None, start, free).point.copy()
    if SIGMA in free:
        # Jumps hide a small sigma from a Gaussian fit, but not from the count of falls.
        falls = np.count_nonzero(objective.histories.increment < 0)
        point[SIGMA] = np.clip(abs(point[SIGMA]), np.arcsinh(1), np.arcsinh(3) if falls > 4 else np.inf)
    scatter = max(objective.sigma(point), objective.histories.rounding) / objective.level_unit
    point[STEADINESS] = min(point[STEADINESS], np.log(10 / scatter**2))
    return point


def _against_no_noise(
    objective: Objective, kind: type[Process], start: np.ndarray, peak: Peak
) -> tuple[Peak, float | None]:
    """The better of this peak and that at sigma = 0, and a bound on sigma if they cannot be told apart."""
    others = [at for at in peak.free if at != SIGMA]
    exact = objective.peak(kind, objective.with_sigma(start, 0), others)
    if peak.value - exact.value > _SIGMA_SHOWS:
        return peak, None
    top = max(peak.value, exact.value)
    if peak.value - exact.value < 1e-3 or _flat_coordinate(peak) is not None:
        peak = exact
    _require_determined(peak)

    # The profile likelihood's root deficit is close to linear in sigma², so a few secants find the bound.
    low, high = (objective.sigma(peak.point) ** 2, -(_INTERVAL**0.5)), None
    point, trial = peak.point, max(2 * objective.sigma(peak.point), 2 * objective.sigma_unit) ** 2
    for _ in range(16):
        profile = objective.peak(kind, objective.with_sigma(point, trial**0.5), others)
        excess = max(top - profile.value, 0) ** 0.5 - _INTERVAL**0.5
        if abs(excess) < 0.02:
            break
        if excess > 0:
            high = (trial, excess)
        else:
            low, point = (trial, excess), profile.point
        share = np.clip(low[1] / (low[1] - high[1]), 0.1, 0.9) if high else 0
        trial = low[0] + share * (high[0] - low[0]) if high else 4 * trial
    return peak, float(trial**0.5)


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
        raise InputError(_CANNOT_TELL[flat])
    if not peak.converged:
        raise InputError(_NO_PEAK)


def _covariance(objective: Objective, kind: type[Process], peak: Peak) -> tuple[tuple[str, ...], np.ndarray]:
    """The inverse curvature, carried to the process's own numbers by the delta method."""

    def numbers(point: np.ndarray) -> dict[str, float]:
        values = {name: value for name, value, _ in objective.process(kind, point).numbers("process.")}
        if EXPONENT not in peak.free:
            del values["process.exponent"]
        return values | ({"noise.sigma": objective.sigma(point)} if SIGMA in peak.free else {})

    step = 1e-6
    ahead, behind = (
        np.array([list(numbers(peak.point + sign * step * axis).values()) for axis in np.eye(4)[peak.free]])
        for sign in (1, -1)
    )
    slopes = (ahead - behind) / (2 * step)
    covariance = slopes.T @ np.linalg.solve(peak.curvature, slopes)
    return tuple(numbers(peak.point)), (covariance + covariance.T) / 2


def _notes(objective: Objective, peak: Peak, sigma_below: float | None) -> list[str]:
    notes, errors = [], np.sqrt(np.diag(np.linalg.inv(peak.curvature)))
    histories = objective.histories
    if histories.rounding > objective.sigma(peak.point) / 3:
        notes.append(
            f"The readings are taken as rounded to {histories.rounding:.6g}; sigma is the error before that."
        )
    if sigma_below is not None:
        notes.append(
            f"The readings cannot tell sigma from 0. It is below {sigma_below:.2g}, with 95 % confidence."
        )
    elif SIGMA in peak.free and errors[-1] > _VAGUE * np.tanh(abs(peak.point[SIGMA])) / 2:
        notes.append("Few readings show the noise, so sigma is rough. Give `sigma` if the gauge's is known.")
    if histories.rounding and np.mean(histories.increment[~histories.free] == 0) > 0.5:
        notes.append(
            "Most readings stand still. Rounding this coarse makes the wear's variance come out high."
        )
    if (error := errors[STEADINESS]) > _VAGUE:
        notes.append(
            f"The readings tell the wear's variance only to within a factor of {np.exp(error):.2g}, so "
            "the standard "
            "errors are rough. More units would help."
        )
    return notes


def _misfit(histories: Histories, process: Process, noise: GaussianNoise) -> list[str]:
    """A warning if whole paths spread more than their steps explain, as when each unit has its own pace."""
    starts, (mean, variance) = np.flatnonzero(histories.first), process.moments()
    steps = np.where(histories.free, 0, histories.age**process.exponent - histories.before**process.exponent)
    clock, wear = np.add.reduceat(steps, starts), np.add.reduceat(histories.increment, starts)
    errors = (1 + histories.free[starts]) * (noise.sigma**2 + histories.rounding**2 / 12)
    clock, wear, errors = (part[clock > 0] for part in (clock, wear, errors))
    ratio = np.mean((wear - mean * clock) ** 2 / (variance * clock + errors))
    # Its standard error allows for the kurtosis of inverse Gaussian wear, the greatest of the three.
    if ratio < 1 + 3 * np.sqrt(np.mean(2 + 15 * variance / mean / (mean * clock)) / len(clock)):
        return []
    return [
        f"The units differ more than this process allows: their wear spreads {ratio**0.5:.2g} times as "
        "widely. The risk of an early failure is then understated; fit groups of like units apart."
    ]
