"""Running rows in chunks of one shape, a chunk on each local device."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._errors import InputError
from jaxcbm._numerics.devices import able
from jaxcbm._runtime.programs import program

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._state.resolution import Resolution
    from jaxcbm._sweep.question import Question, Scenarios

# A platform's name, a list of JAX devices, or None for all of JAX's default kind.
Devices = str | Sequence[Any] | None


def local_devices(devices: Devices) -> list[Any]:
    """The devices that are meant, if they have the precision in use. A kind that is absent is an error."""
    return able(_named(devices))


def _named(devices: Devices) -> list[Any]:
    if devices is None:
        default = jax.config.values["jax_default_device"]
        return jax.local_devices(backend=getattr(default, "platform", default))
    if isinstance(devices, str):
        try:
            return jax.local_devices(backend=devices)
        except RuntimeError:
            raise InputError(f"JAX finds no {devices.upper()} here") from None
    if (
        not isinstance(devices, Sequence)
        or not devices
        or not all(isinstance(d, jax.Device) for d in devices)
    ):
        raise InputError(f'devices must be "cpu", "gpu", "tpu" or a list of JAX devices, not {devices!r}')
    return list(dict.fromkeys(devices))


@program(2, 3)
def sharded(question: Question, rows: Scenarios, resolution: Resolution, mesh: Mesh) -> tuple[Array, Array]:
    """An equal share of the rows on each device. Each runs its own loops, and none waits for another."""
    return jax.shard_map(
        lambda question, rows: question.compute(rows, resolution),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec("row")),
        out_specs=PartitionSpec("row"),
        check_vma=False,
    )(question, rows)


def run_rows(
    question: Question,
    rows: Scenarios,
    resolution: Resolution,
    chunk: tuple[int, int],
    devices: Sequence[Any],
) -> tuple[np.ndarray, np.ndarray]:
    """`question.compute` for any number of rows and columns. A short chunk repeats its last member."""
    question, rows = as_floats((question, rows))
    if question.one_by_one:
        return jax.device_get(question.compute(rows, resolution))
    mesh = Mesh(np.array(devices), ("row",))
    count, columns = rows.costs.perfect.shape
    height, width = chunk[0] * len(devices), chunk[1]

    def start(top: int, left: int) -> tuple[Array, Array]:
        part = rows.take(np.minimum(top + np.arange(height), count - 1))
        across = np.minimum(left + np.arange(width), columns - 1)
        costs = jax.tree.map(lambda prices: prices[:, across], part.costs)
        return sharded(question, part._replace(costs=costs), resolution, mesh)

    # Every chunk is queued before any is awaited.
    queued = [[start(top, left) for left in range(0, columns, width)] for top in range(0, count, height)]
    numbers, errors = (
        np.concatenate([np.concatenate([results[at] for results in band], axis=1) for band in queued])
        for at in (0, 1)
    )
    return numbers[:count, :columns], errors[:count, :columns]
