"""The best policy of all, which chooses each action from what it has seen, and a bound that none can beat."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np

from jaxcbm._adaptive.bellman import IMPERFECT, RISK, WAITS
from jaxcbm._adaptive.bound import with_known_pace
from jaxcbm._adaptive.grids import sizes_of
from jaxcbm._adaptive.planning import Planner, Population
from jaxcbm._adaptive.rounding import best_table
from jaxcbm._adaptive.trial import LEAST_LIMIT, Trial, tried
from jaxcbm._analysis.arguments import PROBABILITY, check_problem
from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.adaptive import AdaptivePolicy
from jaxcbm._model.display import Displayed
from jaxcbm._model.gauges import GaugeColumns
from jaxcbm._model.policy import AnyPolicy
from jaxcbm._model.problem import Problem
from jaxcbm._model.record import FINITE, on_host, require
from jaxcbm._model.study import sign_of
from jaxcbm._numerics.devices import in_float64
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._optimize.periodic import optimize, wanted_strategies
from jaxcbm._runtime.threads import threads

# Wear that is steadier than this needs the finer levels when it is planned with noise or a spread.
_STEADY = 400
# A plan with fewer imperfect inspections than this in a cycle makes none.
_NEXT_TO_NONE = 1e-3
# How often a plan is made again, if the simulator finds its risk off the limit.
_MOST_AIMS = 4


@dataclasses.dataclass(frozen=True)
class AdaptiveOptimum(Displayed):
    """An adaptive policy, what it costs as it is really run, and how near that is to the best possible.

    Attributes:
        policy: An `AdaptivePolicy`. If none was found that beats the best periodic `Policy`, it is that one.
        cost_rate: Its cost for each unit of time.
        standard_error: That of the cost rate if it was simulated, and otherwise 0.
        lower_bound: No policy with the inspections that were allowed has a lower cost rate.
        p_cm: The chance that a cycle ends in failure.
        _plans: What `rounded` works from. It is no part of the interface.
        _limit: The limit on risk that a table must keep. Nor is this.

    Example:
        >>> best = cbm.optimize_adaptive(cbm.example("blade").problem, strategy="S0")
        >>> print(f"{best.cost_rate:.0f} EUR a month, and no policy costs under {best.lower_bound:.0f}")
        6474 EUR a month, and no policy costs under 6474
    """

    policy: AdaptivePolicy | AnyPolicy
    cost_rate: float
    standard_error: float
    lower_bound: float
    p_cm: float
    _plans: tuple[Trial, ...] = dataclasses.field(default=(), repr=False, compare=False)
    _limit: float | None = dataclasses.field(default=None, repr=False)

    @property
    def gap(self) -> float:
        """The share of the cost rate that a better policy could save, at most."""
        return max(1 - self.lower_bound / self.cost_rate, 0) if self.cost_rate > 0 else 0.0

    def rounded(self, start: float = 0.0, direction: str = "rising") -> AdaptiveOptimum | None:
        """A short table in round numbers that acts on the last reading alone, with its simulated cost.

        Args:
            start: What the indicator shows on a new unit. The readings are round on the indicator's scale.
            direction: Whether the indicator is "rising" or "falling".

        Returns:
            The table, as a policy that is not `filtered`. It is None if the policy makes no adaptive
            inspection, or if no table can be shown to keep within the limit on risk.

        Raises:
            InputError: If the start is not finite, or the direction is unknown.

        Example:
            >>> best = cbm.optimize_adaptive(cbm.example("blade").problem, strategy="S0")
            >>> print(best.rounded().policy.decide())
            Decision(repair=False, wait=23.0, kind=1)
        """
        require("start", start, FINITE)
        sign = sign_of(direction)
        with in_float64():
            found = best_table(self._plans, self._limit, float(start), sign)
        return None if found is None else _optimum(found, self.lower_bound, self._limit)


def _optimum(found: Trial, bound: float, limit: float | None, plans: Sequence[Trial] = ()) -> AdaptiveOptimum:
    """`plans` are those from which a table may be made, the best first."""
    rate, error, risk = float(found.cost_rate), float(found.standard_error), float(found.p_cm)
    return AdaptiveOptimum(found.policy, rate, error, float(bound), risk, tuple(plans), limit)


def _planner(problem: Problem, kinds: tuple[int, ...], perfect: bool, limited: bool) -> Planner:
    # A spread's pace is read from the age and the level, which a repair would hide.
    problem = problem.replace(repair=None) if problem.spread else problem
    sizes = sizes_of(problem, 64 if problem.steadiness < _STEADY else 128, kinds, perfect)
    return Planner([Population(problem, sizes, limited)])


def _simulated(planner: Planner, limit: float | None) -> Trial | None:
    """The planner's policy, tried by the simulator. None if it adds nothing, or cannot be vouched for.

    The planner knows only the first moments of the filter's estimate, so its risk is a little off. Under a
    limit, its aim is corrected by what the simulator finds.
    """
    if limit is not None and limit < LEAST_LIMIT:
        return None
    problem, sizes = planner.populations[0].problem, planner.populations[0].sizes
    aim, multiplier, within = limit, 0.0, []
    for _ in range(_MOST_AIMS):
        solution, (population,) = planner.solve(aim, multiplier), planner.populations
        if sizes.kinds and sizes.perfect and solution.totals[IMPERFECT] < _NEXT_TO_NONE:
            return None
        found = tried(problem, population.policy(), limit, waits=solution.totals[WAITS])
        if found.keeps_within(limit):
            within.append(found._replace(scores=population.scores()))
        multiplier = solution.multiplier
        if limit is None or (found.keeps_within(limit) and (not multiplier or found.is_near(limit))):
            break
        aim = min(solution.totals[RISK] * found.correction(limit), 1.0)
    return min(within, key=lambda each: each.cost_rate, default=None)


def best_adaptive(
    problem: Problem,
    strategy: str | None,
    limit: float | None,
    periodic: Callable[[], Optimum],
    announce: Callable[[str], None] = lambda task: None,
) -> AdaptiveOptimum:
    """`optimize_adaptive` for checked arguments on the host. `periodic` is called only if it could win."""
    limit = None if limit == 1 else limit
    prices = GaugeColumns.of(problem).price.tolist()
    perfect = strategy != "SA"
    kinds = tuple(kind for kind, price in enumerate(prices[:-1]) if price < prices[-1])
    kinds = {"S0": (), "SA": (0,)}.get(strategy or "", kinds)
    cheapest = min([prices[kind] for kind in kinds] + prices[-1:] * perfect)

    announce("Finding the least that any policy could cost")
    for_bound = bool(kinds or problem.spread)
    ideal = with_known_pace(problem.replace({"costs.perfect": cheapest}), limit, for_bound=for_bound)
    announce("Planning an adaptive policy")
    found: list[Trial | None] = []
    limited, failure = limit is not None, None

    def simulate(planner: Planner) -> None:
        nonlocal failure
        try:
            found.append(_simulated(planner, limit))
        except LimitError as error:
            failure = error

    accurate = None if problem.spread else ideal.planner
    if perfect and problem.spread:
        simulate(accurate := _planner(problem, (), True, limited))
    elif perfect:
        exact = with_known_pace(problem, limit) if kinds else ideal
        if not exact.is_exact:
            simulate(exact.planner)
        elif kinds or limited:
            found.append(exact.as_trial())
        else:
            return _optimum(best := exact.as_trial(), ideal.bound, limit, [best])
    if kinds:
        planner = _planner(problem, kinds, perfect, limited)
        if accurate is not None:
            planner.start_from(accurate)
        simulate(planner)
    try:
        fixed = jax.device_get(periodic())
        found.append(Trial(fixed.policy, float(fixed.cost_rate), 0.0, float(fixed.evaluation.p_cm)))
    except LimitError as error:
        failure = error
    within = [each for each in found if each is not None and each.p_cm <= (limit or np.inf) * (1 + 1e-3)]
    if not within:
        raise failure or LimitError(f"no policy was found with a chance of failing below {limit:g}")
    # A simulated cost rate wins only by more than its error.
    within.sort(key=lambda each: each.cost_rate + 2 * each.standard_error)
    plans = list(itertools.takewhile(lambda each: each.scores is not None, within))
    return _optimum(within[0], min(ideal.bound, within[0].cost_rate), limit, plans)


def optimize_adaptive(
    problem: Problem, *, strategy: str | None = None, max_failure_probability: float | None = None
) -> AdaptiveOptimum:
    """The best policy that chooses each action from the readings so far, by dynamic programming.

    After each reading it replaces now, or waits and inspects, or waits and replaces unseen. If units are all
    alike, it may repair first.

    With perfect inspections and no spread, its cost rate is good to 1e-4. Otherwise it acts on a
    filter's estimate, and its cost rate is simulated to a standard error of 0.02 %. It runs on the
    host and in float64, so not under `jit` or `vmap`.

    Args:
        problem: The unit, its inspections and its costs.
        strategy: "S0" allows only perfect inspections, and "SA" only cheap ones. By default it may use both,
            and the problem's gauges.
        max_failure_probability: A limit on the chance that a cycle ends in failure.

    Returns:
        The policy with its cost rate, and a lower bound on that of any policy.

    Raises:
        InputError: If an argument is invalid or traced.
        LimitError: If no policy meets the limit on risk, or repairs make cycles too long to follow.

    Example:
        >>> best = cbm.optimize_adaptive(cbm.example("blade").problem, strategy="S0")
        >>> print(f"{best.cost_rate:.0f} EUR a month, first inspecting at {best.policy.decide().wait:.1f}")
        6474 EUR a month, first inspecting at 23.3
    """
    check_problem(problem)
    names = wanted_strategies(strategy)
    if max_failure_probability is not None:
        require("max_failure_probability", max_failure_probability, PROBABILITY)
    if (given := on_host((problem, max_failure_probability))) is None:
        raise InputError("optimize_adaptive needs known values: call it outside jit and vmap")
    (problem, limit), strategy = given, names[0] if len(names) == 1 else None

    periodic = partial(optimize, problem, strategy=strategy, max_failure_probability=limit)
    with in_float64(), threads(1) as beside:
        if strategy != "S0" or problem.spread or limit:  # it is sure to be needed, and mostly compiles
            return best_adaptive(problem, strategy, limit, beside.submit(periodic).result)
        return best_adaptive(problem, strategy, limit, periodic)
