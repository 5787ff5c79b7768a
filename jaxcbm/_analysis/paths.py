"""A few simulated lives in full, for pictures."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.simulate import as_key
from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.policy import AnyPolicy
from jaxcbm._model.problem import Problem
from jaxcbm._model.process import Process
from jaxcbm._runtime.programs import program
from jaxcbm._solvers.monte_carlo import Inspection, SimulationModel, inspect, simulation_model

_POINTS = 512
_MOST_INSPECTIONS = 10_000
_MOST_PATHS = 1000
_MOST_REPAIRS_SHOWN = 7


class Path(NamedTuple):
    """One unit's wear until it is replaced or fails, and its readings. A rare long life is cut short."""

    age: np.ndarray
    wear: np.ndarray
    inspection_age: np.ndarray
    reading: np.ndarray
    perfect: np.ndarray
    ending: str  # "replaced", "failed" or "in service"


def _wear_shown(model: SimulationModel) -> float:
    if model.repairs is None:
        return 1
    return 1 + min(model.repairs.most, _MOST_REPAIRS_SHOWN) * (1 - model.repairs.remains)


def sample_paths(problem: Problem, policy: AnyPolicy, *, key: Any, count: int) -> list[Path]:
    """`count` independent lives under the policy. A failure is placed at the next point of the path."""
    if not isinstance(count, int) or not 1 <= count <= _MOST_PATHS:
        raise InputError(f"count must be a whole number from 1 to {_MOST_PATHS}, not {count!r}")
    model = simulation_model(problem, policy)
    horizon = model.life_past(_wear_shown(model) + 3 / np.sqrt(model.steadiness) + 2 / model.steadiness, 1.5)
    later = model.ages[-1] + model.interval * np.arange(1, _MOST_INSPECTIONS + 1)
    if later[-1] < 1:
        raise LimitError(f"tau is too short to draw: the limit is {_MOST_INSPECTIONS} inspections in a life")
    inspections = np.concatenate([model.ages[1:], later])
    horizon = min(horizon, later[-1])
    inspections = inspections[inspections <= horizon]
    # The points between inspections fill the array up to a round size, so that few sizes are compiled.
    between = np.linspace(0, horizon, _POINTS + 1 + -len(inspections) % _POINTS)[1:]
    order = np.argsort(ages := np.concatenate([inspections, between]), kind="stable")
    ages, n = ages[order], np.where(order < len(inspections), order + 1, 0)
    levels, failed, seen = jax.device_get(_draw(type(problem.process), count, model, as_key(key), ages, n))

    life, d_cm, paths = float(problem.nominal_life), float(problem.d_cm), []
    for unit in range(count):
        over = failed[unit] | (seen.replace[unit] & (n > 0))
        last = int(np.argmax(over)) if over.any() else len(ages) - 1
        wear = np.append(0, levels[unit, : last + 1])
        wear[-1] = 1 if failed[unit, last] else wear[-1]
        read = np.flatnonzero((n > 0)[: last + 1] & ~failed[unit, : last + 1])
        paths.append(
            Path(
                age=np.append(0, ages[: last + 1]) * life,
                wear=wear * d_cm,
                inspection_age=ages[read] * life,
                reading=seen.reading[unit, read] * d_cm,
                perfect=seen.perfect[unit, read],
                ending="failed" if failed[unit, last] else "replaced" if over.any() else "in service",
            )
        )
    return paths


@program(0, 1)
def _draw(
    process: type[Process], count: int, model: SimulationModel, key: jax.Array, ages: jax.Array, n: jax.Array
) -> tuple[jax.Array, jax.Array, Inspection]:
    increment_key, touch_key, reading_key = jax.random.split(key, 3)
    pace = model.draw_pace(key, (count, 1))
    step = jnp.maximum(model.clock_step(jnp.pad(ages[:-1], (1, 0)), ages, pace), 1e-12)
    step, n = (jnp.broadcast_to(row, (count, len(ages))) for row in (step, n))
    increment = process.draw_increment(increment_key, model.steadiness, step)
    if (repairs := model.repairs) is not None:

        def advance(unit: tuple[Any, Any], point: tuple[Any, ...]) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
            (level, made), (key, n, increment) = unit, point
            seen = inspect(model, key, n, level := level + increment)
            repaired = seen.replace & (n > 0) & (made < repairs.most)
            after = jnp.where(repaired, repairs.remains * level, level), made + repaired
            return after, (level, seen._replace(replace=seen.replace & ~repaired))

        points = jax.random.split(reading_key, len(ages)), n.T, increment.T
        level, seen = jax.tree.map(jnp.transpose, jax.lax.scan(advance, (jnp.zeros(count),) * 2, points)[1])
    else:
        level = jnp.cumsum(increment, axis=1)
        seen = inspect(model, reading_key, n, level)
    failed = process.draw_failed(touch_key, model.steadiness, step, 1 - (level - increment), increment)
    return level, failed, seen
