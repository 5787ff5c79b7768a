"""Galerkin's and Nyström's methods against the oracle and the bridge, and the way back to the bridge."""

import dataclasses
import importlib
import math

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxcbm as cbm
from jaxcbm._analysis.grid import guess_for_grid
from jaxcbm._solvers import refinement
from jaxcbm._solvers.choice import open_ended
from jaxcbm._solvers.reuse import reused
from tests import oracle
from tests.problems import EXAMPLE

WEAR = {"gamma": (1.5, 1.5), "inverse_gaussian": (1, 1.5), "wiener": (1, 0.8)}
KINDS = {kind.kind: kind for kind in (cbm.GammaProcess, cbm.InverseGaussianProcess, cbm.WienerProcess)}
BRIDGE = open_ended(cbm.Resolution("pieces", nodes=56, points=200, times=30, anchors=12, tolerance=1.0))


def study(kind, sigma):
    return EXAMPLE.replace({"process": KINDS[kind](*WEAR[kind], 1.2), "noise.sigma": sigma})


@pytest.mark.parametrize("kind", WEAR)
@pytest.mark.parametrize("sigma", [0, 0.01, 0.1, 0.5, 2])
@pytest.mark.parametrize(("growth", "confirm"), [(None, False), (0.05, False), (None, True)])
def test_every_process_and_gauge_shares_its_tables(kind, sigma, growth, confirm):
    problem = study(kind, sigma).replace({"noise.growth": growth})
    assert guess_for_grid(problem, np.linspace(1, 2, 5), "exact", confirm, safe=False).shares_tables


@pytest.mark.parametrize("kind", WEAR)
def test_a_grid_under_a_fine_gauge_agrees_with_the_oracle(kind):
    tau, d_pm, m = [1, 2], [5.5, 8], [0, 3, math.inf]
    rates = cbm.grid(study(kind, 0.1), tau, d_pm, m)
    for i, j, k in (0, 0, 2), (0, 1, 1), (1, 1, 0):
        case = oracle.Case(kind, WEAR[kind], 1.2, 10, 0.1, (1, 3, 30, 80), tau[i], d_pm[j], m[k])
        assert float(rates[i, j, k]) == pytest.approx(oracle.solve(case).cost_rate, rel=1e-7)


def spread_out(low, high):
    return st.floats(math.log(low), math.log(high)).map(math.exp)


@pytest.mark.parametrize(
    "kind", ["gamma", *(pytest.param(kind, marks=pytest.mark.slow) for kind in list(WEAR)[1:])]
)
def test_the_error_estimate_covers_the_gap_to_the_bridge(kind):
    own = open_ended(cbm.Resolution(*(("nystrom", 80) if kind == "wiener" else ("galerkin", 40)), 120, 20))
    compared = []

    @settings(max_examples=60)
    @example(1, 0.1, 1, 0.375, 0)  # two errors of the lower-order rule cancel here for Wiener wear
    @given(
        spread_out(1, 100),
        spread_out(0.002, 0.3),
        spread_out(0.04, 1),
        st.floats(-0.1, 1.1) | spread_out(1e-3, 0.1),
        st.sampled_from([0, 1, 4, math.inf]),
    )
    def check(steadiness, sigma, tau, d_pm, m):
        process = KINDS[kind].from_moments(1.0, 1 / steadiness, 1.1)
        problem = EXAMPLE.replace({"process": process, "d_cm": 1, "noise.sigma": sigma})
        found, wanted = (cbm.evaluate(problem, cbm.Policy(tau, d_pm, m), resolution=r) for r in (own, BRIDGE))
        if found.error <= 1e-6 and wanted.error <= 1e-7:
            compared.append(abs(found.cost_rate / wanted.cost_rate - 1))
            assert compared[-1] <= found.error + wanted.error

    check()
    assert len(compared) >= 20


def test_alarms_in_the_spike_at_level_0_are_flagged_and_a_plain_call_takes_the_bridge():
    problem = EXAMPLE.replace({"process.shape": 0.3, "process.rate": 0.3, "noise.sigma": 0.1})
    policy = cbm.Policy(0.4, 0.15, math.inf)
    assert np.isnan(
        cbm.cost_rate(problem, policy, resolution=open_ended(cbm.Resolution("galerkin", 40, 120, 20)))
    )
    case = oracle.Case("gamma", (0.3, 0.3), 1.2, 10, 0.1, (1, 3, 30, 80), 0.4, 0.15, math.inf)
    assert float(cbm.cost_rate(problem, policy)) == pytest.approx(oracle.solve(case).cost_rate, rel=1e-7)


@pytest.mark.parametrize(
    ("steadiness", "exponent", "noise", "policy"),
    [
        (7.2, 1.12, (0.355, 0.029, 0.197), (0.088, 0.088, 8)),
        (1.3, 0.74, (0.15, 0.013, 0.056), (0.175, 0.27, math.inf)),
        (14.4, 2.48, (0.193, 0.045, 0.061), (0.065, 0.752, math.inf)),
    ],
)
def test_the_estimate_covers_false_alarms_in_the_spike(steadiness, exponent, noise, policy):
    process = cbm.GammaProcess.from_moments(1.0, 1 / steadiness, exponent)
    gauge = cbm.GaussianNoise(noise[0], bias=noise[1], growth=noise[2])
    problem = cbm.Problem(process, 1.0, gauge, cbm.Costs(0.1, 1, 10, 100))
    own = open_ended(cbm.Resolution("galerkin", 40, 120, 30, tolerance=1.0))
    found, wanted = (
        cbm.evaluate(problem, cbm.Policy(*policy, confirm=True), resolution=r) for r in (own, BRIDGE)
    )
    assert abs(found.cost_rate / wanted.cost_rate - 1) <= found.error + wanted.error < 1e-3


@pytest.mark.parametrize("kind", ["gamma", pytest.param("wiener", marks=pytest.mark.slow)])
def test_derivatives_agree_with_differences(kind):
    def cost(scale):
        problem = jax.tree.map(lambda x: x * scale**0.3, study(kind, 0.1))
        return cbm.cost_rate(problem, cbm.Policy(1.5 / scale, 6.5 * scale, 3), resolution=resolution)

    resolution = cbm.Resolution(
        *(("nystrom", 80) if kind == "wiener" else ("galerkin", 32)), 80, 16, steps=24
    )
    both = jax.jit(jax.value_and_grad(cost))
    assert float(both(1.0)[1]) == pytest.approx(float(both(1 + 1e-4)[0] - both(1 - 1e-4)[0]) / 2e-4, rel=1e-6)


def test_a_subject_starts_from_what_worked_and_another_does_not():
    first, tried = cbm.Resolution(nodes=20), []

    def run(resolution):
        tried.append(resolution.nodes)
        return None, np.array(1e-9 if resolution.nodes >= 40 else 1 / resolution.nodes**3)

    for number in 1.0, 1.0, 2.0:
        refinement.adapt(run, lambda safe: first, subject=("a test", number))
    assert tried == [20, 28, 40, 40, 20, 28, 40]


def test_a_layout_that_stalls_gives_way_to_the_safe_one():
    def guess(*, safe):
        return cbm.Resolution("window" if safe else "galerkin", nodes=32)

    _, found = refinement.adapt(lambda r: (None, np.array(1e-9 if r.layout == "window" else 1e-4)), guess)
    assert found == dataclasses.replace(guess(safe=False), layout="window")


def test_a_loop_of_small_grids_settles_on_one_program():
    call, first = object(), cbm.Resolution("galerkin", nodes=40, points=144, times=8, steps=28)
    wanted = [
        dataclasses.replace(first, nodes=nodes, steps=steps)
        for nodes, steps in ((32, 20), (48, 32), (56, 128))
    ]
    used = [reused(call, each) for each in (first, *wanted, first)]
    assert used[0] == used[1] == used[4] == first
    assert used[2] == used[3]
    assert used[3].nodes >= 56
    assert used[3].steps >= 128
    assert reused(call, dataclasses.replace(first, layout="whole")).layout == "whole"


@pytest.mark.slow
@pytest.mark.usefixtures("optimised_code")
def test_a_grids_shortest_intervals_are_solved_apart_and_never_on_pieces(monkeypatch):
    """The wear speeds up, so its first steps are very short."""
    problem = EXAMPLE.replace({"process": cbm.WienerProcess(0.1, 0.22, 1.66), "noise.sigma": 0.5})
    module, solved = importlib.import_module("jaxcbm._analysis.grid"), []
    gridded = module.gridded

    def noting(problem, tau, d_pm, m, resolution, *rest):
        solved.append((len(tau), resolution.layout))
        return gridded(problem, tau, d_pm, m, resolution, *rest)

    monkeypatch.setattr(module, "gridded", noting)
    tau, d_pm = problem.nominal_life * np.array([0.3, 0.035, 0.2, 0.5]), np.linspace(6, 9, 8)
    rates = cbm.grid(problem, tau, d_pm, [2])
    assert solved == [(3, "nystrom"), (1, "nystrom")]
    for row in 0, 1:
        assert rates[row, 4, 0] == pytest.approx(
            float(cbm.cost_rate(problem, cbm.Policy(tau[row], d_pm[4], 2))), rel=2e-7
        )
