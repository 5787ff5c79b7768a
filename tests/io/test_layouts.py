"""Each layout of the simulated walls reads as the plain file does."""

import pytest

import jaxcbm as cbm
from jaxcbm._io.readings import read_readings
from jaxcbm._sweep.assets import read_fleet
from tests.walls import CASES, HEADER, ROWS, UNITS, WALL, histories, text

AGES = [age for _, age, _ in UNITS[0]]


def across(corner, heading, last=(), cell="{}"):
    rows = ([unit[0][0], *(cell.format(row[2]) for row in unit), *["10.5"] * len(last)] for unit in UNITS)
    return text([corner, *map(heading.format, AGES), *last], *rows)


def by_line(header):
    return text(header, *([f"L{at // 4}", at % 4, *row[1:]] for at, unit in enumerate(UNITS) for row in unit))


FIRST_ROW_ONLY = [[name * (age == "0"), age, wall] for name, age, wall in ROWS]
LAYOUTS = {
    "a total": ((CASES / "total_row.csv").read_text(), "row 58 (Total)"),
    "subtotals": (
        text(HEADER, *(row for unit in UNITS for row in [*unit, [f"{unit[0][0]} Total", 42, 75]])),
        "P1 Total",
    ),
    "a mean in place of an age": (text(HEADER, *UNITS[0], ["P1", "Mean", 10.5], *ROWS[7:]), "row 9 (Mean)"),
    "statistics": (WALL + "Average:,6,10.9\nMin,0,8.35\nMax,12,12\n", "rows 58, 59, 60"),
    "a sum with no label": (text(HEADER, *FIRST_ROW_ONLY, ["", 336, 598.13]), "with no label"),
    "a box beside": (
        text([*HEADER, "", "Mean thickness", 10.9], [*ROWS[0], "", "Min", 8.35], *ROWS[1:]),
        "beside",
    ),
    "a remark beside": (text(HEADER, [*ROWS[0], "", "Average", 10.9], *ROWS[1:]), ""),
    "a total in other words": (WALL + "*** Average thickness ***,6,10.9\nAll 8 pipes,,\n", "rows 58, 59"),
    "a sum in another language": (WALL + "Yhteensä,336,598.13\n", "row 58 (Yhteensä)"),
    "a unit that is named like a total": (WALL.replace("P8", "Total west"), ""),
    "a total on the right": (text(*(row[::-1] for row in (HEADER, *ROWS)), [609.5, 336, "Total"]), "row 58"),
    "a rule under the header": (text(HEADER, ["--", "----", "---"], *FIRST_ROW_ONLY), "1 of dashes"),
    "units and a word": (text(["id", "age", "thickness"], ["name", "years", "millimetres"], *ROWS), ""),
    "a margin": ("Survey\n" + text(*(["", *row] for row in (HEADER, ["unit", "a", "mm"], *ROWS))), ""),
    "a column of units": (text(["id", "age", "wall", "unit"], *([*row, "mm"] for row in ROWS)), ""),
    "an unknown unit": (text(["id", "age", "level"], *([a, b, f"{c} mg/l"] for a, b, c in ROWS)), ""),
    "a heading over the ages": ("id,Age (years)\n" + across("", "{}"), ""),
    "ages across, with margins": (across("id", "after {} h", ["All"]) + "All" + ",11" * 8, "row 10 (All)"),
    "a row of units": ((CASES / "units_row.csv").read_text(), ""),
    "units in brackets": (text(["id", "age", "thickness"], ["-", "[a]", "[mm]"], *ROWS), ""),
    "units in the cells": (
        text(["id", "age", "wall"], *([a, f"{b} years", f"{c} mm"] for a, b, c in ROWS)),
        "",
    ),
    "a name on its first row": (text(HEADER, *FIRST_ROW_ONLY), "taken from the row above"),
    "ditto marks": (text(HEADER, *([name or '"', *rest] for name, *rest in FIRST_ROW_ONLY)), "the row above"),
    "line and point": (by_line(["line", "point", *HEADER[1:]]), ""),
    "asset and point": (by_line(["asset", "CML", *HEADER[1:]]), ""),
    "two ids": (by_line(["line id", "point id", *HEADER[1:]]), ""),
    "ages across": (across("id", "{}"), ""),
    "ages across, with no corner": (across("", "{} years", cell="{} mm"), ""),
    "ages across, with averages": (across("Rohr", "Year {}", ["Average"]) + "Mean" + ",11" * 8, "'Average'"),
    "ages across, under a title": ("Survey,2021\n\n" + across("pipe", "wear at {} h"), "above the header"),
    "a column a unit, and their mean": (
        text(
            ["age", *(unit[0][0] for unit in UNITS), "Mean thickness"],
            *([AGES[at], *(unit[at][2] for unit in UNITS), 11] for at in range(7)),
        ),
        "Left out the totals or averages: 'Mean thickness'",
    ),
}


@pytest.mark.parametrize(("content", "remark"), LAYOUTS.values(), ids=LAYOUTS)
def test_a_layout_reads_as_the_plain_file(read, content, remark):
    readings = read(content)
    assert histories(readings) == histories(read(WALL))
    assert remark in " ".join(readings.notes)


@pytest.mark.parametrize("name", ["a row of units", "units in the cells", "ages across, with no corner"])
def test_units_of_measure_are_kept(read, name):
    readings = read(LAYOUTS[name][0])
    assert (readings.time_unit, readings.level_unit) == ("years", "mm")


def test_dates_as_headings_give_days():
    readings, plain = read_readings(CASES / "across.csv"), read_readings(CASES / "wall_ok.csv")
    assert (list(readings.unit), list(readings.value)) == (list(plain.unit), list(plain.value))
    assert (list(readings.time[:7]), readings.time_unit) == ([0, 731, 1461, 2192, 2922, 3653, 4383], "days")


def test_columns_are_taken_by_number_with_or_without_a_header(read):
    for content in text(*ROWS), WALL:
        assert histories(read(content, unit="1", time="2", value="3")) == histories(read(WALL))


def test_column_numbers_count_the_margin(read):
    content = text(*(["", *row] for row in ROWS))
    assert histories(read(content, unit="2", time="3", value="4")) == histories(read(WALL))


def test_a_column_of_units_must_agree(read):
    content = text([*HEADER, "UoM"], *([*row, "mil" if row[0] == "P3" else "mm"] for row in ROWS))
    with pytest.raises(cbm.InputError, match="readings in mil and in mm"):
        read(content)
    assert len(read(content, where=["uom=mm"]).time) == 49


def test_a_column_that_may_complete_the_name_is_offered(read):
    content = by_line(["id", "clock", *HEADER[1:]])
    with pytest.raises(cbm.InputError, match="several readings at one time; pass --unit 'id,clock'"):
        read(content)
    for unit in "id,clock", ["ID", "clock"]:
        assert histories(read(content, unit=unit)) == histories(read(WALL))


def test_points_that_are_read_on_different_days_are_told_apart(read):
    rows = (["A", age % 2, age, (12, 8)[age % 2] - age / 10] for age in range(12))
    assert set(read(text(["pipe id", "point", "age", "wall"], *rows)).unit) == {"A / 0", "A / 1"}


@pytest.mark.parametrize("where", [["id=P1,p3"], ["id=P1", "id=P3"]])
def test_where_takes_several_values(read, where):
    assert list(read(text(HEADER, *FIRST_ROW_ONLY), where=where).unit) == ["P1"] * 7 + ["P3"] * 7


@pytest.fixture
def fleet(tmp_path):
    def run(content, **options):
        (tmp_path / "a.csv").write_text(content, encoding="utf-8")
        return read_fleet(tmp_path / "a.csv", cbm.example("blade"), **options)

    return run


def test_lone_quotes_merge_no_assets(fleet):
    assets = fleet((CASES / "ditto.tsv").read_text()).assets
    assert [(*asset.texts, asset.numbers["noise.sigma"]) for asset in assets] == [
        ("A", '12"', 1),
        ("B", '"', 2),
        ("C", '"', 3),
        ("D", '8"', 1.5),
    ]


def test_a_fleet_remarks_on_what_could_mislead(fleet):
    found = fleet("site,id,costs.perfect (kEUR)\nnorth,A,3\n,B,4\nsouth,C,5\n", where=["site=north"])
    assert found.remarks()[2:] == [
        "'site' is empty or a ditto mark in row 3, which --where left out.",
        "Column 'costs.perfect (kEUR)' is in kEUR, and nothing is converted.",
    ]


def test_a_fleet_is_read_as_readings_are(fleet):
    content = "site,id,d_cm,costs.perfect\n,,cm,EUR\n"
    content += "Total,A,18 cm,€ 900\nx,B,19,80\ny,C,17 mm,1.5 m\nTotal,,54,980\n"
    found = fleet(content)
    assert [asset.numbers for asset in found.assets] == [
        {"d_cm": 18, "costs.perfect": 900},
        {"d_cm": 19, "costs.perfect": 80},
        {},
    ]
    assert "'17 mm' is in mm, the study is in cm" in found.assets[2].fault
    assert [asset.row for asset in fleet(content, where=["site=x,y"]).assets] == [4, 5]
