"""Compiled programs on disk, in the user's cache folder or in JAXCBM_CACHE.

JAX's own cache spares compiling but not tracing, which takes as long. So programs are kept whole, and checked
against a digest. A folder that is damaged or cannot be written only costs time.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxcbm._numerics.devices import elements_at_once

_MOST_BYTES = 2**29
_DIGEST = hashlib.sha256().digest_size
_OFF = ("off", "0", "false", "no")


def folder() -> Path | None:
    """Where programs are kept, or None if JAXCBM_CACHE turns the cache off."""
    if chosen := os.environ.get("JAXCBM_CACHE"):
        return None if chosen.lower() in _OFF else Path(chosen, "programs")
    import platformdirs

    return Path(platformdirs.user_cache_dir("jaxcbm"), "programs")


def _processor() -> list[str]:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return [platform.node(), platform.processor()]
    return sorted({line for line in lines if line.startswith(("model name", "flags", "Features"))})


@functools.cache
def _installation() -> str:
    """What every program depends on: the package's source, the libraries that trace it, and the machine."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    software = (
        jax.__version__,
        jax.lib.__version__,
        np.__version__,
        metadata.version("optax"),
        platform.python_version(),
    )
    return repr((source, software, platform.machine(), _processor()))


def entry(signature: Any, devices: Sequence[Any]) -> Path | None:
    """The file of the program that has this signature on these devices, if the cache is on."""
    if (place := folder()) is None:
        return None
    hardware = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    key = repr((_installation(), os.environ.get("XLA_FLAGS"), hardware, elements_at_once(), signature))
    return place / hashlib.sha256(key.encode()).hexdigest()


def read(path: Path, devices: Sequence[Any]) -> Any:
    """The program in a file, or None if it is not there whole."""
    try:
        data = path.read_bytes()
        if hashlib.sha256(path.name.encode() + data[_DIGEST:]).digest() != data[:_DIGEST]:
            return None
        code, takes, gives = pickle.loads(data[_DIGEST:])
        compiled = serialize_executable.deserialize_and_load(code, takes, gives, devices[0].client, devices)
    except Exception:  # whatever is wrong with it, compiling again mends it
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return compiled


def write(path: Path, compiled: Any) -> None:
    """Keep a program, and drop those that were used longest ago if the folder is then too large."""
    with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        data = pickle.dumps(serialize_executable.serialize(compiled))
        if b"lapack_" in data:  # JAX sets LAPACK up only in lowering, so a loaded call would crash
            return
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(path.name.encode() + data).digest() + data)
        os.replace(file.name, path)
        total = 0
        for kept in sorted(path.parent.iterdir(), key=lambda kept: -kept.stat().st_mtime):
            if (total := total + kept.stat().st_size) > _MOST_BYTES:
                kept.unlink()
