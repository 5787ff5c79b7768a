"""How a study's units wear, in plain words: their spread, their clock and their conditions."""

import math
from collections.abc import Iterable
from statistics import NormalDist

from jaxcbm._model.clock import Clock, ExponentialClock, ThreeStageClock
from jaxcbm._model.covariates import Covariate
from jaxcbm._model.evidence import WearModel
from jaxcbm._model.record import overrides_of
from jaxcbm._model.study import Study
from jaxcbm._present.wording import Wording, figure, process_name

_CLOCKS = {ExponentialClock: "an exponential clock", ThreeStageClock: "a three-stage clock"}


def model_name(model: WearModel) -> str:
    """What tells a model from its rivals."""
    parts = ["a spread"] * bool(model.spread) + ([_CLOCKS[type(model.clock)]] if model.clock else [])
    return " with ".join(filter(None, [f"{process_name(model.process)} wear", " and ".join(parts)]))


def conditions_of(covariates: Iterable[Covariate]) -> list[str]:
    """The value of each that a model stands for, as in "celsius = 40"."""
    return [
        f"{each.column} = {each.at if isinstance(each.at, str) else figure(each.at, 6)}"
        for each in covariates
    ]


def describe_wear(study: Study) -> list[str]:
    """A sentence for each of them that the study has."""
    problem, words, sentences = study.problem, Wording(study), []
    if problem.spread:
        factor = math.exp(NormalDist(0, problem.spread).inv_cdf(0.95))
        sentences.append(
            f"Units differ: nine in ten wear {figure(1 / factor)} to {figure(factor)} times as fast as the "
            f"median one (a spread of {figure(problem.spread)})."
        )
    if problem.clock is not None:
        exponent = float(problem.process.exponent)
        subject = (
            "The wear" if exponent == 1 else f"The wear's clock, before its exponent of {figure(exponent)},"
        )
        sentences.append(f"{subject} {_pace(problem.clock, words)}.")
    if conditions := conditions_of(study.covariates):
        sentences.append(f"The wear is that at {' and '.join(conditions)}.")
    return sentences


def _pace(clock: Clock, words: Wording) -> str:
    if overrides_of(clock)[1]:
        return f"changes pace as {type(clock).__name__} says"
    if isinstance(clock, ExponentialClock):
        return f"speeds up: its pace doubles every {words.time(math.log(2) / clock.growth)}"
    assert isinstance(clock, ThreeStageClock)
    late = f"wearing out has doubled the steady pace by {words.time(clock.onset)}"
    if not clock.run_in:
        return f"is steady and then speeds up: {late}"
    return (
        f"runs in, steadies and then speeds up: it starts at {figure(1 + clock.run_in)} times the steady "
        f"pace, the excess halves every {words.time(math.log(2) * clock.run_in_time)}, and {late}"
    )
