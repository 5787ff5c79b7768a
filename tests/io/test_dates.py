"""The order of a date's figures is given, shown by its column or asked for. Zones go by any name."""

import datetime
import zoneinfo

import pytest

from jaxcbm import InputError
from jaxcbm._io import dates
from jaxcbm._io.dates import dates_in, to_date
from tests.walls import CASES, text

DOTTED, YEAR_FIRST = ((CASES / name).read_text() for name in ("dotted_dates.csv", "year_first.csv"))
DAYS = [0, 100, 200, 300]


def survey(spelling):
    starts = {"A": datetime.date(2021, 4, 11), "B": datetime.date(2021, 5, 11)}
    rows = (
        [name, f"{start + datetime.timedelta(day):{spelling}}", day / 100]
        for name, start in starts.items()
        for day in DAYS
    )
    return text(["id", "date", "wear"], *rows)


@pytest.mark.parametrize("separator", [".", "/", "-", ". ", " / ", "–"])
def test_the_flag_holds_for_every_separator(read, separator):
    content = DOTTED.replace(".01.", f"{separator}01{separator}")
    assert list(read(content, dates="month-first").time[:3]) == [0, 60, 121]
    assert list(read(content, dates="day-first").time[:3]) == [0, 2, 4]
    with pytest.raises(InputError, match=r"row 3, .* could be 3 January or 1 March; pass --dates day-first"):
        read(content)


def test_dotted_dates_have_the_day_first_unless_they_show_otherwise(read):
    found = read("date,wear\n01.03.2024,1\n01.05.2024,2\n")
    assert list(found.time) == [0, 61]
    assert "'01.03.2024' is read as 1 March 2024. If it is not, pass --dates month-first." in found.notes
    assert list(read(survey("%m.%d.%Y")).time) == 2 * DAYS


def test_a_year_that_may_come_first_is_asked_about(read):
    with pytest.raises(InputError, match=r"row 2, .* 21 April 2011 or 11 April 2021; .* --dates year-first"):
        read(YEAR_FIRST)
    assert list(read(YEAR_FIRST, dates="year-first").time) == 3 * DAYS


@pytest.mark.parametrize("spelling", ["%y.%m.%d", "%y-%m-%d", "%y/%m/%d 08:30", "%y-%b-%d"])
def test_a_year_comes_first_in_any_spelling(read, spelling):
    with pytest.raises(InputError, match="--dates year-first"):
        read(survey(spelling))
    assert list(read(survey(spelling), dates="year-first").time) == 2 * DAYS


@pytest.mark.parametrize("spelling", ["%d.%m.%y", "%d/%m/%y", "%d-%b-%y"])
def test_a_short_year_that_plainly_comes_last_gets_a_note(read, spelling):
    found = read(survey(spelling))
    assert list(found.time) == 2 * DAYS
    assert "is read as 11 April 2021. If it is not, pass --dates year-first." in found.notes[0]


@pytest.mark.parametrize(
    "cells",
    [
        ("19/03/01", "20/03/01", "21/03/01"),
        ("21/01/01", "21/02/01", "22/01/01"),
        ("98/04/11", "99/04/11", "00/04/11"),
        ("21/4/1", "21/7/20", "21/10/28"),
        ("24/03/21", "31/04/21", "18/05/21"),
    ],
)
def test_neither_regular_visits_nor_a_slip_decide_where_the_year_is(read, cells):
    with pytest.raises(InputError, match="--dates year-first"):
        read(text(["date", "wear"], *zip(cells, "123", strict=True)))


def test_an_installation_follows_the_readings_order_where_it_can(read):
    rows = "id,installed,date,wear\nA,{0},{1},1\nA,{0},{2},2\n"
    american = "03.25.2021", "04.25.2021"
    assert list(read(rows.format("03.01.2021", *american)).time) == [24, 55]
    assert list(read(rows.format("15/03/2021", *american)).time) == [10, 41]
    assert list(read(rows.format("", *american), installed="03.01.2021").time) == [24, 55]
    with pytest.raises(InputError, match="could be 3 January or 1 March"):
        read(rows.format("03/01/2021", "25-Mar-21", "25-Apr-21"))


@pytest.mark.parametrize(
    "cell",
    ["2021-03-23 20:00 US/Eastern", "2021-03-23 20:00 us/eastern", "23 Mar 2021 20:00 (Canada/Eastern)",
     "2021-03-23 20:00 EST5EDT", "2021-03-23 19:00 Etc/GMT+5", "2021-03-24 09:00 Japan", "24/03/2021 GB-Eire",
     "2021-03-24T05:30[Asia/Calcutta]", "2021-03-23 21:00 America/Argentina/Buenos_Aires",
     "2021-03-23 20:00 EDT US/Eastern", "2021-03-24 01:00 CET (Europe/Berlin)"],
)  # fmt: skip
def test_a_zone_goes_by_any_name_on_a_machine_without_zones(cell):
    zoneinfo.reset_tzpath([])
    zoneinfo.ZoneInfo.clear_cache()
    dates._regions.cache_clear()
    try:
        assert to_date(cell, None) == datetime.datetime(2021, 3, 24)
    finally:
        zoneinfo.reset_tzpath()


def test_an_unknown_zone_makes_no_date():
    assert dates_in("2021-03-24 10:00 US/Nowhere") == {}


@pytest.mark.parametrize("cell", [f"2021-03-24 01:{'7' * 40}", "2021-03-24 " + "1 " * 50_000], ids=len)
def test_a_long_run_of_figures_makes_no_date(cell):
    assert dates_in(cell) == {}
