"""Turning a traced program into machine code, as quickly as its speed allows."""

import contextlib
import gc
import os
import threading
from collections.abc import Iterator
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

# On a CPU these halve the time to compile, and the code runs as fast. One that XLA rejects is dropped.
_QUICK_COMPILING = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}
_rejected: set[str] = set()
_changing_settings = threading.Lock()


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Tracing makes millions of objects that all stay, and collecting them takes a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def _outside_jax_cache() -> Iterator[None]:
    """What comes out of JAX's cache loses its machine code if it is serialised again."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        yield
        return

    def enable(value: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", value)
        compilation_cache.reset_cache()

    with _changing_settings:
        before = jax.config.values["jax_enable_compilation_cache"]
        try:
            enable(False)
            yield
        finally:
            enable(before)


def compiled(lowered: Any, device: Any) -> Any:
    """The machine code of a lowered program. Options that XLA_FLAGS sets are left as they are."""
    flags = os.environ.get("XLA_FLAGS", "")
    wanted = {
        name: x for name, x in _QUICK_COMPILING.items() if device.platform == "cpu" and name not in flags
    }
    with _outside_jax_cache():
        while True:
            options = {name: value for name, value in wanted.items() if name not in _rejected}
            try:
                return lowered.compile(options)
            except jax.errors.JaxRuntimeError as error:
                if not (unknown := [name for name in options if name in str(error)]):
                    raise
                _rejected.update(unknown)
