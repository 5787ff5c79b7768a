"""Which layout a problem calls for, and how many nodes of each kind.

A Gauss rule needs a few nodes for each width of the narrowest feature that it must see: an alarm's onset, the
density of the level, or the spread of one step. Each formula is such a ratio of widths, with a factor that
was fitted for seven digits. `python -m benchmarks.calibrate` measures the factors again. They decide only how
soon an answer comes, and the error estimate decides whether it is given.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcbm._model.policy import AnyPolicy, Schedule
from jaxcbm._numerics.special import is_double
from jaxcbm._solvers.paces import unit_at
from jaxcbm._state.inspections import noises_in_use
from jaxcbm._state.nystrom import depth
from jaxcbm._state.resolution import Resolution

if TYPE_CHECKING:
    from jaxcbm._model.problem import Problem
    from jaxcbm._model.record import Real

# The most nodes of the layouts that share their tables. Past these, one that does not is quicker.
MOST_NODES = {"whole": 96, "galerkin": 100, "nystrom": 260, "window": 192, "pieces": 192, "collocation": 384}
# Wear as steady as this has no long tail of steps to pay for, so Nyström's method may begin with more nodes.
_STEADY, _MOST_STEADY_NODES = 100, 600
# Up to this many nodes, gamma wear's whole layout is quicker than Galerkin's method.
_FEW_WHOLE_NODES = 40
# A kink of this order needs no edge of its own, and no more than so many kinks get one.
_SMOOTH_KINK, MOST_EDGES = 8, 8
MOST_IN_A_STATE = 1280


def usual_cutoff() -> float:
    """The tail cut-off that a first guess has."""
    return 24.0 if is_double() else 17.0


def _finest_noise(problem: Problem, policy: AnyPolicy | None) -> Real:
    """The least deviation of a gauge in use, over d_cm. One that acts as the perfect one does not count."""
    noises = noises_in_use(problem, policy)
    sigma: Real = np.inf
    for noise in noises:
        deviation = np.hypot(noise.sigma / problem.d_cm, 0 if noise.growth is None else noise.growth / 2)
        as_perfect = len(noises) == 1 and noise.bias is None
        sigma = np.minimum(sigma, np.where(deviation > 0, deviation, np.inf if as_perfect else 1e-6))
    return sigma


def _rereads(problem: Problem, sigma: Real, in_a_life: Real) -> Real:
    """The alarm sets in over sigma, and more sharply by this much when the same level is read many times."""
    return np.log1p(np.minimum(sigma, 0.3) * in_a_life * np.maximum(problem.standard_clock.steepness(), 1))


def _bridge_nodes(
    problem: Problem, in_a_life: Real, policy: AnyPolicy | None, digits: float
) -> tuple[Any, Real]:
    """The cheapest of the bridge's layouts that can hold the policy, and its nodes."""
    steadiness, reads = problem.steadiness, policy is None or policy.m > 0 or policy.stages is not None
    sigma = _finest_noise(problem, policy) if reads else np.inf
    rereads = _rereads(problem, sigma, in_a_life)
    whole = np.maximum(7 + (2.4 + rereads) / sigma * np.clip(steadiness / 30, 1, 8) ** -0.15, 12)
    window = 40 + 6 * rereads
    if not problem.process.scale_free:
        whole, window = 1.2 * whole + 14, 1.3 * window
    layout, nodes = ("whole", whole) if np.max(whole) * digits <= MOST_NODES["whole"] else ("window", window)
    if Resolution(layout).for_policy(problem, policy).layout != "pieces":  # type: ignore[arg-type]
        return layout, nodes
    at_edges = np.maximum(18 - 8 * np.log(np.clip(sigma, 1e-3, 1)) + 4 * rereads, 16 + 8 * in_a_life**0.25)
    return "pieces", at_edges + 0.5 * steadiness**0.5


def _galerkin_nodes(problem: Problem, in_a_life: Real, policy: AnyPolicy | None, cutoff: float) -> Real:
    """The window's nodes must see each alarm set in, and the density of steady wear."""
    width: Real = 0.0
    for noise in noises_in_use(problem, policy):
        deviation = np.hypot(noise.sigma / problem.d_cm, 0 if noise.growth is None else noise.growth)
        bias = 0 if noise.bias is None else abs(noise.bias) / problem.d_cm
        width = np.maximum(width, np.minimum(2 * (2 * cutoff) ** 0.5 * deviation + bias, 1))
    sigma = _finest_noise(problem, policy)
    by_alarm = np.maximum(27 + 4 * _rereads(problem, sigma, in_a_life), 2.2 * width / sigma)
    return np.maximum(by_alarm, 4.8 * width * problem.steadiness**0.5)


def _nystrom_nodes(problem: Problem, in_a_life: Real, cutoff: float) -> Real:
    """There are three to the standard deviation of the shortest step that many units take."""
    clock, steadiness, tau = problem.standard_clock, problem.steadiness, 1 / in_a_life
    late = clock.age_at(1 + 2 / steadiness**0.5)
    # A clock that runs in is slowest in the middle of a life.
    later = [clock.step(share * late, tau) for share in (0.25, 0.5, 0.75, 1)]
    step = functools.reduce(np.minimum, later, clock.at(tau))
    return np.maximum(2.9 * (1 + depth(problem.process, steadiness, cutoff)) * (steadiness / step) ** 0.5, 32)


def _collocation_nodes(problem: Problem, in_a_life: Real, policy: AnyPolicy) -> Real:
    """Each piece must see an alarm set in, the singularity of a short step, and steady wear's ripples."""
    reads = policy.m > 0 or policy.stages is not None
    sigma = np.clip(_finest_noise(problem, policy) if reads else 1, 1e-3, 1)
    by_alarm = 11 + 8 * sigma**-0.35 + 12 * reads * _rereads(problem, sigma, in_a_life)
    by_step = 24 + 6 * in_a_life**0.25 + 8 * np.log1p(in_a_life / problem.steadiness)
    by_step = by_step if problem.process.scale_free else 1.25 * by_step
    return np.maximum(np.maximum(by_alarm, by_step), 11 + 6 * problem.steadiness**0.5)


def edges_needed(problem: Problem, tau: Real, policy: AnyPolicy) -> int:
    """How many of the levels that repairs take to a threshold need an edge. Each is a smoother kink."""
    assert problem.repair is not None and policy.repairs is not None
    shape = np.min(problem.steadiness * problem.standard_clock.at(tau / problem.nominal_life))
    rough = min(np.ceil(_SMOOTH_KINK / shape), MOST_EDGES) if problem.process.monotone else 2
    noises = noises_in_use(problem, policy)
    lowest = np.min(policy.d_pm) - max(np.max(np.maximum(noise.bias or 0, 0)) for noise in noises)
    lowest, remains = np.min(lowest / problem.d_cm), np.max(1 - problem.repair.effect)
    inside = np.log(lowest) // np.log(remains) if 0 < lowest < remains < 1 else 0
    listed = len(policy.times) - 1 if isinstance(policy, Schedule) and np.ptp(policy.d_pm) else 0
    return int(min(max(min(inside, policy.repairs), listed), max(rough, 1)))


def _layout(
    problem: Problem, in_a_life: Real, policy: AnyPolicy | None, digits: float, cutoff: float, safe: bool
) -> tuple[Any, Real]:
    """The quickest layout that is likely to serve or, if `safe`, that is sure to; and its nodes."""
    if policy is not None and policy.repairs is not None:
        return "collocation", _collocation_nodes(problem, in_a_life, policy)
    process, bridge = problem.process, _bridge_nodes(problem, in_a_life, policy, digits)
    if safe:
        return bridge
    if process.gaussian:
        layout, nodes = "nystrom", _nystrom_nodes(problem, in_a_life, cutoff)
    elif process.monotone and not isinstance(policy, Schedule):
        # A policy that never reads the gauge runs as one that does, so that they share a compilation.
        usual = _bridge_nodes(problem, in_a_life, None if policy is None else policy.replace(m=1), digits)
        # A coarse gauge sounds alarms at level 0, where the density after a short step is singular.
        first_shape = problem.steadiness * problem.standard_clock.at(1 / in_a_life)
        spiked = (first_shape < 1) & (_finest_noise(problem, policy) > 0.12)
        if usual[0] == "whole" and (
            np.any(spiked) or (process.scale_free and np.max(usual[1]) <= _FEW_WHOLE_NODES)
        ):
            return usual
        layout, nodes = "galerkin", _galerkin_nodes(problem, in_a_life, policy, cutoff)
    else:
        return bridge
    most = min(MOST_NODES[layout], 64) if bridge[0] == "whole" else MOST_NODES[layout]
    if layout == "nystrom" and np.min(problem.steadiness) >= _STEADY:
        most = _MOST_STEADY_NODES
    return (layout, nodes) if np.max(nodes) * digits <= most else bridge


def sizes_needed(
    problem: Problem, shortest: Real, longest: Real, policy: AnyPolicy | None, *, safe: bool
) -> tuple[Any, dict[str, Real]]:
    """The layout for intervals between two lengths, with its unrounded `nodes`, `points` and `times`."""
    process, steadiness = problem.process, problem.steadiness
    digits = 1.0 if is_double() else 0.7
    # Slow units take short steps, and fast ones long. The rarer they are, the fewer digits they need.
    slow, fast = (
        unit_at(problem, -1.2 - 3 * (0 if problem.spread is None else problem.spread)),
        unit_at(problem, 2),
    )
    layout, nodes = _layout(slow, slow.nominal_life / shortest, policy, digits, usual_cutoff(), safe)
    # The time in service turns within a few standard deviations of the life, of which an interval spans:
    span = np.maximum(fast.standard_clock.steepness(), 1) * longest / fast.nominal_life * steadiness**0.5
    span = np.minimum(span, 12.5) if layout != "collocation" else 1.3 * np.minimum(span, 12 + steadiness**0.5)
    times = 3.8 + 1.6 * span if process.scale_free else 12.5 + 2.1 * span
    # Where no reward is cut, a whole integral needs fewer nodes than a part.
    points = 24 + (10 if process.monotone else 8) * steadiness**0.5
    if (
        layout == "collocation"
    ):  # rewards cost little beside its matrices, so usual problems share their sizes
        times, points = np.maximum(times, 12 if process.scale_free else 24), np.maximum(points, 96)
    elif layout != "nystrom":
        points = np.maximum(points, (2.4 if process.monotone else 1.5) * np.max(nodes))
    return layout, {"nodes": nodes * digits, "points": points * digits, "times": times * digits}
