"""The joint law of a unit's level and pace, what follows from it, and how accurate that is."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._inference.filtering import REFINEMENTS, FilterSizes, filtered, on_nodes
from jaxcbm._inference.filtering.increments import lasting, lasting_rule
from jaxcbm._inference.filtering.path import Track
from jaxcbm._numerics.special import off_zero
from jaxcbm._runtime.tracing import take

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.process import Process

_MOST_ZOOMS = 16
# The error is tried at these remaining lives, in deviations from the mean.
_TRIED = (-3.0, -1.5, -0.3, 1.0)
_LIFE_TOLERANCE, _MOST_ITERATIONS = 1e-3, 60


class Law(NamedTuple):
    """A working unit's level now, as an increment from each node of its level at the last reading.

    Attributes:
        gap: The distance of each node to failure, in rising order.
        weight: The joint probability of a node and an increment.
        cell: The width of the levels that it stands for.
        log_likelihood: That of the readings, and of the unit's working now.
    """

    gap: Float[Array, "*pace node"]
    increment: Float[Array, "*pace node increment"]
    weight: Float[Array, "*pace node increment"]
    cell: Float[Array, "*pace node increment"]
    log_likelihood: Float[Array, "*pace"]
    deviance: Float[Array, "*pace"]


def _law(kind: type[Process], steadiness: Array, track: Track, sizes: FilterSizes) -> Law:
    """The law at a known pace: the filter's last state, and a survivor's increment since."""
    states, deviance = filtered(kind, steadiness, track, sizes)
    state, since = take((states, track.step), -1)
    gap, log_density, weight = on_nodes(kind, steadiness, state, sizes)
    increment, log_since, share = lasting_rule(kind, steadiness, since, gap, sizes.rule, sizes.reach)
    cell = jnp.maximum(jnp.asarray(jnp.gradient(gap))[:, None], jnp.asarray(jnp.gradient(increment, axis=1)))

    weight = weight[:, None] * share
    terms = jnp.where(weight == 0, -np.inf, log_density[:, None] + log_since)
    peak = jax.lax.stop_gradient(terms.max())
    weight = weight * jnp.exp(terms - peak)
    total = weight.sum()
    return Law(gap, increment, weight / total, cell, state.log_scale + peak + jnp.log(total), deviance)


class Outlook(NamedTuple):
    """All that the unit's future depends on. Clock steps are those of the median unit.

    Attributes:
        gap: Nodes of the distance to failure at the last reading, and `weight` their probabilities.
        since: The clock's step from then to now, and `lasted` the chance of lasting it from each node.
        nominal_step: About the step that remains.
    """

    steadiness: Array
    since: Array
    pace: Float[Array, " pace"]
    gap: Float[Array, "pace node"]
    weight: Float[Array, "pace node"]
    lasted: Float[Array, "pace node"]
    nominal_step: Array

    @property
    def has_lasted(self) -> Array:
        """Where the chance of lasting until now is large enough to divide by."""
        return self.lasted > jnp.finfo(self.lasted.dtype).tiny ** 0.5

    def failing(self, kind: type[Process], step: Array) -> Array:
        """The chance of failing within a further clock step."""
        lasts = _lasting(kind, self.steadiness, self.pace * (self.since + step), self.gap)
        share = jnp.where(self.has_lasted, lasts / jnp.where(self.has_lasted, self.lasted, 1), 0)
        return jnp.where(step > 0, jnp.clip((self.weight * (1 - share)).sum(), 0, 1), 0)

    def life(self, kind: type[Process], quantile: Array) -> Array:
        """The inverse of `failing`: Newton's method on log odds and log step, kept within a bracket."""

        def newton(outlook: Outlook, quantile: Array, at: Array) -> tuple[Array, Array]:
            def log_odds(at: Array) -> Array:
                chance = outlook.failing(kind, jnp.exp(at))
                return jnp.log(off_zero(chance)) - jnp.log(off_zero(1 - chance))

            value, slope = jax.jvp(log_odds, (at,), (jnp.ones_like(at),))
            miss = value - jax.scipy.special.logit(quantile)
            return miss, at - miss / jax.lax.stop_gradient(off_zero(slope))

        held = jax.lax.stop_gradient((self, quantile))

        def improve(state: tuple) -> tuple:
            at, low, high, _, count = state
            miss, better = newton(*held, at)
            low, high = jnp.where(miss < 0, at, low), jnp.where(miss < 0, high, at)
            better = jnp.clip(better, at - 3, at + 3)
            return (
                jnp.where((low <= better) & (better <= high), better, (low + high) / 2),
                low,
                high,
                miss,
                count + 1,
            )

        def goes_on(state: tuple[Array, ...]) -> Array:
            return (jnp.abs(state[3]) > _LIFE_TOLERANCE) & (state[4] < _MOST_ITERATIONS)

        at = jnp.log(jax.lax.stop_gradient(self.nominal_step))
        at = jax.lax.while_loop(goes_on, improve, (at, at - 50, at + 50, jnp.ones_like(at), jnp.array(0)))[0]
        miss, at = newton(self, quantile, at)  # this step carries the derivatives
        return jnp.where(jnp.abs(miss) < _LIFE_TOLERANCE, jnp.exp(at), np.nan)


def _lasting(kind: type[Process], steadiness: Array, step: Array, gap: Array) -> Array:
    return jax.vmap(lambda step, gap: lasting(kind, steadiness, step, gap))(step, gap)


class Posterior(NamedTuple):
    """The `law`, whose weights sum to 1 over all paces, and its summaries."""

    law: Law
    outlook: Outlook
    level: Array
    level_sd: Array
    pace: Array
    deviance: Array

    @property
    def levels(self) -> Array:
        """The level now at each of the law's weights."""
        return 1 - self.law.gap[..., None] + self.law.increment

    def level_quantile(self, chance: Array) -> Array:
        """By bisection, with each weight spread over its cell. It is good to 3 % of the level's deviation."""

        def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            level, width = state
            below = jnp.clip((level - self.levels) / off_zero(self.law.cell) + 0.5, 0, 1)
            return level + jnp.sign(chance - (self.law.weight * below).sum()) * width, width / 2

        return jnp.minimum(jax.lax.fori_loop(0, 10, halve, (self.level, 2.5 * self.level_sd))[0], 1)


def posterior(
    kind: type[Process], steadiness: Array, spread: Array | None, track: Track, refinement: int
) -> tuple[Posterior, Array]:
    """The posterior and its error."""
    sizes = REFINEMENTS[refinement]
    fewer = sizes.embedded()

    def at_paces(normal: Array, sizes: FilterSizes) -> Posterior:
        pace = jnp.exp((0 if spread is None else spread) * normal)
        law = jax.vmap(lambda pace: _law(kind, steadiness, track._replace(step=pace * track.step), sizes))(
            pace
        )
        law = law._replace(
            log_likelihood=law.log_likelihood - normal**2 / 2, deviance=law.deviance + normal**2
        )
        return _summary(kind, steadiness, track.step[-1], pace, law)

    def roughly(normal: Array) -> Posterior:
        return jax.lax.stop_gradient(at_paces(normal, fewer))

    if spread is None:
        rough, settled, normal = roughly(jnp.zeros(1)), jnp.array(True), jnp.zeros(1)
    else:
        reach = min(sizes.reach - 1, 6)
        guess = jax.lax.stop_gradient(_likely_paces(steadiness, spread, track, reach))
        rough, settled, ends = _zoom(roughly, guess, fewer.paces, reach)
        normal = jnp.linspace(ends[0], ends[1], sizes.paces)
    fine = at_paces(normal, sizes)
    return fine, jnp.where(settled, _difference(kind, jax.lax.stop_gradient(fine), rough), np.inf)


def _summary(kind: type[Process], steadiness: Array, since: Array, pace: Array, law: Law) -> Posterior:
    share = jax.nn.softmax(law.log_likelihood)
    law = law._replace(weight=share[:, None, None] * law.weight)
    lasted = _lasting(kind, steadiness, pace * since, law.gap)
    origin = jax.lax.stop_gradient(law.gap[jnp.argmax(share), -1])
    offset = (origin - law.gap)[..., None] + law.increment
    mean = (law.weight * offset).sum()
    variance = (law.weight * (offset - mean) ** 2).sum()
    deviation = jnp.where(variance > off_zero(0.0), jnp.sqrt(off_zero(variance)), 0)
    mean_pace = (share * pace).sum()
    nominal_step = (origin - mean + 0.5 / steadiness) / mean_pace
    outlook = Outlook(steadiness, since, pace, law.gap, law.weight.sum(-1), lasted, nominal_step)
    return Posterior(law, outlook, 1 - origin + mean, deviation, mean_pace, law.deviance.min())


def _likely_paces(steadiness: Array, spread: Array, track: Track, reach: float) -> Array:
    """A guess at the range of the pace, in deviations of its prior, from the last reading alone."""
    last, free = jnp.maximum(track.seen.sum() - 1, 0), track.free[0]
    clock, noise = track.step[:-1].sum() - free * track.step[0], track.variance(track.reading)[last]
    wear = jnp.maximum(track.reading[last] - free * track.reading[0], jnp.sqrt(noise) + 1 / steadiness)
    relative_variance = (wear / steadiness + noise) / wear**2
    precision = jnp.where(clock > 0, 1 / relative_variance, 0)
    variance = 1 / (1 + spread**2 * precision)
    mean = variance * spread * precision * jnp.log(wear / off_zero(clock))
    return mean + jnp.sqrt(variance) * reach * np.array([-1.3, 1.15])


def _zoom(
    at_paces: Callable[[Array], Posterior], ends: Array, count: int, reach: float
) -> tuple[Posterior, Array, Array]:
    """Widen or narrow the range of paces until it ends just past `reach` deviations of their law."""

    def adjust(state: tuple) -> tuple:
        _, _, rounds, old = state
        normal = jnp.linspace(old[0], old[1], count)
        found = at_paces(normal)
        log_density = jnp.nan_to_num(found.law.log_likelihood, nan=-np.inf)
        depth = jnp.sqrt(2 * (log_density.max() - log_density))
        first, after = jnp.argmax(depth < reach), jnp.argmax(depth[::-1] < reach)
        outside = jnp.stack([first, after])
        more = jnp.clip(reach / depth[np.array([0, -1])] - 0.9, 0, 3) * (old[1] - old[0]) / 2
        inward = jnp.where(outside > 0, (outside - 1) * (normal[1] - normal[0]), -more)
        settled = jnp.all(outside > 0) & (outside.sum() - 2 <= count / 4)
        return found, settled, rounds + 1, jnp.where(settled, old, old + inward * np.array([1, -1]))

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(at_paces, jnp.zeros(count)))
    state = (empty, jnp.array(False), jnp.array(0), ends)
    found, settled, _, ends = jax.lax.while_loop(lambda at: ~at[1] & (at[2] < _MOST_ZOOMS), adjust, state)
    return found, settled, ends


def _difference(kind: type[Process], fine: Posterior, rough: Posterior) -> Array:
    """The greatest change in a chance of failing, the relative pace, or the level over its deviation."""
    outlook, gap = fine.outlook, fine.outlook.nominal_step * fine.pace
    pace_variance = (outlook.weight.sum(-1) * (outlook.pace / fine.pace - 1) ** 2).sum()
    scatter = jnp.sqrt(jnp.log1p((fine.level_sd**2 + gap / outlook.steadiness) / gap**2 + pace_variance))
    steps = fine.outlook.nominal_step * jnp.exp(scatter * np.array(_TRIED))
    chances = jax.vmap(lambda step: outlook.failing(kind, step) - rough.outlook.failing(kind, step))(steps)
    levels = jnp.stack([fine.level - rough.level, fine.level_sd - rough.level_sd])
    lost = jnp.where(outlook.has_lasted, 0, outlook.weight).sum()
    floor = jnp.finfo(gap.dtype).eps ** 0.5
    changes = chances, levels / (fine.level_sd + floor), fine.pace / rough.pace - 1, lost
    return jnp.abs(jnp.hstack(changes)).max()
