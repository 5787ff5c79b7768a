"""Special functions that are cheap, have derivatives of every order, and hold up in float32."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

# Stirling's series for log Γ, in odd powers of 1/b. It is good to 1e-14 from b = _SHIFT on.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_SHIFT = 8


def is_double() -> bool:
    """Whether JAX computes in float64."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def per_precision(make: Callable[P, T]) -> Callable[P, T]:
    """Cache a maker of NumPy constants, apart for each precision.

    JAX remembers how it converted an array by the array's identity, so one must not serve in both.
    """
    cached = functools.cache(lambda double, *arguments, **named: make(*arguments, **named))
    return functools.wraps(make)(lambda *arguments, **named: cached(is_double(), *arguments, **named))


def off_zero(x: Any) -> jax.Array:
    """x, or the least positive number whose reciprocal can still be differentiated twice."""
    floor = 1e-40 if is_double() else 1e-12
    return jnp.where(x > floor, x, floor)


@jax.jit
def _log_poisson_at_mean(a: jax.Array) -> jax.Array:
    """a·log a - a - log Γ(a + 1), without the cancellation of its terms."""
    b = a + _SHIFT
    inverse = 1 / b
    series: Any = _STIRLING[-1]
    for coefficient in _STIRLING[-2::-1]:
        series = series * inverse**2 + coefficient
    # The product of (a + k)/b for k = 1…8, two factors at a time.
    base = (a * inverse) * ((a + 9) * inverse)
    rising: Any = 1.0
    for pair in (8, 14, 18, 20):
        rising = rising * (base + pair * inverse**2)
    return jnp.log(rising / jnp.sqrt(2 * np.pi * b)) + _SHIFT - series * inverse - a * jnp.log1p(_SHIFT / a)


def log_poisson(a: Any, z: Any) -> jax.Array:
    """log(z^a·e^-z / Γ(a + 1)) for real a, z > 0."""
    a, z = off_zero(a), off_zero(z)
    if is_double():
        # Callers pass a column and a row, so this takes no logarithm for each pair.
        return a * jnp.log(z) - z + (_log_poisson_at_mean(a) - a * jnp.log(a) + a)
    near = 2 * z > a
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, (z - a) / a, 0)), jnp.log(z) - jnp.log(a))
    return a * log_ratio - (z - a) + _log_poisson_at_mean(a)


def normal_cdf(z: Any) -> jax.Array:
    """Φ(z), accurate in the lower tail."""
    return jax.lax.erfc(-z * 0.5**0.5) / 2


@jax.custom_jvp
def erfcx(x: jax.Array) -> jax.Array:
    """exp(x²)·erfc(x) for x ≥ 0, by its asymptotic series from well before erfc underflows.

    JAX's own turns to the series too late: in version 0.10.2 it is 0 near 26.6, and in float32 near 9.3.
    """
    turn = 25.0 if is_double() else 8.0
    near, far = jnp.minimum(x, turn), 1 / jnp.maximum(x, turn)
    series: Any = 1.0
    for odd in range(11, 0, -2):
        series = 1 - odd / 2 * far**2 * series
    return jnp.where(x < turn, jnp.exp(near**2) * jax.lax.erfc(near), series * far / np.pi**0.5)


erfcx.defjvps(lambda tangent, value, x: 2 * tangent * (x * value - np.pi**-0.5))


def reflected_tail(direct: Any, image: Any) -> jax.Array:
    """exp((image² - direct²)/2)·Φ(-image) for image ≥ 0: the image term of a first-passage law."""
    return jnp.exp(-(direct**2) / 2) * erfcx(image * 0.5**0.5) / 2
