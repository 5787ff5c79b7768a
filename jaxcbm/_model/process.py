"""What a wear process supplies to the engine, the simulator and the fit."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxcbm._errors import InputError
from jaxcbm._model.record import POSITIVE, Real, Record, number

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jaxcbm._numerics.quadrature import Cumulative, Rule

# A bridge's rule leaves out tails of exp(-BRIDGE_CUTOFF): too little to show after a million steps.
BRIDGE_CUTOFF = 27.0
# The step in which a simulated failure lies is halved down to this. The bias is about its square.
_FINEST_STEP = 2.0**-16

# Every process that has been defined, by its kind.
PROCESSES: dict[str, type[Process]] = {}


class Process(Record):
    """Wear with independent increments on the clock t^exponent. Subclass it to add a process.

    A subclass is a frozen dataclass and a pytree. Its annotated fields are its parameters, each a number
    above 0, and one of them is `exponent`. Setting `kind` makes it known to study files and to `fit`.

    All methods but `moments` and `from_moments` work in *standard form*. Levels are in units of d_cm, so the
    unit fails at 1, and the clock is (age / nominal life)^exponent. Over a clock step s the wear then has
    mean s and variance s / steadiness, and the steadiness is the law's only parameter.

    Raises:
        InputError: If a parameter is not a finite number above 0, or `kind` is that of a built-in process.

    Example:
        The start of a process. `examples/shock_process.py` is a whole one.

        >>> class QuotedWear(cbm.Process):
        ...     mean: float
        ...     deviation: float
        ...     exponent: float = 1.0
        ...
        ...     def moments(self):
        ...         return self.mean, self.deviation**2
        >>> blade = cbm.example("blade").problem.replace(process=QuotedWear(mean=0.5, deviation=0.6))
        >>> blade.nominal_life
        40.0
    """

    kind: ClassVar[str]
    """Its name in study files, in lower case with underscores."""
    monotone: ClassVar[bool] = True
    """Whether the level never falls."""
    gaussian: ClassVar[bool] = False
    """Whether its increments are normal, so that a Kalman filter gives the likelihood of noisy readings."""
    scale_free: ClassVar[bool] = False
    """Whether the bridge's share of the level has one law at every level. If so, supply `bridge_moments`."""
    bridge_grading: ClassVar[int] = 1
    """The grading of the rule that `bridge` is given: 2 if its density is singular."""
    rounding: ClassVar[float] = 1.0
    """The rounding error that n inspections leave in a probability, in epsilons times √n."""

    if TYPE_CHECKING:

        @property
        def exponent(self) -> Real: ...

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for field in dataclasses.fields(cls):
            field.metadata = field.metadata or number(POSITIVE).metadata
        if "kind" in vars(cls):
            if cls.kind in PROCESSES and PROCESSES[cls.kind].__module__.startswith("jaxcbm."):
                raise InputError(f"kind cannot be {cls.kind!r}, which is a built-in process")
            PROCESSES[cls.kind] = cls

    @classmethod
    def _unhonoured(cls, overridden: list[str]) -> list[str]:
        """A process is known only by its methods."""
        return []

    def moments(self) -> tuple[Real, Real]:
        """The mean and the variance of the wear over one unit of t^exponent, in the user's units.

        Returns:
            The mean and the variance.
        """
        raise NotImplementedError

    @classmethod
    def from_moments(cls, mean: Real, variance: Real, exponent: Real) -> Self:
        """The process with these `moments`.

        Args:
            mean: The mean wear over one unit of t^exponent.
            variance: The variance of that wear.
            exponent: The power of age that the wear runs on.

        Returns:
            A process of this class.
        """
        raise NotImplementedError

    @staticmethod
    def log_increment(steadiness: Real, step: Real, increment: Real) -> Array:
        """The log density of the increment over a clock step, with no regard to failure.

        Args:
            steadiness: The law's one parameter in standard form.
            step: The length of the clock step.
            increment: The wear over the whole step.

        Returns:
            The log density, in the shape to which the arguments broadcast.
        """
        raise NotImplementedError

    @staticmethod
    def cumulant(steadiness: Real, tilt: Real) -> Array:
        """log E[exp(tilt·increment)] over a clock step of 1. The tilt may be complex.

        Args:
            steadiness: The law's one parameter in standard form.
            tilt: The argument of the cumulant generating function.

        Returns:
            The function's value at each tilt.
        """
        raise NotImplementedError

    @staticmethod
    def tilt_for(steadiness: Real, pace: Real) -> Array:
        """The tilt at which `cumulant` has the slope `pace`.

        Args:
            steadiness: The law's one parameter in standard form.
            pace: The mean that the tilted increment is to have over a clock step of 1.

        Returns:
            The tilt for each pace.
        """
        raise NotImplementedError

    @classmethod
    def density(cls, steadiness: Real, clock: Real, level: Real) -> Array:
        """The density of the level over the units that have not failed, if none is ever replaced.

        Args:
            steadiness: The law's one parameter in standard form.
            clock: What the clock shows.
            level: A level below 1.

        Returns:
            The density at each level.
        """
        return jnp.exp(cls.log_increment(steadiness, clock, level))

    @classmethod
    def transition(cls, steadiness: Real, step: Real, before: Real, after: Real) -> Array:
        """The density of a survivor's level `after` a clock step. Only `gaussian` wear needs it.

        Args:
            steadiness: The law's one parameter in standard form.
            step: The length of the clock step.
            before: The level at the start of the step.
            after: The level at its end.

        Returns:
            The density over the paths that do not touch failure on the way.
        """
        raise NotImplementedError

    @classmethod
    def survival(
        cls, steadiness: Real, step: Float[Array, "*b time"], weight: Float[Array, "*b time"], gap: Cumulative
    ) -> Float[Array, "*b point"]:
        """The weighted sum over clock steps of the chance of lasting the step from `gap` below failure.

        Args:
            steadiness: The law's one parameter in standard form.
            step: The lengths of the clock steps.
            weight: The weight of each step in the sum.
            gap: The distances to failure, as `gap.points`. `gap.integral` integrates a density that is given
                on `gap.nodes` up to each of them.

        Returns:
            The sum for each distance.
        """
        raise NotImplementedError

    @classmethod
    def failing(cls, steadiness: Real, step: Real, lasted: Float[Array, " point"]) -> Float[Array, " point"]:
        """The chance of failing within a step, from that of lasting it. The first point is level 0.

        Args:
            steadiness: The law's one parameter in standard form.
            step: The length of the clock step.
            lasted: The chance of lasting the step from each level.

        Returns:
            The chance of failing from each level.
        """
        return 1 - lasted

    @classmethod
    def below(
        cls, steadiness: Real, clock: Float[Array, "*b"], level: Cumulative
    ) -> Float[Array, "*b point"]:
        """The integral of `density` up to each level.

        Args:
            steadiness: The law's one parameter in standard form.
            clock: What the clock shows.
            level: The levels, in the form of the `gap` of `survival`.

        Returns:
            The chance that a unit is working and below each level.
        """
        return cls.survival(steadiness, clock[..., None], jnp.ones_like(clock)[..., None], level)

    @classmethod
    def bridge(
        cls, steadiness: Real, clock: Real, step: Real, level: Real, low: Real, high: Real, rule: Rule
    ) -> tuple[Float[Array, "*b node"], Float[Array, "*b node"]]:
        """Points and weights for the law of a survivor's level at `clock`, given `level` one step later.

        They cover the part of that law from `low` to `high`. Arguments have a last axis of length 1.

        Args:
            steadiness: The law's one parameter in standard form.
            clock: What the clock shows at the earlier level.
            step: The length of the clock step.
            level: The later level.
            low: The least earlier level to cover.
            high: The greatest earlier level to cover.
            rule: A quadrature from 0 to 1, with its `nodes` and `weights`.

        Returns:
            The earlier levels and their weights, with one of each for each node of the rule.
        """
        raise NotImplementedError

    @staticmethod
    def bridge_moments(steadiness: Real, clock: Real, step: Real, count: int) -> Float[Array, "*b degree"]:
        """The Chebyshev moments on [0, 1] of the level at `clock` over the level one step later.

        Args:
            steadiness: The law's one parameter in standard form.
            clock: What the clock shows at the earlier level.
            step: The length of the clock step.
            count: How many moments to give.

        Returns:
            The moments, from degree 0 up.
        """
        raise NotImplementedError

    @staticmethod
    def passage_clocks(steadiness: Real, level: Real, cutoff: Real) -> tuple[Real, Real]:
        """Clocks before and after which the wear first passes `level` with a chance below exp(-cutoff).

        The first may be negative. Operators alone are used, so that this also runs on the host.

        Args:
            steadiness: The law's one parameter in standard form.
            level: The level to be passed.
            cutoff: The tail cut-off, which is minus the logarithm of a negligible chance.

        Returns:
            The earlier clock and the later one.
        """
        raise NotImplementedError

    @staticmethod
    def fall(steadiness: Real, cutoff: Real) -> Real:
        """The distance that the level ever falls back with a chance below exp(-cutoff).

        Args:
            steadiness: The law's one parameter in standard form.
            cutoff: The tail cut-off, which is minus the logarithm of a negligible chance.

        Returns:
            The distance, which is 0 for monotone wear.
        """
        return 0.0

    @staticmethod
    def draw_increment(key: Array, steadiness: Real, step: Float[Array, "*b"]) -> Float[Array, "*b"]:
        """Random increments over these clock steps.

        Args:
            key: A JAX random key.
            steadiness: The law's one parameter in standard form.
            step: The lengths of the clock steps.

        Returns:
            One increment for each step.
        """
        raise NotImplementedError

    @staticmethod
    def draw_failed(
        key: Array, steadiness: Real, step: Real, gap: Real, increment: Real
    ) -> Bool[Array, "*b"]:
        """Whether a unit that was `gap` below failure and rose by `increment` failed on the way.

        Args:
            key: A JAX random key.
            steadiness: The law's one parameter in standard form.
            step: The length of the clock step.
            gap: The distance to failure at the start of the step.
            increment: The wear over the whole step.

        Returns:
            True for each unit that failed.
        """
        return increment > gap

    @staticmethod
    def draw_half(key: Array, steadiness: Real, step: Real, increment: Real) -> Float[Array, "*b"]:
        """The part of an increment that falls in the first half of its clock step.

        Args:
            key: A JAX random key.
            steadiness: The law's one parameter in standard form.
            step: The length of the clock step.
            increment: The wear over the whole step.

        Returns:
            One random part for each increment.
        """
        raise NotImplementedError

    @classmethod
    def draw_passage(cls, key: Array, steadiness: Real, step: Real, gap: Real, increment: Real) -> Array:
        """How far into its clock step a unit that failed in it did so.

        Args:
            key: A JAX random key.
            steadiness: The law's one parameter in standard form.
            step: The length of the clock step.
            gap: The distance to failure at the start of the step.
            increment: The wear over the whole step.

        Returns:
            The clock from the start of the step to the failure, for each unit.
        """

        def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
            key, start, step, gap, increment = state
            key, half_key = jax.random.split(key)
            half = cls.draw_half(half_key, steadiness, step, increment)
            late = half <= gap
            start, gap = jnp.where(late, start + step / 2, start), jnp.where(late, gap - half, gap)
            return key, start, step / 2, gap, jnp.where(late, increment - half, half)

        state = (key, *jnp.broadcast_arrays(jnp.zeros_like(increment), step, gap, increment))
        _, start, step, _, _ = jax.lax.while_loop(
            lambda state: jnp.any(state[2] > _FINEST_STEP), halve, state
        )
        return start + step / 2
