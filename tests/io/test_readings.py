import datetime

import openpyxl
import pytest

from jaxcbm import InputError
from jaxcbm._io.readings import read_readings

CLEAN = "unit,days,wear (µm)\nÄ,0,0\nÄ,20,0.52\nÄ,45,1.25\nB,0,0\nB,20,0.61\nB,45,1.302\n"
READINGS = [("b", 0, 0), ("b", 20, 0.61), ("b", 45, 1.302), ("ä", 0, 0), ("ä", 20, 0.52), ("ä", 45, 1.25)]
HEADER, *ROWS = CLEAN.splitlines()
DATED = (
    CLEAN.replace("days", "date")
    .replace(",0,", ",04/03/2021,")
    .replace(",20,", ",24/03/2021,")
    .replace(",45,", ",18/04/2021,")
)


def listed(readings):
    return sorted(zip(map(str.lower, readings.unit), readings.time, readings.value, strict=True))


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(CLEAN, id="clean"),
        pytest.param(CLEAN.replace(",", ";").replace(".", ","), id="semicolons and decimal commas"),
        pytest.param(CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), id="UTF-16 with tabs"),
        pytest.param(CLEAN.encode("cp1252"), id="Windows-1252"),
        pytest.param(CLEAN.encode("utf-8-sig"), id="byte-order mark"),
        pytest.param("Wear survey,,\nUnit:,north,\n\n" + CLEAN, id="titles"),
        pytest.param(CLEAN.replace("\n", "\n,,\n\n"), id="empty rows"),
        pytest.param(CLEAN.replace("unit,days", "UNIT,Days").replace("B,20", "b,20"), id="letter case"),
        pytest.param(CLEAN.replace("B,20", "B.,20").replace("B,45", "Ｂ,45"), id="a point and a wide letter"),
        pytest.param(CLEAN.replace("Ä,20", "A\u0308,20"), id="a letter in two parts"),
        pytest.param(CLEAN.replace(",", " ,\xa0"), id="spaces"),
        pytest.param("\n".join([HEADER, *ROWS[::-2], *ROWS[::2]]), id="any order"),
        pytest.param(DATED, id="dates"),
        pytest.param(CLEAN + "B,60,\nEnd of report\n", id="rows without a reading"),
        pytest.param("Title\ndays,Ä,B\n0,0,0\n20,0.52,0.61\n45,1.25,1.302\n60,,\n", id="wide"),
    ],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, content, request):
    assert listed(read(content, wide=request.node.callspec.id == "wide")) == READINGS


def test_a_workbook_with_dates(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Serial no", "Inspection date", "Reading"])
    for unit, age, value in READINGS:
        book.active.append([unit, datetime.date(2021, 3, 4) + datetime.timedelta(age), value])
    book.save(tmp_path / "r.xlsx")
    assert listed(read_readings(tmp_path / "r.xlsx")) == READINGS


@pytest.mark.parametrize("names", ["101,102", "A,B", "unit 1,unit 2", "pump north,pump south"])
def test_wide_files_are_recognised(read, names):
    readings = read(f"hours,{names}\n0,0,0\n5,1,2\n9,3,\n")
    assert (set(readings.unit), list(readings.value)) == (set(names.split(",")), [0, 0, 1, 2, 3])
    assert readings.notes == ["Skipped 1 empty cell."]


def test_units_of_measure_and_skipped_rows_are_reported(read):
    readings = read("Title\n" + CLEAN + "\nB,60,n/a\n")
    assert (readings.time_unit, readings.level_unit, readings.place(0)) == ("days", "µm", "row 3")
    assert readings.notes == ["Skipped 3 rows: 1 above the header, 1 empty, 1 without a reading."]


def test_ages_count_from_installation(read):
    assert set(read(DATED, installed="2021-03-01").time) == {3, 23, 48}
    text = "id,installed,date,wear\nA,2021-03-01,2021-03-05,1\nA,,2021-03-08,2\nB,2021-03-03,2021-03-05,1\n"
    assert list(read(text).time) == [4, 7, 2]
    with pytest.raises(InputError, match=r"row 5, .* another date"):
        read(text + "B,2021-04-01,2021-04-05,1\n")


def test_groups_of_units_are_pointed_out_and_can_be_chosen(read):
    text = "unit,celsius,hours,glow\n" + "".join(
        f"{u},{25 + 40 * (u > 1)},{t},{u + t}\n" for u in range(4) for t in (1, 2)
    )
    assert "--where 'celsius=25'" in read(text).notes[0]
    assert listed(read(text, where=["Celsius=65.0"])) == [("2", 1, 3), ("2", 2, 4), ("3", 1, 4), ("3", 2, 5)]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("unit,when,wear\n1,1,1\n1,2,2", {}, "the columns are 'unit', 'when', 'wear'; pass --time"),
        ("unit,age,date,wear\n1,1,2021-01-01,1\n1,2,2021-01-02,2", {}, "pass --time"),
        ("unit,age,p,q\n1,1,1,5\n1,2,2,6", {}, "pass --value"),
        ("hours,celsius,glow\n1,20,1\n2,21,2", {}, "pass --value NAME, or --wide"),
        ("laser,hours,wear\nx,1,1\nx,2,2\ny,3,1\ny,4,2", {}, "pass --unit"),
        ("id,hours,wear\n1,1,1\n2,2,2\n3,3,3", {}, "every row has another 'id'"),
        ("unit,date,wear\n1,44259,1\n1,44260,2", {}, "row 2, column 'date': this is not a date"),
        ("hours,A1,a1\n1,1,1\n2,2,2", {}, "several columns are named 'A1'"),
        (CLEAN, {"value": "depth"}, r"no column is named 'depth' \(--value\); the columns are 'unit'"),
        (CLEAN, {"time": "unit", "unit": "unit"}, "different columns"),
        (CLEAN, {"where": ["unit=C"]}, "no row has unit=C; there are Ä, B"),
        (CLEAN, {"installed": "2021-01-01"}, "--installed is 2021-01-01, but 'days' holds ages"),
        (CLEAN, {"installed": "soon"}, "--installed takes a number, a date, first or a column"),
        (CLEAN, {"installed": "10"}, "row 2: the reading is from before the installation"),
        (CLEAN, {"where": ["unit=B,C"]}, "no row has unit=C"),
        (CLEAN, {"across": True}, "--across needs dates or ages as headings"),
        ("1,2\n3,4", {}, "row 1: there is no header"),
        ("P1,0,12\nP1,2,11\nP1,4,10", {}, "row 1: there is no header; .* --unit 1 --time 2 --value 3"),
        ("hours,A (mm),B (in)\n1,1,1\n2,2,2", {}, "readings in in and in mm"),
        ("id,0,2,4,6o,8\nA,0,1,2,3,4\nB,0,1,2,3,4", {}, "column 5: '6o' stands among the dates or ages"),
        (CLEAN.replace("B,20", "B,"), {}, "row 6, column 'days': the reading has no time"),
        (CLEAN.replace("B,20", ",20"), {}, "row 6, column 'unit': the reading has no unit"),
        (CLEAN.replace("0.61", "worn"), {}, "row 6, column 'wear .*'worn' is not a number"),
    ],
)
def test_what_is_not_plain_is_asked(read, text, options, words):
    with pytest.raises(InputError, match=words):
        read(text, **options)


def test_flags_name_the_columns(read):
    text = "Pumpe;Stunden;Abrieb;Druck\n7;1;0,5;3\n7;2;0,9;4\n"
    assert listed(read(text, unit="pumpe", time="STUNDEN", value="abrieb")) == [("7", 1, 0.5), ("7", 2, 0.9)]
    assert set(read("id,hours,wear\n1,1,1\n2,2,2", unit="none").unit) == {"1"}
