"""How often the checks of a fitted model warn, on sound records and on records with one fault each.

Run it with `python -m benchmarks.checks [RECORDS]`. The records are drawn by NumPy, and each is fitted.
"""

import dataclasses
import sys
from collections import Counter
from collections.abc import Callable

import numpy as np

import jaxcbm as cbm

# The words by which each check's sentence is known.
CHECKS = {"age": "at every age", "spread": "differ more", "stray": "stray", "starts": "starts them all"}


@dataclasses.dataclass(frozen=True)
class Design:
    """Units that are read about once in a unit of time, and wear by about 1 in it.

    Attributes:
        variance: That of the wear in a unit of time.
        clock: The mean wear at each age.
        starts: Draws so many units' starting levels. They are then read at age 0.
        stray: What is added to one reading.
        stop: A unit's record ends at its first reading past this level.
        fails: Whether that reading is only a failure.
        limit: Readings below it are censored.
        effect: That of a load on the log pace. The units have three loads.
    """

    process: str = "gamma"
    units: int = 12
    readings: int = 10
    variance: float = 0.3
    sigma: float = 0.0
    rounding: float = 0.0
    spread: float = 0.0
    clock: Callable[[np.ndarray], np.ndarray] = lambda age: age
    starts: Callable[[np.random.Generator, int], np.ndarray] | None = None
    stray: float = 0.0
    stop: float = np.inf
    fails: bool = False
    limit: float = -np.inf
    effect: float = 0.0
    options: dict[str, object] = dataclasses.field(default_factory=dict)

    def records(self, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        random = np.random.default_rng(seed)
        age = random.uniform(0.7, 1.3, (self.units, self.readings)).cumsum(axis=1)
        step = np.diff(self.clock(age), prepend=0) * random.lognormal(0, self.spread, (self.units, 1))
        step *= np.exp(self.effect * (np.arange(self.units)[:, None] % 3 - 1))
        level = {
            "gamma": lambda: random.gamma(step / self.variance, self.variance),
            "inverse_gaussian": lambda: random.wald(step, step**2 / self.variance),
            "wiener": lambda: random.normal(step, (self.variance * step) ** 0.5),
        }[self.process]().cumsum(axis=1)
        if self.starts is not None:
            age, level = (np.pad(part, ((0, 0), (1, 0))) for part in (age, level))
            level += self.starts(random, self.units)[:, None]
        level += random.normal(0, self.sigma, level.shape)
        level[random.integers(self.units), random.integers(2, self.readings)] += self.stray
        if self.rounding:
            level = self.rounding * np.round(level / self.rounding)
        kept = np.cumsum(np.cumsum(level > self.stop, axis=1), axis=1) <= 1
        return age[kept], level[kept], np.nonzero(kept)[0]

    def warnings(self, seed: int) -> set[str]:
        """The checks that fault the fit to one record."""
        age, level, unit = self.records(seed)
        options = {"process": self.process, "sigma": None if self.sigma else 0.0, **self.options}
        options |= {
            "censored": -1 * (level < self.limit),
            "covariates": {"load": unit % 3} if self.effect else None,
        }
        if self.fails:
            options |= {"failed": level > self.stop, "d_cm": self.stop}
            level = np.where(level > self.stop, np.nan, level)
        doubts = " ".join(cbm.fit(age, np.maximum(level, self.limit), unit, **options).evidence.doubts)
        return {name for name, words in CHECKS.items() if words in doubts}


SOUND = {
    "gamma wear": Design(),
    "4 units, read 5 times": Design(units=4, readings=5),
    "60 units, read 30 times": Design(units=60, readings=30),
    "one unit, read 200 times": Design(units=1, readings=200),
    "gamma wear in rare jumps": Design(variance=4),
    "inverse Gaussian wear in rare jumps": Design("inverse_gaussian", variance=4),
    "Wiener wear with noise": Design("wiener", sigma=0.5),
    "gamma wear with noise": Design(sigma=0.3),
    "coarse rounding": Design(rounding=0.5),
    "units with their own starts": Design("wiener", sigma=0.2, starts=lambda r, n: r.normal(5, 0.5, n)),
    "records that end at a threshold": Design(stop=6),
    "units that fail between readings": Design(stop=6, fails=True, options={"exponent": 1}),
    "readings below a limit": Design(limit=2, options={"exponent": 1}),
    "a spread": Design(spread=0.4, options={"spread": None}),
    "a spread, and records that end": Design(units=40, spread=0.4, stop=6, options={"spread": None}),
    "an exponential clock": Design(clock=lambda age: np.expm1(age / 5) * 5, options={"clock": "exponential"}),
    "a covariate": Design(effect=0.7),
}
FAULTY = {
    "age": Design(variance=0.1, clock=lambda age: age + 1.5 * (1 - np.exp(-age)) + (age / 9) ** 6),
    "spread": Design(spread=0.35),
    "stray": Design("wiener", sigma=0.2, stray=5),
    "starts": Design(starts=lambda r, n: 6.0 * (np.arange(n) % 2)),
}


def shares(design: Design, count: int) -> dict[str, float]:
    """The share of so many records that each check faults, and that any does. Refused fits do not count."""
    found = []
    for seed in range(count):
        try:
            found.append(design.warnings(seed))
        except cbm.InputError:
            continue
    counts = Counter(name for names in found for name in names) + Counter(any=sum(map(bool, found)))
    return {name: counts[name] / len(found) for name in (*CHECKS, "any")}


if __name__ == "__main__":
    print("records", *CHECKS, "any", sep=" | ")
    for title, each in {**SOUND, **{f"fault: {name}": each for name, each in FAULTY.items()}}.items():
        warned = shares(each, int(sys.argv[1]) if sys.argv[1:] else 200)
        print(title, *(f"{100 * share:.1f} %" for share in warned.values()), sep=" | ", flush=True)
