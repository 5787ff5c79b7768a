"""A limit on risk, against a search that knows nothing of multipliers."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxcbm as cbm
from jaxcbm._model.search import Search
from jaxcbm._present.details import risk_curve_of
from jaxcbm._solvers.choice import guess_for_search
from tests import oracle
from tests.problems import EXAMPLE, LASER, approx

FINE = cbm.Resolution(nodes=48, points=144, times=20, steps=1024)


def cheapest_on_the_limit(policy, limit, problem=EXAMPLE, resolution=FINE):
    """The least cost near a policy, with each threshold solved so that the risk is the limit."""

    def cost(tau):
        def at(d_pm):
            return cbm.evaluate(problem, cbm.Policy(tau, d_pm, policy.m), resolution=resolution)

        return at(optimize.brentq(lambda d_pm: at(d_pm).p_cm - limit, 1e-3, 9.5)).cost_rate

    return optimize.minimize_scalar(
        cost, bounds=float(policy.tau) * np.array([0.9, 1.1]), method="bounded"
    ).fun


@pytest.mark.parametrize(("limit", "strategy"), [(1e-3, "SB"), (1e-6, "S0")])
def test_the_cheapest_policy_within_a_limit(limit, strategy):
    optimum = cbm.optimize(EXAMPLE, strategy=strategy, max_failure_probability=limit)
    policy = [float(x) for x in (optimum.policy.tau, optimum.policy.d_pm, optimum.policy.m)]
    independent = oracle.solve(oracle.Case("gamma", (1.5, 1.5), 1.2, 10, 2, (1, 3, 30, 80), *policy))
    assert optimum.converged
    assert 0.9999 * limit < independent.p_cm <= limit
    assert optimum.cost_rate == approx(cheapest_on_the_limit(optimum.policy, limit), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [1e-3, 1e-7])
@pytest.mark.parametrize(
    "problem",
    [
        EXAMPLE.replace({"process.shape": 4.5, "process.rate": 4.5, "noise.sigma": 0.1}),
        EXAMPLE.replace({"noise.sigma": 0.4}).replace(process=cbm.WienerProcess(1.0, 0.5, 0.8)),
    ],
    ids=["window", "pieces"],
)
def test_reduced_rules_find_the_cheapest_policy_within_a_limit(problem, limit):
    optimum = cbm.optimize(problem, strategy="SA", max_failure_probability=limit)
    assert optimum.converged
    risk = float(cbm.evaluate(problem, optimum.policy).p_cm)
    assert 0.999 * limit < risk <= limit
    assert optimum.cost_rate == approx(cheapest_on_the_limit(optimum.policy, risk, problem, None), rel=1e-5)


@pytest.mark.slow
def test_a_limit_that_only_replacing_at_the_first_inspection_can_keep():
    """The cost turns infinitely fast just above a threshold of 0, which must not slow the search along it."""
    limit, costs = 2.7e-5, cbm.Costs(0.012, 0.05, 1, 1.9)
    problem = cbm.Problem(cbm.GammaProcess(4.2, 4.2, 1.5), 1, cbm.GaussianNoise(0.2), costs)

    def failed(age):
        return stats.gamma.sf(4.2, 4.2 * age**1.5)

    age = optimize.brentq(lambda age: failed(age) - limit, 1e-3, 1)
    expected = (1.05 * (1 - limit) + 1.9 * limit) / (age - integrate.quad(failed, 0, age)[0])
    optimum = cbm.optimize(problem, strategy="S0", max_failure_probability=limit)
    assert optimum.converged
    assert optimum.cost_rate == approx(expected, rel=2e-5)


@pytest.mark.slow
def test_two_stages_come_as_near_to_cheap_inspections_throughout_as_they_can():
    """SB has a basin of its own at m = 1, which costs 2 % more."""
    costs = cbm.Costs(0.003364, 0.01877, 1, 2.047)
    problem = cbm.Problem(cbm.GammaProcess(6.413, 6.413, 0.9458), 1, cbm.GaussianNoise(0.1426), costs)
    resolution = guess_for_search(LASER, padded=True, safe=True)
    resolution = dataclasses.replace(resolution, reversible=False, tolerance=1e-4)
    found = cbm.optimize(problem, max_failure_probability=1.404e-4, resolution=resolution).strategies
    assert found["SB"].cost_rate < found["SA"].cost_rate * (1 + 1e-4)


@pytest.mark.slow
def test_each_point_of_a_curve_is_the_optimum_for_its_limit():
    limits = [1e-2, 1e-5, 1e-3]
    alone = [cbm.optimize(EXAMPLE, max_failure_probability=limit).cost_rate for limit in sorted(limits)]
    each, best = cbm.risk_curve(EXAMPLE, limits), cbm.risk_curve(EXAMPLE, limits, best_only=True)
    assert (list(each.strategies), best.strategies) == (["S0", "SA", "SB"], {})
    np.testing.assert_allclose([each.cost_rate, best.cost_rate], [alone, alone], rtol=1e-6)


def test_the_curve_falls_to_the_unlimited_optimum():
    curve, unlimited = cbm.risk_curve(EXAMPLE), cbm.optimize(EXAMPLE)
    assert curve.converged.all()
    assert (np.diff(curve.cost_rate) < 0).all()
    np.testing.assert_allclose(
        curve.evaluation.p_cm, np.geomspace(1e-6, unlimited.evaluation.p_cm, 10), rtol=1e-4
    )
    assert curve.cost_rate[-1] == approx(unlimited.cost_rate, rel=1e-8)


def test_a_studys_curve_keeps_to_its_search():
    search = Search(tau=(1.2, 3), d_pm=(5.5, 8), m=[2], strategy="SB", max_failure_probability=0.5)
    curve = risk_curve_of(dataclasses.replace(cbm.Study(EXAMPLE), search=search), "exact")
    assert (curve.policy.tau >= 1.2 - 1e-9).all() and (curve.policy.d_pm >= 5.5 - 1e-9).all()
    assert curve.policy.m.tolist() == [2] * 10
    safest = cbm.evaluate(EXAMPLE, cbm.Policy(1.2, 5.5, 2))
    assert curve.evaluation.p_cm[0] == pytest.approx(float(safest.p_cm), rel=2e-3)


@pytest.mark.slow
def test_a_curve_takes_the_method():
    curve = cbm.risk_curve(EXAMPLE, [1], strategy="SA", method="pairwise")
    wanted = cbm.optimize(EXAMPLE, strategy="SA", method="pairwise").cost_rate
    assert curve.cost_rate[0] == pytest.approx(float(wanted), rel=1e-7)


def test_a_limit_of_one_allows_running_to_failure():
    optimum = cbm.optimize(EXAMPLE.replace({"costs.preventive": 100}), max_failure_probability=1)
    assert (optimum.converged, optimum.tau_bound) == (True, 1)


@pytest.mark.slow
def test_a_limit_out_of_reach_is_refused():
    with pytest.raises(cbm.LimitError, match="within 1e-06; the least found is"):
        cbm.optimize(EXAMPLE, strategy="S0", tau=(3, 4), max_failure_probability=1e-6)


def test_sensitivity_counts_the_price_of_the_limit():
    def best(rate):
        return cbm.optimize(
            EXAMPLE.replace({"process.rate": rate}), strategy="S0", max_failure_probability=1e-3
        )

    expected = np.log(best(1.5 * 1.002).cost_rate / best(1.5 / 1.002).cost_rate) / (2 * np.log(1.002))
    found = cbm.sensitivity(EXAMPLE, best(1.5), max_failure_probability=1e-3)["process.rate"]
    assert found == approx(expected, rel=1e-3)
