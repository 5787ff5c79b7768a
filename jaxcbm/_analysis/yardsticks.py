"""What can be done with no inspection at all: run to failure, or replace at a fixed age."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import as_floats, check_limit, check_problem
from jaxcbm._model.display import Displayed
from jaxcbm._model.record import Real, on_host
from jaxcbm._numerics.special import is_double
from jaxcbm._runtime.programs import program
from jaxcbm._solvers.choice import guess_for
from jaxcbm._solvers.cycle import Cycle
from jaxcbm._state.resolution import Resolution
from jaxcbm._state.wear import Wear

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._model.problem import Problem

# Each round of the search for the best age narrows it (_AGES - 1) / 2 times.
_AGES, _ROUNDS = 33, 7
_YOUNGEST = 1e-12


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
    """

    mean_life: Array
    run_to_failure: Array
    age: Array
    age_cost_rate: Array
    age_p_cm: Array


def _cycle(wear: Wear, age: Array) -> Cycle:
    return Cycle.of(wear, wear.first_interval(age), jnp.zeros(2), jnp.zeros(()))


@program(1)
def _yardsticks(problem: Problem, resolution: Resolution, limit: Real | None) -> Yardsticks:
    wear, held = Wear(problem, resolution), jax.lax.stop_gradient(problem)
    plain = Wear(problem.replace({"interest": None, "costs.downtime": None}), resolution)

    def cost_if_allowed(age: Array) -> Array:
        rate = _cycle(Wear(held, resolution), age).cost_rate(held)
        return rate if limit is None else jnp.where(_cycle(plain, age).p_cm <= limit, rate, jnp.inf)

    def narrow(ends: Array, _: None) -> tuple[Array, Array]:
        log_ages = ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, _AGES)
        best = jnp.argmin(jax.vmap(cost_if_allowed)(jnp.exp(log_ages)))
        return log_ages[jnp.clip(best + np.array([-1, 1]), 0, _AGES - 1)], jnp.exp(log_ages[best])

    ends = jnp.log(jnp.stack([_YOUNGEST, wear.far]))
    age = jax.lax.stop_gradient(jax.lax.scan(narrow, ends, length=_ROUNDS)[1][-1])

    def at_age_and_never(wear: Wear) -> Cycle:
        return jax.vmap(partial(_cycle, wear))(jnp.stack([age, wear.far]))

    cycles = at_age_and_never(wear)
    at_age, never = cycles.cost_rate(problem)
    if problem.hidden_failures:
        never = problem.costs.downtime
        if problem.interest is not None:
            never = never * (1 - problem.interest * (cycles.length - cycles.downtime)[1])
    undiscounted = at_age_and_never(plain)
    pays = at_age < never * (1 - (1e-9 if is_double() else 1e-5))
    if limit is not None:
        pays |= limit < 1
    return Yardsticks(
        mean_life=undiscounted.length[1],
        run_to_failure=jnp.asarray(never),
        age=jnp.where(pays, age * wear.life, jnp.inf),
        age_cost_rate=jnp.where(pays, jnp.maximum(at_age, 0), never),
        age_p_cm=jnp.where(pays, jnp.clip(undiscounted.p_cm[0], 0, 1), 1),
    )


def yardsticks(problem: Problem, *, max_failure_probability: Real | None = None) -> Yardsticks:
    """Run to failure, and the best replacement by age: what inspecting has to beat.

    With `max_failure_probability`, the age is the best of those that keep to it.
    """
    check_problem(problem)
    check_limit(max_failure_probability)
    host = on_host(problem)
    # Only one interval is integrated, so the finest rules cost next to nothing.
    points = (
        1536
        if host is None
        else guess_for(problem.replace({"noise.sigma": 0}), None, host.nominal_life, roomy=True).points
    )
    resolution = Resolution(points=max(points, 384), times=56, surprise=30.0)
    return _yardsticks(as_floats(problem), resolution, as_floats(max_failure_probability))
