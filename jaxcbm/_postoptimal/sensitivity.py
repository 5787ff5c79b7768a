"""Which inputs the optimal cost depends on."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcbm._analysis.arguments import (
    as_floats,
    check_limit,
    check_policy,
    check_problem,
    without_idle_repair,
)
from jaxcbm._analysis.evaluate import evaluated, guess_for_policy
from jaxcbm._model.policy import Schedule
from jaxcbm._model.record import on_host
from jaxcbm._model.search import binds
from jaxcbm._numerics.special import is_double
from jaxcbm._optimize import objective
from jaxcbm._optimize.goal import Goal
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._optimize.variables import with_fields
from jaxcbm._runtime.masking import isolated
from jaxcbm._runtime.programs import when_traced
from jaxcbm._runtime.tracing import delivered, fetched, is_tracing, namespace, take
from jaxcbm._solvers.choice import SEARCH_SHARE, as_given
from jaxcbm._solvers.estimate import flagged
from jaxcbm._solvers.paces import is_convolution
from jaxcbm._solvers.refinement import adapt
from jaxcbm._solvers.stages import stages

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._analysis.evaluate import Evaluation
    from jaxcbm._model.policy import AnyPolicy
    from jaxcbm._model.problem import Problem
    from jaxcbm._model.record import Real
    from jaxcbm._state.resolution import Resolution

# The relative step of a difference. A fixed quadrature is smooth to its last digits, so slopes keep six.
_STEP = 3e-8


def _tangents(problem: Problem, policy: AnyPolicy, names: tuple[str, ...]) -> tuple[Problem, AnyPolicy]:
    """A tangent for each of the problem's numbers, and then for the policy's that have these names."""
    paths, structure = jax.tree.flatten_with_path((problem, policy))
    sizes = [np.size(leaf) * (path[0].idx == 0 or path[1].name in names) for path, leaf in paths]
    count, leaves = sum(sizes), []
    for (_, leaf), size, end in zip(paths, sizes, np.cumsum(sizes), strict=True):
        own = np.eye(count, np.size(leaf), size - end) * (size > 0)
        leaves.append(namespace().where(own.reshape(count, *np.shape(leaf)) > 0, leaf, 0))
    return jax.tree.unflatten(structure, leaves)


def _logarithmic_slopes(
    goal: Goal, policy: AnyPolicy, tangents: tuple[Problem, AnyPolicy], resolution: Resolution
) -> tuple[Float[Array, "2 tangent"], Array]:
    """Those of the cost rate and the risk along each tangent, and the cost rate."""
    xp, count = namespace(), len(tangents[1].m)
    # On the host these are the shapes that `optimize` has, so its program serves.
    copies = 1 if is_tracing() else objective.THRESHOLDS_EACH

    def copied(policies: AnyPolicy) -> AnyPolicy:
        return with_fields(policies, d_pm=xp.stack([policies.d_pm] * copies, axis=1))

    policies = copied(jax.tree.map(lambda leaf: xp.stack([leaf] * count), policy))
    found = objective.slopes(goal, policies, (tangents[0], copied(tangents[1])), resolution)
    values, slopes = xp.stack(found)[..., 0].swapaxes(0, 1)
    return slopes / xp.maximum(values, 1e-30), values[0, 0]


def _moved(step: float, value: Real, change: Real) -> Real:
    return value + step * change


def _differenced_slopes(
    goal: Goal, policy: AnyPolicy, tangents: tuple[Problem, AnyPolicy], resolution: Resolution, at: Evaluation
) -> Float[np.ndarray, "2 tangent"]:
    """The like of `_logarithmic_slopes` on the host, by differences from the evaluation `at` the optimum."""
    problem, costs = goal.problem, goal.problem.costs
    # The cost is linear in the prices, so these need no evaluation.
    paid = {
        "imperfect": at.n_imperfect,
        "perfect": at.n_perfect,
        "preventive": 1 - at.p_cm,
        "corrective": at.p_cm,
    }
    shares = {f"costs.{name}": count * getattr(costs, name) / at.length for name, count in paid.items()}
    names, slopes = [name for name, _, _ in problem.numbers()], []
    for index in range(len(tangents[1].m)):
        name = names[index] if index < len(names) else ""
        if name in shares and problem.interest is None:
            slopes.append([shares[name], 0])
            continue
        step = -_STEP if name == "repair.effect" else _STEP  # it may be 1, and can be no more
        moved = jax.tree.map(partial(_moved, step), (problem, policy), take(tangents, index))
        there, _ = fetched(evaluated(*as_floats(moved), resolution, goal.method))
        slopes.append([(there.cost_rate - at.cost_rate) / step, (there.p_cm - at.p_cm) / step])
    return np.transpose(slopes) / np.maximum([[at.cost_rate], [at.p_cm]], 1e-30)


def _is_differenced(problem: Problem, policy: AnyPolicy) -> bool:
    """A search on panels or over repairs compiles no such derivatives, and differences are quicker."""
    if is_tracing() or not is_double() or policy.stages is not None:
        return False
    return policy.repairs is not None or is_convolution(problem)


@when_traced(3, 4)
@isolated(3, 4)
def _elasticities(
    goal: Goal, policy: AnyPolicy, free: Real, reduced: bool, resolution: Resolution
) -> tuple[Float[Array, " number"], Array]:
    """The elasticity in each of the problem's numbers, and its error. `reduced` takes the descent's rule."""
    xp, numbers = namespace(), len(jax.tree.leaves(goal.problem))
    evaluation, error = fetched(evaluated(goal.problem, policy, resolution, goal.method))
    rule = resolution.for_policy(goal.problem, policy)
    if reduced and rule.shares_tables:
        rule = stages(rule.scaled(SEARCH_SHARE), False).medium
    timing = "times" if isinstance(policy, Schedule) else "tau"
    tangents = _tangents(goal.problem, policy, () if goal.limit is None else (timing, "d_pm"))
    if _is_differenced(goal.problem, policy):
        cost, risk = _differenced_slopes(goal, policy, tangents, resolution, evaluation)
        cost_rate = evaluation.cost_rate
    else:
        (cost, risk), cost_rate = _logarithmic_slopes(goal, policy, tangents, rule)
    if goal.limit is not None:
        # The multiplier is what makes the Lagrangian level in the policy.
        moves = xp.repeat(free, np.size(policy.d_pm))
        by_cost, by_risk = moves * cost[numbers:], moves * risk[numbers:]
        multiplier = -(by_cost * by_risk).sum() / xp.maximum((by_risk**2).sum(), 1e-30)
        cost = cost + xp.where(binds(evaluation.p_cm, goal.limit), xp.maximum(multiplier, 0), 0) * risk
    # Slopes need fewer digits than a cost does.
    gap = abs(cost_rate - evaluation.cost_rate) / xp.maximum(evaluation.cost_rate, 1e-30)
    error = xp.maximum(error, xp.nan_to_num(gap) / 100)
    return flagged(cost[:numbers], error, resolution), error


def sensitivity(
    problem: Problem,
    optimum: Optimum | AnyPolicy,
    *,
    method: str = "exact",
    resolution: Resolution | None = None,
    max_failure_probability: Real | None = None,
) -> dict[str, Array]:
    """The per cent change in the optimal cost rate for a 1 % rise in each input, by its dotted name.

    By the envelope theorem the policy's own response costs nothing at first order, so this equals
    differentiating `optimize`, and is far cheaper.

    Args:
        problem: The unit, its inspections and its costs.
        optimum: What `optimize` returned, under the same limit on risk if it had one. Its policy will do,
            unless it lies on a bound as well as on the limit.
        method: `"exact"`, or the paper's approximate `"pairwise"` chain.
        resolution: A fixed quadrature from `choose_resolution`. Without one, the quadrature adapts.
        max_failure_probability: The limit on risk that the optimum was found under.

    Returns:
        The elasticity of the optimal cost rate in each of the problem's numbers.

    Raises:
        InputError: If an argument is invalid.
        LimitError: If the problem or the policy lies outside the supported range.

    Example:
        >>> blade = cbm.example("blade").problem
        >>> print(f"{cbm.sensitivity(blade, cbm.optimize(blade))['costs.corrective']:.2f}")
        0.13
    """
    policy = optimum.policy if isinstance(optimum, Optimum) else optimum
    check_problem(problem, method, resolution)
    check_policy(policy, problem)
    check_limit(limit := max_failure_probability)
    names = [name for name, _, _ in problem.numbers()]
    problem, policy = without_idle_repair(problem, policy)
    xp, goal = namespace(), Goal(problem, limit, method, policy.confirm)
    free: Any = np.ones(2, bool)
    if isinstance(optimum, Optimum) and limit is not None:
        free = xp.array([optimum.tau_bound, optimum.d_pm_bound]) == 0
    goal, policy = fetched(as_floats((goal, policy)))
    run = partial(_elasticities, goal, policy, free, limit is None and resolution is None)
    if resolution is None:
        found, _ = adapt(run, partial(guess_for_policy, goal.problem, policy, method))
    else:
        found, _ = run(as_given(resolution, policy.repairs, method == "exact" and limit is None))
    idle = [0 * found[0]] * (len(names) - len(found))  # a repair's numbers are the last
    return dict(zip(names, delivered([*found, *idle]), strict=True))


def exponent_at_fixed_life(problem: Problem, elasticities: Mapping[str, Real]) -> float | None:
    """The exponent's elasticity when the pace moves to keep the nominal life, so in any unit of time.

    At that life pace·mean·clock^exponent = d_cm, so d log pace = −log(d_cm / mean)·d log exponent. It is
    None for a process with no `from_moments`.
    """
    step, problem = 1e-6, on_host(problem) or problem
    try:
        faster = vars(problem.at_pace(np.exp(step)).process)
    except NotImplementedError:
        return None
    by_pace = sum(
        elasticities[f"process.{name}"] * np.log(faster[name] / value) / step
        for name, value in vars(problem.process).items()
    )
    mean, _ = problem.process.moments()
    return float(elasticities["process.exponent"] - by_pace * np.log(problem.d_cm / mean))
