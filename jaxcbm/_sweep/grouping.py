"""The resolution of each row of a surface. Each is a compilation, so rows that need nearly the same share."""

from __future__ import annotations

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxcbm._errors import LimitError
from jaxcbm._state.layouts import SLOWNESS

if TYPE_CHECKING:
    from jaxcbm._model.problem import Problem
    from jaxcbm._state.resolution import Resolution
    from jaxcbm._sweep.plan import SweepPlan
    from jaxcbm._sweep.question import Question

# The sizes of which a group takes the most that any of its rows needs.
_SIZES = ("nodes", "points", "intervals", "times", "steps", "surprise", "anchors")


def _sizes(resolution: Resolution) -> np.ndarray:
    return np.array([getattr(resolution, name) for name in _SIZES])


def _work(layout: str, sizes: np.ndarray) -> np.ndarray:
    """Roughly the time of a row, where the example's is 1."""
    nodes, points, intervals = np.moveaxis(sizes, -1, 0)[:3]
    return SLOWNESS[layout] * nodes * (nodes + points) * intervals / (24 * 120 * 48)


def work(resolution: Resolution) -> float:
    return float(_work(resolution.layout, _sizes(resolution)))


def covers(resolution: Resolution, need: Resolution) -> bool:
    return resolution.layout == need.layout and bool((_sizes(resolution) >= _sizes(need)).all())


def needs_of(question: Question, problems: Problem) -> list[Resolution | LimitError]:
    """What each of a batch of problems needs, or why it is out of reach."""
    leaves, structure = jax.tree.flatten(problems)
    distinct, which = np.unique(np.stack(leaves, axis=1), axis=0, return_inverse=True)
    needs: list[Resolution | LimitError] = []
    for numbers in distinct:
        try:
            needs.append(question.guess(jax.tree.unflatten(structure, list(numbers))))
        except LimitError as error:
            needs.append(error)
    return [needs[index] for index in which]


def merged(rows: Mapping[Resolution, float], compilation: float) -> list[Resolution]:
    """Resolutions that cover all these. Two groups join while that costs less than one `compilation`."""
    resolutions = []
    for layout in SLOWNESS:
        groups = [need for need in rows if need.layout == layout]
        counts = np.array([rows[need] for need in groups], float)
        sizes = np.array([_sizes(need) for need in groups])
        while len(groups) > 1:
            joint, apart = np.maximum(sizes, sizes[:, None]), counts * _work(layout, sizes)
            extra = (counts + counts[:, None]) * _work(layout, joint) - apart - apart[:, None]
            extra[np.tril_indices(len(groups))] = np.inf
            kept, gone = divmod(int(extra.argmin()), len(groups))
            if extra[kept, gone] > compilation:
                break
            pair = groups[kept], groups.pop(gone)
            larger = {name: max(getattr(need, name) for need in pair) for name in _SIZES}
            groups[kept] = dataclasses.replace(pair[0], **larger)
            sizes[kept], counts[kept] = joint[kept, gone], counts[kept] + counts[gone]
            sizes, counts = np.delete(sizes, gone, axis=0), np.delete(counts, gone)
        resolutions += groups
    return sorted(resolutions, key=work)


def resolutions_for(plan: SweepPlan, compilation: float) -> list[Resolution]:
    """The resolutions of a whole sweep, from a sample of its rows. It depends on nothing but the plan."""
    (rows, columns), sample = plan.size(), plan.sample()
    needs = needs_of(plan.question, plan.rows(sample).problem)
    counts = Counter(need for need in needs if not isinstance(need, LimitError))
    weights = {need: count * rows / len(sample) * columns for need, count in counts.items()}
    return merged(weights, compilation)


def grouped(
    needs: Sequence[Resolution | LimitError], resolutions: Sequence[Resolution], compilation: float
) -> dict[Resolution, list[int]]:
    """The rows that run at each resolution: the cheapest of these that will do, or else one more."""
    counts = Counter(need for need in needs if not isinstance(need, LimitError))
    missed = {need: count for need, count in counts.items() if not any(covers(r, need) for r in resolutions)}
    choices = [*resolutions, *merged(missed, compilation)]
    chosen = {need: next(r for r in choices if covers(r, need)) for need in counts}
    groups = defaultdict(list)
    for index, need in enumerate(needs):
        if not isinstance(need, LimitError):
            groups[chosen[need]].append(index)
    return groups
