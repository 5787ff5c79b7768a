import dataclasses

import jax
import numpy as np
import pytest
import xarray as xr

import jaxcbm as cbm
from jaxcbm._sweep.question import Status
from jaxcbm._sweep.surfaces import Surfaces
from tests.problems import EXAMPLE
from tests.sweeps import GRID, VARY, small_sweep, small_tiles  # noqa: F401

pytestmark = pytest.mark.usefixtures("small_tiles")


def test_each_surface_is_the_grid():
    rates = small_sweep()["cost_rate"]
    assert rates.dims == (*VARY, "tau", "d_pm", "m")
    resolution = cbm.Resolution(nodes=32, points=96, times=12, steps=24)
    for price in VARY["costs.corrective"]:
        for sigma in VARY["noise.sigma"]:
            point = {"costs.corrective": price, "noise.sigma": sigma}
            wanted = cbm.grid(EXAMPLE.replace(point), **GRID, resolution=resolution)
            np.testing.assert_allclose(rates.sel(point), wanted, rtol=1e-7, equal_nan=False)


def test_thresholds_are_on_the_scale_of_the_study():
    wall = dataclasses.replace(cbm.Study(EXAMPLE), start=30.0, direction="falling")
    falling = small_sweep(wall, d_pm=[30 - wear for wear in GRID["d_pm"]])
    np.testing.assert_array_equal(falling["cost_rate"], small_sweep()["cost_rate"])


def test_precision_follows_jax_into_the_threads():
    with jax.enable_x64(False):
        single = small_sweep()
    assert (single["cost_rate"].dtype, single.attrs["precision"]) == (np.float32, "float32")
    xr.testing.assert_allclose(single["cost_rate"], small_sweep()["cost_rate"], rtol=1e-4)


def test_a_surface_takes_a_list_of_points(tmp_path):
    vary = {"costs.corrective": [150.0, 60, 150], "noise.sigma": [2.0, 2.5, 2.0]}
    listed = small_sweep(vary=vary, paired=True, out=tmp_path / "a.zarr")
    assert listed["cost_rate"].dims == ("scenario", *GRID)
    wanted = small_sweep().sel({name: xr.DataArray(values, dims="scenario") for name, values in vary.items()})
    xr.testing.assert_allclose(listed["cost_rate"].drop_vars("scenario"), wanted["cost_rate"], rtol=1e-7)


@pytest.fixture
def flagging(monkeypatch):
    """Makes the rows of sigma 2.2 fail so many times, and gives the resolutions that they were tried at."""

    def arrange(times):
        tried, run_rows = [], Surfaces.run
        own = Surfaces.of(*map(np.array, GRID.values()), "exact", False).guess(EXAMPLE)

        def run(question, job, rows, resolution, mesh):
            numbers, errors = run_rows(question, job, rows, own, mesh)
            hit = (rows.problem.noise.sigma == 2.2) & (rows.tau == 1.6)
            if hit.any():
                tried.append((resolution, len(hit)))
                if len(tried) <= times:
                    numbers[hit, :, 0], errors[hit] = np.nan, np.inf
            return numbers, errors

        monkeypatch.setattr(Surfaces, "run", run)
        return tried

    return arrange


def test_a_flagged_row_alone_is_tried_again_more_finely(flagging):
    whole, tried = small_sweep(), flagging(1)
    xr.testing.assert_allclose(small_sweep(), whole, rtol=1e-7)
    (first, together), (second, alone) = tried
    assert (together, alone) == (2, 1)
    assert second.nodes > first.nodes


def test_a_row_that_stays_flagged_is_not_silent(flagging):
    flagging(100)
    with pytest.warns(RuntimeWarning, match="3 of 72 intervals hold NaN, with status inaccurate"):
        data = small_sweep()
    assert ((data["status"] == Status.INACCURATE) == data["cost_rate"].isnull().any(["d_pm", "m"])).all()
