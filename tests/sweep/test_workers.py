import json
import os
import signal
import socket
import subprocess
import sys

import distributed
import pytest
import xarray as xr

import jaxcbm as cbm
from jaxcbm.__main__ import main
from jaxcbm._io.examples import example_text
from jaxcbm._sweep import cluster
from tests.sweeps import OPTIONS, contents, small_sweep, small_tiles  # noqa: F401

pytestmark = pytest.mark.usefixtures("small_tiles")

ON_THREE_DEVICES = """
import json, sys, jax
jax.config.update("jax_enable_x64", True)
from jaxcbm._sweep import devices
from tests.sweeps import small_sweep

sharded, shares = devices.sharded, []
def watched(*arguments):
    result = sharded(*arguments)
    shares.append({shard.device.id: float(shard.data.sum()) for shard in result[0].addressable_shards})
    return result
devices.sharded = watched
small_sweep(out=sys.argv[1])
print(json.dumps(shares))
"""


def test_every_local_device_takes_a_share(tmp_path, request):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=3"
    done = subprocess.run(
        [sys.executable, "-c", ON_THREE_DEVICES, tmp_path / "three.zarr"],
        env={**os.environ, "XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
        cwd=request.config.rootpath,
        stdout=subprocess.PIPE,
        check=True,
    )
    (shares,) = json.loads(done.stdout)
    assert len(set(shares.values())) == 3
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "three.zarr", chunks=None), small_sweep(), rtol=1e-9)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(
            processes=True, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def study(tmp_path):
    (path := tmp_path / "example.toml").write_text(example_text("example"), encoding="utf-8")
    return str(path)


def test_a_cluster_gives_the_same_store_though_a_worker_is_killed(client, study, tmp_path):
    small_sweep(out=tmp_path / "here.zarr")
    address = ["--scheduler", client.scheduler.address]
    assert main(["sweep", study, *OPTIONS, *address, "--out", str(tmp_path / "there.zarr")]) == 0
    assert contents(tmp_path / "there.zarr") == contents(tmp_path / "here.zarr")

    processes, killed = client.run(os.getpid), []
    assert os.getpid() not in processes.values()

    def kill_one(done, total):
        """It is one that holds a tile, running or finished, which the sweep has yet to fetch."""
        if done and not killed:
            held = client.has_what()
            killed.append(next(w for w, tiles in client.processing().items() if tiles or len(held[w]) > 1))
            os.kill(processes[killed[0]], signal.SIGKILL)

    small_sweep(out=tmp_path / "killed.zarr", client=client, progress=kill_one)
    assert killed[0] not in client.nthreads()
    assert contents(tmp_path / "killed.zarr") == contents(tmp_path / "here.zarr")


def test_a_worker_without_the_device_or_the_version_is_an_error(client, monkeypatch, tmp_path):
    with pytest.raises(cbm.InputError, match=r"worker tcp://127\.0\.0\.1:\d+: JAX finds no TPU"):
        small_sweep(client=client, devices="tpu", out=tmp_path / "a.zarr")
    monkeypatch.setattr(cluster, "__version__", "0.0.1")
    with pytest.raises(cbm.InputError, match=r"the client has 0\.0\.1"):
        small_sweep(client=client, out=tmp_path / "a.zarr")
    assert not (tmp_path / "a.zarr").exists()


def test_a_lost_or_absent_scheduler_is_an_error(client, monkeypatch):
    own = distributed.Client(client.scheduler.address, set_as_default=False)
    with pytest.raises(cbm.InputError, match="connection to the Dask scheduler was lost"):
        small_sweep(client=own, progress=lambda done, total: own.close())
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(cbm.InputError, match="cannot reach a Dask scheduler"):
            small_sweep(client=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
