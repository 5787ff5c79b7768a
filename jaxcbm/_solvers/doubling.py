"""The geometric series of a matrix, by repeated squaring."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax

from jaxcbm._numerics.quadrature import dot

if TYPE_CHECKING:
    from jaxtyping import Array, Float


def geometric_sum(
    matrix: Float[Array, "*b n n"], first: Float[Array, "*b n k"], doublings: int, negligible: float = 0.0
) -> tuple[Float[Array, "*b n k"], Float[Array, "*b n n"]]:
    """(I + A + A² + …)·first over 2 ** doublings terms, and the first power of A that is left out.

    It stops early once that power's norm is `negligible`, but then reverse mode cannot differentiate it.
    """

    def double(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        total, power, count = state
        total += dot("...ij,...jk->...ik", power, total)
        return total, dot("...ij,...jk->...ik", power, power), count + 1

    def goes_on(state: tuple[Array, Array, int]) -> Array:
        _, power, count = state
        return (abs(power).sum(-1).max() > negligible) & (count < doublings)

    if negligible:
        return jax.lax.while_loop(goes_on, double, (first, matrix, 0))[:2]
    return jax.lax.fori_loop(0, doublings, lambda _, state: double(state), (first, matrix, 0))[:2]
