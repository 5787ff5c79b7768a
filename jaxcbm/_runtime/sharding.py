"""Programs that apply one function to each member of a batch, with an equal share on each device."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcbm._runtime.programs import Program
from jaxcbm._runtime.tracing import take

T = TypeVar("T")


def mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("member",))


def on_each_device(tree: T, mesh: Mesh) -> T:
    """Arrays that many calls share, copied once."""
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))


class Mapped(Generic[T]):
    """A function of (settings, shared, member), for batches. `settings` is static.

    Each device of the mesh runs its own loops, and none waits for another. With none, the usual device works.
    """

    def __init__(self, function: Callable[[Any, Any, Any], T]) -> None:
        def on_device(settings: Any, shared: Any, members: Any) -> T:
            if len(jax.tree.leaves(members)[0]) > 1:
                return jax.vmap(partial(function, settings, shared))(members)
            return take(function(settings, shared, take(members, 0)), None)

        def sharded(settings: Any, mesh: Mesh | None, shared: Any, members: Any) -> T:
            if mesh is None:
                return on_device(settings, shared, members)
            split = PartitionSpec(*mesh.axis_names)
            specs: Any = {"in_specs": (PartitionSpec(), split), "out_specs": split, "check_vma": False}
            return jax.shard_map(partial(on_device, settings), mesh=mesh, **specs)(shared, members)

        sharded.__module__, sharded.__qualname__ = function.__module__, function.__qualname__
        self.program = Program(sharded, (0, 1))

    def prepare(self, settings: Any, shared: Any, members: Any, mesh: Mesh | None, size: int) -> None:
        """Start compiling for members like the first."""
        self.program.prepare(
            settings, mesh, shared, take(members, np.zeros(size * (mesh.size if mesh else 1), int))
        )

    def __call__(self, settings: Any, shared: Any, members: Any, mesh: Mesh | None, size: int) -> T:
        """The results for any number of members on the host, of which each device takes `size` at once."""
        count, width = len(jax.tree.leaves(members)[0]), size * (mesh.size if mesh else 1)
        # A short chunk repeats its last member. Every chunk is queued before any is awaited.
        chunks = (np.minimum(first + np.arange(width), count - 1) for first in range(0, count, width))
        queued = [self.program(settings, mesh, shared, take(members, chunk)) for chunk in chunks]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *queued)
