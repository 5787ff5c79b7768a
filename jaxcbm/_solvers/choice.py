"""Guessing a resolution, on the host: the sizes that it needs, rounded so that like calls share programs."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcbm._errors import LimitError
from jaxcbm._model.policy import AnyPolicy, Policy, Schedule
from jaxcbm._model.record import known, on_host
from jaxcbm._numerics.special import is_double
from jaxcbm._runtime.tracing import untraced
from jaxcbm._solvers.paces import MOST_PACES, Paces, greatest_age, sharpness
from jaxcbm._solvers.sizes import SINGLE_CUTOFF, edges_needed, sizes_needed, usual_cutoff
from jaxcbm._state.layouts import has_cheap_tables
from jaxcbm._state.resolution import INTERPOLATION_NODES, Resolution

if TYPE_CHECKING:
    from jaxcbm._model.problem import Problem
    from jaxcbm._model.record import Real

MOST_INSPECTIONS_IN_A_LIFE = 5000
MOST_SEARCHED_IN_A_LIFE = 500
MOST_STEADINESS = 10_000
MOST_STEPS = 2**21
MOST_REPAIRS = 1023
# Past this, a search of the shortest intervals would take minutes.
_MOST_SEARCHED_STEPS = 2**17
# The share of an evaluation's nodes that the resolution of a search has. It is about that of the lower-order
# rule, which already gives the digits that the error estimate vouches for.
SEARCH_SHARE = 0.8
# The nominal lives that the longest-lived units must see for their tail to be long.
_LONG_TAIL = 30
# A window or pieces have nodes enough to search for a chance of failing that is no smaller than this.
_SMALL_RISK = 1e-6
# A search over repairs has the edges that a threshold at this share of d_cm needs.
_USUAL_THRESHOLD = 0.55
# A limit on risk calls for digits of a small chance. So tails are followed exp(6), or 400, times as far, and
# the nodes grow a little faster than the digits, which rise by a quarter.
_FURTHER_CUTOFF, _NODES_FOR_A_LIMIT = 6, 1.4
# A search has so many values of tau to a basin's width, and so many among the short intervals.
_IN_A_BASIN, _SHORT_INTERVALS = 1.2, 13

# Sizes are rounded up to a ladder, so that like problems share one compilation. One policy takes a
# thousandth as long to run as to compile, so it is *padded* to a coarse ladder.
_LADDERS = {
    "nodes": (12, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 128, 160, 192, 256),
    "points": (32, 40, 48, 56, 64, 72, 80, 96, 112, 128, 144, 160, 192, 224, 256, 320, 384, 512, 640, 768),
    "times": (4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 56, 80),
    "intervals": (32, 48, 64, 96, 128, 192, 256, 384, 768),
    "steps": (4, 8, 12, 16, 20, 24, 28, 32, *(2**k for k in range(7, 22, 2))),
}
_LADDERS["nodes"] += (320, 384, 480, 600, 768, 1024, 1280)
_LADDERS["points"] += (1024, 1536, 2048)
_PADDED_LADDERS = {
    "nodes": (40, 60, 80, 100, 130, 160, 190, 260, 340, 450, 600),
    "points": (120, 200, 320, 640, 1280, 2040),
    "times": (20, 30, 50, 80),
    "intervals": _LADDERS["intervals"],
    "steps": (32, 512, 2048, 8192, 2**17, 2**21),
}
# Past this many steps or paces, running takes longer than compiling, and padding no longer pays.
_FEW_STEPS, _FEW_PACES = 4096, 16
# The default resolution with some 0.7 of its sizes, which is what float32's digits need.
_FIXED_SINGLE = Resolution(nodes=48, points=128, times=16, surprise=SINGLE_CUTOFF)


def rounded(padded: bool, **sizes: Real) -> dict[str, Any]:
    """Each size, or the largest of a batch, on the next rung of its ladder."""

    def up(size: float, ladder: Sequence[int]) -> int:
        return next((rung for rung in ladder if rung >= size), ladder[-1])

    ladders = _PADDED_LADDERS if padded else _LADDERS
    return {name: up(np.max(size), ladders[name]) for name, size in sizes.items()}


def steps_needed(problem: Problem, tau: Real, cutoff: float) -> Real:
    """How many inspections it takes until next to no unit can be left."""
    with np.errstate(over="ignore"):
        return np.ceil(greatest_age(problem, cutoff) * problem.nominal_life / tau)


def _intervals_needed(problem: Problem) -> Real:
    """How many values of tau a search needs, so as to see every basin.

    A life has the relative deviation 1 / sharpness, which is also a basin's width in log tau. The basins, one
    for each number of inspections, lie between half that deviation and about three lives: a span of
    1 + log(1 + 2 · sharpness). Below it, some 13 steps of 0.3 in log tau reach the shortest interval.
    """
    sharp = sharpness(problem)
    return _SHORT_INTERVALS + _IN_A_BASIN * sharp * (1 + np.log(1 + 2 * sharp))


def room_for(repairs: Real) -> int:
    """A resolution's `repairs` for policies with so many, or for usual ones if that is traced."""
    if (seen := known(repairs)) is None:
        return 31
    if (most := np.max(seen, where=seen < np.inf, initial=0)) > MOST_REPAIRS:
        raise LimitError(
            f"repairs is {most:g}, and the limit is {MOST_REPAIRS:,}; inf stands for no end to them"
        )
    return next(rung for rung in (7, 31, 127, MOST_REPAIRS) if rung >= most)


def as_given(resolution: Resolution, repairs: Real | None, is_usual: bool = True) -> Resolution:
    """A user's resolution as programs take it: with no bounds, and with room for a known number of repairs.

    A call that is not of the usual kind gets any `fallback`.
    """
    if resolution.fallback is not None and not (is_usual and repairs is None):
        kept: Any = {"tolerance": resolution.tolerance, "reversible": resolution.reversible}
        resolution = dataclasses.replace(resolution.fallback, **kept)
    return with_room(dataclasses.replace(resolution, tau=None, d_pm=None, fallback=None), repairs)


def with_room(resolution: Resolution, repairs: Real | None) -> Resolution:
    """A resolution with room for so many repairs, if their number is known."""
    if repairs is None or known(repairs) is None:
        return resolution
    return dataclasses.replace(resolution, repairs=max(resolution.repairs, room_for(repairs)))


def _with_repairs(problem: Problem, policy: AnyPolicy, shortest: Real, resolution: Resolution) -> Resolution:
    """A cycle lasts no longer than it takes to wear through d_cm, and through what each repair takes away."""
    assert problem.repair is not None and policy.repairs is not None
    if np.any((policy.repairs == np.inf) & (problem.process.exponent < 1)) and problem.clock is None:
        raise LimitError("wear that slows down next to never fails under endless repairs; give them a number")
    lives = 1 + np.minimum(policy.repairs, 10 * MOST_REPAIRS) * problem.repair.effect
    with np.errstate(over="ignore"):
        steps = greatest_age(problem, resolution.surprise + 6, lives) * problem.nominal_life / shortest
    return dataclasses.replace(
        resolution,
        memory=edges_needed(problem, shortest, policy),
        repairs=room_for(policy.repairs),
        anchors=0,
        **rounded(True, steps=np.maximum(steps + resolution.steps, 512)),
    )


@untraced
def guess(
    problem: Problem,
    shortest: Real,
    longest: Real,
    policy: AnyPolicy | None = None,
    *,
    padded: bool = False,
    safe: bool = False,
    thresholds: int = 1,
) -> Resolution:
    """A resolution for intervals between two lengths. The problem is on the host, and may be a batch.

    A `safe` one has a layout that serves every policy, if it has nodes enough. The others are quicker, but
    fail where steps are very short, so they are for callers that can try again. The more `thresholds` share
    its tables, the more nodes a quick layout is worth.
    """
    with np.errstate(all="ignore"):
        steadiness, life = problem.steadiness, problem.nominal_life
    if not np.all(steadiness <= MOST_STEADINESS):
        raise LimitError(
            f"the wear is too steady: d_cm² over its variance at failure is {np.max(steadiness):.3g},"
            f" and the limit is {MOST_STEADINESS:,}"
        )
    if not np.all((life > 0) & (life < np.inf) & (steadiness > 0)):
        raise LimitError("the process's parameters and d_cm give a life that floating point cannot hold")
    if np.max(paces := Paces.of(problem, Resolution()).count) > MOST_PACES:
        raise LimitError(
            f"a spread of {np.max(np.asarray(problem.spread)):g} is too wide for wear as steady as this:"
            f" the mean over the units would take more than {MOST_PACES:,} paces"
        )
    cutoff = usual_cutoff()
    with np.errstate(all="ignore"):
        layout, sizes = sizes_needed(problem, shortest, longest, policy, safe=safe, thresholds=thresholds)
    listed = len(policy.times) if isinstance(policy, Schedule) else 0
    repeated = shortest if policy is None else policy.tau
    # Short cycles are followed in one block, all of which is paid for. The bound on their length is loose.
    steps = listed + steps_needed(problem, repeated, cutoff - 6) - 1
    if np.max(steps) > 32:
        steps = listed + steps_needed(problem, repeated, cutoff)
    is_quick = np.max(steps) <= _FEW_STEPS and np.max(paces) <= _FEW_PACES
    is_quick &= policy is None or policy.repairs is None
    sizes = {**rounded(padded and is_quick, **sizes), **rounded(padded, steps=steps)}
    with np.errstate(over="ignore"):
        _require_reach(np.max(life / repeated), np.max(steps))
    # Some tables are so cheap that only a long tail gains by interpolating them.
    long_tail = np.max(steps_needed(problem, life, cutoff)) > _LONG_TAIL
    cheap = has_cheap_tables(problem, layout)
    resolution = Resolution(
        layout, surprise=cutoff, anchors=0 if cheap and not long_tail else INTERPOLATION_NODES, **sizes
    )
    if policy is None or policy.repairs is None:
        return resolution
    return _with_repairs(problem, policy, shortest, resolution)


def _require_reach(in_a_life: float, steps: float) -> None:
    if in_a_life > MOST_INSPECTIONS_IN_A_LIFE:
        raise LimitError(
            f"tau is too short: it makes {in_a_life:.3g} inspections in a life,"
            f" and the limit is {MOST_INSPECTIONS_IN_A_LIFE:,}"
        )
    if steps > MOST_STEPS:
        raise LimitError(
            f"tau is too short: the longest-lived units see {steps:.3g} inspections,"
            f" and the limit is {MOST_STEPS:,}"
        )


@untraced
def guess_for(
    problem: Problem,
    policy: AnyPolicy | None,
    tau: Real,
    *,
    padded: bool,
    safe: bool = False,
    thresholds: int = 1,
) -> Resolution:
    """A guess for these intervals from as much as is known: traced code gets a generous fixed one."""
    host, intervals = on_host(problem), known(tau)
    if policy is not None and policy.repairs is not None and on_host((problem, policy, tau)) is None:
        plain = guess_for(problem, None, None, padded=True)
        return dataclasses.replace(plain, repairs=room_for(policy.repairs)).for_repairs()
    if host is None:
        return Resolution() if is_double() else _FIXED_SINGLE
    if intervals is None or (policy is not None and on_host(policy) is None):
        life = host.nominal_life
        plain = guess(host, life / 50, life, padded=True, safe=True)
        return dataclasses.replace(plain, steps=max(plain.steps, Resolution.steps))
    return guess(
        host,
        intervals.min(),
        intervals.max(),
        on_host(policy),
        padded=padded,
        safe=safe,
        thresholds=thresholds,
    )


@untraced
def guess_for_life(problem: Problem, policy: AnyPolicy | None, tau: Real = (), **how: bool) -> Resolution:
    """A guess for the intervals that optima usually have, and for these too. The problem is on the host."""
    life = problem.nominal_life
    shortest, longest = (
        np.minimum(life / 10, np.min(tau, initial=np.inf)),
        np.maximum(0.8 * life, np.max(tau, initial=0)),
    )
    return guess(problem, shortest, longest, policy, **how)


def open_ended(resolution: Resolution) -> Resolution:
    """This resolution for a call that is not differentiated in reverse: it follows any number of steps."""
    return dataclasses.replace(resolution, steps=MOST_STEPS, reversible=False)


@untraced
def guess_for_search(
    problem: Problem,
    tau: Real | None = None,
    *,
    limit: Real | None = None,
    confirm: bool = False,
    repairs: Real | None = None,
    padded: bool = False,
    safe: bool = False,
) -> Resolution:
    """A guess for `optimize`, over these intervals or all. A `limit` on risk calls for more digits."""
    host, given = on_host(problem), None if tau is None else known(tau)
    if host is None:
        return guess_for(problem, None, None, padded=True)
    life = host.nominal_life
    like = Policy(np.min(life), 0, 1, confirm=True) if confirm else None
    if repairs is not None:
        like = Policy(np.min(life), _USUAL_THRESHOLD * host.d_cm, 1, repairs=repairs)
    resolution = guess_for_life(host, like, padded=padded, safe=safe)
    # The winners are then evaluated by the program of `evaluate`.
    if padded and (resolution.shares_tables or repairs is not None):
        resolution = resolution.scaled(SEARCH_SHARE)
    sizes: dict[str, Any] = {"nodes": resolution.nodes}
    cutoff = resolution.surprise
    modest = limit is not None and (seen := known(limit)) is not None and seen >= _SMALL_RISK
    # With a modest limit, a call that can try again begins with the programs that it has for no limit.
    if limit is not None and not (modest and padded and resolution.shares_tables and not safe):
        sizes["nodes"] = round(
            sizes["nodes"] * (1 if modest and not resolution.shares_tables else _NODES_FOR_A_LIMIT)
        )
        cutoff += _FURTHER_CUTOFF
    steps = np.minimum(steps_needed(host, life / MOST_SEARCHED_IN_A_LIFE, cutoff), _MOST_SEARCHED_STEPS)
    if given is not None:
        guess(host, given.min(), given.max())  # refuses what is out of reach
        steps = 1.2 * steps_needed(host, given.min(), cutoff)
    sizes.update(rounded(padded, steps=np.maximum(steps, 2048), intervals=_intervals_needed(host)))
    return dataclasses.replace(resolution, surprise=cutoff, **sizes)
