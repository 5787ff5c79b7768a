"""The local optimum against SciPy's, and its derivatives against differences."""

import dataclasses
import math

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxcbm as cbm
from tests.problems import BLADE, approx

slow = pytest.mark.slow
START = cbm.Policy(6, 15, 5)
WIENER = BLADE.replace(process=cbm.WienerProcess.from_moments(*BLADE.process.moments(), 1.0))
BOUNDED = cbm.Resolution(
    "galerkin", nodes=32, points=80, times=8, steps=128, tau=(3.0, 9.0), d_pm=(12.0, 19.0)
)


def scipys(problem, policy, names):
    """The least cost rate that Nelder and Mead's method finds from a policy, over some of its fields."""
    start, rebuild = ravel_pytree({name: getattr(policy, name) for name in names})
    found = optimize.minimize(
        lambda x: float(cbm.cost_rate(problem, policy.replace(rebuild(x * start)))),
        np.ones(len(start)),
        method="Nelder-Mead",
        options={
            "xatol": 1e-4,
            "fatol": 1e-5,
            "initial_simplex": 1 + 0.01 * np.eye(len(start) + 1, len(start), -1),
        },
    )
    return found.fun


@pytest.mark.parametrize("m", [0, 5, math.inf])
def test_it_keeps_m_and_finds_scipys_minimum(m):
    best = cbm.refine(BLADE, START.replace(m=m))
    assert best.converged
    assert (best.policy.m, best.tau_bound, best.d_pm_bound, best.strategies) == (m, 0, 0, {})
    assert best.cost_rate == approx(scipys(BLADE, START.replace(m=m), ["tau", "d_pm"]), rel=1e-8)
    assert best.cost_rate == approx(cbm.cost_rate(BLADE, best.policy), rel=1e-9)


def test_a_limit_on_risk_binds_where_optimize_has_it():
    searched = cbm.optimize(BLADE, strategy="SA", max_failure_probability=0.01)
    best = cbm.refine(BLADE, START.replace(m=math.inf), max_failure_probability=0.01)
    assert 0.00999 < best.evaluation.p_cm <= 0.01
    assert best.cost_rate == approx(searched.cost_rate, rel=1e-7)


@slow
def test_a_resolution_bounds_it():
    resolution = cbm.choose_resolution(BLADE, [3, 4], [12, 19])
    assert (resolution.tau, resolution.d_pm) == ((3, 4), (12, 19))
    best = cbm.refine(BLADE, START, resolution=resolution)
    assert (best.tau_bound, best.d_pm_bound) == (1, 0)
    assert best.policy.tau == approx(4, rel=1e-12)
    assert best.cost_rate == approx(scipys(BLADE, best.policy, ["d_pm"]), rel=1e-8)
    with pytest.raises(cbm.LimitError, match="no policy near the start keeps"):
        cbm.refine(BLADE, START, resolution=resolution, max_failure_probability=1e-7)


@slow
@pytest.mark.usefixtures("optimised_code")
@pytest.mark.parametrize(
    ("problem", "start", "names"),
    [
        (BLADE, cbm.Policy(4, 16, 2, first=20), ["first", "tau", "d_pm"]),
        (BLADE, cbm.Schedule([24, 30, 35], 16, 1), ["times", "d_pm"]),
        (BLADE.replace(repair=cbm.Repair(90_000, 0.6)), START.replace(repairs=2), ["tau", "d_pm"]),
        (BLADE.replace(spread=0.3), START, ["tau", "d_pm"]),
    ],
    ids=["delayed", "schedule", "repairs", "spread"],
)
def test_other_policies_end_level(problem, start, names):
    best = cbm.refine(problem, start)
    assert best.converged
    assert jax.tree.structure(best.policy) == jax.tree.structure(start)
    assert best.cost_rate < cbm.cost_rate(problem, start)
    numbers, rebuild = ravel_pytree({name: getattr(best.policy, name) for name in names})
    for nudge in 0.004 * np.concatenate([np.eye(len(numbers)), -np.eye(len(numbers))]):
        assert cbm.cost_rate(problem, best.policy.replace(rebuild(numbers * (1 + nudge)))) > best.cost_rate


@slow
@pytest.mark.parametrize(
    ("unit", "start", "limit", "resolution"),
    [
        (BLADE, START, 0.02, BOUNDED),
        (
            WIENER,
            cbm.Schedule([24, 30], [15, 16], 1),
            None,
            dataclasses.replace(BOUNDED, layout="nystrom", nodes=64, times=20, steps=64),
        ),
    ],
    ids=["limit", "schedule"],
)
def test_traced_derivatives_are_those_of_differences_and_a_bad_member_adds_nothing(
    unit, start, limit, resolution
):
    def results(numbers):
        problem = unit.replace({"d_cm": 20 * numbers[0], "costs.corrective": 440_000 * numbers[1]})
        risk = None if limit is None else limit * numbers[2]
        best = cbm.refine(problem, start, max_failure_probability=risk, resolution=resolution)
        return jax.numpy.stack([best.cost_rate / 7000, best.policy.tau / 5, best.evaluation.length / 35])

    @jax.jit
    def with_slopes(numbers, weights):
        def loss(numbers):
            found = jax.vmap(lambda sign: results(numbers * sign))(np.array([1.0, -1.0]))
            return found[0] @ weights, found

        return jax.grad(loss, has_aux=True)(numbers)

    ones, step = np.ones(3), 0.01
    found = with_slopes(ones, ones)[1]
    assert np.isnan(found[1]).all()
    assert found[0] == approx(results(ones), abs=1e-3)
    slopes = np.array([with_slopes(ones, weights)[0] for weights in np.eye(3)])
    nudged = [[with_slopes(ones + sign * axis, ones)[1][0] for axis in step * np.eye(3)] for sign in (1, -1)]
    expected = np.subtract(*nudged).T / (2 * step)
    assert slopes[0] == approx(expected[0], abs=2e-4)
    assert slopes[1:] == approx(expected[1:], abs=0.02)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cbm.refine(BLADE, 5), "must be a Policy or a Schedule"),
        (lambda: cbm.refine(BLADE, START.replace(repairs=1)), "needs a repair"),
        (lambda: cbm.refine(BLADE, START, max_failure_probability=2), "a probability above 0"),
        (lambda: cbm.Resolution(tau=(4.0, 3.0)), r"tau must be a tuple \(low, high\)"),
        (lambda: cbm.Resolution(d_pm=[1, 2]), r"d_pm must be a tuple \(low, high\)"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(cbm.InputError, match=words):
        call()
