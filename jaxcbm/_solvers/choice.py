"""Choosing a resolution, on the host: a guess by formula, made finer until the error estimate is met.

The formulas were fitted to the least sizes at which the companion rule gives 1e-7 over the supported range.
They decide only how soon an answer comes. The error estimate decides whether it is given.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from jaxcbm._errors import LimitError
from jaxcbm._model.policy import AnyPolicy, Schedule
from jaxcbm._model.record import known, on_host
from jaxcbm._numerics.special import is_double
from jaxcbm._runtime.programs import store
from jaxcbm._solvers.estimate import tolerance
from jaxcbm._state.inspections import noises_in_use
from jaxcbm._state.resolution import ANCHORS, Resolution

if TYPE_CHECKING:
    from jaxcbm._model.problem import Problem
    from jaxcbm._model.record import Real

T = TypeVar("T")

MOST_INSPECTIONS_IN_A_LIFE = 5000
MOST_SEARCHED_IN_A_LIFE = 500
MOST_STEADINESS = 10_000
MOST_STEPS = 2**21
# Past this, a search of the shortest intervals would take minutes.
_MOST_SEARCHED_STEPS = 2**17
_MOST_WHOLE_NODES = 96
# The nominal lives that the longest-lived units must see for their tail to be long.
_LONG_TAIL = 30
# A window or pieces have nodes enough to search for a chance of failing that is no smaller than this.
_SMALL_RISK = 1e-6

# Sizes are rounded up to a ladder, so that like problems share one compilation. One policy takes a
# thousandth as long to run as to compile, so there the ladder is coarse.
_LADDERS = {
    "nodes": (
        (12, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 128, 160, 192),
        (32, 48, 64, 96, 128, 160, 192),
    ),
    "points": (
        (
            32,
            40,
            48,
            56,
            64,
            72,
            80,
            96,
            112,
            128,
            144,
            160,
            192,
            224,
            256,
            320,
            384,
            512,
            640,
            768,
            1024,
            1536,
            2048,
        ),
        (96, 192, 384, 768, 1536, 2048),
    ),
    "times": ((4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 56, 80), (12, 24, 40, 80)),
    "intervals": ((32, 48, 64, 96, 128, 192, 256, 384, 768), (32, 64, 96, 192, 384, 768)),
    "steps": (
        (4, 8, 12, 16, 20, 24, 28, 32, *(2**k for k in range(7, 22, 2))),
        (32, 512, 2048, 8192, 2**17, 2**21),
    ),
}
# Over a few steps, one policy takes as long to call as to run at these sizes.
_ONE_POLICY, _FEW_STEPS = {"nodes": 48, "points": 192, "times": 24}, 4096
# A program that is kept between runs is made large enough to serve most studies.
_KEPT = {"nodes": 80, "points": 192, "times": 24, "steps": 8192, "intervals": 96}


def target() -> float:
    """The estimated error that calls which can adapt aim for."""
    return 1e-7 if is_double() else 5e-5


def _rounded(roomy: bool, layout: str, **sizes: Real) -> dict[str, Any]:
    def up(size: float, ladder: Sequence[int]) -> int:
        return next((rung for rung in ladder if rung >= size), ladder[-1])

    rounded = {name: up(np.max(size), _LADDERS[name][roomy]) for name, size in sizes.items()}
    if roomy and layout == "whole" and store.get() is not None:
        # The guesses have a fifth to spare, which is worth trying before another compilation.
        rounded.update(
            {name: _KEPT[name] for name, size in sizes.items() if np.max(size) <= 1.2 * _KEPT[name]}
        )
    return rounded


def steps_needed(problem: Problem, tau: Real, surprise: float) -> Real:
    """How many inspections it takes until next to no unit can be left."""
    _, late = problem.process.passage_clocks(problem.steadiness, 1.0, surprise)
    with np.errstate(over="ignore"):
        return np.ceil(late ** (1 / problem.process.exponent) * problem.nominal_life / tau)


def _nodes(problem: Problem, in_a_life: Real, policy: AnyPolicy | None, digits: float) -> tuple[Any, Real]:
    """The cheapest layout that can hold the policy, and its nodes."""
    noises, steadiness = noises_in_use(problem, policy), problem.steadiness
    sigma: Real = np.inf
    if policy is None or policy.m > 0 or policy.stages is not None:
        for noise in noises:
            spread = np.hypot(noise.sigma / problem.d_cm, 0 if noise.growth is None else noise.growth / 2)
            as_perfect = len(noises) == 1 and noise.bias is None
            sigma = np.minimum(sigma, np.where(spread > 0, spread, np.inf if as_perfect else 1e-6))
    # The alarm sets in over sigma, and more sharply when the same level is read many times.
    rereads = np.log1p(np.minimum(sigma, 0.3) * in_a_life * np.maximum(problem.process.exponent, 1))
    whole = np.maximum(7 + (2.4 + rereads) / sigma * np.clip(steadiness / 30, 1, 8) ** -0.15, 12)
    window = 40 + 6 * rereads
    if not problem.process.scale_free:
        whole, window = 1.2 * whole + 14, 1.3 * window
    layout, nodes = ("whole", whole) if np.max(whole) * digits <= _MOST_WHOLE_NODES else ("window", window)
    if Resolution(layout).for_policy(problem, policy).layout != "pieces":  # type: ignore[arg-type]
        return layout, nodes
    at_edges = np.maximum(18 - 8 * np.log(np.clip(sigma, 1e-3, 1)) + 4 * rereads, 16 + 8 * in_a_life**0.25)
    return "pieces", at_edges + 0.5 * steadiness**0.5


def guess(
    problem: Problem,
    shortest: Real,
    longest: Real,
    policy: AnyPolicy | None = None,
    *,
    roomy: bool = False,
    rough: bool = False,
) -> Resolution:
    """A resolution for intervals between two lengths. The problem is on the host, and may be a batch.

    A `rough` one aims at the digits that float32 has.
    """
    with np.errstate(all="ignore"):
        steadiness, life, exponent = problem.steadiness, problem.nominal_life, problem.process.exponent
    if not np.all(steadiness <= MOST_STEADINESS):
        raise LimitError(
            f"the wear is too steady: d_cm² over its variance at failure is {np.max(steadiness):.3g},"
            f" and the limit is {MOST_STEADINESS:,}"
        )
    if not np.all((life > 0) & (life < np.inf) & (steadiness > 0)):
        raise LimitError("the process's parameters and d_cm give a life that floating point cannot hold")
    digits, surprise = (1.0, 24.0) if is_double() and not rough else (0.7, 17.0)

    layout, nodes = _nodes(problem, life / shortest, policy, digits)
    # The time in service turns within a few standard deviations of the life, of which an interval spans:
    spread = np.minimum(np.maximum(exponent, 1) * longest / life * steadiness**0.5, 12.5)
    times = 3.8 + 1.6 * spread if problem.process.scale_free else 12.5 + 2.1 * spread
    points = np.maximum(24 + 10 * steadiness**0.5, 2.4 * np.max(nodes))
    if not problem.process.monotone:  # no read-out is cut, and a whole integral needs fewer nodes than a part
        points = np.maximum(24 + 8 * steadiness**0.5, 1.5 * np.max(nodes))
    listed = len(policy.times) if isinstance(policy, Schedule) else 0
    repeated = shortest if policy is None else policy.tau
    # Short cycles are followed in one block, all of which is paid for. The bound on their length is loose.
    steps = listed + steps_needed(problem, repeated, surprise - 6) - 1
    if np.max(steps) > 32:
        steps = listed + steps_needed(problem, repeated, surprise)
    sizes = {"nodes": nodes * digits, "points": points * digits, "times": times * digits}
    if roomy and np.max(steps) <= _FEW_STEPS:
        sizes = {name: np.maximum(size, _ONE_POLICY[name]) for name, size in sizes.items()}
    sizes = _rounded(roomy, layout, steps=steps, **sizes)
    _require_reach(np.max(life / repeated), np.max(steps))
    # Scale-free tables over all levels are so cheap that only a long tail gains by interpolating them.
    long_tail = np.max(steps_needed(problem, life, surprise)) > _LONG_TAIL
    cheap = layout == "whole" and problem.process.scale_free and not long_tail
    return Resolution(layout, surprise=surprise, anchors=0 if cheap else ANCHORS, **sizes)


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


def guess_for(problem: Problem, policy: AnyPolicy | None, tau: Real, *, roomy: bool) -> Resolution:
    """A guess for these intervals from as much as is known: traced code gets a generous fixed one."""
    host, intervals = on_host(problem), known(tau)
    if host is None:
        return Resolution() if is_double() else Resolution(nodes=48, points=128, times=16, surprise=17.0)
    if intervals is None or (policy is not None and on_host(policy) is None):
        life = host.nominal_life
        plain = guess(host, life / 50, life, roomy=True)
        return dataclasses.replace(plain, steps=max(plain.steps, Resolution.steps))
    return guess(host, intervals.min(), intervals.max(), on_host(policy), roomy=roomy)


def open_ended(resolution: Resolution) -> Resolution:
    """This resolution for a call that is not differentiated in reverse: it follows any number of steps."""
    return dataclasses.replace(resolution, steps=MOST_STEPS, reversible=False)


def guess_for_search(
    problem: Problem, tau: Real | None = None, *, limit: Real | None = None, roomy: bool = False
) -> Resolution:
    """A guess for `optimize`, over these intervals or all. A `limit` on risk calls for more digits."""
    host, given = on_host(problem), None if tau is None else known(tau)
    if host is None:
        return guess_for(problem, None, None, roomy=True)
    life = host.nominal_life
    resolution = guess(host, life / 10, 0.8 * life)
    if limit is not None:
        modest = resolution.layout != "whole" and (seen := known(limit)) is not None and seen >= _SMALL_RISK
        nodes = resolution.nodes if modest else round(1.4 * resolution.nodes)
        resolution = dataclasses.replace(resolution, nodes=nodes, surprise=resolution.surprise + 6)
    steps = steps_needed(host, life / MOST_SEARCHED_IN_A_LIFE, resolution.surprise)
    steps = np.minimum(steps, _MOST_SEARCHED_STEPS)
    if given is not None:
        guess(host, given.min(), given.max())  # refuses what is out of reach
        steps = 1.2 * steps_needed(host, given.min(), resolution.surprise)
    sharpness = host.process.exponent * host.steadiness**0.5
    intervals = 13 + (1.2 + 1.2 * np.log(1 + 2 * sharpness)) * sharpness
    sizes = {name: getattr(resolution, name) for name in ("nodes", "points", "times")}
    sizes.update(steps=np.maximum(steps, 2048), intervals=intervals)
    return dataclasses.replace(resolution, **_rounded(roomy, resolution.layout, **sizes))


def finer(resolution: Resolution) -> Resolution | None:
    """The next resolution to try, if there is one."""
    if resolution.nodes >= _LADDERS["nodes"][False][-1]:
        return None
    wanted = resolution.scaled(1.3)
    steps = min(resolution.steps * (2 if resolution.steps > 32 else 1.15), MOST_STEPS)
    sizes = _rounded(
        False, resolution.layout, nodes=wanted.nodes, points=wanted.points, times=wanted.times, steps=steps
    )
    if resolution.layout == "whole" and sizes["nodes"] > _MOST_WHOLE_NODES:
        sizes.update(layout="window", nodes=56, anchors=ANCHORS)
    surprise = min(resolution.surprise + 3, 36)
    return dataclasses.replace(resolution, surprise=surprise, memory=2 * resolution.memory, **sizes)


def adapt(
    run: Callable[[Resolution], tuple[T, Real]], resolution: Resolution, slack: float = 1
) -> tuple[T, Resolution]:
    """Run at finer and finer resolutions until the error that `run` returns is met, or cannot be seen."""
    best: tuple[float, T, Resolution] | None = None
    setbacks, trial = 0, resolution
    while True:
        result, errors = run(trial)
        if (seen := known(errors)) is None or seen.max() <= min(slack * target(), tolerance(trial)):
            return result, trial
        error = float(seen.max())
        setbacks += best is not None and not error < best[0] / 2
        if best is None or error <= best[0]:
            best = error, result, trial
        if setbacks > 1 or (following := finer(trial)) is None:
            break
        trial = following
    if best[0] <= tolerance(best[2]):
        return best[1:]
    advice = "it lies outside the supported range" if is_double() else "try float64 (jax_enable_x64)"
    raise LimitError(
        f"the finest quadrature leaves an error of {best[0]:.1e}, above the limit of"
        f" {tolerance(best[2]):.0e}: {advice}"
    )
