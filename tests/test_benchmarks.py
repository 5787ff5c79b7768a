"""The benchmark's yardsticks are right. Its timings are never tested."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from benchmarks import baseline, calibrate, engine, grids
from jaxcbm._solvers import sizes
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


def test_every_fitted_constant_is_calibrated_and_bears_on_its_cases(monkeypatch):
    fitted = {name.lower(): x for name, x in vars(sizes).items() if isinstance(x, SimpleNamespace)}
    assert fitted == {name: formula.constants for name, formula in calibrate.FORMULAS.items()}
    for name, formula in calibrate.FORMULAS.items():
        cases = formula.cases(24)
        guesses = [case.guess() for case in cases]
        for key, value in vars(formula.constants).copy().items():
            moved = []
            for factor in 0.3, 3:
                with monkeypatch.context() as patch:
                    patch.setattr(formula.constants, key, factor * value)
                    moved += [abs(case.guess() - guess) for case, guess in zip(cases, guesses, strict=True)]
            assert max(moved) > 0.1, (name, key)


def test_calibration_finds_the_constants_that_made_the_needs(monkeypatch):
    needs = [(case, case.guess()) for case in calibrate.FORMULAS["nystrom"].cases(24)]
    true = sizes.NYSTROM.step
    monkeypatch.setattr(sizes.NYSTROM, "step", true / 2)
    assert calibrate.refitted(sizes.NYSTROM, needs)["step"] == pytest.approx(true, rel=0.02)


@pytest.mark.slow
def test_calibration_tells_a_formula_that_serves_from_one_that_does_not(monkeypatch, capsys):
    def served():
        calibrate.main(["nystrom", "--problems=1"])
        return capsys.readouterr().out.splitlines()[2].split(" | ")[1:3]

    assert served() == ["1 of 1", "100 %"]
    monkeypatch.setattr(sizes.NYSTROM, "step", sizes.NYSTROM.step / 2)
    assert served() == ["1 of 1", "0 %"]


@pytest.mark.slow
def test_the_command_prints_its_table():
    command = [sys.executable, "-m", "benchmarks", "--quick"]
    table = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, check=True).stdout
    assert b"times as fast as the baseline" in table
    assert b"peak memory" in table
