"""Work on other threads, under the caller's precision and device. JAX keeps those for each thread."""

import concurrent.futures
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from jaxcbm._runtime.cores import usable_cores

T = TypeVar("T")


class Pool(concurrent.futures.Executor):
    """A pool of threads that still works once the main thread has ended.

    Python then refuses its pools any work, so the thread that submits a task runs it.
    """

    def __init__(self, count: int, name: str, begin: Callable[[], None] | None = None) -> None:
        self._pool: concurrent.futures.Executor | None = None
        with contextlib.suppress(RuntimeError):  # by then, even importing the class fails
            self._pool = concurrent.futures.ThreadPoolExecutor(count, name, begin)

    def submit(self, task: Callable[..., T], /, *given: Any, **named: Any) -> concurrent.futures.Future[T]:
        if self._pool is not None:
            try:
                return self._pool.submit(task, *given, **named)
            except RuntimeError as error:
                if "interpreter shutdown" not in str(error):
                    raise
        future: concurrent.futures.Future[T] = concurrent.futures.Future()
        try:
            future.set_result(task(*given, **named))
        except Exception as error:
            future.set_exception(error)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait, cancel_futures=cancel_futures)


@contextlib.contextmanager
def threads(most: int) -> Iterator[Pool]:
    """A pool with a thread for each usable core, up to so many. What has not begun by the end is dropped."""
    double, device = (jax.config.values[name] for name in ("jax_enable_x64", "jax_default_device"))

    def begin() -> None:
        # These hold until the thread ends.
        jax.enable_x64(double).__enter__()
        jax.default_device(device).__enter__()

    pool = Pool(min(most, usable_cores()), "jaxcbm", begin)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
