"""The device that work goes to. It decides how much is done at once, and never what is computed."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax

from jaxcbm._errors import InputError

# The numbers in flight at once that a CPU's cache holds.
_CPU_ELEMENTS = 2**20
# What keeps an accelerator with the usual memory busy. Temporaries take many times as much.
USUAL_ELEMENTS, _USUAL_MEMORY = 2**26, 2**34


def device_in_use() -> Any:
    """JAX's default device, which may have been set by a platform's name."""
    default = jax.config.values["jax_default_device"]
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def able(devices: list[Any]) -> list[Any]:
    """These devices, or the CPU if they lack the precision in use. A TPU has no true float64."""
    if devices[0].platform != "tpu" or not jax.config.values["jax_enable_x64"]:
        return devices
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        raise InputError("this needs float64, which a TPU lacks; add cpu to JAX_PLATFORMS") from None


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """Compute in float64 whatever JAX's setting, on a device that has it."""
    with jax.enable_x64(True):
        (device, *_) = able([device_in_use()])
        with contextlib.nullcontext() if device == device_in_use() else jax.default_device(device):
            yield


def is_accelerated() -> bool:
    """Whether the device in use gains by a few large operations, and loses by many small ones."""
    return bool(device_in_use().platform != "cpu")


def elements_at_once() -> int:
    """How many numbers a chunk of work should hold on the device in use: a power of 2."""
    if not is_accelerated():
        return _CPU_ELEMENTS
    memory = (device_in_use().memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
    return 2 ** round(math.log2(USUAL_ELEMENTS * memory / _USUAL_MEMORY))
