"""Number formats. LibreOffice saved one workbook as the three `formats` files, whose rows name their case."""

import datetime
import re
import zipfile

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

import jaxcbm as cbm
from jaxcbm._io.cells import show
from jaxcbm._io.readings import read_readings
from jaxcbm._io.rows import tidy
from jaxcbm._io.tables import Table
from jaxcbm._io.workbooks import workbook_rows
from jaxcbm._io.workbooks.formats import formatted
from tests.io.test_workbooks import rewritten, workbook
from tests.walls import CASES

DAY, NOON = datetime.datetime(2021, 4, 11), datetime.datetime(2021, 4, 11, 12)
SHORTENED = '[>=1000000]0.0,,"M";[>=1000]0.0,"K";0'
# What each stored number is under each code, with its unit if it has one.
SHOWN = {
    # Text, colours, locales and padding are no codes.
    (1.03, '0.00" [mm]"'): (1.03, "mm"),
    (1.03, '0.00" [h]"'): (1.03, "h"),
    (1.03, r"0.00\ \[\m\m\]"): (1.03, "mm"),
    (1.03, r"0.00\ \m\m"): (1.03, "mm"),
    (1.03, "[Red]0.00"): 1.03,
    (1.03, "[Magenta]0.00"): 1.03,
    (1.03, "[Color10]0.00"): 1.03,
    (1.03, "[$-409]0.00"): 1.03,
    (1.03, "[$USD-409] 0.00"): 1.03,
    (1.03, "0.00_m"): 1.03,
    (1.03, "0.00*s"): 1.03,
    (1.03, "0.00_%"): 1.03,
    (1.03, '0.00" days"'): (1.03, "days"),
    (1.03, '"d;"0.00" mm"'): (1.03, "mm"),
    (1.03, '0.00"%"'): (1.03, "%"),
    (1.03, r"0.00\%"): (1.03, "%"),
    (1.03, r"0.00\""): (1.03, '"'),
    (1.03, '0.00",;"'): 1.03,
    (1.03, 'General" mm"'): (1.03, "mm"),
    (1030, "0.00E+00"): 1030,
    (1030, "#,##0.00"): 1030,
    (1.5, "# ?/?"): 1.5,
    # Commas and points that divide.
    (1030, '0.00," mm"'): (1.03, "mm"),
    (1030, "0.00,"): 1.03,
    (1030000, "0.00,,"): 1.03,
    (1234567, "#,##0,"): 1234.567,
    (12030, "000,"): 12.03,
    (1500, '0.0," kV"'): (1.5, "kV"),
    (1500, '0.0,"m"'): (1.5, "m"),
    (103, r"0\.00"): 1.03,
    (103, '0"."00" mm"'): (1.03, "mm"),
    # Words that multiply again.
    (900000, '#,##0,"k"'): 900000,
    (900000, '#,##0," k€"'): (900000, "€"),
    (1500000, SHORTENED): 1500000,
    (2500, SHORTENED): 2500,
    (1500000, '"£"0.0,,"m"'): 1500000,
    (1500000, '[$£-809]0.0,,"m"'): 1500000,
    (1500, '0.0," k cycles"'): (1500, "cycles"),
    (12000, r'0\.0,"万"'): 12000,
    # Sections.
    (-1030, "0.00,;(0.00,)"): -1.03,
    (-1030, "0.00,;-0.00"): -1030,
    (1030, "0.00,;-0.00,;0;@"): 1.03,
    (0, '0.00," mm";-0.00," mm";"-"'): (0, "mm"),
    (-2, '0.0" mm";-0.0'): (-2, "mm"),
    (1500, '[>=1000]0.0," km";0" m"'): (1.5, "km"),
    (500, '[>=1000]0.0," km";0" m"'): (500, "m"),
    (500, '[>=1000]0.0," kN";0" N"'): (500, "N"),
    (500, "[<1000]0.0;0.0,"): 500,
    (1500, "[<1000]0.0;0.0,"): 1.5,
    (-0.0028, "0.00%;[Red]-0.00%"): (-0.28, "%"),
    (0, '0.0%;-0.0%;"-"'): (0, "%"),
    (0.5, "[<1]0%;0.0"): (50, "%"),
    (2.5, "[<1]0%;0.0"): 2.5,
    (-0.5, "0.0;-0%"): (-50, "%"),
    (0.5, "0.0;-0%"): 0.5,
    (-2, "0.00;;"): -2,
    (2, ";;;"): 2,
    (0.3, '[<0.5]"<0.5";0.00'): "<0.5",
    (0.5, '"<"0.00'): "< 0.5",
    (-999, '[=-999]"n/a";0.00'): "n/a",
    # Dates, times and durations.
    (10.4375, "[Red][hh]:mm:ss"): (250.5, "h"),
    (0.0625, "[mm]:ss"): (1.5, "h"),
    (-0.5, "[h]:mm"): (-12, "h"),
    (44297, "[$-F800]dddd, mmmm dd, yyyy"): DAY,
    (44297, '[$-411]ggge"年"m"月"d"日"'): DAY,
    (44297, "dd/mm/yyyy;@"): DAY,
    (44297, '[=0]"";dd/mm/yyyy'): DAY,
    (0, '[=0]"";dd/mm/yyyy'): "",
    (44297, 'yyyy-mm-dd" [h]"'): DAY,
    (44297, "mmm"): DAY,
    (44297.5, "yyyy-mm-dd hh:mm:ss.000"): NOON,
    (44297.5, "h:mm"): NOON,
    (1.03, "h:mm"): "00:43:12",
}


def with_unit(cell):
    return (cell, cell.unit) if getattr(cell, "unit", "") else cell


def rows_of(path):
    return workbook_rows(path.read_bytes(), path, None)[0][1:]


@pytest.mark.parametrize("kind", ["code", "xlsx", "xls", "ods"])
def test_a_format_shows_the_same_in_every_kind_of_workbook(kind):
    wanted = {f"{value} under {code}": cell for (value, code), cell in SHOWN.items()}
    if kind == "code":
        cells = {f"{value} under {code}": tidy(formatted(value, code)) for value, code in SHOWN}
    else:
        cells = {row.cell(0): row.cell(1) for row in rows_of(CASES / f"formats.{kind}")}
    assert {case: with_unit(cells[case]) for case in wanted} == wanted


@pytest.mark.parametrize(
    ("value", "code", "cell"),
    [
        (1.03, "0.00 mm", (1.03, "mm")),
        (1.03, "0.00 [mm]", (1.03, "mm")),
        (1.03, "USD 0.00", 1.03),
        (1.03, "Standard", 1.03),
        (1.03, "G/通用格式", 1.03),
        (1.03, '0.00" [mm', (1.03, "mm")),
        (1030, "#,##0,.00", 1.03),
        (44297, "yyyy-mm-ddT00:00", DAY),
        (59, "yyyy-mm-dd", datetime.datetime(1900, 2, 28)),
        (20210411, "yyyy-mm-dd", "#### (20210411)"),
    ],
)
def test_codes_that_only_a_script_writes(value, code, cell):
    assert with_unit(tidy(formatted(value, code))) == cell


@pytest.mark.parametrize("name", ["bracket_unit.xls", "scaled.xlsx"])
def test_wear_is_read_as_shown_and_a_division_is_noted(name):
    readings = read_readings(CASES / name)
    assert (list(readings.value[:4]), readings.level_unit) == ([1.03, 2.06, 3, 4.03], "mm")
    assert any("A format divides" in note for note in readings.notes) == (name == "scaled.xlsx")


@pytest.mark.parametrize("kind", ["xlsx", "xls"])
def test_formats_that_are_known_only_by_their_numbers(tmp_path, kind):
    dates = 14, 15, 16, 17, 22, *range(27, 32), 34, 35, 36, *range(50, 59), 71, 72, 73, 74, 77, 81
    times = 18, 19, 20, 21, 32, 33, 45, 47, 75, 76, 78, 80
    wanted = {
        **dict.fromkeys((*dates, *times), (DAY, "12:00:00")),
        **dict.fromkeys((46, 79), ((44297 * 24, "h"), (12, "h"))),
        **dict.fromkeys((9, 67, 68), ((4429700, "%"), (50, "%"))),
        59: (44297, 0.5),
    }
    book = openpyxl.Workbook()
    book.active.append(["format", "day", "noon"])
    for number in wanted:
        book.active.append([number, 44297, 0.5])
        for cell in book.active[book.active.max_row][1:]:
            cell.number_format = "0"
            cell._style.numFmtId = number
    book.save(tmp_path / "a.xlsx")
    rows = rows_of(tmp_path / "a.xlsx" if kind == "xlsx" else CASES / "built_in.xls")
    assert {row.cells[0]: tuple(map(with_unit, row.cells[1:])) for row in rows} == wanted


def test_east_asian_dates_give_ages():
    readings = read_readings(CASES / "asian_dates.xlsx")
    assert (list(readings.time[:4]), readings.dated) == ([0, 100, 200, 300], True)


def test_dates_may_count_from_1904(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = MAC_EPOCH
    book.active.append(["id", "date"])
    book.active.append(["A", NOON])
    book.save(tmp_path / "a.xlsx")
    assert rows_of(tmp_path / "a.xlsx")[0].cells == ["A", NOON]


def test_sections_in_different_units_are_not_mixed(tmp_path):
    book = openpyxl.load_workbook(
        workbook(tmp_path / "a.xlsx", ["age", "wear"], [1, 900], [2, 1100], [3, 1300])
    )
    for cell in book.active["B"]:
        cell.number_format = '[>=1000]0.0," kN";0" N"'
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(cbm.InputError, match="'900 N' is in N, and the others are in kN"):
        read_readings(tmp_path / "a.xlsx")


def test_an_ods_cell_takes_its_columns_style_or_its_styles_parent(tmp_path):
    styles = b"""<number:number-style style:name="inch"><number:number number:display-factor="25.4"/>
        <number:text> in</number:text></number:number-style>
        <style:style style:name="base" style:family="table-cell" style:data-style-name="inch"/>
        <style:style style:name="heir" style:family="table-cell" style:parent-style-name="base"/>
        <style:style style:name="loop" style:family="table-cell" style:parent-style-name="loop"/>"""
    number = b'office:value-type="float" office:value="50.8"'
    table = b"""<table:table><table:table-column/><table:table-header-columns>
        <table:table-column table:default-cell-style-name="heir" table:number-columns-repeated="2"/>
        </table:table-header-columns><table:table-row-group><table:table-row table:number-rows-repeated="2">
        <table:table-cell table:number-columns-repeated="2" %b/><table:table-cell table:style-name="loop" %b/>
        </table:table-row></table:table-row-group></table:table>""" % (number, number)

    def change(part):
        part = part.replace(b"</office:styles>", styles + b"</office:styles>")
        return re.sub(rb"(?s)<table:table .*</table:table>", table, part)

    (row,) = rows_of(rewritten(CASES / "shown.ods", tmp_path / "a.ods", change))
    assert list(map(with_unit, row.cells)) == [50.8, (2, "in"), 50.8]


def test_an_escaped_carriage_return_makes_no_new_unit():
    assert set(read_readings(CASES / "escaped_ids.xlsx").unit) == {"A", "B", "C"}


@pytest.mark.parametrize("source", ["shown.xlsx", "escaped_ids.xlsx"], ids=["shared", "inline"])
def test_escapes_are_undone_once(tmp_path, source):
    written = "a_x000D__x000a_b _x005F_x000D_ _x005f_x0041_ x005F_ _xD83D__xDE00_ _xD83D_ _x12_"
    with zipfile.ZipFile(CASES / source) as archive:
        assert ("xl/sharedStrings.xml" in archive.namelist()) == (source == "shown.xlsx")

    def change(part):
        part = re.sub(rb'(<sheet name=")[^"]*', rb"\1My_x0020_sheet", part, count=1)
        return part.replace(b">id<", f">{written}<".encode())

    table = Table(rewritten(CASES / source, tmp_path / "a.xlsx", change), sheet="My sheet")
    assert show(table.names[0]) == "a b _x000D_ _x0041_ x005F_ 😀 \ufffd _x12_"
