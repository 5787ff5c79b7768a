"""Every kind of inspection that a problem offers, as arrays that a kind's number can index."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxcbm._model.problem import Problem
from jaxcbm._model.record import Real
from jaxcbm._runtime.tracing import namespace


class GaugeColumns(NamedTuple):
    """Arrays over the cheap inspection, each gauge and the perfect one. Levels are in units of d_cm."""

    bias: Real
    sigma: Real
    growth: Real
    price: Real

    @classmethod
    def of(cls, problem: Problem, xp: Any = None) -> GaugeColumns:
        """`xp` is the array library, if it is not that of the code that is running."""
        noises, costs = [problem.noise, *(gauge.noise for gauge in problem.gauges)], problem.costs

        def column(imperfect: Iterable[Real | None], perfect: Real = 0.0) -> Real:
            values = [0.0 if value is None else value for value in imperfect]
            return (xp or namespace()).asarray([*values, perfect], float)

        return cls(
            bias=column(noise.bias for noise in noises) / problem.d_cm,
            sigma=column(noise.sigma for noise in noises) / problem.d_cm,
            growth=column(noise.growth for noise in noises),
            price=column([costs.imperfect, *(gauge.price for gauge in problem.gauges)], costs.perfect),
        )

    def variance(self, kind: Real, level: Real) -> Real:
        """That of a reading's error."""
        return self.sigma[kind] ** 2 + (self.growth[kind] * level) ** 2
