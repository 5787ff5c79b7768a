"""Work on other threads, under the caller's precision and device. JAX keeps those for each thread."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax

from jaxcbm._runtime.cores import usable_cores


@contextlib.contextmanager
def threads(most: int) -> Iterator[ThreadPoolExecutor]:
    """A pool with a thread for each usable core, up to so many. What has not begun by the end is dropped."""
    double, device = (jax.config.values[name] for name in ("jax_enable_x64", "jax_default_device"))

    def begin() -> None:
        # These hold until the thread ends.
        jax.enable_x64(double).__enter__()
        jax.default_device(device).__enter__()

    pool = ThreadPoolExecutor(min(most, usable_cores()), "jaxcbm", begin)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
