import dataclasses
import math

import jax
import numpy as np
import pytest
import xarray as xr
from jax.extend.core import jaxprs_in_params

import jaxcbm as cbm
from jaxcbm._sweep.question import Status
from jaxcbm._sweep.sweep import planned
from tests.problems import EXAMPLE

VARY = {"costs.perfect": [2, 3], "noise.sigma": [2, 3], "costs.corrective": [80, 400]}


@pytest.fixture(scope="module")
def optima():
    return cbm.sweep(EXAMPLE, VARY)


def assert_same(*sweeps):
    xr.testing.assert_equal(
        *(data.assign(d_pm=data["d_pm"].where(~data["always_replace"], 0)) for data in sweeps)
    )


def test_every_point_has_the_optima_of_optimize(optima):
    assert optima["cost_rate"].dims == ("strategy", *VARY)
    assert optima["converged"].all()
    resolution = cbm.choose_resolution(EXAMPLE)
    for index in np.ndindex(2, 2, 2):
        point = {name: values[at] for (name, values), at in zip(VARY.items(), index, strict=True)}
        alone = jax.device_get(cbm.optimize(EXAMPLE.replace(point), resolution=resolution))
        for name, wanted in alone.strategies.items():
            found = optima.sel({**point, "strategy": name})
            assert found["cost_rate"] == pytest.approx(wanted.cost_rate, rel=1e-8)
            assert found["tau"] == pytest.approx(wanted.policy.tau, rel=1e-4)
            assert found["always_replace"] == found["d_pm"].isnull() == (wanted.d_pm_bound == -1)
            assert found["always_replace"] or found["d_pm"] == pytest.approx(wanted.policy.d_pm, abs=1e-2)
            assert found["p_cm"] == pytest.approx(wanted.evaluation.p_cm, rel=1e-3)
            assert (found["m"], found["best"]) == (wanted.policy.m, wanted.policy.m == alone.policy.m)


def test_a_store_holds_the_same_and_one_strategy_can_be_asked_for(optima, tmp_path):
    assert_same(cbm.sweep(EXAMPLE, VARY, out=tmp_path / "all.zarr"), optima)
    one = cbm.sweep(EXAMPLE, VARY, strategy="S0")
    xr.testing.assert_allclose(one["cost_rate"], optima["cost_rate"].sel(strategy=["S0"]), rtol=1e-8)
    assert one["best"].all()


def test_a_point_out_of_reach_is_marked_and_stops_nothing(optima):
    vary = {**VARY, "process.rate": [1.5, 1e6]}
    with pytest.warns(RuntimeWarning, match="24 of 48 optima are NaN, with status out_of_reach"):
        data = cbm.sweep(EXAMPLE, vary)
    assert_same(data.sel({"process.rate": 1.5}, drop=True), optima)
    beyond = data.sel({"process.rate": 1e6})
    assert beyond[["cost_rate", "tau", "d_pm", "m"]].to_dataarray().isnull().all()
    assert (beyond["status"] == Status.OUT_OF_REACH).all()
    assert not beyond["best"].any()


@pytest.mark.slow
def test_a_falling_indicator_with_bounds_and_a_limit_on_risk():
    """Where the wall fails at 21.5, no policy within the bounds is safe enough."""
    study = dataclasses.replace(cbm.Study(EXAMPLE), start=30.0, direction="falling")
    search = {"tau": (1, 3), "d_pm": (19, 24), "max_failure_probability": 0.02, "strategy": "S0"}
    with pytest.warns(RuntimeWarning, match="risk_limit_unmet"):
        data = cbm.sweep(study, {"start": [30, 33], "d_cm": [20, 21.5]}, **search)
    for start in 30, 33:
        for d_cm in 20, 21.5:
            found = data.sel(start=start, d_cm=d_cm, strategy="S0")
            problem = EXAMPLE.replace(d_cm=start - d_cm)
            safest = cbm.evaluate(problem, cbm.Policy(1, start - 24, 0))
            assert (found["status"] == Status.RISK_LIMIT_UNMET) == (safest.p_cm > 0.02)
            if found["status"] == Status.OK:
                result = cbm.evaluate(
                    problem, cbm.Policy(float(found["tau"]), start - float(found["d_pm"]), 0)
                )
                assert found["cost_rate"] == pytest.approx(float(result.cost_rate), rel=1e-7)
                assert float(result.p_cm) == pytest.approx(0.02, rel=1e-3)
                assert result.cost_rate < safest.cost_rate
                assert (found["d_pm_bound"] == 1) == (found["d_pm"] == pytest.approx(24))
            else:
                assert np.isnan(found["tau"])
    assert (data["status"] == Status.OK).any()


def _products(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _products(inner)


def test_prices_share_the_quadrature_of_a_surface():
    """The result has an axis for the 103 prices, and none of the grid's matrix products has."""
    vary = {"noise.sigma": [2, 3], "costs.perfect": np.arange(103)}
    search = {"tau": [1.0], "d_pm": [6, 7], "m": [0, math.inf]}
    plan = planned(cbm.Study(EXAMPLE), vary, True, search, "exact")
    resolution = plan.question.guess(EXAMPLE)
    jaxpr = jax.make_jaxpr(lambda rows: plan.question.compute(rows, resolution))(plan.rows(np.arange(2)))
    of_the_grid = [
        equation.outvars[0].aval.shape
        for equation in _products(jaxpr.jaxpr)
        if any(frame.function_name == "every_switch" for frame in equation.source_info.traceback.frames)
    ]
    assert of_the_grid
    assert jaxpr.out_avals[0].shape[:2] == (2, 103)
    assert not any(103 in shape for shape in of_the_grid)
