"""What one policy costs."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import as_floats, check_policy, check_problem, without_idle_repair
from jaxcbm._model.display import Displayed
from jaxcbm._model.exporting import exportable
from jaxcbm._model.policy import AnyPolicy, Schedule
from jaxcbm._model.record import known, on_host
from jaxcbm._runtime.masking import isolated
from jaxcbm._runtime.programs import program
from jaxcbm._runtime.tracing import is_traced
from jaxcbm._solvers.choice import as_given, guess_for, guess_for_life, open_ended
from jaxcbm._solvers.estimate import flagged, solve, solve_with_error
from jaxcbm._solvers.methods import method_named
from jaxcbm._solvers.refinement import adapt

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.problem import Problem
    from jaxcbm._solvers.cycle import Cycle
    from jaxcbm._state.resolution import Resolution

T = TypeVar("T")


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Evaluation(Displayed):
    """The long-run behaviour of a policy. If `error` exceeds the resolution's tolerance, the rest is NaN.

    Attributes:
        cost_rate: Money per unit of time. With interest, the constant rate of equal present cost.
        length: The mean length of a cycle.
        p_cm: The chance that a cycle ends in failure.
        n_imperfect: The mean number of imperfect inspections in a cycle, of all gauges.
        n_perfect: That of perfect ones, confirmations included.
        error: The estimated relative error of the cost rate.
        availability: The share of time in working order: below 1 only if failures are hidden.
        present_cost: That of running the policy for ever from a new unit. None without interest.
        n_repairs: The mean number of repairs in a cycle. None if the problem has no repair.

    Example:
        >>> blade, policy = cbm.example("blade").problem, cbm.Policy(tau=5.3, d_pm=16, m=5)
        >>> result = cbm.evaluate(blade, policy)
        >>> print(f"{result.n_imperfect:.2f} cheap inspections, and {result.n_perfect:.2f} accurate ones")
        4.95 cheap inspections, and 2.02 accurate ones
    """

    cost_rate: Array
    length: Array
    p_cm: Array
    n_imperfect: Array
    n_perfect: Array
    error: Array
    availability: Array
    present_cost: Array | None
    n_repairs: Array | None = None


def evaluation_of(problem: Problem, rate: Array, cycle: Cycle, error: Array) -> Evaluation:
    """From the cost rate, and the cycle with no discount."""
    return Evaluation(
        cost_rate=jnp.maximum(rate, 0),
        length=cycle.length,
        p_cm=jnp.clip(cycle.p_cm, 0, 1),
        n_imperfect=jnp.maximum(cycle.inspections[:-1].sum(), 0),
        n_perfect=jnp.maximum(cycle.inspections[-1], 0),
        error=error,
        availability=jnp.minimum(1 - cycle.downtime / cycle.length, 1),
        present_cost=None if problem.interest is None else rate / problem.interest,
        n_repairs=None if cycle.repairs is None else jnp.maximum(cycle.repairs, 0),
    )


def evaluation_by(
    solver: Callable[..., Cycle], problem: Problem, policy: AnyPolicy, resolution: Resolution, method: str
) -> Evaluation:
    """The evaluation with its error, but no flag. The `solver` is that of `solve_with_error`."""
    result = solve_with_error(problem, policy, resolution, method, None, solver)
    rate, error = result.cycle.cost_rate(problem), result.error(problem)
    if problem.interest is not None:
        plain = problem.replace(interest=None)
        result = solve_with_error(plain, policy, resolution, method, None, solver)
        error = jnp.maximum(error, result.error(plain))
    return evaluation_of(problem, rate, result.cycle, error)


def with_flag(evaluation: Evaluation, resolution: Resolution) -> Evaluation:
    """NaN in all but the error, if that is too large."""
    return dataclasses.replace(flagged(evaluation, evaluation.error, resolution), error=evaluation.error)


@program(2, 3)
@isolated(2, 3)
def evaluated(
    problem: Problem, policy: AnyPolicy, resolution: Resolution, method: str
) -> tuple[Evaluation, Array]:
    """The evaluation at a fixed resolution, and its error."""
    evaluation = with_flag(evaluation_by(solve, problem, policy, resolution, method), resolution)
    return evaluation, evaluation.error


def _intervals(policy: AnyPolicy) -> Any:
    """The policy's intervals, on the host if they are known."""
    if isinstance(policy, Schedule):
        times = known(policy.times)
        return policy.times if times is None else np.diff(times, prepend=0)
    tau, first = known(policy.tau), None if policy.first is None else known(policy.first)
    return policy.tau if tau is None or first is None else np.array([tau, max(tau, first)])


def guess_for_policy(problem: Problem, policy: AnyPolicy, method: str, *, safe: bool = False) -> Resolution:
    """The first resolution to try for one policy."""
    problem, policy = without_idle_repair(problem, policy)
    tau, safe = _intervals(policy), safe or method != "exact"
    start = guess_for(problem, policy, tau, padded=True, safe=safe)
    if is_traced((problem, policy)) or (host := on_host((problem, policy))) is None:
        return start
    if start.shares_tables:  # one program then serves every usual policy, and the winners of `optimize` too
        usual = guess_for_life(*host, np.asarray(tau), padded=True, safe=safe)
        start = usual if usual.shares_tables else start
    return open_ended(start)


def ask(
    question: Callable[[Problem, AnyPolicy, Any, str], tuple[T, Array]],
    problem: Problem,
    policy: AnyPolicy,
    method: str,
    resolution: Resolution | None,
    guess: Callable[..., Resolution] = guess_for_policy,
) -> T:
    """Ask a compiled question about one policy, at the given resolution or else at one that adapts."""
    check_problem(problem, method, resolution)
    check_policy(policy, problem)
    problem, policy = as_floats(without_idle_repair(problem, policy))
    method_named(method, policy)
    if resolution is not None:
        is_usual = question is evaluated and method == "exact" and not isinstance(policy, Schedule)
        return question(problem, policy, as_given(resolution, policy.repairs, is_usual), method)[0]
    return adapt(
        lambda resolution: question(problem, policy, resolution, method),
        partial(guess, problem, policy, method),
        subject=((question, method), problem, policy),
    )[0]


def cost_rate_by(resolution: Resolution, problem: Problem, policy: AnyPolicy, method: str) -> float:
    """The cost rate at a resolution that is already compiled or, if that is flagged, at one that adapts."""
    rate = float(ask(evaluated, problem, policy, method, resolution).cost_rate)
    return float(cost_rate(problem, policy, method=method)) if np.isnan(rate) else rate


def with_repairs_counted(problem: Problem, evaluation: Evaluation) -> Evaluation:
    """The evaluation with a count of 0, if the problem has a repair that the policy does not use."""
    if problem.repair is None or evaluation.n_repairs is not None:
        return evaluation
    return dataclasses.replace(evaluation, n_repairs=0 * evaluation.p_cm)


def evaluate(
    problem: Problem, policy: AnyPolicy, *, method: str = "exact", resolution: Resolution | None = None
) -> Evaluation:
    """The cost rate of a policy, what lies behind it, and its estimated error.

    Without a resolution, the quadrature adapts until the error is below 1e-7 (5e-5 in float32), or raises
    LimitError. It cannot adapt under `jit` or `vmap`, or to a given resolution: there, a result that it
    cannot vouch for is NaN, and so are its derivatives.

    Args:
        problem: The unit, its inspections and its costs.
        policy: A `Policy` or a `Schedule`.
        method: `"exact"`, or the paper's approximate `"pairwise"` chain.
        resolution: A fixed quadrature from `choose_resolution`. Without one, the quadrature adapts.

    Returns:
        The cost rate, the mean cycle behind it, and the estimated error.

    Raises:
        InputError: If an argument is invalid.
        LimitError: If the problem or the policy lies outside the supported range.

    Example:
        >>> blade, policy = cbm.example("blade").problem, cbm.Policy(tau=5.3, d_pm=16, m=5)
        >>> result = cbm.evaluate(blade, policy)
        >>> print(f"Cycles last {result.length:.1f} months, and {result.p_cm:.1%} end in failure.")
        Cycles last 37.2 months, and 7.2% end in failure.
    """
    return with_repairs_counted(problem, ask(evaluated, problem, policy, method, resolution))


def cost_rate(
    problem: Problem, policy: AnyPolicy, *, method: str = "exact", resolution: Resolution | None = None
) -> Float[Array, ""]:
    """The long-run cost of a policy for each unit of time.

    By the renewal-reward theorem it is E[cost of a cycle] / E[length of a cycle]. Accuracy and flags are
    as for `evaluate`.

    Args:
        problem: The unit, its inspections and its costs.
        policy: A `Policy` or a `Schedule`.
        method: `"exact"`, or the paper's approximate `"pairwise"` chain.
        resolution: A fixed quadrature from `choose_resolution`. Without one, the quadrature adapts.

    Returns:
        A scalar, which can be differentiated in every number of the problem and the policy.

    Raises:
        InputError: If an argument is invalid.
        LimitError: If the problem or the policy lies outside the supported range.

    Example:
        >>> blade, policy = cbm.example("blade").problem, cbm.Policy(tau=5.3, d_pm=16, m=5)
        >>> print(f"{cbm.cost_rate(blade, policy):.0f}")
        6887
    """
    return evaluate(problem, policy, method=method, resolution=resolution).cost_rate
