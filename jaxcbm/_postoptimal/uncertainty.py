"""What a fit's uncertainty means for the cost of a policy."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxcbm._analysis.arguments import check_policy, check_problem, without_idle_repair
from jaxcbm._analysis.evaluate import cost_rate_by, guess_for_policy
from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.display import Displayed
from jaxcbm._model.evidence import Rival
from jaxcbm._model.policy import AnyPolicy, Policy, has_repairs
from jaxcbm._model.problem import Problem
from jaxcbm._model.record import Constraint, on_host, require
from jaxcbm._optimize import Optimum, optimize
from jaxcbm._postoptimal.estimates import Estimates
from jaxcbm._postoptimal.retuning import Retuning, RoughCosts

# A strategy is followed if its optimum costs no more than this many times the best.
_NEAR_BEST = 1.02
# The relative error that a cost may have here. It is far below what readings can tell.
_TOLERANCE = 2e-3
# A rival model's program is compiled for its range alone: with this share of the nodes, and this cut-off.
_REDUCED_SHARE, _REDUCED_CUTOFF = 0.6, 13.0
_LEVEL = Constraint("a probability from 0.5 to 0.98", lambda x: (x >= 0.5) & (x <= 0.98))

# A cost rate, as a function of the standard normal variables of `Estimates`.
Cost = Callable[[np.ndarray], float]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Uncertainty(Displayed):
    """A policy's cost, over the processes that could have given the readings.

    Attributes:
        low: The lower end of the central interval for its cost rate.
        high: The upper end.
        mean_loss: The share by which it is expected to cost more than the best policy for the true process.
        high_loss: The share that this loss stays below, with the same confidence.

    Example:
        >>> blade, policy = cbm.example("blade").problem, cbm.Policy(tau=5.3, d_pm=16, m=5)
        >>> found = cbm.uncertainty(blade, policy, ["process.rate"], [[(0.05 * blade.process.rate) ** 2]])
        >>> print(f"{found.mean_loss:.1%}")
        0.1%
    """

    low: float
    high: float
    mean_loss: float
    high_loss: float


def uncertainty(
    problem: Problem,
    policy: AnyPolicy,
    names: Sequence[str],
    covariance: Any,
    *,
    level: float = 0.9,
    optimum: Optimum | None = None,
    **search: Any,
) -> Uncertainty:
    """Carry the covariance of fitted numbers to the cost of a policy. It does not run under `jit`.

    The exponent, a clock's growth and the logarithms of the other numbers are taken as jointly normal. The
    policy is evaluated at each of 101 evenly spread draws. The best cost is smooth: it is interpolated
    between a few nearby problems, in which the optima of the leading strategies are tuned again. A spread
    makes the policy's own cost smooth too, and that is then interpolated in the same way. The best policy
    keeps its number of repairs.

    Args:
        problem: The problem with the fitted numbers.
        policy: The policy whose cost is wanted.
        names: The dotted names of the fitted numbers, such as `"process.shape"` or `"spread"`.
        covariance: Their covariance matrix. With `names`, it makes up a study's `fit`.
        level: The confidence of the interval, from 0.5 to 0.98.
        optimum: What `optimize` returned for the problem, to save finding it again.
        **search: Keywords of `optimize`, which say what policies the best one is chosen from.

    Returns:
        An interval for the cost rate, and the loss against the policy that is best for the true wear.

    Raises:
        InputError: If an argument is invalid or traced.
        LimitError: If the fit is so uncertain that some likely wear lies outside the supported range.

    Example:
        >>> blade, policy = cbm.example("blade").problem, cbm.Policy(tau=5.3, d_pm=16, m=5)
        >>> found = cbm.uncertainty(blade, policy, ["process.rate"], [[(0.05 * blade.process.rate) ** 2]])
        >>> print(f"{found.low:.0f} to {found.high:.0f}")
        6324 to 7525
    """
    check_problem(problem)
    check_policy(policy, problem)
    require("level", level, _LEVEL)
    if (known := on_host((problem, policy))) is None:
        raise InputError("uncertainty needs known values: call it outside jit and vmap")
    problem, policy = known
    estimates = Estimates(problem, names, covariance)
    found = jax.device_get(optimize(problem, **search) if optimum is None else optimum)
    leaders = [without_idle_repair(problem, leader)[1] for leader in _leaders(found)]
    if not all(isinstance(leader, Policy) for leader in leaders):
        raise InputError("optimum must come from optimize, and hold an evenly spaced policy")
    # Where time has no other scale, the cost of a life depends on the wear's form alone, and not on its pace.
    is_scale_free = search.get("tau") is None and not problem.interest and not problem.costs.downtime
    with _within_reach():
        retuning = Retuning(problem, leaders, search)
        own, least = _costs(estimates, policy, retuning, float(found.cost_rate), is_scale_free)
    ratio = np.divide(own, least, out=np.ones_like(own), where=least > 0)
    # A schedule may beat every evenly spaced policy. Its rivals are then taken to gain as much.
    loss = np.maximum(ratio[1:] / min(ratio[0], 1) - 1, 0)
    high_loss = np.quantile(loss, level, method="hazen")
    return Uncertainty(*_central(own[1:], level), float(loss.mean()), float(high_loss))


def rival_range(problem: Problem, policy: AnyPolicy, rival: Rival, method: str) -> tuple[float, float]:
    """The 90 % interval of the policy's cost rate, if this rival model is the true one."""
    host: Any = on_host(problem.replace(rival.model._asdict()))
    estimates = Estimates(host, *rival.fit)
    with _within_reach():
        reduced = guess_for_policy(host, policy, method).scaled(_REDUCED_SHARE)
        reduced = dataclasses.replace(reduced, surprise=_REDUCED_CUTOFF, tolerance=_TOLERANCE)

        def own(normal: np.ndarray) -> float:
            return cost_rate_by(reduced, estimates(normal), policy, method)

        cost = own if host.spread is None else estimates.response_surface(own, estimates.axes()[0], ())
        return _central(list(map(cost, estimates.draws(cost))), 0.9)


@contextlib.contextmanager
def _within_reach() -> Iterator[None]:
    try:
        with jax.core.eval_context():
            yield
    except LimitError as error:
        raise LimitError(
            f"the fit is too uncertain to carry to the cost: for some likely wear, {error}"
        ) from None


def _central(costs: Any, level: float) -> tuple[float, float]:
    low, high = np.quantile(costs, [(1 - level) / 2, (1 + level) / 2], method="hazen")
    return float(low), float(high)


def _leaders(found: Optimum) -> list[Any]:
    """The optima that could be the best for other wear. An SB that next to never switches is SA again."""
    near = {
        name: each
        for name, each in found.strategies.items()
        if each.cost_rate <= _NEAR_BEST * found.cost_rate and each.policy.repairs == found.policy.repairs
    }
    if near.keys() >= {"SA", "SB"} and abs(near["SB"].cost_rate / near["SA"].cost_rate - 1) < 1e-6:
        del near["SB"]
    return [each.policy for each in near.values() or [found]]


def _costs(
    estimates: Estimates, policy: AnyPolicy, retuning: Retuning, optimal: float, is_scale_free: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The policy's cost rate and the least, at the estimates and then at each draw."""
    problem, method, centre = estimates.problem, retuning.goal.method, np.zeros(estimates.size)
    resolution, (axes, forms) = guess_for_policy(problem, policy, method), estimates.axes()
    varying = axes[:forms] if is_scale_free else axes

    def own(normal: np.ndarray) -> float:
        return cost_rate_by(resolution, estimates(normal), policy, method)

    def least(normal: np.ndarray) -> float:
        return retuning.least(estimates(normal))

    if problem.spread is None:
        cost: Cost = own
        best = estimates.response_surface(least, varying, range(len(varying)))
        draws = estimates.draws(best)
    else:
        # Each node is dear, so the only products are those with the last axis, which is that of the pace.
        cost, best = _roughly(estimates, policy, retuning, optimal, own, least)
        cost, best = (
            estimates.response_surface(*each, [len(axes) - 1]) for each in ((cost, axes), (best, varying))
        )
        draws = estimates.draws(cost)
    return np.array([cost(at) for at in (centre, *draws)]), np.array([best(at) for at in (centre, *draws)])


def _roughly(
    estimates: Estimates, policy: AnyPolicy, retuning: Retuning, optimal: float, own: Cost, least: Cost
) -> tuple[Cost, Cost]:
    """Quicker forms of these two costs, if the coarse rule gives the `optimal` cost rate closely enough."""
    at = functools.cache(lambda *normal: RoughCosts(retuning, estimates(np.array(normal))))
    if not abs(at(*np.zeros(estimates.size)).least() - optimal) <= _TOLERANCE * optimal / 4:
        return own, least

    def or_else(rough: Cost, exact: Cost) -> Cost:
        return lambda normal: rate if math.isfinite(rate := rough(normal)) else exact(normal)

    is_even = (
        isinstance(policy, Policy)
        and not has_repairs(policy)
        and policy.first is None
        and policy.stages is None
    )
    if is_even and policy.confirm == retuning.goal.confirm:
        own = or_else(lambda normal: at(*normal).of(policy), own)
    return own, or_else(lambda normal: at(*normal).least(), least)
