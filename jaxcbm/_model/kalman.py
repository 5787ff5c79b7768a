"""The Kalman filter on whose estimate an adaptive policy acts.

It is the best linear estimate of the level, from the first two moments of the wear, the pace and the noise.
Unlike `predict`, it is a closed formula, so a plan can tabulate it and a simulation can run it millions of
times. Levels are in units of d_cm.
"""

from __future__ import annotations

from typing import NamedTuple

from jaxcbm._model.problem import Gauge, GaussianNoise, Problem
from jaxcbm._model.record import Real
from jaxcbm._runtime.tracing import namespace

# No estimate of a log pace is more than this many spreads below the mean.
_SLOWEST = 4.0


def gauges_of(problem: Problem) -> list[Gauge]:
    """Every kind of inspection, from the cheap one to the perfect one."""
    cheap, perfect = (problem.noise, problem.costs.imperfect), (GaussianNoise(0), problem.costs.perfect)
    gauges = [object.__new__(Gauge), object.__new__(Gauge)]  # unchecked, since the parts may be traced
    for gauge, (noise, price) in zip(gauges, (cheap, perfect), strict=True):
        vars(gauge).update(noise=noise, price=price)
    return [gauges[0], *problem.gauges, gauges[1]]


class Estimate(NamedTuple):
    """The mean and the variance of a unit's level, and the wear that repairs have taken from it."""

    level: Real
    variance: Real
    removed: Real = 0.0

    def repaired(self, effect: Real) -> Estimate:
        kept = 1 - effect
        return Estimate(kept * self.level, kept**2 * self.variance, self.removed + effect * self.level)


class Kalman(NamedTuple):
    """The filter of one problem. Each of the last three fields has a number for each kind of inspection."""

    steadiness: Real
    spread: Real | None
    bias: Real
    sigma: Real
    growth: Real

    @classmethod
    def of(cls, problem: Problem) -> Kalman:
        def column(name: str) -> Real:
            values = (getattr(gauge.noise, name) for gauge in gauges_of(problem))
            return namespace().asarray([0.0 if value is None else value for value in values])

        bias, sigma = column("bias") / problem.d_cm, column("sigma") / problem.d_cm
        return cls(problem.steadiness, problem.spread, bias, sigma, column("growth"))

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

    def predict(self, estimate: Estimate, clock: Real, step: Real) -> Estimate:
        """The estimate one step of the median unit's clock later."""
        pace, slope, doubt = self.pace(estimate.level + estimate.removed, clock)
        variance = (1 + step * slope) ** 2 * estimate.variance + step * pace / self.steadiness + step**2 * doubt
        return Estimate(estimate.level + step * pace, variance, estimate.removed)

    def noise(self, kind: Real, level: Real) -> Real:
        """The variance of a reading's error."""
        return self.sigma[kind] ** 2 + (self.growth[kind] * level) ** 2

    def gain(self, predicted: Estimate, kind: Real) -> Real:
        """The weight of a reading against the prediction."""
        noise = self.noise(kind, namespace().minimum(predicted.level, 1))
        return 1 - noise / (predicted.variance + noise + 1e-30)

    def update(self, predicted: Estimate, kind: Real, reading: Real) -> Estimate:
        """The estimate after a reading."""
        gain = self.gain(predicted, kind)
        level = predicted.level + gain * (reading - self.bias[kind] - predicted.level)
        return Estimate(level, (1 - gain) * predicted.variance, predicted.removed)
