"""The mean of each unit's likelihood over its unknown pace, by adaptive Gauss–Hermite quadrature.

A fit keeps its nodes from one trial to the next, in `PaceNodes`. `settled_mean` refines those of one unit as
it runs, which traced code can do too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import hermite_e

from jaxcbm._model.record import Real
from jaxcbm._numerics.special import per_precision
from jaxcbm._runtime.tracing import any_in_batch, namespace, put, select, while_loop

# From log paces with the axes (node, unit) to the log likelihoods at them.
LogLikelihood = Callable[[Real], Real]

NODES = (3, 5, 9, 17, 33, 65)
# The nodes are in place once Newton's method moves them by less than this share of a standard deviation.
_SETTLED, _MOST_STEPS = 0.3, 12
_MATCHES, _NODES_TO_MATCH = 2, 9
_LEAST_SPAN, _LONGEST_STEP = 0.01, 1.0
# Two rules may agree in the mean by chance, so their posteriors' moments must agree too. A change of one
# deviation in those counts as this much in the log likelihood.
_MOMENTS_WEIGHT = 0.1


@per_precision
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the logarithms of weights for a function that is not divided by the normal density."""
    nodes, weights = hermite_e.hermegauss(count)
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2


def _parts(log_likelihoods: Real, normal: Real, log_weights: Real, deviation: Real) -> Real:
    """The logarithm of each node's part in the mean, for a rule that is scaled by `deviation`."""
    xp, terms = namespace(), log_likelihoods - normal**2 / 2 + log_weights
    # At a pace that is far too fast or slow, a filter may lose all its digits.
    return xp.where(xp.isnan(terms), -np.inf, terms) + xp.log(deviation)


def _moments(normal: Real, weights: Real, deviation: Real) -> tuple[Real, Real]:
    """The posterior's mean and variance. Nodes cannot show a law that is much narrower than `deviation`."""
    mean = (weights * normal).sum(0)
    return mean, namespace().clip((weights * (normal - mean) ** 2).sum(0), deviation**2 / 4, 1)


class PaceNodes:
    """A parabola for each unit's log likelihood in its log pace. With the prior, it places the nodes."""

    def __init__(self, flat: Real) -> None:
        """`flat` holds a 0 for each unit."""
        self._parabola = flat, flat  # the curvature, and the slope at a log pace of 0

    def posterior(self, median: Real, spread: Real) -> tuple[Real, Real]:
        """The mean and the deviation of (log pace - median) / spread under the parabola."""
        return _posterior(self._parabola, median, spread)

    def adapt(self, log_likelihood: LogLikelihood, median: Real, spread: Real) -> None:
        """Fit the parabolas where the posteriors lie."""
        xp = namespace()

        def improve(search: _Search) -> _Search:
            centre = search.centre
            span = xp.maximum(spread * _posterior(search.parabola, median, spread)[1], _LEAST_SPAN)
            below, middle, above = log_likelihood(xp.stack([centre - span, centre, centre + span]))
            curvature = xp.maximum((2 * middle - below - above) / span**2, 0)
            parabola = _if_finite(curvature, (above - below) / (2 * span) + curvature * centre)
            mean, deviation = _posterior(parabola, median, spread)
            move = median + spread * mean - centre
            return _Search(
                parabola,
                centre + xp.clip(move, -_LONGEST_STEP, _LONGEST_STEP),
                xp.abs(move) <= _SETTLED * spread * deviation,
                search.steps + 1,
            )

        centre = median + spread * self.posterior(median, spread)[0]
        self._parabola = while_loop(
            lambda search: ~search.settled.all() & (search.steps < _MOST_STEPS),
            improve,
            _Search(self._parabola, centre, xp.zeros_like(centre, bool), 0),
        ).parabola

    def match_moments(self, log_likelihood: LogLikelihood, median: np.ndarray, spread: float) -> None:
        """Give the parabolas the posteriors' moments. A censored unit's likelihood is more like a cliff."""
        for _ in range(_MATCHES if spread > _LEAST_SPAN else 0):
            normal, terms = self._terms(log_likelihood, median, spread, _NODES_TO_MATCH)
            weights = np.exp(terms - np.logaddexp.reduce(terms))
            mean, variance = _moments(normal, weights, self.posterior(median, spread)[1])
            curvature = (1 / variance - 1) / spread**2
            self._parabola = _if_finite(curvature, mean / variance / spread + curvature * median)

    def marginal(self, log_likelihood: LogLikelihood, median: np.ndarray, spread: float, count: int) -> float:
        """The log likelihood of all units, if each log pace is normal about its `median`."""
        return float(np.logaddexp.reduce(self._terms(log_likelihood, median, spread, count)[1]).sum())

    def _terms(
        self, log_likelihood: LogLikelihood, median: np.ndarray, spread: float, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nodes, as (log pace - median) / spread, and the logarithm of each one's part in the mean."""
        (nodes, log_weights), (mean, deviation) = _rule(count), self.posterior(median, spread)
        normal = mean + deviation * nodes[:, None]
        return normal, _parts(
            log_likelihood(median + spread * normal), normal, log_weights[:, None], deviation
        )


class _Search(NamedTuple):
    """Newton's search for the parabolas. `centre` is the log pace at which the next ones are fitted."""

    parabola: tuple[Real, Real]
    centre: Real
    settled: Real
    steps: Real


def _posterior(parabola: tuple[Real, Real], median: Real, spread: Real) -> tuple[Real, Real]:
    curvature, slope_at_zero = parabola
    variance = 1 / (1 + curvature * spread**2)
    return variance * spread * (slope_at_zero - curvature * median), namespace().sqrt(variance)


def _if_finite(curvature: Real, slope: Real) -> tuple[Real, Real]:
    xp = namespace()
    return xp.where(xp.isfinite(slope), curvature, 0), xp.where(xp.isfinite(slope), slope, 0)


class Estimate(NamedTuple):
    """A log likelihood, an estimate of its error, and a pytree of its derivatives, which may be None."""

    value: jax.Array
    error: jax.Array
    slopes: Any


class _Mean(NamedTuple):
    """One rule's result, with the posterior's moments and the `change` from the rule before."""

    estimate: Estimate
    mean: jax.Array
    deviation: jax.Array
    change: jax.Array


def settled_mean(
    at_pace: Callable[[jax.Array], Estimate], mean: jax.Array, deviation: jax.Array, tolerance: jax.Array
) -> Estimate:
    """One unit's mean by ever finer rules, each placed by the last one's posterior, until two agree.

    The loops' lengths are not fixed, so reverse mode cannot follow them. Instead the slopes of the mean are
    the posterior's mean of the slopes at the nodes.

    Args:
        at_pace: The likelihood at a log pace, which is given in deviations of its prior.
        mean: A guess at the posterior mean of that number, and `deviation` at its deviation.
    """
    counts = *NODES[1:], 2 * NODES[-1] - 1
    rules = np.stack([np.pad(_rule(count), ((0, 0), (0, counts[-1] - count))) for count in counts])
    at_pace = jax.jit(at_pace)  # so that it is traced once
    shapes = jax.eval_shape(at_pace, mean)

    def zeros(*axes: int) -> Estimate:
        return jax.tree.map(lambda leaf: jnp.zeros_like(mean, shape=(*axes, *leaf.shape)), shapes)

    def by_rule(index: jax.Array, last: _Mean) -> _Mean:
        count, (nodes, log_weights) = jnp.asarray(counts)[index], jnp.asarray(rules)[index]
        normal, is_used = last.mean + last.deviation * nodes, np.arange(counts[-1]) < count
        found = jax.lax.fori_loop(
            0, count, lambda at, so_far: put(so_far, at, at_pace(normal[at])), zeros(len(nodes))
        )
        values = jnp.where(found.error < 1, found.value, np.nan)  # past that, no digit is right
        parts = _parts(values, normal, jnp.where(is_used, log_weights, -np.inf), last.deviation)
        value = jax.nn.logsumexp(parts)
        weights = jnp.exp(parts - value)

        def posterior_mean(each: jax.Array) -> jax.Array:
            return jnp.where(weights > jnp.finfo(weights.dtype).eps ** 2, weights * each.T, 0).T.sum(0)

        # A node that has no value may have mattered as much as its neighbours.
        lost = jnp.where(jnp.isnan(values), jnp.roll(weights, 1) + jnp.roll(weights, -1), 0).sum()
        error = posterior_mean(jnp.expm1(found.error)) + lost
        mean, variance = _moments(normal, weights, last.deviation)
        moved = jnp.hypot(mean - last.mean, jnp.sqrt(variance) - last.deviation) / last.deviation
        change = jnp.maximum(jnp.abs(value - last.estimate.value), _MOMENTS_WEIGHT * moved)
        estimate = Estimate(value, error, jax.tree.map(posterior_mean, found.slopes))
        return _Mean(estimate, *jax.lax.stop_gradient((mean, jnp.sqrt(variance), change)))

    def refine(state: tuple[jax.Array, _Mean]) -> tuple[jax.Array, _Mean]:
        index, last = state
        return index + 1, select(last.change > tolerance, by_rule(index, last), last)

    never = jnp.full_like(mean, np.inf)
    last = jax.lax.while_loop(
        lambda state: any_in_batch(state[1].change > tolerance) & (state[0] < len(counts)),
        refine,
        (jnp.int32(0), _Mean(zeros()._replace(value=never), mean, deviation, never)),
    )[1]
    return last.estimate._replace(error=last.estimate.error + last.change)
