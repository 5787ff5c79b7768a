"""Making a resolution finer until the error estimate is met: the one loop that every verb uses."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import jax
import numpy as np

from jaxcbm._errors import LimitError
from jaxcbm._model.record import known, on_host
from jaxcbm._numerics.special import is_double
from jaxcbm._runtime.tracing import is_tracing
from jaxcbm._solvers.estimate import tolerance
from jaxcbm._solvers.stages import finer
from jaxcbm._state.resolution import Resolution

if TYPE_CHECKING:
    from jaxcbm._model.record import Real

T = TypeVar("T")

_MOST_REMEMBERED = 1024
_remembered: OrderedDict[Any, Resolution] = OrderedDict()


class Guess(Protocol):
    def __call__(self, *, safe: bool) -> Resolution:
        """The first resolution to try or, if `safe`, the first in a layout that serves every policy."""


def target() -> float:
    """The estimated error that calls which can adapt aim for."""
    return 1e-7 if is_double() else 5e-5


class Refinement:
    """Which resolution to try next, given the errors so far. `trial` is None when there is none left.

    Where a layout that may stall is given up, the safe guess takes over.
    """

    def __init__(self, guess: Guess, first: Resolution | None = None) -> None:
        self.trial: Resolution | None = first or guess(safe=False)
        self._guess, self._least, self._setbacks = guess, np.nan, 0

    def tried(self, resolution: Resolution, error: float) -> None:
        """Take note that this resolution missed the target."""
        self._setbacks += not (error < self._least / 2 or np.isnan(self._least))
        self._least = np.fmin(self._least, error)
        self.trial = finer(resolution, self._setbacks)
        if self.trial is None and resolution.may_stall:
            self.trial, self._least, self._setbacks = self._guess(safe=True), np.nan, 0


def can_adapt() -> bool:
    """Whether the result of a computation can be seen, which under `jit` it cannot."""
    return not is_tracing() or known(jax.lax.neg(1.0)) is not None


def _fingerprint(subject: Any) -> Any:
    if subject is None or (host := on_host(subject[1:])) is None:
        return None
    leaves, structure = jax.tree.flatten(host)
    return subject[0], structure, is_double(), tuple(leaf.tobytes() for leaf in leaves)


def adapt(
    run: Callable[[Resolution], tuple[T, Real]],
    guess: Guess,
    *,
    subject: tuple[Any, ...] | None = None,
    aim: float | None = None,
) -> tuple[T, Resolution]:
    """Run at finer and finer resolutions until the error that `run` returns is met, or cannot be seen.

    Args:
        subject: A hashable name, and then all the numbers that `run` depends on. The same subject starts from
            what worked before. Another never does, so no result depends on the calls before it.
        aim: The error that is good enough, if it is not the usual target.
    """
    first, best = guess(safe=not can_adapt()), None
    key = first, _fingerprint(subject)
    refinement = Refinement(guess, _remembered.get(key, first))
    while (trial := refinement.trial) is not None:
        result, errors = run(trial)
        seen = known(errors)
        error = 0.0 if seen is None else float(np.nan_to_num(seen.max(), nan=np.inf, posinf=np.inf))
        if best is None or error <= best[0]:
            best = error, result, trial
        if error <= (aim or target()):
            break
        refinement.tried(trial, error)
    assert best is not None
    error, result, resolution = best
    if error > (limit := max(tolerance(resolution), aim or 0)):
        advice = "it lies outside the supported range" if is_double() else "try float64 (jax_enable_x64)"
        raise LimitError(
            f"the finest quadrature leaves an error of {error:.1e}, above the limit of {limit:.0e}: {advice}"
        )
    if resolution != first and key[1] is not None:
        _remembered[key] = resolution
        if len(_remembered) > _MOST_REMEMBERED:
            _remembered.popitem(last=False)
    return result, resolution
