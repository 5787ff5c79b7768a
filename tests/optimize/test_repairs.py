"""Choosing the number of repairs."""

import math

import numpy as np
import pytest
from scipy import optimize

import jaxcbm as cbm
from jaxcbm._analysis.evaluate import guess_for_policy
from jaxcbm._model.search import Search
from jaxcbm._optimize.repairs import counts_given
from jaxcbm._present.answer import answer
from jaxcbm._present.details import Details
from jaxcbm._present.verdict import describe_answer
from tests.problems import BLADE, PATCHED, approx

RULE = guess_for_policy(PATCHED, cbm.Policy(5, 15, 3, repairs=2), "exact")


def test_counts_are_one_number_a_list_or_bounds():
    assert counts_given(2) == [2]
    assert counts_given([math.inf, 0, 3]) == [0, 3, math.inf]
    assert counts_given((1, 3)) == [1, 2, 3]
    assert counts_given((0, math.inf)) == [*range(32), math.inf]


def least(problem, repairs, start):
    def log_cost(x):
        return math.log(cbm.cost_rate(problem, cbm.Policy(*x, 0, repairs=repairs), resolution=RULE))

    options = {"ftol": 1e-11, "eps": 1e-6}
    return math.exp(optimize.minimize(log_cost, start, bounds=[(3, 9), (12, 18)], options=options).fun)


def best_of(problem, repairs=(0, 3)):
    """All these searches share their programs."""
    return cbm.optimize(problem, strategy="S0", tau=(3, 9), repairs=repairs)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised_code")
class TestSearch:
    def test_wear_that_ages_has_a_best_number_which_scipy_confirms(self):
        problem = PATCHED.replace({"process.shape": 0.177, "process.exponent": 1.3, "repair.price": 70_000})
        best = best_of(problem, (0, 7))
        count, start = best.policy.repairs, [float(best.policy.tau) * 1.05, float(best.policy.d_pm) - 0.2]
        costs = [least(problem, count + change, start) for change in (-1, 0, 1)]
        assert 1 < count < 7 and best.converged and not best.repairs_bound
        assert best.cost_rate == approx(costs[1], rel=1e-7)
        assert costs[0] > costs[1] < costs[2]

    def test_wear_that_never_ages_is_repaired_without_end_unless_that_is_limited(self):
        free, limited = best_of(PATCHED, [0, 3, math.inf]), best_of(PATCHED)
        assert (free.policy.repairs, free.repairs_bound) == (math.inf, 0)
        assert (limited.policy.repairs, limited.repairs_bound) == (3, 1)
        assert (
            free.cost_rate < limited.cost_rate < free.unrepaired.cost_rate == best_of(BLADE, None).cost_rate
        )
        assert free.cost_rate == approx(least(PATCHED, math.inf, [5, 15]), rel=1e-7)

    def test_sensitivity_is_the_change_in_the_optimum(self):
        more, less = (best_of(PATCHED.replace({"repair.effect": each})).cost_rate for each in (0.601, 0.599))
        change = math.log(more / less) / math.log(0.601 / 0.599)
        assert cbm.sensitivity(PATCHED, best_of(PATCHED))["repair.effect"] == approx(change, rel=1e-4)

    def test_a_sweep_varies_the_repair_and_gives_the_number(self):
        vary = {"repair.price": [90_000, 200_000], "repair.effect": [0.6]}
        found, one = (
            cbm.sweep(BLADE, vary, strategy="S0", tau=(3, 9), repairs=(0, 3)).squeeze(),
            best_of(PATCHED),
        )
        assert found["repairs"].values.tolist() == [3, 0]
        assert found["cost_rate"].values == approx(np.array([one.cost_rate, one.unrepaired.cost_rate]))
        assert found["unrepaired_cost_rate"].values == approx(np.full(2, one.unrepaired.cost_rate))

    def test_the_answer_says_whether_repairing_pays(self):
        def described(price):
            search = Search("S0", tau=(3, 9), repairs=(0, 3))
            study = cbm.Study(PATCHED.replace({"repair.price": price}), search=search)
            return describe_answer(Details(answer(study))).as_json()

        cheap, dear = described(90_000), described(200_000)
        saving = 1 - cheap["strategies"]["S0"]["cost_rate"] / best_of(BLADE, None).cost_rate
        assert cheap["repair"]["pays"] and cheap["repair"]["saving"] == approx(saving)
        assert "repaired 3 times" in cheap["instruction"]
        assert (
            cheap["notes"][0].startswith("Repairing pays") and "3 is the most searched" in cheap["notes"][1]
        )
        assert (dear["repair"]["pays"], dear["notes"]) == (False, ["Repairing does not pay."])
        assert dear["strategies"]["S0"]["repairs"] == dear["strategies"]["S0"]["n_repairs"] == 0
