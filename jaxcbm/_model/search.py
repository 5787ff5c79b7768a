"""Which policies a study allows."""

import dataclasses
from typing import Any

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._model.policy import STRATEGIES
from jaxcbm._model.record import COUNT, FINITE, POSITIVE, Constraint, Real, require, suggest

SCHEDULES = ("periodic", "delayed", "staged", "free", "adaptive")
_CHANCE = Constraint("above 0 and at most 1", lambda p: (p > 0) & (p <= 1))
MOST_COUNTS = 10_000
# A search stops just short of a limit on risk, and further short in float32.
_BINDING_SHARE = 0.98

Choices = tuple[float, float] | list[float]


def binds(p_cm: Real, limit: Real) -> Real:
    """Whether an optimum with this chance of failing is held back by the limit on risk. It may be traced."""
    return p_cm > _BINDING_SHARE * limit


@dataclasses.dataclass(frozen=True)
class Search:
    """Limits on the search for the best policy, named as `optimize` names them.

    Attributes:
        tau: As for `d_pm`, `m` and `repairs`: a tuple is (low, high), and a list is a grid.
        schedule: "periodic", "adaptive", or a `kind` of `optimize_schedule`.
    """

    strategy: str | None = None
    tau: Choices | None = None
    d_pm: Choices | None = None
    m: Choices | None = None
    max_failure_probability: float | None = None
    schedule: str | None = None
    confirm: bool = False
    repairs: Choices | None = None

    def __post_init__(self) -> None:
        for name, words in (("strategy", STRATEGIES), ("schedule", SCHEDULES)):
            if (word := getattr(self, name)) is not None:
                vars(self)[name] = {known.lower(): known for known in words}.get(word.lower())
                if getattr(self, name) is None:
                    raise InputError(f"{name} cannot be {word!r}; {suggest(word, words)}")
        for name, constraint in (("tau", POSITIVE), ("d_pm", FINITE), ("m", COUNT), ("repairs", COUNT)):
            if (choices := getattr(self, name)) is not None:
                if not choices:
                    raise InputError(f"{name} must hold at least one number")
                require(name, np.array(choices), constraint)
                if isinstance(choices, tuple) and choices[0] > choices[1]:
                    raise InputError(
                        f"{name} must run from low to high, not {choices[0]:g} to {choices[1]:g}"
                    )
                if isinstance(choices, tuple) and choices[0] == choices[1]:
                    vars(self)[name] = [choices[0]]
        if isinstance(self.m, tuple):
            low, high = self.m
            if high - low > MOST_COUNTS:
                raise InputError(f"m can span at most {MOST_COUNTS} values, not {low:g} to {high:g}")
            vars(self)["m"] = np.arange(low, high + 1.0).tolist()
        if self.max_failure_probability is not None:
            require("max_failure_probability", self.max_failure_probability, _CHANCE)

    def given(self) -> dict[str, Any]:
        """The fields that are set."""
        return {name: value for name, value in vars(self).items() if value is not None and value is not False}
