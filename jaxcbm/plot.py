"""The report's pictures. Each function draws on `ax`, or on a new figure, and returns the axes.

A `study` is a `Study`, for its units and scale, or a bare `Problem`. A `policy` is one of the problem,
as `optimize` returns it; without one, the best within the study's `search` is found first.
"""

import dataclasses
from typing import Any

from matplotlib.axes import Axes

import jaxcbm as cbm
from jaxcbm._analysis import paths
from jaxcbm._errors import InputError
from jaxcbm._inference.band import band
from jaxcbm._inference.result import Fit
from jaxcbm._model.policy import AnyPolicy, Policy
from jaxcbm._model.problem import Problem
from jaxcbm._model.study import Study, Units
from jaxcbm._optimize.surface import surface
from jaxcbm._present.answer import Answer, answer
from jaxcbm._present.details import Details
from jaxcbm._present.plots.bars import draw_endings, draw_options, draw_sensitivity
from jaxcbm._present.plots.fit import draw_fit
from jaxcbm._present.plots.paths import draw_paths
from jaxcbm._present.plots.risk import draw_risk
from jaxcbm._present.plots.style import axes
from jaxcbm._present.plots.surface import draw_against_m, draw_surface

__all__ = [
    "cost_against_m",
    "cost_against_risk",
    "cost_surface",
    "endings",
    "fitted_band",
    "sample_paths",
    "sensitivity",
    "strategies",
]


def strategies(study: Study | Problem, *, ax: Axes | None = None) -> Axes:
    """The best cost rate of each strategy, beside replacement by age and running to failure."""
    found = _answer(study)
    return draw_options(axes(ax), found.study, found.allowed_rates, found.recommended.key)


def cost_surface(study: Study | Problem, policy: Policy | None = None, *, ax: Axes | None = None) -> Axes:
    """The extra cost over interval and threshold, with the region within 1 % and its best round numbers.

    Each point has its own best m within the policy's strategy.
    """
    around = surface(_study(study), policy or _answer(study).periodic.policy)
    return draw_surface(axes(ax), around, "Policy" if policy else "Best")


def cost_against_m(study: Study | Problem, policy: Policy | None = None, *, ax: Axes | None = None) -> Axes:
    """The cost rate for each number of cheap inspections, at the policy's interval and threshold."""
    around = surface(_study(study), policy or _answer(study).periodic.policy)
    return draw_against_m(axes(ax), around, "Policy" if policy else "Best")


def sample_paths(
    study: Study | Problem,
    policy: AnyPolicy | None = None,
    *,
    count: int = 8,
    key: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """Simulated lives with their readings. `key` is a `jax.random.key`, or a seed."""
    study, policy = _study(study), policy or _answer(study).best.policy
    lives = paths.sample_paths(study.problem, policy, key=key, count=count)
    return draw_paths(axes(ax), study, policy, lives)


def endings(study: Study | Problem, policy: AnyPolicy | None = None, *, ax: Axes | None = None) -> Axes:
    """The chance of each way that a cycle ends."""
    chances = cbm.endings(_study(study).problem, policy or _answer(study).best.policy)
    return draw_endings(axes(ax), chances)


def cost_against_risk(study: Study | Problem, *, ax: Axes | None = None) -> Axes:
    """The least cost rate for each chance of failing in service."""
    found = _answer(study)
    curve, best = Details(found).risk_curve, found.recommended
    return draw_risk(axes(ax), found.study, curve, (best.p_cm, best.cost_rate))


def sensitivity(study: Study | Problem, *, ax: Axes | None = None) -> Axes:
    """The per cent change in the best cost rate when an input rises by 1 %, for the ten that matter most."""
    found = _answer(study)
    return draw_sensitivity(axes(ax), found.study, found.sensitivity)


def fitted_band(fit: Fit, *, d_cm: float | None = None, ax: Axes | None = None) -> Axes:
    """Each unit's readings against the mean and the 90 % band of the fitted process."""
    return draw_fit(ax, fit, band(fit), Units(), d_cm)


def _study(study: Study | Problem) -> Study:
    if not isinstance(study, Study | Problem):
        raise InputError(f"study must be a Study or a Problem, not {study!r:.60}")
    return study if isinstance(study, Study) else Study(study)


def _answer(study: Study | Problem) -> Answer:
    return answer(dataclasses.replace(_study(study), fit=None))  # no picture shows the fit's uncertainty
