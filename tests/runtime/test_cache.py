"""The compilation cache may cost time, and never an answer."""

import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from jaxcbm._model.record import POSITIVE, Record, number
from jaxcbm._runtime import compiling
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
