"""Which layout a problem calls for, and how many nodes of each kind.

A Gauss rule needs a few nodes for each width of the narrowest feature that it must see: an alarm's onset, the
density of the level, or the spread of one step. Each formula is such a ratio of widths. Its constants stand
above it, and were fitted so that the error estimate just meets 1e-7. `python -m benchmarks.calibrate` fits
them again. They decide only how soon an answer comes, and the error estimate decides whether it is given.
"""

from __future__ import annotations

import functools
from types import SimpleNamespace as Constants
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcbm._model.policy import AnyPolicy, Schedule
from jaxcbm._numerics.special import is_double
from jaxcbm._solvers.paces import greatest_age, unit_at
from jaxcbm._state.inspections import noises_in_use
from jaxcbm._state.nystrom import depth
from jaxcbm._state.resolution import Resolution

if TYPE_CHECKING:
    from jaxcbm._model.problem import Problem
    from jaxcbm._model.record import Real

# The most nodes of the layouts that share their tables. Past these, one that does not is quicker.
MOST_NODES = {"whole": 96, "galerkin": 100, "nystrom": 260, "window": 192, "pieces": 192, "collocation": 384}
# The same where the whole layout can serve, since it shares its tables too.
_MOST_BESIDE_WHOLE = 64
# Wear as steady as this has no long tail of steps to pay for, so Nyström's method may begin with more nodes.
_STEADY, _MOST_STEADY_NODES = 100, 600
# Up to this many nodes, gamma wear's whole layout is quicker than Galerkin's method.
_FEW_WHOLE_NODES = 40
# A kink of this order needs no edge of its own, and no more than so many kinks get one.
_SMOOTH_KINK, MOST_EDGES = 8, 8
MOST_IN_A_STATE = 1280
# The finest gauge of the supported range, over d_cm. Alarms reach seven deviations from the threshold, so a
# coarse one sounds them at level 0, and three deviations of the widest span all the levels.
_FINEST_GAUGE, _COARSE_GAUGE, _WIDEST_GAUGE = 1e-3, 0.12, 0.3
# A tail of exp(-24) is a thousandth of the error aimed at in float64. One of exp(-17) is float32's rounding.
_DOUBLE_CUTOFF, SINGLE_CUTOFF = 24.0, 17.0
# A Gauss rule's digits grow in proportion to its nodes, so float32 needs about 17/24 of them.
_SINGLE_SHARE = 0.7
# Rewards cost little beside collocation's matrices, so usual problems are padded to the same sizes.
_PADDED_POINTS, _PADDED_TIMES, _PADDED_GAMMA_TIMES = 96, 24, 12


def usual_cutoff() -> float:
    """The tail cut-off that a first guess has."""
    return _DOUBLE_CUTOFF if is_double() else SINGLE_CUTOFF


def _finest_noise(problem: Problem, policy: AnyPolicy | None) -> Real:
    """The least deviation of a gauge in use, over d_cm. One that acts as the perfect one does not count."""
    noises = noises_in_use(problem, policy)
    sigma: Real = np.inf
    for noise in noises:
        deviation = np.hypot(noise.sigma / problem.d_cm, 0 if noise.growth is None else noise.growth / 2)
        as_perfect = len(noises) == 1 and noise.bias is None
        sigma = np.minimum(sigma, np.where(deviation > 0, deviation, np.inf if as_perfect else 1e-6))
    return sigma


def _noise_read(problem: Problem, policy: AnyPolicy | None) -> Real:
    """The same, or infinity if every inspection is perfect."""
    reads = policy is None or policy.m > 0 or policy.stages is not None
    return _finest_noise(problem, policy) if reads else np.inf


def _rereads(problem: Problem, sigma: Real, in_a_life: Real) -> Real:
    """The alarm sets in over sigma, and more sharply by this much when the same level is read many times."""
    steepness = np.maximum(problem.standard_clock.steepness(), 1)
    return np.log1p(np.minimum(sigma, _WIDEST_GAUGE) * in_a_life * steepness)


# In each set, `other` scales the formula for wear that is not gamma, whose laws are less smooth.
WHOLE = Constants(least=12, base=7, alarm=2.4, steady=30, steadier=8, relief=0.15, other=1.2, other_base=14)


def _whole_nodes(problem: Problem, in_a_life: Real, policy: AnyPolicy | None) -> Real:
    """The nodes span all levels, and must see the alarm set in. Steady wear needs a few less."""
    sigma = _noise_read(problem, policy)
    relief = np.clip(problem.steadiness / WHOLE.steady, 1, WHOLE.steadier) ** -WHOLE.relief
    by_alarm = (WHOLE.alarm + _rereads(problem, sigma, in_a_life)) / sigma * relief
    nodes = np.maximum(WHOLE.base + by_alarm, WHOLE.least)
    return nodes if problem.process.scale_free else WHOLE.other * nodes + WHOLE.other_base


WINDOW = Constants(base=40, reread=6, other=1.3)


def _window_nodes(problem: Problem, in_a_life: Real, policy: AnyPolicy | None) -> Real:
    """The window's width follows sigma, so only the rereads sharpen the alarm within it."""
    nodes = WINDOW.base + WINDOW.reread * _rereads(problem, _noise_read(problem, policy), in_a_life)
    return nodes if problem.process.scale_free else WINDOW.other * nodes


PIECES = Constants(base=18, alarm=8, reread=4, step_base=16, step=8, steady=0.5)


def _pieces_nodes(problem: Problem, in_a_life: Real, policy: AnyPolicy | None) -> Real:
    """The nodes crowd toward each edge, where they must see the alarm set in, and a short step."""
    sigma = _noise_read(problem, policy)
    by_alarm = PIECES.base - PIECES.alarm * np.log(np.clip(sigma, _FINEST_GAUGE, 1))
    by_alarm = by_alarm + PIECES.reread * _rereads(problem, sigma, in_a_life)
    by_step = PIECES.step_base + PIECES.step * in_a_life**0.25
    return np.maximum(by_alarm, by_step) + PIECES.steady * problem.steadiness**0.5


GALERKIN = Constants(base=27, reread=4, alarm=2.2, steady=4.8)


def _galerkin_nodes(problem: Problem, in_a_life: Real, policy: AnyPolicy | None) -> Real:
    """The window's nodes must see each alarm set in, and the density of steady wear."""
    width: Real = 0.0
    for noise in noises_in_use(problem, policy):
        deviation = np.hypot(noise.sigma / problem.d_cm, 0 if noise.growth is None else noise.growth)
        bias = 0 if noise.bias is None else abs(noise.bias) / problem.d_cm
        width = np.maximum(width, np.minimum(2 * (2 * usual_cutoff()) ** 0.5 * deviation + bias, 1))
    sigma = _finest_noise(problem, policy)
    by_rereads = GALERKIN.base + GALERKIN.reread * _rereads(problem, sigma, in_a_life)
    by_alarm = np.maximum(by_rereads, GALERKIN.alarm * width / sigma)
    return np.maximum(by_alarm, GALERKIN.steady * width * problem.steadiness**0.5)


NYSTROM = Constants(least=32, step=2.9)


def _nystrom_nodes(problem: Problem, in_a_life: Real, policy: AnyPolicy | None) -> Real:
    """There are a few to the standard deviation of the shortest step that many units take."""
    clock, steadiness, tau = problem.standard_clock, problem.steadiness, 1 / in_a_life
    late = clock.age_at(1 + 2 / steadiness**0.5)  # two standard deviations past the nominal life
    # A clock that runs in is slowest in the middle of a life.
    later = [clock.step(share * late, tau) for share in (0.25, 0.5, 0.75, 1)]
    step = functools.reduce(np.minimum, later, clock.at(tau))
    width = 1 + depth(problem.process, steadiness, usual_cutoff())
    return np.maximum(NYSTROM.step * width * (steadiness / step) ** 0.5, NYSTROM.least)


def _outlives_nystrom(problem: Problem, tau: Real, nodes: int) -> bool:
    """Whether wear slows down so much that its longest-lived units step between so many nodes unseen.

    Those count down to half the tail cut-off. Gauss's nodes lie π/2 times their mean gap apart in the middle.
    """
    steadiness, cutoff = problem.steadiness, usual_cutoff()
    step = problem.standard_clock.step(greatest_age(problem, cutoff / 2), tau / problem.nominal_life)
    gap = np.pi / 2 * (1 + depth(problem.process, steadiness, cutoff)) / nodes
    return bool(np.all(gap > (step / steadiness) ** 0.5))


COLLOCATION = Constants(
    base=11, alarm=8, alarm_power=0.35, reread=12, step_base=24, step=6, spike=8, other=1.25, steady=6
)


def _collocation_nodes(problem: Problem, in_a_life: Real, policy: AnyPolicy | None) -> Real:
    """Each piece must see an alarm set in, the singularity of a short step, and steady wear's ripples."""
    assert policy is not None
    fitted, reads = COLLOCATION, policy.m > 0 or policy.stages is not None
    sigma = np.clip(_noise_read(problem, policy), _FINEST_GAUGE, 1)
    by_alarm = fitted.base + fitted.alarm * sigma**-fitted.alarm_power
    by_alarm = by_alarm + fitted.reread * reads * _rereads(problem, sigma, in_a_life)
    by_step = fitted.step_base + fitted.step * in_a_life**0.25
    by_step = by_step + fitted.spike * np.log1p(in_a_life / problem.steadiness)
    by_step = by_step if problem.process.scale_free else fitted.other * by_step
    return np.maximum(np.maximum(by_alarm, by_step), fitted.base + fitted.steady * problem.steadiness**0.5)


# Each layout's nodes, for a problem without a spread and so many inspections in its nominal life.
NODES = {
    "whole": _whole_nodes,
    "window": _window_nodes,
    "pieces": _pieces_nodes,
    "galerkin": _galerkin_nodes,
    "nystrom": _nystrom_nodes,
    "collocation": _collocation_nodes,
}

TIMES = Constants(base=3.8, span=1.6, other_base=12.5, other_span=2.1, widest=12.5, repair=1.3)
# Nearly every life lies within six standard deviations on either side of the mean.
_LIFE_SPAN = 12


def times_needed(problem: Problem, tau: Real, layout: str) -> Real:
    """The time in service turns within a few standard deviations of the life, of which tau spans `span`."""
    deviations = problem.steadiness**0.5
    span = np.maximum(problem.standard_clock.steepness(), 1) * tau / problem.nominal_life * deviations
    if layout == "collocation":  # repaired units start from any level, so their lives span a whole one more
        span = TIMES.repair * np.minimum(span, _LIFE_SPAN + deviations)
    else:
        span = np.minimum(span, TIMES.widest)
    if problem.process.scale_free:
        return TIMES.base + TIMES.span * span
    return TIMES.other_base + TIMES.other_span * span


POINTS = Constants(base=24, steady=10, node=2.4, wiener_steady=8, wiener_node=1.5)


def points_needed(problem: Problem, nodes: Real, layout: str) -> Real:
    """The points must see steady wear's density, and integrate it against the state's polynomials."""
    monotone = problem.process.monotone
    # Where no reward is cut at the threshold, a whole integral needs fewer points than a part.
    points = POINTS.base + (POINTS.steady if monotone else POINTS.wiener_steady) * problem.steadiness**0.5
    if layout in ("nystrom", "collocation"):
        return points
    return np.maximum(points, (POINTS.node if monotone else POINTS.wiener_node) * np.max(nodes))


PACES = Constants(slow=1.2, slower=3, fast=2)


def extreme_units(problem: Problem) -> tuple[Problem, Problem]:
    """The slow unit whose short steps set the nodes, and the fast one whose long steps set the times.

    They lie some standard deviations from the median. Units further out are so rare as to need fewer digits.
    """
    spread = 0 if problem.spread is None else problem.spread
    return unit_at(problem, -PACES.slow - PACES.slower * spread), unit_at(problem, PACES.fast)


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


def _bridge(problem: Problem, in_a_life: Real, policy: AnyPolicy | None, digits: float) -> tuple[Any, Real]:
    """The cheapest of the bridge's layouts that can hold the policy, and its nodes."""
    whole = _whole_nodes(problem, in_a_life, policy)
    layout: Any = "whole" if np.max(whole) * digits <= MOST_NODES["whole"] else "window"
    layout = Resolution(layout).for_policy(problem, policy).layout
    return layout, whole if layout == "whole" else NODES[layout](problem, in_a_life, policy)


def _layout(
    problem: Problem,
    shortest: Real,
    longest: Real,
    policy: AnyPolicy | None,
    digits: float,
    safe: bool,
    thresholds: int,
) -> tuple[Any, Real]:
    """The quickest layout that is likely to serve or, if `safe`, that is sure to; and its nodes."""
    in_a_life = problem.nominal_life / shortest
    if policy is not None and policy.repairs is not None:
        return "collocation", _collocation_nodes(problem, in_a_life, policy)
    process, bridge = problem.process, _bridge(problem, in_a_life, policy, digits)
    if safe:
        return bridge
    if process.gaussian:
        layout = "nystrom"
    elif process.monotone and not isinstance(policy, Schedule):
        # A policy that never reads the gauge runs as one that does, so that they share a compilation.
        usual = _bridge(problem, in_a_life, None if policy is None else policy.replace(m=1), digits)
        # A coarse gauge sounds alarms at level 0, where the density after a short step is singular.
        first_shape = problem.steadiness * problem.standard_clock.at(1 / in_a_life)
        spiked = (first_shape < 1) & (_finest_noise(problem, policy) > _COARSE_GAUGE)
        if usual[0] == "whole" and (
            np.any(spiked) or (process.scale_free and np.max(usual[1]) <= _FEW_WHOLE_NODES)
        ):
            return usual
        layout = "galerkin"
    else:
        return bridge
    nodes = NODES[layout](problem, in_a_life, policy)
    most = _MOST_BESIDE_WHOLE if bridge[0] == "whole" else MOST_NODES[layout]
    if layout == "nystrom" and np.min(problem.steadiness) >= _STEADY:
        most = _MOST_STEADY_NODES
    elif layout == "nystrom" and _outlives_nystrom(problem, longest, most):
        return bridge
    if layout == "nystrom":  # its time grows as the square of its nodes, and the bridge's as the thresholds
        most = max(most, min(MOST_NODES[layout] * thresholds**0.5, MOST_IN_A_STATE))
    return (layout, nodes) if np.max(nodes) * digits <= most else bridge


def sizes_needed(
    problem: Problem,
    shortest: Real,
    longest: Real,
    policy: AnyPolicy | None,
    *,
    safe: bool,
    thresholds: int = 1,
) -> tuple[Any, dict[str, Real]]:
    """The layout for intervals between two lengths, with its unrounded `nodes`, `points` and `times`."""
    digits = 1.0 if is_double() else _SINGLE_SHARE
    slow, fast = extreme_units(problem)
    layout, nodes = _layout(slow, shortest, longest, policy, digits, safe, thresholds)
    times, points = times_needed(fast, longest, layout), points_needed(problem, nodes, layout)
    if layout == "collocation":
        times = np.maximum(times, _PADDED_GAMMA_TIMES if problem.process.scale_free else _PADDED_TIMES)
        points = np.maximum(points, _PADDED_POINTS)
    return layout, {"nodes": nodes * digits, "points": points * digits, "times": times * digits}
