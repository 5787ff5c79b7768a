"""`read_readings` and `advise` do what the commands do."""

import datetime
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxcbm as cbm
from jaxcbm._io.keywords import with_keywords
from tests.cli.test_advise import FLEET, POLICY
from tests.walls import CASES

DOUBT = '\n[evidence]\ndoubts = ["The units differ."]\n'
LOAD = '\n[[covariates]]\ncolumn = "load"\nlaw = "power"\nat = 1\ncoefficient = 2\n'
FALLING = {"d_cm = 20.0": 'd_cm = 10\nstart = 30\ndirection = "falling"'}
DATED = """unit,date,installed,wall (cm),site
A,2020-10-27,2020-01-01,24,north
A,2022-03-11,2020-01-01,15,north
B,2021-06-01,2021-01-01,>27.125,east
B,2022-02-01,2021-01-01,23.5,east
C,2021-06-01,2020-06-01,25,south
C,2022-02-01,2020-06-01,failed,south
"""


@pytest.fixture
def saved(tmp_path):
    def write(text):
        (path := tmp_path / "readings.csv").write_text(text, encoding="utf-8")
        return path

    return write


def as_json(rows):
    """The rows as the command's JSON has them."""
    rows = [{name: value for name, value in row.items() if name != "caveats"} for row in rows]
    return json.loads(json.dumps(rows, default=str), parse_constant=lambda word: None)


def assert_agree(work, outcome):
    printed = outcome.json
    assert as_json(work) == printed["units"]
    assert list(work.notes) == [with_keywords(note) for note in printed["notes"]]
    assert as_json([{"today": work.today}]) == [{"today": printed["today"]}]
    assert work.instruction == printed["instruction"]


def test_the_list_and_the_budget_are_the_commands_and_go_into_frames(cli, study_file, saved):
    study, path = study_file(None, POLICY + DOUBT), saved(FLEET)
    outcome = cli("advise", study, path, "--json", "--horizon", "2 years", "--out", "theirs.csv")
    with jax.enable_x64(False):
        work = cbm.advise(study, path, horizon=datetime.timedelta(730.5), out=Path("ours.csv"))
    assert_agree(work, outcome)
    assert as_json(work.budget) == outcome.json["budget"]
    assert Path("ours.csv").read_bytes() == Path("theirs.csv").read_bytes()
    frame, theirs = pd.DataFrame(work), pd.read_csv("theirs.csv")
    assert list(frame) == list(theirs)
    assert frame["level"].tolist() == pytest.approx(theirs["level"].tolist())
    assert set(frame["caveats"]) == set(work.doubts) == {"The units differ."}
    assert pd.DataFrame(work.budget)["to"].tolist() == [12, 24]
    assert "If it is older, pass `today`." in repr(work)


def test_every_form_of_dated_readings_gives_the_commands_list(cli, study_file, saved):
    study, path = study_file(FALLING, POLICY.replace("16", "14")), saved(DATED)
    outcome = cli("advise", study, path, "--json", "--today", "2022-05-01")
    read, frame = cbm.read_readings(path), pd.read_csv(path, parse_dates=["date", "installed"])
    assert_agree(cbm.advise(cbm.load_study(study), path, today="2022-05-01"), outcome)
    path.unlink()
    zoned = frame.assign(date=frame["date"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    arrays = {name: column.to_numpy() for name, column in frame.items()}
    forms = read, pickle.loads(pickle.dumps(read)), frame, frame.set_index("unit"), zoned, arrays
    for form in *forms, frame.to_dict("records"), pd.DataFrame(read):
        work = cbm.advise(study, form, today=datetime.date(2022, 5, 1))
        assert as_json(work) == outcome.json["units"]
    assert work.today == datetime.date(2022, 5, 1) and work.budget is None


def test_keywords_are_the_flags(cli, study_file, saved):
    study, path = study_file(FALLING, ""), saved(DATED)
    flags = "--tau 4 --d-pm 13 --m inf --sigma 0.5 --set d_cm=9 --max-failure-probability 0.02"
    work = cbm.advise(
        study,
        path,
        tau=np.float32(4),
        d_pm=13,
        m=np.inf,
        sigma=0.5,
        set={"d_cm": 9},
        max_failure_probability=0.02,
        where={"site": ["north", "east"]},
    )
    assert_agree(work, cli("advise", study, path, "--json", "--where", "site=north,east", *flags.split()))
    assert (sorted(work["id"]), work.policy) == (["A", "B"], cbm.Policy(4, 17, np.inf))


def test_a_policys_thresholds_are_wear(study_file, saved):
    study, path = study_file(FALLING, ""), saved(DATED)
    for wear, action in (14.5, "replace"), (15.5, "inspect"):
        work = cbm.advise(study, path, policy=cbm.Policy(5, wear, 5), where="unit=A")
        assert work["action"] == [action]


def test_what_was_read_keeps_its_options_its_unread_units_and_its_conditions(cli, study_file, saved):
    study = study_file(None, POLICY + LOAD)
    path = saved("unit,age,depth,load\nA,10,6,1\nA,30,17,1\nA,5,8,2\nB,9,5,\nB,12,6,\nC,12,,1\n")
    work = cbm.advise(study, cbm.read_readings(path, split=True))
    assert_agree(work, cli("advise", study, path, "--json", "--split"))
    assert dict(zip(work["id"], work["pace"], strict=True)) == pytest.approx({"A": 4, "B": 1, "C": 1})


def test_a_frame_of_readings_keeps_its_unit_of_time(study_file, saved):
    read = cbm.read_readings(saved("unit,age (years),depth (cm)\nA,1,6\nA,2,11\n"))
    study, frame = study_file(None, POLICY), pd.DataFrame(read)
    assert cbm.advise(study, frame)["due"] == [pytest.approx(2 + 5 / 12)]
    with pytest.raises(cbm.InputError, match="the readings are in mm, but the study is in cm"):
        cbm.advise(study, frame.assign(level_unit="mm"))


def test_ages_that_were_changed_in_a_frame_are_not_ignored(saved):
    frame = pd.DataFrame(cbm.read_readings(saved(DATED))).eval("time = time + 30")
    with pytest.raises(cbm.InputError, match="which column holds the age or the date"):
        cbm.read_readings(frame)
    assert cbm.read_readings(frame, time="time")["time"][0] == 330


def test_readings_go_into_a_frame(saved):
    read = cbm.read_readings(saved(DATED + "D,2022-02-01,2020-06-01,,south\n"), covariate="site")
    frame = pd.DataFrame(read)
    assert frame.iloc[2].to_dict() == read[2] == {
        "unit": "B", "time": 151, "value": 27.125, "censored": 1, "failed": False,
        "date": datetime.datetime(2021, 6, 1), "installed": datetime.datetime(2021, 1, 1), "row": 4,
        "time_unit": "days", "level_unit": "cm", "site": "east",
    }  # fmt: skip
    assert frame["failed"].tolist() == [False] * 5 + [True] and np.isnan(read["value"][-1])
    assert read.notes[0] == "Skipped 1 row: 1 without a reading." and read.notes[0] in repr(read)
    assert [row["unit"] for row in read[1:3]] == ["A", "B"]


def test_cells_of_a_frame_keep_their_meaning():
    serial = 2**60 + 1
    frame = pd.DataFrame(
        {
            "serial": [serial, serial, serial + 1, serial + 1],
            "age": pd.to_timedelta([1, 2, 1, 2], "D"),
            "depth": pd.array([1.234, None, 2, 3], "Float64"),
        }
    )
    read = cbm.read_readings(frame, installed=1.125)
    assert read["unit"].tolist() == [str(serial), str(serial + 1), str(serial + 1)]
    assert (read["time"].tolist(), read.time_unit) == ([22.875, 22.875, 46.875], "h")
    assert (read["value"].tolist(), read["row"].tolist()) == ([1.234, 2, 3], [0, 2, 3])


@pytest.mark.parametrize(
    ("name", "keywords", "flags"),
    [
        ("wall_ok.csv", {}, []),
        pytest.param("below_limit.csv", {}, [], marks=pytest.mark.slow),
        pytest.param("across.csv", {"across": True}, ["--across"], marks=pytest.mark.slow),
    ],
)
def test_readings_lead_to_the_commands_fit(cli, name, keywords, flags):
    outcome = cli("fit", CASES / name, "--process", "gamma", "--exponent", 1, "--json", *flags)
    read = cbm.read_readings(CASES / name, **keywords)
    fit = cbm.fit(**read.fit_arguments(), exponent=1, sigma=None)
    assert fit.log_likelihood == pytest.approx(outcome.json["log_likelihood"], rel=1e-9)
    assert list(read.notes) == [with_keywords(note) for note in outcome.json["notes"][: len(read.notes)]]


def test_the_arguments_of_a_fit_hold_the_conditions_and_the_start(saved):
    path = saved("unit,age,depth,celsius,lot\nA,5,8,40,1\nA,9,9,40,1\nB,9,5,60,2\n")
    read = cbm.read_readings(path, covariate={"celsius": None, "lot": "category"}, start=2)
    arguments = read.fit_arguments()
    assert (arguments["laws"], arguments["start"]) == ({"lot": "category"}, 2)
    assert_array_equal(arguments["covariates"]["celsius"], [40, 40, 60])
    assert arguments["covariates"]["lot"].tolist() == ["1", "1", "2"]


def test_estimated_ages_lead_to_the_commands_fit(cli, saved):
    depths = [1, 2.3, 3, 4.4, 5, 6.2, 7, 8.5, 1.1, 2, 3.4, 4]
    path = saved("unit,age,depth\n" + "".join(f"A,{age},{depth}\n" for age, depth in enumerate(depths, 1)))
    outcome = cli(
        "fit", path, *["--split", "--process", "gamma", "--exponent", "1", "--sigma", "0", "--json"]
    )
    arguments = cbm.read_readings(path, split=True).fit_arguments()
    assert np.flatnonzero(arguments["age_estimated"]).tolist() == [8]
    fit = cbm.fit(**arguments, exponent=1)
    assert fit.log_likelihood == pytest.approx(outcome.json["log_likelihood"], rel=1e-9)
    with pytest.raises(cbm.InputError, match="age_estimated must hold True or False for each reading"):
        cbm.fit(**{**arguments, "age_estimated": [True]})


TWO = {"unit": ["A", "A"], "age": [5, 10], "value": [2, 4]}


@pytest.mark.parametrize(
    ("readings", "keywords", "message"),
    [
        (TWO, {"period": 3}, "`period` is that of the budget; pass `horizon` too"),
        (TWO, {"sigma": -1}, "`sigma` must be a finite number, 0 or more, not -1"),
        (TWO, {"sigma": [1, 2]}, "sigma must be one number"),
        (TWO, {"today": datetime.date(2024, 1, 1)}, "`today` must be a number"),
        (TWO, {"policy": cbm.Policy(5, 16, 5), "d_pm": 3}, "`policy` cannot go with `d_pm`"),
        (TWO, {"policy": 5}, "policy must be a Policy or a Schedule, not int"),
        (TWO, {"set": ["d_cm=3"]}, "set must be a dict"),
        (TWO, {"out": "list.pdf"}, "`out` must end in .csv or .xlsx"),
        (TWO, {"decimal": "dot"}, "decimal cannot be 'dot'; choose from point, comma"),
        (TWO, {"split": "no"}, "split must be True or False"),
        (TWO, {"where": {"unit": []}}, "where gives no value for 'unit'"),
        (TWO, {"time": "--split"}, "no column is named '--split' (`time`)"),
        (TWO | {"value": [2, "x7"]}, {}, "the table, row 1, column 'value': 'x7' is not a number"),
        (TWO | {"value": [2]}, {}, "'unit' has 2 rows, and 'value' has 1"),
        (TWO | {"unit": "A"}, {}, "'unit' must hold a value for each row"),
        (TWO | {"value": [[2, 3], [4, 5]]}, {}, "must hold one value"),
        (TWO | {"censored": [True, False]}, {}, "'censored' must hold -1, 0 or 1"),
        (TWO | {"age": ["03/04/2021", "04/05/2021"]}, {}, "pass dates='day-first' or dates='month-first'"),
        (pd.DataFrame(TWO)[:0], {}, "the table is empty"),
        (7, {}, "the readings must be a path, a data frame or a dict of columns, not 7"),
    ],
)
def test_errors_name_keywords(study_file, readings, keywords, message):
    with pytest.raises(cbm.InputError) as refusal:
        cbm.advise(study_file(None, POLICY), readings, **keywords)
    assert message in str(refusal.value)


def test_what_was_read_is_neither_read_in_another_way_nor_overwritten(study_file, saved):
    study, read = study_file(None, POLICY), cbm.read_readings(path := saved(FLEET))
    with pytest.raises(cbm.InputError, match="read already; pass split to read_readings"):
        cbm.advise(study, read, split=True)
    with pytest.raises(cbm.InputError, match="would overwrite the readings"):
        cbm.advise(study, read, out=path, force=True)
    with pytest.raises(cbm.LimitError, match="300 periods"):
        cbm.advise(study, read, horizon="300 years")


@pytest.mark.parametrize(
    ("message", "wanted"),
    [
        ("a unit's name; pass --split if it's new", "a unit's name; pass split=True if it's new"),
        ("as in --unit 1 --time 2", "as in unit=1 time=2"),
        ("pass --time NAME, or --across if", "pass time=NAME, or across=True if"),
        ("pass --sigma 0.25.", "pass sigma=0.25."),
        ("pass --where 'site=a b', or --unit none", "pass where='site=a b', or unit='none'"),
        ("a--unit.csv: 'x --wide' (--d-pm)", "a--unit.csv: 'x --wide' (`d_pm`)"),
        ("`jaxcbm optimize --save-policy` writes one", "`jaxcbm optimize --save-policy` writes one"),
    ],
)
def test_flags_become_keywords_and_quoted_text_stays(message, wanted):
    assert with_keywords(message) == wanted


@pytest.mark.slow
def test_the_best_policy_an_adaptive_one_and_the_page(cli, blade, saved):
    path = saved(FLEET)
    work = cbm.advise(blade, path, report="list.html")
    assert_agree(work, cli("advise", blade, path, "--json", "--report", "theirs.html"))
    assert Path("list.html").read_bytes() == Path("theirs.html").read_bytes()
    tables = [[[0, 0]]], [[[20, 0]]], [[[1, -1]]]
    policy = cbm.AdaptivePolicy(cbm.load_study(blade).problem, [0], [0], [0, 20], *tables)
    cbm.save_policy(policy, "policy.json")
    outcome = cli("advise", blade, path, "--json", "--policy", "policy.json")
    for given in policy, Path("policy.json"):
        assert_agree(cbm.advise(blade, path, policy=given), outcome)
