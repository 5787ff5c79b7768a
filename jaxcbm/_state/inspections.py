"""The inspections of a policy in standard form, and what every discretisation of the level supplies.

A *state* is a vector that describes the units in service. An inspection and the interval after it are linear
in the state, so a discretisation only has to give their matrices. docs/method.md describes the three.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcbm._model.policy import AnyPolicy, Schedule, kind_of_inspection
from jaxcbm._numerics.special import normal_cdf

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jaxcbm._model.problem import GaussianNoise, Problem
    from jaxcbm._model.record import Real
    from jaxcbm._state.wear import Wear


def noises_in_use(problem: Problem, policy: AnyPolicy | None) -> list[GaussianNoise]:
    """The noise of each kind of imperfect inspection that the policy makes; without one, of every kind."""
    staged = policy is None or policy.stages is not None
    return [problem.noise, *(gauge.noise for gauge in problem.gauges if staged)]


class Reading(NamedTuple):
    """The outcome of one inspection, as a factor on each entry of a state.

    Monotone wear needs no jump at a threshold: a state is left as it is, and its rewards stop there.

    Attributes:
        silent: The chance of no alarm.
        kept: The chance that the unit stays in service, which confirmation can raise.
        below: The chance that the level is at most the threshold.
        passed: The chance that it is, and that the unit stays in service.
        cut: Whether rewards must stop at the threshold.
    """

    silent: Float[Array, " state"]
    kept: Float[Array, " state"]
    below: Float[Array, " state"]
    passed: Float[Array, " state"]
    cut: Bool[Array, ""]


class Step(NamedTuple):
    """Inspection n and the interval after it, as far as they do not depend on the inspection's kind.

    Attributes:
        transition: Takes the state after inspection n - 1 to the state on arrival at this one.
        rewards: Take the state after the inspection to the interval's rewards.
        cut_rewards: The same, for an inspection that cuts them at the threshold.
        mass: Takes a state to the chance of the event that it stands for. None where nothing needs it.
        replaced: The state that is left if every unit is replaced. None stands for 0.
        unseen_alarms: For each kind of inspection, the chance of an alarm that leaves no mark on the state.
    """

    transition: Float[Array, "state state"]
    rewards: Float[Array, "reward state"]
    cut_rewards: Float[Array, "reward state"]
    mass: Float[Array, " state"] | None = None
    replaced: Float[Array, " state"] | None = None
    unseen_alarms: Float[Array, " kind"] | None = None

    def rewards_after(self, reading: Reading) -> Float[Array, "step reward state"]:
        return jnp.where(reading.cut[:, None, None], self.cut_rewards, self.rewards)


class Inspections:
    """The inspections of a policy, in standard form. Kinds are numbered from the cheap to the perfect one.

    A subclass is a discretisation of the level, and supplies `free`, `step` and `reading`.
    """

    def __init__(self, problem: Problem, policy: AnyPolicy, wear: Wear) -> None:
        self.policy, self.wear, self.d_cm = policy, wear, problem.d_cm
        self.listed = len(policy.times) if isinstance(policy, Schedule) else 1
        self.noises = noises_in_use(problem, policy)
        self.perfect = len(self.noises)
        self.sigma = self._of_each_kind("sigma") / problem.d_cm
        self.bias = self._of_each_kind("bias") / problem.d_cm
        self.growth = self._of_each_kind("growth")
        self.sharp = (self.sigma == 0) & (self.growth == 0)
        # Behind a `jit`, a step is traced and transformed once, however often a loop's body is.
        self.one_step, self.steps = jax.jit(self.step), jax.jit(jax.vmap(self.step))

    def _of_each_kind(self, name: str) -> Float[Array, " kind"]:
        values = (getattr(noise, name) for noise in self.noises)
        return jnp.array([0.0 if value is None else value for value in values] + [0.0])

    def age(self, n: Int[Array, ""] | int) -> Real:
        return self.policy.age(jnp.asarray(n)) / self.wear.life

    def duration(self, n: Int[Array, ""]) -> Real:
        """From inspection n ≥ 1 to the next."""
        if isinstance(self.policy, Schedule):
            n = jnp.minimum(n, self.listed)
            return self.age(n + 1) - self.age(n)
        return self.policy.tau / self.wear.life

    def threshold(self, n: Any) -> Real:
        level = self.policy.threshold(n) if isinstance(self.policy, Schedule) else self.policy.d_pm
        return level / self.d_cm

    def kind(self, n: Int[Array, "*any"]) -> Int[Array, "*any"]:
        return kind_of_inspection(self.policy, n)

    def silence(self, kind: Int[Array, ""] | int, threshold: Real, level: Array) -> Array:
        """The chance of no alarm at each level. It means nothing for a `sharp` kind, which has no noise."""
        deviation = jnp.where(self.sharp[kind], 1, self.sigma[kind])
        if any(noise.growth is not None for noise in self.noises):
            deviation = jnp.sqrt(deviation**2 + (self.growth[kind] * level) ** 2 + 1e-24)
        return normal_cdf((threshold - self.bias[kind] - level) / deviation)

    def is_like_perfect(self) -> Bool[Array, ""]:
        """Whether the one gauge acts just as the perfect one does, so that cutting rewards stands for it."""
        return self.sharp[0] & (self.bias[0] == 0) & (self.perfect == 1)

    def prepare(self) -> None:
        """Make what all steps share. It must be called before them, and outside any loop."""

    def free(self, n: Int[Array, ""] | int) -> Float[Array, " state"]:
        """The state at inspection n if no unit is ever replaced. For n = 0 it is that of a new unit."""
        raise NotImplementedError

    def step(self, n: Int[Array, ""]) -> Step:
        """The tables of inspection n."""
        raise NotImplementedError

    def reading(self, n: Int[Array, ""], kind: Int[Array, ""] | int) -> Reading:
        """Inspection n, if it is of this kind."""
        raise NotImplementedError

    def sees_steps(self) -> Bool[Array, ""]:
        """Whether the nodes are close enough to see how far a unit moves between two inspections."""
        return jnp.array(True)

    def sees_alarms(self) -> Bool[Array, ""]:
        """Whether they are close enough to see every gauge's alarm set in."""
        return jnp.array(True)

    def hidden_error(self) -> Real:
        """A bound on any error in a probability that falls too slowly for two rules to show it."""
        return 0.0

    def truncation_error(self) -> Real:
        """The relative error in a cycle's length from the levels that the nodes leave out."""
        return 0.0
