"""Which of a sweep's scenarios are solved on tables, and the tables that its tiles share."""

from __future__ import annotations

import math
import threading
import uuid
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcbm._errors import LimitError
from jaxcbm._optimize.batch.screening import Screen
from jaxcbm._runtime.tracing import take
from jaxcbm._table.boxes import MOST_NODES, Box, boxes_for, coordinates
from jaxcbm._table.memory import Memory
from jaxcbm._table.table import Key, Table, nodes_of, resolution_for

if TYPE_CHECKING:
    from jax.sharding import Mesh

    from jaxcbm._sweep.plan import SweepPlan

# Work is counted in the scenarios that `optimize` solves in the same time. A table takes so many to compile,
# and so many for each node of its box. Where thresholds share nothing, it takes several times that.
_COMPILING, _EACH_NODE, _UNSHARED = 48, 6, 4
# For each node, a panel takes so many, and so many more for each inspection that a unit can see.
_EACH_PANEL, _EACH_INSPECTION = 0.15, 0.008
# Each finer rule takes so many times as long.
_FINER = 2.0
# A panel that takes no more than this is made even for one scenario, which spares compiling `optimize`.
_CHEAP_PANEL = 48
# With more values of m than this to search, a coarse row would not fit in the cache.
_MOST_COUNTS = 256
_ROWS_AT_ONCE = 2**18


class Tables:
    """The `boxes` that are worth a table, each with its number of scenarios. Each process makes its own."""

    def __init__(self, boxes: list[tuple[Box, int]], how: tuple[str, bool, Any], name: str = "") -> None:
        self.boxes, self._how, self._name = boxes, how, name or uuid.uuid4().hex
        self._memory, self._lock = Memory(), threading.Lock()
        self._screens: dict[tuple[Box, Mesh], Screen] = {}

    @classmethod
    def of(cls, plan: SweepPlan, method: str, confirm: bool, m: np.ndarray | None) -> Tables:
        """They depend on nothing but the plan. `m` lists the switches that SB may have."""
        rows, columns = plan.size()
        like = take(plan.rows(np.arange(1)).problem, 0)

        def price(box: Box) -> float:
            if (nodes := math.prod(nodes_of(box))) > MOST_NODES:
                return math.inf
            try:
                shares = resolution_for(box, method, confirm, 1, False).shares_tables
            except (LimitError, NotImplementedError):  # a user's process may have no `from_moments`
                return math.inf
            return (_COMPILING + _EACH_NODE * nodes * (1 if shares else _UNSHARED)) / columns

        is_tabled = like.repair is None and (m is None or len(m) <= _MOST_COUNTS)
        if rows * columns <= _COMPILING or not is_tabled:
            return cls([], (method, confirm, m))
        runs = (np.arange(first, min(first + _ROWS_AT_ONCE, rows)) for first in range(0, rows, _ROWS_AT_ONCE))
        at = np.concatenate([coordinates(plan.rows(run).problem) for run in runs])
        return cls(
            [(box, count * columns) for box, count in boxes_for(like, at, price)], (method, confirm, m)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self._name, self.boxes, self._how)

    def screen(self, box: Box, mesh: Mesh) -> Screen:
        method, confirm, m = self._how
        with self._lock:
            if (box, mesh) not in self._screens:
                self._screens[box, mesh] = Screen(Table(box, method, confirm, mesh, self._memory), m)
            return self._screens[box, mesh]


def is_worth(table: Table, share: float, key: Key, asking: int) -> bool:
    """Whether a panel saves time, if so many ask for it in a tile with this share of the box's scenarios."""
    inspections = table.greatest_age * math.exp(-float(table.rectangle(key).low[0]) - table.width / 2)
    work = (1 + math.prod(table.counts(key))) * (_EACH_PANEL + _EACH_INSPECTION * inspections)
    work *= _FINER ** key.depths[3]
    return work <= _CHEAP_PANEL + asking / share


_latest: dict[str, Tables] = {}
_receiving = threading.Lock()


def _received(name: str, boxes: list[tuple[Box, int]], how: tuple[str, bool, Any]) -> Tables:
    """A worker gets a copy with each tile, and keeps the tables of the latest sweeps."""
    with _receiving:
        _latest[name] = _latest.pop(name) if name in _latest else Tables(boxes, how, name)
        while len(_latest) > 2:
            del _latest[next(iter(_latest))]
        return _latest[name]
