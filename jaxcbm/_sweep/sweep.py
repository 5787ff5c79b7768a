"""`sweep`: the optima or the cost surfaces of many scenarios, as a labelled dataset."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from jaxcbm._analysis.arguments import check_limit, check_problem
from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.record import COUNT, FINITE, POSITIVE, as_vector, on_host
from jaxcbm._model.search import Search
from jaxcbm._model.study import Study
from jaxcbm._optimize.repairs import counts_given, require_searchable
from jaxcbm._sweep.export import blocks
from jaxcbm._sweep.optima import Optima
from jaxcbm._sweep.plan import SweepPlan, axis_of, plan_of, points_in
from jaxcbm._sweep.progress import Progress, Warn, shown
from jaxcbm._sweep.question import REASONS, Status
from jaxcbm._sweep.store import Store, attributes, attributes_of, size_of
from jaxcbm._sweep.surfaces import Surfaces
from jaxcbm._sweep.workers import solved, workers_for

if TYPE_CHECKING:
    from jaxcbm._io.text import PathLike
    from jaxcbm._model.problem import Problem
    from jaxcbm._sweep.devices import Devices
    from jaxcbm._sweep.plan import Region, Shape

MOST_BYTES_IN_MEMORY = 2**30
_GRID = {"tau": POSITIVE, "d_pm": FINITE, "m": COUNT}


def sweep(
    problem: Problem | Study,
    vary: Mapping[str, Any],
    *,
    out: PathLike | None = None,
    surface: bool = False,
    strategy: str | None = None,
    tau: Any = None,
    d_pm: Any = None,
    m: Any = None,
    max_failure_probability: float | None = None,
    confirm: bool | None = None,
    method: str = "exact",
    devices: Devices = None,
    client: Any = None,
    progress: bool | Progress | None = None,
    repairs: Any = None,
    paired: bool = False,
) -> xr.Dataset:
    """The optimum of each strategy, for every combination of the values in `vary`, or for a list of points.

    Args:
        problem: If it is a study, its search applies, and thresholds are on its own scale.
        vary: Values by dotted name, as in `{"noise.sigma": [1, 2], "costs.perfect": [3, 4, 5]}`.
        out: A Zarr store to keep the result in. The same call finishes one that was broken off or damaged.
        surface: Give the cost rate of every policy of the grid `tau`, `d_pm`, `m`, in place of the optima.
        strategy: "S0", "SA" or "SB", to search only that one.
        tau: The intervals to search: one number, a tuple of bounds, or a list. A surface needs a list.
        d_pm: The thresholds to search, in the same forms.
        m: The numbers of cheap inspections to search, in the same forms.
        max_failure_probability: The highest chance that a unit fails in service.
        confirm: Whether an alarm calls an accurate inspection, which decides.
        method: "exact", or "pairwise" for the approximation of Hao, Yang and Bérenguer (2020).
        devices: "cpu", "gpu", "tpu", or a list of JAX devices. By default, all of JAX's default kind.
        client: A Dask client, or a scheduler's address, whose workers are to compute.
        progress: Whether to show it (by default, on a terminal), or a function of (done, total).
        repairs: The numbers of repairs to search, in the forms of `m`. With a repair, a surface needs one.
        paired: Take the arrays of `vary` as the columns of a list of points, along the dimension `scenario`.

    Returns:
        A dataset with `cost_rate`, `tau`, `d_pm`, `m` and more, along `strategy` and the varied names. A
        result that cannot be vouched for is NaN: `status` says why, and there is a warning.

    Raises:
        InputError: If a name or a value is wrong, `out` holds something else, or the cluster fails.
        LimitError: If the result is too large for the memory or the disk.

    Example:
        >>> grid = {"tau": [1.5, 2], "d_pm": [6.5], "m": [0]}
        >>> costs = cbm.sweep(cbm.example("example"), {"costs.perfect": [2, 3, 4]}, surface=True, **grid)
        >>> dict(costs["cost_rate"].sizes)
        {'costs.perfect': 3, 'tau': 2, 'd_pm': 1, 'm': 1}
    """
    search = {"strategy": strategy, "tau": tau, "d_pm": d_pm, "m": m, "confirm": confirm, "repairs": repairs}
    search["max_failure_probability"] = max_failure_probability
    study = problem if isinstance(problem, Study) else Study(problem)
    plan = planned(study, vary, surface, search, method, bool(paired))
    if (unused := left_out(study)) is not None:
        warnings.warn(unused, stacklevel=2)
    with shown(progress, "Sweeping") as report:
        data = run(plan, out, devices, client, report, partial(warnings.warn, category=RuntimeWarning))
    for gap in gaps(data):
        warnings.warn(gap, RuntimeWarning, stacklevel=2)
    return data


def left_out(study: Study) -> str | None:
    """A sentence on what the study asks for that a sweep does not do, if there is any."""
    schedule = study.search.schedule or ("staged" if study.problem.gauges else "periodic")
    if schedule == "periodic":
        return None
    return f"The study's {schedule} schedule is left out: these policies are evenly spaced, with no gauges."


def searching(study: Study, search: Mapping[str, Any], method: str) -> Study:
    """The study as a sweep takes it. Whatever is not None in `search` displaces the study's own."""
    check_problem(study.problem, method)
    if (problem := on_host(study.problem)) is None:
        raise InputError("the problem is traced: call sweep outside jit and vmap")
    given = {name: value for name, value in search.items() if value is not None}
    if not isinstance(given.get("strategy", ""), str):
        raise InputError(f'strategy must be "S0", "SA" or "SB", not {given["strategy"]!r}')
    for name in given.keys() & {*_GRID, "repairs"}:
        values = as_vector(name, given[name]).tolist()
        are_bounds = isinstance(given[name], tuple) and len(values) == 2 and values[0] != values[1]
        given[name] = tuple(values) if are_bounds else values
    check_limit(given.get("max_failure_probability"))
    given |= {
        name: kind(given[name])
        for name, kind in (("max_failure_probability", float), ("confirm", bool))
        if name in given
    }
    merged = dataclasses.replace(study.search, **given, schedule=None)
    return dataclasses.replace(study, problem=problem.replace(gauges=()), policy=None, search=merged)


def planned(
    study: Study,
    vary: Mapping[str, Any],
    surface: bool,
    search: Mapping[str, Any],
    method: str,
    paired: bool = False,
) -> SweepPlan:
    """The checked plan of a sweep."""
    has_repair = repairs_any(study, vary if isinstance(vary, Mapping) else ())
    if not surface:
        study = searching(study, search, method)
        return plan_of(study, Optima.of(study.search, method, repairs=has_repair), vary, paired)
    for name in ("strategy", "max_failure_probability"):
        if search.get(name) is not None:
            raise InputError(f"{name} limits a search, and a surface holds every policy of its grid")
    grid = []
    for name, constraint in _GRID.items():
        own = getattr(study.search, name)
        if search.get(name) is None and not isinstance(own, list):
            raise InputError(f"a surface needs a list of values for each of tau, d_pm and m; {name} has none")
        grid.append(axis_of(name, own if search.get(name) is None else search[name], constraint))
    confirm = bool(study.search.confirm if search.get("confirm") is None else search["confirm"])
    counts = counts_given(study.search.repairs if search.get("repairs") is None else search["repairs"])
    require_searchable(has_repair, counts, method)
    if has_repair and len(counts or ()) != 1:
        raise InputError("with a repair, a surface needs one number of repairs, which may be 0")
    study = searching(dataclasses.replace(study, search=Search(confirm=confirm, repairs=counts)), {}, method)
    question = Surfaces.of(grid[0], grid[1], grid[2], method, confirm, (counts or [0])[0] or None)
    return plan_of(study, question, vary, paired, grid[0])


def repairs_any(study: Study, varied: Iterable[Any]) -> bool:
    """Whether the study has a repair, or gets one from the numbers with these names."""
    return study.problem.repair is not None or any(str(name).startswith("repair.") for name in varied)


def run(
    plan: SweepPlan, out: PathLike | None, devices: Devices, client: Any, report: Progress, warn: Warn
) -> xr.Dataset:
    """Carry a plan out, or what is left of it."""
    if out is None and plan.nbytes > MOST_BYTES_IN_MEMORY:
        raise LimitError(
            f"the result takes {size_of(plan.nbytes)}, and the limit in memory is"
            f" {size_of(MOST_BYTES_IN_MEMORY)}: give it a store, with out= or --out"
        )
    store = None if out is None else Store(out, plan)
    plan = plan if store is None else store.plan
    if store is not None and store.finished and not store.damage:
        return store.dataset()
    with workers_for(devices, client, warn) as workers:
        survey = workers.survey()
        shared = plan.question.shared(plan)

        def tiles(tile: Shape, done: bytes) -> Iterator[tuple[int, Region, dict[str, np.ndarray]]]:
            count = sum(
                points_in(region) for region, mark in zip(plan.regions(tile), done, strict=False) if mark
            )
            report(count, total := math.prod(plan.shape))
            left = (pair for pair in enumerate(plan.regions(tile)) if not (done and done[pair[0]]))
            for result in solved(plan, shared, tile, left, workers):
                yield result
                report(count := count + points_in(result[1]), total)

        tile = plan.tile_shape(shared, *survey)
        if store is None:
            return _in_memory(plan, tiles(tile, b""))
        with store.held(tile) as tile:
            if store.damage:
                warn(store.damage)
            for result in tiles(tile, bytes(store.done)):
                store.write(*result)
            store.finish()
    return store.dataset()


def _in_memory(plan: SweepPlan, tiles: Iterator[tuple[int, Region, dict[str, np.ndarray]]]) -> xr.Dataset:
    arrays = {name: np.empty(plan.shape_of(name), plan.dtype(name)) for name in plan.question.variables()}
    for _, region, variables in tiles:
        for name, values in variables.items():
            arrays[name][plan.place(name, region)] = values
    described = {name: (plan.dims(name), array, attributes_of(plan, name)) for name, array in arrays.items()}
    return xr.Dataset(described, plan.coordinates, attributes(plan))


def gaps(data: xr.Dataset) -> list[str]:
    """A sentence for each reason why results are NaN."""
    status = data["status"]
    counts = np.zeros(len(Status), int)
    for block in blocks(data[["status"]], list(map(str, status.dims))):
        counts += np.bincount(block["status"].values.ravel(), minlength=len(Status))
    what = "optima are NaN" if data.attrs["kind"] == Optima.kind else "intervals hold NaN"
    return [
        f"{counts[cause]:,} of {status.size:,} {what}, with status {cause.name.lower()}: {reason}."
        for cause, reason in REASONS.items()
        if counts[cause]
    ]
