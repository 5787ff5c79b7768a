"""A number that the engine cannot vouch for is refused or flagged, and never looks good."""

import dataclasses
import math

import jax
import numpy as np
import pytest

import jaxcbm as cbm
from tests.cases import REFERENCE
from tests.problems import EXAMPLE, LASER

POLICY = cbm.Policy(1.47, 6.5, 3)
GAMMA = [row for row in REFERENCE if row.case.process == "gamma"]


def stacked(trees):
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


@pytest.mark.parametrize("resolution", [None, cbm.Resolution(nodes=20, points=64, times=6, steps=16)])
def test_traced_code_is_right_or_flagged(resolution):
    evaluate = jax.jit(jax.vmap(lambda problem, policy: cbm.evaluate(problem, policy, resolution=resolution)))
    rows = [row for row in GAMMA if row.name != "hundreds of inspections"]
    result = evaluate(stacked([row.problem for row in rows]), stacked([row.policy for row in rows]))
    error = abs(result.cost_rate / np.array([row.cost_rate for row in rows]) - 1)
    flagged = np.isnan(error)
    assert (error <= result.error + 1e-11)[~flagged].all()
    assert np.array_equal(flagged, result.error > 1e-6)
    assert np.isnan(result.p_cm[flagged]).all()
    names = {row.name for row, is_flagged in zip(rows, flagged, strict=True) if is_flagged}
    assert {"small noise", "nearly steady wear"} <= names
    assert not flagged.all()
    if resolution is None:
        assert not names & {"example", "blade", "laser"}


def test_inspections_left_out_count_in_the_error():
    few = cbm.Resolution(nodes=32, points=96, times=10, steps=6, tolerance=1.0)
    result = cbm.evaluate(EXAMPLE, POLICY, resolution=few)
    assert 1e-6 < abs(result.cost_rate / 7.44363827357 - 1) < result.error
    rates = cbm.grid(
        EXAMPLE, 1.47, 6.5, [0, 3, 100, math.inf], resolution=dataclasses.replace(few, tolerance=None)
    )
    assert np.isnan(rates).all()


def test_bad_traced_numbers_are_flagged():
    resolution = cbm.Resolution(nodes=32, points=96, times=10, steps=64)

    def rate(tau, m, sigma):
        return cbm.cost_rate(
            EXAMPLE.replace({"noise.sigma": sigma}), cbm.Policy(tau, 6.5, m), resolution=resolution
        )

    good = 1.47, 3, 2
    bad = [(-1, 3, 2), (0, 3, 2), (1e-9, 3, 2), (np.nan, 3, 2), (1.47, 2.5, 2), (1.47, -1, 2), (1.47, 3, -2)]
    rates = jax.jit(jax.vmap(rate))(*np.array([good, *bad]).T)
    assert rates[0] == pytest.approx(7.44363827357, rel=1e-8)
    assert np.isnan(rates[1:]).all()


@pytest.mark.slow
def test_a_chosen_resolution_serves_its_values():
    tau, d_pm = np.geomspace(150, 6000, 4), np.linspace(0, 11, 7)
    resolution = cbm.choose_resolution(LASER, tau, d_pm)
    assert hash(resolution) == hash(cbm.choose_resolution(LASER, list(tau), tuple(d_pm)))
    between = np.geomspace(170, 5000, 4), np.linspace(6.1, 9.9, 7), [0, 1, 3, 7, 11, 15, 20, 30, math.inf]
    assert np.isfinite(cbm.grid(LASER, *between, resolution=resolution)).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: cbm.cost_rate(EXAMPLE, POLICY.replace(tau=1e-9)),
            "inspections in a life, and the limit is 5,000",
        ),
        (lambda: cbm.grid(EXAMPLE, [1e-9, 1], 6, 1), "the limit is 5,000"),
        (lambda: cbm.optimize(EXAMPLE, tau=(1e-9, 1)), "the limit is 5,000"),
        (lambda: cbm.choose_resolution(EXAMPLE, 1e-9, 6), "the limit is 5,000"),
        (lambda: cbm.cost_rate(EXAMPLE.replace({"process.rate": 1e6}), POLICY), "too steady"),
        (lambda: cbm.cost_rate(EXAMPLE.replace({"process.exponent": 1e-3}), POLICY), "floating point"),
        (
            lambda: cbm.cost_rate(EXAMPLE.replace({"process.exponent": 0.05}), cbm.Policy(1e19, 6, 1)),
            "longest-lived",
        ),
        (lambda: cbm.grid(EXAMPLE, np.ones(10**5), np.ones(10**5), 1), "10,000,000,000 policies"),
        (lambda: cbm.optimize(EXAMPLE, max_failure_probability=1e-12), "the least in float64 is 1e-08"),
    ],
)
def test_a_limit_is_named(call, words):
    with pytest.raises(cbm.LimitError, match=words):
        call()
