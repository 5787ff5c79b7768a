"""A process from outside the package: `examples/shock_process.py`."""

import importlib
import math
import sys

import numpy as np
import pytest
from scipy import integrate, stats

import jaxcbm as cbm
from jaxcbm._io.study import parse_study
from jaxcbm._io.study_writer import study_text
from jaxcbm._model.process import PROCESSES
from tests.problems import BLADE


@pytest.fixture(scope="module")
def storms():
    yield importlib.import_module("examples.shock_process").STORMS
    del PROCESSES["shock"], sys.modules["examples.shock_process"]


def one_inspection(problem, tau):
    """The cost rate of replacing every unit at its first, perfect inspection, by counting shocks."""
    wear, costs = problem.process, problem.costs

    def lasts(age):  # no more shocks have come than fit below the failure level
        return stats.skellam.cdf(0, wear.rate * age, problem.d_cm / wear.damage)

    cost = lasts(tau) * (costs.perfect + costs.preventive) + (1 - lasts(tau)) * costs.corrective
    return cost / integrate.quad(lasts, 0, tau, epsrel=1e-11)[0]


def test_it_meets_a_closed_form(storms):
    cost_rate = float(cbm.cost_rate(storms, cbm.Policy(35, -1, 0)))
    assert cost_rate == pytest.approx(one_inspection(storms, 35), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sigma", "policy"),
    [
        (1, cbm.Policy(5.3, 16, 5)),
        (0.2, cbm.Policy(6, 17, math.inf)),
        (1, cbm.Policy(9, 15, 3, confirm=True)),
    ],
)
def test_it_meets_its_simulation(storms, sigma, policy):
    problem = storms.replace({"noise.sigma": sigma})
    exact, simulated = cbm.evaluate(problem, policy), cbm.simulate(problem, policy, key=0, cycles=65_536)
    assert abs(exact.cost_rate - simulated.cost_rate) < 4 * simulated.standard_error
    assert abs(exact.p_cm - simulated.p_cm) < 4 * math.sqrt(exact.p_cm / simulated.cycles)


@pytest.mark.slow
def test_it_is_optimised(storms):
    best = importlib.import_module("examples.shock_process").main()
    tau, d_pm = (np.array([0.97, 1, 1.03]) * float(x) for x in (best.policy.tau, best.policy.d_pm))
    around = np.asarray(cbm.grid(storms, tau, d_pm, float(best.policy.m)))
    assert around.argmin() == 4
    assert around.min() == pytest.approx(float(best.cost_rate), rel=1e-6)


@pytest.mark.slow
def test_it_is_fitted_by_its_kind(storms):
    random, wear = np.random.default_rng(0), storms.process
    unit, age = np.mgrid[0:40, 20:220:20]
    level = random.gamma(random.poisson(20 * wear.rate, age.shape), wear.damage).cumsum(axis=1)
    fit = cbm.fit(age.ravel(), level.ravel(), unit.ravel(), process="shock", exponent=1)
    for name in ("rate", "damage"):
        assert (
            abs(getattr(fit.process, name) - getattr(wear, name)) < 3 * fit.standard_errors[f"process.{name}"]
        )


def test_its_parameters_are_checked_and_stored(storms):
    with pytest.raises(cbm.InputError, match=r"process\.damage must be a finite number above 0"):
        storms.replace({"process.damage": -1})
    assert parse_study(study_text(cbm.Study(storms)), "study").problem == storms


def test_a_built_in_kind_cannot_be_taken():
    with pytest.raises(cbm.InputError, match="built-in"):
        type("Other", (cbm.Process,), {"kind": "gamma"})


@pytest.mark.slow
def test_an_edited_process_is_compiled_anew(monkeypatch):
    def cost_rate(pace):
        def moments(wear):
            return tuple(pace * moment for moment in cbm.GammaProcess.moments(wear))

        edition = type("Edited", (cbm.GammaProcess,), {"moments": moments, "__module__": __name__})
        monkeypatch.setitem(globals(), "Edited", edition)
        problem = BLADE.replace(process=edition(BLADE.process.shape, BLADE.process.rate))
        return float(cbm.cost_rate(problem, cbm.Policy(5.3 / pace, 16, 5)))

    assert cost_rate(1.01) == pytest.approx(1.01 * cost_rate(1), rel=1e-7)
