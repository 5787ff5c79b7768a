"""The compilation cache may cost time, and never an answer."""

import shutil

import jax
import numpy as np
import pytest

from jaxcbm._runtime.cache import _configured, caching
from jaxcbm._runtime.programs import program


@pytest.fixture
def traced(tmp_path, monkeypatch):
    """Runs a program as a new process would, checks its answer, and says whether it had to be traced."""
    monkeypatch.setenv("JAXCBM_CACHE", str(tmp_path / "cache"))

    def run(x=2.0, power=3):
        traces = []

        @program(1)
        def raised(x, power):
            traces.append(power)
            return {"value": x**power}

        with caching():
            np.testing.assert_allclose(
                raised(np.asarray(x), power)["value"], np.asarray(x) ** power, rtol=1e-6
            )
        return bool(traces)

    return run


def test_a_program_is_kept_for_other_numbers_but_not_for_other_shapes_or_settings(traced):
    assert [traced(), traced(5.0), traced(power=2), traced([1.0, 2.0]), traced()] == [
        True,
        False,
        True,
        True,
        False,
    ]
    with jax.enable_x64(False):
        assert traced()
    assert (
        jax.config.jax_compilation_cache_dir is None or "jaxcbm" not in jax.config.jax_compilation_cache_dir
    )


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:-9] + b"x" + data[-8:]]
)
def test_a_damaged_file_is_replaced(traced, tmp_path, damage):
    traced()
    (path,) = (tmp_path / "cache/programs").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [traced(), traced()] == [True, False]


def test_a_program_that_jax_has_cached_too_is_kept_whole(traced, tmp_path):
    before = jax.config.jax_persistent_cache_min_compile_time_secs
    with _configured(
        jax_compilation_cache_dir=str(tmp_path / "own"), jax_persistent_cache_min_compile_time_secs=0
    ):
        traced()
        shutil.rmtree(tmp_path / "cache")
        assert [traced(), traced()] == [True, False]
    assert jax.config.jax_persistent_cache_min_compile_time_secs == before


@pytest.mark.filterwarnings("error")
def test_a_folder_that_cannot_be_written_only_costs_time(traced, tmp_path):
    (tmp_path / "cache").write_text("a file in the way")
    assert [traced(), traced()] == [True, True]
    assert (tmp_path / "cache").read_text() == "a file in the way"
