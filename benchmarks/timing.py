"""What the parts of the benchmark share."""

import importlib
import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

# The work, and what was measured.
Row = tuple[str, str]


def seconds(work: Callable[[], object], budget: float = 2.0) -> float:
    """The median time of warm runs: at least three, and as many as fit in the budget."""
    jax.block_until_ready(work())
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a part's function, which starts with nothing traced or compiled."""
    call = json.dumps([function.__module__, function.__name__, *arguments, jax.config.jax_enable_x64])
    command, root = [sys.executable, "-m", __name__, call], Path(__file__).parents[1]
    return json.loads(subprocess.run(command, cwd=root, stdout=subprocess.PIPE, check=True).stdout)


if __name__ == "__main__":
    module, name, *given, double = json.loads(sys.argv[1])
    jax.config.update("jax_enable_x64", double)
    print(json.dumps(getattr(importlib.import_module(module), name)(*given)))
