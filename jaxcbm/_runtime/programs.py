"""`jit`, for programs that are traced once, compiled in the background, and kept between processes."""

import dataclasses
import functools
import os
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax

from jaxcbm._numerics.devices import device_in_use
from jaxcbm._runtime import cache
from jaxcbm._runtime.compiling import compiled, without_collection
from jaxcbm._runtime.meshes import under_any_mesh
from jaxcbm._runtime.threads import Pool
from jaxcbm._runtime.tracing import is_tracing

T = TypeVar("T")

# These settings of JAX change no program, or only its device, which is in the key. Any other may.
_IRRELEVANT = re.compile(
    r"jax_(default_device|platforms|platform_name|log_compiles|logging_level|debug_log_modules"
    r"|explain_cache_misses|(\w+_)?(compilation|persistent)_cache\w*|(\w+_)?tracebacks?_\w+|dump_ir_\w+)"
)
# Under these, a user wants JAX to run each operation by itself.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_MOST_COMPILING = 4


@functools.cache
def _compilers(process: int) -> Pool:
    """The threads of one process. A forked one needs its own."""
    return Pool(_MOST_COMPILING, "jaxcbm-compile")


@functools.cache
def _setting_names() -> list[str]:
    return sorted(name for name in jax.config.values if not _IRRELEVANT.fullmatch(name))


def _classes(structure: Any) -> Iterator[type]:
    if (node := structure.node_data()) is not None:
        yield node[0]
    for child in structure.children():
        yield from _classes(child)


@dataclasses.dataclass(frozen=True)
class _Call:
    """All that tells one compilation of a function from another."""

    static: tuple[Any, ...]
    structure: Any
    types: tuple[Any, ...]
    settings: tuple[Any, ...]
    devices: tuple[Any, ...]

    def is_all_ours(self) -> bool:
        """Whether no class from outside, such as a user's process, has a say. Its source is in no key."""
        classes = [*_classes(self.structure), *(value for value in self.static if isinstance(value, type))]
        return all(each.__module__.split(".")[0] in ("jaxcbm", "builtins") for each in classes)


class Program(Generic[T]):
    """A function of NumPy or JAX arrays. In traced code it is a nested `jit`."""

    def __init__(self, function: Callable[..., T], static: tuple[int, ...]) -> None:
        functools.update_wrapper(self, function)
        self.name, self.static = f"{function.__module__}.{function.__qualname__}", static
        self.jitted = jax.jit(under_any_mesh(function, static), static_argnums=static)
        self._compilations: dict[_Call, Future[Any]] = {}
        self._has_run: set[_Call] = set()
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> T:
        if (call := self._call(arguments)) is None:
            with without_collection():
                return self.jitted(*arguments)
        moving = self._moving(arguments)
        if call in self._has_run:
            return self._compilations[call].result()(*moving)
        try:
            result = jax.block_until_ready(self._compilation(call, arguments).result()(*moving))
        except jax.errors.JaxRuntimeError:  # some faults of a kept program show only when it runs
            result = self._compilation(call, arguments, afresh=True).result()(*moving)
        self._has_run.add(call)
        return result

    def prepare(self, *arguments: Any) -> None:
        """Start compiling for arguments like these. Meanwhile the caller can trace the next program."""
        if (call := self._call(arguments)) is not None:
            self._compilation(call, arguments)

    def _moving(self, arguments: Sequence[Any]) -> list[Any]:
        return [value for index, value in enumerate(arguments) if index not in self.static]

    def _call(self, arguments: Sequence[Any]) -> _Call | None:
        """None if the call is left to `jit`: it is traced or debugged, or is meant for other devices."""
        settings = jax.config.values
        if is_tracing() or any(settings[name] for name in _DEBUGGING):
            return None
        if not jax.sharding.get_abstract_mesh().empty:  # under `jax.set_mesh`, results belong to that mesh
            return None
        static = tuple(arguments[index] for index in self.static)
        meshes = [tuple(value.devices.flat) for value in static if isinstance(value, jax.sharding.Mesh)]
        devices = meshes[0] if meshes else (device_in_use(),)
        leaves, structure = jax.tree.flatten(self._moving(arguments))
        if any(isinstance(leaf, jax.Array) and leaf.devices() != set(devices) for leaf in leaves):
            return None
        types = tuple(map(jax.typeof, leaves))
        return _Call(static, structure, types, tuple(settings[name] for name in _setting_names()), devices)

    def _compilation(self, call: _Call, arguments: Sequence[Any], *, afresh: bool = False) -> Future[Any]:
        with self._lock:
            if afresh or call not in self._compilations:
                self._compilations[call] = self._started(call, arguments, afresh)
            return self._compilations[call]

    def _started(self, call: _Call, arguments: Sequence[Any], afresh: bool) -> Future[Any]:
        """Tracing and loading heed this thread's settings, so only XLA's work goes to another."""
        path = cache.entry((self.name, _setting_names(), call), call.devices) if call.is_all_ours() else None
        if path is not None and not afresh and (kept := cache.read(path, call.devices)) is not None:
            loaded: Future[Any] = Future()
            loaded.set_result(kept)
            return loaded
        with without_collection():
            lowered = self.jitted.lower(*arguments)
        return _compilers(os.getpid()).submit(_compile_and_keep, lowered, call.devices[0], path)


def _compile_and_keep(lowered: Any, device: Any, path: Path | None) -> Any:
    code = compiled(lowered, device)
    if path is not None:
        cache.write(path, code)
    return code


def program(*static: int) -> Callable[[Callable[..., T]], Program[T]]:
    """Make a `Program` with static arguments at these positions. All its arguments are positional."""
    return lambda function: Program(function, static)


def when_traced(*static: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Make a function that steers from the host when it is called plainly, and is one `Program` if traced."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        traced = Program(function, static)
        return functools.wraps(function)(
            lambda *arguments: (traced if is_tracing() else function)(*arguments)
        )

    return decorate
