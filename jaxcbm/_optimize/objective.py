"""The two programs that give the optimisers their numbers: a table of costs, and a batch of derivatives.

Their shapes depend on neither the search nor a limit on risk, so one compilation of each also serves
sensitivity, uncertainty and the cost surface.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._model.policy import periodic
from jaxcbm._numerics.devices import is_accelerated
from jaxcbm._optimize.local import Local
from jaxcbm._optimize.variables import with_fields
from jaxcbm._runtime.programs import program
from jaxcbm._runtime.tracing import fetched, is_tracing, namespace, take
from jaxcbm._solvers.estimate import solve
from jaxcbm._solvers.paces import over_paces
from jaxcbm._solvers.repairs import every_count
from jaxcbm._state.layouts import batch_size
from jaxcbm._table.rows import Engine, cycles_on_grid

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.policy import AnyPolicy, Policy
    from jaxcbm._model.problem import Problem
    from jaxcbm._optimize.goal import Goal
    from jaxcbm._state.resolution import Resolution

# The thresholds that each member of a batch of derivatives has. They share its tables.
THRESHOLDS_EACH = 2


def members_at_once(resolution: Resolution) -> int:
    """How many policies `differentiated` takes. A CPU takes one, which then waits for no other."""
    return batch_size(resolution) if is_accelerated() else 1


@program(4, 5, 6)
def tabulated(
    problem: Problem,
    tau: Float[Array, " tau"],
    d_pm: Float[Array, " d_pm"],
    m: Float[Array, "tau m"],
    resolution: Resolution,
    method: str,
    confirm: bool,
) -> Float[Array, "3 tau d_pm m"]:
    """The cost rate, the chance of failing and the length. They are NaN where the nodes miss the steps."""
    cycle, seen = cycles_on_grid(Engine(resolution, method, confirm), problem, tau, d_pm, m)
    table = jnp.stack([cycle.cost_rate(problem), cycle.p_cm, cycle.length])
    return jnp.where(seen[..., None], table, jnp.nan).swapaxes(1, 2)


@program(5, 6)
def counted(
    problem: Problem,
    tau: Float[Array, ""],
    d_pm: Float[Array, " d_pm"],
    m: Float[Array, " m"],
    repairs: Float[Array, ""],
    resolution: Resolution,
    confirm: bool,
) -> Float[Array, "2 d_pm m count"]:
    """The cost rate and the chance of failing, for each number of repairs up to this one."""

    def at(d_pm: Array, m: Array) -> Float[Array, "2 count"]:
        policy = periodic(tau, d_pm, m, confirm, repairs)
        cycles = over_paces(lambda unit: every_count(unit, policy, resolution), problem, resolution)
        return jnp.stack([cycles.cost_rate(problem), cycles.p_cm])

    size = len(d_pm) if is_accelerated() else None
    return jax.lax.map(lambda d_pm: jax.vmap(at, (None, 0))(d_pm, m), d_pm, batch_size=size).transpose(
        2, 0, 1, 3
    )


@program(4, 5)
def differentiated(
    problem: Problem,
    policies: AnyPolicy,
    problem_tangents: Problem | None,
    policy_tangents: AnyPolicy,
    resolution: Resolution,
    method: str,
) -> Float[Array, "2 2 member threshold"]:
    """The cost rate and the chance of failing, then their derivatives along the tangents.

    All but the `problem` are batches, and their `d_pm` has a second axis of thresholds that share tables.
    """

    def member(problem: Problem, policy: AnyPolicy) -> Float[Array, "2 threshold"]:
        def at(d_pm: Array) -> Array:
            cycle = solve(problem, with_fields(policy, d_pm=d_pm), resolution, method)
            return jnp.stack([cycle.cost_rate(problem), cycle.p_cm])

        return jax.vmap(at, out_axes=1)(policy.d_pm)

    def both(policy: AnyPolicy, *tangents: Any) -> Array:
        if tangents[0] is None:
            return jnp.stack(jax.jvp(partial(member, problem), (policy,), tangents[1:]))
        return jnp.stack(jax.jvp(member, (problem, policy), tangents))

    return jax.vmap(both, out_axes=2)(policies, problem_tangents, policy_tangents)


def _with_true_risk(goal: Goal, run: Any, *arguments: Any) -> Any:
    """The cost rate and the chance of failing from a program, the second with no discount."""
    cost_rate, p_cm = run(goal.problem, *arguments)
    return cost_rate, p_cm if goal.undiscounted is None else run(goal.undiscounted, *arguments)[1]


def table(goal: Goal, tau: Any, d_pm: Any, m: Any, resolution: Resolution) -> tuple[Array, Array]:
    """The cost rate and the chance of failing from `tabulated`, for a goal. With repairs, from `counted`."""

    def run(*arguments: Any) -> Array:
        if goal.repairs is not None:
            problem, *axes = as_floats((arguments[0], tau[0], d_pm, m[0], goal.repairs))
            return fetched(counted(problem, *axes, resolution, goal.confirm))[:, None]
        return fetched(tabulated(*as_floats(arguments), resolution, goal.method, goal.confirm))[:2]

    return _with_true_risk(goal, run, tau, d_pm, m)


def prepare_table(goal: Goal, thresholds: int, switches: int, resolution: Resolution) -> None:
    """Start compiling `tabulated` for so many thresholds and values of m."""
    if goal.repairs is not None:
        arguments = as_floats((goal.problem, 1, np.ones(thresholds), np.ones(switches), 1))
        return counted.prepare(*arguments, resolution, goal.confirm)
    size = batch_size(resolution)
    axes = np.ones(size), np.ones(thresholds), np.ones((size, switches))
    tabulated.prepare(*as_floats((goal.problem, *axes)), resolution, goal.method, goal.confirm)


def slopes(
    goal: Goal,
    policies: AnyPolicy,
    tangents: tuple[Problem | None, AnyPolicy],
    resolution: Resolution,
    needed: Any = True,
) -> tuple[Float[Array, "2 member threshold"], Float[Array, "2 member threshold"]]:
    """The cost rate with its derivative, and the chance of failing with its own, from `differentiated`.

    What it gives for a member that is not `needed` may be anything.
    """

    def run(problem: Problem) -> Any:
        if problem is not goal.problem:  # the true risk does not move with the interest
            moved = jax.tree.map_with_path(lambda path, x: x * (path[0].name != "interest"), tangents[0])
        else:
            moved = tangents[0]
        problem, *members = as_floats((problem, policies, moved, tangents[1]))
        if is_tracing():
            return differentiated(problem, *members, resolution, goal.method).swapaxes(0, 1)
        found, size = (
            np.ones((2, 2, *np.shape(policies.d_pm)[:2]), problem.d_cm.dtype),
            members_at_once(resolution),
        )
        rows = np.flatnonzero(np.broadcast_to(needed, found.shape[2]))
        batches = np.append(rows, rows[-1:].repeat(-len(rows) % size)).reshape(-1, size)
        # No result is awaited before the last batch is under way.
        results = [differentiated(problem, *take(members, some), resolution, goal.method) for some in batches]
        for some, result in zip(batches, results, strict=True):
            found[:, :, some] = result
        return found.swapaxes(0, 1)

    return _with_true_risk(goal, run)


def members_at(goal: Goal, point: Any, cell: Any, m: Any) -> tuple[Policy, tuple[Any, Policy]]:
    """The policies and tangents whose derivatives give the slope at each point, in units of a cell.

    Each has its threshold twice: with a tangent along tau, and with one along tau and the threshold together.
    """
    xp = namespace()
    policies = goal.policy(point[:, 0], xp.repeat(point[:, 1:], THRESHOLDS_EACH, axis=1), m)
    along = cell[:, 1:] * goal.problem.d_cm * np.arange(THRESHOLDS_EACH)
    tangents = policies.tau * cell[:, 0], along, (still := xp.zeros(len(point))), goal.confirm
    if goal.repairs is not None:  # with no tangent in the exponent, inspections can share their tables
        return policies, (None, periodic(*tangents, still))
    return policies, (unmoved(goal.problem, len(point)), periodic(*tangents))


def local(goal: Goal, point: Any, cell: Any, m: Any, resolution: Resolution, needed: Any) -> Local:
    """The terms and their slopes at the points that are `needed`."""
    xp, members = namespace(), members_at(goal, point, cell, m)
    (rate, rate_slope), (risk, risk_slope) = slopes(goal, *members, resolution, needed)
    value = goal.terms(rate, risk)
    slope = goal.term_slopes(rate, risk) * xp.stack([rate_slope, risk_slope][: value.shape[-1]], axis=-1)
    return Local(point, value[:, 0], xp.stack([slope[:, 0], slope[:, 1] - slope[:, 0]], axis=1))


def unmoved(problem: Problem, members: int) -> Problem:
    """A batch of tangents that leave the problem as it is."""
    return jax.tree.map(lambda _: namespace().zeros(members), problem)
