"""Solving tiles on Dask's workers. They send their results back, so they need no shared disk."""

from __future__ import annotations

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any

import jax

from jaxcbm._errors import InputError
from jaxcbm._numerics.special import is_double
from jaxcbm._sweep.devices import Devices, local_devices
from jaxcbm._sweep.question import Job
from jaxcbm._sweep.tiles import solve_tile
from jaxcbm._sweep.workers import SECONDS_BETWEEN_CHECKS
from jaxcbm._version import __version__

try:
    import distributed
except ImportError:
    raise InputError("a cluster needs Dask: install the package's `dask` extra") from None

if TYPE_CHECKING:
    import numpy as np

    from jaxcbm._sweep.plan import SweepPlan
    from jaxcbm._sweep.progress import Warn

_CONNECT_SECONDS = 10
# A sweep gives up after this many deaths for each worker, with no tile finished between them.
_MOST_DEATHS = 3
_MEMORY = "perhaps for want of memory (see --memory-limit of `dask worker`)"
_KEPT = "what a store holds is kept, and the same command finishes the rest"


def _on_worker(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Every task checks its worker, since one can join at any time."""
    try:
        if version != __version__:
            raise InputError(f"it has jaxcbm {__version__}, and the client has {version}")
        return function(*arguments)
    except (InputError, OSError, MemoryError) as error:
        raise InputError(
            f"worker {distributed.get_worker().address}: {str(error) or 'out of memory'}"
        ) from None


def _survey(devices: Devices, double: bool) -> tuple[int, str]:
    with jax.enable_x64(double):
        found = local_devices(devices)
    return len(found), found[0].platform


class Cluster:
    """The `Workers` behind a client. Dask gives the tile of a worker that dies to another."""

    def __init__(self, client: Any, devices: Devices, warn: Warn) -> None:
        self.client, self.devices, self._warn = client, devices, warn
        self._checked, self._deaths = time.monotonic(), 0
        with self._explained():
            self._reported, self._most_workers = self._dead(), max(len(self._alive()), 1)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.client.submit(_on_worker, __version__, function, *arguments, pure=False)

    def survey(self) -> tuple[int, str]:
        with self._explained():
            future = self._submit(_survey, self.devices, is_double())
            while not future.done():
                time.sleep(SECONDS_BETWEEN_CHECKS / 10)
                self.check()
            return future.result()

    def room(self) -> int:
        with self._explained():
            return 2 * sum(self.client.nthreads().values()) + 1

    def submit(self, job: Job, tile: SweepPlan) -> Any:
        with self._explained():
            return self._submit(solve_tile, job, tile)

    def result(self, future: Any) -> dict[str, np.ndarray]:
        with self._explained():
            self._deaths = 0
            return future.result()

    def check(self) -> None:
        if time.monotonic() - self._checked < SECONDS_BETWEEN_CHECKS:
            return
        self._checked = time.monotonic()
        with self._explained():
            dead, alive = self._dead(), self._alive()
        paused = {
            (address, "paused") for address, worker in alive.items() if worker.get("status") == "paused"
        }
        self._most_workers = max(self._most_workers, len(alive))
        self._deaths += len(dead - self._reported)
        for address, fate in sorted((dead | paused) - self._reported):
            self._warn(f"Worker {address} has {fate}, {_MEMORY}.")
        self._reported |= dead | paused
        if self._deaths > _MOST_DEATHS * self._most_workers:
            raise InputError(f"the workers keep dying, {_MEMORY}; {_KEPT}")

    def _alive(self) -> dict[str, Any]:
        """Unless they are asked for all, some versions of Dask list five workers, or none."""
        return self.client.scheduler_info(n_workers=-1)["workers"]

    def _dead(self) -> set[tuple[str, str]]:
        """The workers that left unasked. The scheduler's log has even those that lived for a moment."""
        events = (event for _, event in self.client.get_events("all"))
        removals = (event for event in events if event.get("action") == "remove-worker")
        return {(event["worker"], "died") for event in removals if not event.get("expected")}

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except distributed.KilledWorker:
            raise InputError(f"the workers keep dying, {_MEMORY}; {_KEPT}") from None
        except ModuleNotFoundError as error:
            raise InputError(f"the workers need the same jaxcbm as the client: {error}") from None
        except Exception as error:
            # A client that has lost its scheduler fails in many ways.
            if self.client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise InputError(f"the connection to the Dask scheduler was lost; {_KEPT}") from None


@contextlib.contextmanager
def cluster(client: Any, devices: Devices, warn: Warn) -> Iterator[Cluster]:
    """The workers behind a client, which stays open, or behind a scheduler's address."""
    if not isinstance(devices, str | None):
        raise InputError('with a cluster, devices must be "cpu", "gpu" or "tpu": each worker finds its own')
    if isinstance(client, distributed.Client):
        yield Cluster(client, devices, warn)
        return
    # With no address, Dask would start a cluster of its own.
    if not isinstance(client, str) or not client.strip():
        raise InputError(f"a cluster is named by a Dask Client or a scheduler's address, not {client!r}")
    try:
        connection = distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {client}: {error}") from None
    try:
        yield Cluster(connection, devices, warn)
    finally:
        # A client that is closed while it tries to reconnect logs a traceback.
        log = logging.getLogger("distributed.client")
        was_disabled, log.disabled = log.disabled, True
        try:
            connection.close()
        finally:
            log.disabled = was_disabled
