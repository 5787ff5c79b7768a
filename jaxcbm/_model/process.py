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

    def moments(self) -> tuple[Real, Real]:
        """The mean and the variance of the wear over one unit of t^exponent, in the user's units."""
        raise NotImplementedError

    @classmethod
    def from_moments(cls, mean: Real, variance: Real, exponent: Real) -> Self:
        """The process with these `moments`."""
        raise NotImplementedError

    @staticmethod
    def log_increment(steadiness: Real, step: Real, increment: Real) -> Array:
        """The log density of the increment over a clock step, with no regard to failure."""
        raise NotImplementedError

    @staticmethod
    def cumulant(steadiness: Real, tilt: Real) -> Array:
        """log E[exp(tilt·increment)] over a clock step of 1. The tilt may be complex."""
        raise NotImplementedError

    @staticmethod
    def tilt_for(steadiness: Real, pace: Real) -> Array:
        """The tilt at which `cumulant` has the slope `pace`."""
        raise NotImplementedError

    @classmethod
    def density(cls, steadiness: Real, clock: Real, level: Real) -> Array:
        """The density of the level over the units that have not failed, if none is ever replaced."""
        return jnp.exp(cls.log_increment(steadiness, clock, level))

    @classmethod
    def transition(cls, steadiness: Real, step: Real, before: Real, after: Real) -> Array:
        """The density of a survivor's level `after` a clock step. Only `gaussian` wear needs it."""
        raise NotImplementedError

    @classmethod
    def survival(
        cls, steadiness: Real, step: Float[Array, "*b time"], weight: Float[Array, "*b time"], gap: Cumulative
    ) -> Float[Array, "*b point"]:
        """The weighted sum over clock steps of the chance of lasting the step from `gap` below failure."""
        raise NotImplementedError

    @classmethod
    def failing(cls, steadiness: Real, step: Real, lasted: Float[Array, " point"]) -> Float[Array, " point"]:
        """The chance of failing within a step, from that of lasting it. The first point is level 0."""
        return 1 - lasted

    @classmethod
    def below(
        cls, steadiness: Real, clock: Float[Array, "*b"], level: Cumulative
    ) -> Float[Array, "*b point"]:
        """The integral of `density` up to each level."""
        return cls.survival(steadiness, clock[..., None], jnp.ones_like(clock)[..., None], level)

    @classmethod
    def bridge(
        cls, steadiness: Real, clock: Real, step: Real, level: Real, low: Real, high: Real, rule: Rule
    ) -> tuple[Float[Array, "*b node"], Float[Array, "*b node"]]:
        """Points and weights for the law of a survivor's level at `clock`, given `level` one step later.

        They cover the part of that law from `low` to `high`. Arguments have a last axis of length 1.
        """
        raise NotImplementedError

    @staticmethod
    def bridge_moments(steadiness: Real, clock: Real, step: Real, count: int) -> Float[Array, "*b degree"]:
        """The Chebyshev moments on [0, 1] of the level at `clock` over the level one step later."""
        raise NotImplementedError

    @staticmethod
    def passage_clocks(steadiness: Real, level: Real, cutoff: Real) -> tuple[Real, Real]:
        """Clocks before and after which the wear first passes `level` with a chance below exp(-cutoff).

        The first may be negative. Operators alone are used, so that this also runs on the host.
        """
        raise NotImplementedError

    @staticmethod
    def fall(steadiness: Real, cutoff: Real) -> Real:
        """The distance that the level ever falls back with a chance below exp(-cutoff)."""
        return 0.0

    @staticmethod
    def draw_increment(key: Array, steadiness: Real, step: Float[Array, "*b"]) -> Float[Array, "*b"]:
        """Random increments over these clock steps."""
        raise NotImplementedError

    @staticmethod
    def draw_failed(
        key: Array, steadiness: Real, step: Real, gap: Real, increment: Real
    ) -> Bool[Array, "*b"]:
        """Whether a unit that was `gap` below failure and rose by `increment` failed on the way."""
        return increment > gap

    @staticmethod
    def draw_half(key: Array, steadiness: Real, step: Real, increment: Real) -> Float[Array, "*b"]:
        """The part of an increment that falls in the first half of its clock step."""
        raise NotImplementedError

    @classmethod
    def draw_passage(cls, key: Array, steadiness: Real, step: Real, gap: Real, increment: Real) -> Array:
        """How far into its clock step a unit that failed in it did so."""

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
