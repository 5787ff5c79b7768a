"""Compiled programs on disk, in the user's cache folder or in JAXCBM_CACHE.

JAX's own cache spares compiling but not tracing, which takes as long. So programs are kept whole, and checked
against a digest. A folder that is damaged or cannot be written only costs time. The folder may hold a
user's own files too, so nothing is deleted that does not show that it was written here.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import tempfile
import time
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from jaxcbm._numerics.devices import elements_at_once
from jaxcbm._source import running_source

_MOST_BYTES = 2**29
_DIGEST = hashlib.sha256().digest_size
_OFF = ("off", "0", "false", "no")
_LIBRARIES = ("jax", "jaxlib", "numpy", "optax")
_COMPILER_FLAGS = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
_DRAFT = ".jaxcbm-draft"
_NAME = re.compile(rf"[0-9a-f]{{64}}(?P<draft>\.\w+{re.escape(_DRAFT)})?")
# A draft that is older than this was left by a process that was killed.
_SECONDS_TO_WRITE = 3600


def folder() -> Path | None:
    """Where programs are kept, or None if JAXCBM_CACHE turns the cache off."""
    if chosen := os.environ.get("JAXCBM_CACHE"):
        return None if chosen.lower() in _OFF else Path(chosen, "programs")
    import platformdirs

    return Path(platformdirs.user_cache_dir("jaxcbm"), "programs")


@functools.cache
def _processor() -> list[str]:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return [platform.node(), platform.processor()]
    return sorted({line for line in lines if line.startswith(("model name", "flags", "Features"))})


def _versions(library: str) -> tuple[str | None, str | None]:
    """The version that is loaded, or will be, and the one on disk. They differ after an upgrade."""
    try:
        installed = metadata.version(library)
    except metadata.PackageNotFoundError:
        installed = None
    return getattr(sys.modules.get(library), "__version__", installed), installed


def entry(signature: Any, devices: Sequence[Any]) -> Path | None:
    """The file of the program that has this signature on these devices.

    It is None if the cache is off, or if the package's source has changed since it was imported.
    """
    if (place := folder()) is None or (source := running_source()) is None:
        return None
    software = source, [_versions(library) for library in _LIBRARIES], platform.python_version()
    flags = [os.environ.get(name) for name in _COMPILER_FLAGS]
    hardware = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    key = repr((software, flags, platform.machine(), _processor(), hardware, elements_at_once(), signature))
    return place / hashlib.sha256(key.encode()).hexdigest()


def _digest(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


def _contents(path: Path) -> bytes | None:
    """What `write` kept under this name, or None if the file is damaged or is not ours."""
    data = path.read_bytes()
    return data[_DIGEST:] if _digest(path, data[_DIGEST:]) == data[:_DIGEST] else None


def read(path: Path, devices: Sequence[Any]) -> Any:
    """The program in a file, or None if it is not there whole."""
    try:
        if (data := _contents(path)) is None:
            return None
        code, takes, gives = pickle.loads(data)
        compiled = serialize_executable.deserialize_and_load(code, takes, gives, devices[0].client, devices)
    except Exception:  # whatever is wrong with it, compiling again mends it
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return compiled


def write(path: Path, compiled: Any) -> None:
    """Keep a program, and drop those that were used longest ago if the folder is then too large."""
    if running_source() is None:  # tracing may have imported a module that has just been replaced
        return
    with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        data = pickle.dumps(serialize_executable.serialize(compiled))
        if b"lapack_" in data:  # JAX sets LAPACK up only in lowering, so a loaded call would crash
            return
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, draft = tempfile.mkstemp(_DRAFT, f"{path.name}.", path.parent)
        try:
            with open(descriptor, "wb") as file:
                file.write(_digest(path, data) + data)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _prune(path.parent)


def _prune(place: Path) -> None:
    programs = []
    for path in place.iterdir():
        with contextlib.suppress(OSError):  # another process prunes too
            if (name := _NAME.fullmatch(path.name)) is None or path.is_symlink() or not path.is_file():
                continue
            status = path.stat()
            if not name["draft"]:
                programs.append((status.st_mtime, status.st_size, path))
            elif time.time() - status.st_mtime > _SECONDS_TO_WRITE:
                path.unlink()
    total = 0
    for _, size, path in sorted(programs, reverse=True):
        with contextlib.suppress(OSError):
            if total + size <= _MOST_BYTES:
                total += size
            elif size <= 4 * _MOST_BYTES and _contents(path) is not None:  # no program is larger
                path.unlink()
