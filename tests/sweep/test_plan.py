import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcbm as cbm
from jaxcbm._sweep.grouping import covers, grouped, merged, needs_of, resolutions_for
from jaxcbm._sweep.sweep import planned
from jaxcbm._table.table import nodes_of
from tests.problems import EXAMPLE

NAMES = ["noise.sigma", "costs.perfect", "d_cm", "costs.corrective", "process.shape"]
SURFACE = {"surface": True, "tau": [1, 2], "d_pm": [6], "m": [0]}


def plan_of(vary):
    return planned(cbm.Study(EXAMPLE), vary, False, {}, "exact")


@given(
    st.dictionaries(st.sampled_from(NAMES), st.integers(1, 11), max_size=4),
    st.integers(1, 3),
    st.sampled_from(["cpu", "gpu"]),
)
def test_tiles_hold_every_point_once_and_in_its_place(lengths, devices, platform):
    plan = plan_of({name: np.arange(1, length + 1) for name, length in lengths.items()})
    visits, found = np.zeros(plan.shape_of("tau")), {name: np.zeros(plan.shape_of("tau")) for name in lengths}
    for region in plan.regions(plan.tile_shape(plan.question.shared(plan), devices, platform)):
        tile, place = plan.part(region), plan.place("tau", region)
        rows = tile.rows(np.arange(tile.size()[0]))
        problem = jax.tree.map(lambda leaf: leaf[:, None], rows.problem).replace(costs=rows.costs)
        visits[place] += 1
        for name, values, _ in problem.numbers():
            if name in lengths:
                found[name][place] = tile.arranged(
                    "tau", np.broadcast_to(values[..., None], (*tile.size(), 3))
                )
    assert (visits == 1).all()
    for name, wanted in zip(lengths, np.meshgrid(*plan.axes.values(), indexing="ij"), strict=True):
        assert (found[name] == wanted).all()


def boxes_of(vary, paired=True):
    plan = planned(cbm.Study(EXAMPLE), vary, False, {}, "exact", paired)
    return [(nodes_of(box), count) for box, count in plan.question.shared(plan).boxes]


def test_a_table_has_an_axis_only_for_what_varies_in_standard_form():
    scale = np.random.default_rng(0).uniform(1, 2, (3, 5000))
    prices = {"costs.perfect": scale[0], "process.shape": scale[1]}
    assert boxes_of(prices) == [((), 5000)]
    in_other_units = {"d_cm": 10 * scale[2], "noise.sigma": 2 * scale[2], "process.rate": 1.5 / scale[2]}
    assert boxes_of(prices | in_other_units) == [((), 5000)]
    assert [(len(nodes), count) for nodes, count in boxes_of(prices | {"d_cm": 10 * scale[2]})] == [(2, 5000)]


def test_scenarios_that_are_far_apart_have_tables_of_their_own_and_strays_have_none():
    rates = np.array([*[0.3] * 200, *[30] * 300, 1e6, 900])
    assert boxes_of({"process.rate": rates}) == [((), 200), ((), 300)]
    assert boxes_of({"noise.sigma": [0, 2], "costs.perfect": np.arange(1, 201)}, False) == [((), 200)] * 2
    assert boxes_of({"costs.perfect": np.arange(1, 11)}) == []


def test_few_resolutions_serve_many_scenarios():
    vary = {"noise.sigma": np.linspace(0, 3.5, 71), "process.rate": [1, 1.5, 2]}
    plan = planned(cbm.Study(EXAMPLE), vary, True, {"tau": [1], "d_pm": [6], "m": [0]}, "exact")
    needs, resolutions = (
        needs_of(plan.question, plan.rows(np.arange(213)).problem),
        resolutions_for(plan, 500),
    )
    assert len(set(needs)) > 15
    assert len(resolutions) <= 4
    groups = grouped(needs, resolutions, 500)
    assert set(groups) == set(resolutions)
    assert sorted(row for rows in groups.values() for row in rows) == list(range(213))
    assert all(covers(resolution, needs[row]) for resolution, rows in groups.items() for row in rows)
    # What a sample missed gets a resolution of its own.
    assert all(
        covers(r, needs[row]) for r, rows in grouped(needs, resolutions[:1], 500).items() for row in rows
    )


def test_groups_join_only_if_that_costs_less_than_compiling():
    small, large = cbm.Resolution(nodes=24, points=128), cbm.Resolution(nodes=64, points=96)
    assert merged({small: 5, large: 5}, 500) == [cbm.Resolution(nodes=64, points=128)]
    assert merged({small: 5000, large: 5}, 500) == [small, large]


@pytest.mark.parametrize(
    ("vary", "options", "words"),
    [
        ({"noise.sigm": [1]}, {}, "did you mean 'noise.sigma'"),
        ({"noise.sigma": [1, -1]}, {}, "noise.sigma must be .* not -1"),
        ({"noise.sigma": [1, math.nan]}, {}, "noise.sigma must be"),
        ({"noise.sigma": []}, {}, "at least one"),
        ({"noise.sigma": ["1"]}, {}, "must hold numbers"),
        ({"noise.sigma": [1, 2, 1]}, {}, "holds 1 more than once"),
        ({"d_cm": [10, 4], "start": [0, 5]}, {}, "d_cm must be above the starting level of 5"),
        ({"d_cm": [9, 10], "noise.sigma": [1]}, {"paired": True}, "d_cm has 2, noise.sigma has 1"),
        ({}, {"paired": True}, "vary names none"),
        ({"d_cm": [10, 4], "start": [0, 5]}, {"paired": True}, "d_cm must be above the starting level of 5"),
        ({"noise.sigma": [[1, 2]]}, {"paired": True}, "flat list"),
        ({"gauges.0.price": [1]}, {}, "would change nothing"),
        ([("d_cm", [10])], {}, "vary must map"),
        ({"process.rate": [1e6, 1e7]}, {}, "too steady"),
        (dict.fromkeys(NAMES, np.arange(1, 101)), {}, "10,000,000,000 scenarios, and the limit"),
        (dict.fromkeys(NAMES[:3], np.arange(1, 201)), {}, "limit in memory is 1 GiB"),
        ({}, {**SURFACE, "d_pm": np.arange(2000), "m": np.arange(2000)}, "4,000,000 pairs"),
        (
            {"d_cm": np.arange(1, 2001)},
            {"surface": True, **dict.fromkeys(["tau", "d_pm", "m"], np.arange(1, 1001))},
            "policies, and the limit",
        ),
        ({}, {**SURFACE, "m": None}, "m has none"),
        ({}, {**SURFACE, "m": [0.5]}, "m must be a whole number"),
        ({}, {**SURFACE, "strategy": "SA"}, "strategy limits a search"),
        ({}, {"strategy": "SC"}, "strategy cannot be"),
        ({}, {"strategy": 1}, "strategy must be"),
        ({}, {"tau": (3, 1)}, "low to high"),
        ({}, {"max_failure_probability": 2}, "max_failure_probability"),
        ({}, {"method": "fast"}, "no method"),
        ({}, {"devices": "tpu"}, "finds no TPU"),
        ({}, {"devices": 2}, "devices must be"),
        ({}, {"client": 8786}, "Dask Client or a scheduler's address"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(vary, options, words):
    with pytest.raises(cbm.InputError, match=words):
        cbm.sweep(EXAMPLE, vary, **options)
