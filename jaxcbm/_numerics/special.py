"""Special functions that are cheap, have derivatives of every order, and hold up in float32."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

P = ParamSpec("P")
T = TypeVar("T")

# Stirling's series for log Γ, in odd powers of 1/b. It is good to 1e-14 from b = _SHIFT on.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_SHIFT = 8
_ERFCX_CENTRE = 4.0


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


def _erfcx_on_host(x: float) -> float:
    """From erfc while that has all its digits, and then by Laplace's continued fraction."""
    if x < 2:
        return math.exp(x * x) * math.erfc(x)
    fraction = x
    for term in range(200, 0, -1):
        fraction = x + term / 2 / fraction
    return 1 / (fraction * math.pi**0.5)


@per_precision
def _erfcx_polynomial() -> list[float]:
    """(x + c)·erfcx(x) in powers of (x - c) / (x + c), which maps all x ≥ 0 to [-1, 1]."""

    def scaled(mapped: Any) -> Any:
        x = _ERFCX_CENTRE * (1 + mapped) / (1 - mapped)
        return (x + _ERFCX_CENTRE) * np.array([_erfcx_on_host(each) for each in x])

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, 20 if is_double() else 10)).tolist()


@jax.custom_jvp
@jax.jit
def erfcx(x: jax.Array) -> jax.Array:
    """exp(x²)·erfc(x) for x ≥ 0, by one polynomial, after Shepherd and Laframboise (Math. Comp. 36, 1981).

    JAX's own takes several times as long, and in version 0.10.2 it is 0 near 26.6, and in float32 near 9.3.
    """
    inverse = 1 / (x + _ERFCX_CENTRE)
    power = 1 - 2 * _ERFCX_CENTRE * inverse
    terms: list[Any] = _erfcx_polynomial()
    while len(terms) > 1:  # Estrin's scheme, whose products do not wait for each other
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    return terms[0] * inverse


erfcx.defjvps(lambda tangent, value, x: 2 * tangent * (x * value - np.pi**-0.5))


def reflected_tail(direct: Any, image: Any) -> jax.Array:
    """exp((image² - direct²)/2)·Φ(-image) for image ≥ 0: the image term of a first-passage law."""
    return jnp.exp(-(direct**2) / 2) * erfcx(image * 0.5**0.5) / 2


def _passage_terms(direct: Any, image: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Φ(direct), the `reflected_tail` and the normal density, from one exponential."""
    half_bell = jnp.exp(-(direct**2) / 2) / 2
    tail = half_bell * erfcx(jnp.where(direct < 0, -direct, direct) * 0.5**0.5)
    reflected = half_bell * erfcx(image * 0.5**0.5)
    return jnp.where(direct < 0, tail, 1 - tail), reflected, half_bell * (2 / np.pi) ** 0.5


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_image(sign: int, direct: Any, image: Any) -> jax.Array:
    """Φ(direct) + sign·`reflected_tail`. Inverse Gaussian and Wiener wear spend most of their time here."""
    free, reflected, _ = _passage_terms(direct, image)
    return free + sign * reflected


@with_image.defjvp
def _(sign: int, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[jax.Array, jax.Array]:
    (direct, image), (free, reflected, density) = primals, _passage_terms(*primals)
    by_direct, by_image = density - sign * direct * reflected, sign * (image * reflected - density)
    return free + sign * reflected, by_direct * tangents[0] + by_image * tangents[1]
