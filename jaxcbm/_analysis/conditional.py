"""The conditional probabilities that the paper's chain is made of."""

from __future__ import annotations

import numbers
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._analysis.evaluate import ask
from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.exporting import exportable
from jaxcbm._runtime.masking import isolated
from jaxcbm._runtime.programs import program
from jaxcbm._solvers.estimate import flagged, is_sound
from jaxcbm._solvers.links import BELOW, FALSE_NEGATIVE, TRUE_NEGATIVE, Interval, first_interval, links
from jaxcbm._solvers.pairwise import inspections_of
from jaxcbm._state.wear import FAILED, INSPECTED

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.policy import Policy
    from jaxcbm._model.problem import Problem
    from jaxcbm._state.resolution import Resolution

MOST_INSPECTIONS = 100_000
_BLOCK = 4


@exportable
class ConditionalProbabilities(NamedTuple):
    """The chance of each outcome at inspections 1, 2, …, given the outcome at the one before.

    An imperfect inspection is a true or false negative (`tn`, `fn`) or positive (`tp`, `fp`). A perfect one
    finds the level `below` the threshold, or `between` it and failure. A unit that has `failed` does not
    reach the inspection. Eleven of these make up three distributions, each of which sums to 1.
    `below_given_tn`, which links the two stages, is `tn_given_tn + fp_given_tn`.

    Attributes:
        tn_given_tn: A true negative after a true negative.
        fn_given_tn: A false negative after a true negative.
        tp_given_tn: A true positive after a true negative.
        fp_given_tn: A false positive after a true negative.
        failed_given_tn: A failure after a true negative.
        below_given_tn: A level below the threshold after a true negative.
        fn_given_fn: A false negative after a false negative.
        tp_given_fn: A true positive after a false negative.
        failed_given_fn: A failure after a false negative.
        below_given_below: A level below the threshold after one below it.
        between_given_below: A level between the threshold and failure after one below it.
        failed_given_below: A failure after a level below the threshold.

    Example:
        >>> problem, policy = cbm.example("example").problem, cbm.Policy(tau=1.47, d_pm=6.5, m=3)
        >>> links = cbm.conditional_probabilities(problem, policy, 7)
        >>> print(f"{links.fn_given_fn[2] + links.tp_given_fn[2] + links.failed_given_fn[2]:.4f}")
        1.0000
    """

    tn_given_tn: Float[Array, " inspection"]
    fn_given_tn: Float[Array, " inspection"]
    tp_given_tn: Float[Array, " inspection"]
    fp_given_tn: Float[Array, " inspection"]
    failed_given_tn: Float[Array, " inspection"]
    below_given_tn: Float[Array, " inspection"]
    fn_given_fn: Float[Array, " inspection"]
    tp_given_fn: Float[Array, " inspection"]
    failed_given_fn: Float[Array, " inspection"]
    below_given_below: Float[Array, " inspection"]
    between_given_below: Float[Array, " inspection"]
    failed_given_below: Float[Array, " inspection"]


_GIVEN = 6 * (TRUE_NEGATIVE,) + 3 * (FALSE_NEGATIVE,) + 3 * (BELOW,)


def _joint(problem: Problem, policy: Policy, resolution: Resolution, count: int) -> tuple[Array, Array]:
    """The numerator and the denominator of each probability, with the inspections along the last axis."""
    inspections = inspections_of(problem, policy, resolution)

    def on_block(before: Interval, n: Array) -> tuple[Interval, tuple[Array, Array]]:
        link = links(inspections, n, before)
        failed, arrived = link.before.rewards[..., FAILED].T, link.before.rewards[..., INSPECTED].T
        still_below = link.after.chances[:, BELOW]
        joint = ConditionalProbabilities(
            tn_given_tn=link.true_negative,
            fn_given_tn=link.first_miss,
            tp_given_tn=arrived[TRUE_NEGATIVE] - link.below - link.first_miss,
            fp_given_tn=link.below - link.true_negative,
            failed_given_tn=failed[TRUE_NEGATIVE],
            below_given_tn=link.below,
            fn_given_fn=link.before.missed_again,
            tp_given_fn=arrived[FALSE_NEGATIVE] - link.before.missed_again,
            failed_given_fn=failed[FALSE_NEGATIVE],
            below_given_below=still_below,
            between_given_below=arrived[BELOW] - still_below,
            failed_given_below=failed[BELOW],
        )
        last = jax.tree.map(lambda x: x[-1], link.after)
        return last, (jnp.stack(joint, axis=-1), link.before.chances[:, np.array(_GIVEN)])

    n = 1 + jnp.arange(-(-count // _BLOCK) * _BLOCK, dtype=jnp.int32).reshape(-1, _BLOCK)
    _, parts = jax.lax.scan(on_block, first_interval(inspections), jnp.asarray(n))
    return jax.tree.map(lambda x: x.reshape(n.size, -1)[:count].T, parts)


@program(0, 3, 4)
@isolated(0, 3, 4)
def _conditional(
    count: int, problem: Problem, policy: Policy, resolution: Resolution, method: str
) -> tuple[ConditionalProbabilities, Array]:
    joint, given = _joint(problem, policy, resolution, count)
    rough = _joint(*jax.lax.stop_gradient((problem, policy)), resolution.lower_order(), count)
    rounding = 16 * jnp.finfo(joint.dtype).eps
    error = jax.lax.stop_gradient(abs(joint - rough[0]) + abs(given - rough[1])) + rounding
    error = jnp.where(is_sound(problem, policy.replace(m=1), resolution) & (error >= 0), error, jnp.inf)
    given = jnp.maximum(given, rounding)
    chances = flagged(jnp.clip(joint / given, 0, 1), error / given, resolution)
    return ConditionalProbabilities(*chances), error.max()


def conditional_probabilities(
    problem: Problem, policy: Policy, inspections: int, *, resolution: Resolution | None = None
) -> ConditionalProbabilities:
    """The links of the pairwise method, for each of the first `inspections`. They do not depend on `m`.

    A new unit counts as a true negative, and as below the threshold. A probability is NaN where the outcome
    that it is conditional on is impossible, or too rare for the ratio to meet the resolution's tolerance.

    Args:
        problem: The unit, its inspections and its costs.
        policy: An evenly spaced `Policy`.
        inspections: How many inspections to follow.
        resolution: A fixed quadrature from `choose_resolution`. Without one, the quadrature adapts.

    Returns:
        A named tuple of twelve arrays, such as `fn_given_tn`, each with one entry for each inspection.

    Raises:
        InputError: If an argument is invalid, or the pairwise method does not cover the problem.
        LimitError: If there are more than 100,000 inspections, or the policy is outside the supported range.

    Example:
        >>> problem, policy = cbm.example("example").problem, cbm.Policy(tau=1.47, d_pm=6.5, m=3)
        >>> print(f"{cbm.conditional_probabilities(problem, policy, 7).fn_given_tn[2]:.3f}")
        0.082
    """
    if not isinstance(inspections, numbers.Integral) or isinstance(inspections, bool) or inspections < 1:
        raise InputError(f"inspections must be a whole number, 1 or more, not {inspections!r}")
    if inspections > MOST_INSPECTIONS:
        raise LimitError(f"inspections is {inspections:,}, and the limit is {MOST_INSPECTIONS:,}")
    return ask(partial(_conditional, int(inspections)), problem, policy, "pairwise", resolution)
