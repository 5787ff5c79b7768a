"""Sweeps: the time of a scenario, and how time and memory grow with the number of policies."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxcbm as cbm
from benchmarks.timing import Row

_GIB = 2**30


def _scenarios(baseline_seconds: float, quick: bool) -> list[Row]:
    vary = {
        "noise.sigma": [2, 3] if quick else np.linspace(0.5, 3.5, 50),
        "costs.perfect": [2, 3] if quick else np.linspace(2, 5, 4),
        "costs.corrective": [80] if quick else np.linspace(60, 140, 5),
    }
    seconds = []
    with mock.patch.dict(os.environ, JAXCBM_CACHE="off"):
        for _ in ("cold", "warm"):
            start = time.perf_counter()
            data = cbm.sweep(cbm.example("example"), vary, progress=False)
            seconds.append(time.perf_counter() - start)
    if data["status"].any():
        raise RuntimeError("some scenarios have no optimum")
    counts = [len(values) for values in vary.values()]
    each = seconds[1] / np.prod(counts)
    work = f"{np.prod(counts):,} scenarios ({counts[0]} gauges × {counts[1] * counts[2]} sets of costs)"
    return [
        (
            f"{work}, three strategies, warm",
            f"{1e3 * each:.1f} ms each, {each / baseline_seconds:.2f} of the baseline",
        ),
        ("the same, compiling, once", f"{max(seconds[0] - seconds[1], 0):.0f} s"),
    ]


def _peak_bytes() -> int:
    """This process's own peak. On Linux, `ru_maxrss` starts at that of the parent."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _policies(kind: str, tens: int, quick: bool) -> dict[str, float]:
    """Compute `tens` times ten million policies, in this process, after a run that compiles."""
    problem, count = cbm.example("example").problem, (2 if quick else 1000)
    d_pm, m = np.linspace(4, 9, 2 if quick else 100), np.arange(2 if quick else 100)
    # A grid compiles for its own size, and a sweep for that of its chunks.
    for share in tens if kind == "grid" else 1, tens:
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            if kind == "grid":
                result = cbm.grid(problem, np.linspace(1, 2, count * share), d_pm, m).block_until_ready()
            else:
                vary = {"noise.sigma": np.linspace(2.2, 2.4, 2 * share)}
                axes = {"tau": np.linspace(1, 2, count // 2), "d_pm": d_pm, "m": m}
                stored = cbm.sweep(
                    problem, vary, surface=True, out=f"{folder}/a.zarr", progress=False, **axes
                )
                if stored["status"].any():
                    raise RuntimeError("some policies have no cost rate")
                result = stored["cost_rate"]
            seconds, size, held = time.perf_counter() - start, result.size, result.nbytes
            del result
    return {"seconds": seconds, "size": size, "held": held * (kind == "grid"), "peak": _peak_bytes()}


def _growth(kind: str, words: str, quick: bool) -> list[Row]:
    def in_a_new_process(tens: int) -> dict[str, float]:
        command = [sys.executable, "-m", __name__, json.dumps([kind, tens, quick, jax.config.jax_enable_x64])]
        return json.loads(
            subprocess.run(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True).stdout
        )

    small, large = in_a_new_process(1), in_a_new_process(10)
    work = f"{words}, {small['size']:.0e} to {large['size']:.0e} policies".replace("e+0", "e")
    memory = " to ".join(f"{run['peak'] / _GIB:.2f}" for run in (small, large)) + " GiB"
    if large["held"]:
        rest = [(run["peak"] - run["held"]) / _GIB for run in (small, large)]
        memory += f"; less the result, {rest[0]:.2f} to {rest[1]:.2f}"
    ratio = large["seconds"] / small["seconds"]
    return [
        (f"{work}: time", f"{small['seconds']:.2f} to {large['seconds']:.1f} s, {ratio:.1f} times"),
        (f"{work}: peak memory", memory),
    ]


def measure(baseline_seconds: float, quick: bool) -> list[Row]:
    """`quick` only shows that it all runs."""
    return [
        *_scenarios(baseline_seconds, quick),
        *_growth("grid", "`grid`", quick),
        *_growth("sweep", "a stored sweep of surfaces", quick),
    ]


if __name__ == "__main__":
    *arguments, double = json.loads(sys.argv[1])
    jax.config.update("jax_enable_x64", double)
    print(json.dumps(_policies(*arguments)))
