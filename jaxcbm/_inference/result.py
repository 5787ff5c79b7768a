"""What a fit returns."""

import dataclasses

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._inference.histories import Histories
from jaxcbm._model.clock import Clock
from jaxcbm._model.covariates import Covariate
from jaxcbm._model.display import Displayed
from jaxcbm._model.evidence import Evidence
from jaxcbm._model.problem import Costs, GaussianNoise, Problem
from jaxcbm._model.process import Process
from jaxcbm._model.study import FitCovariance, Study, wear_at_failure


@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Displayed):
    """Maximum-likelihood estimates of wear that rises from 0, and how it shows on the indicator.

    `fit` makes it.

    Attributes:
        process: The wear process, with the estimates as its parameters.
        noise: The readings' error, as it was given or estimated.
        standard_errors: Those of the estimates, by dotted name.
        log_likelihood: Its value at the estimates.
        start: The level of a new unit.
        direction: "rising" or "falling".
        covariance: That of the estimates.
        histories: The readings that were used, by unit and age.
        names: The dotted names of the estimates, in the order of `covariance`. A sigma or a spread that is
            estimated as 0 is not among them, nor is a number that is held.
        aic: Akaike's criterion. Among fits to the same readings, the lowest is best.
        sigma_below: Set only if the readings cannot tell sigma from 0: the upper end of its 95 % interval.
        notes: What was assumed or skipped, and what the readings cannot tell, in sentences.
        spread: The standard deviation of the logarithm of a unit's pace.
        clock: How the pace changes with age, or None for the power of age alone.
        covariates: The conditions that set the pace. `process` stands for the value that each is `at`.
        evidence: What the checks of the model found, which a study carries to every answer.
        unit_pace: The factor that its conditions give the pace of each of `histories.names`, or None for 1.
        start_deviation: How much real units scatter about `start`, if age 0 held only a nominal level.

    Example:
        >>> import numpy as np
        >>> unit, age = np.mgrid[0:16, 1:17]
        >>> wall = 12 - np.random.default_rng(1).gamma(1.2, 0.2, age.shape).cumsum(axis=1)
        >>> fit = cbm.fit(age.ravel(), wall.ravel(), unit.ravel(), exponent=1, start=12)
        >>> fit.direction, fit.names
        ('falling', ('process.shape', 'process.rate'))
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
    spread: float = 0.0
    clock: Clock | None = None
    covariates: tuple[Covariate, ...] = ()
    evidence: Evidence | None = dataclasses.field(default=None, repr=False)
    unit_pace: np.ndarray | None = dataclasses.field(default=None, repr=False)
    start_deviation: float = 0.0

    def covariance_for_study(self, *, own_sigma: bool) -> FitCovariance:
        """The covariance, with sigma's part only if the study takes the fit's `own_sigma`."""
        kept = [at for at, name in enumerate(self.names) if own_sigma or name != "noise.sigma"]
        return FitCovariance(tuple(self.names[at] for at in kept), self.covariance[np.ix_(kept, kept)])

    def study(self, d_cm: float, costs: Costs, *, sigma: float | None = None) -> Study:
        """The study of units that fail at the level `d_cm`.

        Args:
            d_cm: The failure level, on the scale of the readings.
            costs: The prices of inspections and replacements.
            sigma: The error of the cheap inspection, if it is not the readings' own.

        Returns:
            A study that carries the estimates' covariance, the covariates and the evidence.

        Raises:
            InputError: If `d_cm` does not lie ahead of `start`, or sigma is neither given nor determined.

        Example:
            >>> import numpy as np
            >>> unit, age = np.mgrid[0:16, 1:17]
            >>> wall = 12 - np.random.default_rng(1).gamma(1.2, 0.2, age.shape).cumsum(axis=1)
            >>> fit = cbm.fit(age.ravel(), wall.ravel(), unit.ravel(), exponent=1, start=12)
            >>> study = fit.study(8, cbm.Costs(50, 400, 9000, 60000), sigma=0.25)
            >>> study.d_cm, study.problem.d_cm
            (8.0, 4.0)
        """
        if sigma is None and self.sigma_below is not None:
            raise InputError("the readings cannot tell sigma; give that of the cheap inspection")
        noise = self.noise if sigma is None else GaussianNoise(sigma)
        wear = wear_at_failure(d_cm, self.start, self.direction)
        return Study(
            Problem(self.process, wear, noise, costs, spread=self.spread or None, clock=self.clock),
            start=self.start,
            direction=self.direction,
            fit=self.covariance_for_study(own_sigma=sigma is None),
            covariates=self.covariates,
            evidence=self.evidence,
        )
