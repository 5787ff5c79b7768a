"""One step of Howard's policy iteration at one age: the best choice in each state, and what it is worth.

A state is the estimate of the level just after an inspection: a node for its mean, and one for its variance.
Its *totals* are what is expected from there to the end of the cycle. The choices are a wait and how it ends:
by replacing unseen, or by one of the inspections on offer. Replacing now is a wait of 0.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._model.gauges import GaugeColumns
from jaxcbm._model.moments import Estimate, MomentFilter
from jaxcbm._numerics.quadrature import dot
from jaxcbm._runtime.programs import program
from jaxcbm._solvers.doubling import geometric_sum
from jaxcbm._state.hats import Hats, normal_weights

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jaxcbm._adaptive.grids import Grids, GridSizes
    from jaxcbm._adaptive.tables import Waits, WaitTables
    from jaxcbm._model.problem import Problem

# The totals, in order. The first two are present values. The last counts waits that start at the last age.
COST, LENGTH, RISK, IMPERFECT, WAITS, OUTLIVED = range(6)
TOTALS, DISCOUNTED = 6, 2
# Readings beyond the levels have nodes at so many deviations of their error.
_BEYOND = 0.4, 0.9, 1.5, 2.2, 3.0, 4.0
# A plan that is to be simulated waits until the wear's deviation passes the nodes' spacing, or else until the
# mean wear is this share of the gap. With shorter waits it would learn from the errors of interpolation.
_SHARE_OF_GAP = 0.2
# The share of the higher of the two normal laws in a belief.
_HIGHER = 0.15
# A sum over waits ends once this share of the units is left. Its error is the square of that.
_NEXT_TO_NONE, _MOST_DOUBLINGS = 1e-5, 40
# A smaller chance of failing is within the error of the tables.
_NO_RISK = 1e-8
_AROUND = -1, 0, 1
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Noise(NamedTuple):
    """The matrices that do not depend on the age.

    Attributes:
        belief: The law of the true level in each state.
        readings: The nodes of each imperfect inspection's reading, and `read` its law at each true level.
        repaired: Takes a state to the one after a repair.
    """

    belief: Float[Array, "variance level level"]
    readings: list[Float[Array, " reading"]]
    read: list[Float[Array, "level reading"]]
    repaired: Float[Array, "state state"]


class Choices(NamedTuple):
    """The choice in each state, of which `ending` and `wait` hold if there is no repair.

    Attributes:
        ending: 0 to replace, and then the inspections on offer.
        wait: An index with a fraction.
        scores: The objective of every choice, from which the least was taken.
    """

    ending: Int[Array, " state"]
    wait: Float[Array, " state"]
    repair: Bool[Array, " state"]
    scores: Float[Array, "ending wait state"]


def _place(grids: Grids, variance: Float[Array, "*b"]) -> Float[Array, "*b"]:
    """Where a variance lies among those of the states, which are even in their root."""
    if (count := len(grids.variances)) == 1:
        return jnp.zeros_like(variance)
    return jnp.minimum(jnp.sqrt(jnp.maximum(variance, 0) / grids.variances[1]), count - 1.001)


def _belief(moments: MomentFilter, sizes: GridSizes, hats: Hats, variance: Array) -> Array:
    """Two normal laws whose mixture has the estimate's mean and variance, and is skewed as the wear is.

    A reading leaves the less skewness the more it tells. With none, the plan would make cheap inspections
    only to forget the chance of a jump.
    """
    noise = jnp.array([0.0] + [moments.gauges.variance(kind, 1.0) for kind in sizes.kinds]).max() + 1e-30
    third = 2 * moments.jump * variance * jnp.maximum(1 - variance / noise, 0)
    shares, mixed = np.array([_HIGHER, 1 - _HIGHER])[:, None, None], _HIGHER * (1 - _HIGHER)
    apart = jnp.minimum(jnp.cbrt(third / (mixed * (1 - 2 * _HIGHER))), jnp.sqrt(0.8 * variance / mixed))
    means = hats.gaps + apart * np.array([_HIGHER - 1, _HIGHER])[:, None, None]
    weights = normal_weights(hats.gaps, means, variance - mixed * apart**2, working=True)
    weights = (shares[..., None] * weights).sum(0)
    return weights / weights.sum(-1, keepdims=True)


def noise_of(sizes: GridSizes, problem: Problem, grids: Grids) -> Noise:
    hats, moments = Hats(sizes.levels, grids.new), MomentFilter.of(problem)
    variance, level = grids.variances[:, None] * jnp.ones(sizes.levels), 1 - hats.gaps
    readings, read = [], []
    for kind in sizes.kinds:
        noise = moments.gauges.variance(kind, level)
        reach = np.array(_BEYOND) * jnp.sqrt(noise[0] + 1e-8)
        gaps = jnp.concatenate([-reach[::-1], hats.gaps[:: sizes.stride], hats.gaps[-1] + reach])
        readings.append(1 - gaps + moments.gauges.bias[kind])
        read.append(normal_weights(gaps, hats.gaps, noise, working=False))
    after = Estimate(level, variance).repaired(0.0 if problem.repair is None else problem.repair.effect)
    by_variance = jnp.maximum(1 - abs(_place(grids, after.variance)[..., None] - np.arange(len(variance))), 0)
    repaired = by_variance[..., None] * hats.at(1 - after.level)[:, None, :]
    return Noise(_belief(moments, sizes, hats, variance), readings, read, repaired.reshape(variance.size, -1))


class _Age:
    """The outcomes of every choice at one age."""

    def __init__(
        self, sizes: GridSizes, problem: Problem, grids: Grids, tables: WaitTables, noise: Noise, age: Array
    ) -> None:
        self.sizes, self.grids, self.noise, self.age = sizes, grids, noise, age
        self.has_interest = problem.interest is not None
        self.hats = Hats(sizes.levels, grids.new)
        waits: Waits = jax.tree.map(lambda table: table[age], tables.waits)
        self.later, self.discount = waits.later, waits.discount
        self.moved = tables.transition[age if len(tables.transition) > 1 else 0]
        self.rewards = self._rewards(problem, waits)

        self.filter, self.clock, self.steps = MomentFilter.of(problem), grids.clocks[age], grids.steps[::2]
        if len(grids.paces) == 1:
            self.filter, self.steps = self.filter._replace(spread=None), self.steps * grids.paces
        self.state = Estimate(*(x.ravel() for x in jnp.meshgrid(1 - self.hats.gaps, grids.variances)))

    def shortest(self, endings: int) -> Int[Array, "ending state"]:
        """The first wait on offer. Nothing is inspected twice at once, and no unworn unit is scrapped."""
        level, least = self.state.level, 0.0
        if self.sizes.kinds or len(self.grids.paces) > 1:
            share = jnp.minimum(4 * self.filter.steadiness / self.grids.new**2, _SHARE_OF_GAP)
            least = share * (1 - level) / self.filter.pace(level, self.clock)[0]
        inspected = (self.steps[:-3, None] <= least).sum(0)
        return jnp.where(np.arange(endings)[:, None] == 0, level < 1e-9, inspected)

    def _believed(self, by_level: Float[Array, "wait level any"]) -> Float[Array, "wait state any"]:
        if not self.sizes.kinds:
            return by_level
        return dot("sx,wxa->wsa", self.noise.belief.reshape(-1, self.sizes.levels), by_level)

    def _rewards(self, problem: Problem, waits: Waits) -> Float[Array, "ending wait state total"]:
        by_level = jnp.stack([waits.cost, waits.length, waits.lasted, waits.inspected], axis=-1)
        cost, length, lasted, inspected = jnp.moveaxis(self._believed(by_level), -1, 0)
        outlived = (self.age == len(self.grids.clocks) - 1) & (self.age > 0)

        def rewards(paid: Array, imperfect: bool) -> Array:
            totals = cost + paid, length, 1 - lasted, imperfect * lasted, 1.0, outlived
            return jnp.stack(jnp.broadcast_arrays(*totals), axis=-1)

        prices = GaugeColumns.of(problem).price
        endings = [rewards(problem.costs.preventive * self.discount[:, None] * lasted, False)]
        endings += [rewards(prices[kind] * inspected, True) for kind in self.sizes.kinds]
        return jnp.stack(endings + [rewards(prices[-1] * inspected, False)] * self.sizes.perfect)

    def _landing(self, gauge: int, steps: Float[Array, "*b #state"]) -> list[tuple[Array, Array]]:
        """The four states around the estimate after each reading, each with its weight."""
        state, sizes = Estimate(self.state.level[:, None], self.state.variance[:, None]), self.sizes
        kind, readings = sizes.kinds[gauge], self.noise.readings[gauge]
        after = self.filter.updated(state, self.clock, steps[..., None], kind, readings)
        after = jax.lax.optimization_barrier(after)  # or XLA would work it out again for each use
        level, share = self.hats.locate(1 - after.level)
        place = _place(self.grids, after.variance)
        first, higher = level + sizes.levels * place.astype(jnp.int32), place - jnp.floor(place)
        first, share, higher = jax.lax.optimization_barrier((first, share, higher))
        return [
            (first + up + across, by_level * by_variance)
            for up, by_level in ((0, 1 - share), (1, share))
            for across, by_variance in ((0, 1 - higher), (sizes.levels, higher))
        ]

    def expected(self, value: Float[Array, "wait state"]) -> Float[Array, "ending wait state"]:
        """The expectation of a value at the end of each wait, after each ending."""
        endings, flat = [jnp.zeros_like(value)], value.ravel()
        row = np.arange(0, value.size, value.shape[1], dtype=np.int32)[:, None, None]
        for gauge, read in enumerate(self.noise.read):
            landing = self._landing(gauge, self.steps[:, None])
            after = sum(weight * flat.at[row + state].get(**_UNCHECKED) for state, weight in landing)
            endings.append((self._believed(dot("wxy,yr->wxr", self.moved, read)) * after).sum(-1))
        if self.sizes.perfect:
            exact = dot("wxy,wy->wx", self.moved, value[:, : self.sizes.levels])
            endings.append(self._believed(exact[..., None])[..., 0])
        return jnp.stack(endings)

    def transition(self, ending: Int[Array, " state"], wait: Int[Array, "near state"]) -> Array:
        """The rows that `expected` applies for these choices, with the shape "near state state"."""
        near, state = np.indices(wait.shape, sparse=True)
        arrival, rows = self._believed(self.moved)[wait, state], jnp.zeros((*wait.shape, len(ending)))
        if self.sizes.perfect:
            is_exact = ending[:, None] == len(self.sizes.kinds) + 1
            rows = rows.at[..., : self.sizes.levels].set(is_exact * arrival)
        for gauge, read in enumerate(self.noise.read):
            chance = (ending[:, None] == gauge + 1) * dot("ksy,yr->ksr", arrival, read)
            for after, weight in self._landing(gauge, self.steps[wait]):
                rows = rows.at[near[..., None], state[..., None], after].add(chance * weight)
        return rows


def _parabola(offset: Array) -> Array:
    """The weights of the values at -1, 0 and 1 in their parabola at this offset."""
    return jnp.stack([offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2])


def _least(
    scores: Float[Array, "ending wait state"], shortest: Array, risk: Float[Array, "wait state"]
) -> tuple[Array, Array, Array]:
    """The best ending, the three waits around its best, and the weights of their parabola at its vertex."""
    endings, waits, states = scores.shape
    best = jnp.argmin(jnp.where(np.arange(waits)[:, None] < shortest[:, None], jnp.inf, scores), axis=1)
    near = jnp.clip(best + np.array(_AROUND)[:, None, None], 0, waits - 1)
    below, at, above = scores[np.arange(endings)[:, None], near, np.arange(states)]
    curvature = below - 2 * at + above
    inside = (best > shortest) & (best < waits - 2) & (curvature > 0)
    offset = jnp.where(inside, (below - above) / (2 * jnp.where(inside, curvature, 1)), 0)
    # Where the risk rises too steeply for a parabola, its vertex would promise less than a shorter wait has.
    risk = risk[near, np.arange(states)]
    offset *= (_parabola(offset) * risk).sum(0) >= risk[0] - _NO_RISK
    ending = jnp.argmin(at - curvature * offset**2 / 2, axis=0)
    return ending, near[:, ending, np.arange(states)], _parabola(offset[ending, np.arange(states)])


def _best(
    here: _Age, totals: Float[Array, "age state total"], prices: Float[Array, " total"]
) -> tuple[Choices, Float[Array, "1or2 state state"], Float[Array, "state total"], Float[Array, " state"]]:
    """The best choices short of a repair, their matrix and rewards, and their objective, totals @ prices.

    At this age, totals = rewards + matrix @ totals. With interest, a discounted matrix comes first.
    """
    discounts = jnp.stack([here.discount, jnp.ones_like(here.discount)])
    by_total = discounts[(np.arange(TOTALS) >= DISCOUNTED).astype(int)].T
    is_now = np.arange(len(totals)) == here.age
    from_later = dot("wa,ast->wst", jnp.where(is_now, 0, here.later), totals) * by_total[:, None]
    from_now = here.later[:, here.age]
    value = dot("wst,t->ws", from_later, prices)
    value += from_now[:, None] * dot("st,wt->ws", totals[here.age], by_total * prices)

    scores = dot("ewst,t->ews", here.rewards, prices) + here.expected(value)
    states = np.arange(scores.shape[-1])
    ending, near, weights = _least(scores, here.shortest(len(scores)), here.rewards[0, ..., RISK])
    rows = weights[..., None] * here.transition(ending, near)
    rewards = (weights[..., None] * here.rewards[ending, near, states]).sum(0)
    rewards += dot("ksn,ksnt->st", rows, from_later[near])
    discounts = discounts[: 1 + here.has_interest]
    matrix = dot("dks,ksn->dsn", (discounts * from_now)[:, near], rows)
    choices = Choices(ending, (weights * near).sum(0), jnp.zeros(len(states), bool), scores)
    return choices, matrix, rewards, (weights * scores[ending, near, states]).sum(0)


def _summed(matrix: Float[Array, "d state state"], rewards: Float[Array, "state total"]) -> Array:
    """The solution of x = rewards + matrix @ x."""
    first = jnp.broadcast_to(rewards, (len(matrix), *rewards.shape))
    sums, power = geometric_sum(matrix, first, _MOST_DOUBLINGS, _NEXT_TO_NONE)
    return sums + dot("dsn,dnt->dst", power, sums)


@program(0)
def improved(
    sizes: GridSizes,
    problem: Problem,
    grids: Grids,
    tables: WaitTables,
    noise: Noise,
    totals: Float[Array, "age state total"],
    prices: Float[Array, "age total"],
    age: Int[Array, ""],
) -> tuple[Choices, Float[Array, "age state total"]]:
    """The best choices at one age, and the totals that they lead to."""
    here = _Age(sizes, problem, grids, tables, noise, age)
    choices, matrix, rewards, objective = _best(here, totals, prices[age])
    if (repair := problem.repair) is not None:
        is_better = repair.price + dot("sn,n->s", noise.repaired, objective) < objective
        choices, chosen = choices._replace(repair=is_better), is_better[:, None]
        matrix = jnp.where(chosen, dot("sn,dnm->dsm", noise.repaired, matrix), matrix)
        rewards = jnp.where(chosen, dot("sn,nt->st", noise.repaired, rewards), rewards)
        rewards = rewards.at[:, COST].add(is_better * repair.price)
    both = _summed(matrix, rewards)
    return choices, totals.at[age].set(jnp.where(np.arange(TOTALS) < DISCOUNTED, both[0], both[-1]))
