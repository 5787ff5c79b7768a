"""What a sweep needs of the question that it asks at every point."""

from __future__ import annotations

import enum
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import jax

from jaxcbm._numerics.devices import USUAL_ELEMENTS, elements_at_once

if TYPE_CHECKING:
    import numpy as np
    from jaxtyping import Array, Float

    from jaxcbm._model.problem import Costs, Problem
    from jaxcbm._model.record import Real
    from jaxcbm._model.study import Study
    from jaxcbm._state.resolution import Resolution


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

    def fitted(self, platform: str, scenarios: int) -> int:
        """An accelerator's follows the memory of the device in use, and at most doubles a few scenarios."""
        if platform == "cpu":
            return self.cpu
        room = max(self.accelerator * elements_at_once() // USUAL_ELEMENTS, 1)
        return min(room, 2 ** (scenarios - 1).bit_length())


class Question(Protocol):
    """A pytree, so that its numbers can change without a new compilation."""

    kind: ClassVar[str]

    @property
    def method(self) -> str: ...

    @property
    def one_by_one(self) -> bool:
        """Whether `compute` is called plainly, and is not compiled as a whole."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of what `compute` gives for one row and one column."""

    @property
    def rows_per_compilation(self) -> float:
        """How many rows of the example take as long to run as the question takes to compile."""

    def suited_to(self, points: int, platform: str) -> Question:
        """The same question, as it is best asked at so many points on this kind of device."""

    def labels(self) -> dict[str, np.ndarray]:
        """The question's own dimensions."""

    def variables(self) -> dict[str, Variable]: ...

    def thresholds(self) -> Real | None:
        """The levels that `Scenarios.d_pm` holds as wear."""

    def tile(self, columns: int, devices: int, platform: str) -> tuple[int, int]:
        """The most points in a tile, and the most of them that differ only in price."""

    def chunk(self, rows: int, columns: int, platform: str) -> tuple[int, int]:
        """The rows and columns that a device takes at once, when it has this many in a tile."""

    def guess(self, problem: Problem, *, safe: bool = False) -> Resolution:
        """A `Guess` for one problem. Raises LimitError for a problem that is out of reach."""

    def compute(
        self, rows: Scenarios, resolution: Resolution
    ) -> tuple[Float[Array, "row column *shape"], Float[Array, "row column"]]:
        """A chunk's numbers, and their errors. This is what is compiled."""

    def conclude(
        self, study: Study, rows: Scenarios, numbers: np.ndarray, reached: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The variables, each of shape (row, column, *dims), on the study's scale."""
