import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxcbm as cbm
from tests import cases
from tests.problems import EXAMPLE
from tests.solvers import paper_chain

POLICY = cbm.Policy(1.47, 6.5, 3)
SMALL = cbm.Resolution(nodes=24, points=80, times=10, steps=16)
PRINTED = [row for row in cases.REFERENCE if row.cells["pairwise"]]
BEYOND = ("laser", "small noise", "large noise", "steep wear", "interval longer than life")
BEYOND += ("threshold at failure", "threshold above failure", "threshold near zero", "inverse_gaussian")


def name(row):
    return f"{row.name}, m={row.case.m:g}"


def example(**changes):
    row = next(row for row in PRINTED if (row.name, row.case.m) == ("example", 3))
    return row._replace(case=row.case._replace(**changes))


def rate(problem, policy, resolution=SMALL):
    return cbm.cost_rate(problem, policy, method="pairwise", resolution=resolution)


@pytest.mark.parametrize("row", PRINTED, ids=name)
def test_meets_the_reference(row):
    assert rate(row.problem, row.policy, None) == pytest.approx(float(row.cells["pairwise"]), rel=1e-6)


@pytest.mark.parametrize(
    "row",
    [row for row in cases.REFERENCE if row.name in BEYOND]
    + [example(sigma=0), example(d_pm=0), example(d_pm=-1), example(d_pm=0.001, tau=0.3)],
    ids=name,
)
def test_agrees_with_the_chain_written_out(row):
    evaluation = cbm.evaluate(row.problem, row.policy, method="pairwise")
    error = abs(evaluation.cost_rate / paper_chain.solve(row.case)[0] - 1)
    assert error <= evaluation.error <= 1e-7


@pytest.mark.parametrize(
    "changes", [{"m": 0}, {"m": 3}, {"m": math.inf}, {"sigma": 0}, {"d_pm": -1}], ids=str
)
def test_endings_agree_with_the_chain_written_out(changes):
    row = example(**changes)
    endings = cbm.endings(row.problem, row.policy, method="pairwise")
    assert endings._asdict() == pytest.approx(paper_chain.solve(row.case)[1], abs=1e-7)
    assert sum(endings) == pytest.approx(1, abs=1e-9)


def test_conditional_probabilities_agree_with_the_chain_written_out():
    found = cbm.conditional_probabilities(EXAMPLE, POLICY, 7)._asdict()
    expected = list(itertools.islice(paper_chain.links(example().case), 7))
    long = {"tn": "true_negative", "fn": "false_negative", "tp": "true_positive", "fp": "false_positive"}
    for field, values in found.items():
        outcome, state = (long.get(word, word) for word in field.split("_given_"))
        chances = [given[state][outcome] for given in expected]
        if state == "false_negative":  # no reading comes before the first
            assert np.isnan(values[0])
            values, chances = values[1:], chances[1:]
        np.testing.assert_allclose(values, chances, atol=1e-6, err_msg=field)


def test_a_probability_given_too_rare_an_outcome_is_nan():
    found = cbm.conditional_probabilities(EXAMPLE, POLICY.replace(tau=4), 7)
    assert np.isfinite(found.tn_given_tn[:3]).all()
    assert np.isnan(found.tn_given_tn[-1])


@pytest.mark.parametrize("count", [0, 2.5, "3", True, None, 10**9])
def test_the_number_of_inspections_is_checked(count):
    with pytest.raises(cbm.InputError, match="inspections"):
        cbm.conditional_probabilities(EXAMPLE, POLICY, count)


@settings(phases=[Phase.generate])  # Shrinking a failure to compile would take minutes.
@given(tau=st.floats(1.4, 3), d_pm=st.floats(1, 11))
def test_a_grid_equals_its_points(tau, d_pm):
    axes = [tau, tau + 1], [d_pm, 6.0], [0, 1, 4, 100, math.inf]
    rates = cbm.grid(EXAMPLE, *axes, method="pairwise", resolution=SMALL)
    points = [rate(EXAMPLE, cbm.Policy(*point)) for point in itertools.product(*axes)]
    np.testing.assert_allclose(rates.ravel(), points, rtol=1e-12, equal_nan=False)


def test_gradients_match_finite_differences_and_are_finite_at_the_edges():
    gradient = jax.jit(jax.grad(rate, argnums=(0, 1)))
    leaves, structure = jax.tree.flatten((EXAMPLE, POLICY))
    slopes = jax.tree.leaves(gradient(EXAMPLE, POLICY))
    for index, step in enumerate(1e-5 * np.eye(len(leaves))[:-1]):  # The last leaf is m.
        up, down = (rate(*jax.tree.unflatten(structure, leaves + sign * step)) for sign in (1, -1))
        np.testing.assert_allclose(slopes[index], (up - down) / 2e-5, rtol=1e-6)
    for problem, policy in [
        (EXAMPLE, POLICY.replace(m=0)),
        (EXAMPLE, POLICY.replace(m=math.inf, d_pm=10)),
        (EXAMPLE.replace({"noise.sigma": 0}), POLICY),
        (
            EXAMPLE.replace({"process.exponent": 1, "process.shape": 1, "process.rate": 0.25}),
            POLICY.replace(tau=1),
        ),
    ]:
        assert np.isfinite(jax.tree.leaves(gradient(problem, policy))).all()


def test_a_result_that_cannot_be_vouched_for_is_nan():
    assert np.isnan(rate(EXAMPLE, POLICY.replace(tau=0.1, m=math.inf, d_pm=11)))
    assert np.isnan(rate(EXAMPLE.replace({"noise.sigma": 0.02}), POLICY))


@pytest.mark.parametrize(
    ("changes", "policy", "words"),
    [
        ({"process": cbm.WienerProcess(1, 0.8)}, POLICY, "wiener wear, whose level can fall"),
        ({"interest": 0.05}, POLICY, "interest"),
        ({"costs.downtime": 0}, POLICY, "hidden failures"),
        ({"noise.bias": 0.1}, POLICY, "a gauge with a bias"),
        ({"noise.growth": 0.1}, POLICY, "noise that grows"),
        ({"gauges": [cbm.Gauge(cbm.GaussianNoise(1), 2)]}, POLICY.replace(stages=[1]), "further gauges"),
        ({}, POLICY.replace(confirm=True), "confirmed alarms"),
        ({}, POLICY.replace(first=3), "a first inspection"),
        ({}, cbm.Schedule([2, 3], 6.5, 1), "a schedule"),
    ],
)
@pytest.mark.parametrize("question", [cbm.cost_rate, cbm.endings])
def test_what_the_chain_does_not_define_is_refused(question, changes, policy, words):
    with pytest.raises(cbm.InputError, match=f"not defined for {words}.*use the exact method"):
        question(EXAMPLE.replace(changes), policy, method="pairwise")
