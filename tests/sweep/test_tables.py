"""A sweep on tables gives what `optimize` gives."""

import csv
import dataclasses
import io
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import jaxcbm as cbm
from benchmarks.scenarios import CASES, agreement, points
from jaxcbm._numerics.quadrature import gauss_legendre, lagrange_values
from jaxcbm._sweep import optima, tables
from jaxcbm._sweep.store import Store
from jaxcbm._sweep.sweep import planned
from jaxcbm._table import memory, panels
from tests.problems import BLADE
from tests.release.interface import printed
from tests.sweeps import contents

pytestmark = pytest.mark.usefixtures("optimised_code")
# With prices that span a factor of 3, some scenarios never inspect, and some always replace.
PRICES = points(BLADE, "prices", 128, 3)


@pytest.fixture
def searches(monkeypatch):
    """The goals that go to the engine."""
    goals, search = [], optima.searched
    monkeypatch.setattr(optima, "searched", lambda *given: goals.append(given[0]) or search(*given))
    return goals


def assert_agrees(problem, options, data, scenarios):
    assert (data["status"] == 0).all()
    assert data["error"].max() <= 1e-7
    found = agreement(problem, options, data, scenarios)
    assert found.loss.max() <= 1e-6
    # Neither estimate counts the rarest paces, which weigh 4e-9 in all.
    assert (found.error <= np.minimum(found.estimate + 4e-9 * bool(problem.spread), 1e-7)).all()
    assert found.p_cm.max() <= options.get("max_failure_probability", 1)


def test_prices_share_one_table_and_a_policy_that_always_replaces_has_no_threshold(searches):
    data = cbm.sweep(BLADE, PRICES, paired=True)
    assert not searches
    assert data["cost_rate"].dims == ("strategy", "scenario")
    np.testing.assert_array_equal(data["costs.perfect"], PRICES["costs.perfect"])
    always = data["always_replace"]
    assert (always == np.isnan(data["d_pm"])).all()
    assert (data["d_pm"].where(~always, 1) > 0).all()
    # A failure that costs less than a replacement is best left to happen.
    runs_to_failure = data["costs.corrective"] < data["costs.preventive"]
    assert (always & (data["tau_bound"] == 1)).where(runs_to_failure, True).all()
    assert (data["best"].sum("strategy") == 1).all()
    assert ((data["cost_rate"] * data["best"]).sum("strategy") <= data["cost_rate"] * (1 + 3e-7)).all()
    assert_agrees(BLADE, {}, data, [0, 1, 2, int(runs_to_failure.argmax("scenario"))])


def test_a_stored_sweep_resumes_to_the_same_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(optima, "_CHUNKS_IN_A_TILE", 1)
    whole = cbm.sweep(BLADE, PRICES, paired=True, out=tmp_path / "whole.zarr")
    assert set(PRICES) <= set(whole.coords)
    with monkeypatch.context() as patch, pytest.raises(AssertionError):
        patch.setattr(
            Store, "write", lambda store, tile, *rest, write=Store.write: tile or write(store, tile, *rest)
        )
        cbm.sweep(BLADE, PRICES, paired=True, out=tmp_path / "broken.zarr")
    cbm.sweep(BLADE, PRICES, paired=True, out=tmp_path / "broken.zarr")
    assert contents(tmp_path / "broken.zarr") == contents(tmp_path / "whole.zarr")


def test_a_scenario_that_the_table_cannot_vouch_for_goes_to_the_engine(searches, monkeypatch):
    vary = {"costs.corrective": [*np.linspace(4e5, 5e5, 99), 1e5]}
    wanted = cbm.sweep(BLADE, vary)
    monkeypatch.setattr(optima, "is_worth", lambda table, share, key, asking: key.along < 0)
    found = cbm.sweep(BLADE, vary)
    assert [goal.problem.costs.corrective for goal in searches] == [1e5]
    xr.testing.assert_allclose(found["cost_rate"], wanted["cost_rate"], rtol=1e-7)
    xr.testing.assert_equal(found["always_replace"], wanted["always_replace"])


def test_a_fleet_takes_its_ages_from_the_table_too(tmp_path, monkeypatch, searches):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(optima, "yardsticks_of_each", None)
    (tmp_path / "blade.toml").write_text(printed("example blade"))
    prices = np.geomspace(2e5, 2e6, 64).round()
    (tmp_path / "assets.csv").write_text("id,costs.corrective\n" + "".join(f"T{x},{x}\n" for x in prices))
    rows = list(csv.DictReader(io.StringIO(printed("fleet blade.toml assets.csv"))))
    assert not searches
    assert all(np.isfinite(float(row["d_pm"])) for row in rows)
    for row, price in list(zip(rows, prices, strict=True))[::9]:
        wanted = cbm.yardsticks(BLADE.replace({"costs.corrective": price}))
        assert float(row["age_cost_rate"]) == pytest.approx(float(wanted.age_cost_rate), rel=1e-7)
        assert float(row["age"]) == pytest.approx(float(wanted.age), rel=1e-3)


def test_a_worker_keeps_one_copy_of_a_sweeps_tables():
    plan = planned(cbm.Study(BLADE), PRICES, False, {}, "exact", True)
    first, second = (pickle.dumps(plan.question.shared(plan)) for _ in range(2))
    assert pickle.loads(first) is pickle.loads(first) is not pickle.loads(second)


@pytest.mark.parametrize(("has_room", "wanted"), [(True, "abc"), (False, "abcb")])
def test_parts_that_no_longer_fit_go_to_the_disk_or_are_made_again(monkeypatch, tmp_path, has_room, wanted):
    monkeypatch.setattr(memory, "_MOST_BYTES", 96)
    monkeypatch.setattr(memory.tempfile, "tempdir", str(tmp_path if has_room else tmp_path / "absent"))
    kept, made, values = memory.Memory(), [], np.arange(6.0).reshape(2, 3).T
    for key in "abacab":
        (found,) = kept.get(key, lambda key=key: made.append(key) or (ord(key) * values,))
        np.testing.assert_array_equal(found, ord(key) * values)
    assert made == list(wanted)
    assert isinstance(found, np.memmap) == has_room


@pytest.mark.parametrize(
    "function",
    [lambda x: 1 / (1.2 - x), lambda x: np.cos(9 * x), lambda x: (1.01 - x) ** 0.6, lambda x: x**0.6],
)
def test_the_interpolants_error_is_within_its_estimate(function):
    places, values = np.linspace(0, 1, 5), function(gauss_legendre(12).nodes)
    errors = abs(lagrange_values(places, 12) @ values - function(places))
    estimates = np.array([panels._tail(values, place) for place in places])
    assert (errors <= estimates).all()
    assert estimates.max() < 30 * errors.max()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["the laser, with a limit on risk", "a spread of 0.3", "bounds"])
def test_other_problems_agree_with_the_engine(name, searches):
    problem, options = CASES[name]
    data = cbm.sweep(problem, points(problem, "prices", 128), paired=True, **options)
    assert len(searches) < 8
    assert_agrees(problem, options, data, range(4))


@pytest.mark.slow
def test_wear_that_varies_agrees_with_the_engine(searches, monkeypatch):
    monkeypatch.setattr(tables, "_EACH_NODE", 1)
    data = cbm.sweep(BLADE, points(BLADE, "all", 256, 1.2), paired=True)
    assert not searches
    assert_agrees(BLADE, {}, data, range(8))


@pytest.mark.slow
def test_bounds_on_a_falling_indicator_move_with_its_start(searches):
    study = dataclasses.replace(cbm.Study(BLADE), start=30.0, direction="falling")
    start = np.linspace(30, 33, 64)
    data = cbm.sweep(
        study, {"start": start, "d_cm": start - 20}, paired=True, d_pm=(12, 15), tau=(4, 9), m=[2, 4, 8]
    )
    assert not searches
    for at in 0, 30, 63:
        wanted = cbm.optimize(BLADE, d_pm=(start[at] - 15, start[at] - 12), tau=(4, 9), m=[2, 4, 8])
        for name, best in wanted.strategies.items():
            found = data.isel(scenario=at).sel(strategy=name)
            assert found["cost_rate"] == pytest.approx(float(best.cost_rate), rel=1e-7)
            assert found["d_pm"] == pytest.approx(start[at] - float(best.policy.d_pm), abs=1e-3)
            assert (found["tau_bound"], found["d_pm_bound"]) == (best.tau_bound, -best.d_pm_bound)


@pytest.mark.slow
def test_two_devices_and_a_cluster_give_the_same_in_float32(tmp_path, request):
    script = """
import sys, distributed, jax, jaxcbm as cbm
from tests.sweep.test_tables import BLADE, PRICES
jax.config.update("jax_num_cpu_devices", 2)
with distributed.Client(processes=False, n_workers=1, protocol="inproc", dashboard_address=None) as client:
    cbm.sweep(BLADE, PRICES, paired=True, client=client, out=sys.argv[1])
"""
    command, environment = (
        [sys.executable, "-c", script, tmp_path / "a.zarr"],
        {**os.environ, "JAX_PLATFORMS": "cpu"},
    )
    subprocess.run(command, cwd=request.config.rootpath, env=environment, check=True)
    found = xr.open_zarr(tmp_path / "a.zarr", chunks=None)["cost_rate"]
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, cbm.sweep(BLADE, PRICES, paired=True)["cost_rate"], rtol=1e-4)
