"""The resolution for traced code has the layout of a plain call, and a batch says when to split it."""

import warnings

import jax
import numpy as np
import pytest

import jaxcbm as cbm
from jaxcbm import _choose as choose
from tests.problems import BLADE, approx

WIENER = BLADE.replace(process=cbm.WienerProcess.from_moments(*BLADE.process.moments(), 1.0))


def with_hard_members(places):
    """Wear that speeds up has first steps that are too short for shared tables."""
    exponent = np.where(np.isin(np.arange(256), places), 3.0, 1.0)
    drift = 20 / 42.0**exponent
    return WIENER.replace(process=cbm.WienerProcess(drift, (drift * 0.87) ** 0.5, exponent))


@pytest.mark.parametrize(
    ("problem", "layout"),
    [
        (BLADE, "galerkin"),
        pytest.param(BLADE.replace({"noise.sigma": 0.1}), "galerkin", marks=pytest.mark.slow),
        pytest.param(WIENER, "nystrom", marks=pytest.mark.slow),
    ],
)
def test_a_search_gets_the_quick_layout(problem, layout):
    resolution = cbm.choose_resolution(problem)
    assert resolution.layout == layout
    found = cbm.optimize(problem, resolution=resolution)
    assert found.cost_rate == approx(cbm.optimize(problem).cost_rate, rel=1e-7)


def test_a_quick_layout_that_fails_its_trial_is_not_chosen(monkeypatch):
    monkeypatch.setattr(choose, "optimized", lambda *_: (None, np.inf))
    assert not cbm.choose_resolution(WIENER).may_stall


def test_a_few_hard_members_are_split_off_with_a_warning(monkeypatch):
    monkeypatch.setattr(choose, "optimized", lambda *_: (None, 0.0))
    batch = with_hard_members([7, 200])
    with pytest.warns(UserWarning, match="256 problems .* 'pieces' layout.* split_batch"):
        assert cbm.choose_resolution(batch).layout == "pieces"
    (easy, quick), (hard, slow) = cbm.split_batch(batch)
    assert (hard.tolist(), sorted([*easy, *hard])) == ([7, 200], list(range(256)))
    assert (quick.layout, slow.layout) == ("nystrom", "pieces")


def test_a_batch_that_is_mostly_hard_draws_no_warning():
    with warnings.catch_warnings(action="error"):
        assert cbm.choose_resolution(with_hard_members(range(200))).layout == "pieces"


def test_the_bounds_of_a_resolution_call_for_no_new_program():
    def program(**bounds):
        resolution = cbm.Resolution(nodes=12, points=16, times=4, steps=4, **bounds)
        return jax.make_jaxpr(lambda: cbm.cost_rate(BLADE, cbm.Policy(5, 16, 2), resolution=resolution))()

    inner = [
        next(e.params["jaxpr"] for e in each.eqns if e.params.get("name") == "evaluated")
        for each in (program(), program(tau=(1, 9)))
    ]
    assert inner[0] is inner[1]


@pytest.mark.slow
@pytest.mark.parametrize("how", [{"method": "pairwise"}, {"tau": (0.2, 0.3)}], ids=["pairwise", "bounds"])
def test_a_search_that_was_not_tried_takes_the_sure_layout(how):
    resolution = cbm.choose_resolution(BLADE)
    assert (resolution.layout, resolution.fallback.layout) == ("galerkin", "whole")
    found, sure = (
        cbm.optimize(BLADE, strategy="SA", resolution=each, **how)
        for each in (resolution, resolution.fallback)
    )
    assert found.cost_rate == sure.cost_rate
