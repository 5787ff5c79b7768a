"""A policy's cost rate by Monte Carlo: a check on the engine that uses no quadrature."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.adaptive import AdaptivePolicy
from jaxcbm._model.display import Displayed
from jaxcbm._model.endings import Endings
from jaxcbm._model.exporting import exportable
from jaxcbm._model.policy import AnyPolicy
from jaxcbm._model.problem import Problem
from jaxcbm._model.process import Process
from jaxcbm._model.record import Real, on_host
from jaxcbm._runtime.meshes import with_auto_axes
from jaxcbm._runtime.programs import program
from jaxcbm._runtime.threads import threads
from jaxcbm._solvers import adaptive_cycles, monte_carlo
from jaxcbm._solvers.adaptive_cycles import ClosedLoop, closed_loop
from jaxcbm._solvers.lanes import BATCH, LONGEST_ENDLESS_CYCLE
from jaxcbm._solvers.monte_carlo import SimulationModel, simulation_model

# A CPU core simulates some millions of intervals a second, so past these limits it would seem to hang.
LONGEST_CYCLE = 1e6
MOST_INTERVALS = 1e10
# Each holds one batch in memory.
_MOST_THREADS = 8


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Simulation(Displayed):
    """Averages over simulated cycles: NumPy numbers, or JAX arrays in traced code.

    Attributes:
        cost_rate: The estimated cost per unit of time, as `evaluate` defines it.
        standard_error: The standard error of the cost rate, in its unit. It cannot allow for an ending that
            was too rare to occur.
        length: The mean length of a cycle.
        p_cm: The share of cycles that ended in failure.
        n_imperfect: The mean number of imperfect inspections in a cycle.
        n_perfect: The mean number of perfect inspections in a cycle.
        availability: The share of time in working order.
        counts: How many cycles ended in each way.
        cycles: How many cycles were simulated.
        n_repairs: The mean number of repairs in a cycle. None if the problem has no repair.

    Example:
        >>> result = cbm.simulate(cbm.example("blade").problem, cbm.Policy(5.3, 16, 5), key=0, cycles=1000)
        >>> print(sum(result.counts))
        1000
    """

    cost_rate: Real
    standard_error: Real
    length: Real
    p_cm: Real
    n_imperfect: Real
    n_perfect: Real
    availability: Real
    counts: Endings
    cycles: int = dataclasses.field(metadata={"static": True})
    n_repairs: Real | None = None


@with_auto_axes
def simulate(
    problem: Problem,
    policy: AnyPolicy | AdaptivePolicy,
    *,
    key: Any,
    cycles: int = 100_000,
    progress: Callable[[int], None] | None = None,
) -> Simulation:
    """Estimate a policy's cost rate from random cycles, in batches, so that memory does not grow with them.

    Failures happen at their true times between inspections; there is no time step. Under `jit` and `vmap`,
    input that would otherwise be refused gives NaN.

    Args:
        problem: The unit, its inspections and its costs.
        policy: The `Policy`, `Schedule` or `AdaptivePolicy` to follow.
        key: A `jax.random.key`, or a whole number as its seed. The same key gives the same result.
        cycles: How many units to follow from new to their replacement.
        progress: Called with the number of cycles done so far, unless traced.

    Returns:
        The averages over the cycles, with the standard error of the cost rate.

    Raises:
        InputError: If an argument is invalid, or there are fewer than 2 cycles.
        LimitError: If a long life holds more than 10⁶ inspections, or all cycles more than 10¹⁰. With
            endless repairs or an adaptive policy, if one cycle holds more than 20,000.

    Example:
        >>> blade, policy = cbm.example("blade").problem, cbm.Policy(tau=5.3, d_pm=16, m=5)
        >>> result = cbm.simulate(blade, policy, key=0, cycles=20_000)
        >>> print(abs(result.cost_rate - cbm.cost_rate(blade, policy)) < 4 * result.standard_error)
        True
    """
    if isinstance(cycles, bool) or not isinstance(cycles, numbers.Real) or cycles % 1 or cycles < 2:
        raise InputError(f"cycles must be a whole number, 2 or more, not {cycles!r}")
    key, cycles, process = as_key(key), int(cycles), type(getattr(problem, "process", None))
    model = (
        closed_loop(problem, policy)
        if isinstance(policy, AdaptivePolicy)
        else simulation_model(problem, policy)
    )
    longest, usual = _inspections(model)
    traced = on_host(model) is None or isinstance(key, jax.core.Tracer)
    if on_host(model) is not None:
        _require_within_limits(longest, usual, cycles)
    counts = np.diff(np.append(np.arange(0, cycles, BATCH), cycles))

    if traced:
        sound = problem.is_valid() & policy.is_valid() & (longest <= LONGEST_CYCLE)
        jobs = jnp.arange(len(counts)), counts * sound
        sums = jax.lax.map(lambda job: _batch(process, model, key, *job), jobs)
        return _combined(sums, problem, problem.nominal_life, cycles, jnp)

    def batch(index: int) -> _Sums:
        return jax.device_get(_batch(process, model, key, np.int32(index), np.int32(counts[index])))

    batches = []
    with threads(_MOST_THREADS) as pool:
        for index, found in enumerate(pool.map(batch, range(len(counts)))):
            if found.ending.sum() < counts[index]:
                advice = "; give repairs a finite number" * isinstance(model, SimulationModel)
                cause = "with endless repairs" if advice else "under this policy"
                raise LimitError(
                    f"{cause}, some units outlast {LONGEST_ENDLESS_CYCLE:,} inspections, which is "
                    f"the limit of a simulation{advice}"
                )
            batches.append(found)
            if progress is not None:
                progress(index * BATCH + int(counts[index]))
    sums = jax.tree.map(lambda *parts: np.stack(parts).astype(np.result_type(parts[0], np.int64)), *batches)
    return _combined(sums, problem, np.float64(problem.nominal_life), cycles, np)


def _inspections(model: SimulationModel | ClosedLoop) -> tuple[Real, Real]:
    """Those of a long life and of a usual one. An adaptive policy's are not known in advance."""
    if isinstance(model, ClosedLoop):
        return 1.0, 1.0
    with np.errstate(over="ignore"):
        # Few units outlast the first of these clocks, and the second is about the mean.
        longest = model.life_past(model.most_wear() + 10 / model.steadiness, 5) / model.interval
        return longest, model.life_past(model.most_wear() + 0.5 / model.steadiness, 0.5) / model.interval


def as_key(key: Any) -> jax.Array:
    """A JAX key from a key of either style, or from a seed."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not 0 <= int(key) < 2**32:
            raise InputError(f"a seed must be from 0 to {2**32 - 1}, not {key}")
        return jax.random.key(np.uint32(key))
    if isinstance(key, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise InputError(f"key must be one jax.random.key, or a whole number, not {key!r:.60}")


def _require_within_limits(longest: float, usual: float, cycles: int) -> None:
    if not longest <= LONGEST_CYCLE:
        raise LimitError(
            f"tau is too short to simulate: a long life holds {longest:.2g} inspections, "
            f"and the limit is {LONGEST_CYCLE:.0e}"
        )
    if cycles > MOST_INTERVALS / (usual + 1):
        raise LimitError(
            f"too many cycles: at about {usual + 1:.3g} inspections each, the limit of {MOST_INTERVALS:.0e} "
            f"inspections allows {MOST_INTERVALS / (usual + 1):.2g} cycles"
        )


class _Sums(NamedTuple):
    """Sums over a batch. Squares are taken about the batch's own rate and scaled, for float32's sake."""

    cost: Real
    span: Real
    length: Real
    uptime: Real
    n_imperfect: Real
    n_perfect: Real
    ending: Real
    n_repairs: Real | None
    excess_squared: Real
    excess_by_share: Real
    share_squared: Real


@program(0)
def _batch(process: type[Process], model: Any, key: jax.Array, index: Real, count: Real) -> _Sums:
    simulator: Any = adaptive_cycles if isinstance(model, ClosedLoop) else monte_carlo
    cycles = simulator.simulate_batch(process, model, jax.random.fold_in(key, index), count)
    totals = [None if part is None else part.sum(axis=0) for part in cycles]
    share = cycles.span / cycles.span.sum()
    excess = jnp.where(cycles.cost.sum() > 0, cycles.cost / cycles.cost.sum() - share, 0)
    return _Sums._make([*totals, jnp.sum(excess**2), jnp.sum(excess * share), jnp.sum(share**2)])


def _combined(sums: _Sums, problem: Problem, life: Real, cycles: int, xp: Any) -> Simulation:
    """The ratio estimator, whose variance is that of cost - rate·span over the total span squared."""
    cost, span = sums.cost.sum(), sums.span.sum()
    weight = sums.cost / xp.where(cost > 0, cost, 1)
    shift = weight - sums.span / span
    spread = xp.sum(
        weight**2 * sums.excess_squared
        + 2 * weight * shift * sums.excess_by_share
        + shift**2 * sums.share_squared
    )
    rate, counts = cost / span / life, Endings(*sums.ending.sum(axis=0))
    finished = sum(counts)  # 0 where traced input was unsound, which makes every average NaN
    repairs = 0 if sums.n_repairs is None else sums.n_repairs.sum()
    # A batch that was given up lacks its longest cycles.
    rate, finished = (xp.where(finished == cycles, value, np.nan)[()] for value in (rate, finished))
    return Simulation(
        cost_rate=rate,
        standard_error=rate * xp.sqrt(xp.maximum(spread, 0) * (cycles / (cycles - 1))),
        length=sums.length.sum() * life / finished,
        p_cm=(counts.failed_unseen + counts.failed_after_miss + counts.failed_in_perfect_stage) / finished,
        n_imperfect=sums.n_imperfect.sum() / finished,
        n_perfect=sums.n_perfect.sum() / finished,
        availability=sums.uptime.sum() / sums.length.sum(),
        counts=counts,
        cycles=cycles,
        n_repairs=None if problem.repair is None else repairs / finished,
    )
