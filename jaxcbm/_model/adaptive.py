"""A policy that chooses each action from what it has seen."""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._model.moments import Estimate, MomentFilter
from jaxcbm._model.problem import Problem
from jaxcbm._model.record import FINITE, NOT_NEGATIVE, Constraint, Real, Record, require, static
from jaxcbm._runtime.tracing import namespace, select

REPLACE = -1
# A wait of more than this many nominal lives stands for leaving the unit until it fails.
NEVER = 1e5
_AXES = ("ages", "variances", "levels")


class Decision(NamedTuple):
    """What to do next.

    Attributes:
        repair: Whether to repair the unit now, before the wait.
        wait: How long to leave the unit alone.
        kind: What ends the wait: -1 for a replacement, 0 for a cheap inspection, and then each of the
            problem's gauges and the perfect inspection.

    Example:
        >>> cbm.Decision(repair=False, wait=0.0, kind=-1)  # replace now
        Decision(repair=False, wait=0.0, kind=-1)
    """

    repair: Real
    wait: Real
    kind: Real


class AdaptivePolicy(Record):
    """After each reading: replace now, or wait and then inspect or replace. It may repair first.

    `optimize_adaptive` makes one, `simulate` runs it, and `save_policy` stores it. Its three tables have an
    entry for each age, variance and level. Levels are wear.

    Args:
        problem: The one that it was made for, whose wear and noise its filter assumes.
        ages: The unit's age, from 0.
        variances: The variance of the estimate of its level, from 0.
        levels: That estimate.
        repair: Whether to repair. The level that is left then decides the rest.
        wait: How long to wait.
        kind: What ends the wait, as in `Decision`.
        filtered: If false, it is a table for people. The last reading stands for the level, and the kind of
            that inspection for the variance. Each entry then holds from its age and level up to the next,
            and also gives the wait after its repair.

    Raises:
        InputError: If the tables do not fit their axes, or hold a choice that the problem does not offer.

    Example:
        >>> policy = cbm.optimize_adaptive(cbm.example("blade").problem, strategy="S0").policy
        >>> print(f"{policy.decide([23.3], [11.0]).wait:.1f} months")
        7.9 months
    """

    problem: Problem
    ages: Real = dataclasses.field(repr=False)
    variances: Real = dataclasses.field(repr=False)
    levels: Real = dataclasses.field(repr=False)
    repair: Real = dataclasses.field(repr=False)
    wait: Real = dataclasses.field(repr=False)
    kind: Real = dataclasses.field(repr=False)
    filtered: bool = static(default=True)

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise InputError(f"problem must be a Problem, not {self.problem!r:.60}")
        kinds, repairs = len(self.problem.gauges) + 2, self.problem.repair is not None
        constraints = {
            "ages": NOT_NEGATIVE,
            "variances": NOT_NEGATIVE,
            "levels": FINITE,
            "repair": Constraint("0, or 1 if the problem has a repair", lambda x: (x == 0) | (x == repairs)),
            "wait": NOT_NEGATIVE,
            "kind": Constraint(f"from -1 to {kinds - 1}", lambda x: np.isin(x, range(REPLACE, kinds))),
        }
        for name, constraint in constraints.items():
            try:
                vars(self)[name] = np.asarray(getattr(self, name), float)
            except OverflowError:
                raise InputError(f"{name} holds too large a number") from None
            except (TypeError, ValueError):
                raise InputError(f"{name} must be an array of numbers") from None
            require(name, getattr(self, name), constraint)
        for name in _AXES:
            if np.ndim(axis := getattr(self, name)) != 1 or np.any(np.diff(axis) <= 0):
                raise InputError(f"{name} must be a flat list that increases")
        shape = tuple(len(getattr(self, name)) for name in _AXES)
        for name in Decision._fields:
            if (found := np.shape(getattr(self, name))) != shape or 0 in shape:
                raise InputError(f"{name} has shape {found}, and its axes call for {shape}")
        if np.any((self.wait == 0) & (self.kind != REPLACE)):
            raise InputError("wait must be above 0 before an inspection")

    @classmethod
    def _unhonoured(cls, overridden: list[str]) -> list[str]:
        """`decide`, the simulator and the work list all go through the private methods."""
        return [name for name in overridden if not name.startswith("_")]

    def decide(self, time: Any = (), value: Any = (), kind: Any = None) -> Decision:
        """What to do with a unit that has had no repair, counted from its last reading.

        Args:
            time: Its age at each reading, in order. A new unit has none.
            value: The readings, as wear.
            kind: The kind of each inspection, as in `Decision`. By default they were perfect.

        Returns:
            The next action.

        Raises:
            InputError: If the lists differ in length, the ages fall, or a kind does not exist.

        Example:
            >>> policy = cbm.optimize_adaptive(cbm.example("blade").problem, strategy="S0").policy
            >>> print(f"first inspect at {policy.decide().wait:.1f} months")
            first inspect at 23.3 months
        """
        time, value = (np.atleast_1d(np.asarray(each, float)) for each in (time, value))
        perfect = len(self.problem.gauges) + 1
        kind = np.atleast_1d(perfect if kind is None else kind)
        require("time", time, NOT_NEGATIVE)
        require("value", value, FINITE)
        require("kind", kind, Constraint(f"from 0 to {perfect}", lambda x: np.isin(x, range(perfect + 1))))
        if time.ndim != 1 or value.shape != time.shape or len(kind) not in (1, len(time)):
            raise InputError(f"time, value and kind differ in length: {time.size}, {value.size}, {kind.size}")
        if np.any(np.diff(time) < 0):
            raise InputError("time must not fall")
        ages, estimate = np.append(0, time), Estimate(0.0, 0.0)
        for before, age, reading, gauge in zip(ages, time, value, np.resize(kind, len(time)), strict=False):
            estimate = self._seen(estimate, before, age, int(gauge), reading)
        repair, wait, kind = self._decided(estimate, ages[-1])[0]
        return Decision(bool(repair), float(wait), int(kind))

    def _clock(self, age: Real) -> Real:
        return self.problem.standard_clock.at(age / self.problem.nominal_life)

    def _seen(self, estimate: Estimate, before: Real, age: Real, kind: Real, reading: Real) -> Estimate:
        """The estimate after a reading at this age, from that after the last one."""
        xp, reading = namespace(), reading / self.problem.d_cm
        if not self.filtered:
            return Estimate(reading, 1.0 * kind)
        moments, clock = MomentFilter.of(self.problem), self._clock(before)
        estimate = moments.updated(estimate, clock, self._clock(age) - clock, kind, reading)
        return estimate._replace(level=xp.clip(estimate.level, self.levels[0] / self.problem.d_cm, 1))

    def _decided(self, estimate: Estimate, age: Real) -> tuple[Decision, Estimate]:
        """The decision, and the estimate after any repair."""
        decision = self._looked_up(estimate, age)
        if self.problem.repair is None:
            return decision, estimate
        repaired = estimate.repaired(self.problem.repair.effect)
        after = self._looked_up(repaired, age)._replace(repair=decision.repair) if self.filtered else decision
        return select(decision.repair, (after, repaired), (decision, estimate))

    def _looked_up(self, estimate: Estimate, age: Real) -> Decision:
        """The nearest entry's choice, with the wait interpolated among the neighbours that share it."""
        xp, d_cm = namespace(), self.problem.d_cm
        variance = estimate.variance * d_cm**2 if self.filtered else estimate.variance
        neighbours, nearest = [], []
        for name, value in zip(_AXES, (age, variance, estimate.level * d_cm), strict=True):
            axis = xp.asarray(getattr(self, name))
            below = xp.maximum((xp.asarray(value)[..., None] >= axis).sum(-1) - 1, 0)
            if self.filtered and len(axis) > 1:
                below = xp.minimum(below, len(axis) - 2)
                share = xp.clip((value - axis[below]) / (axis[below + 1] - axis[below]), 0, 1)
                neighbours.append([(below, 1 - share), (below + 1, share)])
                nearest.append(below + (share > 0.5))
            else:
                neighbours.append([(below, 1.0)])
                nearest.append(below)
        repairs, waits, kinds = (xp.asarray(getattr(self, name)) for name in Decision._fields)
        kind, wait, weights = kinds[*nearest], 0.0, 0.0
        for corner in itertools.product(*neighbours):
            at, shares = zip(*corner, strict=True)
            is_alike = (kinds[*at] == kind) & (waits[*at] <= 4 * waits[*nearest])
            weight = is_alike * shares[0] * shares[1] * shares[2]
            wait, weights = wait + weight * waits[*at], weights + weight
        return Decision(repairs[*nearest] > 0, wait / weights, kind.astype(int))
