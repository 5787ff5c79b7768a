"""What a sweep needs of the question that it asks at every point."""

from __future__ import annotations

import enum
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import jax

from jaxcbm._numerics.devices import USUAL_ELEMENTS, elements_at_once, is_accelerated

if TYPE_CHECKING:
    import numpy as np
    from jax.sharding import Mesh

    from jaxcbm._model.problem import Costs, Problem
    from jaxcbm._model.record import Real
    from jaxcbm._model.study import Study
    from jaxcbm._state.resolution import Resolution
    from jaxcbm._sweep.devices import Devices
    from jaxcbm._sweep.plan import SweepPlan


class Status(enum.IntEnum):
    """Why a result is NaN, if it is. The numbers are part of the stored format."""

    OK = 0
    RISK_LIMIT_UNMET = 1
    INACCURATE = 2
    OUT_OF_REACH = 3


REASONS = {
    Status.RISK_LIMIT_UNMET: "no policy searched keeps to the limit on the failure probability",
    Status.INACCURATE: "the finest quadrature is not accurate enough",
    Status.OUT_OF_REACH: "the numbers lie outside the supported range",
}


class Variable(NamedTuple):
    """One array of the result. `dims` are the question's own, which it has besides the plan's axes."""

    meaning: str
    dims: tuple[str, ...] = ()
    dtype: str = "float"


class Scenarios(NamedTuple):
    """Scenarios, with thresholds in wear.

    Attributes:
        problem: Each leaf has the shape (row,). Its own costs are those of the first column.
        costs: Each leaf has the shape (row, column).
        d_pm: The thresholds or bounds that the user gave, which move with the starting level.
        tau: The interval of each row of a surface.
    """

    problem: Problem
    costs: Costs
    start: Real
    d_pm: Real | None
    tau: Real | None

    def take(self, index: Real) -> Scenarios:
        return jax.tree.map(lambda leaf: leaf[index], self)


class Chunks(NamedTuple):
    """How many scenarios a CPU takes at once, and how many an accelerator of the usual memory does."""

    cpu: int
    accelerator: int

    def usual(self, platform: str) -> int:
        return self.cpu if platform == "cpu" else self.accelerator

    def fitted(self, scenarios: int) -> int:
        """That of the device in use. An accelerator's follows its memory, and at most doubles a few."""
        if not is_accelerated():
            return self.cpu
        room = max(self.accelerator * elements_at_once() // USUAL_ELEMENTS, 1)
        return min(room, 2 ** (scenarios - 1).bit_length())


class Job(NamedTuple):
    """What all the tiles of a sweep have in common. `size` is the rows and columns of a whole tile."""

    shared: Any
    size: tuple[int, int]
    double: bool
    devices: Devices


class Question(Protocol):
    kind: ClassVar[str]

    @property
    def method(self) -> str: ...

    def labels(self) -> dict[str, np.ndarray]:
        """The question's own dimensions."""

    def variables(self) -> dict[str, Variable]: ...

    def thresholds(self) -> Real | None:
        """The levels that `Scenarios.d_pm` holds as wear."""

    def guess(self, problem: Problem, *, safe: bool = False) -> Resolution:
        """A `Guess` for one problem. Raises LimitError for a problem that is out of reach."""

    def shared(self, plan: SweepPlan) -> Any:
        """What every tile is given. It depends on nothing but the plan, and can be pickled."""

    def tile(self, plan: SweepPlan, shared: Any, devices: int, platform: str) -> tuple[int, int]:
        """The most points in a tile, and the most of them that differ only in price."""

    def solve(self, job: Job, study: Study, rows: Scenarios, mesh: Mesh) -> dict[str, np.ndarray]:
        """The variables, each of shape (row, column, *dims), on the study's scale."""
