"""Solving one tile. Its result depends on nothing but the job, so it is the same whenever it is made."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxcbm._runtime.sharding import mesh_of
from jaxcbm._sweep.devices import local_devices

if TYPE_CHECKING:
    from jaxcbm._sweep.plan import SweepPlan
    from jaxcbm._sweep.question import Job


def solve_tile(job: Job, tile: SweepPlan) -> dict[str, np.ndarray]:
    """Each variable of the result, over the tile."""
    with jax.enable_x64(job.double):
        devices = local_devices(job.devices)
        with jax.default_device(devices[0]):
            rows = tile.rows(np.arange(tile.size()[0]))
            variables = tile.question.solve(job, tile.study, rows, mesh_of(devices))
            return {name: tile.arranged(name, values) for name, values in variables.items()}
