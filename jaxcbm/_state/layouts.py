"""Which discretisation each layout stands for."""

from __future__ import annotations

from typing import TYPE_CHECKING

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


def discretised(problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Inspections:
    """The policy's inspections at this resolution, or at its like in a layout that can hold the policy."""
    resolution = resolution.for_policy(problem, policy)
    return _DISCRETISATIONS.get(resolution.layout, Bridge)(problem, policy, Wear(problem, resolution))
