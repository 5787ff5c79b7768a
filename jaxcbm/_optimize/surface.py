"""The cost of the policies around a given one, and the best of them in round numbers."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxcbm._analysis.evaluate import cost_rate, evaluate
from jaxcbm._analysis.grid import grid
from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.policy import Policy, strategy_of
from jaxcbm._model.problem import Problem
from jaxcbm._model.study import Study
from jaxcbm._solvers.choice import guess_for
from jaxcbm._state.resolution import Resolution

NEAR = 0.01
_COUNTS = 40
# How many intervals and thresholds, if the thresholds share their tables and if each needs its own.
_SHAPES = {True: (64, 48), False: (26, 22)}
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
    try:
        return _surface(study, policy, method, (0.4 if policy.d_pm > 0 else 0.15) * policy.tau)
    except LimitError:  # the policy's own interval is near the shortest that can be computed
        return _surface(study, policy, method, policy.tau)


def _surface(study: Study, policy: Policy, method: str, shortest: float) -> Surface:
    problem, search = study.problem, study.search_arguments()
    d_cm, own = float(problem.d_cm), policy.d_pm
    ends = np.array([shortest, 2 * policy.tau])
    guess = guess_for(problem, None, ends, roomy=False).for_policy(problem, policy)
    taus, thresholds = _SHAPES[guess.layout == "whole"]
    tau = _axis(shortest, ends[1], taus, policy.tau, _round_taus(policy))
    lowest, highest = max(own - 0.3 * d_cm, min(own, 0.01 * d_cm)), min(own + 0.3 * d_cm, max(own, d_cm))
    if own <= 0:  # it replaces whatever the reading, so show what heeding the reading would cost
        lowest, highest = own, d_cm
    d_pm = _axis(lowest, highest, thresholds, own, _round_thresholds(study, policy))
    own_m = policy.m if math.isfinite(policy.m) else 0
    counts = np.linspace(0, max(1.5 * float(problem.nominal_life) / policy.tau + 2, own_m + 2), _COUNTS)
    m = np.unique([*counts.round(), max(own_m - 1, 0), own_m, own_m + 1, math.inf])

    limit = study.search.max_failure_probability

    def rates(problem: Problem) -> np.ndarray:
        for resolution in _resolutions(guess, limit):
            options: Any = {"method": method, "confirm": policy.confirm, "resolution": resolution}
            if np.isfinite(found := np.asarray(grid(problem, tau, d_pm, m, **options), float)).all():
                return found
        raise LimitError("some policies near this one lie outside the supported range")

    cost_rate = rates(problem)
    switches = np.isin(m, [0, math.inf, *search.get("m", m)])
    allowed = (
        _within(tau, search.get("tau"))[:, None, None] & _within(d_pm, search.get("d_pm"))[:, None] & switches
    )
    if limit is not None:
        # The chance of failing is the rate of failures over the rate of replacements. With the limit added
        # to it, chances far below the limit need no digits of their own.
        free = {name: 0.0 for name, _, _ in problem.numbers() if name.startswith(("costs.", "interest"))}
        replacing = problem.replace({**free, "costs.corrective": 1.0, "costs.preventive": 1.0})
        failing = replacing.replace({"costs.corrective": 1 + limit, "costs.preventive": limit})
        allowed &= rates(failing) <= (2 + _TOLERANCE) * limit * rates(replacing)
    return Surface(study, policy, tau, d_pm, m, cost_rate, allowed, method)


def _resolutions(guess: Resolution, limit: float | None) -> list[Resolution]:
    """Those to try in turn. Where each threshold has its own tables, the leanest are worth a try first."""
    guess = dataclasses.replace(guess, tolerance=_TOLERANCE, reversible=False)
    usual = [guess.scaled(fineness) for fineness in (0.7, 1.0, 1.4)]
    if guess.layout == "whole":
        return usual
    nodes = round(12 + guess.nodes / 5 - math.log10(limit or 1))
    surprise = min(round(12 - math.log(limit or 1)), guess.surprise)
    return [dataclasses.replace(guess.scaled(0.6), nodes=nodes, surprise=surprise), *usual]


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
