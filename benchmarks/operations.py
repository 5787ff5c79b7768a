"""What would limit a GPU: how many operations a warm search executes, and how often the host must wait.

JAX's profiler lists the operations that a CPU executes, and XLA's dump says which of them test a loop. The
programs that an accelerator would get are counted on the CPU too. Each count has a process of its own.
"""

import collections
import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax

import jaxcbm as cbm
from benchmarks.scenarios import points
from benchmarks.timing import Row

Operation = tuple[int, str]  # the program's number, and the instruction's name
_BLADE = cbm.example("blade").problem
_WORK: dict[str, Callable[[], object]] = {
    "`optimize` of the blade": lambda: cbm.optimize(_BLADE),
    "`optimize` of the blade at σ = 0.1": lambda: cbm.optimize(_BLADE.replace({"noise.sigma": 0.1})),
    "a sweep of 8,192 sets of prices, with its table": lambda: cbm.sweep(
        _BLADE, points(_BLADE, "prices", 8192), paired=True, progress=False
    ),
}


def _tests(dump: Path) -> set[Operation]:
    """The instructions that run once for each test of a loop of unknown length, or of a branch."""
    tests = set()
    for path in dump.glob("module_*cpu_after_optimizations.txt"):
        text, number = path.read_text(), int(re.findall(r"\d+", path.name)[0])
        names = re.findall(r"%?([\w.-]+) = .* conditional\(", text)
        for line in text.splitlines():
            if (
                loop := re.search(r" while\(.*condition=(%?[\w.-]+)", line)
            ) and "known_trip_count" not in line:
                names += re.findall(rf"^{re.escape(loop[1])} .*?ROOT %?([\w.-]+)", text, re.M | re.S)
        tests |= {(number, name) for name in names}
    return tests


def count(work: Callable[[], object], dump: Path) -> dict[str, int]:
    """The operations, the data-dependent tests and the programs that a second run of this work executes."""
    jax.block_until_ready(work())
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with jax.profiler.trace(dump, profiler_options=options):
        jax.block_until_ready(work())
    profile = jax.profiler.ProfileData.from_file(str(next(dump.rglob("*.xplane.pb"))))
    executed, runs = collections.Counter[Operation](), set()
    for event in (event for plane in profile.planes for line in plane.lines for event in line.events):
        if "hlo_op" in (facts := dict(event.stats)):
            executed[facts["program_id"], facts["hlo_op"]] += 1
            runs.add(facts["run_id"])
    tests = sum(executed[test] for test in _tests(dump))
    return {"operations": executed.total(), "tests": tests, "calls": len(runs)}


def measure() -> Iterator[Row]:
    for device, work in itertools.product(("an accelerator", "a CPU"), _WORK):
        with tempfile.TemporaryDirectory() as dump:
            environment = {**os.environ, "JAXCBM_CACHE": "off", "JAX_PLATFORMS": "cpu"}
            environment["XLA_FLAGS"] = f"--xla_dump_to={dump} --xla_dump_hlo_as_text"
            command = [sys.executable, "-m", __name__, json.dumps([dump, work, device != "a CPU"])]
            root = Path(__file__).parents[1]
            done = subprocess.run(command, cwd=root, env=environment, stdout=subprocess.PIPE, check=True)
        counts = "{operations:,} operations, {tests:,} data-dependent tests, {calls:,} calls from the host"
        yield f"{work}, in the programs for {device}", counts.format(**json.loads(done.stdout))


if __name__ == "__main__":
    dump, work, accelerated = json.loads(sys.argv[1])
    jax.config.update("jax_enable_x64", True)
    # Names that are loaded before the patch keep the real device, so the programs still run on it.
    _ = cbm.optimize, cbm.sweep
    if accelerated:
        gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: None)
        mock.patch("jaxcbm._numerics.devices.device_in_use", lambda: gpu).start()
        mock.patch("jaxcbm._sweep.question.Chunks.usual", lambda chunks, _: chunks.accelerator).start()
    print(json.dumps(count(_WORK[work], Path(dump))))
