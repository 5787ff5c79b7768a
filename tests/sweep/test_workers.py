import json
import os
import signal
import socket
import subprocess
import sys
import types

import distributed
import jax
import pytest
import xarray as xr

import jaxcbm as cbm
from jaxcbm.__main__ import main
from jaxcbm._io.examples import example_text
from jaxcbm._runtime import cores
from jaxcbm._sweep import cluster, workers
from tests.sweeps import OPTIONS, contents, small_sweep, small_tiles  # noqa: F401

pytestmark = pytest.mark.usefixtures("small_tiles")

ON_THREE_DEVICES = """
import json, sys, jax
jax.config.update("jax_enable_x64", True)
from jaxcbm._sweep import surfaces
from tests.sweeps import small_sweep

sharded, shares = surfaces._computed.program, []
def watched(*arguments):
    result = sharded(*arguments)
    shares.append({shard.device.id: float(shard.data.sum()) for shard in result[0].addressable_shards})
    return result
surfaces._computed.program = watched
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


def test_a_cluster_gives_the_same_store_though_a_worker_is_killed(client, study, tmp_path, monkeypatch):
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

    monkeypatch.setattr(cluster, "SECONDS_BETWEEN_CHECKS", 0)
    with pytest.warns(RuntimeWarning, match="has died") as said:
        small_sweep(out=tmp_path / "killed.zarr", client=client, progress=kill_one)
    assert sum(f"Worker {killed[0]} has died" in str(warning.message) for warning in said) == 1
    assert killed[0] not in client.nthreads()
    assert contents(tmp_path / "killed.zarr") == contents(tmp_path / "here.zarr")


def test_a_worker_without_the_device_or_the_version_is_an_error(client, monkeypatch, tmp_path):
    with pytest.raises(cbm.InputError, match=r"worker tcp://127\.0\.0\.1:\d+: JAX finds no TPU"):
        small_sweep(client=client, devices="tpu", out=tmp_path / "a.zarr")
    monkeypatch.setattr(cluster, "__version__", "0.0.1")
    with pytest.raises(cbm.InputError, match=r"the client has 0\.0\.1"):
        small_sweep(client=client, out=tmp_path / "a.zarr")
    assert not (tmp_path / "a.zarr").exists()


def test_a_workers_own_error_is_not_a_lost_scheduler(client, monkeypatch):
    def fail(job, tile):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(cluster, "solve_tile", fail)
    with pytest.raises(cbm.InputError, match=r"worker tcp://127\.0\.0\.1:\d+: .*No space left on device"):
        small_sweep(client=client)


def test_workers_that_never_live_to_take_a_tile_are_reported_and_given_up(monkeypatch):
    log, said = [(0, {"action": "remove-worker", "worker": "earlier"})], []

    def events(topic):
        log.append((0, {"action": "remove-worker", "worker": f"w{len(log)}", "expected": len(log) == 2}))
        return log

    client = types.SimpleNamespace(
        status="running",
        get_events=events,
        scheduler_info=lambda n_workers: {"workers": {"full": {"status": "paused"}}},
        submit=lambda *_, **__: types.SimpleNamespace(done=lambda: False),
    )
    monkeypatch.setattr(cluster, "SECONDS_BETWEEN_CHECKS", 0)
    with pytest.raises(cbm.InputError, match=r"keep dying, .*--memory-limit"):
        cluster.Cluster(client, None, said.append).survey()
    fates = [sentence.split(",")[0] for sentence in said]
    assert fates == ["Worker full has paused", *(f"Worker w{count} has died" for count in range(3, 7))]


def test_a_large_cluster_is_seen_whole_and_may_lose_more_workers(monkeypatch):
    workers, log, said = {f"w{at}": {"status": "running"} for at in range(40)}, [], []
    workers["w39"]["status"] = "paused"

    def info(n_workers=5):
        return {"workers": dict(list(workers.items())[: None if n_workers == -1 else n_workers])}

    def die(count):
        log.extend((0, {"action": "remove-worker", "worker": f"dead{len(log)}"}) for _ in range(count))
        watched.check()

    client = types.SimpleNamespace(status="running", get_events=lambda topic: log, scheduler_info=info)
    monkeypatch.setattr(cluster, "SECONDS_BETWEEN_CHECKS", 0)
    watched = cluster.Cluster(client, None, said.append)
    die(120)
    assert any(sentence.startswith("Worker w39 has paused") for sentence in said)
    with pytest.raises(cbm.InputError, match="keep dying"):
        die(1)


@pytest.mark.parametrize(
    ("groups", "files", "count"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/pod/job", {"pod/cpu.max": "50000 100000", "pod/job/cpu.max": "400000 100000"}, 1),
        (
            "2:cpu,cpuacct:/job",
            {"cpu,cpuacct/cpu.cfs_quota_us": "200000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            2,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_threads_keep_to_a_containers_quota(tmp_path, monkeypatch, groups, files, count):
    texts = {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{name}": text for name, text in files.items()}}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(cores, "visible_cores", lambda: 64)
    monkeypatch.setattr(workers, "usable_cores", lambda: cores.usable_cores(tmp_path))
    with workers.Threads(jax.devices("cpu")[:1]) as threads:
        assert threads.room() == count + 1


def test_a_lost_or_absent_scheduler_is_an_error(client, monkeypatch):
    own = distributed.Client(client.scheduler.address, set_as_default=False)
    with pytest.raises(cbm.InputError, match="connection to the Dask scheduler was lost"):
        small_sweep(client=own, progress=lambda done, total: own.close())
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(cbm.InputError, match="cannot reach a Dask scheduler"):
            small_sweep(client=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
