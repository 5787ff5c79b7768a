"""`jaxcbm advise`, as a planner runs it."""

import csv
import datetime
import os
import shutil

import numpy as np
import openpyxl
import pytest
from playwright.sync_api import sync_playwright

import jaxcbm as cbm
from tests.inference import lattice

BLADE = cbm.example("blade").problem
POLICY = "\n[policy]\ntau = 5\nd_pm = 16\nm = 5\n"
FLEET = """unit,age,depth
007,10,6.1
007,20,11.8
007,26,15.2
young,5,2.5
young,10,4
worn,20,12
worn,30,17.5
=gone(),30,15
=gone(),35,23
blank,12,
stray,10,6
stray,20,13
stray,22,-4
"""


@pytest.fixture
def advise(cli, study_file, tmp_path):
    def run(readings, *options, changes=None, added=POLICY):
        (tmp_path / "readings.csv").write_text(readings, encoding="utf-8")
        return cli("advise", study_file(changes, added), "readings.csv", *options)

    return run


def by_id(outcome):
    return {row["id"]: row for row in outcome.json["units"]}


def test_each_unit_gets_its_action_and_its_prediction_most_urgent_first(advise):
    units = by_id(advise(FLEET, "--json"))
    assert [(name, row["action"], row["way"], row["due"]) for name, row in units.items()][:4] == [
        ("=gone()", "replace", None, 35),
        ("worn", "replace", None, 30),
        ("blank", "inspect", "cheap", 5),
        ("007", "inspect", "accurate", 31),
    ]
    unit, row = cbm.predict(BLADE, [10, 20, 26], [6.1, 11.8, 15.2]), units["007"]
    expected = np.array([unit.level, unit.failure_probability(5), *unit.remaining_life([0.05, 0.5, 0.95])])
    keys = "level", "failure_probability", "remaining_life_low", "remaining_life", "remaining_life_high"
    assert [row[key] for key in keys] == pytest.approx(expected)
    interval = unit.level + 1.645 * unit.level_sd * np.array([-1, 1])  # this law is nearly normal
    assert [row["level_low"], row["level_high"]] == pytest.approx(np.array(interval), abs=0.06)
    assert row["half_life_due"] == pytest.approx(26 + 4.8 / (15.2 / 26) / 2)
    assert units["worn"]["half_life_due"] == pytest.approx(30 + 2.5 / (17.5 / 30) / 2)
    assert [name for name, row in units.items() if row["overdue"]] == ["blank"]
    remarks = {name: row["remark"] for name, row in units.items() if row["remark"]}
    assert remarks.keys() == {"=gone()", "blank", "stray"}
    assert "past the failure level" in remarks["=gone()"]
    assert "no reading" in remarks["blank"]
    assert "very unlikely" in remarks["stray"]


def test_a_limit_on_risk_calls_a_unit_in_and_today_makes_others_overdue(advise):
    units = by_id(advise(FLEET, "--json", "--today", 26, "--max-failure-probability", 0.02))
    assert 26 < units["007"]["due"] < 31
    assert units["007"]["failure_probability"] == pytest.approx(0.02, rel=1e-4)
    assert "called in early" in units["007"]["remark"]
    assert (units["young"]["due"], units["young"]["overdue"]) == (15, True)
    assert (units["worn"]["action"], units["worn"]["last_read"]) == ("inspect", 20)  # later ones are left out
    assert "no reading" in units["=gone()"]["remark"]


def test_a_falling_indicator_with_dates_is_advised_on_its_own_scale_and_calendar(advise):
    born, month = datetime.date(2020, 1, 1), 365.25 / 12
    rows = "".join(f"A,{born + datetime.timedelta(day)},{30 - wear}\n" for day, wear in ((300, 6), (800, 15)))
    falling = {"d_cm = 20.0": 'd_cm = 10\nstart = 30\ndirection = "falling"'}
    options = "--json", "--installed", born, "--today", "2022-05-01"
    outcome = advise(f"unit,date,wall\n{rows}", *options, changes=falling, added=POLICY.replace("16", "14"))
    (row,) = outcome.json["units"]
    unit = cbm.predict(BLADE, [300 / month, 800 / month], [6, 15], now=851 / month)
    assert (row["due"], row["age"]) == (str(born + datetime.timedelta(952)), pytest.approx(851))
    assert row["level_low"] < row["level"] == pytest.approx(30 - float(unit.level))
    assert row["failure_probability"] == pytest.approx(float(unit.failure_probability(101 / month)))
    assert row["fails"] == str(born + datetime.timedelta(851 + int(month * unit.remaining_life(0.5))))


def test_units_with_starts_of_their_own_fail_at_the_same_level(advise):
    readings = "unit,age,depth\nA,0,5\nA,10,9\nB,0,-4\nB,10,0\n"
    units = by_id(advise(readings, "--json", "--sigma", 0.01))
    assert [row["level"] for row in units.values()] == pytest.approx([9, 0], abs=1e-3)
    life = cbm.predict(BLADE, [10], [9], noise=cbm.GaussianNoise(0)).remaining_life(0.5)
    assert units["A"]["remaining_life"] == pytest.approx(float(life), rel=1e-3)


def test_replaced_failed_and_unread_units_in_other_layouts(advise):
    lives = "unit,age,depth\nA,10,6\nA,30,17\nA,5,2\nA,10,5\nA,15,7\nB,10,4\nB,20,failed\n"
    units = by_id(advise(lives, "--json", "--split"))
    assert [(name, row["action"], row["age"]) for name, row in units.items()] == [
        ("B", "replace", 20),
        ("A", "inspect", 15),
    ]
    layouts = {"--wide": "age,A,B,C\n5,2,,3\n10,5,,6\n", "--across": "unit,5,10\nA,2,5\nB,,\nC,3,6\n"}
    for flag, readings in layouts.items():
        assert "no reading" in by_id(advise(readings, "--json", flag))["B"]["remark"]


@pytest.mark.parametrize("sigma", [1, 0.05])
def test_a_censored_reading_is_known_only_to_lie_past_its_limit(advise, sigma):
    records = {
        "low": ([3, 6, 9], [3, 3, 3], [-1, -1, -1]),
        "both": ([4, 12, 20, 24], [3, 5.5, 12, 12], [-1, 0, 1, 1]),
        "short of a high limit": ([10], [18], [-1]),
    }
    rows = "".join(
        f"{name},{age},{['', '>', '<'][side]}{value}\n"
        for name, record in records.items()
        for age, value, side in zip(*record, strict=True)
    )
    units = by_id(advise(f"unit,age,depth\n{rows}", "--json", "--sigma", sigma))
    problem = BLADE.replace(noise=cbm.GaussianNoise(sigma))
    for name, (ages, values, sides) in records.items():
        level, _, _, risk = lattice.filtered(problem, ages, values, ages[-1], 5, cells=4000, sides=sides)
        assert [units[name]["level"], units[name]["failure_probability"]] == pytest.approx(
            [level, risk], abs=3e-4
        )
        assert (units[name]["action"], units[name]["due"]) == ("inspect", ages[-1] + 5)
        assert units[name]["remark"].endswith("known only to lie past that limit.")


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="this system gives a pipe no name")
@pytest.mark.parametrize("blank", ["", "B,12,\n"])
def test_a_pipe_shows_its_unread_units_too(cli, study_file, blank):
    source, sink = os.pipe()
    with open(source, "rb"):
        with open(sink, "w", encoding="utf-8") as pipe:
            pipe.write(f"unit,age,depth\nA,5,2\n{blank}A,10,5\n")
        outcome = cli("advise", study_file(None, POLICY), f"/dev/fd/{source}", "--json")
    assert sorted(by_id(outcome)) == ["A", "B"][: 1 + bool(blank)]


def test_conditions_set_a_units_pace(advise):
    load = '\n[[covariates]]\ncolumn = "load"\nlaw = "power"\nat = 1\ncoefficient = 2\n'
    units = by_id(advise("unit,age,depth,load\nA,5,8,2\nB,5,3,\nB,9,5,\n", "--json", added=POLICY + load))
    life = cbm.predict(BLADE.at_pace(4), [5], [8]).remaining_life(0.5)
    assert (units["A"]["pace"], units["A"]["remaining_life"]) == pytest.approx((4, float(life)))
    assert "conditions are missing" in units["B"]["remark"]


def test_spreadsheets_keep_ids_as_text_and_carry_the_doubts(advise):
    doubted = POLICY + '\n[evidence]\ndoubts = ["=The units differ."]\n'
    assert "=The units differ." in advise(FLEET, "--json", "--out", "list.csv", added=doubted).json["notes"]
    with open("list.csv", encoding="utf-8") as file:
        first, *_ = csv.DictReader(file)
    assert (first["id"], first["caveats"]) == ("'=gone()", "'=The units differ.")
    assert "- =The units differ." in advise(FLEET, "--out", "list.xlsx", added=doubted).out
    book = openpyxl.load_workbook("list.xlsx")
    assert [(cell.value, cell.data_type) for cell in book["work list"]["A"][1:5:3]] == [
        ("=gone()", "s"),
        ("007", "s"),
    ]
    assert ("=The units differ.", "s") in [(cell.value, cell.data_type) for cell in book["notes"]["A"]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--today", "2024-01-01"], "--today must be a number"),
        (["--max-failure-probability", "1e-7"], "a list's least is 1e-05"),
        (["--horizon", "-3"], "--horizon must be a finite time above 0"),
        (["--horizon", "3 km"], "--horizon is in km, but the study's times are in month"),
        (["--horizon", "300 years"], "300 periods"),
        (["--horizon", "1e300", "--period", "1e-300"], "2.36e+298 nominal lives"),
        (["--horizon", "5", "--period", "1e-320"], "periods, and the limit is 240"),
        (["--horizon", "1e308 years"], "--horizon 1e308 years is too long"),
        (["--horizon", "5", "--period", "1e-323 minutes"], "too short"),
        (["--tau", "1e-300"], "tau is 1e-300, so a unit has more than"),
        (["--tau", "1e308"], "tau reaches 1e+308"),
        (["--set", "process.exponent=1e-300"], "a nominal life of inf"),
        (["--set", "process.exponent=1e300"], "process.exponent is 1e+300"),
        (["--period", "3"], "pass --horizon too"),
        (["--sigma", "-1"], "--sigma must be"),
        (["--out", "list.pdf"], "must end in .csv or .xlsx"),
        (["--out", "readings.csv", "--force"], "would overwrite the readings"),
    ],
)
def test_bad_options_are_named(advise, options, message):
    assert message in advise(FLEET.replace("blank,12,\n", ""), *options).error


def test_the_half_life_date_comes_with_the_codes_cap(advise):
    assert "10 years or less, so the date can be later than they allow" in advise(FLEET).out


@pytest.mark.slow
def test_a_budget_of_endless_short_lives_is_given_up(advise):
    brief = "\n[policy]\ntau = 5\nd_pm = -100\nm = 0\nfirst = 1e-9\n"
    assert "more than 20,000 inspections and replacements" in advise(FLEET, "--horizon", 1, added=brief).error


def test_readings_in_other_units_are_refused(advise):
    assert "are in mm, but the study is in cm" in advise("unit,age,depth (mm)\nA,5,20\nA,9,30\n").error
    assert "times are in km" in advise("unit,age (km),depth\nA,5,2\nA,10,4\n").error


@pytest.mark.slow
def test_without_a_policy_the_list_follows_the_best_one(advise):
    outcome = advise(FLEET, "--json", added="")
    assert outcome.json["policy"] == pytest.approx({"tau": 5.1354, "d_pm": 16.1169, "m": 5}, rel=1e-4)
    assert by_id(outcome)["007"]["due"] == pytest.approx(31.1354, rel=1e-4)
    by_age = by_id(
        advise(FLEET, "--json", "--set", "costs.perfect=1e6", "--set", "costs.imperfect=1e6", added="")
    )
    assert by_age["young"]["action"] == "replace"
    assert by_age["young"]["due"] == pytest.approx(float(cbm.yardsticks(BLADE).age))


@pytest.mark.slow
def test_the_page_stands_alone_in_a_browser(advise, tmp_path):
    if (chromium := shutil.which("chromium") or shutil.which("google-chrome")) is None:
        pytest.skip("the report is tested in Chromium, which is not installed")
    name = "<script>document.title=1</script>"
    outcome = advise(FLEET.replace("worn", name), "--report", "list.html", "--horizon", "2 years")
    assert outcome.status == 0, outcome.err
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page, heard = browser.new_context(offline=True, viewport={"width": 380, "height": 800}).new_page(), []
        page.on("request", lambda request: request.url.startswith("data:") or heard.append(request.url))
        page.on("console", lambda message: heard.append(message.text))
        page.goto(address := (tmp_path / "list.html").as_uri())
        assert heard == [address]
        assert page.locator("#list td:first-child").all_inner_texts()[:3] == ["=gone()", name, "blank"]
        assert page.locator(".overdue").all_inner_texts() == ["5, overdue"]
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 6
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
        assert any("budget" in title for title in page.locator("h2").all_inner_texts())
