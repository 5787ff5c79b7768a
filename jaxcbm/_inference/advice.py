"""What to do with each unit in service: its state, its next action under a policy, and a yardstick."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._errors import LimitError
from jaxcbm._inference.filtering import REFINEMENTS
from jaxcbm._inference.predict import TOLERANCE, Prediction, at_refinement
from jaxcbm._inference.predict.posterior import Posterior
from jaxcbm._inference.predict.unit import unit_of
from jaxcbm._model.adaptive import NEVER, AdaptivePolicy
from jaxcbm._model.gauges import GaugeColumns
from jaxcbm._model.moments import Estimate
from jaxcbm._model.policy import AnyPolicy, kind_of_inspection
from jaxcbm._model.problem import GaussianNoise, Problem
from jaxcbm._runtime.programs import program
from jaxcbm._runtime.threads import threads
from jaxcbm._solvers.monte_carlo import simulation_model

# The ends and the middle of every interval on the list.
QUANTILES = 0.05, 0.5, 0.95
# Readings are very unlikely if their chi-square has a tail below exp(-_UNLIKELY), or 1 in 100,000.
_UNLIKELY = 11.5
# With fewer units of their own pace, a second compilation would cost more than the coarse rule saves.
_MANY_UNITS = 100
# The filter's own error would show in a smaller limit on risk.
_LEAST_LIMIT = 1e-5
# An inspection's number must fit in 32 bits.
_MOST_INSPECTIONS = 10**9


class InService(NamedTuple):
    """One unit, with its readings as wear in order of age.

    Attributes:
        sigma: The deviation of each reading's error.
        now: Its age today, or NaN if that is unknown.
        origin: The calendar's time at its age 0.
        pace: That which its conditions set.
        free: Whether it has a starting level of its own.
        remarks: The names of what a planner should know of it.
        side: 1 where the reading lay above its `wear`, -1 where it lay below, and 0 where it was read.
    """

    name: str
    age: np.ndarray
    wear: np.ndarray
    sigma: np.ndarray
    now: float
    origin: float = 0.0
    pace: float = 1.0
    free: bool = False
    remarks: tuple[str, ...] = ()
    side: np.ndarray | float = 0.0

    @property
    def last_age(self) -> float:
        return float(self.age.max(initial=0))

    @property
    def last_reading(self) -> float:
        """The mean of the last visit's readings, or NaN."""
        return float(self.wear[self.age == self.age[-1]].mean()) if len(self.age) else math.nan

    @property
    def least_wear(self) -> np.ndarray:
        """The readings, where one that lay below its limit shows no wear."""
        return np.where(self.side < 0, 0, self.wear)

    @property
    def least_reading(self) -> float:
        """The last of them."""
        return self._replace(wear=self.least_wear).last_reading


class Plan(NamedTuple):
    """How units are run. Without `inspects`, the policy's one inspection stands for replacement by age.

    Attributes:
        limit: The highest chance that a unit may fail before its next action.
        grain: The step of the calendar, such as a day, or 0.
    """

    problem: Problem
    policy: AnyPolicy | AdaptivePolicy
    inspects: bool = True
    runs_to_failure: bool = False
    limit: float | None = None
    grain: float = 0.0


class Advice(NamedTuple):
    """A unit's next action. Levels are wear, and each triple holds the `QUANTILES`.

    Attributes:
        kind: That of the inspection, as `kind_of_inspection` counts them. It is -1 for a replacement.
        number: The policy's number for that inspection.
        due: The unit's age when the action is due, and `risk` its chance of failing before then.
        estimate: The mean and the variance that an adaptive policy's filter had after the last reading.
        level: The interval, with the mean in its middle.
        draws: Levels and paces drawn from its law at the age `known`, the last at which it is known to work.
    """

    unit: InService
    kind: int
    number: int
    due: float
    remarks: tuple[str, ...]
    risk: float = math.nan
    level: np.ndarray = np.full(3, np.nan)
    life: np.ndarray = np.full(3, np.nan)
    pace: float = math.nan
    known: float = math.nan
    draws: np.ndarray | None = None
    estimate: tuple[float, float] = (0.0, 0.0)

    @property
    def has_failed(self) -> bool:
        return bool({"failed", "past_failure"} & set(self.remarks))

    def urgency(self) -> tuple[float, ...]:
        """What is due comes first, replacements before inspections. The rest go by date, and then by risk."""
        wait = max(self.due - self.unit.now, 0) if self.unit.now >= 0 else 0
        stakes = np.nan_to_num([-round(self.risk, 6) * (wait > 0), self.life[0]])
        return float(f"{wait:.9g}"), wait == 0 and self.kind >= 0, *stakes


def advise(
    plan: Plan,
    units: Sequence[InService],
    *,
    draws: int = 0,
    progress: Callable[[int], None] = lambda done: None,
) -> list[Advice]:
    """The advice for each unit, most urgent first, with so many `draws` from its law."""
    if plan.limit is not None and plan.limit < _LEAST_LIMIT:
        raise LimitError(f"max_failure_probability is {plan.limit:g}, and a list's least is {_LEAST_LIMIT:g}")
    places = max(len(unit.age) for unit in units)
    first = 0 if plan.problem.spread and len(units) >= _MANY_UNITS else 1
    found = []
    with threads(len(units)) as pool:
        for advice in pool.map(
            lambda due: _assessed(plan, due, places, first, draws), _scheduled(plan, units)
        ):
            found.append(advice)
            progress(len(found))
    return sorted(found, key=Advice.urgency)


def _scheduled(plan: Plan, units: Sequence[InService]) -> list[Advice]:
    """The policy's actions. The last reading counts as the inspection nearest to it in age."""
    if isinstance(policy := plan.policy, AdaptivePolicy):
        return _adapted(plan.problem, policy, units)
    _require_countable(policy, max(float(plan.problem.nominal_life), *(unit.last_age for unit in units)))
    model, life = simulation_model(plan.problem, policy), plan.problem.nominal_life
    ages, last = life * model.ages, np.array([unit.last_age for unit in units])
    intervals = np.diff(ages, append=ages[-1] + policy.tau)
    counts_from = ages[1:] - np.minimum(intervals[:-1], intervals[1:]) / 2
    beyond = np.maximum(last - counts_from[-1], 0) // policy.tau
    done = plan.inspects * (np.searchsorted(counts_from, last, side="right") + beyond.astype(int))
    dues = np.where(done > 0, last + intervals[np.minimum(done, len(ages) - 1)], ages[1])
    kinds, thresholds = jax.device_get((kind_of_inspection(policy, done + 1), policy.threshold(done)))
    perfect = 1 + (0 if policy.stages is None else len(policy.stages))

    def action(unit: InService, done: int, due: float, kind: int, threshold: float) -> Advice:
        advice = _unless_failed(plan.problem, Advice(unit, kind if plan.inspects else -1, done + 1, due, ()))
        if advice.has_failed:
            return advice
        if not plan.inspects or not unit.least_reading > threshold:
            return advice
        if policy.confirm and unit.sigma[-1] > 0:
            return advice._replace(
                kind=perfect, number=done, due=unit.last_age, remarks=(*advice.remarks, "confirm")
            )
        return advice._replace(kind=-1, due=unit.last_age)

    return list(map(action, units, done.tolist(), dues.tolist(), kinds.tolist(), thresholds.tolist()))


def _require_countable(policy: AnyPolicy, oldest: float) -> None:
    if oldest / _MOST_INSPECTIONS > policy.tau:
        raise LimitError(
            f"tau is {policy.tau:g}, so a unit has more than {_MOST_INSPECTIONS:,} inspections by the age"
            f" of {oldest:g}, which is the limit"
        )


def _unless_failed(problem: Problem, advice: Advice) -> Advice:
    """The advice with its unit's remarks. A unit that has failed is replaced."""
    unit = advice.unit
    is_past = unit.least_reading >= problem.d_cm
    advice = advice._replace(remarks=unit.remarks + ("past_failure",) * is_past)
    return (
        advice._replace(kind=-1, due=unit.last_age if is_past else unit.now) if advice.has_failed else advice
    )


def _adapted(problem: Problem, policy: AdaptivePolicy, units: Sequence[InService]) -> list[Advice]:
    """An adaptive policy's actions. A reading counts as one by the gauge whose error is nearest its own."""
    sigmas = policy.problem.d_cm * GaugeColumns.of(policy.problem).sigma
    state, last = np.zeros((2, len(units))), np.zeros(len(units))
    readings = [np.column_stack([unit.age, unit.least_wear, unit.sigma]) for unit in units]
    places = max(map(len, readings))
    for place in range(places):
        read = [at for at, unit in enumerate(units) if place < len(unit.age)]
        age, wear, sigma = np.array([readings[at][place] for at in read]).T
        kind = abs(sigma[:, None] - sigmas).argmin(1)
        state[:, read] = policy._seen(Estimate(*state[:, read]), last[read], age, kind, wear)
        last[read] = age
    for at, unit in enumerate(units):
        state[:, at] = _past_limits(problem, policy, unit, places, Estimate(*state[:, at]))
    _, wait, kinds = policy._decided(Estimate(*state), last)[0]
    dues = np.where(wait > NEVER * policy.problem.nominal_life, np.inf, last + wait)
    return [
        _unless_failed(problem, Advice(unit, kind, 1, due, (), estimate=(level, variance)))
        for unit, kind, due, level, variance in zip(units, kinds.tolist(), dues.tolist(), *state, strict=True)
    ]


def _past_limits(
    problem: Problem, policy: AdaptivePolicy, unit: InService, places: int, own: Estimate
) -> Estimate:
    """The policy's `own` estimate, or the full filter's if that one rests on a censored reading.

    The policy's filter takes only numbers, and a limit is no reading. A table uses only the last one.
    """
    censored = np.broadcast_to(unit.side, unit.age.shape) != 0
    if not censored[0 if policy.filtered else -1 :].any():
        return own
    if (prediction := _predicted(problem, unit, unit.last_age, places, 1)[0]) is None:
        return own
    level, deviation = (float(each) / policy.problem.d_cm for each in (prediction.level, prediction.level_sd))
    return Estimate(level, deviation**2 if policy.filtered else own.variance)


def _assessed(plan: Plan, advice: Advice, places: int, first: int, draws: int) -> Advice:
    """The scheduled action with the unit's state, brought forward if the risk is too high."""
    unit = advice.unit
    if advice.has_failed:
        level = unit.last_reading if "past_failure" in advice.remarks else plan.problem.d_cm
        return advice._replace(risk=1.0, level=np.array([np.nan, level, np.nan]), life=np.zeros(3))
    # A hidden failure may have come at any time since the last inspection.
    known = unit.last_age if plan.problem.hidden_failures and unit.now >= 0 else unit.now
    prediction, found, remarks = _predicted(plan.problem, unit, known, places, first)
    advice = advice._replace(remarks=advice.remarks + remarks)
    if prediction is None or found is None:
        is_due = advice.due <= unit.now
        return advice if is_due else advice._replace(kind=max(advice.kind, 0), due=unit.now)

    limit = plan.limit and min(plan.limit, 1 - _LEAST_LIMIT)
    *life, safe = known + np.asarray(prediction.remaining_life([*QUANTILES, limit or 0.5]))
    runs_to_failure = plan.runs_to_failure or math.isinf(advice.due)
    due = life[1] if runs_to_failure else advice.due
    if limit and max(safe, unit.now) < advice.due:
        due, advice = max(safe, unit.now), advice._replace(remarks=(*advice.remarks, "called_in"))
    elif runs_to_failure:
        advice = advice._replace(remarks=(*advice.remarks, "run_to_failure"))
    if plan.grain and due > unit.now:
        due = max(math.floor((unit.origin + due) / plan.grain + 1e-6) * plan.grain - unit.origin, unit.now)
    low, high = plan.problem.d_cm * np.asarray(_level_interval(found))
    return advice._replace(
        due=due,
        risk=float(prediction.failure_probability(max(due, unit.now) - known)),
        level=np.array([low, prediction.level, high]),
        life=np.maximum(np.array(life) - unit.now, 0),
        pace=unit.pace * float(prediction.pace),
        known=known,
        draws=_drawn(found, draws) if draws else None,
    )


def _predicted(
    problem: Problem, unit: InService, known: float, places: int, first: int
) -> tuple[Prediction | None, Posterior | None, tuple[str, ...]]:
    """The prediction from all readings, or else from the last visit alone, and remarks on it."""
    if math.isnan(known):
        return None, None, ()
    problem = problem if unit.pace == 1 else problem.at_pace(unit.pace)
    side = np.broadcast_to(unit.side, unit.age.shape)
    for wanted, remarks in (unit.age >= 0, ()), (unit.age == unit.last_age, ("last_alone",)):
        # A limit cannot place a unit, so one that has nothing else starts as a new one does.
        is_placed = np.logical_or.accumulate(wanted & (side == 0))
        free = is_placed.any() and (unit.free or bool(remarks))
        used = is_placed if free else wanted
        noise = problem.noise.replace(sigma=unit.sigma[used]) if used.any() else GaussianNoise(0)
        readings = unit_of(unit.age[used], unit.wear[used], noise, known, places, side[used])
        readings = readings._replace(free=float(free))
        # Laurent and Massart's bound on the tail of a chi-square.
        count = np.count_nonzero(used) + 1
        most = count + 2 * math.sqrt(count * _UNLIKELY) + 2 * _UNLIKELY
        for refinement in range(first, len(REFINEMENTS)):
            prediction, found = at_refinement(problem, readings, refinement)
            is_unlikely, error = not float(found.deviance) <= most, float(prediction.error)
            if error <= TOLERANCE:
                return prediction, found, remarks or ("unlikely",) * is_unlikely
            if refinement and (is_unlikely or math.isinf(error)):
                break
    return None, None, ("no_estimate",)


@program()
def _level_interval(found: Posterior) -> jax.Array:
    return jax.vmap(found.level_quantile)(jnp.asarray(QUANTILES[::2]))


def _drawn(found: Posterior, count: int) -> np.ndarray:
    """Levels, as shares of d_cm, and paces: an even sample of the law."""
    law, pace = jax.device_get((found.law, found.outlook.pace))
    below = np.cumsum(np.maximum(law.weight, 0))
    chosen = np.searchsorted(below, below[-1] * (np.arange(count) + 0.5) / count)
    paces, nodes, _ = index = np.unravel_index(chosen, law.weight.shape)
    return np.stack([1 - law.gap[paces, nodes] + law.increment[index], pace[paces]])


def half_life(unit: InService, d_cm: float) -> float:
    """The age at half the remaining life, at the worse of the long-term and the short-term rate, or NaN."""
    ages, visit = np.unique(unit.age, return_inverse=True)
    wear = np.bincount(visit, unit.wear) / np.bincount(visit)
    if not unit.free:
        ages, wear = np.append(0, ages), np.append(0, wear)
    if len(ages) < 2 or "failed" in unit.remarks:
        return math.nan
    if (rate := np.max((wear[-1] - wear[[0, -2]]) / (ages[-1] - ages[[0, -2]]))) <= 0:
        return math.nan
    return float(ages[-1] + max(d_cm - wear[-1], 0) / rate / 2)
