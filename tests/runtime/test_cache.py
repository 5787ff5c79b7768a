"""The compilation cache may cost time, and never an answer."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxcbm
from jaxcbm._model.record import POSITIVE, Record, number
from jaxcbm._runtime import cache, compiling, programs
from jaxcbm._runtime.programs import program


@pytest.fixture
def traced(tmp_path, monkeypatch):
    """Runs a program as a new process would, checks its answer, and says whether it had to be traced."""
    monkeypatch.setenv("JAXCBM_CACHE", str(tmp_path / "cache"))

    def run(x=2.0, power=3, beside=None):
        traces = []

        @program(1)
        def raised(x, power, beside):
            traces.append(power)
            return {"value": x**power}

        found = raised(np.asarray(x), power, beside)["value"]
        np.testing.assert_allclose(found, np.asarray(x) ** power, rtol=1e-6)
        return bool(traces)

    return run


def test_a_program_is_kept_for_other_numbers_but_not_for_other_shapes(traced):
    assert [traced(), traced(5.0), traced()] == [True, False, False]
    assert [traced(power=2), traced([1.0, 2.0])] == [True, True]


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.enable_x64(False),
        lambda: jax.default_matmul_precision("bfloat16"),
        lambda: jax.threefry_partitionable(not jax.config.jax_threefry_partitionable),
    ],
)
def test_a_setting_of_jax_that_shapes_a_program_is_in_its_key(traced, setting):
    traced()
    with setting():
        assert [traced(), traced()] == [True, False]


@pytest.mark.parametrize("name", ["XLA_FLAGS", "LIBTPU_INIT_ARGS"])
def test_the_compilers_flags_are_in_the_key(traced, monkeypatch, name):
    traced()
    monkeypatch.setenv(name, f"{os.environ.get(name, '')} ")
    assert [traced(), traced()] == [True, False]


def test_only_settings_that_are_known_to_change_no_program_are_left_out():
    shaping = "jax_accurate_logistic", "jax_mock_gpu_topology", "jax_remat_cache_policy", "jax_enable_x64"
    idle = "jax_log_compiles", "jax_compilation_cache_dir", "jax_traceback_in_locations_limit"
    assert [name for name in (*shaping, *idle) if programs._IRRELEVANT.fullmatch(name)] == list(idle)


def test_a_library_that_was_upgraded_under_the_process_is_in_the_key(traced, monkeypatch):
    traced()
    monkeypatch.setattr(np, "__version__", "1.0.0")
    assert [traced(), traced()] == [True, False]


def test_only_what_the_cache_wrote_is_deleted(traced, tmp_path, monkeypatch):
    traced()
    place = tmp_path / "cache/programs"
    (first,) = place.iterdir()
    own = [place / name for name in ("thesis.tex", "0" * 64, "tmpab12cd34", f"{'1' * 64}.txt", "a/b.c")]
    killed, busy = (place / f"{first.name}.{name}.jaxcbm-draft" for name in ("killed", "busy"))
    for path in (*own, killed, busy):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(b"x" * first.stat().st_size)
    for path in (*own, killed, first):
        os.utime(path, (0, 0))
    monkeypatch.setattr(cache, "_MOST_BYTES", first.stat().st_size * 3 // 2)
    assert [traced(power=4), traced(power=4)] == [True, False]
    assert [path for path in (*own, killed, busy, first) if not path.exists()] == [killed, first]


def python(script, folder):
    """What a new process prints. It runs in this folder, and has its cache there."""
    command, environment = [sys.executable, "-c", script], {**os.environ, "JAXCBM_CACHE": str(folder)}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=folder)
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr
    return done.stdout.strip()


def test_code_that_is_replaced_after_its_import_is_not_kept_as_the_new_code(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    module = shutil.copytree(Path(jaxcbm.__file__).parent, tmp_path / "jaxcbm", ignore=ignored) / "scaled.py"
    module.write_text("from jaxcbm._runtime.programs import program\nscaled = program()(lambda x: 2 * x)")
    call = "import pathlib, jaxcbm.scaled as it; path = pathlib.Path(it.__file__); {}; print(it.scaled(1))"
    upgrade = "path.write_text(path.read_text().replace('2 *', '30 *'))"
    assert [python(call.format(step), tmp_path) for step in (upgrade, "pass")] == ["2", "30"]
    assert len(list((tmp_path / "programs").iterdir())) == 1


def test_a_mesh_holds_only_for_the_calls_under_it(tmp_path):
    script = """
import jax, numpy as np
from jaxcbm._runtime.programs import program
jax.config.update("jax_num_cpu_devices", 2)
def devices(doubled):
    return len(doubled(np.ones(4)).devices())
first, later = (program()(lambda x: 2 * x) for _ in range(2))
with jax.set_mesh(jax.make_mesh((2,), ("x",))):
    print(devices(first))
print(devices(first), devices(later))
with jax.set_mesh(jax.make_mesh((2,), ("x",))):
    print(devices(later))
"""
    assert python(script, tmp_path).split() == ["2", "1", "1", "2"]


@pytest.mark.parametrize("before", ["pass", "import concurrent.futures.thread"])
def test_a_thread_that_outlives_the_main_one_can_compile(tmp_path, before):
    script = f"""
import threading, jax
{before}
def work():
    threading.main_thread().join()
    from jaxcbm._runtime import programs, threads
    with threads.threads(2) as pool:
        print(*pool.map(programs.program()(lambda x: 2 * x), [1, 2]))
threading.Thread(target=work).start()
"""
    assert python(script, tmp_path) == "2 4"


def test_a_program_with_a_class_from_outside_the_package_is_not_kept(traced):
    class Outside(Record):
        size: float = number(POSITIVE)

    assert [traced(beside=Outside(1.0)), traced(beside=Outside(1.0))] == [True, True]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:-9] + b"x" + data[-8:]]
)
def test_a_damaged_file_is_replaced(traced, tmp_path, damage):
    traced()
    (path,) = (tmp_path / "cache/programs").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [traced(), traced()] == [True, False]


def test_a_program_that_calls_lapack_is_not_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCBM_CACHE", str(tmp_path))
    solve = program()(lambda matrix: jax.numpy.linalg.solve(matrix, np.ones(2)))
    np.testing.assert_allclose(solve(2 * np.eye(2)), [0.5, 0.5])
    assert not list(tmp_path.rglob("programs/*"))


def test_a_program_that_jax_has_cached_too_is_kept_whole(traced, tmp_path):
    own = {
        "jax_compilation_cache_dir": str(tmp_path / "own"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in own}
    try:
        for name, value in own.items():
            jax.config.update(name, value)
        traced()
        shutil.rmtree(tmp_path / "cache")
        assert [traced(), traced()] == [True, False]
        assert jax.config.jax_enable_compilation_cache
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()


@pytest.mark.filterwarnings("error")
def test_a_folder_that_cannot_be_written_only_costs_time(traced, tmp_path):
    (tmp_path / "cache").write_text("a file in the way")
    assert [traced(), traced()] == [True, True]
    assert (tmp_path / "cache").read_text() == "a file in the way"


def test_the_cache_can_be_turned_off(traced, tmp_path, monkeypatch):
    traced()
    monkeypatch.setenv("JAXCBM_CACHE", "off")
    monkeypatch.chdir(tmp_path)
    assert [traced(), traced()] == [True, True]
    assert [path.name for path in tmp_path.iterdir()] == ["cache"]


def test_an_option_that_xla_rejects_is_dropped_and_the_others_stay(traced, monkeypatch):
    options = {"xla_cpu_no_such_option": False, "xla_llvm_disable_expensive_passes": True}
    monkeypatch.setattr(compiling, "_QUICK_COMPILING", options)
    monkeypatch.setattr(compiling, "_rejected", set())
    assert traced()
    assert compiling._rejected == {"xla_cpu_no_such_option"}


def test_a_plain_call_gives_the_same_bits_with_the_cache_off_empty_and_full(tmp_path, monkeypatch):
    script = """
import jaxcbm as cbm, jax
settings = dict(jax.config.values)
print(float(cbm.yardsticks(cbm.example("blade").problem).age_cost_rate).hex())
assert settings == dict(jax.config.values)
"""

    def run(cache):
        monkeypatch.setenv("JAXCBM_CACHE", str(cache))
        return subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout

    off, empty = run("off"), run(tmp_path)
    (kept,) = (tmp_path / "programs").iterdir()
    written = kept.stat().st_ino
    assert off == empty == run(tmp_path)
    assert [path.stat().st_ino for path in (tmp_path / "programs").iterdir()] == [written]
