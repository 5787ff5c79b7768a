"""Checking a fitted model against its readings, and putting what is found into words."""

import numpy as np

from jaxcbm._inference.checks.sample import Sample
from jaxcbm._inference.checks.starts import groups_of_starts, own_starts
from jaxcbm._inference.checks.statistics import Bootstrap, Stray, expected_wear, strays
from jaxcbm._inference.result import Fit
from jaxcbm._model.evidence import Evidence, Rival, UnitReadings, WearModel
from jaxcbm._model.study import sign_of

# Burnham and Anderson's rule of thumb: a model within 2 of the lowest AIC has as much support.
AIC_TIE = 2.0
# The most units and readings that the ages and the spread are tested on, and that a study keeps.
_TESTED, _KEPT = (400, 2400), (100, 1500)
_UNCHECKED = "The model was not checked against its readings, as its process has no `draw_increment`."


def evidence_of(fits: list[Fit], d_cm: float | None) -> Evidence:
    """Check the first of these fits, which is the best. Print its `.findings(fit.start, d_cm)`.

    Args:
        fits: Fits to the same readings, all for the same conditions.
        d_cm: The failure level on the readings' scale, if it is known.
    """
    best, sample = fits[0], Sample.of(fits[0])
    rivals = tuple(
        Rival(WearModel.of(fit), fit.covariance_for_study(own_sigma=False))
        for fit in fits[1:]
        if fit.aic - best.aic < AIC_TIE
    )
    try:
        doubts = _doubts(best, sample, d_cm)
    except NotImplementedError:
        doubts = [_UNCHECKED]
    return Evidence(tuple(doubts), rivals, readings_of(best, sample))


def readings_of(fit: Fit, sample: Sample) -> UnitReadings:
    """The readings as a study keeps them."""
    kept, (starts, error) = sample.thinned(*_KEPT), own_starts(sample)
    ages = np.where(kept.pace == 1, kept.age, kept.model.age_at(kept.shown))
    between_starts = max(np.var(starts) - error**2, 0) if len(starts) else 0
    furthest = _level(fit, sample.wear[sample.side >= 0].max())
    return UnitReadings(
        ages=tuple(np.split(ages, kept.starts[1:])),
        levels=tuple(np.split(_level(fit, kept.wear), kept.starts[1:])),
        start=fit.start,
        furthest=float(f"{furthest:.14g}"),  # without the rounding error of start + wear
        sigma=float(np.mean(sample.error)),
        start_sigma=fit.start_deviation or float(between_starts**0.5),
        units=len(sample.starts),
    )


def _doubts(fit: Fit, sample: Sample, d_cm: float | None) -> list[str]:
    found = strays(sample)
    doubts = [_stray(fit, sample, stray) for stray in sorted(found)]
    sample = sample[np.delete(np.arange(len(sample)), [stray.at for stray in found])]
    to_failure = None if d_cm is None else abs(d_cm - fit.start)
    if groups := groups_of_starts(sample, to_failure):
        doubts.append(_different_starts(fit, sample.model, groups, to_failure))
    bootstrap = Bootstrap(sample.thinned(*_TESTED))
    if (worst := bootstrap.misfit_by_age()) is not None:
        doubts.append(_misfit(fit, bootstrap.sample, worst))
    if (ratio := bootstrap.excess_spread()) is not None:
        remedy = "Fit like units apart" if fit.spread else "Estimate a spread, or fit like units apart"
        doubts.append(
            f"The units differ more than the model allows: their wear spreads {ratio:.2g} times as widely. "
            f"The risk of an early failure is then understated. {remedy}."
        )
    return doubts


def _level(fit: Fit, wear: np.ndarray | float) -> np.ndarray:
    return fit.start + sign_of(fit.direction) * np.asarray(wear)


def _about(fit: Fit, wear: float, difference: float) -> str:
    """A level, to the digits that show a difference of this size."""
    return f"{round(float(_level(fit, wear)), 1 - int(np.floor(np.log10(abs(difference) or 1)))) + 0:.10g}"


def _stray(fit: Fit, sample: Sample, stray: Stray) -> str:
    place, name = fit.histories.place(sample.source[stray.at]), fit.histories.names[sample.unit[stray.at]]
    wear = sample.wear[stray.at]
    return (
        f"A stray reading, at {place}: unit {name!r} reads {_level(fit, wear):.10g}, where "
        f"its other readings suggest about {_about(fit, stray.expected, wear - stray.expected)}. It distorts "
        "the whole fit; if it is wrong, mend or remove it, and fit again."
    )


def _misfit(fit: Fit, sample: Sample, worst: np.ndarray) -> str:
    low, high = sample.age[worst].min(), sample.age[worst].max()
    ages = f"age {low:.6g}" if low == high else f"ages {low:.6g} to {high:.6g}"
    read, expected = sample.wear[worst].mean(), expected_wear(sample)[worst].mean()
    read_level, expected_level = (_about(fit, wear, read - expected) for wear in (read, expected))
    return (
        f"The model does not fit the readings at every age: at {ages} they average {read_level}, where it "
        f"expects {expected_level}. The wear changes pace in a way that its clock does not follow, so the "
        "life and the risk of failure may be wrong."
    )


def _different_starts(fit: Fit, model: WearModel, groups: list[np.ndarray], to_failure: float | None) -> str:
    width = groups[-1][-1] - groups[0][0]
    if len(groups) == 1:
        worst, low, high = groups[0][-1], *(_about(fit, end, width / 10) for end in groups[0][[0, -1]])
        found = f"New units start at very different levels, from {low} to {high}"
    else:
        parts = [f"{len(group)} near {_about(fit, group.mean(), width / 10)}" for group in groups]
        worst = groups[-1].mean()
        found = f"The units start in groups, {', '.join(parts[:-1])} and {parts[-1]}"
    found += f", and the model starts them all at {fit.start:.6g}."
    if to_failure is not None:
        left = np.maximum([to_failure - worst, to_failure], 0)
        short, usual = (float(f"{age:.2g}") for age in model.age_at(left / model.process.moments()[0]))
        found += (
            f" Those that start at {_about(fit, worst, width / 10)} reach {_level(fit, to_failure):.6g} at "
            f"an age of about {short:,.10g}, not {usual:,.10g}."
        )
    return f"{found} Fit like units apart."
