"""The compilation cache, in the user's cache folder or in JAXCBM_CACHE.

JAX's own cache spares compiling but not tracing, which takes seconds. So the main programs are kept whole,
and checked against a digest. A folder that is damaged or cannot be written only costs time.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from jaxcbm._numerics.special import is_double
from jaxcbm._runtime import programs

_MOST_BYTES = 2**29
# On a CPU these halve the time to compile, and cost a command's few calls next to nothing.
_QUICK_COMPILING = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}
_DIGEST = hashlib.sha256().digest_size


def folder() -> Path:
    return Path(os.environ.get("JAXCBM_CACHE") or platformdirs.user_cache_dir("jaxcbm"))


def _device() -> Any:
    return jax.config.values["jax_default_device"] or jax.devices()[0]


def _setting() -> list[Any]:
    """All that a compiled program depends on, beside its arguments: the source, JAX and the machine."""
    package = Path(__file__).parents[1]
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(package.rglob("*.py"))))
    device = _device()
    try:
        processor = [
            line
            for line in Path("/proc/cpuinfo").read_text().splitlines()
            if line.startswith(("flags", "Features"))
        ][:1]
    except OSError:
        processor = [platform.node(), platform.processor()]
    machine = platform.machine(), processor, device.id, device.device_kind, device.client.platform_version
    software = jax.__version__, jax.lib.__version__, platform.python_version(), os.environ.get("XLA_FLAGS")
    return [source.hexdigest(), machine, software, is_double()]


@contextlib.contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    """Other settings of JAX's cache for a while. It reads them once, so it is reset."""

    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    before = {name: jax.config.values[name] for name in settings}
    try:
        apply(settings)
        yield
    finally:
        apply(before)


def _compiled(lowered: Any) -> Any:
    flags, on_cpu = os.environ.get("XLA_FLAGS", ""), _device().platform == "cpu"
    options = {name: value for name, value in _QUICK_COMPILING.items() if on_cpu and name not in flags}
    # What comes out of JAX's cache loses its machine code if it is serialised again.
    with _configured(jax_enable_compilation_cache=False):
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError:  # a version of XLA that lacks one of the options
            return lowered.compile()


class Programs:
    """A store of compiled programs, one a file."""

    def __init__(self, place: Path) -> None:
        self.place = place
        self.loaded: dict[str, Any] = {}
        self.setting: list[Any] = []

    def __call__(
        self, function: Callable[..., Any], static: tuple[int, ...], arguments: tuple[Any, ...]
    ) -> Any:
        self.setting = self.setting or _setting()
        moving = [value for index, value in enumerate(arguments) if index not in static]
        leaves, structure = jax.tree.flatten(moving)
        types = [str(jax.typeof(leaf)) for leaf in leaves]
        signature = self.setting, function.__qualname__, [arguments[i] for i in static], str(structure), types
        name = hashlib.sha256(repr(signature).encode()).hexdigest()
        if (kept := self.loaded.get(name) or self._read(name)) is not None:
            with contextlib.suppress(jax.errors.JaxRuntimeError):  # some faults show only when it runs
                result, self.loaded[name] = jax.block_until_ready(kept(*moving)), kept
                return result
        self.loaded[name] = _compiled(jax.jit(function, static_argnums=static).lower(*arguments))
        self._write(name, self.loaded[name])
        return self.loaded[name](*moving)

    def _read(self, name: str) -> Any:
        try:
            data = (self.place / name).read_bytes()
            if hashlib.sha256(name.encode() + data[_DIGEST:]).digest() != data[:_DIGEST]:
                return None
            code, takes, gives = pickle.loads(data[_DIGEST:])
            return serialize_executable.deserialize_and_load(
                code, takes, gives, _device().client, [_device()]
            )
        except Exception:  # whatever is wrong with it, compiling again mends it
            return None

    def _write(self, name: str, compiled: Any) -> None:
        with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            data = pickle.dumps(serialize_executable.serialize(compiled))
            self.place.mkdir(mode=0o700, parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=self.place, delete=False) as file:
                file.write(hashlib.sha256(name.encode() + data).digest() + data)
            os.replace(file.name, self.place / name)
            total = 0
            for path in sorted(self.place.iterdir(), key=lambda path: -path.stat().st_mtime):
                if (total := total + path.stat().st_size) > _MOST_BYTES:
                    path.unlink()


@contextlib.contextmanager
def caching() -> Iterator[None]:
    """Keep what is compiled within, and use what earlier runs kept."""
    token = programs.store.set(Programs(folder() / "programs"))
    # The rest goes to JAX's cache, unless the user has one of their own.
    ours = {
        "jax_compilation_cache_dir": str(folder() / "jax"),
        "jax_compilation_cache_max_size": _MOST_BYTES,
        "jax_persistent_cache_min_compile_time_secs": 0.2,
    }
    settings = {} if jax.config.values["jax_compilation_cache_dir"] else ours
    try:
        with warnings.catch_warnings(), _configured(jax_traceback_in_locations_limit=0, **settings):
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
            yield
    finally:
        programs.store.reset(token)
