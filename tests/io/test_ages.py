"""Calendar years and meters become ages, and a replacement becomes a unit of its own."""

import datetime

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxcbm as cbm
from jaxcbm._inference.histories import histories_of
from jaxcbm._io.readings import read_readings
from jaxcbm._model.series import Series
from tests.records import records
from tests.walls import CASES, HEADER, ROWS, UNITS, WALL, histories, text

YEARS, ODOMETER = ((CASES / name).read_text() for name in ("year.csv", "odometer.csv"))


def with_column(content, name, cell):
    header, *rows = content.splitlines()
    return text([header, name], *([row, cell] for row in rows))


def test_calendar_years_are_noticed_and_counted_from_installation(read):
    wanted = histories(read_readings(CASES / "year_ok.csv"))
    with pytest.raises(cbm.InputError, match=r"row 2, column 'year': 2007 .* calendar years.* --installed"):
        read(YEARS)
    for installed in "2004", "1 June 2004":
        assert histories(read(YEARS, installed=installed)) == wanted
    assert histories(read(with_column(YEARS, "year built", 2004))) == wanted
    assert histories(read(with_column(YEARS, "new", "2004-06-01"), installed="new")) == wanted
    assert read(YEARS, installed="0").time[0] == 2007


def test_ages_are_not_counted_again_from_a_year_of_installation(read):
    assert histories(read(with_column(WALL, "installed", 2004))) == histories(read(WALL))


def test_dates_count_from_a_year_and_may_be_compact(read):
    assert list(read("date,wear\n20210105,1\n20210201,2\n", installed="2021").time) == [4, 31]


@pytest.mark.parametrize("spelling", ["%b-%y", "%B '%y", "%m.%Y", "%Y%m", "%Y%m%d", "%Y年%m月"])
def test_months_are_dates_and_not_numbers(read, spelling):
    months = [datetime.date(2021, month, 1).strftime(spelling) for month in (1, 2, 3, 5)]
    for content in text(["time", "wear"], *zip(months, "0123", strict=True)), text(["id", *months], "A0123"):
        readings = read(content)
        assert list(readings.time) == [0, 31, 59, 120]
        assert ("a month and a year" in " ".join(readings.notes)) == spelling.endswith("%y")


def test_the_column_of_installation_is_not_taken_for_the_time(read):
    assert histories(read(with_column(YEARS, "start year", 2004), installed="start year")) == histories(
        read(YEARS, installed="2004")
    )


def test_an_installation_that_reads_in_two_ways_is_not_guessed(read):
    content = "km,wear\n120010,1\n120020,2\n"
    with pytest.raises(cbm.InputError, match="could be 120 or 120000"):
        read(content, installed="120.000")
    assert list(read(content, installed="120.000", decimal="comma").time) == [10, 20]


@pytest.mark.parametrize("start", [None, 8])
def test_a_meter_counts_from_the_reading_at_which_each_unit_is_new(read, start):
    readings = read(ODOMETER, start=start)
    assert histories(readings) == histories(read_readings(CASES / "odometer_ok.csv"))
    assert "holds a meter's readings" in readings.notes[0]


@pytest.mark.parametrize(("heading", "apart"), [("hours", 9000), ("hours", 0), ("hour meter", 0)])
def test_a_meter_that_never_saw_a_new_unit_is_asked_about(read, heading, apart):
    time, value, unit = records(cbm.GammaProcess(3, 3), units=5, readings=6)
    fitted = 300 + apart * unit if heading == "hours" else 1 + 0 * unit
    content = text(["id", heading, "wear", "at"], *zip(unit, time + fitted, value, fitted, strict=True))
    with pytest.raises(cbm.InputError, match="look like a meter's readings"):
        read(content)
    np.testing.assert_allclose(read(content, installed="at").time, time, rtol=1e-9)
    np.testing.assert_allclose(read(content.replace(",at", ",fitted at")).time, time, rtol=1e-9)


@example(3, 0, 1, 0)
@given(st.sampled_from([0.5, 1, 2, 3]), st.sampled_from([0, 0.3]), st.integers(1, 8), st.integers(0, 999))
def test_ages_that_begin_late_are_not_taken_for_a_meter(exponent, sigma, units, seed):
    time, value, unit = records(cbm.GammaProcess(3, 3, exponent), sigma, units=units, seed=seed)
    late = time > np.random.default_rng(seed).uniform(0, 8, units)[unit]
    assert not Series(unit[late], time[late], value[late]).is_metered(0)


def test_ages_that_start_again_are_offered_a_split(read):
    content = WALL.replace("P2", "P1")
    with pytest.raises(cbm.InputError, match=r"row 9, .*'P1' starts again at 0; pass --split"):
        read(content)
    assert histories(read(content, split=True)) == histories(read(WALL))


def test_ages_that_were_sorted_as_text_are_one_life(read):
    assert histories(read(text(HEADER, *sorted(ROWS)), split=True)) == histories(read(WALL))


@pytest.mark.parametrize("gap", [0, 2])
def test_a_level_that_jumps_back_to_new_begins_a_unit(read, gap):
    later = [["P5", int(age) + 12 + gap, wall] for _, age, wall in UNITS[7]]
    readings = read(text(HEADER, *ROWS[:49], *later), split=True)
    assert histories(readings) == histories(read(WALL))
    assert readings.notes == ["A new unit begins where the level jumps back: row 51."]


def test_a_replacement_between_readings_does_not_move_the_start(read):
    time, value, unit = records(cbm.GammaProcess(3, 3))
    value[42:48] -= value[41]
    readings = read(text(["id", "age", "wear"], *zip(unit, time, value, strict=True)), split=True)
    found = histories_of(*readings[:3], after_jump=readings.after_jump)
    assert (found.start, found.units, list(found.source[found.free])) == (0, 17, [42])
    assert 0 < readings.time[42] <= time[42] - time[41]
    np.testing.assert_allclose(np.diff(readings.time[42:48]), np.diff(time[42:48]))


def test_a_new_date_of_installation_begins_a_unit(read):
    day = datetime.date(2021, 3, 1)
    rows = [(0, 4, 1), ("", 7, 2), (10, 12, 0.5), ("", 15, 1.2)]
    dated = (
        ["A", "" if new == "" else day + datetime.timedelta(new), day + datetime.timedelta(at), x]
        for new, at, x in rows
    )
    readings = read(text(["id", "installed", "date", "wear"], *dated), split=True)
    assert histories(readings) == [[[2, 0.5], [5, 1.2]], [[4, 1], [7, 2]]]


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("units", [9, 3])
def test_a_unit_that_has_not_worn_does_not_jump_back_by_one_step(read, units, split):
    lines = (CASES / "split_again.csv").read_text().splitlines()[: 1 + 10 * units]
    readings = read("\n".join(lines), installed="first", split=split)
    found = histories_of(*readings[:3], after_jump=readings.after_jump)
    assert (found.count, found.units) == (10 * units, units)


def test_a_jump_that_would_not_be_split_is_pointed_out_and_not_refused(read):
    readings = read(text(["id", "age", "wear"], *(["A", age, age % 4] for age in range(8))), split=True)
    assert "index 4: unit 'A' goes back from 3 (index 3) to 0" in histories_of(*readings[:3]).notes[-1]


def test_lives_that_different_signs_tell_apart_have_different_names(read):
    wear = [1, 2, 3, 4, 5, 6.1]
    rows = (["A", 1990 + 12 * (at > 11), 1991 + at, level] for at, level in enumerate(3 * wear))
    readings = read(text(["id", "installed", "year", "wear"], *rows), split=True)
    assert list(readings.unit) == 6 * ["A"] + 6 * ["A (replacement 1)"] + 6 * ["A (replacement 2)"]
