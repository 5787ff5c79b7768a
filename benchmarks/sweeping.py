"""Sweeps: the time of a scenario, and how time and memory grow with the number of policies."""

import itertools
import os
import resource
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxcbm as cbm
from benchmarks.scenarios import VARIANTS, points
from benchmarks.startup import Folder
from benchmarks.timing import Row, in_a_new_process
from jaxcbm.__main__ import main
from jaxcbm._io.examples import example_text

_GIB = 2**30
_ASSETS = 20_000
_KINDS = {
    "prices": (100_000, "scenarios of the blade in which only prices vary"),
    "all": (32_768, "Sobol points over the blade's eight numbers"),
}


def _timed(kind: str, variant: str, count: int, out: str | None = None) -> float:
    problem, options = VARIANTS[variant]
    vary, start = points(problem, kind, count), time.perf_counter()
    data = cbm.sweep(problem, vary, paired=True, out=out, progress=False, **options)
    if data["status"].any() or float(data["error"].max()) > 1e-7:
        raise RuntimeError("some scenarios have no optimum, or an inaccurate one")
    return time.perf_counter() - start


def _cold_and_warm(kind: str, variant: str, count: int, runs: int) -> list[float]:
    """The tables are made anew each time. The first run also compiles."""
    os.environ["JAXCBM_CACHE"] = "off"
    return [_timed(kind, variant, count) for _ in range(runs)]


def optima(baseline_seconds: float) -> Iterator[Row]:
    """The rate of each kind of sweep: warm for the blade, and with the time to compile for its variants."""
    for variant, (kind, (count, words)) in itertools.product(VARIANTS, _KINDS.items()):
        *cold, seconds = in_a_new_process(_cold_and_warm, kind, variant, count, 1 + (variant == "gamma wear"))
        rate = f"{count * baseline_seconds / seconds:.0f} scenarios for each baseline ({seconds:.0f} s)"
        yield f"{count:,} {words}, {'warm' if cold else f'with {variant}, compiling included'}", rate
        if cold:
            one_import = statistics.median(Folder(Path()).seconds("-c", "import jax") for _ in range(3))
            yield "what compiling adds to that", f"{(cold[0] - seconds) / one_import:.0f} imports"
    yield from fleet(baseline_seconds)


def _fleet_and_sweep(count: int) -> dict[str, list[float]]:
    """The wall and CPU seconds of each, by turns. Both store their work, and the best of three counts."""
    problem, times = VARIANTS["gamma wear"][0], {"fleet": [], "sweep": []}
    vary = {name: values.round(2) for name, values in points(problem, "prices", count).items()}
    rows = [["id", *vary], *zip(map("T-{}".format, range(count)), *vary.values(), strict=True)]
    with tempfile.TemporaryDirectory() as folder:
        (study := Path(folder, "blade.toml")).write_text(example_text("blade"), encoding="utf-8")
        (assets := Path(folder, "assets.csv")).write_text("".join(f"{','.join(map(str, x))}\n" for x in rows))
        for turn, kind in enumerate([*times] * 3):
            out, wall, cpu = f"{folder}/{turn}", time.perf_counter(), time.process_time()
            if kind == "sweep":
                cbm.sweep(problem, vary, paired=True, out=f"{out}.zarr", progress=False)
            elif main(["fleet", str(study), str(assets), "--out", f"{out}.csv"]):
                raise RuntimeError("some assets have no policy")
            times[kind].append((time.perf_counter() - wall, time.process_time() - cpu))
    return {kind: np.min(runs, axis=0).tolist() for kind, runs in times.items()}


def fleet(baseline_seconds: float) -> Iterator[Row]:
    """`jaxcbm fleet` from file to file, beside a paired sweep of the same scenarios."""
    times = in_a_new_process(_fleet_and_sweep, _ASSETS)
    seconds, (wall, cpu) = times["fleet"][0], np.divide(times["fleet"], times["sweep"])
    rate = f"{_ASSETS * baseline_seconds / seconds:.0f} assets for each baseline ({seconds:.1f} s)"
    yield (
        f"a `fleet` of {_ASSETS:,} blades whose prices differ, from CSV to CSV, warm",
        f"{rate}; {wall:.2f} times a paired sweep's time, and {cpu:.2f} times its CPU time",
    )


def _stored(kind: str, count: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        return {"seconds": _timed(kind, "gamma wear", count, f"{folder}/a.zarr"), "peak": _peak_bytes()}


def million(baseline_seconds: float) -> Iterator[Row]:
    """A million scenarios of each kind, stored, each in a new process."""
    for kind, (_, words) in _KINDS.items():
        run = in_a_new_process(_stored, kind, 2**20)
        rate = f"{2**20 * baseline_seconds / run['seconds']:.0f} scenarios for each baseline"
        yield (
            f"{2**20:,} {words}, stored",
            f"{rate} ({run['seconds']:.0f} s), in {run['peak'] / _GIB:.2f} GiB",
        )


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
    small, large = (in_a_new_process(_policies, kind, tens, quick) for tens in (1, 10))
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


def surfaces(quick: bool) -> list[Row]:
    """`quick` only shows that it all runs."""
    return [*_growth("grid", "`grid`", quick), *_growth("sweep", "a stored sweep of surfaces", quick)]
