"""Quadrature and special functions, against closed forms and mpmath."""

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, special

from jaxcbm._numerics import loops
from jaxcbm._numerics.loops import in_chunks, three_term
from jaxcbm._numerics.quadrature import gauss_legendre, lagrange_sums, partial_weights
from jaxcbm._numerics.special import erfcx, log_poisson, with_image


@given(st.floats(-8, 3.5), st.floats(-3, 3))
def test_log_poisson(log_shape, deviations):
    shape = 10**log_shape
    at = shape * np.exp(deviations / (1 + shape) ** 0.5)
    with mpmath.workdps(40):
        expected = float(shape * mpmath.log(at) - at - mpmath.loggamma(mpmath.mpf(shape) + 1))
    assert log_poisson(shape, at) == pytest.approx(expected, abs=1e-11)
    with jax.enable_x64(False):
        assert float(log_poisson(shape, at)) == pytest.approx(expected, abs=5e-5)


@given(st.floats(-0.5, 1.5))
def test_partial_weights_integrate_a_singular_function(upto):
    found = partial_weights(jax.numpy.array(upto), 64, 2) @ gauss_legendre(64, 2).nodes ** 0.3
    assert found == pytest.approx(np.clip(upto, 0, 1) ** 1.3 / 1.3, abs=1e-12)


@pytest.mark.parametrize("count", [4, 17, 49, 160])
def test_lagrange_sums(count):
    x, weight = np.random.default_rng(0).uniform(-1, 1, (2, 30))
    basis = interpolate.BarycentricInterpolator(2 * gauss_legendre(count).nodes - 1, np.eye(count))
    np.testing.assert_allclose(lagrange_sums(x, weight, count), weight @ basis(x), atol=1e-11)


def test_lagrange_sums_have_the_derivatives_of_their_polynomials():
    x, weight, moved = np.random.default_rng(1).uniform(-1, 1, (3, 30))
    values = np.cos(np.arange(17))
    polynomial = interpolate.BarycentricInterpolator(2 * gauss_legendre(17).nodes - 1, values)

    def total(x, weight):
        return lagrange_sums(x, weight, 17) @ values

    by_x, by_weight = jax.jit(jax.grad(total, (0, 1)))(x, weight)
    np.testing.assert_allclose(by_x, weight * polynomial.derivative(x), atol=1e-9)
    np.testing.assert_allclose(by_weight, polynomial(x), atol=1e-11)
    curvature = jax.jit(jax.hessian(lambda step: total(x + step * moved, weight)))(0.0)
    np.testing.assert_allclose(curvature, weight * moved**2 @ polynomial.derivative(x, 2), rtol=1e-9)


@pytest.mark.parametrize("size", [1, 3, 7, 9])
def test_chunks_change_nothing(size):
    values = jax.numpy.arange(7.0)
    np.testing.assert_array_equal(
        in_chunks(lambda x: x * np.arange(2), values, size), np.outer(values, [0, 1])
    )


@pytest.mark.parametrize(("double", "rtol"), [(True, 1e-14), (False, 2e-6)])
def test_erfcx_has_no_gap(double, rtol):
    x = np.append(np.arange(0, 40, 1 / 256), [1e3, 1e9])
    with jax.enable_x64(double):
        values = jax.jit(erfcx)(x)
    np.testing.assert_allclose(values, special.erfcx(x), rtol=rtol)


@pytest.mark.parametrize("x", [0.0, 3.0, 25.0, 26.6])
def test_erfcx_has_two_derivatives(x):
    with mpmath.workdps(40):
        expected = [float(mpmath.diff(lambda x: mpmath.exp(x * x) * mpmath.erfc(x), x, n)) for n in (1, 2)]
    found = jax.grad(erfcx)(x), jax.grad(jax.grad(erfcx))(x)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("direct", "image"), [(0.0, 0.5), (-9.0, 11.0), (1.3, 2.0), (4.0, 60.0)])
def test_a_first_passage_law_and_its_derivatives(sign, direct, image):
    def law(shift):
        d, i = direct + shift, image + 2 * shift
        return mpmath.ncdf(d) + sign * mpmath.exp((i * i - d * d) / 2) * mpmath.ncdf(-i)

    def found(shift):
        return with_image(sign, direct + shift, image + 2 * shift)

    with mpmath.workdps(40):
        expected = [float(mpmath.diff(law, 0, order)) for order in range(3)]
    np.testing.assert_allclose(
        [found(0.0), jax.grad(found)(0.0), jax.hessian(found)(0.0)], expected, rtol=1e-9
    )


@pytest.mark.parametrize("accelerated", [False, True])
def test_a_three_term_recurrence_gives_legendres_polynomials(accelerated, monkeypatch):
    monkeypatch.setattr(loops, "is_accelerated", lambda: accelerated)
    x, k = np.linspace(-1, 1, 5), np.arange(1.0, 30)[:, None]
    found = three_term(np.ones(5), x, (2 * k + 1) / (k + 1) * x, -k / (k + 1) + 0 * x)
    np.testing.assert_allclose(found, special.eval_legendre(np.arange(30)[:, None], x), atol=1e-13)
