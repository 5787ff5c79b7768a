"""Dense grids, which are interpolated along tau, against the same intervals solved one by one."""

import math

import jax
import numpy as np
import pytest

import jaxcbm as cbm
from jaxcbm._analysis import grid, interpolated
from jaxcbm._numerics.loops import by_chunks
from jaxcbm._solvers import reuse
from tests.problems import EXAMPLE, LASER

SWITCHES = [0, 3, 8, math.inf]


@pytest.fixture
def tries(monkeypatch):
    """The rows of each try at a grid. No grid takes the larger quadrature of one in another test."""
    monkeypatch.setattr(reuse, "_in_use", {})
    seen = []

    def recorded(*arguments):
        seen.append(interpolated.rows_to_interpolate(*arguments))
        return seen[-1]

    monkeypatch.setattr(grid, "rows_to_interpolate", recorded)
    return seen


@pytest.mark.parametrize(("problem", "ends"), [(EXAMPLE, (2, 1)), (LASER, (250, 650))])
def test_a_dense_grid_is_interpolated_at_the_first_try(problem, ends, tries):
    tau, d_pm = np.linspace(*ends, 101), [7, 8, 9.5]
    dense, sparse = cbm.grid(problem, tau, d_pm, SWITCHES), cbm.grid(problem, tau[::20], d_pm, SWITCHES)
    assert [rows > 0 for rows in tries] == [True, False]
    np.testing.assert_allclose(dense[::20], sparse, rtol=1e-8)


def test_too_few_rows_show_in_the_estimate_and_are_given_up(tries, monkeypatch):
    monkeypatch.setattr(interpolated, "_ROWS_IN_A_DEVIATION", 0)
    monkeypatch.setattr(interpolated, "_ROWS_FOR_SKEW", 0)
    tau = np.linspace(1, 2, 41)
    rates = cbm.grid(EXAMPLE, tau, 6.5, 3)
    assert [rows > 0 for rows in tries] == [True, True, False]
    wanted = [cbm.cost_rate(EXAMPLE, cbm.Policy(each, 6.5, 3)) for each in tau[::10]]
    np.testing.assert_allclose(rates[::10, 0, 0], wanted, rtol=1e-7)


def test_intervals_that_are_all_equal_are_interpolated(tries):
    rates = cbm.grid(EXAMPLE, np.full(20, 1.47), 6.5, 3)
    assert tries == [8]
    np.testing.assert_allclose(rates, cbm.cost_rate(EXAMPLE, cbm.Policy(1.47, 6.5, 3)), rtol=1e-7)


def test_a_traced_grid_solves_every_interval(tries):
    jax.eval_shape(lambda: cbm.grid(EXAMPLE, np.linspace(1, 2, 101), 6.5, 3))
    assert not tries


def test_chunks_are_written_along_a_later_axis():
    values, column = np.arange(7.0), np.arange(3.0)[:, None]
    np.testing.assert_array_equal(by_chunks(lambda x: column * x, values, 3, axis=1), column * values)
