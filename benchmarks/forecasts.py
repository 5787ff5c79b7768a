"""How well `predict` foretells: `python -m benchmarks.forecasts [coverage] [real]`.

`coverage` simulates units with NumPy alone. `real` needs the folder of measurements that JAXCBM_DATA names.
"""

import os
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxcbm as cbm
from jaxcbm._inference.advice import InService, Plan, advise
from jaxcbm._io.readings import read_readings

BLADE = cbm.example("blade").problem
# A simulated path moves in steps of this many months, and no blade outlasts all of them.
_TICK, _TICKS = 0.05, 6000
# Each file's failure level, and how it is fitted.
REAL = {
    "laser.csv": (10.0, {"process": "inverse_gaussian", "exponent": 1}),
    "alloy_a.csv": (1.6, {"process": "gamma", "clock": "exponential", "exponent": 1}),
}


def _path(random: np.random.Generator, problem: cbm.Problem) -> np.ndarray:
    """The level at each tick, up to the failure."""
    process, pace = problem.process, np.exp(random.normal(0, problem.spread or 0))
    mean, variance = pace * _TICK * np.array(process.moments())
    if isinstance(process, cbm.GammaProcess):
        steps = random.gamma(mean**2 / variance, variance / mean, _TICKS)
    elif isinstance(process, cbm.InverseGaussianProcess):
        steps = random.wald(mean, mean**3 / variance, _TICKS)
    else:
        steps = random.normal(mean, variance**0.5, _TICKS)
    gap = np.maximum(problem.d_cm - np.append(0, steps.cumsum()), 0)
    touches = np.exp(-2 * gap[:-1] * gap[1:] / variance) if not process.monotone else gap[1:] == 0
    return problem.d_cm - gap[: np.argmax(random.random(_TICKS) < touches) + 1]


def coverage(problem: cbm.Problem, count: int) -> tuple[float, float, float]:
    """The shares of working units whose level and life lie in their 90 % intervals, and that are remarked."""
    random, units, truths = np.random.default_rng(0), [], {}
    while len(units) < count:
        path, ticks = _path(random, problem), random.integers(20, 160, random.integers(1, 9)).cumsum()
        if (now := ticks[-1] + random.integers(0, 100)) < len(path):
            readings, sigma = (
                random.normal(path[ticks], problem.noise.sigma),
                np.full(len(ticks), problem.noise.sigma),
            )
            if readings[-1] < problem.d_cm:  # the list takes any other as failed
                units.append(InService(str(len(units)), _TICK * ticks, readings, sigma, _TICK * now))
                truths[units[-1].name] = path[now], _TICK * (len(path) - 0.5 - now)
    inside = [
        (
            *(
                low < truth < high
                for truth, (low, _, high) in zip(truths[each.unit.name], (each.level, each.life), strict=True)
            ),
            bool(each.remarks),
        )
        for each in advise(Plan(problem, cbm.Policy(5, 16, 5)), units)
    ]
    level, life, remarked = np.mean(inside, axis=0)
    return level, life, remarked


class Foretold(NamedTuple):
    """For each unit, the age at which it reached its last level, and the forecasts of that age."""

    true: np.ndarray
    low: np.ndarray
    median: np.ndarray
    high: np.ndarray
    line: np.ndarray


def left_out(path: Path, d_cm: float, **model: object) -> Foretold:
    """Fit all units but one, and foretell from the first half of its readings when it reaches its last level.

    That level is d_cm for a unit that passed it, and the age is then interpolated between two readings.
    """
    time, value, unit = read_readings(path)[:3]
    rows = []
    for name in dict.fromkeys(unit):
        fit = cbm.fit(time[unit != name], value[unit != name], unit[unit != name], **model)  # type: ignore[arg-type]
        ages, levels = time[unit == name], value[unit == name]
        goal, half = min(levels[-1], d_cm), (len(ages) + 1) // 2
        problem = fit.study(goal, BLADE.costs).problem
        rounding = np.diff(np.unique(value)).min() / 12**0.5
        noise = cbm.GaussianNoise(max(fit.noise.sigma, rounding))
        found = cbm.predict(problem, ages[:half], levels[:half] - fit.start, noise=noise)
        slope, intercept = np.polyfit(ages[:half], levels[:half], 1)
        forecast = ages[half - 1] + np.asarray(found.remaining_life([0.05, 0.5, 0.95]))
        rows.append([np.interp(goal, levels, ages), *forecast, (goal - intercept) / slope])
    return Foretold(*np.transpose(rows))


def main(parts: list[str]) -> None:
    for kind in (cbm.GammaProcess, cbm.InverseGaussianProcess, cbm.WienerProcess) * ("coverage" in parts):
        problem = BLADE.replace(process=kind.from_moments(*BLADE.process.moments(), 1.0), spread=0.3)
        level, life, remarked = coverage(problem, 1500)
        print(f"{kind.kind}: {level:.1%} of levels and {life:.1%} of lives inside, {remarked:.2%} remarked")
    for name, (d_cm, model) in REAL.items() if "real" in parts else ():
        for spread in 0.0, None:
            found = left_out(Path(os.environ["JAXCBM_DATA"]) / name, d_cm, spread=spread, **model)
            ours, line = (
                np.mean(np.abs(forecast / found.true - 1)) for forecast in (found.median, found.line)
            )
            inside = np.count_nonzero((found.low < found.true) & (found.true < found.high))
            errors = f"off by {ours:.1%}, a line by {line:.1%}"
            print(f"{name}, spread {spread}: {errors}; {inside} of {len(found.true)} inside", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:] or ["coverage", "real"])
