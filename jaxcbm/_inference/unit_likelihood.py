"""One unit's log likelihood under a problem, for programs that differentiate it.

It takes the kernels of a fit's `Objective`, which lays out all units on the host and checks its accuracy
once, at the peak. Here the layout is traced, and every value is checked.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import as_floats, check_problem
from jaxcbm._errors import LimitError
from jaxcbm._inference import filtering
from jaxcbm._inference.filtering import FAR, REFINEMENTS, FilterSizes, check_refinement, filtered
from jaxcbm._inference.fourier import NARROW_BAND, by_fourier, points_for_alike
from jaxcbm._inference.likelihood import kalman, of_shots, without_noise
from jaxcbm._inference.paces import Estimate, PaceNodes, settled_mean
from jaxcbm._inference.predict.unit import clock_step, spread_of
from jaxcbm._inference.steps import Steps
from jaxcbm._inference.unit_rows import Given, given_of, require_possible, rows_of
from jaxcbm._model.clock import StandardClock
from jaxcbm._model.problem import Problem
from jaxcbm._model.record import Real, known, on_host
from jaxcbm._numerics.special import is_double
from jaxcbm._runtime.masking import isolated
from jaxcbm._runtime.meshes import with_auto_axes
from jaxcbm._runtime.programs import program
from jaxcbm._runtime.tracing import any_in_batch, is_traced, is_tracing, take

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._model.process import Process

# The most that a coarser rule may differ. The result itself is closer.
TOLERANCE = 1e-3
# The lattices at refinement 1. Each further refinement doubles them.
_LATTICES = (128, 256, 512)
# The mean over the pace may take this share of it.
_PACES_SHARE = 0.3
# A term of the sum is off by up to this many roundings, as float32 shows against float64.
_OPERATIONS = 8
# A reading so many sigmas above 0, and so many times the mean wear, is a freak. From there on, the lattice
# and the filter have been seen to disagree.
_CLEAR, _FREAK = 3.0, 1e3


class _Method(NamedTuple):
    """Which kernels a unit needs, and how fine they are.

    Attributes:
        points: Those of the lattice for ordinary readings, or 0 for a closed form.
        limits: The sizes of the filter, if it is needed in their place.
        spread: Whether units differ in pace.
    """

    kind: type[Process]
    points: int
    limits: FilterSizes | None
    spread: bool


class _Numbers(NamedTuple):
    """All that the likelihood has slopes in, in standard form. `clock` is the median unit's step to a row."""

    steadiness: Array
    sigma: Array
    growth: Array
    spread: Array
    clock: Float[Array, " row"]
    level: Float[Array, " row"]


class _Layout(NamedTuple):
    """The rest of the rows, as in `Steps`. Those that are `used` come first.

    Attributes:
        failure: The level below which the unit has stayed. It may be out of reach.
    """

    used: Bool[Array, " row"]
    shots: Float[Array, " row"]
    side: Float[Array, " row"]
    failure: Array
    is_valid: Bool[Array, ""]


@with_auto_axes
def log_likelihood(
    problem: Problem,
    time: Any,
    value: Any,
    *,
    censored: Any = None,
    failed: Any = None,
    refinement: int | None = None,
) -> Array:
    """The log likelihood of one unit's readings. It runs under `jit`, `vmap` and `grad`.

    Its sum over units is what `fit` maximises. It has derivatives in every number of the problem, and in
    the times and values.

    Args:
        problem: How units wear from 0, and the `noise` of the readings. With a `spread`, the likelihood is
            the mean over the unit's pace.
        time: The unit's age at each reading, in any order. There may be none, or several at one age.
        value: The readings, as wear. NaN marks one that is missing, so that units can share a shape.
        censored: For each reading, -1 if it lay below `value`, 1 if it lay above, and otherwise 0.
        failed: For each reading, whether the unit had failed since the one before. Its value may be missing.
            If this is given, the unit's staying below `d_cm` until then, or until its last reading, counts
            too. If it is left out, or the unit is read past `d_cm`, only the readings count.
        refinement: How fine the quadrature is, from 0 to 3. If it is left out, a plain call refines until
            the error is small, and a call under `jit` or `vmap` takes 1.

    Returns:
        A scalar, whose estimated error is at most 0.001. Under `jit` or `vmap`, or with a `refinement`, what
        would raise an error is NaN. So are its derivatives, unless the loss masks it out with `jnp.where`.

    Raises:
        InputError: If an age or a mark is invalid, a reading follows a failure, or exact readings are
            impossible.
        LimitError: If the finest quadrature is not accurate enough.

    Example:
        >>> blade = cbm.example("blade").problem
        >>> print(f"{cbm.log_likelihood(blade, [10, 20, 26], [6.1, 11.8, 15.2]):.2f}")
        -5.96
    """
    check_problem(problem)
    check_refinement(refinement)
    given = given_of(time, value, censored, failed)
    method_at = partial(_method, problem, given)
    if refinement is None and (seen := on_host((problem, given))) is not None:
        methods = [method_at(each) for each in range(1, len(REFINEMENTS))]
        with jax.core.eval_context():  # under `grad`, the method is found apart from the derivative
            found, method = _refined(*seen, methods)
        if not is_tracing():
            return found
    else:
        method = method_at(1 if refinement is None else refinement)
    return _with_error(method.kind, method[1:], as_floats((problem, given)))[0]


def _method(problem: Problem, given: Given, refinement: int) -> _Method:
    """The quickest kernel that serves whatever the traced numbers may be."""
    kind, noise, spread = type(problem.process), problem.noise, spread_of(problem) is not None
    if given.censored is not None or given.failed is not None or not _is_none(noise.growth):
        return _Method(kind, 0, REFINEMENTS[refinement], spread)
    if kind.gaussian or _is_none(noise.sigma):
        return _Method(kind, 0, None, spread)
    # Traced code cannot tell how many readings see one level, so its lattice allows that all do.
    count = len(given.time) if is_traced(given) else int(np.count_nonzero(~np.isnan(given.value)))
    usual = next((each for each in _LATTICES if each >= points_for_alike(count)), _LATTICES[-1])
    return _Method(kind, usual * 2**refinement // 2, None, spread)


def _is_none(deviation: Real | None) -> bool:
    """Whether a deviation is known to be 0. Its slope is then 0 too."""
    return deviation is None or bool(known(deviation) == 0)


def _refined(problem: Problem, given: Given, methods: list[_Method]) -> tuple[Array, _Method]:
    """The value by the first method that is accurate, and that method."""
    require_possible(problem, given)
    for method in methods:
        value, error = _with_error(method.kind, method[1:], as_floats((problem, given)))
        if np.asarray(error) <= TOLERANCE:
            return value, method
    advice = "the model finds the readings all but impossible, or too many of them see one level"
    raise LimitError(
        f"the finest quadrature leaves an error of {float(error):.1e} in the log likelihood, above the limit "
        f"of {TOLERANCE:.0e}: {advice if is_double() else 'try float64 (jax_enable_x64)'}"
    )


# The process is an argument of its own, so that no program is kept for a user's class.
@program(0, 1)
@isolated(0, 1)
def _with_error(kind: type[Process], sizes: tuple, arguments: tuple[Problem, Given]) -> tuple[Array, Array]:
    """The value, which is NaN where its error is too large, and that error."""
    return _flagged(_Method(kind, *sizes), arguments)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _flagged(method: _Method, arguments: tuple[Problem, Given]) -> tuple[Array, Array]:
    return _estimate(method, arguments, with_slopes=False)[:2]


@_flagged.defjvp
def _(method: _Method, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    """The mean over the pace is a loop of unknown length, so it sums the slopes itself."""
    value, error, slopes = _estimate(method, *primals, with_slopes=True)
    terms = jax.tree.map(lambda slope, change: jnp.sum(slope * change), slopes, *tangents)
    return (value, error), (sum(jax.tree.leaves(terms)), jnp.zeros_like(error))


def _estimate(method: _Method, arguments: tuple[Problem, Given], *, with_slopes: bool) -> Estimate:
    """The value and its slopes in the arguments, which are NaN where the error is too large."""
    standard_form: Any = partial(_standard_form, method)
    if with_slopes:
        (numbers, rest), pull_back, layout = jax.vjp(standard_form, *arguments, has_aux=True)
    else:
        (numbers, rest), layout = standard_form(*arguments)

    def at_pace(normal: Array) -> Estimate:
        kernel = partial(_at_pace, method, layout, normal)
        if not with_slopes:
            return Estimate(*kernel(numbers), None)
        (value, error), slopes = jax.value_and_grad(kernel, has_aux=True)(numbers)
        return Estimate(value, error, slopes)

    if method.spread:
        # An invalid unit would keep a whole batch refining.
        tolerance = jnp.where(layout.is_valid, _PACES_SHARE * TOLERANCE, np.inf)
        found = settled_mean(
            at_pace, *_likely_pace(method, layout, jax.lax.stop_gradient(numbers)), tolerance
        )
    else:
        found = at_pace(jnp.zeros_like(rest))
    value = jnp.where(layout.used[0], found.value, 0) + rest
    error = found.error + _rounding(layout, numbers, value)
    error = jnp.where(layout.is_valid & jnp.isfinite(value + error), error, np.inf)
    flag = jnp.where(error <= TOLERANCE, 1, np.nan)
    slopes = pull_back((found.slopes, jnp.ones_like(rest))) if with_slopes else None
    return Estimate(flag * value, error, jax.tree.map(lambda slope: flag * slope, slopes))


def _standard_form(method: _Method, problem: Problem, given: Given) -> tuple[tuple[_Numbers, Array], _Layout]:
    """The kernels' numbers, the terms of the log likelihood that no pace changes, and the rows' layout."""
    (rows, wrong), noise, count = rows_of(problem, given), problem.noise, len(given.time)
    # A reading of a new unit is all error, and the filter takes a visit's shots one by one.
    is_new = rows.used & (rows.age == 0)
    is_worn = rows.used & ~is_new
    opens = is_worn & (~rows.again | (method.limits is not None))
    visit = jnp.where(is_worn, jnp.cumsum(opens) - 1, count)
    table = jnp.stack([is_worn, opens * rows.age, rows.level, rows.side, rows.failed], axis=1)
    shots, age, level, side, failed = jnp.zeros_like(table).at[visit].add(table, mode="drop").T
    used, shots = shots > 0, jnp.maximum(shots, 1)
    level = level / shots
    sigma = jnp.where(noise.sigma > 0, noise.sigma, 1)  # exact readings have no shots, and none when new
    squares = jnp.where(is_worn, rows.level - level.at[visit].get(mode="clip"), 0) ** 2
    rest = of_shots(jnp.sum(shots - 1), jnp.log(shots).sum(), squares.sum(), sigma**2)
    excess = jnp.where(is_new, -rows.level / sigma, 0)
    rest += jnp.where(is_new, filtering.log_reading(excess, sigma**2, rows.side), 0).sum()

    # Ages are in units of the last, and levels in units of the mean wear by then unless failure counts.
    last = jax.lax.stop_gradient(jnp.where(used[0], age.max(), 1))
    (mean, variance), exponent = problem.process.moments(), problem.process.exponent
    wear = mean * (last if problem.clock is None else problem.clock.at(last)) ** exponent
    unit = jax.lax.stop_gradient(wear) if given.failed is None else problem.d_cm
    before = jnp.append(0, age[:-1])
    step = clock_step(
        StandardClock(problem.clock, exponent, last), before / last, used * (age - before) / last
    )
    zero = jnp.zeros_like(unit)
    numbers = _Numbers(
        steadiness=unit * mean / variance,
        sigma=noise.sigma / unit,
        growth=zero if noise.growth is None else noise.growth,
        spread=zero if problem.spread is None else problem.spread,
        clock=step * wear / unit,
        level=level / unit,
    )
    rest -= jnp.sum(used & (side == 0)) * jnp.log(unit)

    out_of_reach = FAR * (jnp.abs(numbers.level).max() + (wear + variance / mean + noise.sigma) / unit)
    is_valid = problem.is_valid() & (jnp.stack(list(wrong.values())).max() < 0)
    shots = jnp.where(failed > 0, np.inf, shots)
    layout = _Layout(used, shots, side, jnp.where(rows.bounded, 1, out_of_reach), is_valid)
    return (numbers, rest), jax.lax.stop_gradient(layout)


def _steps(layout: _Layout, numbers: _Numbers, pace: Array) -> tuple[Float[Array, "step 1"], Steps]:
    """The clock's steps and the rows, as one lane. Padding is free, and holds ones as in `Lanes`."""
    used, level = layout.used, numbers.level
    increment = jnp.where(used, jnp.diff(level, prepend=0), 1)
    steps = Steps(level, increment, ~used | (np.arange(len(used)) == 0), ~used, layout.shots, None)
    return jax.tree.map(lambda part: part[:, None], (jnp.where(used, pace * numbers.clock, 1), steps))


def _at_pace(method: _Method, layout: _Layout, normal: Array, numbers: _Numbers) -> tuple[Array, Array]:
    """The log likelihood at a log pace of `normal` times the spread, and its change in a coarser rule."""
    kind, steadiness, pace = method.kind, numbers.steadiness, jnp.exp(numbers.spread * normal)
    if method.limits is not None:
        value = _by_filter(kind, layout, numbers, pace, method.limits)
        rough = _by_filter(kind, layout, *jax.lax.stop_gradient((numbers, pace)), method.limits.embedded())
        return value, jnp.abs(value - rough) + _unless_one_path(kind, layout, numbers, pace)
    (clock, steps), zero = _steps(layout, numbers, pace), jnp.zeros_like(pace)
    if kind.gaussian:
        return kalman(steadiness, clock, numbers.sigma, steps).sum(), zero
    exact = without_noise(kind, steadiness, clock, steps).sum()
    if not method.points:
        return exact, zero
    is_noisy = numbers.sigma > 0

    def on_lattice() -> tuple[Array, Array]:
        sigma, bands = jnp.where(is_noisy, numbers.sigma, 1), np.array([1, NARROW_BAND])
        terms, errors = by_fourier(kind, steadiness, clock, sigma, steps, method.points, bands)
        value, rough = terms.sum((0, -1))
        return value, jax.lax.stop_gradient(jnp.abs(value - rough) + errors[:, 0].sum())

    value, error = jax.lax.cond(any_in_batch(is_noisy), on_lattice, lambda: (zero, zero))
    return jnp.where(is_noisy, value, exact), jnp.where(is_noisy, error, 0) + _unless_one_path(
        kind, layout, numbers, pace
    )


def _unless_one_path(kind: type[Process], layout: _Layout, numbers: _Numbers, pace: Array) -> Array:
    """Infinity where a noisy reading is either a freak jump or a freak error, and otherwise 0.

    The nodes lie about one path, so no finer rule would show that they miss the other.
    """
    is_clear = (numbers.sigma > 0) & (layout.side >= 0) & (numbers.level > _CLEAR * numbers.sigma)
    is_freak = is_clear & (numbers.level > _FREAK * pace * numbers.clock.sum())
    return jnp.where(is_freak.any() & kind.monotone, np.inf, 0)


def _by_filter(
    kind: type[Process], layout: _Layout, numbers: _Numbers, pace: Array, sizes: FilterSizes
) -> Array:
    used, has_error = layout.used, layout.shots < np.inf
    track = filtering.Track(
        step=pace * numbers.clock,
        reading=numbers.level,
        sigma=numbers.sigma * has_error,
        growth=numbers.growth * has_error,
        side=layout.side,
        seen=used,
        first=jnp.zeros_like(used).at[0].set(True),
        free=jnp.zeros_like(used),
        failure=jnp.where(used, layout.failure, np.inf).at[0].set(layout.failure),
    )
    state = take(filtered(kind, numbers.steadiness, track, sizes)[0], -1)
    return jnp.where(used[0], filtering.log_likelihood(kind, numbers.steadiness, state, sizes), 0)


def _likely_pace(method: _Method, layout: _Layout, numbers: _Numbers) -> tuple[Array, Array]:
    """A guess at the posterior of the log pace, in deviations of its prior, from a closed form."""
    variance = numbers.sigma**2 + (numbers.growth * numbers.level) ** 2
    is_exact = jnp.all((variance == 0) & (layout.side == 0) & ((numbers.clock > 0) | ~layout.used))

    def guess(log_pace: Array) -> Array:
        clock, steps = _steps(layout, numbers, jnp.exp(log_pace))
        side = None if method.limits is None else layout.side[:, None]
        rows = steps._replace(shots=steps.shots / variance[:, None], side=side)
        exact = without_noise(method.kind, numbers.steadiness, clock, steps)
        return jnp.where(is_exact, exact, kalman(numbers.steadiness, clock, 1.0, rows)).sum()

    paces = PaceNodes(median := jnp.zeros_like(numbers.spread))
    paces.adapt(jax.vmap(guess), median, numbers.spread)
    return paces.posterior(median, numbers.spread)


def _rounding(layout: _Layout, numbers: _Numbers, value: Array) -> Array:
    """The error from rounding the sum, and from rounding each level beside the deviation of its step."""
    variance = numbers.clock / numbers.steadiness + numbers.sigma**2 + (numbers.growth * numbers.level) ** 2
    squares = jnp.where(layout.used & (variance > 0), numbers.level**2 / variance, 0)
    return jnp.finfo(value.dtype).eps * (_OPERATIONS * jnp.abs(value) + jnp.sqrt(squares.sum()))
