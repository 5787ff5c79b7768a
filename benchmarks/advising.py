"""How the time and the memory of `jaxcbm advise` grow with the units.

Run it alone with `python -m benchmarks.advising`. Each case is measured in a process of its own.
"""

import contextlib
import io
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.fitting import _peak_memory
from benchmarks.timing import Row
from jaxcbm.__main__ import main
from jaxcbm._io.examples import example_text

SIZES = 1_000, 10_000
READINGS_OF_A_UNIT = 10
SPREADS = {"alike": 0.0, "of their own pace": 0.3}
_WARMING_UNITS = 200


def measure() -> list[Row]:
    rows = []
    for case, spread in SPREADS.items():
        command = [sys.executable, "-m", "benchmarks.advising", *map(str, (spread, *SIZES))]
        done = subprocess.run(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True)
        small, large = json.loads(done.stdout)
        work = f"advise {SIZES[1]:,} blades {case}, with {READINGS_OF_A_UNIT} readings each, warm"
        each = f"{1e3 * large['wall'] / SIZES[1]:.1f} ms a unit"
        growth = f"{large['wall'] / small['wall']:.1f} times as long as {SIZES[0]:,}"
        rows.append((work, f"{each}, {growth}, in {large['memory']:.0f} MiB"))
    return rows


def _readings(units: int, spread: float) -> str:
    """Blades of all ages that still work, each read at ten ages of its own."""
    random, shape = np.random.default_rng(0), (3 * units, READINGS_OF_A_UNIT)
    steps = random.uniform(0.5, 1.5, shape) * random.uniform(0.5, 3.5, (shape[0], 1))
    pace = np.exp(random.normal(0, spread, (shape[0], 1)))
    wear = random.gamma(0.542 * pace * steps, 1 / 1.147).cumsum(axis=1)
    working = np.flatnonzero(wear[:, -1] < 20)[:units]
    rows = zip(
        np.repeat(working, shape[1]),
        steps.cumsum(axis=1)[working].flat,
        random.normal(wear[working], 1).flat,
        strict=True,
    )
    return "unit,age,depth\n" + "".join(f"B{unit},{age:.3f},{depth:.3f}\n" for unit, age, depth in rows)


def _advised(units: int, spread: float) -> dict[str, float]:
    """The seconds of the whole command, from file to file, and the process's peak in MiB."""
    with tempfile.TemporaryDirectory() as folder:
        study, readings, out = (Path(folder) / name for name in ("study.toml", "readings.csv", "list.csv"))
        study.write_text(f"spread = {spread}\n{example_text('blade')}", encoding="utf-8")
        readings.write_text(_readings(units, spread), encoding="utf-8")
        policy = ["--tau", "5.3", "--d-pm", "16", "--m", "5"]
        wall, cpu = time.perf_counter(), time.process_time()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(said := io.StringIO()):
            status = main(["advise", str(study), str(readings), "--out", str(out), *policy])
        if status or len(out.read_text("utf-8").splitlines()) != units + 1:
            raise AssertionError(said.getvalue())
    return {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu, "memory": _peak_memory()}


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _advised(_WARMING_UNITS, float(sys.argv[1]))
        print(json.dumps([_advised(int(size), float(sys.argv[1])) for size in sys.argv[2:]]))
    else:
        for row in measure():
            print(*row, sep=" | ")
