"""The cost around a policy: over the interval and the threshold, and over the number of cheap inspections."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator

from jaxcbm._postoptimal.surface import NEAR, Surface
from jaxcbm._present.plots.style import BLUE, GREY, INK, STAR, legend, plain_ticks, titled
from jaxcbm._present.wording import Wording, figure

_BANDS = [100 * NEAR, 2, 5, 10, 20, 50]  # per cent of extra cost
_GOLD = "#f9d976"


def draw_surface(ax: Axes, surface: Surface, name: str = "Best") -> Axes:
    study, policy = surface.study, surface.policy
    own, levels = surface.cost_rate[surface.index], study.to_level(surface.d_pm)
    # Each point takes its cheapest m: among those that the search allows, if there are any.
    costs, allowed = surface.cost_rate[..., surface.own_strategy], surface.allowed[..., surface.own_strategy]
    usable = allowed.sum(axis=-1) > 0
    least = np.where(allowed | ~usable[..., None], costs, np.inf).min(axis=-1)
    extra = 100 * (least / own - 1) if own > 0 else np.where(least > 0, 100.0, 0.0)

    colours = [to_rgba(_GOLD), *colormaps["Blues"](np.linspace(0.12, 0.85, len(_BANDS)))]
    bands = ax.contourf(surface.tau, levels, extra.T, levels=_BANDS, colors=colours, extend="both")
    if extra.min() < _BANDS[0] < extra.max():
        ax.contour(surface.tau, levels, extra.T, levels=_BANDS[:1], colors=INK, linewidths=0.9)
    ax.figure.colorbar(bands, ax=ax, label="Extra cost (%)", format="{x:g}", pad=0.03, extendrect=True)
    ax.plot(policy.tau, study.to_level(policy.d_pm), **STAR, label=name, zorder=5, clip_on=False)  # type: ignore[arg-type]
    if (rounded := surface.rounded if policy.d_pm > 0 else None) is not None:
        at = rounded.policy.tau, study.to_level(rounded.policy.d_pm)
        ax.plot(*at, "o", color=INK, markerfacecolor="white", label="Round numbers", zorder=4, clip_on=False)
    ax.fill([], [], facecolor=_GOLD, edgecolor=INK, linewidth=0.9, label="Within 1 %")
    if not usable.all():
        ax.contourf(
            surface.tau,
            levels,
            1.0 * usable.T,
            levels=[-1, 0.5],
            colors=["#e5e7eb"],
            hatches=["//"],
            zorder=3,
        )
        ax.fill([], [], facecolor="#e5e7eb", hatch="////", label="Not allowed")
    words = Wording(study)
    ax.set_xlabel(titled("Interval between inspections", words.time_units))
    ax.set_ylabel(titled(words.threshold_title(policy.repairs), study.units.level))
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(plain_ticks())
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax, 3 if usable.all() else 2)
    return ax


def draw_against_m(ax: Axes, surface: Surface, name: str = "Best") -> Axes:
    at_tau, at_d_pm, at_m = surface.index
    m, costs, allowed = (
        surface.m[:-1],
        surface.cost_rate[at_tau, at_d_pm],
        surface.allowed[at_tau, at_d_pm, :-1],
    )
    ax.plot(m, costs[:-1], "o-", color=BLUE, markersize=4)
    if not allowed.all():
        ax.plot(
            m[~allowed], costs[:-1][~allowed], "o", color=GREY, markerfacecolor="white", label="Not allowed"
        )
    all_cheap = math.isinf(surface.policy.m)
    ax.axhline(costs[-1], color=GREY, linestyle="--", linewidth=1, label="All cheap")
    star = m[-1] if all_cheap else m[at_m], costs[at_m]
    ax.plot(*star, **STAR, label=f"{name}: {'all' if all_cheap else figure(surface.policy.m)}")  # type: ignore[arg-type]
    ax.set_xlabel("Cheap inspections before the accurate ones (M)")
    ax.set_ylabel(titled("Cost rate", Wording(surface.study).rate_unit))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(plain_ticks())
    legend(ax, 3)
    return ax
