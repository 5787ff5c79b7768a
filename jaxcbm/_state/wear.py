"""A problem in standard form, and what happens to a unit between two inspections.

Levels are in units of d_cm, and ages in units of the nominal life. That is why no answer depends on the
user's units.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._numerics.quadrature import Cumulative, gauss_legendre, whole_integral
from jaxcbm._numerics.special import off_zero

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.problem import Problem
    from jaxcbm._model.record import Real
    from jaxcbm._state.resolution import Resolution

# The rewards of an interval, in order. The last is there only if failures are hidden.
LENGTH, FAILED, INSPECTED, DOWNTIME = range(4)
# The clock of a unit that is repaired is cut off at this many of the longest lives.
_MOST_LIVES = 1e7


class Span(NamedTuple):
    """An interval on the wear's clock: where it starts, and how long it lasts."""

    clock: Array
    step: Array


class Wear:
    """The process of units that are all alike, with its interest and its way of finding failures."""

    def __init__(self, problem: Problem, resolution: Resolution) -> None:
        self.process = type(problem.process)
        self.resolution = resolution
        self.steadiness = jnp.asarray(problem.steadiness)
        self.standard_clock = problem.standard_clock
        self.life = self.standard_clock.life
        self.interest = None if problem.interest is None else problem.interest * self.life
        self.hidden = problem.hidden_failures
        early, late = self.process.passage_clocks(self.steadiness, 1.0, resolution.surprise)
        # Next to no unit fails before the first of these ages, or lasts past the second.
        clocks = jnp.stack([jnp.maximum(early, 0), late])
        self.early, self.late = jax.lax.stop_gradient(self.standard_clock).age_at(
            jax.lax.stop_gradient(clocks)
        )
        # Ages are cut off here, so that no clock overflows.
        self.far = 2 * self.late

    def clock(self, age: Real) -> Array:
        """The wear's clock at this age."""
        return self.standard_clock.at(jnp.minimum(age, self.far))

    def span(self, age: Real, duration: Real) -> Span:
        """The interval of this duration from an age above 0."""
        age = jnp.minimum(age, self.far)
        return Span(
            self.standard_clock.at(age), self.standard_clock.step(age, jnp.minimum(duration, self.far))
        )

    def discount(self, age: Real) -> Real:
        """The present value of 1 paid at this age."""
        return 1.0 if self.interest is None else jnp.exp(-self.interest * age)

    def annuity(self, age: Real, duration: Real) -> Real:
        """The present value of 1 for each unit of time in an interval."""
        if self.interest is None:
            return duration
        z = self.interest * duration
        safe = jnp.where(z < 1e-4, 1, z)
        share = jnp.where(z < 1e-4, 1 - z / 2 + z**2 / 6, -jnp.expm1(-safe) / safe)
        return self.discount(age) * duration * share

    def interval(self, age: Real, duration: Real, gap: Cumulative) -> Float[Array, "reward point"]:
        """The rewards of an interval, for a unit that starts it at each gap below failure."""
        rule = gauss_legendre(self.resolution.times, 0 if self.process.scale_free else 1)
        start, end = (jnp.clip(edge - age, 0, duration) for edge in self._failing_ages(age))
        elapsed = start + (end - start) * rule.nodes
        weight = (end - start) * rule.weights * self.discount(age + elapsed)
        steps = self.span(age, jnp.append(elapsed, duration)).step
        served, lasted = self._survival(steps, weight, gap)
        return self.rewards(age, duration, steps[-1], self.annuity(age, start) + served, lasted)

    def _failing_ages(self, age: Real) -> tuple[Real, Real]:
        """The ages between which nearly all fail, of the units in service at this one."""
        return self.early, self.late

    def first_interval(self, duration: Real) -> Float[Array, " reward"]:
        """The rewards of a new unit's first interval."""
        rule = gauss_legendre(2 * self.resolution.times + 12, 1)
        # The nodes are spread over the clock or over the age, whichever the chance of lasting is smoother in.
        power = jax.lax.stop_gradient(jnp.minimum(self.standard_clock.exponent, 1))
        start, end = jnp.minimum(self.early, duration), jnp.minimum(self.late, duration)
        low = off_zero(start / end) ** power
        spread = low + (1 - low) * rule.nodes
        age = end * spread ** (1 / power)
        weight = (1 - low) * rule.weights * age / (power * spread) * self.discount(age)
        steps = self.standard_clock.at(jnp.append(age, jnp.minimum(duration, self.far)))
        served, lasted = self._survival(steps, weight, whole_integral(2 * self.resolution.points // 3))
        # What the weights lack lies at the start, where every unit serves.
        served += self.annuity(0.0, end) - weight.sum()
        return self.rewards(0.0, duration, steps[-1], served, lasted)[:, 0]

    def _survival(self, steps: Array, weight: Array, gap: Cumulative) -> Float[Array, "2 point"]:
        """The weighted sum of the chances of lasting all but the last clock step, and the last one's."""
        last = np.arange(len(steps)) == len(weight)
        return self.process.survival(self.steadiness, steps, jnp.stack([jnp.append(weight, 0), last]), gap)

    def rewards(self, age: Real, duration: Real, step: Real, served: Array, lasted: Array) -> Array:
        """Those of an interval, from the present value of the time served and the chance of lasting it."""
        whole, at_end = self.annuity(age, duration), self.discount(age + duration)
        failed = at_end * self.process.failing(self.steadiness, step, lasted)
        if self.hidden:
            return jnp.stack(jnp.broadcast_arrays(whole, failed, at_end, whole - served))
        if self.interest is not None:
            failed = failed + self.interest * (whole - served)  # paid when it happens, not at the end
        return jnp.stack([served, failed, at_end * lasted])


class RepairedWear(Wear):
    """The same for units that may have been repaired, and so can have any level at any age."""

    def __init__(self, problem: Problem, resolution: Resolution) -> None:
        super().__init__(problem, resolution)
        self._held = jax.lax.stop_gradient(self.standard_clock)
        self._lasting = self._held.at(self.late)
        self.far = self._held.age_at(_MOST_LIVES * self._lasting)

    def _failing_ages(self, age: Real) -> tuple[Real, Real]:
        clock = self._held.at(jnp.minimum(jax.lax.stop_gradient(age), self.far))
        return 0.0, self._held.age_at(clock + self._lasting)
