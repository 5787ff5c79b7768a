"""What a fit assumed, and what its readings cannot tell, in sentences."""

import numpy as np

from jaxcbm._inference.coordinates import OF_CLOCK, OFFSET, SIGMA, STEADINESS, Coordinates, Model
from jaxcbm._inference.peak import Peak
from jaxcbm._model.study import sign_of

# A logarithm with a standard error past this is hardly determined.
_ROUGH = 0.5


def notes_on(coordinates: Coordinates, model: Model, peak: Peak, sigma_below: float | None) -> list[str]:
    return [
        *coordinates.histories.notes,
        *coordinates.design.notes,
        *_on_start(coordinates, model, peak),
        *_on_noise(coordinates, peak, sigma_below),
        *_on_wear(model, peak),
    ]


def _on_start(coordinates: Coordinates, model: Model, peak: Peak) -> list[str]:
    if not model.nominal:
        return []
    histories, unit = coordinates.histories, coordinates.level_unit
    offset, deviation = coordinates.start(model, peak.point)
    start = histories.start + sign_of(histories.direction) * offset * unit
    return [
        f"The {histories.start:.6g} at age 0 is only nominal: real units start at {start:.4g} on average "
        f"(standard error {peak.errors()[OFFSET] * unit:.2g}), with a standard deviation of "
        f"{deviation * unit:.2g}. A study starts every unit at that average. If "
        f"{histories.start:.6g} is exact, give it as `start`."
    ]


def _on_noise(coordinates: Coordinates, peak: Peak, sigma_below: float | None) -> list[str]:
    histories, notes = coordinates.histories, []
    if histories.rounding > coordinates.sigma(peak.point) / 3:
        notes.append(
            f"The readings are taken as rounded to {histories.rounding:.6g}; sigma is the error before that."
        )
    if sigma_below is not None:
        notes.append(
            f"The readings cannot tell sigma from 0. It is below {sigma_below:.2g}, with 95 % confidence."
        )
    elif SIGMA in peak.free and peak.errors()[SIGMA] > _ROUGH * np.tanh(abs(peak.point[SIGMA])) / 2:
        notes.append("Few readings show the noise, so sigma is rough. Give `sigma` if the gauge's is known.")
    if histories.rounding and np.mean(histories.increment[~histories.free] == 0) > 0.5:
        notes.append(
            "Most readings stand still. Rounding this coarse makes the wear's variance come out high."
        )
    return notes


def _on_wear(model: Model, peak: Peak) -> list[str]:
    notes = []
    if STEADINESS not in peak.free:
        notes.append(
            "Each unit wears as smoothly as the readings can show. The wear's variance is held at the most "
            "that fits them about as well, and the standard errors leave out its doubt."
        )
    elif (error := peak.errors()[STEADINESS]) > _ROUGH:
        notes.append(
            f"The readings tell the wear's variance only to within a factor of {np.exp(error):.2g}, so "
            "the standard errors are rough. More units would help."
        )
    if held := [name for at, name in OF_CLOCK[model.clock].items() if at not in peak.free]:
        notes.append(
            f"The readings do not show all of the clock, and cannot tell {' or '.join(held)}. A value "
            "that fits is held, and the standard errors leave out its doubt."
        )
    return notes
