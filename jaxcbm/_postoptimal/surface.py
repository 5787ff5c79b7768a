"""The cost of the policies around a given one, and the best of them in round numbers."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxcbm._analysis.arguments import without_idle_repair
from jaxcbm._analysis.evaluate import cost_rate, cost_rate_by, evaluate
from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.policy import Policy, require_repair, strategy_of
from jaxcbm._model.problem import Problem
from jaxcbm._model.record import on_host
from jaxcbm._model.study import Study
from jaxcbm._optimize import objective
from jaxcbm._optimize.goal import Goal
from jaxcbm._optimize.solver import guess_for_goal, stages_for
from jaxcbm._optimize.source import source_for
from jaxcbm._optimize.space import SWITCHES, SWITCHES_WITH_REPAIRS, THRESHOLDS, Ranges
from jaxcbm._solvers.refinement import adapt
from jaxcbm._state.layouts import batch_size
from jaxcbm._state.resolution import Resolution

NEAR = 0.01
# How many values of m, if they share one recursion and if each needs its own.
_COUNTS = {True: 40, False: 8}
# How many intervals and thresholds, if the thresholds share their tables and if each needs its own.
_SHAPES = {True: (64, 2 * THRESHOLDS), False: (26, THRESHOLDS)}
_TIERS = 4
# A tenth of the narrowest band that is drawn. Round policies are then evaluated in full.
_TOLERANCE = 1e-3


class RoundPolicy(NamedTuple):
    """`extra` is the share by which it costs more than the policy that it rounds."""

    policy: Policy
    cost_rate: float
    extra: float


@dataclasses.dataclass(frozen=True)
class Surface:
    """Cost rates by (tau, d_pm, m), on axes that hold `policy`'s own values and the round ones near them.

    Attributes:
        allowed: Whether the study's `search` permits each policy.
    """

    study: Study
    policy: Policy
    tau: np.ndarray
    d_pm: np.ndarray
    m: np.ndarray
    cost_rate: np.ndarray
    allowed: np.ndarray
    method: str

    @property
    def index(self) -> tuple[int, ...]:
        """Where `policy` is."""
        axes = zip(
            (self.tau, self.d_pm, self.m), (self.policy.tau, self.policy.d_pm, self.policy.m), strict=True
        )
        return tuple(int(np.flatnonzero(axis == value)[0]) for axis, value in axes)

    @property
    def own_strategy(self) -> np.ndarray:
        """Which values of m belong to `policy`'s strategy."""
        return np.array([strategy_of(m) == strategy_of(self.policy.m) for m in self.m])

    @functools.cached_property
    def rounded(self) -> RoundPolicy | None:
        """The cheapest of the roundest policies that cost at most 1 % more, in the same strategy."""
        near = self.cost_rate <= self.cost_rate[self.index] * (1 + NEAR)
        tier_of_tau = _tiers(self.tau, _round_taus(self.policy))
        tier_of_d_pm = _tiers(self.d_pm, _round_thresholds(self.study, self.policy))
        tier = tier_of_tau[:, None, None] + tier_of_d_pm[:, None]
        places = np.argwhere(near & self.allowed & self.own_strategy & np.isfinite(tier))
        found = sorted(places, key=lambda at: (tier[at[0], at[1], 0], self.cost_rate[tuple(at)]))
        policies = (self.policy.replace(tau=self.tau[i], d_pm=self.d_pm[j], m=self.m[k]) for i, j, k in found)
        return _first_near(self.study, self.policy, policies, self.method)


def by_age(problem: Problem, age: float) -> tuple[Problem, Policy]:
    """Replacement by age, as a free inspection that always has the unit replaced."""
    lowest = -problem.d_cm * (1 + problem.process.fall(problem.steadiness, 30.0))
    return problem.replace({"costs.perfect": 0.0}), Policy(float(age), lowest, 0)


def rounded_age(study: Study, age: float) -> RoundPolicy | None:
    """The like of `Surface.rounded` for replacement by age."""
    problem, best = by_age(study.problem, age)
    tiers = ([best.replace(tau=tau) for tau in tier] for tier in _round_taus(best))
    policies = (one for tier in tiers for one in sorted(tier, key=lambda one: float(cost_rate(problem, one))))
    return _first_near(dataclasses.replace(study, problem=problem), best, policies, "exact")


def _first_near(study: Study, best: Policy, policies: Iterable[Policy], method: str) -> RoundPolicy | None:
    """The first policy that a full evaluation finds within 1 % of the best, and within the limit on risk."""
    least = float(cost_rate(study.problem, best, method=method))
    for policy in policies:
        result = evaluate(study.problem, policy, method=method)
        rate, risk = float(result.cost_rate), float(result.p_cm)
        if 0 < rate <= least * (1 + NEAR) and risk <= (study.search.max_failure_probability or 1):
            return RoundPolicy(policy, rate, rate / least - 1)
    return None


def surface(study: Study, policy: Policy, method: str = "exact") -> Surface:
    """One grid around an evenly spaced policy, whose threshold is wear."""
    if not isinstance(policy, Policy) or policy.first is not None or policy.stages is not None:
        raise InputError("a cost surface needs an evenly spaced Policy, with no `first` and no `stages`")
    policy = policy.replace(tau=float(policy.tau), d_pm=float(policy.d_pm), m=float(policy.m))
    require_repair(study.problem, policy)
    try:
        return _surface(study, policy, method, (0.4 if policy.d_pm > 0 else 0.15) * policy.tau)
    except LimitError:  # the policy's own interval is near the shortest that can be computed
        return _surface(study, policy, method, policy.tau)


def _surface(study: Study, policy: Policy, method: str, shortest: float) -> Surface:
    (problem, own_policy), search = without_idle_repair(study.problem, policy), study.search_arguments()
    repairs = None if own_policy.repairs is None else float(own_policy.repairs)
    d_cm, own = float(problem.d_cm), policy.d_pm
    ends = np.array([shortest, 2 * policy.tau])
    goal = Goal(
        on_host(problem) or problem, study.search.max_failure_probability, method, policy.confirm, repairs
    )
    guess = partial(guess_for_goal, goal, Ranges.of(tuple(ends), None, None))
    taus, thresholds = _SHAPES[guess(safe=False).shares_tables]
    tau = _axis(shortest, ends[1], taus, policy.tau, _round_taus(policy))
    lowest, highest = max(own - 0.3 * d_cm, min(own, 0.01 * d_cm)), min(own + 0.3 * d_cm, max(own, d_cm))
    if own <= 0:  # it replaces whatever the reading, so show what heeding the reading would cost
        lowest, highest = own, d_cm
    d_pm = _axis(lowest, highest, thresholds, own, _round_thresholds(study, policy))
    own_m = policy.m if math.isfinite(policy.m) else 0
    counts = np.linspace(
        0, max(1.5 * float(problem.nominal_life) / policy.tau + 2, own_m + 2), _COUNTS[repairs is None]
    )
    m = np.unique([*counts.round(), max(own_m - 1, 0), own_m, own_m + 1, math.inf])

    (cost_rate, p_cm), _ = adapt(partial(_tables, goal, (tau, d_pm, m)), guess, aim=_TOLERANCE)
    switches = np.isin(m, [0, math.inf, *search.get("m", m)])
    allowed = (
        _within(tau, search.get("tau"))[:, None, None] & _within(d_pm, search.get("d_pm"))[:, None] & switches
    )
    if goal.limit is not None:
        allowed &= p_cm <= (1 + 2 * _TOLERANCE) * goal.limit
    return Surface(study, policy, tau, d_pm, m, cost_rate, allowed, method)


def _tables(
    goal: Goal, axes: tuple[np.ndarray, ...], resolution: Resolution
) -> tuple[np.ndarray, np.ndarray]:
    """The cost rates and the chances of failing, by the program of the search, and the cost rates' error.

    The error is the largest that a full evaluation finds at the ends and the middle of each axis.
    """
    rules = stages_for(goal, resolution)
    switches = SWITCHES if goal.repairs is None else SWITCHES_WITH_REPAIRS
    source, sizes = source_for(goal, rules), (batch_size(rules.coarse), THRESHOLDS, switches)
    tau, d_pm, m = (
        np.pad(axis, (0, -len(axis) % size), "edge") for axis, size in zip(axes, sizes, strict=True)
    )
    tables = np.empty((2, len(tau), len(d_pm), len(m)))
    for corner in itertools.product(
        *(range(0, len(axis), size) for axis, size in zip(axes, sizes, strict=True))
    ):
        i, j, k = (slice(first, first + size) for first, size in zip(corner, sizes, strict=True))
        tables[:, i, j, k] = source.table(tau[i], d_pm[j], np.tile(m[k], (sizes[0], 1)))
    tables = tables[:, : len(axes[0]), : len(axes[1]), : len(axes[2])]

    def error(i: int, j: int, k: int) -> float:
        if goal.repairs is None:
            policy = Policy(tau[i], d_pm[j], m[k], confirm=goal.confirm)
            exact = cost_rate_by(rules.fine, goal.problem, policy, goal.method)
        else:  # an endless cycle can be too long to vouch for its length, and yet have a plain cost rate
            exact = float(objective.table(goal, tau[[i]], d_pm[[j]], m[None, [k]], rules.fine)[0].ravel()[-1])
        return abs(tables[0, i, j, k] - exact) / (exact or 1)

    places = np.array(list(itertools.product(range(3), repeat=3)))
    if goal.problem.spread is not None:  # each takes long, and a Latin square still holds every pair
        places = places[places.sum(1) % 3 == 0]
    probes = np.minimum(places * tables.shape[1:] // 2, np.array(tables.shape[1:]) - 1)
    return tables, np.array([error(*at) for at in probes]) + 0 * tables[0].sum()


def _axis(low: float, high: float, size: int, own: float, round_ones: list[np.ndarray]) -> np.ndarray:
    """`size` values, so that one compilation serves: the needed ones, and then the widest gaps halved."""
    axis = np.unique([low, high, own, *(value for value in np.concatenate(round_ones) if low < value < high)])
    while len(axis) < size:
        widest = np.argmax(np.diff(axis))
        axis = np.insert(axis, widest + 1, axis[widest : widest + 2].mean())
    return axis


def _within(axis: np.ndarray, choices: tuple | list | None) -> np.ndarray:
    return np.full(len(axis), True) if choices is None else (axis >= min(choices)) & (axis <= max(choices))


def _round_taus(policy: Policy) -> list[np.ndarray]:
    return _round_near(policy.tau, policy.tau / 2.5)


def _round_thresholds(study: Study, policy: Policy) -> list[np.ndarray]:
    """They are round on the user's scale, and returned as wear."""
    tiers = _round_near(float(study.to_level(policy.d_pm)), float(study.problem.d_cm) / 7)
    return [study.to_wear(levels) for levels in tiers]


def _round_near(value: float, widest_step: float) -> list[np.ndarray]:
    """Four multiples near the value for each of a few steps, from the ladder …, 10, 5, 1, 0.5, 0.1, …"""
    power = math.floor(math.log10(widest_step))
    steps = [lead * 10.0 ** (power - down) for down in range(_TIERS) for lead in (5, 1)]
    steps = [step for step in steps if step <= widest_step][:_TIERS]
    return [
        np.array([float(f"{(math.floor(value / step) + away) * step:.14g}") for away in (-1, 0, 1, 2)])
        for step in steps
    ]


def _tiers(axis: np.ndarray, round_ones: list[np.ndarray]) -> np.ndarray:
    """How round each value is: 0 for the roundest, and infinite if it is not round."""
    return np.min(
        [np.where(np.isin(axis, tier), rank, np.inf) for rank, tier in enumerate(round_ones)], axis=0
    )
