"""What a fit returns."""

import dataclasses

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.histories import Histories
from jaxcbm._model.display import Displayed
from jaxcbm._model.problem import Costs, GaussianNoise, Problem
from jaxcbm._model.process import Process
from jaxcbm._model.study import FitCovariance, Study, wear_at_failure


@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Displayed):
    """Maximum-likelihood estimates of wear that rises from 0, and how it shows on the indicator.

    Attributes:
        names: The dotted names of the estimates, in the order of `covariance`. A sigma that is estimated as 0
            is not among them.
        aic: Akaike's criterion. Among fits to the same readings, the lowest is best.
        sigma_below: Set only if the readings cannot tell sigma from 0: the upper end of its 95 % interval.
        notes: What was assumed or skipped, and what the readings cannot tell, in sentences.
    """

    process: Process
    noise: GaussianNoise
    standard_errors: dict[str, float]
    log_likelihood: float
    aic: float
    start: float
    direction: str
    sigma_below: float | None
    notes: tuple[str, ...]
    names: tuple[str, ...] = dataclasses.field(repr=False)
    covariance: np.ndarray = dataclasses.field(repr=False)
    histories: Histories = dataclasses.field(repr=False)

    def covariance_for_study(self, *, own_sigma: bool) -> FitCovariance:
        """The covariance, with sigma's part only if the study takes the fit's `own_sigma`."""
        kept = [at for at, name in enumerate(self.names) if own_sigma or name != "noise.sigma"]
        return FitCovariance(tuple(self.names[at] for at in kept), self.covariance[np.ix_(kept, kept)])

    def study(self, d_cm: float, costs: Costs, *, sigma: float | None = None) -> Study:
        """The study of units that fail at the level `d_cm`.

        Args:
            sigma: That of the cheap inspection, if it is not the readings' own.
        """
        if sigma is None and self.sigma_below is not None:
            raise InputError("the readings cannot tell sigma; give that of the cheap inspection")
        noise = self.noise if sigma is None else GaussianNoise(sigma)
        problem = Problem(self.process, wear_at_failure(d_cm, self.start, self.direction), noise, costs)
        covariance = self.covariance_for_study(own_sigma=sigma is None)
        return Study(problem, start=self.start, direction=self.direction, fit=covariance)
