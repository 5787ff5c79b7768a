"""Beyond the periodic optimum: a later first inspection, a free schedule, or stages of several gauges."""

from __future__ import annotations

import dataclasses
import itertools
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import check_problem
from jaxcbm._analysis.evaluate import evaluate
from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.policy import Policy, strategy_of
from jaxcbm._model.record import Real, on_host, suggest
from jaxcbm._optimize.family import KINDS, Family, Member
from jaxcbm._optimize.goal import Goal, tie
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._optimize.periodic import optimize
from jaxcbm._optimize.walk import walk
from jaxcbm._solvers.choice import guess, steps_needed
from jaxcbm._solvers.stages import stages

if TYPE_CHECKING:
    from jaxcbm._model.problem import Problem

# A free schedule lists at most this many inspections. After them its last interval and threshold repeat.
MOST_LISTED = 24
MOST_GAUGES = 4
_WORTH_A_MOVE = 1e-5
_MOST_SCORE_ERROR = 1e-4
_THRESHOLDS = tuple(1 - np.linspace(0.85, 0.1, 12) ** 1.7)


def _family(goal: Goal, kind: str, typical: float, safe: bool) -> Family:
    """The family at a resolution for finding a minimum, where intervals are near `typical` nominal lives."""
    problem, life = goal.problem, goal.problem.nominal_life
    counts = np.zeros(len(problem.gauges)) if kind == "staged" else None
    policy = Policy(typical * life, 0, 1, stages=counts, confirm=goal.confirm)
    safe = safe or (kind == "free" and problem.process.monotone)
    full = guess(problem, min(typical, 0.1) * life, life, policy, safe=safe)
    resolution = full.scaled(1.2 if goal.limit is not None else 0.8 if full.may_stall else 0.7)
    if not full.shares_tables:  # as in `optimize`, the mesh moves with the threshold, and fewer nodes serve
        resolution = dataclasses.replace(stages(full, goal.limit is not None).medium, reversible=True)
    if kind == "free" and not full.may_stall:
        nodes = int(np.clip(resolution.nodes, 24, 24 if goal.limit is None else 40))
        resolution = dataclasses.replace(resolution, layout="pieces", nodes=nodes, memory=1)
    cutoff = 14.0 if goal.limit is None else 14.0 - np.ceil(np.log(goal.limit))
    needed = steps_needed(problem, min(typical, 0.1) * life / 4, cutoff)
    steps = max(4 ** int(np.ceil(np.log(needed) / np.log(4))), 256)
    shortest = np.log(min(typical, 0.1) / 4)
    return Family(goal, shortest, kind, dataclasses.replace(resolution, steps=steps, surprise=float(cutoff)))


def _seeds(family: Family, life: float, typical: float) -> dict[str, list[Member]]:
    """The best members on a coarse grid, for each strategy. `life` is the usual age at failure."""
    intervals = np.log(np.geomspace(min(typical, 0.1 * life) / 2, 0.6 * life, 8))
    counts = [0, 1, 2, 3, 5, 8, 13, 21, np.inf]
    if family.kind == "delayed":
        timings = np.array(list(itertools.product(np.log(life * np.linspace(0.3, 1, 8)), intervals)))
        ends = np.array(counts)[:, None]
    else:
        timings, kinds = intervals[:, None], len(family.goal.problem.gauges) + 1
        counts = counts if kinds <= 3 else counts[::2]
        ends = np.array(list(itertools.combinations_with_replacement(counts, kinds)))
    scores = family.scores(timings, np.array(_THRESHOLDS), ends)
    seeds: dict[str, list[Member]] = {}
    for column in np.argsort(scores.min((0, 1))):
        timing, threshold = np.unravel_index(scores[..., column].argmin(), scores.shape[:2])
        member = Member(np.append(timings[timing], _THRESHOLDS[threshold]), tuple(ends[column]))
        seeds.setdefault(strategy_of(member.ends[-1]), []).append(member)
    return {name: members[:2] for name, members in seeds.items()}


def _directions(ends: np.ndarray) -> list[np.ndarray]:
    """The ways to change the counts within a strategy: a run of stages ends sooner or later."""
    stage, movable = np.arange(len(ends)), np.count_nonzero(ends < np.inf) if ends[-1] else 0
    runs = itertools.combinations_with_replacement(range(movable), 2)
    return [(first <= stage) & (stage <= last) for first, last in runs]


def _room(ends: np.ndarray, direction: np.ndarray) -> tuple[float, float]:
    """How far the counts can move either way, and stay in order. The last one stays above 0."""
    gaps, change = np.nan_to_num(np.diff(ends, prepend=0)), np.diff(direction.astype(int), prepend=0)
    least = max(-gaps[change > 0].min(), 1 - ends[-1] if direction[-1] else -np.inf)
    return least, gaps[change < 0].min(initial=np.inf)


def _settle(family: Family, member: Member) -> Member:
    """From a refined member, walk over the counts in each direction until none gains."""
    refined = {member.ends: member}

    def score(origin: np.ndarray, direction: np.ndarray, shift: int) -> float:
        if (ends := tuple(origin + shift * direction)) not in refined:
            near = min(refined.values(), key=lambda member: member.score)
            x, lead = near.x.copy(), family.kind == "staged"
            if family.kind != "free" and ends[-1] < np.inf:  # keep the age at the first perfect inspection
                x[-2] += np.log((near.ends[-1] + lead) / (ends[-1] + lead))
            refined[ends] = family.refine(near._replace(x=x, ends=ends))
        return refined[ends].score

    ends = np.array(member.ends, float)
    # A free schedule starts from settled counts.
    leap = 1 if family.kind == "free" else max(int(ends[ends < np.inf].max(initial=0) // 4), 1)
    directions, idle = _directions(ends), 0
    for direction in itertools.cycle(directions):
        if idle == len(directions):
            break
        with np.errstate(invalid="ignore"):
            least, most = _room(ends, direction)
        shift = walk(partial(score, ends, direction), 0, least, most, leap=leap, worth=_WORTH_A_MOVE)
        ends, idle = ends + shift * direction, 1 if shift else idle + 1
    return refined[tuple(ends)]


def _set_free(member: Member, life: float) -> Member:
    """A delayed policy as a schedule that lists the inspections of a life and a half."""
    first, interval, threshold = member.x
    needed = 2 + (1.5 * life - np.exp(first)) / np.exp(interval)
    listed = int(np.clip(8 * np.ceil(needed / 8), 8, MOST_LISTED))
    # Equal thresholds are a kink of the cost, so they start a little apart.
    x = np.concatenate([[first], np.full(listed - 1, interval), threshold + 1e-4 * np.arange(listed)])
    return Member(x, member.ends, multiplier=member.multiplier)


def _search(goal: Goal, kind: str, periodic: dict[str, Optimum], safe: bool) -> tuple[Family, Member]:
    """The best member that the periodic optima and a coarse grid lead to, with its family."""
    problem = goal.problem
    life = problem.standard_clock.age_at(1 + 0.5 / problem.steadiness)
    typical = min(optimum.policy.tau for optimum in periodic.values()) / problem.nominal_life
    family = _family(goal, "staged" if kind == "staged" else "delayed", typical, safe)
    seeds, winners = _seeds(family, life, typical), []
    for name, optimum in periodic.items():
        interval, policy = np.log(optimum.policy.tau / problem.nominal_life), optimum.policy
        x = np.array([interval] * (1 if kind == "staged" else 2) + [policy.d_pm / problem.d_cm])
        starts = [Member(x, (float(policy.m),) * len(seeds[name][0].ends)), *seeds[name]]
        winners.append(_settle(family, min(map(family.refine, starts), key=lambda member: member.score)))
    best = min(winners, key=lambda member: member.score)
    if kind != "free" or (family.resolution.may_stall and not _was_seen_rightly(family, best)):
        return family, best
    family = _family(goal, kind, typical, safe)
    return family, _settle(family, family.refine(_set_free(best, life)))


def _was_seen_rightly(family: Family, member: Member) -> bool:
    """Whether a full evaluation bears out the score that the family's own quadrature gave."""
    try:
        evaluation = evaluate(family.goal.problem, family.policy(member.x, jnp.array(member.ends)))
    except LimitError:
        return False
    gap = abs(family.goal.log_cost(float(evaluation.cost_rate)) - member.score)
    return bool(gap < (_MOST_SCORE_ERROR if family.goal.limit is None else 10 * _MOST_SCORE_ERROR))


def _vouched(family: Family, member: Member) -> Optimum:
    """The member, evaluated in full, and moved onto the limit on risk where the coarse rule missed it."""
    goal = family.goal
    for _ in range(4):
        policy = family.policy(member.x, jnp.array(member.ends))
        evaluation = evaluate(goal.problem, policy)
        if goal.limit is None:
            break
        gap = np.log(max(float(evaluation.p_cm), 1e-30) / goal.limit) + 5 * goal.margin
        if abs(gap) < 4 * goal.margin or gap < -0.05:
            break
        member = member._replace(x=member.x - gap * member.across)
    intervals = member.x[: len(member.x) // 2] if family.kind == "free" else member.x[-2:-1]
    bound = -int(intervals.min() <= family.shortest)
    flags = jnp.array(member.converged), evaluation, jnp.array(bound), jnp.array(0)
    return Optimum(jax.device_put(policy), evaluation.cost_rate, *flags)


def optimize_schedule(
    problem: Problem,
    *,
    kind: str = "free",
    strategy: str | None = None,
    max_failure_probability: Real | None = None,
    confirm: bool = False,
    periodic: Optimum | None = None,
) -> Optimum:
    """A policy that improves on the periodic optimum, which it returns if it finds none that does.

    It refines that optimum, and the best points of a coarse grid, by gradient, and walks over the numbers of
    imperfect inspections. That finds a local optimum. It runs on the host, so not under `jit` or `vmap`.

    Args:
        problem: The unit, its inspections and its costs.
        kind: `"delayed"` frees the age at the first inspection. `"free"` gives every inspection its own age
            and threshold, in a `Schedule`. `"staged"` uses the problem's `gauges`, from coarse to fine.
        strategy: As for `optimize`, counting the inspections of every gauge as imperfect.
        max_failure_probability: A limit on the chance that a cycle ends in failure.
        confirm: Whether an alarm from an imperfect inspection calls a perfect one, which decides.
        periodic: What `optimize` returned for the same problem and keywords, to save finding it again.

    Returns:
        The best policy found, with its evaluation and no `strategies`.

    Raises:
        InputError: If an argument is invalid or traced, a staged schedule has no gauges to use, or the
            problem has a repair.
        LimitError: As for `optimize`.

    Example:
        >>> best = cbm.optimize_schedule(cbm.example("example").problem, kind="delayed")
        >>> print(f"{best.cost_rate:.3f}, with the first inspection at {best.policy.first:.1f}")
        6.765, with the first inspection at 4.6
    """
    check_problem(problem)
    if problem.repair is not None:
        raise InputError("optimize_schedule makes no repairs: leave out the repair, or call optimize")
    if kind not in KINDS:
        raise InputError(f"there is no kind of schedule {kind!r}; {suggest(kind, KINDS)}")
    if kind == "staged" and not 0 < len(problem.gauges) <= MOST_GAUGES:
        raise InputError(f"a staged schedule needs 1 to {MOST_GAUGES} gauges, not {len(problem.gauges)}")
    goal = on_host(Goal(problem, max_failure_probability, "exact", bool(confirm)))
    if goal is None:
        raise InputError("optimize_schedule needs known values: call it outside jit and vmap")
    problem = goal.problem
    if periodic is None:
        periodic = optimize(problem, strategy=strategy, max_failure_probability=goal.limit, confirm=confirm)
    elif not (isinstance(periodic, Optimum) and periodic.strategies):
        raise InputError("periodic must be what optimize returned, with its strategies")
    for safe in False, True:
        family, best = _search(goal, kind, jax.device_get(periodic.strategies), safe)
        if not family.resolution.may_stall or _was_seen_rightly(family, best):
            break
    optimum = _vouched(family, best)
    allowed = goal.limit is None or optimum.evaluation.p_cm <= goal.limit
    if allowed and optimum.cost_rate < periodic.cost_rate * (1 - 10 * tie()):
        return optimum
    return dataclasses.replace(periodic, strategies={})
