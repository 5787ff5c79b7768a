import dataclasses
import functools

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcbm as cbm
from jaxcbm import plot
from jaxcbm._model.search import Search
from jaxcbm._postoptimal.surface import surface

STUDY = dataclasses.replace(cbm.example("blade"), start=50.0, direction="falling")
POLICY = cbm.Policy(5.3, 16, 5)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def bars(ax):
    names = [" ".join(label.get_text().split()) for label in ax.get_yticklabels()]
    return dict(zip(names, (bar.get_width() for bar in ax.patches), strict=True))


def test_the_surface_is_on_the_users_scale(ax):
    assert plot.cost_surface(STUDY, POLICY, ax=ax) is ax
    assert ax.get_ylabel() == "Replace below (cm)"
    assert (lines(ax)["Policy"].tolist(), lines(ax)["Round numbers"].tolist()) == ([[5.3, 34]], [[5, 34]])
    # The first band's outline is where a policy, with its best m, costs 1 % more.
    outline = ax.collections[1].get_paths()[0].vertices
    for tau, level in outline[:: len(outline) // 4]:
        least = min(cbm.cost_rate(STUDY.problem, cbm.Policy(tau, 50 - level, m)) for m in range(1, 12))
        assert least / 6886.7770171 == pytest.approx(1.01, abs=5e-4)


def test_cost_against_m_meets_the_reference(ax):
    plot.cost_against_m(STUDY, POLICY, ax=ax)
    costs = dict(ax.lines[0].get_xydata())
    assert (costs[5], costs[6]) == pytest.approx((6886.7770171, 6895.24608377), rel=1e-5)


def test_paths_start_new_and_fall(ax):
    plot.sample_paths(STUDY, cbm.Schedule([20, 26], [15, 16], 1), ax=ax)
    assert all(
        line.get_ydata()[0] == 50 and (np.diff(line.get_ydata()) < 1e-12).all() for line in ax.lines[:8]
    )
    assert set(lines(ax)["Threshold"][:, 1]) == {35, 34}
    assert set(np.round(lines(ax)["Cheap reading"][:, 0], 9)) == {20}


def test_bars_hold_the_numbers():
    endings, strategies, effects = Figure().subplots(3)
    assert sum(bars(plot.endings(STUDY, POLICY, ax=endings)).values()) == pytest.approx(100)
    assert bars(plot.strategies(STUDY, ax=strategies))["SB, cheap first"] == pytest.approx(6885.5225)
    assert bars(plot.sensitivity(STUDY, ax=effects))["Wear's shape"] == pytest.approx(1, abs=1e-4)


def test_safety_costs_more(ax, monkeypatch):
    monkeypatch.setattr(cbm, "risk_curve", functools.partial(cbm.risk_curve, limits=[0.02, 0.5]))
    curve = lines(plot.cost_against_risk(STUDY, ax=ax))["Best inspections"]
    assert (np.diff(curve[:, 0]) > 0).all()
    assert (np.diff(curve[:, 1]) < 0).all()
    assert curve[-1] == pytest.approx(lines(ax)["Recommended"][0], rel=1e-3)


def test_a_bare_problem_gets_a_new_figure():
    matplotlib.use("agg")
    ax = plot.cost_against_m(STUDY.problem)
    assert (ax.get_ylabel(), lines(ax)["Best: 5"][0, 0]) == ("Cost rate (per time unit)", 5)
    matplotlib.pyplot.close(ax.figure)


def test_refusals(ax):
    with pytest.raises(cbm.InputError, match="must be a Study or a Problem"):
        plot.endings("blade.toml", POLICY, ax=ax)
    with pytest.raises(cbm.InputError, match="evenly spaced"):
        plot.cost_surface(STUDY, POLICY.replace(first=20), ax=ax)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [None, 0.02])
def test_a_surface_whose_thresholds_need_tables_of_their_own(limit):
    problem = cbm.Problem(cbm.WienerProcess(1.0, 0.5), 10, cbm.GaussianNoise(0.4), cbm.Costs(1, 3, 30, 80))
    study = cbm.Study(problem, search=Search(max_failure_probability=limit))
    found = surface(study, cbm.Policy(1.5, 7.0, 3))
    for at in np.random.default_rng(0).integers(found.cost_rate.shape, size=(30, 3)):
        full = cbm.evaluate(problem, cbm.Policy(found.tau[at[0]], found.d_pm[at[1]], found.m[at[2]]))
        assert found.cost_rate[tuple(at)] == pytest.approx(float(full.cost_rate), rel=1e-3)
        assert found.allowed[tuple(at)] == (full.p_cm <= (limit or 1))
