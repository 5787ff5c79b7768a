"""Failures, limits, shots and conditions, as people write them."""

import datetime

import numpy as np
import pytest

import jaxcbm as cbm
from jaxcbm._io.ages import days

ROWS = "A,1,0.5{}\nA,2,1.1{}\nA,3,{}\nB,1,0.4{}\nB,2,0.9{}\nB,3,1.6{}\n"


def with_status(heading, working, failed):
    return f"id,age,depth{heading}\n" + ROWS.format(working, working, failed, working, working, working)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (with_status(",status", ",", ",failed"), {}),
        (with_status(",remark", ",ok", "n/a,Leaked (pinhole)"), {}),
        (with_status("", "", "FAILED"), {}),
        (with_status(",failed", ",0", ",1"), {}),
        (with_status(",event", ",0", ",1"), {"status": "event"}),
        (with_status(",state", ",S", "-,F"), {"status": "4"}),
        ("age,A,B\n1,0.5,0.4\n2,1.1,0.9\n3,failed,1.6\n", {}),
        ("id,1,2,3\nA,0.5,1.1,broken\nB,0.4,0.9,1.6\n", {}),
    ],
)
def test_a_failure_is_a_row_with_no_reading(read, content, options):
    found = read(content, **options)
    assert (list(found.unit[found.failed]), list(found.time[found.failed])) == (["A"], [3])
    assert np.array_equal(np.isnan(found.value), found.failed)
    assert len(found.value) == 6


def test_a_verdict_beside_a_reading_is_only_pointed_out(read):
    found = read(with_status(",result", ",pass", "2.5,fail"))
    assert not found.failed.any()
    assert "pass --status 'result'" in found.notes[0]
    assert read(with_status(",result", ",pass", "2.5,fail"), status="result").failed.sum() == 1


def test_another_word_in_place_of_a_reading_is_pointed_out(read):
    assert "says 'kaput' or the like" in read(with_status(",state", ",ok", ",kaput")).notes[-1]


def test_an_unknown_status_is_refused(read):
    with pytest.raises(cbm.InputError, match="row 4, column 'state': 'removed' does not say"):
        read(with_status(",state", ",ok", ",removed"), status="state")


def test_a_unit_that_is_read_after_it_failed_is_split_there(read):
    found = read(
        "id,age,depth\nA,1,0.5\nA,2,1.1\nA,3,failed\nA,4,0.6\nA,5,1.2\nB,1,0.4\nB,2,0.9\n", split=True
    )
    later = found.unit == "A (replacement 1)"
    assert (list(found.time[later]), list(found.origin[later])) == ([1, 2], [3, 3])


@pytest.mark.parametrize("limits", [("<0,5", ">2"), ("< 0,5 mm", "≥ 2 mm"), ("<=0,5", "above 2")])
def test_limits(read, limits):
    found = read("age;depth (mm)\n1;{}\n2;0,9\n3;1,4\n4;{}\n".format(*limits))
    assert (list(found.value), list(found.censored)) == ([0.5, 0.9, 1.4, 2], [-1, 0, 0, 1])


def test_a_column_that_counts_shots_does_not_name_units(read):
    errors = np.random.default_rng(0).normal(0, 0.05, (3, 8, 2))
    rows = "".join(
        f"P{u},{t + 1},{k + 1},{t + 1 + error:.3f}\n" for (u, t, k), error in np.ndenumerate(errors)
    )
    assert len(set(read(f"id,age,shot,depth\n{rows}").unit)) == 3


def test_conditions_and_origins(read):
    rows = "A,2020-01-01,0,25,north\nA,2020-03-01,1,,\nB,2021-01-01,0,40,south\nB,2021-02-01,2,40,south\n"
    found = read(f"id,date,depth,celsius,site\n{rows}", laws={"celsius": None, "site": None})
    celsius = found.covariates["celsius"]
    assert np.isnan(celsius[1]) and np.delete(celsius, 1).tolist() == [25, 40, 40]
    assert found.covariates["site"].tolist() == ["north", "", "south", "south"]
    assert (found.dated, found.origin[-1]) == (True, days(datetime.datetime(2021, 1, 1)))


@pytest.mark.parametrize("word", ["ND", "n.d.", "not detected", "<LOD", "BDL", "no crack", "ND (<15)"])
@pytest.mark.parametrize(
    "layout",
    [
        "id,age,crack\nA,1,{0}\nA,2,{0}\nA,3,17\nB,1,{0}\nB,2,{0}\n",
        "id,1,2,3\nA,{0},{0},17\nB,{0},16,19\n",
        "age,A,B,C\n1,{0},16,15\n2,{0},18,19\n",
    ],
)
def test_a_word_for_not_detected_is_told_how_to_give_its_limit(read, layout, word):
    with pytest.raises(cbm.InputError, match=r"row 2, .* is not a number; if nothing was detected, write <"):
        read(layout.format(word), wide=layout.startswith("age"))


@pytest.mark.parametrize("cells", ["none,", ",ND"])
def test_a_row_that_is_skipped_though_nothing_was_detected_is_pointed_out(read, cells):
    notes = read(f"id,age,crack,remark\nA,1,{cells}\nA,2,17,\nA,3,19,\n").notes
    assert "row 2" in notes[-1] and "if nothing was detected, write <" in notes[-1]
