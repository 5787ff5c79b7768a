"""float32, and lowering for accelerators."""

import importlib
import math
import os
import pkgutil
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxcbm as cbm
from jaxcbm._cli.options import computing
from jaxcbm._inference import ranking
from jaxcbm._numerics import devices
from jaxcbm._sweep.devices import local_devices
from jaxcbm._sweep.question import Chunks
from tests.cases import RANGE_FILE, REFERENCE, read
from tests.problems import BLADE, EXAMPLE, PROBLEMS

ROWS = [row for row in REFERENCE if row.name in PROBLEMS]
BEST = {
    "example": (7.4403705, 7.0915975, 7.0915975),
    "blade": (6986.1559, 6926.1652, 6885.5225),
    "laser": (0.2656803, 0.25423462, 0.24898644),
}


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.name)
def test_float32_gives_four_digits(row):
    with jax.enable_x64(False):
        result = cbm.evaluate(row.problem, row.policy)
    assert result.cost_rate.dtype == np.float32
    assert abs(float(result.cost_rate) / row.cost_rate - 1) <= result.error <= 1e-4


def test_float32_holds_where_the_first_steps_wear_is_tiny():
    row = next(row for row in read(RANGE_FILE) if row.name == "inverse_gaussian 7")
    with jax.enable_x64(False):
        result = cbm.evaluate(row.problem, row.policy)
    assert abs(float(result.cost_rate) / row.cost_rate - 1) <= result.error <= 1e-4


@settings(max_examples=6)
@given(st.floats(0.5, 200), st.floats(2, 300), st.floats(0.5, 0.9))
@example(1.63, 368, 0.7)
@example(6.4, 124, 0.7)
def test_float32_rounding_over_many_equal_steps_is_within_the_error(steadiness, in_a_life, d_pm):
    costs = cbm.Costs(0.01 / in_a_life, 0.1 / in_a_life, 1, 10)
    problem = cbm.Problem(cbm.GammaProcess(steadiness, steadiness), 1, cbm.GaussianNoise(0.15), costs)
    policy = cbm.Policy(1 / in_a_life, d_pm, 3)
    resolution = cbm.Resolution(nodes=32, points=160, times=16, steps=2**15, tolerance=0.01, reversible=False)
    with jax.enable_x64(False):
        single = cbm.evaluate(problem, policy, resolution=resolution)
    double = cbm.cost_rate(problem, policy, resolution=resolution)
    assert abs(float(single.cost_rate) / double - 1) <= single.error


def test_a_float32_grid():
    row = next(row for row in ROWS if row.name == "laser")
    with jax.enable_x64(False):
        rates = cbm.grid(row.problem, [row.case.tau, 441.4], [row.case.d_pm, 8.5302], [row.case.m, 8])
    np.testing.assert_allclose(
        np.einsum("iii->i", np.asarray(rates)), [row.cost_rate, BEST["laser"][2]], rtol=1e-4
    )


@pytest.mark.slow
def test_float32_optima_are_truly_within_four_digits():
    batch = jax.tree.map(lambda *leaves: np.array(leaves), *PROBLEMS.values())
    with jax.enable_x64(False):
        resolution = cbm.choose_resolution(batch)
        optima = [
            jax.device_get(cbm.optimize(problem, resolution=resolution)) for problem in PROBLEMS.values()
        ]
    for (name, problem), optimum in zip(PROBLEMS.items(), optima, strict=True):
        for found, best in zip(optimum.strategies.values(), BEST[name], strict=True):
            assert found.converged
            assert cbm.cost_rate(problem, found.policy) == pytest.approx(best, rel=1e-4)


SMALL = cbm.Resolution(nodes=12, points=24, times=4, steps=64)
POLICY = cbm.Policy(1.47, 6.5, 3)
WIENER = EXAMPLE.replace(process=cbm.WienerProcess(1, 0.8))
HOT_PATHS = {
    "gradient": (EXAMPLE, jax.grad(lambda problem: cbm.cost_rate(problem, POLICY, resolution=SMALL))),
    "grid": (EXAMPLE, lambda problem: cbm.grid(problem, [1, 2], [6, 7], [0, 3, math.inf], resolution=SMALL)),
    "pairwise": (
        EXAMPLE,
        lambda problem: cbm.grid(problem, [1, 2], 6, [0, 3], resolution=SMALL, method="pairwise"),
    ),
    "optimize": (EXAMPLE, lambda problem: cbm.optimize(problem, resolution=SMALL).cost_rate),
    "spread and clock": (
        EXAMPLE.replace(spread=0.3, clock=cbm.ThreeStageClock(3, 1, 8, 2)),
        lambda problem: cbm.cost_rate(problem, POLICY, resolution=SMALL),
    ),
    "wiener": (WIENER, lambda problem: cbm.cost_rate(problem, POLICY, resolution=SMALL)),
    "inverse gaussian": (
        EXAMPLE.replace(process=cbm.InverseGaussianProcess(1, 1.5)),
        lambda problem: tuple(cbm.endings(problem, POLICY, resolution=SMALL)),
    ),
    "simulate": (
        EXAMPLE,
        lambda problem: cbm.simulate(problem, POLICY, key=jax.random.key(0), cycles=1000).cost_rate,
    ),
}


@pytest.mark.parametrize("name", HOT_PATHS)
@pytest.mark.parametrize("double", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["f32", "f64"])
def test_lowers_for_accelerators_at_full_precision_with_no_callback(name, double):
    problem, function = HOT_PATHS[name]
    leaves, structure = jax.tree.flatten(problem)
    with jax.enable_x64(double):
        flat = jax.jit(lambda *leaves: jax.tree.leaves(function(jax.tree.unflatten(structure, leaves))))
        text = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert "callback" not in "".join(re.findall(r"custom_call @(\w+)", text))
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products or name == "simulate"
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert ("xf64>" in text) == double
    assert "complex<" not in text


@pytest.fixture
def on_a_tpu(monkeypatch):
    """JAX's default device is a TPU, as far as the package can tell."""
    tpu, local = SimpleNamespace(platform="tpu"), jax.local_devices
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: local() if backend == "cpu" else [tpu])
    return tpu


def test_work_that_needs_float64_leaves_a_tpu(on_a_tpu):
    with jax.enable_x64(False):
        assert devices.device_in_use() is local_devices(None)[0] is on_a_tpu
        with devices.in_float64():
            assert jax.config.jax_enable_x64
            assert devices.device_in_use().platform == local_devices("tpu")[0].platform == "cpu"


def test_a_fit_leaves_a_tpu(on_a_tpu, monkeypatch):
    def where(*_):
        raise RuntimeError(f"on the {devices.device_in_use().platform}")

    monkeypatch.setattr(ranking, "Objective", where)
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="on the cpu"):
        cbm.fit([1, 2, 3, 4, 5, 6], [1.0, 2.2, 2.9, 4.3, 5.0, 6.4])


def test_a_command_in_float64_leaves_a_tpu_and_says_so(on_a_tpu, capsys):
    with computing() as found:
        assert found[0].platform == "cpu"
    assert "a TPU lacks" in capsys.readouterr().err


def test_a_spread_in_float32_after_one_in_float64():
    problem, function = HOT_PATHS["spread and clock"]
    double = jax.jit(function).trace(problem)
    with jax.enable_x64(False):
        assert "f64[" not in str(jax.jit(function).trace(problem).jaxpr)
    assert "f64[" in str(double.jaxpr)


def test_traced_code_keeps_no_array_that_would_serve_both_precisions():
    """JAX remembers how it converted an array by the array's identity."""
    engine = (
        "numerics",
        "processes",
        "model",
        "state",
        "solvers",
        "analysis",
        "optimize",
        "adaptive",
        "inference",
    )
    traced, kept = [], []
    for found in pkgutil.walk_packages(cbm.__path__, "jaxcbm."):
        if found.name.split(".")[1][1:] in engine:
            names = vars(importlib.import_module(found.name))
            traced += [(found.name, *each) for each in names.items() if names.keys() & {"jnp", "namespace"}]
    for module, name, value in traced:
        if isinstance(value, np.ndarray) or hasattr(value, "cache_info"):
            kept.append(f"{module}.{name}")
    assert traced
    assert kept == ["jaxcbm._model.record._overrides"]  # which keeps names


@pytest.mark.slow
def test_the_programs_for_an_accelerator_find_the_same_optima():
    script = """
import jax, jaxcbm as cbm
from types import SimpleNamespace
from jaxcbm._numerics import devices
jax.config.update("jax_enable_x64", True)
optimize, blade = cbm.optimize, cbm.example("blade").problem
devices.device_in_use = lambda: SimpleNamespace(platform="gpu", memory_stats=lambda: None)
print(*(float(each.cost_rate) for each in optimize(blade).strategies.values()))
print(cbm.cost_rate(blade.replace(spread=0.3), cbm.Policy(5.3, 16, 5)))
"""
    environment = {**os.environ, "JAXCBM_CACHE": "off"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, check=True)
    wanted = [float(each.cost_rate) for each in cbm.optimize(BLADE).strategies.values()]
    assert list(map(float, done.stdout.split())) == pytest.approx([*wanted, 6722.79832], rel=1e-8)


@pytest.mark.parametrize(("gib", "scenarios", "size"), [(16, 2, 2), (16, 5000, 128), (4, 5000, 32)])
def test_an_accelerators_chunk_follows_its_memory_and_the_work(gib, scenarios, size, monkeypatch):
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gib * 2**30})
    monkeypatch.setattr(devices, "device_in_use", lambda: gpu)
    assert Chunks(cpu=4, accelerator=128).fitted(scenarios) == size
