import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxcbm._io.examples import example_text
from jaxcbm._sweep import export
from tests.sweeps import OPTIONS, small_sweep, small_tiles  # noqa: F401

PRICES = "--vary", "costs.perfect=2,3", "--vary", "costs.corrective=80,400"


@pytest.fixture
def study(tmp_path):
    (path := tmp_path / "example.toml").write_text(example_text("example"), encoding="utf-8")
    return path


def test_optima_go_to_a_store_and_to_csv(cli, study, tmp_path):
    command = "sweep", study, "--vary", "noise.sigma=2:2.3:4", *PRICES, "--out", "a.zarr"
    done = cli(*command)
    assert (done.status, done.out.splitlines()[0]) == (
        0,
        "48 optima: 3 strategy × 4 noise.sigma × 2 costs.perfect × 2 costs.corrective",
    )
    assert "100 %" in done.err
    data = xr.open_zarr(tmp_path / "a.zarr", chunks=None)
    assert data["noise.sigma"].values.tolist() == [2, 2.1, 2.2, 2.3]

    exported = cli(*command, "--csv", "a.csv")
    assert (exported.status, "Sweeping" in exported.err) == (0, False)
    table = pd.read_csv(tmp_path / "a.csv", index_col=[0, 1, 2, 3])
    wanted = data.to_dataframe(table.index.names)
    assert list(table.index) == list(wanted.index)
    assert set(table.pop("status")) == {"ok"}
    for each in table, wanted:
        assert (np.isnan(each["d_pm"]) == each["always_replace"]).all()
        each["d_pm"] = each["d_pm"].fillna(0)
    np.testing.assert_allclose(table.astype(float), wanted[table.columns].astype(float), rtol=1e-14)
    assert "already exists" in cli(*command, "--csv", "a.csv").error


def test_missing_results_show_in_the_exit_status(cli, study):
    done = cli("sweep", study, "--vary", "process.rate=1.5,1e6", *PRICES)
    table = pd.read_csv(io.StringIO(done.out))
    assert done.status == 1
    assert "12 of 24 optima are NaN" in done.err
    assert list(table["status"]) == ["ok"] * 12 + ["out_of_reach"] * 12
    assert list(table["tau"].isna()) == [False] * 12 + [True] * 12


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("block", [1, 50, 1000])
def test_a_surface_prints_in_order_whatever_the_blocks(cli, study, monkeypatch, block):
    wanted = small_sweep()["cost_rate"].to_series()
    monkeypatch.setattr(export, "_VALUES_IN_A_BLOCK", block)
    printed = io.StringIO(cli("sweep", study, *OPTIONS).out)
    table = pd.read_csv(printed, index_col=list(range(5)))
    assert list(table.index) == list(wanted.index)
    np.testing.assert_allclose(table["cost_rate"], wanted, rtol=1e-14)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "name a number to vary"),
        ("--vary noise.sigma", "NAME=LOW:HIGH:COUNT"),
        ("--vary noise.sigma=1:2", "NAME=LOW:HIGH:COUNT"),
        ("--vary noise.sigma=1:2:0.5", "2 to 10000 values"),
        ("--vary noise.sigma=1,x", "must be a number"),
        ("--vary d_cm=9 --vary d_cm=10", "twice"),
        ("--vary sigma=1,2", "did you mean 'noise.sigma'"),
        ("--vary d_cm=9 --out a.csv", "use --csv"),
        ("--vary d_cm=1e307:1.7e308:3", "spans more than floating point"),
        ("--vary d_cm=9 --csv example.toml --force", "would overwrite the study"),
        ("--vary d_cm=9 --out s --csv s/a.csv", "would overwrite the store"),
        ("--vary d_cm=9 --out example.toml", "would overwrite the study"),
        ("--vary d_cm=9 --out a.zarr --device tpu", "finds no TPU"),
        ("--surface --tau 1:2 --d-pm 6 --m 0:3", "needs the values of --tau"),
        (
            "--surface --tau 1:2:10000 --d-pm 1:9:1000 --m 0:999 --vary d_cm=9:10:10 --csv a.csv",
            "and the disk has",
        ),
    ],
)
def test_mistakes_get_one_line_and_write_nothing(cli, study, tmp_path, options, words):
    assert words in cli("sweep", study, *options.split()).error
    assert list(tmp_path.iterdir()) == [study]
