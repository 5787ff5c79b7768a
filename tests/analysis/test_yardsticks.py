"""Policies that never inspect, against SciPy."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxcbm as cbm
from tests.problems import EXAMPLE, LASER


def survival(problem, age):
    wear, clock = problem.process, age**problem.process.exponent
    if isinstance(wear, cbm.GammaProcess):
        return special.gammainc(wear.shape * clock, wear.rate * problem.d_cm)
    shape = (problem.d_cm / wear.diffusion) ** 2  # a Wiener passage time is inverse Gaussian
    return stats.invgauss.sf(clock, problem.d_cm / wear.drift / shape, scale=shape)


def rate_at(problem, age):
    """The equivalent cost rate of replacing at this age."""
    costs, interest = problem.costs, problem.interest or 0
    served = integrate.quad(
        lambda t: survival(problem, t) * np.exp(-interest * t), 0, age, epsrel=1e-12, limit=200
    )[0]
    preventive = survival(problem, age) * np.exp(-interest * age)
    return (costs.preventive * preventive + costs.corrective * (1 - interest * served - preventive)) / served


@pytest.mark.parametrize(
    "problem",
    [
        EXAMPLE,
        LASER,
        EXAMPLE.replace({"process.exponent": 0.6, "costs.corrective": 500}),
        EXAMPLE.replace(interest=0.1),
        EXAMPLE.replace(process=cbm.WienerProcess(1, 0.8, 1.2)),
    ],
)
def test_the_best_age_and_running_to_failure(problem):
    found, life = cbm.yardsticks(problem), problem.nominal_life
    best = optimize.minimize_scalar(
        lambda age: rate_at(problem, age), bounds=(0.05 * life, life), options={"xatol": 1e-8}
    )
    assert found.run_to_failure == pytest.approx(rate_at(problem, 12 * life), rel=1e-8)
    assert found.age_cost_rate == pytest.approx(best.fun, rel=1e-9)
    assert abs(found.age_cost_rate / best.fun - 1) - 1e-11 <= found.error <= 1e-7
    assert found.age == pytest.approx(best.x, rel=1e-5)
    assert found.age_p_cm == pytest.approx(1 - survival(problem, float(found.age)), rel=1e-8)


def test_the_best_age_within_a_limit_on_risk():
    found = cbm.yardsticks(EXAMPLE, max_failure_probability=1e-4)
    assert 1 - survival(EXAMPLE, float(found.age)) == pytest.approx(1e-4, rel=1e-5)
    assert found.age_cost_rate == pytest.approx(rate_at(EXAMPLE, float(found.age)), rel=1e-9)


def test_a_hidden_failure_that_is_never_found_costs_its_downtime():
    found = cbm.yardsticks(EXAMPLE.replace({"costs.downtime": 2}))
    assert (found.run_to_failure, found.age, found.age_cost_rate) == (2, np.inf, 2)
