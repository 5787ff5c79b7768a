"""Problems and policies refuse bad numbers in words."""

import math

import jax
import numpy as np
import pytest

import jaxcbm as cbm
from jaxcbm._model.search import Search
from tests.problems import EXAMPLE

POLICY = cbm.Policy(1.47, 6.5, 3)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: cbm.Costs(1, -3, 30, 80), "perfect must be a finite number, 0 or more, not -3"),
        (lambda: cbm.Costs(1, 3, None, 80), "preventive must be .* not None"),
        (lambda: cbm.Policy(0, 6, 1), "tau must be a finite number above 0, not 0"),
        (lambda: cbm.Policy(1, math.nan, 1), "d_pm must be a finite number, not nan"),
        (lambda: cbm.Policy(1, 6, 2.5), "m must be a whole number, 0 or more, or infinity, not 2.5"),
        (lambda: cbm.GammaProcess("1.5", 1), "shape must be .* not '1.5'"),
        (lambda: cbm.GaussianNoise(True), "sigma must be .* not True"),
        (lambda: cbm.Schedule([2, 1], 6, 0), "times must increase, but 1 follows 2"),
        (lambda: cbm.Schedule([1, 2, 3], [6, 7], 0), "2 thresholds for 3 times"),
        (lambda: EXAMPLE.replace(noise=2.0), "noise must be a GaussianNoise, not 2.0"),
        (lambda: EXAMPLE.replace({"noise.sigm": 1}), "did you mean 'noise.sigma'"),
        (lambda: EXAMPLE.replace({"costs.perfect": -1}), "costs.perfect must be"),
        (lambda: cbm.cost_rate(POLICY, EXAMPLE), "problem must be a Problem, not Policy"),
        (lambda: cbm.cost_rate(EXAMPLE, POLICY.replace(tau=np.ones(3))), r"tau has shape \(3,\)"),
        (lambda: cbm.cost_rate(EXAMPLE, POLICY.replace(stages=[1])), "problem's 0 gauges, not 1"),
        (lambda: cbm.cost_rate(jax.tree.map(np.negative, EXAMPLE), POLICY), "process.shape must be"),
        (lambda: cbm.grid(EXAMPLE, [], 6, 1), "tau must be a flat list of at least one number"),
        (lambda: cbm.grid(EXAMPLE, 1, 6, [1, 1.5]), "m must be a whole number"),
        (lambda: cbm.Resolution(nodes=1.5), "nodes must be a whole number"),
        (lambda: jax.jit(cbm.choose_resolution)(EXAMPLE), "call it outside jit"),
    ],
)
def test_bad_input(build, words):
    with pytest.raises(cbm.InputError, match=words):
        build()


def test_every_number_is_a_float_leaf():
    assert jax.tree.leaves((EXAMPLE, POLICY)) == [1.5, 1.5, 1.2, 10, 2, 1, 3, 30, 80, 1.47, 6.5, 3]
    assert {type(leaf) for leaf in jax.tree.leaves((EXAMPLE, POLICY))} == {float}


def test_a_search_takes_equal_bounds_any_letter_case_and_a_wide_span_of_m():
    fixed = Search(strategy="sb", tau=(5, 5), d_pm=(16, 16), m=(math.inf, math.inf))
    assert fixed.given() == {"strategy": "SB", "tau": [5], "d_pm": [16], "m": [math.inf]}
    assert len(Search(m=(0, 10_000)).m) == 10_001
    with pytest.raises(cbm.InputError, match="span at most 10000"):
        Search(m=(0, 10_001))


def test_an_exported_program_keeps_its_problem_policy_and_results():
    def same(*given):
        return given

    evaluation = cbm.Evaluation(*range(8))
    optimum = cbm.Optimum(cbm.Schedule([1, 2], 3, 1, confirm=True), 1.0, True, evaluation, 0, 0)
    given = (
        cbm.example("blade").problem.replace(clock=cbm.ExponentialClock(1)),
        optimum,
        cbm.Endings(*range(7)),
    )
    exported = jax.export.deserialize(jax.export.export(jax.jit(same))(*given).serialize())
    assert jax.tree.structure(exported.call(*given)) == jax.tree.structure(given)
