"""Which discretisation each layout stands for, and what it takes in time and memory."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

from jaxcbm._numerics.devices import elements_at_once, is_accelerated
from jaxcbm._runtime.tracing import is_tracing
from jaxcbm._state.bridge import Bridge
from jaxcbm._state.collocation import Collocation
from jaxcbm._state.galerkin import Galerkin
from jaxcbm._state.nystrom import Nystrom
from jaxcbm._state.wear import Wear

if TYPE_CHECKING:
    from jaxcbm._model.policy import AnyPolicy
    from jaxcbm._model.problem import Problem
    from jaxcbm._state.inspections import Inspections
    from jaxcbm._state.resolution import Resolution

_DISCRETISATIONS: dict[str, type[Inspections]] = {
    "galerkin": Galerkin,
    "nystrom": Nystrom,
    "collocation": Collocation,
}
# How much longer a search takes in each layout, at equal sizes.
SLOWNESS = {"whole": 1, "window": 4, "pieces": 8, "galerkin": 2, "nystrom": 1, "collocation": 32}


def discretised(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Inspections:
    """The policy's inspections at this resolution, or at its like in a layout that can hold the policy."""
    resolution = resolution.for_policy(problem, policy)
    return _DISCRETISATIONS.get(resolution.layout, Bridge)(problem, policy, Wear(problem, resolution))


def without_edges(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Bridge:
    """The policy's inspections on a bridge whose mesh has no edge at the threshold."""
    if resolution.layout != "whole":
        resolution = dataclasses.replace(resolution, layout="window")
    return Bridge(problem, policy, Wear(problem, resolution))


def batch_size(resolution: Resolution) -> int:
    """How many intervals are searched at once, and how many starts are refined at once.

    A batch runs as long as its slowest member. A CPU gains only the cost of a call by it, which traced code
    does not pay, and which is nothing beside tables that each threshold makes for itself.
    """
    if resolution.layout == "collocation":
        return 1
    if is_accelerated():
        return 8
    return 4 if resolution.shares_tables and not is_tracing() else 1


def has_cheap_tables(problem: Problem, layout: str) -> bool:
    """Whether an inspection's tables take about as long to make as to interpolate."""
    return layout in ("galerkin", "nystrom") or (layout == "whole" and problem.process.scale_free)


def chunk_sizes(thresholds: int, switches: int, resolution: Resolution) -> tuple[int, int]:
    """How many intervals and thresholds of a grid to take at once."""
    if resolution.layout == "collocation":
        # Each policy's tables fill the cache, and its cycle has its own end.
        return 1, min(thresholds, max(elements_at_once() // (400 * resolution.nodes**2), 1))
    block, nodes, room = resolution.blocks[0], resolution.nodes, elements_at_once()
    tables = block * (nodes**2 + 4 * resolution.points)
    each = 8 * nodes * (block + switches // 2)
    if not resolution.shares_tables:
        tables, each = 0, each + tables * (8 if resolution.layout == "window" else 32)
    # Thresholds share their tables, so they are split last.
    thresholds = min(thresholds, max(4 * room // each, 1))
    per_interval = tables + thresholds * each
    # Products with the shared tables are only worth their set-up over a few intervals.
    worthwhile = min(4 * room // per_interval, 4) if tables else 1
    return max(room // per_interval, worthwhile, 1), thresholds
