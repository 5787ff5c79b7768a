"""Simulating a policy with random draws, as a check on the engine.

The two share the problem's standard form and, for Wiener wear, the chance of touching failure within a step.
Ages are in nominal lives and levels in units of d_cm, as the processes' draws expect.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._model.clock import StandardClock
from jaxcbm._model.gauges import GaugeColumns
from jaxcbm._model.policy import AnyPolicy, Policy, Schedule, has_repairs, require_repair, require_single
from jaxcbm._model.problem import Problem
from jaxcbm._model.process import Process
from jaxcbm._model.record import Real, on_host
from jaxcbm._runtime.tracing import namespace
from jaxcbm._solvers.lanes import ENDING, RUNNING, Cycles, cycles_of, run_to_the_end

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

# It lies past the few keys that are split from the same one.
_PACE_STREAM = 100


class Repairs(NamedTuple):
    """How many a cycle may have, the price of one, and the share of the wear that it leaves."""

    most: Real
    price: Real
    remains: Real


class SimulationModel(NamedTuple):
    """A problem and a policy as plain numbers. Only a clock, a spread or repairs are compiled anew."""

    steadiness: Real
    clock: StandardClock
    spread: Real | None
    ages: Float[Array, "listed"]  # from 0, for the new unit
    thresholds: Float[Array, "listed"]
    interval: Real  # after the listed ages
    stage_ends: Float[Array, "kind"]  # the last inspection of each kind
    gauges: GaugeColumns  # the last kind is the perfect one
    confirm: Real
    hidden: Real
    preventive: Real
    corrective: Real
    downtime: Real
    interest: Real
    repairs: Repairs | None = None

    def age(self, n: Int[Array, "*b"]) -> Float[Array, "*b"]:
        listed = jnp.minimum(n, len(self.ages) - 1)
        return self.ages[listed] + (n - listed) * self.interval

    def kind(self, n: Int[Array, "*b"]) -> Int[Array, "*b"]:
        return jnp.sum(n[..., None] > self.stage_ends, axis=-1)

    def draw_pace(self, key: Array, shape: tuple[int, ...]) -> Real:
        """The paces of new units."""
        if self.spread is None:
            return 1.0
        return jnp.exp(self.spread * jax.random.normal(jax.random.fold_in(key, _PACE_STREAM), shape))

    def draw_reading(self, key: Array, kind: Array, level: Array) -> Array:
        """What an inspection of this kind shows."""
        deviation = jnp.sqrt(self.gauges.variance(kind, level))
        return level + self.gauges.bias[kind] + deviation * jax.random.normal(key, level.shape)

    def clock_step(self, age: Array, later: Array, pace: Real) -> Array:
        step = jnp.where(age > 0, self.clock.step(age, later - age), self.clock.at(later))
        # No unit lasts this long, and a longer step could overflow.
        return jnp.fmin(pace * step, 1e4 * (1 + 1 / self.steadiness))

    def life_past(self, clock: Real, deviations: float) -> Real:
        """The age at which the clock shows this, for a log pace so many deviations below the median."""
        slowness = 1 if self.spread is None else namespace().exp(deviations * self.spread)
        return self.clock.age_at(clock * slowness)

    def most_wear(self) -> Real:
        """The most that a unit wears in a cycle, with what repairs take away. Endless ones do not count."""
        if self.repairs is None:
            return 1
        return 1 + namespace().where(self.repairs.most < np.inf, self.repairs.most, 0) * (
            1 - self.repairs.remains
        )

    def span(self, time: Array) -> Array:
        """The present value of a unit rate paid for this long."""
        decay = self.interest * time
        return jnp.where(decay > 0, -jnp.expm1(-decay) / self.interest, time)


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem (a study has one, as `.problem`), not {problem!r:.60}")


def simulation_model(problem: Problem, policy: AnyPolicy) -> SimulationModel:
    """The problem and the policy in standard form, on the host unless something is traced."""
    require_problem(problem)
    if not isinstance(policy, Policy | Schedule):
        raise InputError(f"policy must be a Policy or a Schedule, not {policy!r:.60}")
    for record in (problem, policy):
        record.check()
        require_single(record, "; to simulate a batch, use jax.vmap")
    stages = [] if policy.stages is None else list(policy.stages)
    if stages and len(stages) != len(problem.gauges):
        raise InputError(f"stages has {len(stages)} numbers for the problem's {len(problem.gauges)} gauges")
    require_repair(problem, policy)
    xp: Any = jnp
    if (both := on_host((problem, policy))) is not None:
        xp, (problem, policy) = np, both

    life, d_cm, costs = problem.nominal_life, problem.d_cm, problem.costs
    if isinstance(policy, Schedule):
        times = policy.times
    else:
        times = xp.atleast_1d(policy.tau if policy.first is None else policy.first)
    more = -(len(times) + 1) % 32
    ages = xp.concatenate([xp.zeros(1), times, times[-1] + policy.tau * xp.arange(1, more + 1)])

    # The perfect inspection pads the kinds to a multiple of four, so that few shapes are compiled.
    spare = 4 - (1 + len(stages)) % 4
    kinds = np.array([*range(1 + len(stages)), *[-1] * spare])
    lengths = [policy.m, *stages, *[0.0] * (spare - 1), np.inf]

    def column(values: Any) -> Real:
        return xp.asarray([0.0 if value is None else value for value in values], float)

    repairs = None
    if problem.repair is not None and has_repairs(policy):
        repairs = Repairs(*column([policy.repairs, problem.repair.price, 1 - problem.repair.effect]))
    downtime, interest = column([costs.downtime, problem.interest])
    return SimulationModel(
        steadiness=problem.steadiness,
        clock=problem.standard_clock,
        spread=problem.spread,
        ages=ages / life,
        thresholds=xp.pad(xp.atleast_1d(policy.d_pm), (1, more), mode="edge") / d_cm,
        interval=policy.tau / life,
        stage_ends=xp.cumsum(column(lengths)),
        gauges=GaugeColumns(*(each[kinds] for each in GaugeColumns.of(problem, xp))),
        confirm=np.bool_(policy.confirm),
        hidden=np.bool_(problem.hidden_failures),
        preventive=costs.preventive,
        corrective=costs.corrective,
        downtime=downtime * life,
        interest=interest * life,
        repairs=repairs,
    )


class Inspection(NamedTuple):
    """What inspection n makes of a working unit."""

    reading: Array
    perfect: Bool[Array, "*b"]
    worn: Bool[Array, "*b"]
    confirmation: Bool[Array, "*b"]
    replace: Bool[Array, "*b"]


def inspect(model: SimulationModel, key: Array, n: Int[Array, "*b"], level: Float[Array, "*b"]) -> Inspection:
    kind, threshold = model.kind(n), model.thresholds[jnp.minimum(n, len(model.ages) - 1)]
    reading = model.draw_reading(key, kind, level)
    perfect = kind == len(model.gauges.price) - 1
    # Monotone wear is above 0 even where its draw underflows, so a tie is an alarm.
    alarm, worn = reading >= threshold, level >= threshold
    confirmation = alarm & model.confirm & ~perfect
    return Inspection(reading, perfect, worn, confirmation, alarm & (worn | ~confirmation))


class _SimulatedUnit(NamedTuple):
    """A unit after its n-th interval. All are floats, so that a finished cycle is stored as one row."""

    n: Array
    level: Array
    gap: Array  # to failure, when the interval began
    missed: Array
    n_imperfect: Array
    n_perfect: Array
    paid: Array
    ending: Array
    pace: Array
    repairs: Array | None = None


def _interval(
    process: type[Process], model: SimulationModel, key: Array, unit: _SimulatedUnit
) -> _SimulatedUnit:
    """Wear until the next inspection, and that inspection."""
    increment_key, touch_key, reading_key = jax.random.split(key, 3)
    n = unit.n.astype(int) + 1
    pace = jnp.where(n == 1, model.draw_pace(key, n.shape), unit.pace)
    step, gap = model.clock_step(model.age(n - 1), model.age(n), pace), 1 - unit.level
    increment = process.draw_increment(increment_key, model.steadiness, step)
    failed = process.draw_failed(touch_key, model.steadiness, step, gap, increment)
    seen = inspect(model, reading_key, n, unit.level + increment)

    missed, inspected, confirmed = unit.missed > 0, ~failed | model.hidden, seen.confirmation & ~failed
    price = inspected * model.gauges.price[model.kind(n)] + confirmed * model.gauges.price[-1]
    cases = [
        (failed & (n - 1 > model.stage_ends[-2]), ENDING.failed_in_perfect_stage),
        (failed & missed, ENDING.failed_after_miss),
        (failed, ENDING.failed_unseen),
        (~seen.replace, RUNNING),
        (seen.perfect, ENDING.replaced_at_perfect),
        (~seen.worn, ENDING.false_alarm),
        (missed, ENDING.caught_late),
    ]
    ending = jnp.full_like(gap, ENDING.caught_at_once)
    for applies, which in reversed(cases):
        ending = jnp.where(applies, which, ending)
    after = _SimulatedUnit(
        n=unit.n + 1,
        level=unit.level + increment,
        gap=gap,
        missed=unit.missed + seen.worn,
        n_imperfect=unit.n_imperfect + (inspected & ~seen.perfect),
        n_perfect=unit.n_perfect + (inspected & seen.perfect) + confirmed,
        paid=unit.paid + price * jnp.exp(-model.interest * model.age(n)),
        ending=ending,
        pace=pace,
    )
    if model.repairs is None or unit.repairs is None:
        return after
    repaired = seen.replace & ~failed & (unit.repairs < model.repairs.most)
    return after._replace(
        level=jnp.where(repaired, model.repairs.remains * after.level, after.level),
        missed=jnp.where(repaired, 0, after.missed),
        paid=after.paid + repaired * model.repairs.price * jnp.exp(-model.interest * model.age(n)),
        ending=jnp.where(repaired, RUNNING, ending),
        repairs=unit.repairs + repaired,
    )


def simulate_batch(process: type[Process], model: SimulationModel, key: Array, count: Array) -> Cycles:
    """`count` cycles, at most a batch. The rest of the batch is zero."""
    wear_key, passage_key = jax.random.split(key)
    new = _SimulatedUnit._make(
        [0.0] * (len(_SimulatedUnit._fields) - 1) + [None if model.repairs is None else 0.0]
    )
    endless = model.repairs is not None and model.repairs.most == np.inf
    unit = run_to_the_end(partial(_interval, process, model), new, wear_key, count, endless)
    n = unit.n.astype(int)
    return cycles_of(process, model, passage_key, unit, (model.age(n - 1), model.age(n)))
