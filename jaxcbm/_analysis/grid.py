"""The cost rates of a whole (tau, d_pm, m) grid."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import as_floats, check_problem, checked_repairs
from jaxcbm._analysis.convolved import convolution, rows_needed
from jaxcbm._analysis.interpolated import interpolation, rows_to_interpolate
from jaxcbm._errors import LimitError
from jaxcbm._model.policy import Policy
from jaxcbm._model.record import COUNT, FINITE, POSITIVE, Real, as_vector, known, on_host, require
from jaxcbm._numerics.devices import elements_at_once
from jaxcbm._numerics.loops import by_chunks
from jaxcbm._runtime.masking import isolated, nan_unless
from jaxcbm._runtime.programs import program
from jaxcbm._runtime.tracing import is_traced
from jaxcbm._solvers.choice import as_given, guess_for, open_ended
from jaxcbm._solvers.estimate import error_estimate, flagged, solve, tolerance
from jaxcbm._solvers.refinement import adapt, can_adapt, target
from jaxcbm._solvers.reuse import reused
from jaxcbm._state.layouts import chunk_sizes
from jaxcbm._state.resolution import Resolution

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.problem import Problem
    from jaxcbm._solvers.cycle import Cycle

T = TypeVar("T")
MOST_POLICIES = 2**30
# The estimate is the lower-order rule's error, which is at least four times the full rule's.
_SLACK = 3
# A grid with no more pairs of an interval and a threshold runs far more quickly than it compiles.
_FEW_PAIRS = 512
# On a slow layout, so many pairs take as long as compiling: for wear that can fall, and for wear that cannot.
_WORTH_A_PROGRAM = 16, 512


def over_tiles(
    function: Callable[[Array, Array], T],
    tau: Array,
    d_pm: Array,
    switches: int,
    resolution: Resolution,
    multiple: int = 1,
) -> T:
    """A function of some intervals and some thresholds over all their pairs, in tiles that bound the memory.

    Its results have these two as their first axes. A tile's intervals number a `multiple`, if they can.
    """
    intervals, thresholds = chunk_sizes(len(d_pm), switches, resolution)

    def rows(tau: Array) -> T:
        return by_chunks(partial(function, tau), d_pm, thresholds, axis=1)

    return by_chunks(rows, tau, max(intervals // multiple, 1) * multiple)


def _sharing(problem: Problem, tau: Any) -> int:
    """How many consecutive intervals are so close that the quadrature errs alike on them.

    Their ages at failure then differ by less than half the standard deviation of the life.
    """
    host, tau = on_host(problem), known(tau)
    if host is None or tau is None or len(tau) < 32:
        return 1
    step = abs(np.diff(np.log(tau))).max() * max(host.standard_clock.steepness() * host.steadiness**0.5, 4)
    return next((count for count in (8, 4, 2) if count * step <= 0.5), 1)


@program(4, 5, 6, 7, 8)
@isolated(4, 5, 6, 7, 8)
def _gridded(
    problem: Problem,
    tau: Array,
    d_pm: Array,
    m: Array,
    resolution: Resolution,
    method: str,
    confirm: bool,
    sharing: int,
    rows: int,
    repairs: Array | None,
) -> tuple[Float[Array, "tau d_pm m"], Float[Array, ""]]:
    """Each run of `sharing` intervals has one lower-order rule.

    With `rows`, only so many intervals are solved. The grid is their convolution if units differ, and
    otherwise their interpolant.
    """
    resolution = resolution.for_policy(problem, Policy(1, 1, 1, confirm=confirm, repairs=repairs))
    # Policies share their sums, so a value that is not allowed is flagged, and a harmless one is solved.
    allowed = POSITIVE.holds(tau), FINITE.holds(d_pm), COUNT.holds(m)
    life = jax.lax.stop_gradient(problem.nominal_life)
    tau, d_pm, m = (jnp.where(*each) for each in zip(allowed, (tau, d_pm, m), (life, 0, 0), strict=True))

    def over_pairs(function: Callable[..., T], tau: Array, d_pm: Array, *values: Any) -> T:
        def at(tau: Array, d_pm: Array, *values: Any) -> T:
            return function(Policy(tau, d_pm, math.inf, confirm=confirm, repairs=repairs), *values)

        each = (0,) * len(values)
        return jax.vmap(jax.vmap(at, (None, 0, *each)), (0, None, *each))(tau, d_pm, *values)

    def conclude(policy: Policy, cycle: Cycle, rough: Cycle) -> tuple[Array, Array]:
        error = error_estimate(problem, policy, resolution, m, cycle, rough).error(problem)
        return flagged(jnp.maximum(cycle.cost_rate(problem), 0), error, resolution), error.max()

    def tile(tau: Array, d_pm: Array) -> tuple[Array, Array]:
        cycles = over_pairs(lambda policy: solve(problem, policy, resolution, method, m), tau, d_pm)
        run = np.arange(len(tau)) // sharing
        middle = np.minimum(np.unique(run) * sharing + sharing // 2, len(tau) - 1)
        held, *probes = jax.lax.stop_gradient((problem, tau[middle], d_pm))
        rough = over_pairs(lambda policy: solve(held, policy, resolution.lower_order(), method, m), *probes)
        if sharing > 1:
            rough = jax.tree.map(lambda fine, rough: fine + (rough - fine[middle])[run], cycles, rough)
        return over_pairs(conclude, tau, d_pm, cycles, rough)

    def on_lattice(
        problem: Problem, d_pm: Array, rows: int, resolution: Resolution
    ) -> Callable[[Array], Cycle]:
        if problem.spread is None:
            intervals, weighted = interpolation(tau, rows)
        else:
            intervals, weighted = convolution(problem, tau, rows, resolution)
        median = problem.replace(spread=None)
        solved = partial(over_pairs, lambda policy: solve(median, policy, resolution, method, m))
        return partial(weighted, over_tiles(solved, intervals, d_pm, len(m), resolution))

    def from_rows(d_pm: Array) -> tuple[Array, Array]:
        fine = on_lattice(problem, d_pm, rows, resolution)
        rough = on_lattice(*jax.lax.stop_gradient((problem, d_pm)), rows * 5 // 6, resolution.lower_order())

        def some(tau: Array) -> tuple[Array, Array]:
            return over_pairs(conclude, tau, d_pm, fine(tau), rough(tau))

        return by_chunks(some, tau, rows)

    if rows:
        # A chunk of thresholds holds its rows' cycles, of some eight numbers each, and all its own rates.
        each = max(rows, len(tau) // 8) * len(m)
        rates, errors = by_chunks(from_rows, d_pm, max(elements_at_once() // each, 1), axis=1)
    else:
        rates, errors = over_tiles(tile, tau, d_pm, len(m), resolution, sharing)
    is_allowed = allowed[0][:, None, None] & allowed[1][:, None] & allowed[2]
    return nan_unless(is_allowed, rates), jnp.where(is_allowed.all(), errors.max(), jnp.inf)


def gridded(
    problem: Problem,
    tau: Array,
    d_pm: Array,
    m: Array,
    resolution: Resolution,
    method: str,
    confirm: bool,
    sharing: int,
    repairs: Array | None = None,
    rows: int = 0,
) -> tuple[Float[Array, "tau d_pm m"], Float[Array, ""]]:
    """The grid at a fixed resolution, and its largest error.

    So many intervals share an estimate, unless the grid is interpolated between `rows` or is a convolution.
    """
    rows = rows or (rows_needed(problem, tau, resolution) if method == "exact" else 0)
    return _gridded(problem, tau, d_pm, m, resolution, method, confirm, 1 if rows else sharing, rows, repairs)


def axes(tau: Any, d_pm: Any, m: Any) -> tuple[Array, Array, Array]:
    """The three axes of a grid, checked."""
    vectors = []
    for name, values, constraint in ("tau", tau, POSITIVE), ("d_pm", d_pm, FINITE), ("m", m, COUNT):
        vectors.append(as_vector(name, values))
        require(name, vectors[-1], constraint)
    return as_floats(tuple(vectors))


def guess_for_grid(
    problem: Problem,
    tau: Any,
    method: str,
    confirm: bool,
    *,
    safe: bool,
    repairs: Any = None,
    d_pm: Any = None,
    thresholds: int = 1,
) -> Resolution:
    """The first resolution to try for a grid with these intervals. With `repairs`, thresholds count."""
    intervals = known(tau)
    if repairs is not None:
        # The lowest threshold above 0 has the most kinks.
        xp = np if on_host((tau, d_pm)) is not None else jnp
        lowest = xp.min(xp.where(d_pm > 0, d_pm, d_pm.max()))
        return guess_for(problem, Policy(tau.min(), lowest, 1, repairs=repairs), tau, padded=False)
    like = Policy(intervals.min(), 0, 1, confirm=True) if confirm and intervals is not None else None
    return guess_for(problem, like, tau, padded=False, safe=safe or method != "exact", thresholds=thresholds)


def _are_quick(guess: Callable[[Any], Resolution], tau: np.ndarray) -> np.ndarray:
    """Which intervals are long enough for the thresholds to share their tables."""
    rising = np.sort(tau)
    slow = bisect.bisect(range(len(tau)), False, key=lambda first: guess(rising[first:]).shares_tables)
    return tau >= np.append(rising, np.inf)[slow]


def _adapted(
    problem: Problem, tau: Array, d_pm: Array, m: Array, method: str, confirm: bool, repairs: Array | None
) -> Float[Array, "tau d_pm m"]:
    """The grid at a resolution that is found by trial."""
    arguments, pairs = (problem, tau, d_pm, m), len(tau) * len(d_pm)
    is_plain = method == "exact" and repairs is None and can_adapt() and not is_traced(arguments)

    def guess(tau: Any = tau, thresholds: int = len(d_pm), *, safe: bool = False) -> Resolution:
        how: dict[str, Any] = {"safe": safe, "repairs": repairs, "d_pm": d_pm, "thresholds": thresholds}
        start = guess_for_grid(problem, tau, method, confirm, **how)
        return open_ended(start) if start.blocks[1] > 1 and not is_traced(arguments) else start

    # A few short intervals must not put all the others on a slow layout, or on very many nodes.
    for thresholds in (1, len(d_pm)) if is_plain else ():
        if (first := guess(tau, thresholds)).shares_tables:
            break
        is_quick = _are_quick(partial(guess, thresholds=thresholds), np.asarray(tau))
        if is_quick.sum() * len(d_pm) >= _WORTH_A_PROGRAM[problem.process.monotone]:
            parts = np.flatnonzero(is_quick), np.flatnonzero(~is_quick)
            rates = [_adapted(problem, tau[part], d_pm, m, method, confirm, repairs) for part in parts]
            return jax.device_put(np.concatenate(rates)[np.argsort(np.concatenate(parts))])

    def run(resolution: Resolution) -> tuple[Array, Array]:
        rows = rows_to_interpolate(problem, tau, resolution, first) if is_plain else 0
        if is_plain and not rows and resolution.shares_tables and pairs <= _FEW_PAIRS:
            call = jax.tree.structure(problem), tau.dtype, confirm, *map(len, arguments[1:])
            if (larger := reused(call, resolution)) != resolution:  # it has nothing that suits one problem
                return gridded(*arguments, larger, method, confirm, 1)
        return gridded(*arguments, resolution, method, confirm, _sharing(problem, tau), repairs, rows)

    return adapt(
        run,
        lambda *, safe: first if is_plain and not safe else guess(safe=safe),
        subject=((method, confirm), arguments, repairs),
        aim=min(_SLACK * target(), tolerance(Resolution())),
    )[0]


def grid(
    problem: Problem,
    tau: Any,
    d_pm: Any,
    m: Any,
    *,
    method: str = "exact",
    resolution: Resolution | None = None,
    confirm: bool = False,
    repairs: Real | None = None,
) -> Float[Array, "tau d_pm m"]:
    """The cost rate of every combination of these intervals, thresholds and numbers of imperfect inspections.

    It is one compiled computation, which shares its work across thresholds and across `m`, and needs little
    more memory than its result. Accuracy and flags are as for `evaluate`.

    Args:
        problem: The unit, its inspections and its costs.
        tau: The intervals between inspections.
        d_pm: The thresholds for a preventive replacement.
        m: The numbers of imperfect inspections, where 0 is S0 and `math.inf` is SA.
        method: `"exact"`, or the paper's approximate `"pairwise"` chain.
        resolution: A fixed quadrature from `choose_resolution`. Without one, the quadrature adapts.
        confirm: Whether an alarm from an imperfect inspection calls a perfect one, which decides.
        repairs: How many alarms of a cycle get the problem's repair, in every policy of the grid.

    Returns:
        The cost rates, of shape `(len(tau), len(d_pm), len(m))`.

    Raises:
        InputError: If an argument is invalid.
        LimitError: If there are more than 2³⁰ policies, or some lie outside the supported range.

    Example:
        >>> rates = cbm.grid(cbm.example("example").problem, tau=[1.5, 2], d_pm=[6, 6.5, 7], m=[0, 3])
        >>> print(rates.shape, f"{rates.min():.3f}")
        (2, 3, 2) 7.445
    """
    check_problem(problem, method, resolution)
    tau, d_pm, m = axes(tau, d_pm, m)
    if (size := len(tau) * len(d_pm) * len(m)) > MOST_POLICIES:
        raise LimitError(f"the grid has {size:,} policies, and the limit is {MOST_POLICIES:,}: split it")
    problem, repairs = checked_repairs(problem, repairs)
    if resolution is None:
        return _adapted(as_floats(problem), tau, d_pm, m, method, bool(confirm), repairs)
    settings = method, bool(confirm), _sharing(problem, tau)
    resolution = as_given(resolution, repairs, method == "exact")
    return gridded(as_floats(problem), tau, d_pm, m, resolution, *settings, repairs)[0]
