"""The refinement on functions that cost nothing, against SciPy and closed forms."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from jaxcbm._optimize.descent import Task, descend
from jaxcbm._optimize.goal import Goal
from jaxcbm._optimize.local import Local, with_curvature
from jaxcbm._runtime.tracing import namespace, take
from tests.problems import EXAMPLE

CELL = 0.1


def refined(terms, starts, low=-np.inf, high=np.inf, *, limited=False, rival=np.inf, multiplier=0.05):
    """`terms` takes a point to its terms and their slopes. Each start has a group of its own."""
    xp, goal = namespace(), Goal(EXAMPLE, 0.01 if limited else None, "exact", False)
    starts = xp.asarray(starts, float)
    cell, low, high = (xp.zeros(starts.shape) + xp.asarray(each) for each in (CELL, low, high))

    def slopes(points, *_):
        value, slope = map(xp.asarray, zip(*map(terms, points), strict=True))
        return Local(points, value, CELL * slope.swapaxes(1, 2))

    each = xp.ones(len(starts))
    task = Task(
        starts, cell, low, high, multiplier * limited * each, rival * each, xp.arange(len(starts)), each > 0
    )
    with np.errstate(all="ignore"):
        return descend(goal, task, with_curvature(goal, slopes, cell, low))


def banana(x):
    valley = x[1] - x[0] ** 2
    return [10 * valley**2 + (1 - x[0]) ** 2], [[2 * (x[0] - 1) - 40 * x[0] * valley, 20 * valley]]


def test_a_curved_valley_on_the_host_and_traced():
    starts = np.array([[-1.2, 1], [0, 3], [0.9, 0.9]])
    for found in refined(banana, starts), jax.jit(lambda starts: refined(banana, starts))(starts):
        assert found.converged.all()
        np.testing.assert_allclose(found.point, 1, atol=2e-4)
        np.testing.assert_allclose(found.terms, 0, atol=1e-8)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([2, 5]), st.booleans())
def test_a_convex_problem_in_a_box_agrees_with_scipy(seed, size, limited):
    random = np.random.default_rng(seed)
    shear, (centre, safe) = (
        np.eye(size) + 0.4 * random.normal(size=(size, size)),
        random.normal(size=(2, size)),
    )
    low, high = safe - random.uniform(0.2, 2, size), safe + random.uniform(0.2, 2, size)

    def terms(x):
        away = shear @ (x - centre)
        values = [
            0.1 * np.hypot(1, away).sum() + 0.01 * (x - centre) @ (x - centre),
            (x - safe) @ (x - safe) - 1,
        ]
        slopes = [0.1 * away / np.hypot(1, away) @ shear + 0.02 * (x - centre), 2 * (x - safe)]
        return values[: 1 + limited], slopes[: 1 + limited]

    expected = optimize.minimize(
        lambda x: terms(x)[0][0],
        safe,
        method="SLSQP",
        bounds=list(zip(low, high, strict=True)),
        constraints=[{"type": "ineq", "fun": lambda x: -terms(x)[0][1]}] * limited,
        tol=1e-13,
    )
    found = take(refined(terms, random.uniform(low, high)[None], low, high, limited=limited), 0)
    assert found.converged
    assert terms(found.point)[0][0] == pytest.approx(expected.fun, abs=2e-7)
    assert found.terms[0] == pytest.approx(expected.fun, abs=2e-7)
    assert ((low <= found.point) & (found.point <= high)).all()
    assert (found.bound == 1 * (found.point == high) - (found.point == low)).all()
    assert not limited or terms(found.point)[0][1] < 1e-5


def plane_in_a_disc(x):
    return [0.03 * x[0] + 0.04 * x[1], x @ x - 1], [[0.03, 0.04], 2 * x]


def test_the_multiplier_is_the_price_of_the_limit():
    found = take(refined(plane_in_a_disc, [[0.3, -0.2]], limited=True), 0)
    np.testing.assert_allclose(found.point, [-0.6, -0.8], atol=1e-4)
    np.testing.assert_allclose([*found.terms, found.multiplier], [-0.05, 0, 0.025], rtol=1e-3)
    np.testing.assert_allclose(found.across, found.point / 2, atol=1e-3)


def test_a_limit_out_of_reach_ends_at_the_least_risk():
    found = take(refined(plane_in_a_disc, [[2.5, 0.5]], [2, -1], [3, 1], limited=True), 0)
    assert not found.converged
    assert found.terms[1] == pytest.approx(3, abs=1e-3)


def test_only_a_start_that_cannot_beat_its_rival_is_given_up():
    assert refined(banana, [[1.01, 1.01]], rival=-0.1).terms[0, 0] == np.inf
    assert refined(banana, [[1.01, 1.01]], rival=1e-6).terms[0, 0] == pytest.approx(0, abs=1e-8)


def test_it_steps_back_from_where_the_function_fails():
    def pole(x):
        return [x[0] - 0.01 * np.log(x[0]) + x[1] ** 2], [[1 - 0.01 / x[0], 2 * x[1]]]

    found = refined(pole, [[1, 0.3], [-1, 0]])
    assert found.converged.tolist() == [True, False]
    np.testing.assert_allclose(found.point[0], [0.01, 0], atol=1e-4)


@pytest.mark.parametrize("inside", [0, 1e-15, 1e-6, 2e-3, 0.05])
def test_a_start_beside_a_bound_is_not_stopped_by_it(inside):
    """The way to the bottom leads out of the box, and what is left of it leads uphill."""
    curvature = np.array([[1, 0.95], [0.95, 1]])

    def bowl(x):
        return [x @ curvature @ x / 2], [curvature @ x]

    found = take(refined(bowl, [[1 + CELL * inside, -0.9]], [1, -5], 5), 0)
    assert found.converged
    np.testing.assert_allclose([*found.point, *found.terms], [1, -0.95, (1 - 0.95**2) / 2], rtol=1e-6)


def test_a_start_on_the_safe_side_of_a_limit_counts_what_it_can_still_gain():
    def gentle(x):
        return [0.003 * x[0] + 0.004 * x[1], x @ x - 1], [[0.003, 0.004], 2 * x]

    found = refined(gentle, [[-0.57, -0.76]], limited=True, rival=-0.0049, multiplier=0.0025)
    assert found.terms[0, 0] == pytest.approx(-0.005, abs=1e-8)


def test_an_invalid_start_ends_at_once():
    asked = []

    def terms(point):
        asked.append(point)
        return banana(point)

    found = refined(terms, [[np.nan, 1]])
    assert np.isnan(found.terms).all()
    assert not found.converged.any()
    assert len(asked) == 3  # the start, and two nudges for its curvature
