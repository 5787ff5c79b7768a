"""What the verbs cost inside a user's own `jit`, and in a loop of plain calls. Each runs in a new process."""

import os
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcbm as cbm
from benchmarks.startup import Folder
from benchmarks.timing import Row, in_a_new_process, seconds

_BLADE, _COUNT, _START = cbm.example("blade").problem, 64, cbm.Policy(5, 16, 5)
_AGES, _READINGS = 4.0 * np.arange(1, 9), np.array([1.2, 4.4, 5.1, 7.9, 8.6, 12.0, 13.1, 15.5])
_WIENER = cbm.WienerProcess.from_moments(*_BLADE.process.moments(), 1.0)
_SLOW_GRID = cbm.Problem(
    cbm.WienerProcess(1.1198e-05, 0.0017751, 1.6569),
    5.7295,
    cbm.GaussianNoise(0.2769, bias=-0.1345),
    cbm.Costs(3.54, 8.56, 1313, 4047, downtime=2.575),
)


def _draws(problem: cbm.Problem, deviation: float) -> cbm.Problem:
    """A batch whose shapes and rates are lognormal about this problem's."""
    shape, rate = np.exp(deviation * np.random.default_rng(0).normal(size=(_COUNT, 2))).T
    batch = problem.replace(
        {"process.shape": problem.process.shape * shape, "process.rate": problem.process.rate * rate}
    )
    return jax.tree.map(lambda number: np.broadcast_to(number, _COUNT), batch)


def _gradient(verb: str) -> dict[str, float]:
    batch = _draws(_BLADE, 0.15)
    resolution = cbm.choose_resolution(batch, *([] if verb == "optimize" else [(3, 9), (12, 19)]))
    values: dict[str, Callable[[cbm.Problem], Any]] = {
        "cost_rate": lambda p: cbm.cost_rate(p, _START, resolution=resolution),
        "log_likelihood": lambda p: cbm.log_likelihood(p, _AGES, _READINGS),
        "refine": lambda p: cbm.refine(p, _START, resolution=resolution).cost_rate,
        "refine's tau": lambda p: cbm.refine(p, _START, resolution=resolution).policy.tau,
        "optimize": lambda p: cbm.optimize(p, resolution=resolution).cost_rate,
    }
    wall, cpu = time.perf_counter(), time.process_time()
    program = jax.jit(jax.vmap(jax.value_and_grad(values[verb]))).lower(batch).compile()
    found = {"compile": time.perf_counter() - wall, "compile_cpu": time.process_time() - cpu}
    if not np.isfinite(program(batch)[0]).all():
        raise RuntimeError("some results are flagged")
    cpu = time.process_time()
    jax.block_until_ready(program(batch))
    found |= {"run_cpu": time.process_time() - cpu, "run": seconds(lambda: program(batch))}
    return found | {"temporaries": program.memory_analysis().temp_size_in_bytes}


def _against_plain(changes: str) -> float:
    problem = _BLADE.replace({"Wiener wear": {"process": _WIENER}, "σ = 0.1": {"noise.sigma": 0.1}}[changes])
    resolution = cbm.choose_resolution(problem)
    traced = jax.jit(lambda problem: cbm.optimize(problem, resolution=resolution))
    return seconds(lambda: traced(problem)) / seconds(lambda: cbm.optimize(problem))


def _plain_grids(kind: str) -> float:
    os.environ["JAXCBM_CACHE"], start = "off", time.perf_counter()
    if kind == "slow":
        tau, d_pm = np.linspace(0.02, 1, 50) * _SLOW_GRID.nominal_life, np.linspace(0, _SLOW_GRID.d_cm, 41)
        jax.block_until_ready(cbm.grid(_SLOW_GRID, tau, d_pm, [*range(10), np.inf]))
        return time.perf_counter() - start
    batch, axes = (
        _draws(cbm.example("laser").problem, 0.2),
        (np.linspace(250, 650, 9), np.linspace(7, 9.5, 8)),
    )
    for index in range(_COUNT):
        draw = jax.tree.map(lambda numbers, index=index: numbers[index], batch)
        jax.block_until_ready(cbm.grid(draw, *axes, [0, 2, 4, 8, np.inf]))
    return time.perf_counter() - start


def measure(baseline_seconds: float) -> Iterator[Row]:
    one_import = statistics.median(Folder(Path()).seconds("-c", "import jax") for _ in range(3))
    for verb in "cost_rate", "log_likelihood", "refine", "refine's tau", "optimize":
        found, work = (
            in_a_new_process(_gradient, verb),
            f"`jit(vmap(value_and_grad))` of {verb}, {_COUNT} blades",
        )
        yield (
            work,
            f"compiles in {found['compile'] / one_import:.0f} imports ({found['compile_cpu']:.0f} CPU s),"
            f" runs in {found['run'] / baseline_seconds:.1f} baselines ({found['run_cpu']:.2f} CPU s),"
            f" with {found['temporaries'] / 1e6:.0f} MB of temporaries",
        )
    for changes in "Wiener wear", "σ = 0.1":
        ratio = in_a_new_process(_against_plain, changes)
        yield f"`optimize` of the blade under `jit`, {changes}", f"{ratio:.1f} times as long as a plain call"
    for kind, work in (
        ("small", f"{_COUNT} plain grids of 9 × 8 × 5 policies over draws of the laser's wear"),
        ("slow", "a grid of 50 × 41 × 11 policies of Wiener wear that speeds up, from 50 inspections a life"),
    ):
        yield f"{work}, empty cache", f"{in_a_new_process(_plain_grids, kind) / one_import:.0f} imports"
