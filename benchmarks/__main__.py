"""Prints the benchmark's table for this device: `python -m benchmarks [PART ...] [--quick]`."""

import argparse
import os
from collections.abc import Iterable

import jax

from benchmarks import (
    adaptive,
    advising,
    engine,
    fitting,
    grids,
    operations,
    peers,
    startup,
    sweeping,
    traced,
)
from benchmarks.timing import Row

PARTS = ("grids", "engine", "startup", "operations", "peers", "fit", "advise", "adaptive", "savings", "sweep")
PARTS += ("traced",)
# These take over an hour between them, and run only if they are named.
LONG_PARTS = ("optima", "million")


def _show(rows: Iterable[Row]) -> None:
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def main() -> None:
    known = PARTS + LONG_PARTS
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="only show that the quicker parts run")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(known):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(known)}")

    # The command line's processes need the device too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores, float64\n")
    _show([("work", "measured"), ("---", "---")])
    baseline = grids.baseline_seconds()
    _show([("the baseline: one policy of the example at 0.1 %", f"{baseline * 1e3:.0f} ms")])
    measures = {
        "grids": lambda: grids.measure(options.quick),
        "engine": lambda: engine.measure(options.quick),
        "startup": startup.measure,
        "operations": operations.measure,
        "peers": peers.measure,
        "fit": fitting.measure,
        "advise": advising.measure,
        "adaptive": adaptive.measure,
        "savings": adaptive.savings,
        "sweep": lambda: sweeping.surfaces(options.quick),
        "traced": lambda: traced.measure(baseline),
        "optima": lambda: sweeping.optima(baseline),
        "million": lambda: sweeping.million(baseline),
    }
    for part in options.parts or (("grids", "engine", "sweep") if options.quick else PARTS):
        _show(measures[part]())


if __name__ == "__main__":
    main()
