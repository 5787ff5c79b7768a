"""Solving one tile. Its result depends on nothing but the job, so it is the same whenever it is made."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxcbm._errors import LimitError
from jaxcbm._solvers.choice import finer, target
from jaxcbm._sweep.devices import Devices, local_devices, run_rows
from jaxcbm._sweep.grouping import grouped, needs_of

if TYPE_CHECKING:
    from jaxcbm._state.resolution import Resolution
    from jaxcbm._sweep.plan import Plan


class Job(NamedTuple):
    """What all the tiles of a sweep share. `size` is the rows and columns of a whole tile."""

    menu: list[Resolution]
    size: tuple[int, int]
    double: bool
    devices: Devices


def solve_tile(job: Job, tile: Plan) -> dict[str, np.ndarray]:
    """Each variable of the result, over the tile."""
    with jax.enable_x64(job.double):
        question, devices = tile.question, local_devices(job.devices)
        count, columns = tile.size()
        rows = tile.rows(np.arange(count))
        chunk = question.chunk(math.ceil(job.size[0] / len(devices)), job.size[1], devices[0].platform)
        needs = needs_of(question, rows.problem)
        numbers = np.full((count, columns, *question.shape), np.nan)
        errors, setbacks = np.full((count, columns), np.inf), np.zeros(count, int)

        # As in `adapt`: a row goes on to finer rules until its error is met, or has twice failed to halve.
        groups, first = grouped(needs, job.menu, question.rows_per_compilation), True
        while groups:
            again: dict[Resolution, list[int]] = defaultdict(list)
            for resolution, members in groups.items():
                index = np.array(members)
                found, error = run_rows(question, rows.take(index), resolution, chunk, devices)
                setbacks[index] += (not first) & ~(error.max(1) < errors[index].max(1) / 2)
                row, column = np.nonzero(error <= errors[index])
                numbers[index[row], column], errors[index[row], column] = (
                    found[row, column],
                    error[row, column],
                )
                unmet = index[(errors[index].max(1) > target()) & (setbacks[index] < 2)]
                if unmet.size and (following := finer(resolution)) is not None:
                    again[following] += unmet.tolist()
            groups, first = again, False

        reached = np.array([not isinstance(need, LimitError) for need in needs])
        variables = question.conclude(tile.study, rows, numbers, reached)
        return {name: tile.arranged(name, values) for name, values in variables.items()}
