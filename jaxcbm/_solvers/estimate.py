"""A cycle together with what it takes to judge its error, and the flag for a result that fails the test."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._model.policy import AnyPolicy, Policy
from jaxcbm._numerics.special import is_double
from jaxcbm._runtime.masking import nan_unless
from jaxcbm._runtime.tracing import is_tracing
from jaxcbm._solvers.methods import method_named
from jaxcbm._solvers.paces import over_paces, unit_at
from jaxcbm._state.layouts import discretised

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._model.problem import Problem
    from jaxcbm._solvers.cycle import Cycle
    from jaxcbm._state.resolution import Resolution

T = TypeVar("T")
# A cycle that costs less than this share of the highest price has its error measured against that share.
_LEAST_COST = 1e-6
# The nodes must see the steps of units down to this standard normal value. Slower ones that they do not see
# linger on their nodes, and show in what is `left`.
SLOWEST_SEEN = -3.0


class ErrorEstimate(NamedTuple):
    """Nothing here depends on a price, so one estimate serves every set of costs.

    Attributes:
        rough: The same cycle by the lower-order rule.
        rest: A generous guess at how long a unit that was left out goes on, and `inspections` how often it
            is inspected meanwhile.
        floor: The error of any probability that rounding and the tails left out cause in one interval.
        sound: Whether the input is valid, and the rules are fine enough for their agreement to count.
        truncation: The relative error in the length from levels that the nodes leave out.
    """

    cycle: Cycle
    rough: Cycle
    rest: Array
    inspections: Array
    floor: Array
    sound: Bool[Array, ""]
    truncation: Array

    def error(self, problem: Problem) -> Float[Array, "*b"]:
        """The estimated relative error of the cost rate, which is infinite if there is no telling."""
        cycle, rough, rest, inspections, floor, sound, truncation = jax.lax.stop_gradient(self)
        problem = jax.lax.stop_gradient(problem)
        costs = problem.costs
        floor += problem.process.rounding * jnp.finfo(floor.dtype).eps * abs(cycle.inspections.sum(-1)) ** 0.5
        replacement = jnp.maximum(costs.preventive, costs.corrective)
        inspection = jnp.array([costs.imperfect, costs.perfect, *(g.price for g in problem.gauges)]).max()
        if problem.repair is not None and cycle.repairs is not None:
            inspection += problem.repair.price
            floor += jnp.finfo(floor.dtype).eps * abs(cycle.repairs)  # like stretches of a life round alike
        cost = jnp.maximum(cycle.cost(problem), _LEAST_COST * jnp.maximum(replacement, inspection))
        still_to_pay = (
            replacement + inspection * inspections + (0 if costs.downtime is None else costs.downtime * rest)
        )
        in_cost = cycle.cost_gap(rough, problem) + abs(cycle.left) * still_to_pay + floor * replacement
        in_length = abs(cycle.length - rough.length) + abs(cycle.left) * rest
        error = in_cost / jnp.where(cost > 0, cost, 1) + in_length / abs(cycle.length) + floor + truncation
        return jnp.where(sound & problem.is_valid() & (error >= 0), error, jnp.inf)


def solve(
    problem: Problem,
    policy: AnyPolicy,
    resolution: Resolution,
    method: str,
    m: Float[Array, " m"] | None = None,
) -> Cycle:
    """The cycle of a policy, or with `m` those of each switch in place of the policy's own."""
    solver = method_named(method, policy)

    def of_unit(unit: Problem) -> Cycle:
        if m is None:
            cycle = solver.follow(unit, policy, resolution)
        else:
            assert isinstance(policy, Policy)
            cycle = solver.every_switch(unit, policy, jax.lax.stop_gradient(m), resolution)
        if unit is problem:
            return cycle
        # A slow unit that is left out counts for as many median ones as it outlasts.
        return cycle._replace(left=abs(cycle.left) * jnp.maximum(unit.nominal_life / problem.nominal_life, 1))

    solver.require_defined(problem, policy)
    return over_paces(of_unit, problem, resolution, policy.tau)


def solve_with_error(
    problem: Problem,
    policy: AnyPolicy,
    resolution: Resolution,
    method: str,
    m: Float[Array, " m"] | None = None,
    solver: Callable[..., Cycle] = solve,
) -> ErrorEstimate:
    """The cycle by both rules. The full one takes a `solver`, which may differentiate `solve` its own way."""
    resolution = resolution.for_policy(problem, policy)
    rough = solve(*jax.lax.stop_gradient((problem, policy)), resolution.lower_order(), method, m)
    return error_estimate(
        problem, policy, resolution, m, solver(problem, policy, resolution, method, m), rough
    )


def error_estimate(
    problem: Problem, policy: AnyPolicy, resolution: Resolution, m: Array | None, cycle: Cycle, rough: Cycle
) -> ErrorEstimate:
    """The estimate that two solutions of a policy make."""
    problem, policy = jax.lax.stop_gradient((problem, policy))
    median = discretised(problem, policy, resolution)
    wear = median.wear
    rest = wear.late * wear.life + policy.tau
    floor = jnp.finfo(rest.dtype).eps * (2 + wear.steadiness**0.5) + math.exp(-resolution.surprise)
    hidden = over_paces(
        lambda unit: jnp.asarray(discretised(unit, policy, resolution).hidden_error()), problem, resolution
    )
    floor += jnp.where(_is_unread(policy, m), 0, hidden)
    sound = is_sound(problem, policy, resolution, m)
    return ErrorEstimate(cycle, rough, rest, rest / policy.tau, floor, sound, median.truncation_error())


def _is_unread(policy: AnyPolicy, m: Array | None) -> Array:
    """Whether every inspection is perfect."""
    return ((policy.m if m is None else m) == 0) & (policy.stages is None)


def is_sound(problem: Problem, policy: AnyPolicy, resolution: Resolution, m: Array | None = None) -> Array:
    """Whether the input is valid and the nodes see every feature. If not, two rules can agree by chance."""
    inspections = discretised(unit_at(problem, SLOWEST_SEEN), policy, resolution)
    sees_wear = (resolution.points >= 3 * problem.steadiness**0.5) & inspections.sees_steps()
    sees_all = sees_wear & (_is_unread(policy, m) | inspections.sees_alarms())
    return policy.is_valid() & problem.is_valid() & sees_all


def tolerance(resolution: Resolution) -> float:
    """The largest error that is not flagged."""
    return resolution.tolerance or (1e-6 if is_double() else 1e-4)


def flagged(values: T, error: Array, resolution: Resolution) -> T:
    """NaN where the error is too large, in the derivatives too."""
    is_sound = error <= tolerance(resolution)
    if not is_tracing():
        return jax.tree.map(lambda value: value * np.where(is_sound, 1, math.nan), values)
    return jax.tree.map(lambda value: nan_unless(is_sound, jnp.asarray(value)), values)
