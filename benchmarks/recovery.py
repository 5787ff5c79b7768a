"""Whether fits to simulated records recover the truth, and their 95 % intervals cover it.

Run it with `python -m benchmarks.recovery [RECORDS]`. Each record has 24 units of 8 readings.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxcbm as cbm

UNITS, READINGS = 24, 8
SHAPE, RATE, SIGMA, SPREAD, ENERGY = 3.0, 3.0, 0.3, 0.3, 0.2
CLOCK = cbm.ThreeStageClock(run_in=20, run_in_time=0.5, onset=6, power=7)
GAMMA, WIENER = {"process.shape": SHAPE, "process.rate": RATE}, {"process.drift": 1, "process.diffusion": 0.5}
UNIT = np.repeat(np.arange(UNITS), READINGS).reshape(UNITS, READINGS)

# The arguments of `fit`, and the true numbers.
Record = tuple[dict[str, Any], dict[str, float]]


def _gamma(random: np.random.Generator, pace: Any = 1.0, clock: Any = None) -> dict[str, Any]:
    time = random.uniform(0.5, 1.5, UNIT.shape).cumsum(axis=1)
    steps = pace * np.diff(clock.at(time) if clock else time, prepend=0)
    return {"time": time, "value": random.gamma(SHAPE * steps, 1 / RATE).cumsum(axis=1), "unit": UNIT}


def _wiener(random: np.random.Generator, pace: Any = 1.0) -> dict[str, Any]:
    time = random.uniform(0.5, 1.5, UNIT.shape).cumsum(axis=1)
    steps = pace * np.diff(time, prepend=0)
    value = random.normal(steps, 0.5 * steps**0.5).cumsum(axis=1)
    return {"time": time, "value": value, "unit": UNIT, "process": "wiener"}


def spread(random: np.random.Generator) -> Record:
    return _gamma(random, random.lognormal(0, SPREAD, (UNITS, 1))) | {"spread": None}, GAMMA | {
        "spread": SPREAD
    }


def spread_and_noise(random: np.random.Generator) -> Record:
    given = _wiener(random, random.lognormal(0, SPREAD, (UNITS, 1)))
    given |= {"value": random.normal(given["value"], SIGMA), "spread": None, "sigma": None}
    return given, WIENER | {"spread": SPREAD, "noise.sigma": SIGMA}


def three_stages(random: np.random.Generator, clock: cbm.ThreeStageClock = CLOCK) -> Record:
    truth = {name: float(value) for name, value, _ in clock.numbers("clock.")}
    return _gamma(random, clock=clock) | {"clock": "three_stage"}, GAMMA | truth


def three_stages_that_overlap(random: np.random.Generator) -> Record:
    return three_stages(random, cbm.ThreeStageClock(run_in=8, run_in_time=1, onset=5, power=4))


def temperature_and_spread(random: np.random.Generator) -> Record:
    celsius = 30.0 * (1 + UNIT % 3)
    pace = np.exp(
        ENERGY * 11604.518 * (1 / 293.15 - 1 / (celsius + 273.15)) + random.normal(0, SPREAD, (UNITS, 1))
    )
    given = {"covariates": {"heat": celsius.ravel()}, "laws": {"heat": "arrhenius"}, "at": {"heat": 20}}
    return _gamma(random, pace) | given | {"spread": None}, GAMMA | {"spread": SPREAD, "heat": ENERGY}


def failures(random: np.random.Generator) -> Record:
    given = _gamma(random)
    failed = given["value"] > 6
    return given | {"value": np.where(failed, np.nan, given["value"]), "failed": failed, "d_cm": 6}, GAMMA


def censored_readings(random: np.random.Generator) -> Record:
    given = _gamma(random)
    shown = np.clip(given["value"], 1.5, 7)
    return given | {"value": shown, "censored": np.sign(given["value"] - shown)}, GAMMA


def repeated_shots(random: np.random.Generator) -> Record:
    given = {name: np.repeat(part, 2) for name, part in _gamma(random).items()}
    return given | {"value": random.normal(given["value"], SIGMA), "sigma": None}, GAMMA | {
        "noise.sigma": SIGMA
    }


def nominal_start(random: np.random.Generator) -> Record:
    given = _wiener(random)
    wall = random.normal(22, 1, (UNITS, 1)) - given["value"]
    columns = {"time": (0, given["time"]), "value": (20, wall), "unit": (UNIT[:, 0], UNIT)}
    return given | {name: np.insert(part, 0, new, axis=1) for name, (new, part) in columns.items()}, WIENER


CASES = (
    spread,
    spread_and_noise,
    three_stages,
    temperature_and_spread,
    failures,
    censored_readings,
    repeated_shots,
    nominal_start,
)


def scores(case: Callable[[np.random.Generator], Record], records: int) -> np.ndarray:
    """Each estimate's error in its standard errors, with the axes (record, number). A held one is NaN."""
    rows = []
    for seed in range(records):
        given, truth = case(np.random.default_rng(seed))
        fit = cbm.fit(
            exponent=1, **{name: x.ravel() if isinstance(x, np.ndarray) else x for name, x in given.items()}
        )
        numbers = [*fit.process.numbers("process."), *(fit.clock.numbers("clock.") if fit.clock else ())]
        found = {name: value for name, value, _ in numbers} | {
            "spread": fit.spread,
            "noise.sigma": fit.noise.sigma,
        }
        found |= {each.column: each.coefficient for each in fit.covariates}
        errors: dict[str, Any] = fit.standard_errors | {
            each.column: each.standard_error for each in fit.covariates
        }
        rows.append([(found[name] - true) / errors.get(name, np.nan) for name, true in truth.items()])
    return np.array(rows)


if __name__ == "__main__":
    for case in *CASES, three_stages_that_overlap:
        found = scores(case, int(sys.argv[1]) if sys.argv[1:] else 100)
        bias, covered = np.nanmedian(found, axis=0), 100 * np.mean(np.abs(found) < 1.96, axis=0)
        figures = f"{bias.min():.2f} to {bias.max():.2f} | {covered.min():.0f} to {covered.max():.0f} %"
        print(f"| {case.__name__.replace('_', ' ')} | {figures} |", flush=True)
