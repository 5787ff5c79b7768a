"""What can be done with no inspection at all: run to failure, or replace at a fixed age."""

from __future__ import annotations

import contextlib
import dataclasses
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import as_floats, check_limit, check_problem
from jaxcbm._errors import LimitError
from jaxcbm._model.display import Displayed
from jaxcbm._model.exporting import exportable
from jaxcbm._model.record import Real, on_host
from jaxcbm._numerics.special import is_double, off_zero
from jaxcbm._runtime.masking import isolated
from jaxcbm._runtime.programs import program
from jaxcbm._runtime.sharding import Mapped
from jaxcbm._runtime.tracing import take
from jaxcbm._solvers.choice import guess
from jaxcbm._solvers.cycle import Cycle
from jaxcbm._solvers.estimate import flagged
from jaxcbm._solvers.paces import greatest_age, over_paces
from jaxcbm._solvers.refinement import adapt, target
from jaxcbm._state.resolution import Resolution
from jaxcbm._state.wear import Wear

if TYPE_CHECKING:
    from jax.sharding import Mesh
    from jaxtyping import Array

    from jaxcbm._model.problem import Problem

# Each round of the search for the best age narrows it (_AGES - 1) / 2 times.
_AGES, _ROUNDS = 33, 7
_YOUNGEST = 1e-12
# The ages crowd within this of the nominal life, in their logarithm. Where units differ, the cost may dip
# there only briefly, and fall again toward that of running to failure.
_CROWDED = 0.25


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Yardsticks(Displayed):
    """Policies that never inspect.

    Attributes:
        mean_life: The mean age at failure.
        run_to_failure: Its cost rate. A hidden failure is never found, and costs the downtime for ever.
        age: The best age at which to replace. It is infinite if no age beats running to failure.
        age_cost_rate: The cost rate at that age.
        age_p_cm: The chance of failing before that age.
        error: The estimated relative error of the two cost rates and the mean life.

    Example:
        >>> found = cbm.yardsticks(cbm.example("blade").problem)
        >>> print(f"{found.run_to_failure:.0f} a month, or {found.age_cost_rate:.0f} by age")
        10174 a month, or 7673 by age
    """

    mean_life: Array
    run_to_failure: Array
    age: Array
    age_cost_rate: Array
    age_p_cm: Array
    error: Array | None = None


def _cycles(problem: Problem, ages: Array, resolution: Resolution) -> Cycle:
    """The cycles of replacing at each of these ages, in nominal lives."""

    def of_unit(unit: Problem) -> Cycle:
        wear = Wear(unit, resolution)
        rewards = jax.vmap(wear.first_interval)(ages if unit is problem else ages * life / wear.life)
        return Cycle.of(wear, rewards, jnp.zeros((len(ages), 2)), jnp.zeros(len(ages)))

    life = problem.nominal_life
    return over_paces(of_unit, problem, resolution)


def _never(problem: Problem, resolution: Resolution) -> Array:
    """An age that no unit reaches."""
    return 2 * jax.lax.stop_gradient(greatest_age(problem, resolution.surprise))


def _plain(problem: Problem) -> Problem:
    """The problem with no interest, and with failures that show at once."""
    return problem.replace({"interest": None, "costs.downtime": None})


def _at_age_and_never(problem: Problem, age: Array, resolution: Resolution) -> tuple[Array, Cycle]:
    """The cost rates of replacing at this age and of never doing so, and their cycles with no discount."""
    ages = jnp.stack([age, _never(problem, resolution)])
    cycles = _cycles(problem, ages, resolution)
    rates = cycles.cost_rate(problem)
    if problem.costs.downtime is not None:
        working = 0 if problem.interest is None else problem.interest * (cycles.length - cycles.downtime)[1]
        rates = rates.at[1].set(problem.costs.downtime * (1 - working))
    is_plain = problem.interest is None and not problem.hidden_failures
    return rates, cycles if is_plain else _cycles(_plain(problem), ages, resolution)


@program(1)
@isolated(1)
def without_inspection(
    problem: Problem, resolution: Resolution, limit: Real | None
) -> tuple[Yardsticks, Array]:
    """The yardsticks at a fixed resolution, and their error."""
    held = jax.lax.stop_gradient(problem)
    # An error in the time served moves the best age by as little, which costs its square.
    for_search = (
        resolution if problem.spread is None else dataclasses.replace(resolution, times=resolution.times // 3)
    )

    def cost_if_allowed(ages: Array) -> Array:
        cycles = _cycles(held, ages, for_search)
        if limit is None:
            return cycles.cost_rate(held)
        p_cm = cycles.p_cm if held.interest is None else _cycles(_plain(held), ages, for_search).p_cm
        return jnp.where(p_cm <= limit, cycles.cost_rate(held), jnp.inf)

    def narrow(ends: Array, _: None) -> tuple[Array, Array]:
        places = ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, _AGES)
        ages = jnp.exp(_CROWDED * jnp.sinh(places))
        best = jnp.argmin(cost_if_allowed(ages))
        return places[jnp.clip(best + np.array([-1, 1]), 0, _AGES - 1)], ages[best]

    ends = jnp.arcsinh(jnp.log(jnp.stack([_YOUNGEST, _never(problem, resolution)])) / _CROWDED)
    age = jax.lax.stop_gradient(jax.lax.scan(narrow, ends, length=_ROUNDS)[1][-1])

    rates, undiscounted = _at_age_and_never(problem, age, resolution)
    rough_rates, rough = _at_age_and_never(held, age, resolution.lower_order())
    gaps = abs(rough_rates - rates) / off_zero(abs(rates)), abs(rough.length / undiscounted.length - 1)
    error = jax.lax.stop_gradient(jnp.concatenate(gaps).max()) + 8 * jnp.finfo(age.dtype).eps
    error = jnp.where(problem.is_valid() & (error >= 0), error, jnp.inf)
    at_age, never = rates
    pays = at_age < never * (1 - (1e-9 if is_double() else 1e-5))
    if limit is not None:
        pays |= limit < 1
    found = Yardsticks(
        mean_life=undiscounted.length[1],
        run_to_failure=jnp.asarray(never),
        age=jnp.where(pays, age * problem.nominal_life, jnp.inf),
        age_cost_rate=jnp.where(pays, jnp.maximum(at_age, 0), never),
        age_p_cm=jnp.where(pays, jnp.clip(undiscounted.p_cm[0], 0, 1), 1),
    )
    return dataclasses.replace(flagged(found, error, resolution), error=error), error


def guess_for_one_interval(problem: Problem, *, safe: bool = False) -> Resolution:
    """Only one interval is integrated, so fine rules cost next to nothing. The problem may be a batch."""
    host = on_host(problem)
    if host is None:
        return Resolution(points=1536, times=56, surprise=30.0)
    life = host.nominal_life
    points = guess(host.replace({"noise.sigma": 0}), life, life, padded=True, safe=True).points
    return Resolution(nodes=12, points=max(points, 200), times=30, surprise=30.0)


@program(1)
def _mean_life(problem: Problem, resolution: Resolution) -> Array:
    return _cycles(problem, _never(problem, resolution)[None], resolution).length[0] / problem.nominal_life


def _mean_life_arguments(problem: Problem, resolution: Resolution) -> tuple[Problem, Resolution]:
    sizes = Resolution(points=resolution.points, times=resolution.times, surprise=resolution.surprise)
    return as_floats(_plain(problem)), sizes


def mean_life(problem: Problem, resolution: Resolution) -> Array:
    """The mean age at failure, in nominal lives."""
    return _mean_life(*_mean_life_arguments(problem, resolution))


def prepare_mean_life(problem: Problem, resolution: Resolution) -> None:
    """Start compiling what `mean_life` needs."""
    _mean_life.prepare(*_mean_life_arguments(problem, resolution))


def prepare_yardsticks(problem: Problem, limit: Real | None) -> None:
    """Start compiling what `yardsticks` needs."""
    without_inspection.prepare(as_floats(problem), guess_for_one_interval(problem), as_floats(limit))


@Mapped
def _each_without_inspection(resolution: Resolution, limit: Real | None, problem: Problem) -> Yardsticks:
    return without_inspection(problem, resolution, limit)[0]


def yardsticks_of_each(problems: Problem, limit: Real | None, mesh: Mesh, size: int) -> Yardsticks:
    """The yardsticks of a batch of problems on the host, of which each device takes `size` at once."""
    problems, limit = as_floats((problems, limit))
    found = _each_without_inspection(guess_for_one_interval(problems), limit, problems, mesh, size)
    for row in np.flatnonzero(np.asarray(found.error) > target()):
        with contextlib.suppress(LimitError):  # it stays flagged
            for name, value in vars(yardsticks(take(problems, row), max_failure_probability=limit)).items():
                getattr(found, name)[row] = value
    return found


def yardsticks(problem: Problem, *, max_failure_probability: Real | None = None) -> Yardsticks:
    """Run to failure, and the best replacement by age: what inspecting has to beat.

    Args:
        problem: The unit and its costs. Its inspections play no part.
        max_failure_probability: A limit on the chance of failing before the age of replacement.

    Returns:
        The two cost rates, the best age and the mean life, with their estimated error.

    Raises:
        InputError: If an argument is invalid.
        LimitError: If the problem or the limit lies outside the supported range.

    Example:
        >>> print(f"{cbm.yardsticks(cbm.example('blade').problem).age:.1f} months")
        34.5 months
    """
    check_problem(problem)
    check_limit(max_failure_probability)
    problem, limit = as_floats((problem, max_failure_probability))
    first = partial(guess_for_one_interval, problem)
    return adapt(lambda resolution: without_inspection(problem, resolution, limit), first)[0]
