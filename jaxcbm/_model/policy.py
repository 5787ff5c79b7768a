"""What is chosen: when to inspect, in which way, and at what reading to replace."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.record import COUNT, FINITE, POSITIVE, Real, Record, known, number, static

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

    from jaxcbm._model.problem import Problem


class Policy(Record):
    """Inspect every `tau`, the first `m` times in the cheap way, and replace at a reading above `d_pm`.

    Args:
        tau: The time between inspections.
        d_pm: The threshold, as wear. A higher reading has the unit replaced.
        m: How many inspections are imperfect, before the perfect ones begin. 0 is the strategy S0,
            `math.inf` is SA, and any other count is SB.
        first: The age at the first inspection, if it is not `tau`.
        stages: How many inspections each of the problem's `gauges` makes, after the `m` cheap ones and
            before the perfect ones. Without it the gauges are not used.
        confirm: Whether an alarm from an imperfect inspection calls a perfect one at once, which decides.
        repairs: How many alarms of a cycle get the problem's `repair`, before the next gets a replacement.
            With `math.inf`, only a failure does. None is the same as 0.

    Raises:
        InputError: If a time is not above 0, the threshold is not finite, or a count is not whole.

    Example:
        >>> policy = cbm.Policy(tau=5.3, d_pm=16, m=5)
        >>> print(f"{cbm.cost_rate(cbm.example('blade').problem, policy):.0f} EUR a month")
        6887 EUR a month
    """

    tau: Real = number(POSITIVE)
    d_pm: Real = number(FINITE)
    m: Real = number(COUNT)
    first: Real | None = number(POSITIVE, default=None)
    stages: Real | None = number(COUNT, default=None, many=True)
    confirm: bool = static(default=False)
    repairs: Real | None = number(COUNT, default=None)

    def age(self, n: Int[Array, "*any"]) -> Float[Array, "*any"]:
        """When an inspection is made.

        Args:
            n: The inspection's number, from 1.

        Returns:
            The unit's age at that inspection, and 0 for n = 0.

        Example:
            >>> print(cbm.Policy(tau=5, d_pm=16, m=2, first=20).age(3))
            30.0
        """
        if self.first is None:
            return n * self.tau
        return jnp.where(n > 0, self.first + (n - 1) * self.tau, 0)

    def threshold(self, n: Int[Array, "*any"]) -> Float[Array, "*any"]:
        """The reading above which an inspection has the unit replaced.

        Args:
            n: The inspection's number, from 1.

        Returns:
            The threshold, as wear.

        Example:
            >>> print(cbm.Policy(tau=5, d_pm=16, m=2, first=20).threshold(3))
            16.0
        """
        return jnp.broadcast_to(self.d_pm, jnp.shape(n))


class Schedule(Record):
    """A policy in which every inspection has its own age and threshold.

    After the last inspection that is listed, its interval and its threshold repeat.

    Args:
        times: The unit's age at each inspection, in rising order.
        d_pm: The threshold of each inspection, as wear, or one threshold for all.
        m: How many inspections are imperfect, before the perfect ones begin.
        stages: How many inspections each of the problem's `gauges` makes, as in `Policy`.
        confirm: Whether an alarm calls a perfect inspection, as in `Policy`.
        repairs: How many alarms of a cycle get a repair, as in `Policy`.

    Raises:
        InputError: If the times do not rise from above 0, the thresholds do not match them in number,
            or a count is not whole.

    Example:
        >>> schedule = cbm.Schedule(times=[20, 26, 31], d_pm=[15, 16, 16.5], m=2)
        >>> print(schedule.tau)
        5.0
    """

    times: Real = number(POSITIVE, many=True)
    d_pm: Real = number(FINITE, many=True)
    m: Real = number(COUNT)
    stages: Real | None = number(COUNT, default=None, many=True)
    confirm: bool = static(default=False)
    repairs: Real | None = number(COUNT, default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.d_pm) == 1:
            vars(self)["d_pm"] = self.d_pm.repeat(len(self.times))
        if len(self.d_pm) != len(self.times):
            raise InputError(f"d_pm has {len(self.d_pm)} thresholds for {len(self.times)} times")
        times = known(self.times)
        if times is not None and (back := np.flatnonzero(np.diff(times) <= 0)).size:
            raise InputError(f"times must increase, but {times[back[0] + 1]:g} follows {times[back[0]]:g}")

    def is_valid(self) -> Array:
        return super().is_valid() & jnp.all(jnp.diff(self.times) > 0)

    @property
    def tau(self) -> Real:
        """The last interval, which repeats."""
        return self.times[-1] - (self.times[-2] if len(self.times) > 1 else 0)

    def age(self, n: Int[Array, "*any"]) -> Float[Array, "*any"]:
        """When an inspection is made.

        Args:
            n: The inspection's number, from 1.

        Returns:
            The unit's age at that inspection, and 0 for n = 0.

        Example:
            >>> print(cbm.Schedule(times=[20, 26], d_pm=[15, 16], m=2).age(3))
            32.0
        """
        listed = jnp.minimum(n, len(self.times))
        return jnp.pad(self.times, (1, 0))[listed] + (n - listed) * self.tau

    def threshold(self, n: Int[Array, "*any"]) -> Float[Array, "*any"]:
        """The reading above which an inspection has the unit replaced.

        Args:
            n: The inspection's number, from 1.

        Returns:
            The threshold, as wear.

        Example:
            >>> print(cbm.Schedule(times=[20, 26], d_pm=[15, 16], m=2).threshold(3))
            16.0
        """
        return jnp.asarray(self.d_pm)[jnp.clip(n, 1, len(self.times)) - 1]


AnyPolicy = Policy | Schedule
STRATEGIES = ("S0", "SA", "SB")
# Both leave room for a million intervals, and the first for the clock's power of them.
_MOST_LIVES, _LONGEST_TIME = 1e100, 1e300


def strategy_of(m: float) -> str:
    """The name of the strategy that has this many imperfect inspections."""
    return "S0" if m == 0 else "SA" if math.isinf(m) else "SB"


def has_repairs(policy: AnyPolicy) -> bool:
    """Whether the policy makes repairs, or may do so because their number is traced."""
    return policy.repairs is not None and ((seen := known(policy.repairs)) is None or bool(seen.any()))


def require_repair(problem: Problem, policy: AnyPolicy) -> None:
    """Raise InputError if the policy makes repairs, and the problem does not say what one is."""
    if problem.repair is None and has_repairs(policy):
        raise InputError("the policy has repairs, so the problem needs a repair, with its price and effect")


def require_in_proportion(problem: Problem, policy: AnyPolicy) -> None:
    """Raise LimitError if one known policy waits for so many lives that its ages would overflow."""
    last = policy.times[-1] if isinstance(policy, Schedule) else policy.first
    life = float(problem.nominal_life)
    for name, time in ("times" if isinstance(policy, Schedule) else "first", last), ("tau", policy.tau):
        if time is not None and not (float(time) / life <= _MOST_LIVES and time <= _LONGEST_TIME):
            most = min(_MOST_LIVES * life, _LONGEST_TIME)
            raise LimitError(f"{name} reaches {time:g}, and the limit for this unit is {most:.3g}")


def require_single(record: Record, remedy: str) -> None:
    """Raise InputError if a problem or a policy is a batch. The message ends with the `remedy`."""
    for name, value, _ in record.numbers():
        is_list = name == "stages" or (isinstance(record, Schedule) and name in ("times", "d_pm"))
        if np.ndim(value) != is_list:
            raise InputError(f"{name} has shape {np.shape(value)}{remedy}")


def kind_of_inspection(policy: AnyPolicy, n: Int[Array, "*any"]) -> Int[Array, "*any"]:
    """The kind of inspection n = 1, 2, …: 0 for the cheap one, then each stage, and last the perfect."""
    lengths = jnp.atleast_1d(policy.m)
    if policy.stages is not None:
        lengths = jnp.concatenate([lengths, policy.stages])
    return jnp.sum(jnp.asarray(n)[..., None] > jnp.cumsum(lengths), axis=-1)


_STRUCTURES = {
    (confirm, repairs is None): jax.tree.structure(Policy(1, 1, 1, confirm=confirm, repairs=repairs))
    for confirm in (False, True)
    for repairs in (None, 1)
}


def periodic(tau: Real, d_pm: Real, m: Real, confirm: bool, repairs: Real | None = None) -> Policy:
    """A policy whose numbers are not checked: they may be NaN, a batch, or tangents."""
    leaves = [tau, d_pm, m] if repairs is None else [tau, d_pm, m, repairs]
    return jax.tree.unflatten(_STRUCTURES[confirm, repairs is None], leaves)
