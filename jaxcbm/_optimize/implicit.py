"""The derivatives of an optimum with respect to its problem. The search is never differentiated.

The policy moves as the implicit function theorem says, which takes second derivatives. The least cost needs
none, by the envelope theorem, so a program that asks only for its derivative drops them.

Forward mode serves loops of any length and stores nothing, and what it leaves is linear, so reverse mode can
transpose it. Each number that moves costs a pass through the quadrature, and as a rule few do.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcbm._analysis.evaluate import Evaluation, evaluation_by, with_flag
from jaxcbm._numerics.special import is_double
from jaxcbm._optimize.goal import COST, RISK
from jaxcbm._optimize.variables import policy_at, slopes_at
from jaxcbm._runtime.deferred import deferred
from jaxcbm._runtime.masking import isolated, moving, of_moving
from jaxcbm._runtime.tracing import in_turn
from jaxcbm._solvers.estimate import solve

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.policy import AnyPolicy
    from jaxcbm._model.problem import Problem
    from jaxcbm._optimize.goal import Goal
    from jaxcbm._solvers.cycle import Cycle
    from jaxcbm._solvers.stages import Stages

T = TypeVar("T")


class Given(NamedTuple):
    """What an optimum depends on: the goal, and the bounds on its point."""

    goal: Goal
    low: Float[Array, " x"]
    high: Float[Array, " x"]


class Solution(NamedTuple):
    """An optimum's point, and the multiplier of its limit on risk."""

    point: Float[Array, " x"]
    multiplier: Float[Array, ""]


def _jacobian(function: Callable[[Any], Any], primals: Any, moves: Any) -> tuple[Any, Any]:
    """A function's value, and its Jacobian in the leaves that have a flag in `moves`."""
    of_some, some = of_moving(function, primals, moves)
    numbers, unravel = ravel_pytree(some)
    jacobian, value = jax.jacfwd(lambda numbers: (of_some(unravel(numbers)),) * 2, has_aux=True)(numbers)
    return value, jacobian


def _flat_tangents(tangents: Any) -> Array:
    return ravel_pytree(list(itertools.compress(jax.tree.leaves(tangents), moving(tangents))))[0]


def _along(jacobian: T, change: Array) -> T:
    return jax.tree.map(lambda slopes: (slopes * change).sum(-1), jacobian)


def _cycle(problem: Problem, policy: AnyPolicy, *how: Any) -> Cycle:
    """`solve`, whose derivative takes a pass for each number of the wear and the policy, but for no price."""

    @jax.custom_jvp
    def cycle(arguments: tuple[Problem, AnyPolicy]) -> Cycle:
        return solve(*arguments, *how)

    @partial(cycle.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Cycle, Cycle]:
        value, jacobian = in_turn(lambda given: _jacobian(cycle.fun, given, moving(tangents)))(*primals)
        return value, _along(jacobian, _flat_tangents(*tangents))

    return cycle((problem.replace(costs=jax.tree.map(lambda _: 0.0, problem.costs)), policy))


def _side(given: Given, at: Solution) -> Array:
    """-1 for a coordinate on its lower bound, 1 for one on its upper bound, and otherwise 0."""
    return jnp.where(at.point <= given.low, -1, jnp.where(at.point >= given.high, 1, 0))


def _response(rules: Stages, moves: list[bool], given: Given, like: AnyPolicy, at: Solution) -> Array:
    """The Jacobian of the point and the multiplier, in the given numbers that have a flag in `moves`."""
    side, size = _side(given, at), len(at.point) + 1

    def conditions(variables: tuple[Solution, Given]) -> Array:
        """Zero at an optimum: each coordinate is on its bound or has no slope, and a binding limit is met."""
        (point, multiplier), (goal, low, high) = variables
        slope, terms = slopes_at(goal, like, point, rules.medium)
        if goal.limit is not None:
            slope = slope[:, COST] + multiplier * slope[:, RISK]
            multiplier = jnp.where(at.multiplier > 0, terms[RISK], multiplier)
        off_bound = point - jnp.where(side < 0, low, high)
        return jnp.append(jnp.where(side == 0, slope.ravel(), off_bound), multiplier)

    _, jacobian = _jacobian(conditions, (at, given), [True, True, *moves])
    # Along a plateau every point is as good as the next, so that coordinate stays.
    flat = abs(jacobian[:, :size]).max(-1, keepdims=True) < (1e-5 if is_double() else 1e-3)
    jacobian = jnp.where(flat, np.eye(*jacobian.shape), jacobian)
    return -jnp.linalg.solve(jacobian[:, :size], jacobian[:, size:])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(rules: Stages, given: Given, like: AnyPolicy, solution: Solution) -> Solution:
    return solution


@partial(_solution.defjvp, symbolic_zeros=True)
def _(rules: Stages, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    at, change = _solution(rules, *primals), _flat_tangents(tangents[0])
    respond = partial(_response, rules, moving(tangents[0]))
    moved = _along(deferred(respond, (len(at.point) + 1, len(change)), *primals[:2], at), change)
    return at, Solution(moved[:-1], moved[-1])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluation(rules: Stages, given: Given, like: AnyPolicy, at: Solution) -> Evaluation:
    problem = given.goal.problem
    return evaluation_by(_cycle, problem, policy_at(problem, like, at.point), rules.fine, given.goal.method)


@partial(_evaluation.defjvp, symbolic_zeros=True)
def _(rules: Stages, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Evaluation, Evaluation]:
    given, like, at = primals
    side, size = _side(given, at), len(at.point)

    def outcome(variables: tuple[Array, Given]) -> tuple[Evaluation, Array, Array]:
        point, moved = variables
        found = _evaluation.fun(rules, moved, like, at._replace(point=point))
        risk = moved.goal.terms(found.cost_rate, found.p_cm)[-1]
        return found, risk, jnp.where(side < 0, moved.low, moved.high)

    (found, *_), (slopes, of_risk, of_bound) = _jacobian(
        outcome, (at.point, given), [True, *moving(tangents[0])]
    )
    change = _flat_tangents(tangents[0])
    # Every move that keeps to the bounds and the limit changes the least cost alike. This is the shortest.
    shortest = jnp.where(side == 0, 0, _along(of_bound[:, size:], change))
    normal = of_risk[:size] * (side == 0) * (at.multiplier > 0)
    excess = _along(of_risk, jnp.append(shortest, change))
    shortest -= normal / jnp.maximum((normal**2).sum(), 1e-30) * excess
    least, whole = (_along(slopes, jnp.append(move, change)) for move in (shortest, tangents[2].point))
    return found, dataclasses.replace(whole, cost_rate=least.cost_rate, present_cost=least.present_cost)


@isolated(0)
def implicit(
    rules: Stages, given: Given, like: AnyPolicy, solution: Solution
) -> tuple[AnyPolicy, Evaluation]:
    """The policy of a solution and its evaluation by the finest rule, both moving with what is given."""
    like, solution = jax.lax.stop_gradient((like, solution))
    solution = _solution(rules, given, like, solution)
    evaluation = with_flag(_evaluation(rules, given, like, solution), rules.fine)
    return policy_at(given.goal.problem, like, solution.point), evaluation
