"""From one resolution to others of its layout: coarser ones for a search, and a finer one after a miss."""

import dataclasses
from typing import Any, NamedTuple

from jaxcbm._solvers.choice import MOST_STEPS, SEARCH_SHARE, open_ended, rounded
from jaxcbm._solvers.sizes import MOST_EDGES, MOST_IN_A_STATE, MOST_NODES, usual_cutoff
from jaxcbm._state.resolution import INTERPOLATION_NODES, Resolution

# Loops stop when no unit is left, so allowing this many inspections costs nothing.
_LEAST_STEPS = 2048


class Stages(NamedTuple):
    """The resolutions of the search, the refinement and the evaluation. `extent` sizes the space."""

    coarse: Resolution
    medium: Resolution
    fine: Resolution
    extent: Resolution


def stages(resolution: Resolution, limited: bool) -> Stages:
    """The stages for a resolution.

    An error e in the cost moves a minimum by about e, which costs e². So only the evaluation needs every
    digit. A `limited` risk is a small chance, and needs more of them all along.
    """
    extent = dataclasses.replace(resolution, steps=max(resolution.steps, _LEAST_STEPS))
    # What no program depends on is made alike, so that studies share their compilations.
    shaped = dataclasses.replace(extent, intervals=Resolution.intervals)
    full = dataclasses.replace(open_ended(shaped), tolerance=None)

    def reduced(share: float, cutoff: float, **sizes: float) -> Resolution:
        """A share of the full rule, but for the sizes that are named."""
        named: Any = {name: min(round(size), getattr(full, name)) for name, size in sizes.items()}
        return dataclasses.replace(full.scaled(share), surprise=min(cutoff, full.surprise), **named)

    # Where each threshold has bridges of its own, they cost the cube of the nodes. But the mesh moves with
    # the threshold, so the error is smooth in it, and fewer nodes place a minimum as well.
    if full.layout == "collocation":
        coarse = dataclasses.replace(
            reduced(0.7, 14) if limited else reduced(0.55, 10), memory=min(full.memory, 1)
        )
        medium = full if limited else reduced(0.8, 17)
    elif not full.shares_tables and limited:
        least = 6 if full.layout == "pieces" else 4
        coarse = reduced(0.5, 0.45 * full.surprise, nodes=least + full.nodes // 5)
        medium = reduced(0.6, 0.6 * full.surprise, nodes=least + full.nodes // 3)
    elif not full.shares_tables:
        coarse = reduced(0.45, 8, nodes=10 + full.nodes // 10)
        medium = reduced(0.55, 15, nodes=14 + full.nodes // 6)
    elif limited and full.surprise > usual_cutoff():
        coarse, medium = reduced(0.65, 0.7 * full.surprise), full
    else:
        # The refinement's rule also serves a modest limit on risk, which calls for points more than times.
        nodes, points = full.nodes * (0.75 if full.layout == "nystrom" else 1), 0.9 * full.points
        medium = reduced(0.7, 20, nodes=nodes, points=points)
        coarse = reduced(0.5, 20, nodes=0.9 * nodes, points=points) if limited else reduced(0.6, 10)
    # Too few paces leave a ripple in tau, whose slope would move a minimum.
    coarse = dataclasses.replace(coarse, paces=max(full.paces * 2 // 3, 4))
    medium = dataclasses.replace(medium, paces=max(full.paces * 11 // 12, 4))
    return Stages(coarse, medium, open_ended(shaped.scaled(1 / SEARCH_SHARE)), extent)


def finer(resolution: Resolution, setbacks: int) -> Resolution | None:
    """The next resolution to try, if there is one, after the error has failed to halve so many times."""
    # Galerkin's error either falls very fast or hardly at all, so it gets no second chance.
    if setbacks > (0 if resolution.layout == "galerkin" else 1):
        return None
    wanted = resolution.scaled(1.3)
    steps = min(resolution.steps * (2 if resolution.steps > 32 else 1.15), MOST_STEPS)
    nodes = 1.5 * resolution.nodes if resolution.layout == "nystrom" else wanted.nodes
    sizes = rounded(False, nodes=nodes, points=wanted.points, times=wanted.times, steps=steps)
    most = MOST_NODES[resolution.layout]
    if resolution.layout == "whole" and sizes["nodes"] > most:
        sizes.update(layout="window", nodes=56, anchors=INTERPOLATION_NODES)
    elif 1.1 * resolution.nodes > most:
        return None
    sizes["nodes"] = min(sizes["nodes"], most)
    cutoff = min(resolution.surprise + 3, 36)
    sizes.update(memory=2 * resolution.memory, paces=wanted.paces)
    if resolution.layout == "collocation":
        room = MOST_IN_A_STATE // sizes["nodes"] - 2
        sizes["memory"] = min(1 + 5 * resolution.memory // 4, MOST_EDGES, room)
        if room < resolution.memory:
            return None
    return dataclasses.replace(resolution, surprise=cutoff, **sizes)
