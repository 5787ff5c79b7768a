"""How finely the engine integrates. It fixes every array's shape, so each distinct one is compiled anew."""

from __future__ import annotations

import dataclasses
import math
import numbers
from typing import TYPE_CHECKING, Literal

from jaxcbm._errors import InputError
from jaxcbm._model.policy import AnyPolicy, Schedule

if TYPE_CHECKING:
    from jaxcbm._model.problem import Problem

# Inspections whose tables are made together. Larger blocks are faster until the tables leave the cache.
_BLOCK = {"whole": 16, "window": 8, "pieces": 2, "galerkin": 16, "nystrom": 16, "collocation": 1}
# The share of the nodes that the lower-order rule has. Its error is then at least four times the full rule's.
_LOWER_ORDER = 5 / 6
# The anchors of a stretch, wherever tables take far longer to make than to interpolate.
INTERPOLATION_NODES = 12
_LEAST = {
    "nodes": 4,
    "points": 8,
    "times": 2,
    "steps": 1,
    "memory": 0,
    "intervals": 4,
    "anchors": 0,
    "paces": 4,
    "repairs": 0,
}


@dataclasses.dataclass(frozen=True)
class Resolution:
    """The sizes of the quadrature. `choose_resolution` picks them; it is hashable, and static under `jit`.

    Attributes:
        layout: How the level is discretised. `"galerkin"`, for monotone wear, and `"nystrom"`, for Wiener
            wear, share their tables across thresholds. So does the bridge over the `"whole"` range of
            levels. The bridge in a `"window"` around the threshold, or on `"pieces"`, does not. Nor does
            `"collocation"`, which every policy with repairs takes.
        nodes: The nodes of the state, on each piece.
        points: The nodes of the integrals over the level, on each piece.
        times: The nodes of the time in service, in each interval.
        steps: The most inspections that are followed. Those that no unit reaches cost next to nothing.
        surprise: The tail cut-off: tails with a chance below exp(-surprise) are left out.
        memory: How many of a schedule's earlier thresholds keep an edge of their own. With repairs, how
            many of the levels that they take to a threshold do.
        intervals: How many values of tau `optimize` searches before it refines.
        tolerance: A result whose estimated relative error is larger is NaN. None means 1e-6 in float64,
            and 1e-4 in float32.
        reversible: Without this, long cycles run a little faster, but only forward mode differentiates them.
        anchors: The interpolation nodes of a long stretch of inspections: so many have their own tables,
            which are interpolated for the others. With 0, all have their own.
        paces: The nodes of the mean over a unit's pace, if the spread is small. A wider spread gets more, in
            proportion to the ripples that it covers.
        repairs: The most repairs that a policy may have, unless they are endless.
        tau: The least and the greatest interval that it was chosen for. They bound `refine`, and no more.
        d_pm: The same for the threshold.
        fallback: If a quick layout was tried only on a plain search, the slower one that takes its place in
            other calls: with the pairwise method, a `Schedule`, `endings`, or any condition on `optimize`.

    Raises:
        InputError: If the layout is unknown, or a size is too small or not whole.

    Example:
        >>> cbm.Resolution("galerkin", nodes=40, points=120).scaled(1.5).nodes
        60
    """

    layout: Literal["whole", "window", "pieces", "galerkin", "nystrom", "collocation"] = "whole"
    nodes: int = 64
    points: int = 192
    times: int = 24
    steps: int = 4096
    surprise: float = 24.0
    memory: int = 2
    intervals: int = 64
    tolerance: float | None = None
    reversible: bool = True
    anchors: int = 0
    paces: int = 15
    repairs: int = 7
    tau: tuple[float, float] | None = None
    d_pm: tuple[float, float] | None = None
    fallback: Resolution | None = None

    def __post_init__(self) -> None:
        if self.layout not in _BLOCK:
            raise InputError(f"layout must be one of {', '.join(_BLOCK)}, not {self.layout!r}")
        for name, least in _LEAST.items():
            value = getattr(self, name)
            if not isinstance(value, numbers.Integral) or value < least:
                raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
        for name, value in ("surprise", self.surprise), ("tolerance", self.tolerance):
            if not (isinstance(value, int | float) and value > 0) and (name, value) != ("tolerance", None):
                raise InputError(f"{name} must be a number above 0, not {value!r}")
        if not isinstance(self.fallback, Resolution | None):
            raise InputError(f"fallback must be a Resolution, not {self.fallback!r}")
        for name, ends, floor in ("tau", self.tau, 0.0), ("d_pm", self.d_pm, -math.inf):
            is_pair = isinstance(ends, tuple) and [isinstance(x, numbers.Real) for x in ends] == [True, True]
            if ends is not None and not (is_pair and floor < ends[0] <= ends[1] < math.inf):
                raise InputError(f"{name} must be a tuple (low, high) of its possible values, not {ends!r}")

    @property
    def shares_tables(self) -> bool:
        """Whether all thresholds have the same transition matrices."""
        return self.layout not in ("window", "pieces", "collocation")

    @property
    def may_stall(self) -> bool:
        """Whether the layout has policies that no number of nodes serves, so that another must take over."""
        return self.layout in ("galerkin", "nystrom")

    @property
    def blocks(self) -> tuple[int, int]:
        """How many inspections a block holds, and how many blocks there are."""
        size = _BLOCK[self.layout]
        if self.steps <= 2 * size:
            return self.steps, 1
        size = self.anchors or (size if self.reversible else max(size // 2, 2))
        return size, -(-self.steps // size)

    def scaled(self, factor: float) -> Resolution:
        """This resolution with more or fewer nodes of every kind."""
        return dataclasses.replace(
            self,
            nodes=max(round(self.nodes * factor), 4),
            points=max(round(self.points * factor), 8),
            times=max(round(self.times * factor), 2),
            anchors=self.anchors and max(round(self.anchors * factor), 2),
            paces=max(round(self.paces * factor), 4),
        )

    def lower_order(self) -> Resolution:
        """The coarser resolution whose answer, set against this one's, estimates the error."""
        coarser = self.scaled(_LOWER_ORDER)
        return dataclasses.replace(coarser, surprise=max(self.surprise - 2, self.surprise / 2))

    def in_pieces(self) -> Resolution:
        """The like of this resolution that has an edge at each threshold, and so can hold any policy."""
        if self.layout == "pieces":
            return self
        nodes = {"whole": self.nodes + 16, "nystrom": min(self.nodes, 64)}.get(
            self.layout, self.nodes * 3 // 2
        )
        points, anchors = max(self.points, 2 * nodes), self.anchors or INTERPOLATION_NODES
        return dataclasses.replace(self, layout="pieces", nodes=nodes, points=points, anchors=anchors)

    def with_jumps(self, policy: AnyPolicy | None = None) -> Resolution:
        """This resolution, in pieces if its own layout cannot hold a state that jumps at the threshold."""
        if policy is not None and policy.repairs is not None:
            return self.for_repairs()
        return self if self.layout == "nystrom" else self.in_pieces()

    def for_repairs(self) -> Resolution:
        """The like of this resolution that can hold a policy with repairs."""
        if self.layout == "collocation":
            return self
        nodes, steps = min(max(self.nodes, 40), 64), max(self.steps * (self.repairs + 1), 2048)
        return dataclasses.replace(
            self, layout="collocation", nodes=nodes, steps=min(steps, 2**21), anchors=0
        )

    def for_policy(self, problem: Problem, policy: AnyPolicy | None) -> Resolution:
        """This resolution, in pieces if its own layout cannot hold the policy."""
        if policy is not None and policy.repairs is not None:
            return self.for_repairs()
        if self.layout == "collocation":
            return self.in_pieces()
        if self.layout == "nystrom":
            return self if problem.process.gaussian else self.in_pieces()
        confirms = policy is not None and policy.confirm
        staged = policy is not None and policy.stages is not None
        one_gauge = problem.noise.bias is None and problem.noise.growth is None and not staged
        fits = {"whole": not confirms, "window": one_gauge and not confirms}.get(self.layout, True)
        if fits and problem.process.monotone and not isinstance(policy, Schedule):
            return self
        return self.in_pieces()
