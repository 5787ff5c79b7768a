"""What a fit's uncertainty means for the cost of a policy."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import jax
import numpy as np

from jaxcbm._analysis.arguments import check_policy, check_problem
from jaxcbm._analysis.evaluate import cost_rate_by, guess_for_policy
from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.display import Displayed
from jaxcbm._model.policy import STRATEGIES, AnyPolicy, Policy, strategy_of
from jaxcbm._model.problem import Problem
from jaxcbm._model.record import FINITE, Constraint, on_host, require, suggest
from jaxcbm._optimize import Optimum, optimize
from jaxcbm._optimize.goal import Goal
from jaxcbm._optimize.periodic import guess_for_goal
from jaxcbm._optimize.search import Start
from jaxcbm._optimize.solver import conclude, find
from jaxcbm._optimize.space import Ranges
from jaxcbm._solvers.refinement import adapt
from jaxcbm._state.resolution import Resolution

# The draws form a lattice, whose multipliers were chosen for the least correlation between its axes.
_DRAWS = 101
_MULTIPLIERS = (1, 10, 12, 19)
# The best policy is found this many standard errors from the estimates: the nodes of Gauss–Hermite's rule.
_REACH = 3**0.5
# A strategy is followed if its optimum costs no more than this many times the best.
_RIVAL = 1.02
# The length of a first step toward its new place, in log tau and in d_pm / d_cm.
_CELL = np.array([0.05, 0.03])
# A bound on the log cost that has every start refined.
_ALWAYS_PROMISING = -1e9
_LEVEL = Constraint("a probability from 0.5 to 0.98", lambda x: (x >= 0.5) & (x <= 0.98))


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

    The exponent and the logarithms of the other numbers are taken as jointly normal. The policy is evaluated
    at each of 101 evenly spread draws. The best cost is smooth: it is interpolated between a few nearby
    problems, in which the optima of the leading strategies are tuned again.

    Args:
        problem: The problem with the fitted numbers.
        policy: The policy whose cost is wanted.
        names: The dotted names of the fitted numbers, such as `"process.shape"`.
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
    varied = _varying(problem, list(names), covariance)
    found = jax.device_get(optimize(problem, **search) if optimum is None else optimum)
    rivals = _rivals(found)
    if not all(isinstance(rival, Policy) for rival in rivals):
        raise InputError("optimum must come from optimize, and hold an evenly spaced policy")
    try:
        with jax.core.eval_context():
            best, steepest = _best_cost(varied, len(names), _retuned(problem, rivals, search), search)
            draws = _draws(steepest)
            drawn = [varied(draw) for draw in (0 * steepest, *draws)]
            own = _cost_rates(drawn, policy, search.get("method", "exact"))
    except LimitError as error:
        raise LimitError(
            f"the fit is too uncertain to carry to the cost: for some likely wear, {error}"
        ) from None
    least = np.array([best(draw) for draw in (0 * steepest, *draws)])
    ratio = np.divide(own, least, out=np.ones_like(own), where=least > 0)
    # A schedule may beat every evenly spaced policy. Its rivals are then taken to gain as much.
    loss = np.maximum(ratio[1:] / min(ratio[0], 1) - 1, 0)
    low, high = np.quantile(own[1:], [(1 - level) / 2, (1 + level) / 2], method="hazen")
    return Uncertainty(
        float(low), float(high), float(loss.mean()), float(np.quantile(loss, level, method="hazen"))
    )


def _rivals(found: Optimum) -> list[Any]:
    """The optima that could be the best for other wear. An SB that next to never switches is SA again."""
    near = {
        name: each for name, each in found.strategies.items() if each.cost_rate <= _RIVAL * found.cost_rate
    }
    if near.keys() >= {"SA", "SB"} and abs(near["SB"].cost_rate / near["SA"].cost_rate - 1) < 1e-6:
        del near["SB"]
    return [each.policy for each in near.values() or [found]]


def _varying(problem: Problem, names: list[str], covariance: Any) -> Callable[[np.ndarray], Problem]:
    """The problem as a function of independent standard normal variables."""
    values = {name: x for name, x, _ in problem.numbers() if name.startswith(("process.", "noise.sigma"))}
    for name in names:
        if name not in values:
            raise InputError(f"{name!r} is not a number that can be fitted; {suggest(name, values)}")
    covariance = np.asarray(covariance)
    require("covariance", covariance, FINITE)
    if not names or len(set(names)) < len(names) or covariance.shape != (len(names),) * 2:
        raise InputError(f"covariance has shape {covariance.shape}, for {len(set(names))} different names")
    centre = np.array([values[name] for name in names])
    # A change of time unit adds a multiple of the exponent to the logarithms, so it must stay linear.
    linear = np.array([name == "process.exponent" for name in names])
    scale = np.where(linear | (centre == 0), 1, centre)
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    if variances[0] < -1e-2 * abs(variances[-1]):
        raise InputError("covariance has a negative variance in some direction")
    root = axes * np.sqrt(np.maximum(variances, 0))

    def varied(normal: np.ndarray) -> Problem:
        shift = root @ normal
        numbers = np.where(
            linear, np.maximum(centre + shift, centre / 5), centre * np.exp(np.clip(shift, -50, 50))
        )
        return problem.replace(dict(zip(names, numbers, strict=True)))

    return varied


def _cost_rates(problems: list[Problem], policy: AnyPolicy, method: str) -> np.ndarray:
    """Those of a policy for like problems, nearly always from the one program that the first needs."""
    resolution = guess_for_policy(problems[0], policy, method)
    return np.array([cost_rate_by(resolution, problem, policy, method) for problem in problems])


def _retuned(problem: Problem, rivals: list[Any], search: dict[str, Any]) -> Callable[[Problem], float]:
    """The least cost rate of a problem like this one, in the basins of these optima."""
    goal = Goal(
        problem, search.get("max_failure_probability"), search.get("method", "exact"), rivals[0].confirm
    )
    ranges = Ranges.of(search.get("tau"), search.get("d_pm"), search.get("m"))
    rows = []
    for rival in rivals:
        two_stage = strategy_of(rival.m) == "SB"
        for m in (rival.m, rival.m - 1, rival.m + 1) if two_stage else (rival.m,):
            if m == rival.m or (m > 0 and (ranges.m is None or m in ranges.m)):
                # A neighbour's basin keeps the age at the first perfect inspection.
                tau = rival.tau * ((rival.m + 1) / (m + 1) if two_stage else 1)
                point = np.log(tau / problem.nominal_life), rival.d_pm / problem.d_cm
                rows.append((point, _CELL, m, STRATEGIES.index(strategy_of(m)), _ALWAYS_PROMISING))
    columns: Any = map(np.array, zip(*rows, strict=True))
    starts, wanted = Start(*columns), np.ones(3, bool)

    def least_cost_rate(drawn: Problem) -> float:
        moved = dataclasses.replace(goal, problem=drawn)

        def run(resolution: Resolution) -> tuple[Optimum, Any]:
            found = find(moved, ranges, wanted, resolution, best_only=True, starts=starts)
            return conclude(moved, ranges, wanted, found, resolution, best_only=True)

        optimum, _ = adapt(run, lambda safe: guess_for_goal(moved if safe else goal, ranges, safe=safe))
        if goal.limit is not None and optimum.evaluation.p_cm > goal.limit:
            raise LimitError("no policy near the best one keeps to the limit on risk")
        return float(optimum.cost_rate)

    return least_cost_rate


def _best_cost(
    varied: Callable[[np.ndarray], Problem],
    size: int,
    least_cost_rate: Callable[[Problem], float],
    search: dict[str, Any],
) -> tuple[Callable[[np.ndarray], float], np.ndarray]:
    """The optimal cost as a function of the normal variables, and the direction in which it grows fastest."""
    problem = varied(np.zeros(size))

    def log_cost_of_a_life(normal: np.ndarray) -> float:
        drawn = varied(normal)
        return math.log(max(least_cost_rate(drawn) * drawn.nominal_life, 1e-300))

    def form(normal: np.ndarray) -> np.ndarray:
        drawn = varied(normal)
        return np.array([np.log(drawn.steadiness), drawn.process.exponent, np.log(drawn.noise.sigma or 1)])

    # Where time has no other scale, the cost of a life depends on the wear's form alone, and not on its pace.
    axes = np.eye(size)
    if search.get("tau") is None and not problem.interest and not problem.costs.downtime:
        _, strengths, axes = np.linalg.svd(np.transpose([form(axis) - form(0 * axis) for axis in axes]))
        axes = axes[: np.count_nonzero(strengths > 1e-9)]
    pairs = list(itertools.combinations_with_replacement(range(len(axes)), 2))
    nodes = [np.zeros(size), *(sign * _REACH * axis for axis in axes for sign in (1, -1))]
    nodes += [_REACH * (axes[i] + axes[j]) / 2**0.5 for i, j in pairs if i != j]

    def terms(normal: np.ndarray) -> np.ndarray:
        along = axes @ normal
        return np.array([1, *along, *(along[i] * along[j] for i, j in pairs)])

    weights = np.linalg.solve([terms(node) for node in nodes], [log_cost_of_a_life(node) for node in nodes])

    def best(normal: np.ndarray) -> float:
        return math.exp(terms(normal) @ weights) / varied(normal).nominal_life

    return best, np.array([best(axis) - best(-axis) for axis in np.eye(size)])


def _draws(steepest: np.ndarray) -> np.ndarray:
    """Standard normal draws that stand at exact quantiles along this direction, which decides the range."""
    quantiles = np.array([NormalDist().inv_cdf((index + 0.5) / _DRAWS) for index in range(_DRAWS)])
    ranks = (np.outer(np.arange(_DRAWS) - _DRAWS // 2, _MULTIPLIERS[: len(steepest)]) + _DRAWS // 2) % _DRAWS
    return quantiles[ranks] @ np.linalg.svd(steepest[None])[2]
