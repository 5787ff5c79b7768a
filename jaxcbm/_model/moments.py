"""The filter on whose estimate an adaptive policy acts: a mean and a variance of the level.

It is an assumed-density filter. For Wiener wear it is Kalman's, and for skewed wear it takes a high reading
more seriously than a low one. Unlike `predict`, it is a closed formula, so a plan can tabulate it and a
simulation can run it millions of times. Levels are in units of d_cm.
"""

from __future__ import annotations

from typing import NamedTuple

from jaxcbm._model.gauges import GaugeColumns
from jaxcbm._model.problem import Problem
from jaxcbm._model.record import Real
from jaxcbm._runtime.tracing import namespace

# No estimate of a log pace is more than this many spreads below the mean.
_SLOWEST = 4.0
# The step of a second difference in the pace, and a variance that only keeps 0 from a denominator.
_NUDGE, _TINY = 1 / 32, 1e-12


class Estimate(NamedTuple):
    """The mean and the variance of a unit's level."""

    level: Real
    variance: Real

    def repaired(self, effect: Real) -> Estimate:
        return Estimate((1 - effect) * self.level, (1 - effect) ** 2 * self.variance)


class MomentFilter(NamedTuple):
    """The filter of one problem.

    Attributes:
        jump: An increment's third cumulant over twice its second. For gamma wear it is the scale.
    """

    steadiness: Real
    jump: Real
    spread: Real | None
    gauges: GaugeColumns

    @classmethod
    def of(cls, problem: Problem) -> MomentFilter:
        xp, steadiness = namespace(), problem.steadiness
        curvature = (
            sum(problem.process.tilt_for(steadiness, 1 + away) for away in (-_NUDGE, _NUDGE)) / _NUDGE**2
        )
        jump = xp.maximum(-curvature / (2 * steadiness**2), 0)
        return cls(steadiness, jump, problem.spread, GaugeColumns.of(problem))

    def pace(self, worn: Real, clock: Real) -> tuple[Real, Real, Real]:
        """The pace's regression on all the wear up to a clock: its value, slope and residual variance."""
        if self.spread is None:
            return 1.0, 0.0, 0.0
        xp = namespace()
        mean = xp.exp(self.spread**2 / 2)
        variance, scatter = mean**2 * xp.expm1(self.spread**2), mean / self.steadiness
        slope = variance / (variance * clock + scatter)
        pace = xp.maximum(mean + slope * (worn - mean * clock), mean * xp.exp(-_SLOWEST * self.spread))
        return pace, slope, slope * scatter

    def updated(self, estimate: Estimate, clock: Real, step: Real, kind: Real, reading: Real) -> Estimate:
        """The estimate after a reading, one step of the median unit's clock after the last.

        The reading is a normal part plus an increment, which is taken as gamma with its first three
        cumulants. Tweedie's formula gives the level's moments from the reading's saddlepoint density.
        """
        xp, jump = namespace(), self.jump
        pace, slope, pace_variance = self.pace(estimate.level, clock)
        expected, skewed = estimate.level + step * pace, step * pace / self.steadiness
        noise = self.gauges.variance(kind, xp.minimum(expected, 1))
        normal = (1 + step * slope) ** 2 * estimate.variance + step**2 * pace_variance + noise + _TINY
        innovation = reading - self.gauges.bias[kind] - expected
        # The tilt solves normal·tilt + skewed·tilt / (1 - jump·tilt) = innovation.
        middle = normal + skewed + jump * innovation
        root = xp.sqrt(xp.maximum(middle**2 - 4 * normal * jump * innovation, 0))
        tilt = 2 * innovation / xp.maximum(middle + root, _TINY)
        stretch = 1 / xp.maximum(1 - jump * tilt, 1e-6)
        variance = normal + skewed * stretch**2
        skew_shift = xp.minimum(noise * jump * skewed * stretch**3 / variance**2, xp.sqrt(noise))
        level = expected + innovation - noise * tilt - skew_shift
        return Estimate(level, noise * (1 - noise / variance))
