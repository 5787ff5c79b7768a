"""Which problems share a table: those whose standard forms lie in one box.

In standard form, levels are in units of d_cm and, unless there is a clock, ages are in nominal lives. So the
blade's process, d_cm and sigma are two numbers, and a table needs an axis only for those that vary.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxcbm._model.problem import Costs, GaussianNoise, Problem
from jaxcbm._numerics.quadrature import gauss_legendre

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

# A coordinate is the logarithm of its number, but for the bias, times a factor that makes the totals about
# equally smooth in all. Their Chebyshev coefficients then fall from the `_AMPLITUDE` as those of a function
# with a pole at this distance do. These decide only the first guess of the nodes: the error is estimated.
_FACTORS = {"steadiness": 0.7, "exponent": 2.0, "noise.bias": 20.0, "pace": 0.7, "interest": 0.6}
_POLE, _AMPLITUDE = 1.4, 0.08
# The logarithm that stands for that of 0.
_LOG_OF_0 = -1e4
# Coordinates that are closer than this differ by rounding.
_SAME = 1e-11
# The error's estimate reads the last four coefficients.
_LEAST_NODES = 4
# Boxes are halved no more often than this, and one with more nodes would not fit in memory.
_MOST_HALVINGS, MOST_NODES = 8, 256


def _standard_numbers(problems: Problem) -> dict[str, np.ndarray]:
    noise, d_cm = problems.noise, problems.d_cm
    numbers = {
        "steadiness": problems.steadiness,
        "exponent": problems.process.exponent,
        "noise.sigma": noise.sigma / d_cm,
        "noise.bias": None if noise.bias is None else noise.bias / d_cm,
        "noise.growth": noise.growth,
        "spread": problems.spread,
        "interest": None if problems.interest is None else problems.interest * problems.nominal_life,
    }
    if problems.clock is not None:
        numbers["pace"] = problems.process.moments()[0] / d_cm
        numbers |= {name: value for name, value, _ in problems.clock.numbers("clock.")}
    return {name: values for name, values in numbers.items() if values is not None}


def coordinates(problems: Problem) -> Float[np.ndarray, "problem axis"]:
    """Where each of a batch of problems on the host lies."""
    with np.errstate(all="ignore"):
        columns = [
            _FACTORS.get(name, 1)
            * (values if name == "noise.bias" else np.maximum(np.log(values), _LOG_OF_0))
            for name, values in _standard_numbers(problems).items()
        ]
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


@dataclasses.dataclass(frozen=True, eq=False)
class Box:
    """The problems with the parts of this one, whose `coordinates` lie between two corners."""

    like: Problem
    low: Float[np.ndarray, " axis"]
    high: Float[np.ndarray, " axis"]

    @property
    def varies(self) -> Bool[np.ndarray, " axis"]:
        return self.high - self.low > _SAME

    def holds(self, at: Float[np.ndarray, "problem axis"]) -> Bool[np.ndarray, " problem"]:
        return ((at >= self.low - _SAME) & (at <= self.high + _SAME)).all(-1)

    def places(self, at: Float[np.ndarray, "problem axis"]) -> Float[np.ndarray, "problem varying"]:
        """From 0 to 1 along each axis that varies."""
        return (at - self.low)[:, self.varies] / (self.high - self.low)[self.varies]

    def counts(self, error: float) -> tuple[int, ...]:
        """The nodes along each axis that varies, for about this relative error in a cost rate."""
        rates = np.arcsinh(2 * _POLE / (self.high - self.low)[self.varies])
        return tuple(max(math.ceil(math.log(_AMPLITUDE / error) / rate) + 1, _LEAST_NODES) for rate in rates)

    def nodes(self, counts: Sequence[int]) -> Problem:
        """The batch of problems at Gauss's nodes, with the last axis running fastest."""
        return self._at([gauss_legendre(count).nodes for count in counts])

    def corners(self) -> Problem:
        return self._at([np.arange(2.0)] * self.varies.sum())

    def _at(self, places: Sequence[np.ndarray]) -> Problem:
        shares = np.array(list(itertools.product(*places)))
        at = np.tile(self.low, (len(shares), 1))
        at[:, self.varies] += shares * (self.high - self.low)[self.varies]
        numbers = {
            name: column / _FACTORS[name] if name == "noise.bias" else np.exp(column / _FACTORS.get(name, 1))
            for name, column in zip(_standard_numbers(self.like), at.T, strict=True)
        }
        pace, steadiness, interest = (
            numbers.pop("pace", 1.0),
            numbers.pop("steadiness"),
            numbers.pop("interest", None),
        )
        process = self.like.process.from_moments(pace, pace / steadiness, numbers.pop("exponent"))
        costs = Costs(0, 0, 0, 0, 0 if self.like.hidden_failures else None)
        problems = Problem(process, 1, GaussianNoise(0), costs, clock=self.like.clock).replace(numbers)
        if interest is not None:
            problems = problems.replace(interest=interest / problems.nominal_life)
        return jax.tree.map(lambda leaf: np.broadcast_to(np.asarray(leaf, float), len(at)), problems)


def boxes_for(
    like: Problem, at: Float[np.ndarray, "problem axis"], price: Callable[[Box], float]
) -> list[tuple[Box, int]]:
    """Boxes that are worth a table, each with the number of problems that it holds.

    A table's `price` is the number of problems that would take as long without one, or infinity if there can
    be none. A box is halved along its longest axis while that lowers the price.
    """

    def around(at: np.ndarray) -> tuple[Box, float]:
        box = Box(like, at.min(0), at.max(0))
        return box, price(box)

    def within(at: np.ndarray, halvings: int) -> list[tuple[Box, int]]:
        box, own = around(at)
        if halvings < _MOST_HALVINGS and box.varies.any():
            axis = (box.high - box.low).argmax()
            is_low = at[:, axis] < (box.low[axis] + box.high[axis]) / 2
            halves = at[is_low], at[~is_low]
            if own > len(at) or sum(min(around(half)[1], len(half)) for half in halves) < own:
                return [found for half in halves for found in within(half, halvings + 1)]
        return [(box, len(at))] if own <= len(at) else []

    finite = at[np.isfinite(at).all(1)]
    return within(finite, 0) if len(finite) else []
