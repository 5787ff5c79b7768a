import errno
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import types
from pathlib import Path

import jax
import pytest
import xarray as xr
import zarr

import jaxcbm as cbm
from jaxcbm.__main__ import main
from jaxcbm._io.examples import example_text
from jaxcbm._io.study import parse_study
from jaxcbm._sweep import store, surfaces, workers
from tests.sweeps import OPTIONS, TILES, VALUES_IN_A_TILE, VARY, contents, small_sweep, small_tiles  # noqa: F401

pytestmark = pytest.mark.usefixtures("small_tiles")


class Stop(BaseException):
    pass


def break_off(path, **options):
    """Stop the small sweep after four tiles."""

    def stop(done, total):
        if 3 * done >= total:
            raise Stop

    with pytest.raises(Stop):
        small_sweep(out=path, progress=stop, **options)


def is_readable(path):
    try:
        xr.open_zarr(path, chunks=None)
    except (FileNotFoundError, ValueError):
        return False
    return True


@pytest.fixture
def whole(tmp_path, small_tiles):  # noqa: F811
    small_sweep(out=tmp_path / "whole.zarr")
    return contents(tmp_path / "whole.zarr")


@pytest.fixture
def solved(monkeypatch):
    """The tiles that get solved."""
    tiles, solve = [], workers.solve_tile
    monkeypatch.setattr(workers, "solve_tile", lambda job, tile: tiles.append(tile) or solve(job, tile))
    return tiles


@pytest.mark.filterwarnings("error")
def test_xarray_opens_a_store_which_describes_itself(tmp_path, solved):
    small_sweep(out=tmp_path / "a.zarr")
    data = xr.open_zarr(tmp_path / "a.zarr", chunks=None)
    xr.testing.assert_identical(small_sweep(out=tmp_path / "a.zarr"), data)
    assert len(solved) == TILES
    xr.testing.assert_identical(data, small_sweep())
    assert (data.attrs["format_version"], data.attrs["jaxcbm_version"]) == (1, cbm.__version__)
    assert parse_study(data.attrs["study"], "study") == cbm.example("example")


SLOWLY = f"""
import sys, time
from jaxcbm.__main__ import main
from jaxcbm._sweep import store
from jaxcbm._sweep import surfaces
surfaces._VALUES_IN_A_TILE, flush = {VALUES_IN_A_TILE}, store._flush
store._flush = lambda path: (time.sleep(0.1 * path.name.startswith("c.")), flush(path))
main(sys.argv[1:])
"""


def test_the_same_command_finishes_after_a_kill(tmp_path, whole, solved):
    (tmp_path / "study.toml").write_text(example_text("example"), encoding="utf-8")
    path = tmp_path / "killed.zarr"
    command, marks = (
        ["sweep", str(tmp_path / "study.toml"), *OPTIONS, f"--out={path}"],
        path / store.UNFINISHED / "done",
    )
    with subprocess.Popen([sys.executable, "-c", SLOWLY, *command]) as process:
        while process.poll() is None and not (marks.exists() and sum(marks.read_bytes()) >= 2):
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert not is_readable(path)
    left = TILES - sum(marks.read_bytes())
    assert main(command) == 0
    assert 0 < len(solved) == left < TILES
    assert contents(path) == whole


COMPILING_FOR_EVER = """
import signal, sys, threading
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
from jaxcbm.__main__ import main
from jaxcbm._sweep import workers
workers.solve_tile = lambda *_: (print("compiling", flush=True), threading.Event().wait())
sys.exit(main())
"""


def test_ctrl_c_waits_for_no_tile_and_says_what_is_kept(tmp_path):
    (tmp_path / "study.toml").write_text(example_text("example"), encoding="utf-8")
    command = [sys.executable, "-c", COMPILING_FOR_EVER, "sweep", "study.toml", *OPTIONS, "--out=a.zarr"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            _, said = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 130
    assert said.splitlines()[-1].startswith(b"Stopped. The work so far is kept in a.zarr;")


def test_it_resumes_from_every_moment_at_which_it_waits_for_the_disk(tmp_path, monkeypatch):
    vary, moments = {**VARY, "noise.sigma": [2.0]}, itertools.count()
    monkeypatch.setattr(
        store, "_flush", lambda _: shutil.copytree(tmp_path / "a", tmp_path / f"at {next(moments)}")
    )
    small_sweep(vary=vary, out=tmp_path / "a")
    monkeypatch.setattr(store, "_flush", lambda _: None)
    paths = [tmp_path / f"at {moment}" for moment in range(next(moments))]
    assert [is_readable(path) for path in paths] == [False] * (len(paths) - 1) + [True]
    for path in paths:
        small_sweep(vary=vary, out=path)
        assert contents(path) == contents(tmp_path / "a")


def test_lost_and_torn_chunks_are_made_again(tmp_path, whole):
    break_off(path := tmp_path / "a.zarr")
    next((path / "cost_rate").glob("c.*")).unlink()
    (path / "cost_rate" / "c.0.5.1.0.0").write_bytes(b"torn")
    (path / "cost_rate" / "c.0.5.1.0.f00d.partial").write_bytes(b"half")
    with pytest.warns(RuntimeWarning, match="1 of its 12 tiles"):
        small_sweep(out=path)
    assert contents(path) == whole


def test_a_store_keeps_its_tiles_on_other_hardware(tmp_path, whole, monkeypatch):
    break_off(tmp_path / "a.zarr")
    monkeypatch.setattr(surfaces, "_VALUES_IN_A_TILE", 1000)
    small_sweep(out=tmp_path / "a.zarr")
    assert contents(tmp_path / "a.zarr") == whole


@pytest.mark.parametrize("finished", [False, True])
def test_another_sweeps_store_is_left_alone(tmp_path, finished):
    path = tmp_path / "a.zarr"
    small_sweep(out=path) if finished else break_off(path)
    before = contents(path)
    for words, change in [
        (
            "another study, or another search",
            {"study": cbm.example("example").replace({"costs.preventive": 30.000001})},
        ),
        ("another study, or another search", {"confirm": True}),
        ("another method", {"method": "pairwise"}),
        ("other values", {"vary": {**VARY, "costs.corrective": [60, 80, 151]}}),
        ("other values", {"vary": dict(reversed(VARY.items()))}),
        ("other values", {"m": [0, 3, 4]}),
    ]:
        with pytest.raises(cbm.InputError, match=f"{words}; it was left alone"):
            small_sweep(out=path, **change)
    with jax.enable_x64(False), pytest.raises(cbm.InputError, match="another precision"):
        small_sweep(out=path)
    with pytest.raises(cbm.InputError, match="another kind"):
        cbm.sweep(cbm.example("example"), VARY, out=path)
    assert contents(path) == before


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [("format_version", 2, "has format 2"), ("jaxcbm_version", "10.0.0", "newer than this one")],
)
def test_a_later_versions_store_is_left_alone(tmp_path, key, value, words):
    break_off(tmp_path / "a.zarr")
    begun = json.loads((file := tmp_path / "a.zarr" / store.UNFINISHED / "sweep.json").read_text())
    file.write_text(json.dumps({**begun, "attributes": {**begun["attributes"], key: value}}))
    with pytest.raises(cbm.InputError, match=words):
        small_sweep(out=tmp_path / "a.zarr")


def test_an_earlier_versions_store_is_finished_and_keeps_its_tiles(tmp_path, whole, solved, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(store, "__version__", "0.0.9")
        break_off(tmp_path / "a.zarr")
    reports = []
    small_sweep(out=tmp_path / "a.zarr", progress=lambda *pair: reports.append(pair))
    assert reports == [(done, 72) for done in range(24, 73, 6)]
    assert contents(tmp_path / "a.zarr") == whole


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("file", "spoil", "tiles"),
    [
        ("cost_rate/c.0.5.1.0.0", Path.unlink, 1),
        ("status/c.0.0.0", Path.unlink, 1),
        ("cost_rate/c.0.5.1.0.0", lambda path: os.truncate(path, 40), 1),
        ("cost_rate/c.0.5.1.0.0", flip, 1),
        ("noise.sigma/c.0", Path.unlink, 0),
        ("cost_rate/zarr.json", Path.unlink, 0),
        ("cost_rate", shutil.rmtree, TILES),
    ],
)
def test_a_finished_store_that_is_damaged_is_mended(tmp_path, whole, solved, file, spoil, tiles):
    spoil(tmp_path / "whole.zarr" / file)
    with pytest.warns(RuntimeWarning, match="whole.zarr is damaged"):
        small_sweep(out=tmp_path / "whole.zarr")
    assert len(solved) == tiles
    assert contents(tmp_path / "whole.zarr") == whole


def test_what_is_not_ours_is_left_alone(tmp_path):
    (tmp_path / "file").write_text("mine")
    for name, file in ("folder", "notes.txt"), ("damaged", "zarr.json"):
        (tmp_path / name).mkdir()
        (tmp_path / name / file).write_text("mine")
    zarr.create_group(tmp_path / "zarr", attributes={"format_version": 1})
    before = sorted(tmp_path.rglob("*")), contents(tmp_path)
    for name in "file", "folder", "damaged", "zarr":
        with pytest.raises(cbm.InputError, match="is not a jaxcbm sweep"):
            small_sweep(out=tmp_path / name)
    with pytest.raises(cbm.InputError, match="there is no folder"):
        small_sweep(out=tmp_path / "no" / "a.zarr")
    assert (sorted(tmp_path.rglob("*")), contents(tmp_path)) == before


def test_two_runs_cannot_share_a_store(tmp_path, whole):
    def intrude(done, total):
        with pytest.raises(cbm.InputError, match="being written by another run"):
            small_sweep(out=tmp_path / "a.zarr")

    small_sweep(out=tmp_path / "a.zarr", progress=intrude)
    assert contents(tmp_path / "a.zarr") == whole


def test_a_sweep_too_large_for_the_disk_does_not_start(tmp_path, monkeypatch, solved):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=2048))
    with pytest.raises(cbm.LimitError, match=r"needs .* KiB, and the disk has 2 KiB free"):
        small_sweep(out=tmp_path / "a.zarr")
    assert not solved
    assert not list(tmp_path.iterdir())


def test_a_disk_that_fills_is_a_clear_error_and_loses_nothing(tmp_path, whole, monkeypatch):
    chunks, put = itertools.count(), zarr.storage.LocalStore.set

    async def fill(self, key, value):
        if next(chunks) >= 7:
            raise OSError(errno.ENOSPC, "No space left on device")
        await put(self, key, value)

    with monkeypatch.context() as patch, pytest.raises(cbm.InputError, match="the disk is full"):
        patch.setattr(zarr.storage.LocalStore, "set", fill)
        small_sweep(out=tmp_path / "a.zarr")
    assert not is_readable(tmp_path / "a.zarr")
    reports = []
    small_sweep(out=tmp_path / "a.zarr", progress=lambda *pair: reports.append(pair))
    assert reports == [(done, 72) for done in range(18, 73, 6)]
    assert contents(tmp_path / "a.zarr") == whole
