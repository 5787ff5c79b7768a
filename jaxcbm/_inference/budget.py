"""What a fleet will need in each period, by simulating each unit from its present law, and later ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._errors import LimitError
from jaxcbm._inference.advice import Advice, Plan
from jaxcbm._model.adaptive import REPLACE, AdaptivePolicy
from jaxcbm._model.moments import Estimate
from jaxcbm._model.problem import require_summable
from jaxcbm._runtime.programs import program
from jaxcbm._runtime.tracing import select
from jaxcbm._solvers.adaptive_cycles import ClosedLoop, closed_loop
from jaxcbm._solvers.monte_carlo import SimulationModel, inspect, simulation_model

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.process import Process

SPARES_COVER = 0.95
# The runs of all units together, the fewest of each, and how many run side by side.
_RUNS, _FEWEST_RUNS, _LANES = 2**17, 32, 2**12
_MOST_PERIODS, _MOST_LIVES, _MOST_INTERVALS = 240, 200, 10_000
# Short lives can hold more actions than the usual interval suggests. A lane is given up once it is so far
# ahead of the pace that leads to the most actions by the horizon.
_MOST_ACTIONS, _MOST_AHEAD = 2 * _MOST_INTERVALS, 250


class Budget(NamedTuple):
    """The fleet's expected needs in each period, which begin and end at the `edges`, counted from today.

    Attributes:
        cost: In the prices of today, without interest. `standard_error` is the simulation's error in it.
        spares: The replacements, planned or not, that are enough in 95 % of cases.
        all_spares: The same from today to the period's end.
    """

    edges: np.ndarray
    inspections: np.ndarray
    planned: np.ndarray
    failures: np.ndarray
    cost: np.ndarray
    standard_error: np.ndarray
    spares: np.ndarray
    all_spares: np.ndarray


def runs_for(units: int) -> int:
    """How often each unit is run. It is a power of two, so that no unit's runs are split between batches."""
    return max(2 ** int(math.log2(max(_RUNS / units, 1))), _FEWEST_RUNS) if units * _LANES > _RUNS else _LANES


def edges_of(horizon: float, period: float, life: float) -> np.ndarray:
    """The ends of the periods, of which the last may be short."""
    if not horizon <= _MOST_LIVES * life:
        _refuse(horizon / float(life), "nominal lives", _MOST_LIVES)
    if not (count := horizon / period - 1e-6) <= _MOST_PERIODS:
        _refuse(np.ceil(count), "periods", _MOST_PERIODS)
    return np.append(period * np.arange(max(math.ceil(count), 1)), horizon)


def _refuse(count: float, what: str, most: int) -> NoReturn:
    amount = f"{count:,.0f}" if count < 1e9 else f"{count:.3g}" if count < math.inf else "over 1e+308"
    raise LimitError(f"the horizon holds {amount} {what}, and the limit is {most:,}")


def budget(plan: Plan, advice: Sequence[Advice], edges: np.ndarray) -> Budget:
    """The budget of units whose advice holds `runs_for` draws. The same input gives the same answer."""
    require_summable(plan.problem)
    process, life, loop = type(plan.problem.process), plan.problem.nominal_life, None
    if isinstance(plan.policy, AdaptivePolicy):
        model = (loop := closed_loop(plan.problem, plan.policy)).model
        waits = plan.policy.wait[plan.policy.kind != REPLACE]
        interval = np.median(waits) if waits.size else plan.policy.decide().wait
    else:
        model, interval = simulation_model(plan.problem, plan.policy), plan.policy.tau
    if edges[-1] / _MOST_INTERVALS > interval:
        _refuse(float(edges[-1]) / float(interval), "intervals", _MOST_INTERVALS)
    runs, periods = runs_for(len(advice)), len(edges) - 1
    means, variance, chances = np.zeros((4, periods)), np.zeros(periods), [np.ones(1)] * (2 * periods)
    for start in range(0, len(advice), size := _LANES // runs):
        starts = np.hstack([_start(each, runs, life) for each in advice[start : start + size]])
        padded = np.pad(starts, ((0, 0), (0, _LANES - starts.shape[1])), mode="wrap")
        lanes, whole = _simulated(process, model, loop, *as_floats((padded, edges / life)), np.uint32(start))
        if not whole:
            raise LimitError(
                f"a unit and its successors are on course for more than {_MOST_ACTIONS:,} inspections and"
                " replacements within the horizon, which is the limit"
            )
        tally = np.asarray(lanes)[:, : starts.shape[1]].reshape(4, -1, runs, periods)
        means, variance = means + tally.mean(2).sum(1), variance + tally[3].var(1, ddof=1).sum(0) / runs
        used = np.rint(tally[1] + tally[2]).astype(int)
        used = np.moveaxis(np.concatenate([used, used.cumsum(-1)], axis=-1), -1, 0)
        chances = [
            np.convolve(so_far, _law_of_sum(counts)) for so_far, counts in zip(chances, used, strict=True)
        ]
    spares = np.array([np.searchsorted(np.cumsum(each), SPARES_COVER - 1e-9) for each in chances])
    inspections, planned, failures, cost = means
    return Budget(
        edges, inspections * plan.inspects, planned, failures, cost, variance**0.5, *np.split(spares, 2)
    )


def _law_of_sum(counts: np.ndarray) -> np.ndarray:
    """The chance of each total of independent units, from a row of sampled counts for each."""
    size = counts.max(1).sum() + 1
    laws = np.zeros((len(counts), size))
    np.add.at(laws, (np.arange(len(counts))[:, None], counts), 1 / counts.shape[1])
    return np.fft.irfft(np.fft.rfft(laws).prod(0), size)


class _Life(NamedTuple):
    """A unit that works at `age`. Times are in nominal lives, and `born` is counted from today.

    Attributes:
        conditions: The pace that its place sets, for its successors too.
        due: The age at its next action, which is inspection `number` unless it is to be `replaced`.
        confirms: Whether that inspection is a perfect one, to confirm an alarm.
        gauge: The kind of that inspection under an adaptive policy, whose filter had an `estimate` and a
            `variance` at the age when the unit was `last` read.
    """

    age: Array
    level: Array
    pace: Array
    conditions: Array
    born: Array
    due: Array
    number: Array
    replaced: Array
    confirms: Array
    gauge: Array
    estimate: Array
    variance: Array
    last: Array

    def decided(self, loop: ClosedLoop, estimate: Estimate) -> _Life:
        """With an adaptive policy's next action, just after a reading or when new."""
        _, due, kind, _ = loop.decided(estimate, self.age)
        next_action = {"due": due, "replaced": 1.0 * (kind < 0), "gauge": 1.0 * jnp.maximum(kind, 0)}
        return self._replace(
            estimate=estimate.level, variance=estimate.variance, last=self.age, **next_action
        )


def _start(advice: Advice, runs: int, life: float) -> np.ndarray:
    """The fields of `_Life` for each run. A unit with no estimate is replaced today."""
    unit = advice.unit
    if advice.draws is None:
        fields: tuple = 0, 2 * advice.has_failed, 1, unit.pace, 0, 0, 1, 1, 0
    else:
        due = math.inf if "run_to_failure" in advice.remarks else max(advice.due, unit.now)
        (level, pace), confirms = advice.draws, "confirm" in advice.remarks
        state = advice.known / life, level, unit.pace * pace, unit.pace, -unit.now / life
        fields = *state, due / life, advice.number, advice.kind < 0, confirms
    fields = *fields, max(advice.kind, 0), *advice.estimate, unit.last_age / life
    return np.array([np.broadcast_to(field, runs) for field in fields], float)


class _FleetState(NamedTuple):
    """The simulation so far. A lane is `running` until its unit's life, or else the horizon, has ended.

    Attributes:
        tally: The inspections, planned replacements, failures and cost.
        failure: The clock's step, the gap and the increment of the interval in which a unit failed, or 0.
        actions: How many intervals each lane has run, or infinity once it is given up.
    """

    key: Array
    unit: _Life
    running: Array
    tally: Float[Array, "item lane period"]
    failure: Float[Array, "3 lane"]
    actions: Array


def _while_running(step: Callable[[_FleetState], _FleetState], lanes: _FleetState) -> _FleetState:
    def goes_on(lanes: _FleetState) -> Array:
        return lanes.running.any() & jnp.isfinite(lanes.actions).all()

    return jax.lax.while_loop(goes_on, step, lanes)


class _Simulator(NamedTuple):
    """The steps of the simulation. `loop` is for an adaptive policy, and `edges` are those of the periods."""

    process: type[Process]
    model: SimulationModel
    loop: ClosedLoop | None
    edges: Array

    def entered(self, tally: Array, time: Array, *items: Array | float) -> Array:
        """The tally with these items added in the period of each lane's time."""
        edges = self.edges
        period = jnp.searchsorted(edges[1:], time + 1e-9 * edges[-1], side="right", method="compare_all")
        entries = jnp.stack([jnp.broadcast_to(item, time.shape) for item in items])
        return tally.at[:, np.arange(len(time)), period].add(entries, mode="drop")

    def inspection(self, key: Array, unit: _Life, level: Array) -> tuple[_Life, Array, Array, Array]:
        """The unit after its inspection, that one's kind, whether another confirms it, and the alarm."""
        model, number, confirms = self.model, unit.number.astype(int), unit.confirms > 0
        due = unit.due + model.age(number + 1) - model.age(number)
        later = unit._replace(age=unit.due, level=level, due=due, number=number + 1.0, confirms=0 * due)
        if (loop := self.loop) is None:
            seen, kind = inspect(model, key, number, level), jnp.where(confirms, -1, model.kind(number))
            return later, kind, seen.confirmation & ~confirms, jnp.where(confirms, seen.worn, seen.replace)
        kind, before, never = unit.gauge.astype(int), Estimate(unit.estimate, unit.variance), jnp.array(False)
        estimate = loop.seen(before, unit.last, unit.due, kind, loop.read(key, kind, level))
        return later.decided(loop, estimate), kind, never, never

    def interval(self, lanes: _FleetState) -> _FleetState:
        """The wear until each unit's next action, and that action."""
        (process, model, _, edges), (key, unit, running, tally, failure, actions) = self, lanes
        key, increment_key, touch_key, reading_key = jax.random.split(key, 4)
        until = jnp.clip(edges[-1] - unit.born, unit.age, unit.due)
        step, gap = model.clock_step(unit.age, until, unit.pace), 1 - unit.level
        increment = jnp.where(step > 0, process.draw_increment(increment_key, model.steadiness, step), 0)
        failed = running & process.draw_failed(touch_key, model.steadiness, step, gap, increment)
        failure = jnp.where(failed, jnp.stack([step, gap, increment]), failure)

        later, kind, confirmed, alarm = self.inspection(reading_key, unit, unit.level + increment)
        inspected, confirmed = running & (unit.replaced == 0) & (~failed | model.hidden), confirmed & ~failed
        price = model.gauges.price[kind] + confirmed * model.gauges.price[-1]
        planned = running & ~failed & ((unit.replaced > 0) | alarm)
        cost = inspected * price + planned * model.preventive
        tally = self.entered(tally, unit.born + unit.due, inspected * (1.0 + confirmed), planned, 0, cost)

        share = jnp.clip((unit.born + unit.due) / edges[-1], 0, 1)
        is_hopeless = running & (actions > _MOST_AHEAD + share * _MOST_ACTIONS)
        actions = jnp.where(is_hopeless, jnp.inf, actions + running)
        running &= ~failed & ~planned & (unit.born + unit.due < edges[-1])
        return _FleetState(key, select(running, later, unit), running, tally, failure, actions)

    def life(self, lanes: _FleetState) -> _FleetState:
        """The rest of each unit's life, any failure at its end, and the new unit that takes its place."""
        process, model, loop, edges = self
        key, unit, _, tally, (step, gap, increment), actions = _while_running(self.interval, lanes)
        key, passage_key = jax.random.split(key)
        # A unit that had failed already has a gap below 0, and no passage to draw.
        failed, is_timed = gap != 0, gap > 0
        passage = select(is_timed, (step, gap, increment), (1e-6, 1.0, 2.0))
        into = is_timed * process.draw_passage(passage_key, model.steadiness, *passage)
        down = unit.born + model.clock.age_at(model.clock.at(unit.age) + into / unit.pace)
        end = jnp.where(failed & ~model.hidden, down, unit.born + unit.due)
        tally = self.entered(tally, end, 0, 0, failed, failed * model.corrective)
        idle = jnp.diff(jnp.clip(edges, down[:, None], jnp.maximum(end, down)[:, None]))
        tally = tally.at[3].add(failed[:, None] * model.downtime * idle)

        zero, pace = jnp.zeros_like(end), unit.conditions * model.draw_pace(key, end.shape)
        born = jnp.minimum(end, edges[-1])
        new = _Life(zero, zero, pace, unit.conditions, born, zero + model.ages[1], zero + 1, *[zero] * 6)
        new = new if loop is None else new.decided(loop, Estimate(zero, zero))
        return _FleetState(key, new, lanes.running & (end < edges[-1]), tally, lanes.failure, actions)


@program(0)
def _simulated(
    process: type[Process],
    model: SimulationModel,
    loop: ClosedLoop | None,
    start: Array,
    edges: Array,
    seed: Array,
) -> tuple[Float[Array, "item lane period"], Array]:
    """The tally of each lane, one life after another, and whether no lane was given up."""
    count = start.shape[1]
    tally, failure = jnp.zeros((4, count, len(edges) - 1)), jnp.zeros((3, count))
    running, actions = jnp.ones(count, bool), jnp.zeros(count)
    lanes = _FleetState(jax.random.key(seed), _Life(*start), running, tally, failure, actions)
    lanes = _while_running(_Simulator(process, model, loop, edges).life, lanes)
    return lanes.tally, jnp.isfinite(lanes.actions).all()
