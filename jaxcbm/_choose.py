"""Choosing a resolution ahead of traced code, which cannot adapt its own."""

from __future__ import annotations

import dataclasses
import warnings
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcbm._analysis.arguments import as_floats, check_problem, checked_repairs
from jaxcbm._analysis.grid import axes, gridded, guess_for_grid
from jaxcbm._errors import InputError
from jaxcbm._model.record import FINITE, POSITIVE, on_host, require
from jaxcbm._optimize.goal import Goal
from jaxcbm._optimize.solver import optimized
from jaxcbm._optimize.space import Ranges
from jaxcbm._runtime.tracing import take
from jaxcbm._solvers.choice import guess, guess_for_search
from jaxcbm._solvers.paces import sharpness
from jaxcbm._solvers.refinement import Refinement, adapt, target

if TYPE_CHECKING:
    from jaxcbm._model.problem import Problem
    from jaxcbm._state.resolution import Resolution

_SWITCHES = (0, 1, 2, 4, 8, 16, 64, 256, np.inf)
# A batch is better split if this share of a sample of so many members could have a quick layout.
_WORTH_A_SPLIT, _SAMPLE = 0.5, 64


def _flat(batch: Problem) -> Problem:
    """A batch on the host, with one axis."""
    leaves, structure = jax.tree.flatten(batch)
    try:
        return jax.tree.unflatten(structure, [leaf.ravel() for leaf in np.broadcast_arrays(*leaves)])
    except ValueError:
        raise InputError(
            f"the problem's numbers have shapes that do not match: {[x.shape for x in leaves]}"
        ) from None


def _hardest(batch: Problem, *more: np.ndarray) -> list[Problem]:
    """The members of a flat batch that are extreme in a way that strains the quadrature, or in `more`."""
    sigma = np.where(batch.noise.sigma > 0, batch.noise.sigma / batch.d_cm, np.inf)
    traits = sigma, batch.steadiness, batch.nominal_life, batch.standard_clock.steepness(), sharpness(batch)
    chosen = {int(pick(trait)) for trait in (*traits, *more) for pick in (np.argmin, np.argmax)}
    return [take(batch, index) for index in sorted(chosen)]


def _for_search(batch: Problem) -> Resolution:
    """That of a plain `optimize`, if it serves the hardest members, and otherwise one that is sure to."""
    costs, ranges, wanted = batch.costs, Ranges.of(None, None, None), np.ones(3, bool)
    # Cheap inspections call for short intervals.
    price = np.minimum(costs.imperfect, costs.perfect) / np.maximum(costs.corrective, 1e-300)
    goals = [Goal(member.replace(repair=None), None, "exact", False) for member in _hardest(batch, price)]
    quick, sure = guess_for_search(batch, padded=True), guess_for_search(batch, safe=True)
    refinement = Refinement(lambda *, safe: sure if safe else quick)
    while (trial := refinement.trial) is not None and trial.may_stall:
        errors = (float(optimized(as_floats(goal), ranges, wanted, trial)[1]) for goal in goals)
        if (error := next((error for error in errors if not error <= target()), None)) is None:
            return dataclasses.replace(trial, fallback=sure)
        refinement.tried(trial, error)
    return sure


def _layout_of(batch: Problem, tau: np.ndarray | None) -> Resolution:
    return guess_for_search(batch) if tau is None else guess(batch, tau.min(), tau.max())


def _parts(batch: Problem, tau: np.ndarray | None) -> list[np.ndarray]:
    """The members of a flat batch that can share their tables, in a part for each layout, and the others."""
    parts: dict[str, list[np.ndarray]] = {}

    def sort(members: np.ndarray) -> None:
        if (guessed := _layout_of(take(batch, members), tau)).shares_tables or len(members) == 1:
            parts.setdefault(guessed.layout, []).append(members)
        else:
            for half in np.array_split(members, 2):
                sort(half)

    sort(np.arange(len(batch.d_cm)))
    return sorted((np.concatenate(runs) for runs in parts.values()), key=len, reverse=True)


def _warn_if_better_split(batch: Problem, tau: np.ndarray | None, chosen: Resolution) -> None:
    if chosen.shares_tables or chosen.layout == "collocation" or (count := len(batch.d_cm)) == 1:
        return
    sample = np.unique(np.linspace(0, count - 1, _SAMPLE).astype(int))
    share = np.mean([_layout_of(take(batch, index), tau).shares_tables for index in sample])
    if share >= _WORTH_A_SPLIT and not _layout_of(batch, tau).shares_tables:
        warnings.warn(
            f"the hardest of these {count:,} problems put all of them on the {chosen.layout!r} layout,"
            f" which is several times slower than the one that about {share:.0%} of them could have;"
            " split_batch gives the parts, each with its own resolution",
            stacklevel=3,
        )


def _for_values(batch: Problem, tau: np.ndarray, d_pm: np.ndarray, repairs: Any) -> Resolution:
    def try_out(resolution: Resolution) -> tuple[None, Any]:
        errors = []
        for member in _hardest(batch):
            thresholds = d_pm if d_pm.size else np.array([0, member.d_cm])
            probes = axes(
                np.geomspace(tau.min(), tau.max(), 4),
                np.linspace(thresholds.min(), thresholds.max(), 7),
                _SWITCHES,
            )
            errors.append(gridded(as_floats(member), *probes, resolution, "exact", False, 1, repairs)[1])
        return None, np.stack(errors)

    start: Any = partial(guess, batch, tau.min(), tau.max())
    if repairs is not None:
        start = partial(guess_for_grid, batch, tau, "exact", False, repairs=repairs, d_pm=d_pm)
    ends: Any = [(float(x.min()), float(x.max())) if x.size else None for x in (tau, d_pm)]
    return dataclasses.replace(adapt(try_out, start)[1], tau=ends[0], d_pm=ends[1])


def _checked(problem: Problem, tau: Any, d_pm: Any, repairs: Any) -> tuple[Problem, Any, np.ndarray, Any]:
    """The arguments, flat and on the host."""
    check_problem(problem, batch=True)
    for name, values, constraint in ("tau", tau, POSITIVE), ("d_pm", d_pm, FINITE):
        for value in jax.tree.leaves(values):
            require(name, value, constraint)
    if (known := on_host((problem, tau, d_pm))) is None:
        raise InputError("choose_resolution needs known values: call it outside jit and vmap")
    problem, repairs = checked_repairs(known[0], repairs)
    if repairs is not None and (tau is None or d_pm is None):
        raise InputError("a resolution for repairs needs the tau and the d_pm that it is to serve")
    intervals, thresholds = (
        np.concatenate([np.ravel(x) for x in jax.tree.leaves(v)] or [np.zeros(0)]) for v in known[1:]
    )
    if tau is not None and not intervals.size:
        raise InputError("tau must hold at least one interval")
    return _flat(problem), None if tau is None else intervals, thresholds, repairs


def _chosen(batch: Problem, tau: np.ndarray | None, d_pm: np.ndarray, repairs: Any) -> Resolution:
    return _for_search(batch) if tau is None else _for_values(batch, tau, d_pm, repairs)


def choose_resolution(problem: Problem, tau: Any = None, d_pm: Any = None, repairs: Any = None) -> Resolution:
    """A resolution that serves all these intervals and thresholds, with any `m`, to pass into traced code.

    It is tried on their extremes and on values between. Without intervals, it is the quickest with which
    `optimize` serves the hardest members of the batch. A warning says when `split_batch` would save time.

    Args:
        problem: The problem. Its numbers may be arrays, and the resolution then serves the whole batch.
        tau: The intervals to serve. Leave them out for a resolution that serves `optimize`.
        d_pm: The thresholds to serve. By default, any up to `d_cm`.
        repairs: The most repairs to serve, if the policies have any. It needs `tau` and `d_pm`.

    Returns:
        A hashable `Resolution`. It keeps the extremes of `tau` and `d_pm`, which bound `refine`.

    Raises:
        InputError: If an argument is invalid or traced.
        LimitError: If no resolution serves these values.

    Example:
        >>> import jax
        >>> problem = cbm.example("example").problem
        >>> resolution = cbm.choose_resolution(problem, tau=[1, 2], d_pm=[5, 8])
        >>> rate = jax.jit(lambda tau: cbm.cost_rate(problem, cbm.Policy(tau, 6.5, 3), resolution=resolution))
        >>> print(f"{rate(1.47):.4f}")
        7.4436
    """
    with jax.core.eval_context():  # the values are known, even if this is called while a function is traced
        arguments = _checked(problem, tau, d_pm, repairs)
        _warn_if_better_split(*arguments[:2], resolution := _chosen(*arguments))
    return resolution


def split_batch(
    problem: Problem, tau: Any = None, d_pm: Any = None, repairs: Any = None
) -> list[tuple[np.ndarray, Resolution]]:
    """A batch of problems in parts, so that a few hard members do not put the rest on a slow layout.

    Args:
        problem: A problem whose numbers are arrays. Its members are numbered as in those arrays, flattened.
        tau: As for `choose_resolution`.
        d_pm: As for `choose_resolution`.
        repairs: As for `choose_resolution`.

    Returns:
        The numbers of each part's members with its resolution, the largest part first. There is only one
        part unless a split pays.

    Raises:
        InputError: If an argument is invalid or traced.
        LimitError: If no resolution serves some part.

    Example:
        >>> import numpy as np
        >>> batch = cbm.example("example").problem.replace({"noise.sigma": np.array([2, 2.2, 2.4])})
        >>> [members.tolist() for members, _ in cbm.split_batch(batch, tau=[1, 2], d_pm=[5, 8])]
        [[0, 1, 2]]
    """
    with jax.core.eval_context():
        batch, *values = _checked(problem, tau, d_pm, repairs)
        parts = _parts(batch, values[0]) if values[2] is None else [np.arange(len(batch.d_cm))]
        return [(members, _chosen(take(batch, members), *values)) for members in parts]
