"""Fitting several processes to the same readings, and checking the best."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jaxcbm._errors import InputError
from jaxcbm._inference.checks import evidence_of
from jaxcbm._inference.conditions import Design
from jaxcbm._inference.coordinates import Coordinates
from jaxcbm._inference.histories import Histories
from jaxcbm._inference.maximum import as_refusals, maximum_likelihood
from jaxcbm._inference.objective import Objective
from jaxcbm._inference.result import Fit
from jaxcbm._inference.selection import Request, Selection
from jaxcbm._model.process import Process
from jaxcbm._numerics.devices import in_float64


class Ranking(NamedTuple):
    """Each process's best fit, lowest AIC first; their other fits; and why any process has none."""

    fits: list[Fit]
    others: list[Fit]
    refusals: dict[str, InputError]

    def checked(self, d_cm: float | None) -> Fit:
        """The best fit, with what the checks of its model find among its notes."""
        best = self.fits[0]
        # A study has one start, so its rivals must agree on whether that is the nominal one.
        fits = [
            fit for fit in (*self.fits, *self.others) if fit.histories.is_nominal == best.histories.is_nominal
        ]
        evidence = evidence_of(fits, d_cm)
        notes = (*best.notes, *evidence.findings(best.start, d_cm))
        return dataclasses.replace(best, evidence=evidence, notes=notes)


def rank(
    histories: Histories,
    design: Design,
    kinds: list[type[Process]],
    request: Request,
    announce: Callable[[str], None] = lambda task: None,
) -> Ranking:
    """Fit each process, in float64 whatever JAX's setting. If none can be, the first reason is raised."""
    if request.spread is None and not request.ranks_spread and histories.units < 2:
        raise InputError("one unit cannot show how units differ; give `spread` as a number")
    fits, others, refusals = list[Fit](), list[Fit](), {}
    searches: dict[type[Process] | None, Selection] = {}
    with in_float64():
        with as_refusals():
            objective = Objective(Coordinates(histories, design))
        for count, kind in enumerate(kinds, 1):
            guide = kind if request.sigma == 0 and _is_quick(histories, kind) else None
            if guide not in searches:
                searches[guide] = Selection(objective, request, guide)

            def progress(
                task: str, title: str = f"Fitting {kind.kind} wear ({count} of {len(kinds)})"
            ) -> None:
                announce(f"{title}: {task}")

            to_beat = max((fit.log_likelihood for fit in fits), default=-float("inf"))
            try:
                best, *rest = maximum_likelihood(searches[guide], kind, progress, to_beat)
            except InputError as error:
                refusals[kind.kind] = error
                continue
            fits.append(best)
            others += rest
    if not fits:
        raise refusals[kinds[0].kind]
    return Ranking(sorted(fits, key=lambda fit: fit.aic), others, refusals)


def _is_quick(histories: Histories, kind: type[Process]) -> bool:
    """Whether, without noise, the process's own likelihood is as quick as the Gaussian one."""
    all_rise = histories.increment[~histories.free].min() > 0 and not histories.rounding
    is_ordinary = not (histories.is_nominal or len(histories.limits.age))
    return kind.monotone and is_ordinary and all_rise
