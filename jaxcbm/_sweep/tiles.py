"""Solving one tile. Its result depends on nothing but the job, so it is the same whenever it is made."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxcbm._errors import LimitError
from jaxcbm._solvers.refinement import Refinement, target
from jaxcbm._sweep.devices import Devices, local_devices, run_rows
from jaxcbm._sweep.grouping import grouped, needs_of

if TYPE_CHECKING:
    from jaxcbm._state.resolution import Resolution
    from jaxcbm._sweep.plan import SweepPlan


class Job(NamedTuple):
    """What all the tiles of a sweep share. `size` is the rows and columns of a whole tile."""

    resolutions: list[Resolution]
    size: tuple[int, int]
    double: bool
    devices: Devices


def solve_tile(job: Job, tile: SweepPlan) -> dict[str, np.ndarray]:
    """Each variable of the result, over the tile."""
    with jax.enable_x64(job.double):
        question, devices = tile.question, local_devices(job.devices)
    with jax.enable_x64(job.double), jax.default_device(devices[0]):
        count, columns = tile.size()
        rows = tile.rows(np.arange(count))
        chunk = question.chunk(math.ceil(job.size[0] / len(devices)), job.size[1], devices[0].platform)
        needs = needs_of(question, rows.problem)
        numbers = np.full((count, columns, *question.shape), np.nan)
        errors = np.full((count, columns), np.inf)
        refinements: dict[int, Refinement] = {}
        groups = grouped(needs, job.resolutions, question.rows_per_compilation)
        while groups:
            trials: dict[int, Resolution] = {}
            for resolution, members in groups.items():
                index = np.array(members)
                found, error = run_rows(question, rows.take(index), resolution, chunk, devices)
                row, column = np.nonzero(error <= errors[index])
                numbers[index[row], column] = found[row, column]
                errors[index[row], column] = error[row, column]
                for member, worst in zip(members, error.max(1), strict=True):
                    if errors[member].max() > target():
                        guess = partial(question.guess, rows.take(member).problem)
                        refinement = refinements.setdefault(member, Refinement(guess, resolution))
                        refinement.tried(resolution, worst)
                        trials.update({member: refinement.trial} if refinement.trial else {})
            unmet, again = list(trials), grouped(list(trials.values()), [], question.rows_per_compilation)
            groups = {resolution: [unmet[at] for at in places] for resolution, places in again.items()}

        reached = np.array([not isinstance(need, LimitError) for need in needs])
        variables = question.conclude(tile.study, rows, numbers, reached)
        return {name: tile.arranged(name, values) for name, values in variables.items()}
