"""The methods, by name. A method is a module with the functions of `Method`."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Protocol, cast

from jaxcbm._errors import InputError
from jaxcbm._model.record import suggest

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxcbm._model.endings import Endings
    from jaxcbm._model.policy import AnyPolicy, Policy
    from jaxcbm._model.problem import Problem
    from jaxcbm._solvers.cycle import Cycle
    from jaxcbm._state.resolution import Resolution

METHODS = ("exact", "pairwise")


class Method(Protocol):
    def require_defined(self, problem: Problem, policy: AnyPolicy) -> None:
        """Raise InputError if the method does not cover these. The others take units that are all alike."""

    def follow(self, problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Cycle:
        """The cycle of one policy."""

    def every_switch(
        self, problem: Problem, policy: Policy, m: Float[Array, " m"], resolution: Resolution
    ) -> Cycle:
        """The cycles of a policy with each of these numbers of imperfect inspections in place of its own."""

    def endings(self, problem: Problem, policy: AnyPolicy, resolution: Resolution) -> Endings:
        """The probability of each way that a cycle ends."""


def method_named(name: str, policy: AnyPolicy | None = None) -> Method:
    """The method, in the form that this policy needs."""
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"there is no method {name!r}; {suggest(name, METHODS)}")
    if policy is not None and policy.repairs is not None:
        if name != "exact":
            raise InputError(f"the {name} method knows no repairs; use the exact one")
        name = "repairs"
    return cast(Method, importlib.import_module(f"jaxcbm._solvers.{name}"))
