"""The benchmark's yardsticks are right. Its timings are never tested."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from benchmarks import baseline, engine, grids
from tests.problems import EXAMPLE


def test_the_baseline_solves_our_problem_to_the_error_asked():
    policy = grids.POLICY
    rate, error = baseline.rate(EXAMPLE, policy, baseline.cycles_for(EXAMPLE, policy, 1e-3), seed=1)
    assert error / rate == pytest.approx(1e-3, rel=0.03)
    assert abs(rate - 7.44363827357) < 4 * error


def test_products_are_counted_inside_loops():
    def cube(x):
        return jax.lax.scan(lambda y, _: (y @ x, None), np.ones((2, 5)), length=3)[0]

    assert engine.products(jax.make_jaxpr(jax.jit(cube))(np.ones((5, 5))).jaxpr) == 3 * 2 * (2 * 5 * 5)


@pytest.mark.slow
def test_the_command_prints_its_table():
    command = [sys.executable, "-m", "benchmarks", "--quick"]
    table = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, check=True).stdout
    assert b"times as fast as the baseline" in table
    assert b"peak memory" in table
