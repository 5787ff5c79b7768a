"""Choosing a resolution ahead of traced code, which cannot adapt its own."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcbm._analysis.arguments import as_floats, check_problem, checked_repairs
from jaxcbm._analysis.grid import axes, gridded, guess_for_grid
from jaxcbm._errors import InputError
from jaxcbm._model.record import FINITE, POSITIVE, on_host, require
from jaxcbm._solvers.choice import guess, guess_for_search
from jaxcbm._solvers.paces import sharpness
from jaxcbm._solvers.refinement import adapt

if TYPE_CHECKING:
    from jaxcbm._model.problem import Problem
    from jaxcbm._state.resolution import Resolution

_SWITCHES = (0, 1, 2, 4, 8, 16, 64, 256, np.inf)


def _hardest(batch: Problem) -> list[Problem]:
    """The members of a batch of problems that are extreme in a way that strains the quadrature."""
    leaves, structure = jax.tree.flatten(batch)
    try:
        leaves = [leaf.ravel() for leaf in np.broadcast_arrays(*leaves)]
    except ValueError:
        raise InputError(
            f"the problem's numbers have shapes that do not match: {[x.shape for x in leaves]}"
        ) from None
    batch = jax.tree.unflatten(structure, leaves)
    sigma = np.where(batch.noise.sigma > 0, batch.noise.sigma / batch.d_cm, np.inf)
    traits = sigma, batch.steadiness, batch.nominal_life, batch.standard_clock.steepness(), sharpness(batch)
    chosen = {int(pick(trait)) for trait in traits for pick in (np.argmin, np.argmax)}
    return [jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]) for index in sorted(chosen)]


def choose_resolution(problem: Problem, tau: Any = None, d_pm: Any = None, repairs: Any = None) -> Resolution:
    """A resolution that serves all these intervals and thresholds, with any `m`, to pass into traced code.

    It is tried on their extremes and on values between. Without intervals it is not tried, but taken from
    formulas for the node counts; `optimize` then flags any result that it does not serve.

    Args:
        problem: The problem. Its numbers may be arrays, and the resolution then serves the whole batch.
        tau: The intervals to serve. Leave them out for a resolution that serves `optimize`.
        d_pm: The thresholds to serve. By default, any up to `d_cm`.
        repairs: The most repairs to serve, if the policies have any. It needs `tau` and `d_pm`.

    Returns:
        A hashable `Resolution`.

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
    check_problem(problem, batch=True)
    for name, values, constraint in ("tau", tau, POSITIVE), ("d_pm", d_pm, FINITE):
        for value in jax.tree.leaves(values):
            require(name, value, constraint)
    known = on_host((problem, tau, d_pm))
    if known is None:
        raise InputError("choose_resolution needs known values: call it outside jit and vmap")
    problem = known[0]
    problem, repairs = checked_repairs(problem, repairs)
    if repairs is not None and (tau is None or d_pm is None):
        raise InputError("a resolution for repairs needs the tau and the d_pm that it is to serve")
    if tau is None:
        return guess_for_search(problem, safe=True)
    tau, d_pm = (
        np.concatenate([np.ravel(x) for x in jax.tree.leaves(v)] or [np.zeros(0)]) for v in known[1:]
    )
    if not tau.size:
        raise InputError("tau must hold at least one interval")

    def try_out(resolution: Resolution) -> tuple[None, Any]:
        errors = []
        for member in _hardest(problem):
            thresholds = d_pm if d_pm.size else np.array([0, member.d_cm])
            probes = axes(
                np.geomspace(tau.min(), tau.max(), 4),
                np.linspace(thresholds.min(), thresholds.max(), 7),
                _SWITCHES,
            )
            errors.append(gridded(as_floats(member), *probes, resolution, "exact", False, 1, repairs)[1])
        return None, np.stack(errors)

    with jax.core.eval_context():  # the values are known, even if this is called while a function is traced
        if repairs is not None:
            start = partial(guess_for_grid, problem, tau, "exact", False, repairs=repairs, d_pm=d_pm)
            return adapt(try_out, start)[1]
        return adapt(try_out, partial(guess, problem, tau.min(), tau.max()))[1]
