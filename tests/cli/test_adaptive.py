"""An adaptive policy on the command line: found, saved, simulated, and followed by the work list."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._io.examples import example_text
from jaxcbm._present.adaptive import table_of
from tests.inference import lattice

BLADE = cbm.example("blade")
READINGS = "unit,month,crack\nyoung,23,8\nworn,23,12\nworn,28,15.5\ngone,23,18.9\n"


def hand_made(problem=BLADE.problem, **changes):
    """Inspect at 20. Below 10 wait 9 for a cheap inspection, below 16 wait 4 for an accurate one."""
    wait, kind = np.array([[20, 20, 20], [9, 4, 0]]), np.array([[1, 1, 1], [0, 1, -1]])
    tables = {"repair": 0 * wait, "wait": wait, "kind": kind} | changes
    tables = {name: np.reshape(table, (2, 1, 3)) for name, table in tables.items()}
    return cbm.AdaptivePolicy(problem, [0, 1], [1], [0, 10, 16], filtered=False, **tables)


@pytest.fixture
def folder(tmp_path, cli):
    (tmp_path / "blade.toml").write_text(cli("example", "blade").out)
    (tmp_path / "readings.csv").write_text(READINGS)
    cbm.save_policy(hand_made(), "table.json")
    return tmp_path


def test_a_table_is_put_in_words_on_the_users_scale():
    wall = cbm.Study(BLADE.problem, units=BLADE.units, start=30, direction="falling")
    assert table_of(wall, hand_made()).rows == [
        ("over 20 cm", "Inspect again in 9 months, the cheap way"),
        ("20 to 14 cm", "Inspect again in 4 months, the accurate way"),
        ("14 cm or less", "Replace now"),
    ]


def test_a_table_that_is_a_periodic_policy_costs_the_same():
    problem = BLADE.problem.replace({"costs.downtime": 30_000, "noise.bias": 0.5}, interest=0.01)
    table = hand_made(problem, wait=[[20, 20, 20], [4, 4, 0]], kind=[[0, 0, 0], [0, 0, -1]])
    run, exact = (
        cbm.simulate(problem, table, key=0),
        cbm.evaluate(problem, cbm.Policy(4, 16, np.inf, first=20)),
    )
    assert abs(run.cost_rate - exact.cost_rate) < 4 * run.standard_error
    assert_allclose(run.n_imperfect, exact.n_imperfect, rtol=0.01)


def test_a_file_of_version_1_opens(tmp_path):
    stored = {
        "format": "jaxcbm adaptive policy",
        "version": 1,
        "filtered": True,
        "problem": example_text("blade"),
    }
    stored |= {"ages": [0], "variances": [0], "levels": [0, 10, 20]}
    stored |= {"repair": [[[0, 0, 0]]], "wait": [[[20, 10, 0]]], "kind": [[[1, 1, -1]]]}
    (path := tmp_path / "old.json").write_text(json.dumps(stored))
    policy = cbm.load_policy(path)
    assert policy.decide([20], [5]) == (False, 15, 1) and policy.decide([20], [16]) == (False, 0, -1)


def test_simulate_runs_a_saved_policy_and_says_what_differs(folder, cli):
    result = cli("simulate", "blade.toml", "--policy=table.json", "--set=d_cm=21", "--json").json
    expected = cbm.simulate(BLADE.problem.replace(d_cm=21), hand_made(), key=0, cycles=200_000)
    assert result["cost_rate"] == expected.cost_rate
    assert result["notes"] == ["The policy was made for another d_cm, so it may not be the best here."]


@pytest.mark.parametrize("filtered", [True, False])
def test_a_censored_reading_is_not_taken_as_its_limit(folder, cli, filtered):
    wait, kind = np.reshape([20, 10, 0], (1, 1, 3)), np.reshape([1, 1, -1], (1, 1, 3))
    policy = cbm.AdaptivePolicy(BLADE.problem, [0], [0], [0, 10, 20], 0 * wait, wait, kind)
    cbm.save_policy(policy if filtered else hand_made(), "policy.json")
    (folder / "limits.csv").write_text("unit,month,crack\nshort,10,<18\nold,30,<17\npast,24,>9\n")
    units = cli("advise", "blade.toml", "limits.csv", "--policy=policy.json", "--unit=unit", "--json").json[
        "units"
    ]
    dues = {unit["id"]: unit["due"] for unit in units}
    for name, age, limit, side in ("short", 10, 18, -1), ("old", 30, 17, -1), ("past", 24, 9, 1):
        level = lattice.filtered(BLADE.problem, [age], [limit], age, 1, sides=[side])[0]
        expected = max(20 - level, 10) if filtered else 9 if level < 10 else 4
        assert_allclose(dues[name], age + expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised_code")
def test_advise_follows_a_saved_policy_and_its_budget_tends_to_the_cost_rate(folder, cli):
    options = "--policy=table.json", "--horizon=800", "--period=400", "--json"
    result = cli("advise", "blade.toml", "readings.csv", *options).json
    actions = {unit["id"]: (unit["action"], unit["way"], unit["due"]) for unit in result["units"]}
    assert actions == {
        "gone": ("replace", None, 23),
        "worn": ("inspect", "accurate", 32),
        "young": ("inspect", "cheap", 32),
    }
    rate = cbm.simulate(BLADE.problem, hand_made(), key=0, cycles=200_000).cost_rate
    assert_allclose(result["budget"][1]["cost"] / (3 * 400), rate, rtol=0.005)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[:-40], "not a whole policy file"),
        (lambda text: "[]", "not a policy file"),
        (lambda text: text.replace('"version":1', '"version":2'), "version 2"),
        (lambda text: text.replace('"levels"', '"level"'), "levels is missing"),
        (lambda text: text.replace("[9.0,4.0,0.0]", "[9.0,4.0]"), "wait must be an array of numbers"),
        (lambda text: text.replace("[9.0,4.0,0.0]", "[9.0,NaN,0.0]"), "not nan"),
        (lambda text: text.replace("[0,1,-1]", "[0,5,-1]"), "kind must be from -1 to 1, not 5"),
    ],
)
def test_a_damaged_policy_file_is_refused(folder, damage, words):
    (folder / "bad.json").write_text(damage((folder / "table.json").read_text()))
    with pytest.raises(cbm.InputError, match=words):
        cbm.load_policy("bad.json")


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("simulate blade.toml --policy=table.json --tau=5", "--policy cannot go with --tau"),
        ("simulate blade.toml --policy=blade.toml", "not a whole policy file"),
        ("optimize blade.toml --save-policy=new.json", "pass --schedule adaptive"),
        ("optimize blade.toml --schedule=adaptive --save-policy=table.json", "table.json"),
        ("optimize blade.toml --schedule=adaptive --tau=5", "an adaptive schedule cannot go with tau"),
    ],
)
def test_options_that_do_not_fit_are_refused(folder, cli, command, words):
    assert words in cli(*command.split()).error


@pytest.mark.slow
@pytest.mark.usefixtures("optimised_code")
def test_from_a_study_to_a_report_and_a_work_list(folder, cli):
    options = (
        "--schedule=adaptive",
        "--strategy=S0",
        "--save-policy=best.json",
        "--report=page.html",
        "--json",
    )
    result = cli("optimize", "blade.toml", *options).json
    best, table = result["schedule"], result["schedule"]["table"]
    assert result["recommended"] == "adaptive"
    assert best["lower_bound"] < 6474.35 < table["cost_rate"] < 1.01 * best["cost_rate"]
    assert table["rows"][-1]["action"] == "replace" and table["rows"][-1]["readings"][1] is None
    page = (folder / "page.html").read_text()
    assert "What to do after each reading" in page and "no policy costs less than 6,474" in page

    policy = cbm.load_policy("best.json")
    units = cli("advise", "blade.toml", "readings.csv", "--policy=best.json", "--json").json["units"]
    worn = next(unit for unit in units if unit["id"] == "worn")
    assert_allclose(worn["due"], 28 + policy.decide([23, 28], [12, 15.5], kind=0).wait)
