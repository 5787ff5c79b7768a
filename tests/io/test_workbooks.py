"""A cell is what the sheet shows. LibreOffice saved one simulated workbook as the three `shown` files."""

import datetime
import re
import zipfile

import openpyxl
import pytest

import jaxcbm as cbm
from jaxcbm._io.cells import show
from jaxcbm._io.readings import read_readings
from jaxcbm._io.tables import Table
from jaxcbm._io.workbooks.formats import formatted
from jaxcbm._sweep.assets import read_fleet
from tests.walls import CASES, histories

BLADE = cbm.example("blade")


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)))
    return target


def strict(part):
    usual = rb"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006/"
    return re.sub(usual, rb"http://purl.oclc.org/ooxml/\1/", part)


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods", "strict"])
def test_every_format_gives_what_its_sheet_shows(tmp_path, kind):
    path = CASES / f"shown.{kind}"
    table = Table(rewritten(CASES / "shown.xlsx", tmp_path / "a.xlsx", strict) if kind == "strict" else path)

    def column(read, name):
        return [read(row, table.names.index(name)) for row in table.rows]

    assert column(table.text, "id") == ["00007", "00123", "123456789012345"]
    assert column(table.text, "site") == ["sea", "sea", "dry land"]
    assert column(table.number, "increase") == [0.28, 1.1, 7]
    assert column(table.date, "date") == [datetime.datetime(2021, 3, day) for day in (24, 25, 26)]
    assert column(table.number, "wall") == [12.5, 11.25, 10]
    assert column(table.number, "hours") == [250.5, 500, 750]
    assert column(table.number, "twice") == [25, 22.5, 0]
    assert [table.unit(at) for at in (2, 4)] == ["%", "mm"]
    assert table.notes == ["The sheet hides row 4. Hidden rows are read like the rest."]


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_a_workbook_that_is_cut_short_is_refused(tmp_path, kind):
    (tmp_path / "a").write_bytes((CASES / f"shown.{kind}").read_bytes()[:3000])
    with pytest.raises(cbm.InputError, match="is damaged"):
        Table(tmp_path / "a")


@pytest.mark.parametrize(
    ("value", "code", "number", "text"),
    [
        (0.0028, "0.00%;[Red]-0.00%", 0.28, "0.28%"),
        (0.28, '0.00" %"', 0.28, "0.28 %"),
        (0.28, r"0.00\%", 0.28, "0.28 %"),
        (7, '"P-"000', 7, "P-007"),
        (1234567, r"00\-000", 1234567, "1234-567"),
        (900000, "#,##0.00\\ [$€-407]", 900000, "900000"),
        (12345678901234567891, "General", 12345678901234567891.0, "12345678901234567891"),
    ],
)
def test_number_formats(value, code, number, text):
    cell = formatted(value, code)
    assert (cell, show(cell)) == (number, text)


def test_a_per_cent_is_the_number_shown():
    readings = read_readings(CASES / "percent.xlsx")
    assert (list(readings.value[:5]), readings.level_unit) == ([0.28, 0.44, 0.69, 0.94, 1.1], "%")


def test_a_fleets_interest_stays_a_fraction(tmp_path):
    book = openpyxl.Workbook()
    for row in ["id", "interest", "d_cm"], ["a", 0.005, 0.1], ["b", 0.004], ["c", "0.3 %"]:
        book.active.append(row)
    book.active["B2"].number_format = book.active["C2"].number_format = "0.0%"
    book.save(tmp_path / "a.xlsx")
    numbers = [asset.numbers for asset in read_fleet(tmp_path / "a.xlsx", cbm.example("laser")).assets]
    assert numbers == [{"interest": 0.005, "d_cm": 10}, {"interest": 0.004}, {"interest": 0.003}]
    assert "'10%' is in %, the study is in cm" in read_fleet(tmp_path / "a.xlsx", BLADE).assets[0].fault


def test_formulas_that_were_never_calculated_are_refused_by_cell(tmp_path):
    sound, stale = read_fleet(CASES / "formula0.xlsx", BLADE).assets
    assert (sound.fault, stale.numbers) == ("", {})
    assert "column 'noise.sigma': the formula '=B2*2' was never calculated" in stale.fault

    def unsaved(part):
        return re.sub(rb'(table:formula="[^"]*")[^>]*><text:p>[^<]*</text:p>', rb"\1>", part)

    table = Table(rewritten(CASES / "shown.ods", tmp_path / "a.ods", unsaved))
    with pytest.raises(cbm.InputError, match=r"row 3, column 'twice': the formula .* was never calculated"):
        table.number(table.rows[0], 6)


def workbook(path, *rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def test_a_formula_with_no_result_is_refused_as_a_heading_a_whole_column_or_an_id(tmp_path):
    path = tmp_path / "a.xlsx"
    for rows in (
        [["id", 1, 2, "=C1+1"], ["A", 1, 2, 3], ["B", 2, 3, 4]],
        [["age", "P1", "P2", "P3"], [1, 1, 2, "=B2"], [2, 2, 3, "=B3"]],
    ):
        with pytest.raises(cbm.InputError, match="was never calculated"):
            read_readings(workbook(path, *rows))
    assets = read_fleet(workbook(path, ["id", "d_cm"], [1, 18], ["=A2+1", 19]), BLADE).assets
    assert ["never calculated" in asset.fault for asset in assets] == [False, True]


def test_a_heading_that_is_merged_over_the_dates_gives_their_unit(tmp_path):
    dates = [datetime.datetime(2021, 3, day) for day in (1, 11)]
    rows = ["id", "Thickness (mm)"], [None, *dates], ["A", 12, 11], ["B", 12, 10]
    readings = read_readings(workbook(tmp_path / "a.xlsx", *rows, merged=["A1:A2", "B1:C1"]))
    assert (histories(readings), readings.level_unit) == ([[[0, 12], [10, 10]], [[0, 12], [10, 11]]], "mm")


def test_a_merged_range_holds_for_all_its_rows():
    assets = read_fleet(CASES / "merged.xlsx", BLADE).assets
    assert [(asset.texts[1], asset.numbers["costs.corrective"]) for asset in assets] == [
        *[("sea", 900_000)] * 3,
        ("land", 300_000),
    ]


def test_long_ids_stay_whole():
    assets = read_fleet(CASES / "longids.xlsx", BLADE).assets
    assert [asset.texts for asset in assets] == [["1234567890123451"], ["1234567890123452"]]
    assert len(read_fleet(CASES / "longids.xlsx", BLADE, where=["id=1234567890123452"]).assets) == 1
