import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcbm as cbm
from jaxcbm._io.examples import example_text
from jaxcbm._io.study import parse_study
from jaxcbm._io.study_writer import draft_text, study_text
from tests.problems import BLADE, PROBLEMS

TEXT = example_text("blade")
WALL = """
version = 1
name = "Wall \\"B\\", Süd"
start = 12.0
direction = "falling"
d_cm = 8.0
interest = 0.05
process = { kind = "Inverse Gaussian", mean = 0.2, shape = 0.5, exponent = 1.1 }
noise = { sigma = 0.3, bias = 0.1, growth = 0.02 }
costs = { imperfect = 1, perfect = 5, preventive = 100, corrective = 900, downtime = 40 }
gauges = [{ price = 2, noise.sigma = 0.1, noise.bias = -0.05 }]
fit = { parameters = ["process.mean", "process.shape"], covariance = [[1e-4, 0], [0, 1e-2]] }
policy = { times = [8, 11], d_pm = [10, 9.5], m = inf, stages = [2], confirm = true }
search = { strategy = "sb", tau = [1, 2], d_pm = { min = 9, max = 11 }, m = { min = 1, max = 3 } }
"""


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_examples_are_the_reference_problems(name):
    assert cbm.example(name).problem == PROBLEMS[name]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_study_reads_the_same_however_it_was_saved(tmp_path, encoding, line_end):
    path = tmp_path / "study.toml"
    path.write_bytes(TEXT.replace("EUR", "€").replace("\n", line_end).encode(encoding))
    study = cbm.load_study(path)
    assert (study.problem, study.name, study.units) == (BLADE, "Wind turbine blade", ("month", "cm", "€"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("perfect = 3000", "perfect = -3", "costs.perfect must be a finite number, 0 or more, not -3"),
        ("corrective = 440000", "", "costs.corrective is missing"),
        ("sigma = 1.0", "sigma = nan", "noise.sigma must be a finite number, 0 or more, not nan"),
        ("rate = 1.147", "rate = inf", "process.rate must be a finite number above 0, not inf"),
        ("rate = 1.147", "rate = 1" + "0" * 400, "process.rate is too large"),
        ("rate = 1.147", "", "process.rate is missing"),
        (
            "rate = 1.147",
            'rate = "fast"',
            "process.rate must be a number without quotes, not the text 'fast'",
        ),
        ("rate = 1.147", "rate = true", "process.rate must be a number"),
        ("rate = 1.147", "rate = [1, 2]", "process.rate must be a number"),
        ("rate = 1.147", "scale = 1.147", "give rate, which is 1 / scale"),
        ("rate = 1.147", "rate = 1,147", "line 16 is not valid TOML .* decimal point"),
        ("d_cm = 20.0", "d_cm = 20 cm", "line 6 .* its unit belongs under"),
        ("d_cm = 20.0", "d_cm = 0", "d_cm must be above the starting level of 0"),
        ("d_cm = 20.0", 'd_cm = 20\ndirection = "falling"', "d_cm must be below the starting level"),
        ("d_cm = 20.0", 'd_cm = 20\ndirection = "fallng"', "did you mean 'falling'"),
        ("preventive =", "preventative =", "unknown key 'costs.preventative'; did you mean 'preventive'"),
        ("[noise]", "[nosie]", "unknown key 'nosie'; did you mean 'noise'"),
        ("[noise]", "", r"unknown key 'process.sigma'; it belongs under \[noise\]"),
        ("[noise]", "[noise", "line 18 is not valid TOML"),
        ('"gamma"', '"gama"', "process.kind cannot be 'gama'; did you mean 'gamma'"),
        ('"month"', "“month”", "straight quotes"),
        ('"month"', "3", "units.time must be text"),
        ("version = 1", "version = 3\nnew_key = 1", "version 3 is newer than this jaxcbm reads"),
        ("version = 1", "", "version is missing"),
        ("version = 1", 'version = "1"', "version must be 1"),
        (TEXT, "", "holds no study"),
    ],
    ids=lambda text: text[:24],
)
def test_a_bad_study_gets_one_line_with_the_field_and_the_cause(old, new, message):
    assert old in TEXT
    with pytest.raises(cbm.InputError, match=f"^blade.toml: .*{message}") as caught:
        parse_study(TEXT.replace(old, new), "blade.toml")
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ("interest = 0.1", "it belongs at the top"),
        ("[gauges]\nprice = 1", "double brackets"),
        ("[[gauges]]\nprice = 1", "gauges.0.noise.sigma is missing"),
        ("[[gauges]]\nprice = -1\nnoise.sigma = 1", "gauges.0.price must be"),
        ("[policy]\ntau = 0\nd_pm = 16\nm = 1", "policy.tau must be a finite number above 0, not 0"),
        ("[policy]\ntau = 5\nd_pm = 16\nm = 2.5", "policy.m must be a whole number"),
        ("[policy]\ntau = [5, 6]\nd_pm = 16\nm = 2", "policy.tau must be one number"),
        ("[policy]\ntau = 5\nm = 2", "policy.d_pm is missing"),
        ("[policy]\ntau = 5\ntimes = [1]\nd_pm = 1\nm = 2", "policy.tau cannot go with times"),
        ("[policy]\ntimes = [5, 4]\nd_pm = 1\nm = 2", "policy.times must increase"),
        ("[policy]\ntau = 5\nd_pm = 16\nm = 2\nstages = [1]", "one number for each gauge"),
        (
            "[search]\nmax_failure_probability = 5",
            "search.max_failure_probability must be above 0 and at most 1",
        ),
        ("[search]\nschedule = 'fre'", "did you mean 'free'"),
        ("[search]\nconfirm = 'no'", "search.confirm must be true or false"),
        ("[search]\ntau = { min = 5, max = 1 }", "search.tau must run from low to high"),
        ("[search]\ntau = { min = 5 }", "search.tau needs both min and max"),
        ("[search]\nm = { min = 0, max = inf }", "search.m can span at most"),
        ("[search]\ntau = []", "at least one number"),
        ("[fit]\nparameters = ['process.shap']", "did you mean 'process.shape'"),
        ("[fit]\nparameters = ['process.shape']\ncovariance = [[1, 2]]", "1 rows of 1 numbers"),
        ("[fit]\nparameters = ['process.shape']\ncovariance = [[-1]]", "no negative variance"),
    ],
)
def test_bad_extensions(added, message):
    with pytest.raises(cbm.InputError, match=message):
        parse_study(TEXT + added, "blade.toml")


def test_another_code_page_is_not_guessed_at(tmp_path):
    (path := tmp_path / "study.toml").write_bytes(TEXT.replace("month", "месяц").encode("cp1251"))
    with pytest.raises(cbm.InputError, match="line 9 is in an unknown encoding"):
        cbm.load_study(path)


def test_pasted_spaces_are_spaces(tmp_path):
    (path := tmp_path / "study.toml").write_bytes(TEXT.replace(" ", "\xa0").encode())
    assert cbm.load_study(path) == cbm.example("blade")


def test_files_that_are_no_study(tmp_path):
    (tmp_path / "binary").write_bytes(bytes(range(256)))
    (tmp_path / "huge").write_bytes(b"#" * (2**20 + 1))
    for name, cause in {
        "none": "no such file",
        "": "is a folder",
        "binary": "not a text",
        "huge": "limit",
    }.items():
        with pytest.raises(cbm.InputError, match=cause):
            cbm.load_study(tmp_path / name)


def test_a_falling_indicator_becomes_rising_wear():
    study = parse_study(WALL, "wall")
    problem = study.problem
    assert (problem.d_cm, problem.noise.bias, problem.gauges[0].noise.bias) == (4, -0.1, 0.05)
    assert list(study.policy_in_use.d_pm) == [2, 2.5]
    assert study.search_arguments() == {"strategy": "SB", "tau": [1, 2], "d_pm": (1, 3), "m": [1, 2, 3]}
    moved = study.replace({"start": 13, "noise.bias": 0.2})
    assert (moved.d_cm, moved.problem.d_cm, moved.problem.noise.bias) == (8, 5, -0.2)
    assert list(moved.policy_in_use.d_pm) == [3, 3.5]


def test_every_part_survives_writing():
    study = parse_study(WALL, "wall")
    again = parse_study(study_text(study, comment="two\nlines"), "again")
    assert (again.problem, again.name, again.start, again.search) == (
        study.problem,
        study.name,
        12,
        study.search,
    )
    assert (again.policy.m, list(again.policy.d_pm), again.policy.confirm) == (math.inf, [10, 9.5], True)
    np.testing.assert_array_equal(again.fit.covariance, study.fit.covariance)


@given(name=st.text().map(str.strip), sigma=st.floats(0, 1e300))
def test_any_name_and_number_survive_writing(name, sigma):
    study = dataclasses.replace(cbm.example("blade"), name=name).replace({"noise.sigma": sigma})
    assert parse_study(study_text(study), "again") == study


def test_a_draft_says_what_to_fill_in():
    with pytest.raises(cbm.InputError, match=r"d_cm, costs\.imperfect, .* are missing"):
        parse_study(draft_text(BLADE.process, {"noise.sigma": 1}), "draft")


@given(at=st.integers(0, len(WALL) - 1), cut=st.integers(0, 6), junk=st.text('[]{}="-.,0e\n', max_size=3))
def test_a_damaged_study_never_crashes_the_reader(at, cut, junk):
    for shift in range(0, len(WALL), 17):
        place = (at + shift) % len(WALL)
        try:
            parse_study(WALL[:place] + junk + WALL[place + cut :], "wall").problem.check()
        except cbm.InputError as error:
            assert str(error).startswith("wall: ")
            assert "\n" not in str(error)
