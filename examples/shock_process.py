"""A wear process from outside the package: damage by shocks.

Shocks arrive as a Poisson process on the clock t^exponent, and each does an exponential amount of damage.
Between shocks nothing happens, so an increment is exactly 0 with the chance that no shock came.

In standard form, shocks arrive at the rate 2·steadiness, and their mean damage is the inverse of that.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, i1e

import jaxcbm as cbm

# A bridge leaves out tails with a chance below exp(-TAIL).
TAIL = 27.0
# The simulator follows at most this many shocks in the interval in which a unit fails.
MOST_SHOCKS = 256
# Levels and clock steps are kept above this, so that roots and their derivatives stay finite.
TINY = 1e-18


def root(x: Array) -> Array:
    return jnp.sqrt(jnp.maximum(x, TINY))


class ShockProcess(cbm.Process):
    """`rate` shocks come in a unit of the clock, and `damage` is the mean wear that one of them adds."""

    rate: float
    damage: float
    exponent: float = 1.0

    kind = "shock"

    def moments(self) -> tuple[float, float]:
        return self.rate * self.damage, 2 * self.rate * self.damage**2

    @classmethod
    def from_moments(cls, mean: float, variance: float, exponent: float) -> Self:
        damage = variance / (2 * mean)
        return cls(mean / damage, damage, exponent)

    @staticmethod
    def log_increment(steadiness: Array, step: Array, increment: Array) -> Array:
        """A Poisson mixture of gamma densities, which sums to a Bessel function."""
        rate, step, increment = 2 * steadiness, root(step), root(increment)
        return (
            jnp.log(rate * step / increment * i1e(2 * rate * step * increment))
            - rate * (increment - step) ** 2
        )

    @staticmethod
    def cumulant(steadiness: Array, tilt: Array) -> Array:
        return tilt / (1 - tilt / (2 * steadiness))

    @staticmethod
    def tilt_for(steadiness: Array, pace: Array) -> Array:
        return 2 * steadiness * (1 - pace**-0.5)

    @classmethod
    def survival(cls, steadiness: Array, step: Array, weight: Array, gap: Any) -> Array:
        """No shock comes, or the damage stays within the gap."""
        step = step[..., None]
        lasts = jnp.exp(-2 * steadiness * step) + gap.integral(cls.density(steadiness, step, gap.nodes))
        return jnp.where(gap.points > 0, (weight[..., None] * lasts).sum(-2), 0)

    @staticmethod
    def passage_clocks(steadiness: Array, level: Array, cutoff: Array) -> tuple[Array, Array]:
        """By Chernoff's bound, either tail is below exp(-rate·(√level - √clock)²)."""
        reach = (cutoff / (2 * steadiness)) ** 0.5
        early, late = level**0.5 - reach, level**0.5 + reach
        return early * abs(early), late**2

    @classmethod
    def bridge(
        cls, steadiness: Array, clock: Array, step: Array, level: Array, low: Array, high: Array, rule: Any
    ) -> tuple[Array, Array]:
        """Bayes' rule. The engine adds the chances of no shock before `clock`, and of none after it."""
        level = jnp.maximum(level, TINY)
        log_whole = cls.log_increment(steadiness, clock + step, level)

        # With earlier = level·sin²(angle), the density falls off as exp(-sharpness·(1 - cos(angle - peak))).
        peak, sharpness = jnp.arctan(root(clock / step)), 4 * steadiness * root(level * (clock + step))
        reach = jnp.arccos(jnp.maximum(1 - TAIL / sharpness, -1))
        angles = jnp.maximum(peak - reach, 0), jnp.minimum(peak + reach, jnp.pi / 2)
        least, most = (level * jax.lax.stop_gradient(jnp.sin(angle) ** 2) for angle in angles)
        start, end = jnp.clip(low, least, most), jnp.clip(high, least, most)
        earlier = start + (end - start) * rule.nodes
        log_before = cls.log_increment(steadiness, clock, earlier)
        log_after = cls.log_increment(steadiness, step, level - earlier)
        return earlier, (end - start) * rule.weights * jnp.exp(log_before + log_after - log_whole)

    @staticmethod
    def draw_increment(key: Array, steadiness: Array, step: Array) -> Array:
        count_key, damage_key = jax.random.split(key)
        shocks = jax.random.poisson(count_key, 2 * steadiness * step)
        damage = jax.random.gamma(damage_key, jnp.maximum(shocks, 1)) / (2 * steadiness)
        return jnp.where(shocks > 0, damage, 0)

    @classmethod
    def draw_passage(cls, key: Array, steadiness: Array, step: Array, gap: Array, increment: Array) -> Array:
        """Given their number, the shocks' times are uniform, and so are the levels between them."""
        count_key, level_key, time_key = jax.random.split(key, 3)
        counts = jnp.arange(1.0, MOST_SHOCKS + 1)
        log_odds = counts * jnp.log(4 * steadiness**2 * step * increment)[..., None]
        shocks = counts[jax.random.categorical(count_key, log_odds - gammaln(counts + 1) - gammaln(counts))]
        survived = jax.random.binomial(level_key, shocks - 1, gap / increment)
        return step * jax.random.beta(time_key, survived + 1, shocks - survived)


# The blade, with the same mean and variance of wear, but worn by storms.
BLADE = cbm.example("blade").problem
STORMS = BLADE.replace(process=ShockProcess.from_moments(*BLADE.process.moments(), exponent=1))


def main() -> cbm.Optimum:
    best = cbm.optimize(STORMS)
    check = cbm.simulate(STORMS, best.policy, key=0)
    print(STORMS.process)
    print(f"Inspect every {best.policy.tau:.2f} months, and replace above {best.policy.d_pm:.1f} cm.")
    print(f"It costs {best.cost_rate:.0f} EUR a month.")
    print(f"A simulation gives {check.cost_rate:.0f} ± {check.standard_error:.0f}.")
    return best


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
