"""How finely each stage of `optimize` integrates."""

import dataclasses
from typing import NamedTuple

from jaxcbm._state.resolution import Resolution

# Loops stop when no unit is left, so allowing this many inspections costs nothing.
_LEAST_STEPS = 2048


class Stages(NamedTuple):
    """The resolutions of the search, the refinement, the placing of a limit on risk, and the evaluation."""

    coarse: Resolution
    medium: Resolution
    full: Resolution
    fine: Resolution


def stages(resolution: Resolution, limited: bool) -> Stages:
    """The stages for a resolution.

    An error e in the cost moves a minimum by about e, which costs e². So only the evaluation needs every
    digit. A `limited` risk is a small chance, and needs more of them all along.
    """
    full = dataclasses.replace(resolution, steps=max(resolution.steps, _LEAST_STEPS), reversible=False)

    def lean(factor: float, nodes: int, surprise: float) -> Resolution:
        nodes, surprise = min(nodes, full.nodes), min(surprise, full.surprise)
        return dataclasses.replace(full.scaled(factor), nodes=nodes, surprise=surprise)

    # Outside the whole layout each threshold has bridges of its own, at the cube of the nodes. But the mesh
    # moves with the threshold, so the error is smooth in it, and fewer nodes place a minimum as well.
    if full.layout != "whole" and limited:
        least = 6 if full.layout == "pieces" else 4
        coarse = lean(0.5, least + full.nodes // 5, 0.45 * full.surprise)
        medium = lean(0.6, least + full.nodes // 3, 0.6 * full.surprise)
    elif full.layout != "whole":
        coarse, medium = lean(0.45, 10 + full.nodes // 10, 8), lean(0.55, 14 + full.nodes // 6, 15)
    elif limited:
        coarse, medium = dataclasses.replace(full.scaled(0.65), surprise=0.7 * full.surprise), full
    else:
        coarse = dataclasses.replace(full.scaled(0.6), surprise=min(full.surprise, 10))
        medium = dataclasses.replace(full.companion(), surprise=min(full.surprise, 18))
    return Stages(
        coarse, medium, full, dataclasses.replace(full.scaled(1.25), reversible=resolution.reversible)
    )
