"""The state and the remaining life of one unit in service."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import as_floats, check_problem
from jaxcbm._errors import LimitError
from jaxcbm._inference.filtering import REFINEMENTS, check_refinement
from jaxcbm._inference.predict.posterior import Outlook, Posterior, posterior
from jaxcbm._inference.predict.unit import (
    UnitHistory,
    clock_step,
    require_possible,
    spread_of,
    standard_form,
    unit_of,
)
from jaxcbm._model.clock import StandardClock
from jaxcbm._model.display import Displayed
from jaxcbm._model.problem import GaussianNoise, Problem
from jaxcbm._model.process import Process
from jaxcbm._model.record import Constraint, Real, as_vector, on_host, require
from jaxcbm._numerics.special import is_double
from jaxcbm._runtime.masking import isolated, nan_unless
from jaxcbm._runtime.meshes import with_auto_axes
from jaxcbm._runtime.programs import program, when_traced
from jaxcbm._runtime.tracing import is_tracing

if TYPE_CHECKING:
    from jaxtyping import Array

# The most that the embedded rule may differ. The result itself is closer.
TOLERANCE = 1e-3
_HORIZON = Constraint("a time, 0 or more", lambda x: x >= 0)
_QUANTILE = Constraint("a probability from 1e-06 to 0.999999", lambda x: (x >= 1e-6) & (x <= 1 - 1e-6))


class _Future(NamedTuple):
    """An outlook on the unit's own calendar. `now` is in nominal lives."""

    outlook: Outlook
    clock: StandardClock
    now: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prediction(Displayed):
    """What a unit's readings say of it, given that it still works. Where `error` is too large, all is NaN.

    Attributes:
        level: The mean of its wear now.
        level_sd: The standard deviation of that wear.
        pace: The mean of its pace, where the median unit's is 1.
        error: An estimate of the numerical error of a chance, of the relative pace, and of the level over
            `level_sd`. It is at most 0.001, and the error itself is usually less.
        _future: The law that the methods work from. It is no part of the interface.
        _kind: The class of the process. It is no part of the interface.

    Example:
        >>> unit = cbm.predict(cbm.example("blade").problem, [10, 20, 26], [6.1, 11.8, 15.2], now=28)
        >>> print(f"{unit.level:.1f} ± {unit.level_sd:.1f} cm")
        15.8 ± 1.2 cm
    """

    level: Array
    level_sd: Array
    pace: Array
    error: Array
    _future: _Future = dataclasses.field(repr=False)
    _kind: type[Process] = dataclasses.field(repr=False, metadata={"static": True})

    def failure_probability(self, horizon: Real) -> Array:
        """The chance that the unit fails within a time from now, if it is left in service.

        Args:
            horizon: The time, or an array of times.

        Returns:
            The chance for each time. If the prediction is a batch, its axes come first.

        Raises:
            InputError: If a time is negative.

        Example:
            >>> unit = cbm.predict(cbm.example("blade").problem, [10, 20, 26], [6.1, 11.8, 15.2], now=28)
            >>> print(f"{unit.failure_probability(6):.3f}")
            0.227
        """
        return _chances(self._kind, self, _checked("horizon", horizon, _HORIZON))

    def remaining_life(self, quantile: Real) -> Array:
        """The time from now within which the unit fails with a given chance.

        Args:
            quantile: The chance, or an array of them. 0.5 gives the median.

        Returns:
            The time for each chance. If the prediction is a batch, its axes come first.

        Raises:
            InputError: If a chance is within 1e-6 of 0 or 1, or beyond them.

        Example:
            >>> unit = cbm.predict(cbm.example("blade").problem, [10, 20, 26], [6.1, 11.8, 15.2], now=28)
            >>> print("{:.1f} to {:.1f} months".format(*unit.remaining_life([0.05, 0.95])))
            2.7 to 18.3 months
        """
        return _lives(self._kind, self, _checked("quantile", quantile, _QUANTILE))


@with_auto_axes
def predict(
    problem: Problem,
    time: Any,
    value: Any,
    *,
    now: Real | None = None,
    noise: GaussianNoise | Sequence[GaussianNoise] | None = None,
    refinement: int | None = None,
) -> Prediction:
    """Filter one unit's readings, given that it still works. It runs under `jit`, `vmap` and `grad`.

    Args:
        problem: How units wear. With a `spread`, the unit's own pace is learnt.
        time: The unit's age at each reading, in any order. There may be none, or several at one age.
        value: The readings, as wear. NaN marks one that is missing, so that units can share a shape.
        now: The unit's age, at which it is known to work. It is that of the last reading if left out.
        noise: The error of the readings, if it is not `problem.noise`: one for all, or a list with one for
            each. A `sigma` of 0 is an exact reading.
        refinement: How fine the quadrature is, from 0 to 3. If it is left out, a plain call refines until
            the error is small, and a call under `jit` or `vmap` takes 1.

    Returns:
        The unit's level and pace, with its chance of failing and its remaining life as methods. Under `jit`
        or `vmap`, or with a `refinement`, what would raise an error is NaN.

    Raises:
        InputError: If an age is negative, `now` is before a reading, or exact readings are impossible.
        LimitError: If the finest quadrature is not accurate enough.

    Example:
        >>> blade, exact = cbm.example("blade").problem, cbm.GaussianNoise(sigma=0)
        >>> unit = cbm.predict(blade, [10, 26], [6.1, 15.2], noise=[blade.noise, exact])
        >>> print(f"{unit.level:.1f} cm, with {unit.remaining_life(0.5):.0f} months to go")
        15.2 cm, with 11 months to go
    """
    # The noise alone may hold a number for each reading.
    check_problem(problem.replace(noise=GaussianNoise(0)) if isinstance(problem, Problem) else problem)
    check_refinement(refinement)
    unit = unit_of(time, value, problem.noise if noise is None else noise, now)
    if refinement is None and (seen := on_host((problem, unit))) is not None:
        with jax.core.eval_context():  # under `grad`, the refinement is found apart from the derivative
            prediction, refinement = _refined(*seen)
        if not is_tracing():
            return prediction
    return _prediction(
        problem.replace(spread=spread_of(problem)), unit, 1 if refinement is None else refinement
    )


@when_traced(2)
@isolated(2)
def _prediction(problem: Problem, unit: UnitHistory, refinement: int) -> Prediction:
    return at_refinement(problem, unit, refinement)[0]


def _refined(problem: Problem, unit: UnitHistory) -> tuple[Prediction, int]:
    """The prediction at the first refinement that is accurate, and that refinement."""
    require_possible(problem, unit)
    for refinement in range(1, len(REFINEMENTS)):
        prediction, _ = at_refinement(problem, unit, refinement)
        if np.asarray(prediction.error) <= TOLERANCE:
            return prediction, refinement
    advice = "the model finds the readings, or the unit's lasting until now, all but impossible"
    raise LimitError(
        f"the finest quadrature leaves an error of {float(prediction.error):.1e}, above the limit of "
        f"{TOLERANCE:.0e}: {advice if is_double() else 'try float64 (jax_enable_x64)'}"
    )


def at_refinement(problem: Problem, unit: UnitHistory, refinement: int) -> tuple[Prediction, Posterior]:
    """The prediction, which is NaN where its error is too large, and the posterior behind it."""
    kind, (track, now, is_valid) = type(problem.process), standard_form(problem, unit)
    numbers = problem.steadiness, spread_of(problem), problem.d_cm, track, is_valid
    (level, level_sd, pace, error), found = _predicted(kind, refinement, as_floats(numbers))
    future = _Future(found.outlook, *as_floats((problem.standard_clock, now)))
    return Prediction(level, level_sd, pace, error, future, kind), found


@program(0, 1)
def _predicted(kind: type[Process], refinement: int, numbers: tuple) -> tuple[tuple[Array, ...], Posterior]:
    steadiness, spread, d_cm, track, is_valid = numbers
    track = track._replace(seen=track.seen > 0, first=track.first > 0, free=track.free > 0)
    found, error = posterior(kind, steadiness, spread, track, refinement)
    error = jnp.where((is_valid > 0) & ~jnp.isnan(error), error, np.inf)
    moments = d_cm * found.level, d_cm * found.level_sd, found.pace
    return (*(nan_unless(error <= TOLERANCE, each) for each in moments), error), found


def _checked(name: str, values: Any, constraint: Constraint) -> Real:
    if isinstance(values, list | tuple):
        values = as_vector(name, values)
    require(name, values, constraint)
    return as_floats(values)


def _each(question: Callable[[_Future, Array], Array], prediction: Prediction, values: Array) -> Array:
    """The answer for each unit of a batch and each value."""

    @isolated()
    def of_unit(prediction: Prediction, values: Array) -> Array:
        answers = jax.lax.map(lambda value: question(prediction._future, value), values.ravel())
        return nan_unless(prediction.error <= TOLERANCE, answers.reshape(values.shape))

    for _ in prediction.level.shape:
        of_unit = jax.vmap(of_unit, (0, None))
    return of_unit(prediction, values)


# The process is an argument of its own, so that no program is kept for a user's class.
@program(0)
def _chances(kind: type[Process], prediction: Prediction, horizons: Array) -> Array:
    def chance(future: _Future, horizon: Array) -> Array:
        outlook, clock, now = future
        # No unit outlasts this, and a longer step could overflow.
        longest = clock.age_at(clock.at(now) + 1e4 * (1 + 1 / outlook.steadiness) / outlook.pace.min()) - now
        step = clock_step(clock, now, jnp.minimum(horizon / clock.life, jax.lax.stop_gradient(longest)))
        return jnp.where(_HORIZON.holds(horizon), outlook.failing(kind, step), np.nan)

    return _each(chance, prediction, horizons)


@program(0)
def _lives(kind: type[Process], prediction: Prediction, quantiles: Array) -> Array:
    def life(future: _Future, quantile: Array) -> Array:
        outlook, clock, now = future
        shown = clock_step(clock, 0 * now, now) + outlook.life(kind, quantile)
        left = jnp.maximum(clock.age_at(shown) - now, 0) * clock.life
        return jnp.where(_QUANTILE.holds(quantile), left, np.nan)

    return _each(life, prediction, quantiles)
