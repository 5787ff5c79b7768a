"""What is given: how a unit wears, how it is read, and what things cost."""

import dataclasses
from typing import Any, Self

import numpy as np

from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.clock import Clock, StandardClock, age_at
from jaxcbm._model.process import Process
from jaxcbm._model.record import FINITE, NOT_NEGATIVE, POSITIVE, SHARE, Real, Record, number, on_host

# With this exponent, the clock overflows at twice the nominal life.
_MOST_EXPONENT = 1024
# A simulation sums the squares of costs.
_MOST_SIMULATED = 1e140


class GaussianNoise(Record):
    """The error of an imperfect inspection. At wear x it reads x + bias + Normal(0, sigma² + (growth·x)²).

    Args:
        sigma: The standard deviation of the error on a new unit. It may be 0.
        bias: How much too high the reading is on average.
        growth: How fast the standard deviation grows with the wear.

    Raises:
        InputError: If a number is not finite, or `sigma` or `growth` is negative.

    Example:
        >>> cbm.GaussianNoise(sigma=1, bias=0.3)
        GaussianNoise(sigma=1.0, bias=0.3, growth=None)
    """

    sigma: Real = number(NOT_NEGATIVE)
    bias: Real | None = number(FINITE, default=None)
    growth: Real | None = number(NOT_NEGATIVE, default=None)


class Costs(Record):
    """The price of each kind of inspection and replacement, in one currency.

    Args:
        imperfect: The price of one cheap inspection, which reads the level with an error.
        perfect: The price of one accurate inspection, which reads it exactly.
        preventive: The price of a planned replacement.
        corrective: The price of a replacement after a failure, with all that the failure costs.
        downtime: The cost for each unit of time that a failed unit stands. Giving it, even as 0, makes
            failures hidden: the next inspection is paid for, and always finds them.

    Raises:
        InputError: If a price is negative or not finite.

    Example:
        >>> costs = cbm.Costs(imperfect=2000, perfect=3000, preventive=225_000, corrective=440_000)
        >>> costs == cbm.example("blade").problem.costs
        True
    """

    imperfect: Real = number(NOT_NEGATIVE)
    perfect: Real = number(NOT_NEGATIVE)
    preventive: Real = number(NOT_NEGATIVE)
    corrective: Real = number(NOT_NEGATIVE)
    downtime: Real | None = number(NOT_NEGATIVE, default=None)


class Gauge(Record):
    """A further kind of inspection, between the cheap one and the perfect one.

    Args:
        noise: The error of its readings.
        price: The price of one inspection with it.

    Raises:
        InputError: If `noise` is not a `GaussianNoise`, or the price is negative or not finite.

    Example:
        >>> ultrasound = cbm.Gauge(cbm.GaussianNoise(sigma=0.4), price=2400)
        >>> blade = cbm.example("blade").problem.replace(gauges=[ultrasound])
        >>> blade.gauges[0].price
        2400.0
    """

    noise: GaussianNoise
    price: Real = number(NOT_NEGATIVE)

    def __post_init__(self) -> None:
        _require_type("noise", self.noise, GaussianNoise, "a GaussianNoise")
        super().__post_init__()


class Repair(Record):
    """A grind or a patch, which takes away a share of the wear. The unit's age and its pace run on.

    Args:
        price: The price of one repair.
        effect: The share of the wear that it takes away, from 0 to 1.

    Raises:
        InputError: If the price is negative or not finite, or the effect lies outside [0, 1].

    Example:
        >>> blade = cbm.example("blade").problem.replace(repair=cbm.Repair(price=90_000, effect=0.6))
        >>> blade.repair.effect
        0.6
    """

    price: Real = number(NOT_NEGATIVE)
    effect: Real = number(SHARE)


class Problem(Record):
    """A unit that wears from 0 until it fails, with the ways to inspect it and what they cost.

    Args:
        process: How the unit wears.
        d_cm: The wear at which it fails.
        noise: The error with which a cheap, imperfect inspection reads the wear.
        costs: The prices of inspections and replacements.
        gauges: Kinds of inspection between the cheap one and the perfect one, in their order of use.
        interest: A continuous discount rate per unit of time. With it, a cost rate is the constant rate
            that has the same expected present cost as the policy.
        spread: How much units differ: the standard deviation of the logarithm of a unit's pace, which
            multiplies its clock. The `process` is then that of the median unit.
        clock: How the pace changes with age, as an `ExponentialClock` or a `ThreeStageClock`. The process's
            exponent applies to it in place of the age.
        repair: What a repair costs and does, for policies that have `repairs`.

    Raises:
        InputError: If a part has the wrong type, `d_cm` is not above 0, or another number is negative.

    Example:
        >>> blade = cbm.Problem(
        ...     process=cbm.GammaProcess(shape=0.542, rate=1.147),
        ...     d_cm=20,
        ...     noise=cbm.GaussianNoise(sigma=1),
        ...     costs=cbm.Costs(imperfect=2000, perfect=3000, preventive=225_000, corrective=440_000),
        ... )
        >>> print(f"{blade.nominal_life:.1f} months")
        42.3 months
    """

    process: Process
    d_cm: Real = number(POSITIVE)
    noise: GaussianNoise
    costs: Costs
    gauges: tuple[Gauge, ...] = ()
    interest: Real | None = number(NOT_NEGATIVE, default=None)
    spread: Real | None = number(NOT_NEGATIVE, default=None)
    clock: Clock | None = None
    repair: Repair | None = None

    def __post_init__(self) -> None:
        _require_type("process", self.process, Process, "a process, such as a GammaProcess")
        _require_type("noise", self.noise, GaussianNoise, "a GaussianNoise")
        _require_type("costs", self.costs, Costs, "a Costs")
        _require_type("gauges", self.gauges, tuple | list, "a list of Gauge")
        _require_type("clock", self.clock, Clock | None, "an ExponentialClock or a ThreeStageClock")
        _require_type("repair", self.repair, Repair | None, "a Repair")
        for gauge in self.gauges:
            _require_type("each of gauges", gauge, Gauge, "a Gauge")
        vars(self)["gauges"] = tuple(self.gauges)
        super().__post_init__()

    @property
    def hidden_failures(self) -> bool:
        """Whether a failure waits for the next inspection to be found."""
        return self.costs.downtime is not None

    @property
    def steadiness(self) -> Real:
        """d_cm² over the variance of the wear when its mean is d_cm. For gamma wear, rate·d_cm."""
        mean, variance = self.process.moments()
        return self.d_cm * mean / variance

    @property
    def nominal_life(self) -> Real:
        """The age at which the mean wear reaches d_cm. With a spread, it is that of the median unit."""
        mean, _ = self.process.moments()
        return age_at(self.clock, self.process.exponent, self.d_cm / mean)

    @property
    def standard_clock(self) -> StandardClock:
        """The median unit's clock, for ages in nominal lives. It shows the mean wear over d_cm."""
        return StandardClock(self.clock, self.process.exponent, self.nominal_life)

    def at_pace(self, pace: Real) -> Self:
        """The problem of units whose clock runs faster. Its spread stays as it is.

        Args:
            pace: How many times as fast the clock runs.

        Returns:
            A copy in which the mean and the variance of the wear are this many times as large.

        Example:
            >>> print(f"{cbm.example('blade').problem.at_pace(2).nominal_life:.1f} months")
            21.2 months
        """
        mean, variance = self.process.moments()
        process = self.process.from_moments(pace * mean, pace * variance, self.process.exponent)
        return dataclasses.replace(self, process=process)


def require_in_scale(problem: Problem) -> None:
    """Raise LimitError if one problem's clock, life or steadiness overflows."""
    host: Any = on_host(problem)
    if (exponent := host.process.exponent) > _MOST_EXPONENT:
        raise LimitError(f"process.exponent is {exponent:g}, and the limit is {_MOST_EXPONENT:,}")
    with np.errstate(all="ignore"):
        scales = {"nominal life": host.nominal_life, "steadiness": host.steadiness}
    for name, value in scales.items():
        if not 0 < value < np.inf:
            raise LimitError(
                f"the process's parameters and d_cm give a {name} of {value:g}, which floating point"
                " cannot work with"
            )


def require_summable(problem: Problem) -> None:
    """Raise LimitError if one problem's prices or interest would overflow in a simulation."""
    for name, value, _ in problem.numbers():
        if (name.startswith("costs.") or name.endswith(("price", "interest"))) and value > _MOST_SIMULATED:
            raise LimitError(f"{name} is {value:g}, and the limit of a simulation is {_MOST_SIMULATED:g}")


def _require_type(name: str, value: object, kind: object, words: str) -> None:
    if not isinstance(value, kind):  # type: ignore[arg-type]
        raise InputError(f"{name} must be {words}, not {value!r}")
