"""Who solves the tiles: threads of this process, or the workers of a Dask cluster."""

from __future__ import annotations

import contextlib
import itertools
import queue
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, Protocol

from jaxcbm._numerics.special import is_double
from jaxcbm._runtime.cores import usable_cores
from jaxcbm._runtime.threads import Pool
from jaxcbm._sweep.devices import Devices, local_devices
from jaxcbm._sweep.question import Job
from jaxcbm._sweep.tiles import solve_tile

if TYPE_CHECKING:
    import numpy as np

    from jaxcbm._sweep.plan import Region, Shape, SweepPlan
    from jaxcbm._sweep.progress import Warn

# A wait wakes this often, to look after the workers. On Windows, only then is Ctrl-C heard.
SECONDS_BETWEEN_CHECKS = 0.5


class Workers(Protocol):
    """`devices` is as a worker is to read it."""

    devices: Devices

    def survey(self) -> tuple[int, str]:
        """How many devices a worker has, and their platform."""

    def room(self) -> int:
        """How many tiles to have under way."""

    def submit(self, job: Job, tile: SweepPlan) -> Any:
        """A future of `solve_tile`."""

    def result(self, future: Any) -> dict[str, np.ndarray]: ...

    def check(self) -> None:
        """Report the workers that have failed since the last check."""


class Threads(contextlib.AbstractContextManager["Threads"]):
    """XLA runs a chunk on about one core, so a CPU is filled by running several tiles at once."""

    def __init__(self, devices: Devices) -> None:
        found = local_devices(devices)
        self.devices: Devices = found
        self._survey = len(found), found[0].platform
        # With an accelerator, one thread prepares a tile while the other's runs.
        self._count = max(usable_cores() // len(found), 1) if found[0].platform == "cpu" else 2
        self._pool = Pool(self._count, "jaxcbm-sweep")

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def survey(self) -> tuple[int, str]:
        return self._survey

    def room(self) -> int:
        return self._count + 1

    def submit(self, job: Job, tile: SweepPlan) -> Any:
        return self._pool.submit(solve_tile, job, tile)

    def result(self, future: Any) -> dict[str, np.ndarray]:
        return future.result()

    def check(self) -> None:
        """A thread fails only by raising, which `result` passes on."""


def workers_for(devices: Devices, client: Any, warn: Warn) -> contextlib.AbstractContextManager[Workers]:
    """Threads, unless there is a Dask client or the address of a scheduler."""
    if client is None:
        return Threads(devices)
    from jaxcbm._sweep.cluster import cluster

    return cluster(client, devices, warn)


def solved(
    plan: SweepPlan,
    shared: Any,
    tile: Shape,
    regions: Iterable[tuple[int, Region]],
    workers: Workers,
) -> Iterator[tuple[int, Region, dict[str, np.ndarray]]]:
    """These numbered tiles with their variables, as they finish. Few are under way, so memory stays flat."""
    job = Job(shared, plan.part(next(plan.regions(tile))).size(), is_double(), workers.devices)
    waiting = iter(regions)
    running: dict[Any, tuple[int, Region]] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    while True:
        for number, region in itertools.islice(waiting, max(workers.room() - len(running), 0)):
            future = workers.submit(job, plan.part(region))
            running[future] = number, region
            future.add_done_callback(finished.put)
        if not running:
            return
        workers.check()
        try:
            future = finished.get(timeout=SECONDS_BETWEEN_CHECKS)
        except queue.Empty:
            continue
        yield *running.pop(future), workers.result(future)
