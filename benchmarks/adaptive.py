"""The best adaptive policy: how long the blade's takes, and what each example's saves."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jaxcbm as cbm
from benchmarks.grids import baseline_seconds
from benchmarks.startup import Folder
from benchmarks.timing import Row, seconds

_PYTHON = "import jaxcbm as cbm; cbm.optimize_adaptive(cbm.example('blade').problem)"
# The fit of gamma wear with a spread to Meeker and Escobar's lasers.
_SPREAD = {"process.shape": 0.039139594093, "process.rate": 19.565626780, "spread": 0.189211603980}


def measure() -> Iterator[Row]:
    blade = cbm.example("blade").problem
    warm = seconds(lambda: cbm.optimize_adaptive(blade, strategy="S0"), 2.0)
    yield (
        "`optimize_adaptive` of the blade, accurate inspections, warm",
        f"{warm / baseline_seconds():.1f} baselines ({warm * 1e3:,.0f} ms)",
    )
    with tempfile.TemporaryDirectory() as path:
        folder = Folder(Path(path))
        (folder.path / "blade.toml").write_bytes(folder.run("-m", "jaxcbm", "example", "blade"))
        yield "that with both kinds, in a new process, empty cache", folder.imports("-c", _PYTHON, empty=True)
        yield (
            "`jaxcbm optimize --schedule adaptive` of the blade, with its table, empty cache",
            folder.imports("-m", "jaxcbm", "optimize", "blade.toml", "--schedule=adaptive", empty=True),
        )


def savings() -> Iterator[Row]:
    """The table of docs/adaptive.md."""
    problems = {name: cbm.example(name).problem for name in ("example", "blade", "laser")}
    problems["laser, with its spread"] = problems["laser"].replace(_SPREAD)
    for name, problem in problems.items():
        periodic, start = cbm.optimize(problem).cost_rate, time.perf_counter()
        best, taken = cbm.optimize_adaptive(problem), time.perf_counter() - start
        table, accurate = best.rounded(), cbm.optimize_adaptive(problem, strategy="S0")
        cells = [f"{periodic:.5g}", f"{accurate.cost_rate:.5g}"]
        cells += [f"{best.cost_rate:.5g} ({100 * (1 - best.cost_rate / periodic):.1f} %)"]
        cells += [f"{best.lower_bound:.5g} ({100 * best.gap:.1f} %)"]
        cells += ["none" if table is None else f"{100 * (table.cost_rate / best.cost_rate - 1):+.1f} %"]
        yield name, " | ".join([*cells, f"{taken:.0f} s"])
