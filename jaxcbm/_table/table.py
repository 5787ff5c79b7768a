"""The table of one box. Each part is made when it is first asked for, and is the same whenever that is."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcbm._analysis.arguments import as_floats
from jaxcbm._errors import LimitError
from jaxcbm._model.policy import Policy
from jaxcbm._runtime.tracing import take
from jaxcbm._solvers.choice import guess, open_ended
from jaxcbm._solvers.paces import greatest_age, sharpness
from jaxcbm._solvers.refinement import target
from jaxcbm._solvers.sizes import usual_cutoff
from jaxcbm._solvers.stages import finer
from jaxcbm._table.boxes import MOST_NODES, Box
from jaxcbm._table.panels import NODES, Panel, Rectangle
from jaxcbm._table.rows import COUNTS, DOWNTIME, LEFT, LENGTH, UNSEEN, Engine, Rows

if TYPE_CHECKING:
    from jax.sharding import Mesh
    from jaxtyping import Float, Int

    from jaxcbm._model.problem import Problem
    from jaxcbm._state.resolution import Resolution
    from jaxcbm._table.memory import Memory

# A panel's width in log tau: so many standard deviations of the life, up to a limit.
_DEVIATIONS, _WIDEST = 7.0, 1.4
# The panels' edges along d_pm / d_cm. Totals have kinks at 0 and 1, and most optima lie between the others.
_EDGES = 0.0, 0.5, 0.965, 1.0
# The outermost edges lie so many deviations of the noise further out, even if there is next to none.
_DECISIVE, _LEAST_NOISE = 7.5, 0.003
# Wear that is steadier than this has its panels halved along d_pm from the start.
_STEADY = 64.0
# How often a panel may be halved along log tau and d_pm, get more nodes in the box, and get another rule.
_MOST_DEPTHS = 4, 7, 1, 3
_MORE_NODES, _FEW_NODES = 1.3, 16
# The rules are sized for intervals of up to so many lives, since some optima never inspect.
_LONGEST = 3.0
# The box's share of a cost rate's error in a panel, and its error on the grid of the coarse search.
_BOX_SHARE, COARSE_ERROR = 1 / 6, 3e-4
# The nodes of the box that are made in one go, which bounds the memory beside that of the result.
_NODES_AT_ONCE = 16
# A panel holds one run of values of m. The first has SA's and the least, and the second climbs from there
# by so much at each rung, so that a walk can go far on two panels. The others have every whole number.
_RUNG, CONSECUTIVE = 1.09, COUNTS - 2
LADDER = (*range(1, CONSECUTIVE), *(round(CONSECUTIVE * _RUNG**rung) for rung in range(COUNTS + 1)))


class Key(NamedTuple):
    """Which panel is meant: its number along each axis, its `depths`, and its run of values of m."""

    along: int
    across: int
    depths: tuple[int, ...]
    run: int


def nodes_of(box: Box) -> tuple[int, ...]:
    return box.counts(_BOX_SHARE * target())


def is_small(box: Box) -> bool:
    """Whether its panels take less time to make than their programs take to compile."""
    return math.prod(nodes_of(box)) <= _FEW_NODES


def resolution_for(box: Box, method: str, confirm: bool, shortest: float, safe: bool) -> Resolution:
    """The first resolution to try for a box's usual intervals, and for one of so many lives."""
    life = (corners := box.corners()).nominal_life
    like = Policy(np.min(life), 0, 1, confirm=True) if confirm else None
    how = {"safe": safe or method != "exact", "padded": is_small(box)}
    return open_ended(guess(corners, min(shortest, 0.1) * life, _LONGEST * life, like, **how))


class Table:
    """Its panels tile the plane of points. `depths` say how much finer than the first a panel is."""

    def __init__(self, box: Box, method: str, confirm: bool, mesh: Mesh, memory: Memory) -> None:
        self.box, self.method, self.confirm, self.mesh, self._memory = box, method, confirm, mesh, memory
        self.corners = corners = box.corners()
        self.usual = Engine(resolution_for(box, method, confirm, 1, False), method, confirm)
        self.width = min(_DEVIATIONS / float(np.max(sharpness(corners))), _WIDEST)
        self.greatest_age = float(np.max(greatest_age(corners, self.usual.resolution.surprise)))
        self.edges = np.array([-_reach(corners), *_EDGES, 1 + _reach(corners)])
        halvings = max(math.ceil(math.log(np.max(corners.steadiness) / _STEADY, 4)), 0)
        self.first_depths = np.array([0, halvings, 0, 0])
        self._engines: dict[tuple[int, ...], Engine | None] = {}
        self._searched = self._rows(_lower_order(self.usual), box.nodes(box.counts(COARSE_ERROR)))

    def prepare(self) -> None:
        """Start compiling the programs that make the usual parts."""
        for engine in (_lower_order(self.usual), self.usual):
            Rows(engine, self.corners, self.mesh).prepare(NODES[1])

    def _rows(self, engine: Engine, problems: Problem) -> list[Rows]:
        """Those of each version: with interest, of the present values and then of the plain totals."""
        plain = [] if problems.interest is None else [problems.replace(interest=0 * problems.interest)]
        return [Rows(engine, version, self.mesh) for version in (problems, *plain)]

    def _versions(self, engine: Engine, problems: Problem, *axes: np.ndarray) -> np.ndarray:
        """The rows, with the axes (m, problem, version, total, tau, d_pm)."""
        return np.stack([rows(*axes) for rows in self._rows(engine, problems)]).transpose(5, 1, 0, 3, 2, 4)

    def coarse(self, intervals: Any, d_pm: Any, m: Any) -> Float[np.ndarray, "tau node version total d_pm m"]:
        """Some rows of a search's grid, by the lower-order rule and on fewer nodes of the box."""

        def make() -> tuple[np.ndarray]:
            found = [rows.for_search(intervals, d_pm, m) for rows in self._searched]
            return (np.stack(found).transpose(2, 1, 0, 3, 4, 5),)

        return self._memory.get((self.box, intervals.tobytes(), m.tobytes()), make)[0]

    def mean_lives(self, longest: float, d_pm: Any) -> Float[np.ndarray, " node"]:
        """At the nodes of `coarse`: the time in service of a unit that fails before this first inspection."""
        totals = self.coarse(np.array([longest]), d_pm, np.zeros((1, 1)))[0, :, -1, :, 0, 0]
        return totals[:, LENGTH] - (totals[:, DOWNTIME] if self.corners.hidden_failures else 0)

    def within_reach(self, points: np.ndarray) -> np.ndarray:
        """The like of these points among the panels. Further out, a threshold makes no difference."""
        return np.clip(points, [-np.inf, self.edges[0]], [np.inf, self.edges[-1]])

    def locate(self, points: np.ndarray, m: np.ndarray, depths: np.ndarray) -> Int[np.ndarray, "point 8"]:
        """For each point, the fields of its panel's `Key`, and the place of its m in that panel."""
        along = np.floor(points[:, 0] / self.width * 2.0 ** depths[:, 0])
        across = np.interp(points[:, 1], self.edges, np.arange(len(self.edges)))
        across = np.minimum(
            np.floor(across * 2.0 ** depths[:, 1]), (len(self.edges) - 1) * 2.0 ** depths[:, 1] - 1
        )
        rung = np.searchsorted(LADDER, m)
        place = np.where(np.take(LADDER, rung, mode="clip") == m, rung + 2, m + 1 + COUNTS * (m > 0))
        # SA stands for any switch that no unit reaches.
        place = np.where(m < self._unreached(along, depths[:, 0]), place, 0)
        return np.column_stack([along, across, depths, *np.divmod(place, COUNTS)]).astype(int)

    def _unreached(self, along: Any, depth: Any) -> Any:
        return np.ceil(self.greatest_age * np.exp(-along * self.width / 2.0**depth))

    def rectangle(self, key: Key) -> Rectangle:
        along, across = (
            (np.arange(2) + at) / 2**depth for at, depth in zip(key[:2], key.depths, strict=False)
        )
        return Rectangle(
            *np.stack([along * self.width, np.interp(across, range(len(self.edges)), self.edges)], 1)
        )

    def counts(self, key: Key) -> tuple[int, ...]:
        return tuple(math.ceil(count * _MORE_NODES ** key.depths[2]) for count in nodes_of(self.box))

    def engine(self, key: Key) -> Engine | None:
        """The rule of a panel, or None if there can be no such panel."""
        is_too_deep = np.any(key.depths > self.first_depths + _MOST_DEPTHS)
        if is_too_deep or math.prod(self.counts(key)) > 2 * MOST_NODES:
            return None
        if (known := (key.along >> key.depths[0], key.depths[3])) not in self._engines:
            rules = self.engines(shortest=math.exp(known[0] * self.width))
            self._engines[known] = next(itertools.islice(rules, known[1], None), None)
        return self._engines[known]

    def engines(self, shortest: float = 1) -> Iterator[Engine]:
        """The rules to try in turn. One that may stall gets no second try if a sure one is about as quick."""
        how = self.method, self.confirm
        with contextlib.suppress(LimitError):
            first, sure = (resolution_for(self.box, *how, shortest, safe) for safe in (False, True))
            rules = [first, None if first.may_stall and sure.shares_tables else finer(first, 0)]
            rules += [sure, finer(sure, 0)] if first.may_stall else [rules[1] and finer(rules[1], 0)]
            yield from (Engine(open_ended(rule), *how) for rule in rules if rule)

    def make(self, keys: Iterable[Key]) -> None:
        """Make those of these panels that no other thread is at."""
        for key in keys:
            self._memory.get((self.box, key), partial(self._made, key), wait=False)

    def panel(self, key: Key, place: int) -> Panel:
        totals, gaps = self._memory.get((self.box, key), partial(self._made, key))
        return Panel(as_floats(self.rectangle(key)), totals[place], gaps[place])

    def _made(self, key: Key) -> tuple[np.ndarray, np.ndarray]:
        engine, nodes = self.engine(key), self.box.nodes(counts := self.counts(key))
        assert engine is not None
        in_order = [np.inf, 0, *LADDER, *range(COUNTS - 1, key.run * COUNTS - 1)]
        m = np.array(in_order[key.run * COUNTS : (key.run + 1) * COUNTS])
        is_held = (m < self._unreached(key.along, key.depths[0])) | (m == np.inf)
        axes = *self.rectangle(key).nodes(), m[None, is_held]
        totals = None
        for first in range(0, math.prod(counts), _NODES_AT_ONCE):
            part = self._versions(engine, take(nodes, some := slice(first, first + _NODES_AT_ONCE)), *axes)
            if totals is None:
                totals = np.empty((len(part), math.prod(counts), *part[0, 0, :, :LEFT].shape), part.dtype)
            totals[:, some] = part[:, :, :, :LEFT]
        assert totals is not None
        fine = self._versions(engine, self.corners, *axes) if counts else part
        gaps = abs(fine - self._versions(_lower_order(engine), self.corners, *axes))
        gaps[:, :, :, LEFT] = fine[:, :, :, LEFT]
        return totals, np.ascontiguousarray(gaps[:, :, :, :UNSEEN])


def _lower_order(engine: Engine) -> Engine:
    return engine._replace(resolution=engine.resolution.lower_order())


def _reach(problems: Problem) -> float:
    """How far outside 0 to 1 a threshold over d_cm must lie, for every reading to be on one side of it."""
    noise = problems.noise
    growth, bias = (0 if value is None else value for value in (noise.growth, noise.bias))
    fall = problems.process.fall(problems.steadiness, usual_cutoff())
    return float(np.max(_DECISIVE * (noise.sigma + growth + _LEAST_NOISE) + abs(bias) + fall))
