"""How finely each stage of `optimize` integrates."""

import dataclasses
from typing import Any, NamedTuple

from jaxcbm._solvers.choice import SEARCH_SHARE, open_ended
from jaxcbm._solvers.sizes import usual_cutoff
from jaxcbm._state.resolution import Resolution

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

    def lean(share: float, cutoff: float, **sizes: float) -> Resolution:
        """A share of the full rule, but for the sizes that are named."""
        named: Any = {name: min(round(size), getattr(full, name)) for name, size in sizes.items()}
        return dataclasses.replace(full.scaled(share), surprise=min(cutoff, full.surprise), **named)

    # Where each threshold has bridges of its own, they cost the cube of the nodes. But the mesh moves with
    # the threshold, so the error is smooth in it, and fewer nodes place a minimum as well.
    if full.layout == "collocation":
        coarse = dataclasses.replace(lean(0.7, 14) if limited else lean(0.55, 10), memory=min(full.memory, 1))
        medium = full if limited else lean(0.8, 17)
    elif not full.shares_tables and limited:
        least = 6 if full.layout == "pieces" else 4
        coarse = lean(0.5, 0.45 * full.surprise, nodes=least + full.nodes // 5)
        medium = lean(0.6, 0.6 * full.surprise, nodes=least + full.nodes // 3)
    elif not full.shares_tables:
        coarse = lean(0.45, 8, nodes=10 + full.nodes // 10)
        medium = lean(0.55, 15, nodes=14 + full.nodes // 6)
    elif limited and full.surprise > usual_cutoff():
        coarse, medium = lean(0.65, 0.7 * full.surprise), full
    else:
        # The refinement's rule also serves a modest limit on risk, which calls for points more than times.
        nodes, points = full.nodes * (0.75 if full.layout == "nystrom" else 1), 0.9 * full.points
        medium = lean(0.7, 20, nodes=nodes, points=points)
        coarse = lean(0.5, 20, nodes=0.9 * nodes, points=points) if limited else lean(0.6, 10)
    # Too few paces leave a ripple in tau, whose slope would move a minimum.
    coarse = dataclasses.replace(coarse, paces=max(full.paces * 2 // 3, 4))
    medium = dataclasses.replace(medium, paces=max(full.paces * 11 // 12, 4))
    fine = shaped.scaled(1 / SEARCH_SHARE)
    return Stages(coarse, medium, fine if resolution.reversible else open_ended(fine), extent)
