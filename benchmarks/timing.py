"""What the parts of the benchmark share."""

import statistics
import time
from collections.abc import Callable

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
