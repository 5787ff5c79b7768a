"""Clocks for wear that changes pace. Wear runs on clock(age)^exponent, and with no clock on age^exponent."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import numpy as np

from jaxcbm._model.record import NOT_NEGATIVE, POSITIVE, Real, Record, number
from jaxcbm._runtime.tracing import held_still, namespace

# A clock is inverted by two searches of this many ages, and then by Newton's method.
_SEARCHED, _NEWTON_STEPS = 64, 3
# No exponential is taken of more than this, so that float32 can hold the product of two.
_MOST_EXPONENT = 40.0


class Clock(Record):
    """A measure of age that starts at 0 and never stops. Its methods serve NumPy and traced code alike."""

    kind: ClassVar[str]
    """Its name in study files."""

    @classmethod
    def _unhonoured(cls, overridden: list[str]) -> list[str]:
        """A clock is asked through four methods that must agree, so only all of them make another clock."""
        return [] if {"pace", "at", "_step", "_age_at"} <= set(overridden) else overridden

    def pace(self, age: Real) -> Real:
        """How fast the clock runs.

        Args:
            age: The unit's age. It may be an array.

        Returns:
            The clock's slope at that age.

        Example:
            >>> print(f"{cbm.ExponentialClock(growth=0.1).pace(10):.3f}")
            2.718
        """
        raise NotImplementedError

    def at(self, age: Real) -> Real:
        """What the clock shows.

        Args:
            age: The unit's age. It may be an array.

        Returns:
            The integral of the pace up to that age.

        Example:
            >>> print(f"{cbm.ExponentialClock(growth=0.1).at(10):.2f}")
            17.18
        """
        raise NotImplementedError

    def _step(self, age: Real, duration: Real) -> Real:
        """`at(age + duration) - at(age)` for an age above 0, with all its digits."""
        raise NotImplementedError

    def _age_at(self, shown: Real) -> Real:
        """The inverse of `at`, for values above 0."""
        raise NotImplementedError


class ExponentialClock(Clock):
    """Wear whose pace grows exponentially with age, as a fatigue crack's does.

    The pace is exp(growth·t), so the clock shows (exp(growth·t) − 1) / growth.

    Args:
        growth: The relative growth of the pace in a unit of time.

    Raises:
        InputError: If `growth` is not a finite number above 0.

    Example:
        >>> blade = cbm.example("blade").problem.replace(clock=cbm.ExponentialClock(growth=0.02))
        >>> print(f"{blade.nominal_life:.1f} months")
        30.7 months
    """

    growth: Real = number(POSITIVE)

    kind = "exponential"

    def _scaled(self, age: Real) -> Real:
        return namespace().minimum(self.growth * age, _MOST_EXPONENT)

    def pace(self, age: Real) -> Real:
        return namespace().exp(self._scaled(age))

    def at(self, age: Real) -> Real:
        return namespace().expm1(self._scaled(age)) / self.growth

    def _step(self, age: Real, duration: Real) -> Real:
        return self.pace(age) * self.at(duration)

    def _age_at(self, shown: Real) -> Real:
        return namespace().log1p(self.growth * shown) / self.growth


class ThreeStageClock(Clock):
    """Wear that runs in, steadies and then speeds up, as a cutting tool's does.

    The pace is 1 + run_in·exp(−t / run_in_time) + (t / onset)^power, in multiples of the steady pace.

    Args:
        run_in: The extra pace of a new unit. It may be 0.
        run_in_time: The time in which that extra pace falls by a factor of e.
        onset: The age at which wearing out has doubled the steady pace.
        power: How sharply the pace rises about that age.

    Raises:
        InputError: If a number is not finite, or any but `run_in` is not above 0.

    Example:
        >>> clock = cbm.ThreeStageClock(run_in=9, run_in_time=2, onset=40, power=4)
        >>> print(f"{clock.pace(0):.1f}, {clock.pace(15):.1f}, {clock.pace(40):.1f}")
        10.0, 1.0, 2.0
    """

    run_in: Real = number(NOT_NEGATIVE)
    run_in_time: Real = number(POSITIVE)
    onset: Real = number(POSITIVE)
    power: Real = number(POSITIVE)

    kind = "three_stage"

    def _wear_out(self, age: Real) -> Real:
        xp = namespace()
        log_ratio = xp.log(xp.maximum(age / self.onset, 1e-18))
        return xp.exp(xp.minimum(self.power * log_ratio, _MOST_EXPONENT))

    def _run_in(self, duration: Real) -> Real:
        return -self.run_in * self.run_in_time * namespace().expm1(-duration / self.run_in_time)

    def pace(self, age: Real) -> Real:
        return 1 + self.run_in * namespace().exp(-age / self.run_in_time) + self._wear_out(age)

    def at(self, age: Real) -> Real:
        return age + self._run_in(age) + age * self._wear_out(age) / (self.power + 1)

    def _step(self, age: Real, duration: Real) -> Real:
        xp, later = namespace(), age + duration
        share = -xp.expm1(-(self.power + 1) * xp.log1p(duration / age))
        wear_out = share * later * self._wear_out(later) / (self.power + 1)
        return duration + xp.exp(-age / self.run_in_time) * self._run_in(duration) + wear_out

    def _age_at(self, shown: Real) -> Real:
        xp, (held, goal) = namespace(), held_still((self, shown))
        # The steady term or the last one alone takes this long, and all three at least a share of it.
        by_wear_out = held.onset * ((held.power + 1) * goal / held.onset) ** (1 / (held.power + 1))
        width = xp.log(2 + held.run_in)
        low = xp.log(xp.minimum(goal, by_wear_out)) - width
        index = np.arange(1, _SEARCHED).reshape(-1, *[1] * xp.ndim(low + held.run_in_time))
        for _ in range(2):
            width = width / _SEARCHED
            low = low + width * (held.at(xp.exp(low + width * index)) < goal).sum(0)
        age = xp.exp(low + width / 2)
        for _ in range(_NEWTON_STEPS):  # these also carry the derivatives
            age = age - (self.at(age) - shown) / self.pace(age)
        return age


CLOCKS: dict[str, type[Clock]] = {each.kind: each for each in (ExponentialClock, ThreeStageClock)}


def age_at(clock: Clock | None, exponent: Real, shown: Real) -> Real:
    """The age at which clock^exponent shows this value, which is above 0."""
    return shown ** (1 / exponent) if clock is None else clock._age_at(shown ** (1 / exponent))


class StandardClock(NamedTuple):
    """The wear's whole clock, with its exponent, that shows 1 at age 1. Ages are in units of `life`."""

    clock: Clock | None
    exponent: Real
    life: Real

    def at(self, age: Real) -> Real:
        """What it shows at this age."""
        if self.clock is None:
            return age**self.exponent
        return (self.clock.at(age * self.life) / self.clock.at(self.life)) ** self.exponent

    def step(self, age: Real, duration: Real) -> Real:
        """How far it runs in this duration, from an age above 0."""
        if self.clock is None:
            growth = duration / age
        else:
            growth = self.clock._step(age * self.life, duration * self.life) / self.clock.at(age * self.life)
        xp = namespace()
        return self.at(age) * xp.expm1(self.exponent * xp.log1p(growth))

    def age_at(self, shown: Real) -> Real:
        """The age at which it shows this value, 0 or more."""
        if self.clock is None:
            return shown ** (1 / self.exponent)
        own = namespace().maximum(shown ** (1 / self.exponent), 1e-18) * self.clock.at(self.life)
        return (shown > 0) * self.clock._age_at(own) / self.life

    def steepness(self, age: Real = 1.0) -> Real:
        """The slope of its logarithm in that of the age: the exponent of the power law that fits it there."""
        if self.clock is None:
            return self.exponent
        time = age * self.life
        return self.exponent * time * self.clock.pace(time) / self.clock.at(time)
