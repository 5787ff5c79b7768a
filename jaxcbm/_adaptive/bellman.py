"""One step of Howard's policy iteration at one age: the best choice in each state, and what it is worth.

A state is the estimate of the level just after an inspection: a node for its mean, and one for its variance.
Its *totals* are what is expected from there to the end of the cycle. The choices are a wait and how it ends:
by replacing unseen, or by one of the inspections on offer. Replacing now is a wait of 0.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._model.kalman import Estimate, Kalman, gauges_of
from jaxcbm._numerics.quadrature import dot
from jaxcbm._runtime.programs import program
from jaxcbm._state.hats import Hats

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jaxcbm._adaptive.grids import Grids, Sizes
    from jaxcbm._adaptive.tables import Tables, Waits
    from jaxcbm._model.problem import Problem

# The totals, in order. The first two are present values. The last counts waits that start at the last age.
COST, LENGTH, RISK, IMPERFECT, WAITS, OUTLIVED = range(6)
TOTALS, DISCOUNTED = 6, 2
_AROUND = np.array([-1, 0, 1])


class Noise(NamedTuple):
    """The matrices that do not depend on the age.

    Attributes:
        belief: The law of the true level in each state.
        scatter: How the error of a reading scatters the new estimate, by the variance that is left.
        repaired: Takes a state to the one after a repair.
    """

    belief: Float[Array, "variance level level"]
    scatter: Float[Array, "kind variance level level"]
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


class Equations(NamedTuple):
    """totals = rewards + matrix @ totals at one age, without a repair. With interest, the first matrix has it."""

    matrix: Float[Array, "1or2 state state"]
    rewards: Float[Array, "state total"]


class Repairing(NamedTuple):
    """The totals after a repair are `totals` + `matrix` @ those without one."""

    matrix: Float[Array, "state state"]
    totals: Float[Array, "age state total"]


def _between(grids: Grids, variance: Float[Array, "*b"]) -> Float[Array, "*b variance"]:
    """The weights of linear interpolation among the variances."""
    count = len(grids.variances)
    place = jnp.minimum(variance / grids.variances[1], count - 1) if count > 1 else jnp.zeros_like(variance)
    return jnp.maximum(1 - abs(place[..., None] - np.arange(count)), 0)


@program(0)
def noise_of(sizes: Sizes, problem: Problem, grids: Grids) -> Noise:
    hats, kalman = Hats(sizes.levels, grids.new), Kalman.of(problem)
    variance, level = grids.variances[:, None] * jnp.ones(sizes.levels), 1 - hats.gaps
    # The gain is the variance that is left over that of the reading.
    scatter = [variance * jnp.minimum(variance / (kalman.noise(kind, level) + 1e-30), 1) for kind in sizes.kinds]
    after = Estimate(level, variance).repaired(0.0 if problem.repair is None else problem.repair.effect)
    repaired = _between(grids, after.variance)[..., None] * hats.at(1 - after.level)[:, None, :]
    return Noise(
        belief=hats.normal(variance, working=True),
        scatter=hats.normal(jnp.asarray(scatter).reshape(-1, *variance.shape), working=False),
        repaired=repaired.reshape(variance.size, -1),
    )


class _Age:
    """The outcomes of every choice at one age."""

    def __init__(
        self, sizes: Sizes, problem: Problem, grids: Grids, tables: Tables, noise: Noise, age: Array
    ) -> None:
        self.sizes, self.grids, self.noise = sizes, grids, noise
        self.hats = Hats(sizes.levels, grids.new)
        waits: Waits = jax.tree.map(lambda table: table[age], tables.waits)
        self.later, self.discount = waits.later, waits.discount
        self.arrival = self._believed(tables.transition[jnp.minimum(age, len(tables.transition) - 1)])
        self.rewards = self._rewards(problem, waits, age)

        kalman, steps = Kalman.of(problem), grids.steps[::2, None]
        if len(grids.paces) == 1:
            kalman, steps = kalman._replace(spread=None), steps * grids.paces
        level, variance = (x.ravel() for x in jnp.meshgrid(1 - self.hats.gaps, grids.variances))
        self.predicted = kalman.predict(Estimate(level, variance), grids.clocks[age], steps)
        self.gains = [kalman.gain(self.predicted, kind) for kind in sizes.kinds]

    def _believed(self, by_level: Float[Array, "wait level any"]) -> Float[Array, "wait state any"]:
        if not self.sizes.kinds:
            return by_level
        return dot("sx,wxa->wsa", self.noise.belief.reshape(-1, self.sizes.levels), by_level)

    def _rewards(self, problem: Problem, waits: Waits, age: Array) -> Float[Array, "ending wait state total"]:
        by_level = jnp.stack([waits.cost, waits.length, waits.lasted, waits.inspected], axis=-1)
        cost, length, lasted, inspected = jnp.moveaxis(self._believed(by_level), -1, 0)
        outlived = (age == len(self.grids.clocks) - 1) & (age > 0)

        def rewards(paid: Array, imperfect: bool) -> Array:
            totals = cost + paid, length, 1 - lasted, imperfect * lasted, 1.0, outlived
            return jnp.stack(jnp.broadcast_arrays(*totals), axis=-1)

        prices = [gauge.price for gauge in gauges_of(problem)]
        endings = [rewards(problem.costs.preventive * self.discount[:, None] * lasted, False)]
        endings += [rewards(prices[kind] * inspected, True) for kind in self.sizes.kinds]
        return jnp.stack(endings + [rewards(prices[-1] * inspected, False)] * self.sizes.perfect)

    def _landing(self, predicted: Estimate, gain: Array) -> tuple[Array, Array, Array]:
        """Where a reading without error takes the estimate, from each true level, and the variance left."""
        mean = predicted.level[..., None]
        before, share = self.hats.locate(1 - mean - gain[..., None] * (1 - self.hats.gaps - mean))
        return before, share, _between(self.grids, (1 - gain) * predicted.variance)

    def expected(self, value: Float[Array, "wait state"]) -> Float[Array, "ending wait state"]:
        """The expectation of a value at the end of each wait, after each ending."""
        value = value.reshape(len(value), -1, self.sizes.levels)
        endings = [jnp.zeros(self.arrival.shape[:2])]
        for gain, scatter in zip(self.gains, self.noise.scatter, strict=True):
            before, share, left = self._landing(self.predicted, gain)
            by_mean = dot("wsv,wvm->wsm", left, dot("vmn,wvn->wvm", scatter, value))
            low, high = (jnp.take_along_axis(by_mean, before + up, -1, mode="clip") for up in (0, 1))
            endings.append((self.arrival * (low + share * (high - low))).sum(-1))
        if self.sizes.perfect:
            endings.append(dot("wsy,wy->ws", self.arrival, value[:, 0]))
        return jnp.stack(endings)

    def transition(self, ending: Int[Array, " state"], wait: Int[Array, "near state"]) -> Array:
        """The rows that `expected` applies for these choices, with the shape "near state state"."""
        chosen = wait, np.arange(len(ending))
        arrival, rows = self.arrival[chosen], 0
        predicted = Estimate(self.predicted.level[chosen], self.predicted.variance[chosen])
        for index, (gain, scatter) in enumerate(zip(self.gains, self.noise.scatter, strict=True)):
            before, share, left = self._landing(predicted, gain[chosen])
            near, state, _ = np.indices(arrival.shape, sparse=True)
            means = jnp.zeros_like(arrival).at[near, state, before].add(arrival * (1 - share))
            means = means.at[near, state, before + 1].add(arrival * share)
            rows += (ending == index + 1)[:, None, None] * left[..., None] * dot("ksm,vmn->ksvn", means, scatter)
        if self.sizes.perfect:
            exact = np.arange(len(self.grids.variances))[:, None] == 0
            rows += (ending == len(self.gains) + 1)[:, None, None] * exact * arrival[..., None, :]
        return jnp.reshape(rows, (*wait.shape, -1))


def _least(scores: Float[Array, "ending wait state"], is_worn: Array) -> tuple[Array, Array, Array]:
    """The best ending, the three waits around its best, and the weights of their parabola at its vertex."""
    endings, waits, states = scores.shape
    # Nothing is inspected twice at once, and a unit without wear is not scrapped.
    shortest = jnp.where(is_worn & (np.arange(endings)[:, None] == 0), 0, 1)
    best = jnp.argmin(jnp.where(np.arange(waits)[:, None] < shortest[:, None], jnp.inf, scores), axis=1)
    near = jnp.clip(best + _AROUND[:, None, None], 0, waits - 1)
    below, at, above = scores[np.arange(endings)[:, None], near, np.arange(states)]
    curvature = below - 2 * at + above
    inside = (best > shortest) & (best < waits - 2) & (curvature > 0)
    offset = jnp.where(inside, (below - above) / (2 * jnp.where(inside, curvature, 1)), 0)
    ending = jnp.argmin(at - curvature * offset**2 / 2, axis=0)
    offset = offset[ending, np.arange(states)]
    weights = jnp.stack([offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2])
    return ending, near[:, ending, np.arange(states)], weights


@program(0)
def improved(
    sizes: Sizes,
    problem: Problem,
    grids: Grids,
    tables: Tables,
    noise: Noise,
    totals: Float[Array, "2 age state total"],
    prices: Float[Array, "age total"],
    age: Int[Array, ""],
) -> tuple[Choices, Equations, Float[Array, " state"]]:
    """The best choices short of a repair, their equations, and their objective, which is totals @ prices."""
    here, totals = _Age(sizes, problem, grids, tables, noise, age), totals[0]
    discounts = jnp.stack([here.discount, jnp.ones_like(here.discount)])
    by_total = discounts[(np.arange(TOTALS) >= DISCOUNTED).astype(int)].T
    is_now = np.arange(len(totals)) == age
    from_later = dot("wa,ast->wst", jnp.where(is_now, 0, here.later), totals) * by_total[:, None]
    from_now = here.later[:, age]
    value = dot("wst,t->ws", from_later, prices[age])
    value += from_now[:, None] * dot("st,wt->ws", totals[age], by_total * prices[age])

    scores = dot("ewst,t->ews", here.rewards, prices[age]) + here.expected(value)
    states = np.arange(scores.shape[-1])
    ending, near, weights = _least(scores, states % sizes.levels < grids.new)
    rows = weights[..., None] * here.transition(ending, near)
    rewards = (weights[..., None] * here.rewards[ending, near, states]).sum(0)
    rewards += dot("ksn,ksnt->st", rows, from_later[near])
    discounts = discounts[: 1 + (problem.interest is not None)]
    matrix = dot("dks,ksn->dsn", (discounts * from_now)[:, near], rows)
    choices = Choices(ending, (weights * near).sum(0), jnp.zeros(len(states), bool), scores)
    return choices, Equations(matrix, rewards), (weights * scores[ending, near, states]).sum(0)


@program()
def settled(
    choices: Choices,
    equations: Equations,
    objective: Float[Array, " state"],
    repair: Repairing | None,
    totals: Float[Array, "2 age state total"],
    prices: Float[Array, "age total"],
    age: Int[Array, ""],
) -> tuple[Choices, Float[Array, "2 age state total"]]:
    """The choices with their repairs, and the totals that they lead to: first with those, then without."""
    matrix, rewards = equations
    if repair is not None:
        known = repair.totals[age]
        is_better = known @ prices[age] + dot("sn,n->s", repair.matrix, objective) < objective
        choices, chosen = choices._replace(repair=is_better), is_better[:, None]
        matrix = jnp.where(chosen, dot("sn,dnm->dsm", repair.matrix, matrix), matrix)
        rewards = jnp.where(chosen, known + dot("sn,nt->st", repair.matrix, rewards), rewards)
    is_discounted = np.arange(TOTALS) < DISCOUNTED
    both = jnp.linalg.solve(jnp.eye(len(rewards)) - matrix, rewards[None])
    solved = jnp.where(is_discounted, both[0], both[-1])
    both = dot("dsn,nt->dst", equations.matrix, solved)
    unrepaired = equations.rewards + jnp.where(is_discounted, both[0], both[-1])
    return choices, totals.at[:, age].set(jnp.stack([solved, unrepaired]))
