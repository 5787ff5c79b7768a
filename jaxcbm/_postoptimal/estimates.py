"""Fitted numbers as functions of standard normal variables, and response surfaces of the cost in them."""

import itertools
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._model.evidence import FITTED, WearModel
from jaxcbm._model.problem import Problem
from jaxcbm._model.record import FINITE, require, suggest

# The draws form a lattice, whose multipliers were chosen for the least correlation between its axes.
_DRAWS = 101
_MULTIPLIERS = (1, 10, 12, 19)
# A surface's nodes lie this many standard errors from the estimates, as those of Gauss–Hermite's rule do.
_REACH = 3**0.5
# A change of time unit adds a multiple of these to the logarithms of the others, so they must stay linear.
_LINEAR = ("process.exponent", "clock.growth")
# The logarithm of a spread with a larger relative error than this is far from normal.
_VAGUE_SPREAD = 0.25
# The ages, in nominal lives, at which clocks are compared.
_AGES = np.array([0.1, 0.3, 0.6, 0.85, 1.2])


class Estimates:
    """A problem with the covariance of some of its numbers. Calling it gives the problem at a normal draw."""

    def __init__(self, problem: Problem, names: Sequence[str], covariance: Any) -> None:
        values = {name: x for name, x, _ in problem.numbers() if name.startswith(FITTED)}
        for name in names:
            if name not in values:
                raise InputError(f"{name!r} is not a number that can be fitted; {suggest(name, values)}")
        covariance = np.asarray(covariance)
        require("covariance", covariance, FINITE)
        if not names or len(set(names)) < len(names) or covariance.shape != (len(names),) * 2:
            raise InputError(
                f"covariance has shape {covariance.shape}, for {len(set(names))} different names"
            )
        self.problem, self.names, self.size = problem, list(names), len(names)
        self._centre = np.array([values[name] for name in names])
        self._linear = np.isin(self.names, _LINEAR)
        scale = np.where(self._linear | (self._centre == 0), 1, self._centre)
        deviation = np.sqrt(np.abs(np.diag(covariance))) / scale
        # The axes are those of the correlations, since the linear numbers have units.
        unit = scale * np.where(deviation > 0, deviation, 1)
        variances, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
        if variances[0] < -1e-2 * abs(variances[-1]):
            raise InputError("covariance has a negative variance in some direction")
        self._root = deviation[:, None] * axes * np.sqrt(np.maximum(variances, 0))
        self._vagueness = dict(zip(names, np.maximum(deviation / _VAGUE_SPREAD, 1), strict=True))

    def __call__(self, normal: np.ndarray) -> Problem:
        drawn = self._drawn(normal)
        if drawn.clock is None:
            return drawn
        # A clock's numbers offset each other along curves. What the readings do tell is the wear, so that is
        # what stays normal.
        step = 1e-4
        linear = (self._log_wear(self._drawn(step * normal)) - self._log_wear(self.problem)) / step
        return drawn.at_pace(np.exp(self._log_wear(self.problem) + linear - self._log_wear(drawn)))

    def _drawn(self, normal: np.ndarray) -> Problem:
        shift, centre = self._root @ normal, self._centre
        numbers = np.where(
            self._linear, np.maximum(centre + shift, centre / 5), centre * np.exp(np.clip(shift, -50, 50))
        )
        if "spread" in self.names:
            # Near 0 it is the variance that is normal. This is lognormal in the variance plus a constant.
            at, vagueness = self.names.index("spread"), self._vagueness["spread"]
            growth = 1 + vagueness * np.expm1(2 * shift[at] / vagueness)
            numbers[at] = centre[at] * np.sqrt(max(growth, 1e-2))
        return self.problem.replace(dict(zip(self.names, numbers, strict=True)))

    def _log_wear(self, drawn: Problem) -> float:
        """The logarithm of the median unit's mean wear, at the nominal life of the estimates."""
        return float(
            np.log(drawn.process.moments()[0] * WearModel.of(drawn).shown(self.problem.nominal_life))
        )

    def axes(self) -> tuple[np.ndarray, int]:
        """Orthonormal directions, and how many change the wear's form. The others change only its pace."""

        def form(normal: np.ndarray) -> np.ndarray:
            drawn = self(normal)
            logarithms = np.log([drawn.steadiness, drawn.noise.sigma or 1, *drawn.standard_clock.at(_AGES)])
            return np.array([*logarithms, drawn.spread or 0])

        step = 1e-3
        slopes = [(form(step * axis) - form(-step * axis)) / (2 * step) for axis in np.eye(self.size)]
        _, strengths, axes = np.linalg.svd(np.transpose(slopes))
        return axes, int(np.count_nonzero(strengths > 1e-5))

    def response_surface(
        self, cost_rate: Callable[[np.ndarray], float], axes: np.ndarray, crossed: Sequence[int]
    ) -> Callable[[np.ndarray], float]:
        """A cost rate anywhere, from a quadratic in the log cost of a nominal life through a few nodes.

        Args:
            cost_rate: Gives it at a node.
            axes: The directions in which that cost varies.
            crossed: The axes whose products with all others are terms.
        """
        pairs = itertools.combinations_with_replacement(range(len(axes)), 2)
        products = [(i, j) for i, j in pairs if i == j or i in crossed or j in crossed]
        nodes = [np.zeros(self.size), *(sign * _REACH * axis for axis in axes for sign in (1, -1))]
        nodes += [_REACH * (axes[i] + axes[j]) / 2**0.5 for i, j in products if i != j]

        def terms(normal: np.ndarray) -> np.ndarray:
            along = axes @ normal
            return np.array([1, *along, *(along[i] * along[j] for i, j in products)])

        values = [math.log(max(cost_rate(node) * self(node).nominal_life, 1e-300)) for node in nodes]
        weights = np.linalg.solve([terms(node) for node in nodes], values)
        return lambda normal: math.exp(terms(normal) @ weights) / self(normal).nominal_life

    def draws(self, cost_rate: Callable[[np.ndarray], float]) -> np.ndarray:
        """Standard normal draws, at exact quantiles along the direction in which this cost grows fastest."""
        quantiles = np.array([NormalDist().inv_cdf((index + 0.5) / _DRAWS) for index in range(_DRAWS)])
        ranks = (np.outer(np.arange(_DRAWS) - _DRAWS // 2, np.arange(_DRAWS // 2)) + _DRAWS // 2) % _DRAWS
        columns, chosen = quantiles[ranks], list(_MULTIPLIERS[: self.size])
        while len(chosen) < self.size:
            correlation = np.abs(columns[:, 1:].T @ columns[:, chosen]).max(axis=1)
            chosen.append(1 + int(correlation.argmin()))
        orthonormal, triangle = np.linalg.qr(columns[:, chosen])  # removes what correlation is left
        steepest = np.array([cost_rate(axis) - cost_rate(-axis) for axis in np.eye(self.size)])
        return orthonormal * triangle[0, 0] @ np.linalg.svd(steepest[None])[2]
