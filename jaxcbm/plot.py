"""The report's pictures. Each function draws on Matplotlib axes, and changes no global setting."""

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
from jaxcbm._postoptimal.surface import surface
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
    """Draw the best cost rate of each strategy, beside replacement by age and running to failure.

    Args:
        study: A `Study`, for its units, its scale and its search, or a bare `Problem`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `study` is neither a study nor a problem.
        LimitError: If the problem lies outside the supported range.

    Example:
        >>> from jaxcbm import plot
        >>> plot.strategies(cbm.example("blade")).get_xlabel()
        'Cost rate (EUR per month)'
    """
    found = _answer(study)
    return draw_options(axes(ax), found.study, found.allowed_rates, found.recommended.key)


def cost_surface(study: Study | Problem, policy: Policy | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the extra cost over interval and threshold, with the region within 1 % and its round numbers.

    Each point has its own best m within the policy's strategy.

    Args:
        study: A `Study`, for its units, its scale and its search, or a bare `Problem`.
        policy: An evenly spaced policy, with its threshold as wear. By default, the best one.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If an argument is invalid, or the policy is not evenly spaced.
        LimitError: If the problem lies outside the supported range.

    Example:
        >>> from jaxcbm import plot
        >>> plot.cost_surface(cbm.example("blade"), cbm.Policy(tau=5.3, d_pm=16, m=5)).get_ylabel()
        'Replace above (cm)'
    """
    around = surface(_study(study), policy or _answer(study).periodic.policy)
    return draw_surface(axes(ax), around, "Policy" if policy else "Best")


def cost_against_m(study: Study | Problem, policy: Policy | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the cost rate for each number of cheap inspections, at the policy's interval and threshold.

    Args:
        study: A `Study`, for its units, its scale and its search, or a bare `Problem`.
        policy: An evenly spaced policy, with its threshold as wear. By default, the best one.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If an argument is invalid, or the policy is not evenly spaced.
        LimitError: If the problem lies outside the supported range.

    Example:
        >>> from jaxcbm import plot
        >>> plot.cost_against_m(cbm.example("blade"), cbm.Policy(tau=5.3, d_pm=16, m=5)).get_ylabel()
        'Cost rate (EUR per month)'
    """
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
    """Draw simulated lives with their readings.

    Args:
        study: A `Study`, for its units, its scale and its search, or a bare `Problem`.
        policy: A policy of the problem, with its threshold as wear. By default, the best one.
        count: How many units to simulate, from 1 to 1,000.
        key: A `jax.random.key`, or a whole number as its seed.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If an argument is invalid.
        LimitError: If a life holds more than 10,000 inspections.

    Example:
        >>> from jaxcbm import plot
        >>> plot.sample_paths(cbm.example("blade"), cbm.Policy(tau=5.3, d_pm=16, m=5)).get_xlabel()
        'Age (months)'
    """
    study, policy = _study(study), policy or _answer(study).best.policy
    lives = paths.sample_paths(study.problem, policy, key=key, count=count)
    return draw_paths(axes(ax), study, policy, lives)


def endings(study: Study | Problem, policy: AnyPolicy | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the chance of each way that a cycle ends.

    Args:
        study: A `Study`, for its units, its scale and its search, or a bare `Problem`.
        policy: A policy of the problem, with its threshold as wear. By default, the best one.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If an argument is invalid.
        LimitError: If the problem lies outside the supported range.

    Example:
        >>> from jaxcbm import plot
        >>> plot.endings(cbm.example("blade"), cbm.Policy(tau=5.3, d_pm=16, m=5)).get_xlabel()
        'Share of units (%)'
    """
    chances = cbm.endings(_study(study).problem, policy or _answer(study).best.policy)
    return draw_endings(axes(ax), chances)


def cost_against_risk(study: Study | Problem, *, ax: Axes | None = None) -> Axes:
    """Draw the least cost rate for each chance of failing in service.

    Args:
        study: A `Study`, for its units, its scale and its search, or a bare `Problem`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `study` is neither a study nor a problem.
        LimitError: If the problem lies outside the supported range.

    Example:
        >>> from jaxcbm import plot
        >>> plot.cost_against_risk(cbm.example("blade")).get_xlabel()
        'Chance that a unit fails in service'
    """
    found = _answer(study)
    curve, best = Details(found).risk_curve, found.recommended
    return draw_risk(axes(ax), found.study, curve, (best.p_cm, best.cost_rate))


def sensitivity(study: Study | Problem, *, ax: Axes | None = None) -> Axes:
    """Draw the per cent change in the best cost rate for 1 % more of an input, for the ten largest.

    Args:
        study: A `Study`, for its units, its scale and its search, or a bare `Problem`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `study` is neither a study nor a problem.
        LimitError: If the problem lies outside the supported range.

    Example:
        >>> from jaxcbm import plot
        >>> plot.sensitivity(cbm.example("blade")).get_xlabel()
        'Change in cost (%)'
    """
    found = _answer(study)
    return draw_sensitivity(axes(ax), found.study, found.sensitivity)


def fitted_band(fit: Fit, *, d_cm: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw each unit's readings against the mean and the 90 % band of the fitted process.

    Args:
        fit: What `jaxcbm.fit` returned.
        d_cm: The level at which a unit fails, on the readings' scale, to draw as a line.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `fit` is not a `Fit`.

    Example:
        >>> from jaxcbm import plot
        >>> fit = cbm.fit([1, 2, 3, 4, 5, 6], [0.4, 1.1, 1.3, 2.2, 2.4, 3.1], exponent=1)
        >>> plot.fitted_band(fit, d_cm=4).get_xlabel()
        'Age'
    """
    if not isinstance(fit, Fit):
        raise InputError(f"fit must be what jaxcbm.fit returns, not {fit!r:.60}")
    return draw_fit(ax, fit, band(fit), Units(), d_cm)


def _study(study: Study | Problem) -> Study:
    if not isinstance(study, Study | Problem):
        raise InputError(f"study must be a Study or a Problem, not {study!r:.60}")
    return study if isinstance(study, Study) else Study(study)


def _answer(study: Study | Problem) -> Answer:
    return answer(dataclasses.replace(_study(study), fit=None))  # no picture shows the fit's uncertainty
