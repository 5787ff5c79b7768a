"""How a fit's time and memory grow with the readings, and its speed beside SurPyval's.

Run it alone with `python -m benchmarks.fitting`. Each size is measured in a process of its own.
"""

import csv
import importlib.util
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxcbm as cbm
from benchmarks.startup import Folder
from benchmarks.timing import Row, seconds

SIZES = 10_000, 100_000
READINGS_OF_A_UNIT = 20
# The readings' sigma, and what `fit` is told of it and of the exponent. None is estimated.
CASES = {"without noise": (0.0, {"sigma": 0.0}), "with noise": (0.3, {"sigma": None, "exponent": 1.2})}


def measure() -> list[Row]:
    rows = []
    for case in CASES:
        small, large = (_in_own_process(case, size) for size in SIZES)
        work = f"fit {case}, from {SIZES[0]:,} to {SIZES[1]:,} readings"
        for name, key, unit in ("time", "warm", "s"), ("memory", "memory", "MiB"):
            growth = f"{large[key] / small[key]:.1f} times ({small[key]:.3g} to {large[key]:.3g} {unit})"
            rows.append((f"{work}: {name}", growth))
        rows.append((f"fit {case}, {SIZES[1]:,} readings, with compilation", f"{large['first']:.1f} s"))
    return [*rows, _beside_surpyval(), _tool_wear()]


def _in_own_process(case: str, size: int) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.fitting", case, str(size)]
    root, environment = Path(__file__).parent.parent, {**os.environ, "JAXCBM_CACHE": "off"}
    done = subprocess.run(command, cwd=root, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def _one_size(case: str, size: int) -> dict[str, float]:
    """Seconds for the first fit and a warm one, and the MiB that fitting adds to the process's peak."""
    random, (sigma, told) = np.random.default_rng(0), CASES[case]
    age = random.uniform(0.5, 1.5, (size // READINGS_OF_A_UNIT, READINGS_OF_A_UNIT)).cumsum(axis=1)
    wear = random.gamma(1.5 * np.diff(age**1.2, prepend=0), 1 / 1.5).cumsum(axis=1)
    readings = age.ravel(), random.normal(wear, sigma).ravel(), np.arange(size) // READINGS_OF_A_UNIT
    fit = cbm.fit
    jax.jit(lambda x: x + 1)(1.0)  # starts the compiler, whose own memory is not the fit's
    before = _peak_memory()
    first = _once(lambda: fit(*readings, **told))
    warm = min(_once(lambda: fit(*readings, **told)) for _ in range(1 if first > 5 else 3))
    return {"first": first, "warm": warm, "memory": _peak_memory() - before}


def _beside_surpyval() -> Row:
    work, folder = "gamma fit to the laser readings, warm, beside SurPyval", os.environ.get("JAXCBM_DATA")
    if importlib.util.find_spec("surpyval") is None:
        return work, "skipped: SurPyval is not installed"
    if not folder:
        return work, "skipped: JAXCBM_DATA is unset"
    from surpyval.degradation import GammaProcess

    with open(Path(folder) / "laser.csv", newline="") as file:
        unit, hours, increase = np.array(list(csv.reader(file))[1:], float).T
    ours, theirs = cbm.fit(hours, increase, unit, exponent=1), GammaProcess.fit(hours, increase, unit, 10)
    if not np.allclose([ours.process.shape, ours.process.rate], [theirs.alpha, theirs.beta], rtol=1e-4):
        raise AssertionError(f"the fits differ: {ours.process} and {theirs}")
    own = seconds(lambda: cbm.fit(hours, increase, unit, exponent=1), 0.5)
    peer = seconds(lambda: GammaProcess.fit(hours, increase, unit, 10), 0.5)
    return work, f"{peer / own:.2g} times as fast ({1e3 * own:.2g} ms against {1e3 * peer:.2g} ms)"


def _tool_wear() -> Row:
    work, folder = "`jaxcbm fit` of the tool wear, all candidates, warm cache", os.environ.get("JAXCBM_DATA")
    if not folder:
        return work, "skipped: JAXCBM_DATA is unset"
    command = "-m", "jaxcbm", "fit", str(Path(folder).resolve() / "tool_wear.csv")
    with tempfile.TemporaryDirectory() as path:
        user = Folder(Path(path))
        user.run(*command)
        return work, user.imports(*command, empty=False)


def _once(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _peak_memory() -> float:
    """In MiB. On Linux, `getrusage` would start from the peak of the parent process."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(_one_size(sys.argv[1], int(sys.argv[2]))))
    else:
        for row in measure():
            print(*row, sep=" | ")
