"""The default resolution against the oracle, over the supported range.

Each process and resolution compiles anew, and the longest tails take up to a minute, so some rows are `slow`.
"""

import numpy as np
import pytest

import jaxcbm as cbm
from jaxcbm._analysis.evaluate import guess_for_policy
from jaxcbm._solvers.choice import steps_needed
from tests import cases, oracle

RANGE = cases.read(cases.RANGE_FILE)
RECOMPUTED = ("gamma 9", "gamma 25", "inverse_gaussian 12", "wiener 8")
# Its longest-lived units see more inspections than the stated limit.
REFUSED = "wiener corner 1"
TAILS = {"wiener corner 0": "pieces", "wiener 11": "nystrom", "wiener 13": "pieces", "wiener 14": "nystrom"}
# Gamma's rows always run, but for two with 790,000 inspections and some that compile on their own. Of
# the other processes, these do.
SLOW = tuple(f"gamma {row}" for row in ("corner 3", "corner 4", 3, 4, 6, 18, 24, 28))
ALWAYS = (
    *(f"inverse_gaussian {row}" for row in (2, 3, 6, 10, 11, 12, 14, 15)),
    *(f"wiener {row}" for row in ("corner 2", 3, 4, 6, 7, 8, 12, 15)),
)


def as_parameter(row):
    always = row.name in ALWAYS or (row.case.process == "gamma" and row.name not in SLOW)
    return pytest.param(row, id=row.name, marks=() if always else pytest.mark.slow)


@pytest.mark.parametrize("row", [as_parameter(row) for row in RANGE if row.name != REFUSED])
def test_the_default_resolution_gives_seven_digits_and_an_honest_error(row, request):
    if steps_needed(row.problem, row.policy.tau, 24) > 500:
        request.getfixturevalue("optimised_code")
    evaluation = cbm.evaluate(row.problem, row.policy)
    error = abs(float(evaluation.cost_rate) / row.cost_rate - 1)
    assert error <= 1e-7
    assert error <= float(evaluation.error) + row.uncertainty
    for field in "length", "p_cm", "n_imperfect", "n_perfect":
        found, absolute = getattr(evaluation, field), 0 if field == "length" else 1e-6
        np.testing.assert_allclose(found, float(row.cells[field]), rtol=1e-6, atol=absolute, err_msg=field)


@pytest.mark.parametrize(
    ("process", "tau"),
    [(cbm.InverseGaussianProcess(1, 1000), 0.35), (cbm.WienerProcess(1, 352**-0.5), 1.0)],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_steady_wear_whose_image_term_lies_where_erfc_underflows(process, tau):
    costs, parameters = (1, 3, 30, 80), tuple(value for _, value, _ in process.numbers())[:2]
    expected = oracle.solve(oracle.Case(process.kind, parameters, 1, 1, 0.1, costs, tau, 0.8, 1)).cost_rate
    problem = cbm.Problem(process, 1, cbm.GaussianNoise(0.1), cbm.Costs(*costs))
    assert float(cbm.cost_rate(problem, cbm.Policy(tau, 0.8, 1))) == pytest.approx(expected, rel=1e-8)


def test_only_the_long_tails_of_wiener_wear_pass_over_nystroms_method():
    layouts = {
        row.name: guess_for_policy(row.problem, row.policy, "exact").layout
        for row in RANGE
        if row.name in TAILS
    }
    assert layouts == TAILS


def test_a_tail_past_the_limit_is_refused():
    row = next(row for row in RANGE if row.name == REFUSED)
    with pytest.raises(cbm.LimitError, match=r"longest-lived units see .* the limit is"):
        cbm.evaluate(row.problem, row.policy)


@pytest.mark.parametrize("name", RECOMPUTED)
def test_the_stored_answers_are_the_oracles(name):
    row = next(row for row in RANGE if row.name == name)
    assert oracle.solve(row.case).cost_rate == pytest.approx(row.cost_rate, rel=1e-10)
