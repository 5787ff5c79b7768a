"""How long a user waits in a new process, against importing JAX."""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.timing import Row

_PYTHON = """
import jax, jaxcbm as cbm
jax.config.update("jax_enable_x64", True)
blade = cbm.example("blade").problem
for changes in {}:
    assert cbm.optimize(blade.replace(changes)).converged
"""
_SEVEN = """[{"noise.sigma": sigma} for sigma in (1, 0.8, 0.3, 0.05, 3)] + [
    {"process.rate": blade.process.rate * factor} for factor in (0.5, 2)]"""
_FIT = "--d-cm 10 --cheap-sigma 0.5 --imperfect 5 --perfect 20 --preventive 1000 --corrective 5000"


class Folder:
    """A working folder with a cache of its own."""

    def __init__(self, path: Path) -> None:
        self.path, self.cache = path, path / "cache"
        self.environment = {**os.environ, "JAXCBM_CACHE": str(self.cache)}
        for name in "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE":
            self.environment.pop(name, None)

    def run(self, *arguments: str) -> bytes:
        command = [sys.executable, *arguments]
        return subprocess.run(
            command, cwd=self.path, env=self.environment, check=True, capture_output=True
        ).stdout

    def seconds(self, *arguments: str) -> float:
        start = time.perf_counter()
        self.run(*arguments)
        return time.perf_counter() - start

    def imports(self, *arguments: str, empty: bool) -> str:
        """The median of three runs, each set against the imports on either side of it."""
        times, units = [], [self.seconds("-c", "import jax")]
        for _ in range(3):
            if empty:
                shutil.rmtree(self.cache, ignore_errors=True)
            times.append(self.seconds(*arguments))
            units.append(self.seconds("-c", "import jax"))
        taken = statistics.median(times)
        return f"{taken / statistics.median(units):.1f} imports ({taken:.1f} s)"


def _laser(folder: Folder, command: Callable[..., str]) -> Iterator[Row]:
    work = "`jaxcbm optimize` of the study fitted to the laser readings, empty cache"
    if not (data := os.environ.get("JAXCBM_DATA")):
        yield work, "skipped: JAXCBM_DATA is unset"
        return
    folder.run(
        "-m", "jaxcbm", "fit", str(Path(data, "laser.csv").resolve()), "--out=laser.toml", *_FIT.split()
    )
    study = "optimize laser.toml"
    yield work, command(study, empty=True)
    yield "that with `--report`, empty cache", command(f"{study} --report a.html --force", empty=True)
    yield "that with `--report`, again", command(f"{study} --report a.html --force", empty=False)


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as path:
        folder = Folder(Path(path))

        def command(words: str, *, empty: bool) -> str:
            return folder.imports("-m", "jaxcbm", *words.split(), empty=empty)

        (folder.path / "blade.toml").write_bytes(folder.run("-m", "jaxcbm", "example", "blade"))
        importing = statistics.median(folder.seconds("-c", "import jax") for _ in range(5))
        yield 'one import: `python -c "import jax"`', f"{importing:.2f} s"
        yield "`jaxcbm --help`", command("--help", empty=False)
        yield "`jaxcbm optimize` of the blade, empty cache", command("optimize blade.toml", empty=True)
        yield "that again, with other numbers", command("optimize blade.toml --set d_cm=24", empty=False)
        yield from _laser(folder, command)
        yield (
            "in Python, empty cache: `optimize` of the blade at five values of σ and two other rates",
            folder.imports("-c", _PYTHON.format(_SEVEN), empty=True),
        )
        folder.run("-c", _PYTHON.format([{}]))
        yield (
            "a second Python process, `optimize` of the blade",
            folder.imports("-c", _PYTHON.format([{}]), empty=False),
        )
