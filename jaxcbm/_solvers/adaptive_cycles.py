"""Simulating an adaptive policy as it is really run: it sees readings, and never the level or the pace.

The wear is that of the problem in hand, which need not be the one that the policy was made for.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._model.adaptive import REPLACE, AdaptivePolicy
from jaxcbm._model.moments import Estimate
from jaxcbm._model.policy import Policy
from jaxcbm._model.problem import Problem
from jaxcbm._model.record import on_host
from jaxcbm._runtime.programs import program
from jaxcbm._runtime.tracing import select
from jaxcbm._solvers.lanes import ENDING, LANES, RUNNING, Cycles, cycles_of, run_to_the_end
from jaxcbm._solvers.monte_carlo import SimulationModel, require_problem, simulation_model

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._model.process import Process
    from jaxcbm._model.record import Real

_VISITS = 24


class ClosedLoop(NamedTuple):
    """An adaptive policy, with the simulation model and the scales of the problem that it is run on."""

    model: SimulationModel
    policy: AdaptivePolicy
    life: Real
    d_cm: Real

    def decided(self, estimate: Estimate, age: Array) -> tuple[Array, Array, Array, Estimate]:
        """Whether to repair, the age of the next action and its kind, and the estimate after any repair."""
        decision, estimate = self.policy._decided(estimate, age * self.life)
        return decision.repair, age + decision.wait / self.life, decision.kind, estimate

    def read(self, key: Array, kind: Array, level: Array) -> Array:
        """A reading, as wear."""
        return self.d_cm * self.model.draw_reading(key, kind, level)

    def seen(self, estimate: Estimate, before: Array, age: Array, kind: Array, reading: Array) -> Estimate:
        return self.policy._seen(estimate, before * self.life, age * self.life, kind, reading)


def closed_loop(problem: Problem, policy: AdaptivePolicy) -> ClosedLoop:
    """The pair in standard form. The problem must offer all that the policy's own did."""
    require_problem(problem)
    if len(problem.gauges) != (gauges := len(policy.problem.gauges)):
        raise InputError(f"the policy was made for {gauges} further gauges, not {len(problem.gauges)}")
    if policy.problem.repair is not None and problem.repair is None:
        raise InputError("the policy was made for a problem with a repair, and this one has none")
    repairs = None if policy.problem.repair is None else np.inf
    like = Policy(1, 0, 0, stages=np.zeros(gauges) if gauges else None, repairs=repairs)
    model, problem = simulation_model(problem, like), on_host(problem) or problem
    return ClosedLoop(model, policy, problem.nominal_life, problem.d_cm)


class AdaptiveUnit(NamedTuple):
    """A unit after its n-th wait, which ran from the age `before` to `age` and ended in this `kind`."""

    n: Array
    level: Array
    gap: Array  # to failure, when the wait began
    pace: Array
    before: Array
    age: Array
    kind: Array
    reading: Array
    estimate: Estimate
    n_imperfect: Array
    n_perfect: Array
    paid: Array
    ending: Array
    repairs: Array | None


def _new(model: SimulationModel, zero: Real) -> AdaptiveUnit:
    unit = AdaptiveUnit(*[zero] * len(AdaptiveUnit._fields))
    return unit._replace(estimate=Estimate(zero, zero), repairs=None if model.repairs is None else zero)


def _interval(process: type[Process], loop: ClosedLoop, key: Array, unit: AdaptiveUnit) -> AdaptiveUnit:
    """The policy's decision, the wear during its wait, and what ends that wait."""
    model, perfect = loop.model, len(loop.policy.problem.gauges) + 1
    increment_key, touch_key, reading_key = jax.random.split(key, 3)
    repaired, age, kind, estimate = loop.decided(unit.estimate, unit.age)
    level, paid, repairs = unit.level, unit.paid, unit.repairs
    if model.repairs is not None and repairs is not None:
        level, repairs = jnp.where(repaired, model.repairs.remains * level, level), repairs + repaired
        paid += repaired * model.repairs.price * jnp.exp(-model.interest * unit.age)

    pace = jnp.where(unit.n == 0, model.draw_pace(key, unit.n.shape), unit.pace)
    step = model.clock_step(unit.age, age, pace)
    increment = jnp.where(step > 0, process.draw_increment(increment_key, model.steadiness, step), 0)
    failed = process.draw_failed(touch_key, model.steadiness, step, 1 - level, increment)
    inspected, gauge = (kind != REPLACE) & (~failed | model.hidden), jnp.maximum(kind, 0)
    reading = loop.read(reading_key, gauge, level + increment)
    planned = jnp.where(unit.kind == perfect, ENDING.replaced_at_perfect, ENDING.caught_at_once)
    return AdaptiveUnit(
        n=unit.n + 1,
        level=level + increment,
        gap=1 - level,
        pace=pace,
        before=unit.age,
        age=age,
        kind=1.0 * kind,
        reading=reading,
        estimate=loop.seen(estimate, unit.age, age, gauge, reading),
        n_imperfect=unit.n_imperfect + (inspected & (kind < perfect)),
        n_perfect=unit.n_perfect + (inspected & (kind == perfect)),
        paid=paid + inspected * model.gauges.price[gauge] * jnp.exp(-model.interest * age),
        ending=1.0 * jnp.where(failed, ENDING.failed_unseen, jnp.where(kind == REPLACE, planned, RUNNING)),
        repairs=repairs,
    )


def simulate_batch(process: type[Process], loop: ClosedLoop, key: Array, count: Array) -> Cycles:
    """`count` cycles, at most a batch. The rest of the batch is zero."""
    wear_key, passage_key = jax.random.split(key)
    interval = partial(_interval, process, loop)
    unit = run_to_the_end(interval, _new(loop.model, 0.0), wear_key, count, True)
    return cycles_of(process, loop.model, passage_key, unit, (unit.before, unit.age))


@program(0)
def visits(process: type[Process], loop: ClosedLoop, key: Array) -> AdaptiveUnit:
    """A sample of the states that the policy meets: those after each of the first few waits of many lanes."""
    new = _new(loop.model, jnp.zeros(LANES))

    def advance(unit: AdaptiveUnit, key: Array) -> tuple[AdaptiveUnit, AdaptiveUnit]:
        unit = _interval(process, loop, key, unit)
        return select(unit.ending == RUNNING, unit, new), unit

    return jax.lax.scan(advance, new, jax.random.split(key, _VISITS))[1]
