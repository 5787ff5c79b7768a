"""The points of a sweep, and how they are cut into tiles."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.record import FINITE, Constraint, as_vector, known, require
from jaxcbm._numerics.special import is_double
from jaxcbm._runtime.tracing import take
from jaxcbm._sweep.question import Question, Scenarios

if TYPE_CHECKING:
    from jaxcbm._model.study import Study

MOST_SCENARIOS = 10**7
MOST_VALUES = 10**11
SCENARIO = "scenario"
_SAMPLE = 2048

Shape = tuple[int, ...]
Region = dict[str, slice]


@dataclasses.dataclass(frozen=True)
class SweepPlan:
    """A question, and the Cartesian product of points at which it is asked.

    Attributes:
        axes: The labels along each dimension of the product.
        numbers: For each axis, the study's numbers (or "tau") that change along it, with their values.
    """

    study: Study
    question: Question
    axes: dict[str, np.ndarray]
    numbers: dict[str, dict[str, np.ndarray]]

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.axes.values()))

    @property
    def labels(self) -> dict[str, np.ndarray]:
        return {**self.axes, **self.question.labels()}

    @property
    def coordinates(self) -> dict[str, tuple[str, np.ndarray]]:
        """The labels, and the numbers of listed scenarios, each with its dimension."""
        listed = {name: (SCENARIO, values) for name, values in self.numbers.get(SCENARIO, {}).items()}
        return {name: (name, labels) for name, labels in self.labels.items()} | listed

    @property
    def doubts(self) -> tuple[str, ...]:
        """Those of the study, for the point at which a unit wears the most before it fails."""
        moved = {
            name: values.reshape(-1, *[1] * place)
            for place, numbers in enumerate(self.numbers.values())
            for name, values in numbers.items()
            if name in ("start", "d_cm")
        }
        return self.study.replace(moved).doubts

    def dims(self, variable: str) -> tuple[str, ...]:
        own = self.question.variables()[variable].dims
        return (*own, *self.axes) if own == ("strategy",) else (*self.axes, *own)

    def shape_of(self, variable: str) -> Shape:
        return tuple(len(self.labels[dim]) for dim in self.dims(variable))

    def dtype(self, variable: str) -> np.dtype:
        name = self.question.variables()[variable].dtype
        return np.dtype(name if name != "float" else "float64" if is_double() else "float32")

    @property
    def nbytes(self) -> int:
        """The size of the result."""
        return sum(math.prod(self.shape_of(v)) * self.dtype(v).itemsize for v in self.question.variables())

    def _split(self) -> tuple[list[str], list[str]]:
        """The axes that need a quadrature of their own, and those along which only prices change."""
        prices = [axis for axis in self.axes if all(n.startswith("costs.") for n in self.numbers[axis])]
        return [axis for axis in self.axes if axis not in prices], prices

    def size(self) -> tuple[int, int]:
        """How many rows and columns there are."""
        rows, columns = (math.prod(len(self.axes[axis]) for axis in axes) for axes in self._split())
        return rows, columns

    def rows(self, index: np.ndarray) -> Scenarios:
        """These rows, with all their columns."""
        columns = self.size()[1]
        values: dict[str, np.ndarray] = {}
        for axes, flat in zip(self._split(), (index[:, None], np.arange(columns)[None]), strict=True):
            _, *places = np.unravel_index(flat.ravel(), (1, *(len(self.axes[axis]) for axis in axes)))
            for axis, place in zip(axes, places, strict=True):
                values |= {name: x[place].reshape(flat.shape) for name, x in self.numbers[axis].items()}
        tau, levels = values.pop("tau", None), self.question.thresholds()
        study = self.study.replace(values)

        def spread(leaf: Any) -> np.ndarray:
            return np.broadcast_to(np.asarray(leaf, float), (len(index), columns))

        problem, start, tau = jax.tree.map(lambda leaf: spread(leaf)[:, 0], (study.problem, study.start, tau))
        d_pm = None if levels is None else study.sign * (levels - start[:, None])
        return Scenarios(problem, jax.tree.map(spread, study.problem.costs), start, d_pm, tau)

    def sample(self) -> np.ndarray:
        """Some of the rows, which are always the same."""
        rows = self.size()[0]
        return np.arange(rows) if rows <= _SAMPLE else np.random.default_rng(0).integers(rows, size=_SAMPLE)

    def require_reach(self) -> None:
        """Raise the first row's LimitError if the whole sample lies outside the supported range."""
        problems, faults = self.rows(sample := self.sample()).problem, []
        for index in range(len(sample)):
            try:
                self.question.guess(take(problems, index))
                return
            except LimitError as fault:
                faults.append(fault)
        raise faults[0]

    def arranged(self, variable: str, values: np.ndarray) -> np.ndarray:
        """An array of shape (row, column, …) along the variable's dimensions."""
        have = [*itertools.chain(*self._split()), *self.question.variables()[variable].dims]
        values = values.reshape([len(self.labels[dim]) for dim in have])
        order = [have.index(dim) for dim in self.dims(variable)]
        return values.transpose(order).astype(self.dtype(variable), copy=False)

    def tile_shape(self, shared: Any, devices: int, platform: str) -> Shape:
        """Tiles reach first along the prices, which share work, and then along the last axes."""
        points, columns = self.question.tile(self, shared, devices, platform)
        sides: dict[str, int] = {}
        for axes, most in zip(reversed(self._split()), (columns, points), strict=True):
            for axis in reversed(axes):
                length, room = len(self.axes[axis]), max(most // math.prod(sides.values()), 1)
                sides[axis] = room if length > 8 * room else math.ceil(length / math.ceil(length / room))
        return tuple(sides[axis] for axis in self.axes)

    def regions(self, tile: Shape) -> Iterator[Region]:
        """Where each tile lies."""
        cuts = [
            [slice(start, min(start + side, length)) for start in range(0, length, side)]
            for length, side in zip(self.shape, tile, strict=True)
        ]
        return (dict(zip(self.axes, parts, strict=True)) for parts in itertools.product(*cuts))

    def part(self, region: Region) -> SweepPlan:
        """The plan of one tile."""
        axes = {axis: self.axes[axis][cut] for axis, cut in region.items()}
        numbers = {a: {name: x[cut] for name, x in self.numbers[a].items()} for a, cut in region.items()}
        return dataclasses.replace(self, axes=axes, numbers=numbers)

    def place(self, variable: str, region: Region) -> tuple[slice, ...]:
        """The index of a tile in a variable's array."""
        return tuple(region.get(dim, slice(None)) for dim in self.dims(variable))


def points_in(region: Region) -> int:
    return math.prod(cut.stop - cut.start for cut in region.values())


def numbers_of(name: str, values: Any, constraint: Constraint = FINITE) -> np.ndarray:
    vector = known(as_vector(name, values))
    if vector is None:
        raise InputError(f"{name} is traced: call sweep outside jit and vmap")
    require(name, vector, constraint)
    return vector


def axis_of(name: str, values: Any, constraint: Constraint = FINITE) -> np.ndarray:
    """Values that can label an axis."""
    distinct, counts = np.unique(vector := numbers_of(name, values, constraint), return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{name} holds {distinct[counts.argmax()]:.12g} more than once")
    return vector


def _require_names(vary: Any) -> None:
    if not isinstance(vary, Mapping):
        raise InputError(f'vary must map names to values, as in {{"noise.sigma": [1, 2]}}, not {vary!r}')
    if unused := [name for name in vary if str(name).startswith("gauges.")]:
        raise InputError(f"{unused[0]} would change nothing: a sweep's policies use no further gauges")


def _paired(vary: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The columns of a list of scenarios."""
    columns = {name: numbers_of(name, values) for name, values in vary.items()}
    if len({len(values) for values in columns.values()}) != 1:
        lengths = ", ".join(f"{name} has {len(values):,}" for name, values in columns.items())
        raise InputError(f"paired values must be equally many, but {lengths or 'vary names none'}")
    return columns


def plan_of(
    study: Study, question: Question, vary: Mapping[str, Any], paired: bool, tau: np.ndarray | None = None
) -> SweepPlan:
    """The checked plan of these values, `paired` or in every combination. A surface adds its intervals."""
    _require_names(vary)
    if paired:
        numbers = {SCENARIO: _paired(vary)}
        axes = {SCENARIO: np.arange(len(next(iter(numbers[SCENARIO].values()))))}
    else:
        axes = {name: axis_of(name, values) for name, values in vary.items()}
        numbers = {name: {name: values} for name, values in axes.items()}
    if (scenarios := math.prod(map(len, axes.values()))) > MOST_SCENARIOS:
        raise LimitError(f"the sweep has {scenarios:,} scenarios, and the limit is {MOST_SCENARIOS:,}")
    study.replace(numbers[SCENARIO] if paired else dict(zip(axes, np.ix_(*axes.values()), strict=True)))
    if tau is not None:
        axes["tau"], numbers["tau"] = tau, {"tau": tau}
    plan = SweepPlan(study, question, axes, numbers)
    if (size := math.prod(plan.shape_of("cost_rate"))) > MOST_VALUES:
        raise LimitError(f"the sweep has {size:,} policies, and the limit is {MOST_VALUES:,}")
    plan.require_reach()
    return plan
