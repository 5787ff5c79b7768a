import csv
import datetime
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcbm import InputError, LimitError
from jaxcbm._io import tables
from jaxcbm._io.dates import dates_in, to_date
from jaxcbm._io.tables import Table, describe_skipped
from jaxcbm._io.workbooks.archive import UNZIPPED_LIMIT


@pytest.fixture
def table(tmp_path):
    def read(text, **options):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return Table(tmp_path / "table.csv", **options)

    return read


def numbers(table, column=1):
    return [table.number(row, column) for row in table.rows]


def workbook(path, **pages):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in pages.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a;b\nx;1,234\ny;0,5", [1.234, 0.5]),
        ("a;b\n0,5;750\n1,5;1.250", [750, 1250]),
        ('a,b\n0.5,750\n1.5,"1,250"', [750, 1250]),
        ("a,b\nx,1.234\ny,2.345", [1.234, 2.345]),
        ("a;b\nx;1.234,5\ny;1\u202f234", [1234.5, 1234]),
        ("a\tb\nx\t−1,5E-3\ny\tn/a", [-0.0015, None]),
        ("sep=|\na|b\nx|1'000.5\ny|", [1000.5, None]),
        ("a,b\nx,12.5 mm\ny,0\nz,11MM", [12.5, 0, 11]),
        ("a;b\nx;0,28 %\ny;1,234%", [0.28, 1.234]),
        ("a,b (dpa)\ny,3\nx,4 dpa", [3, 4]),
        ('a,b\nx,"€ 900,000.50"\ny,80 EUR', [900000.5, 80]),
        ('a,b,c\nx,1,"\nsee below"\ny,2,", and"\nz,3,"one\ntwo"', [1, 2, 3]),
        ('a,b,c\nx,1,2\n",2,"\n",3,4', [1, 2, 3]),
        ("a,b\nx,１．２５\ny,－３", [1.25, -3]),
        ("a  b\n x  1.5\n y 12.5", [1.5, 12.5]),
    ],
)
def test_numbers_as_people_write_them(table, text, values):
    assert numbers(table(text)) == values


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a;b\nx;750\ny;1,234", "row 3, column 'b': '1,234' could be 1.234 or 1234; pass --decimal"),
        ("a;b\nx;1.234", "row 2, column 'b': '1.234' could be"),
        ('a,b\nx,0.5\ny,"1,234"', "row 3, column 'b': '1,234' could be"),
        ("a,b\nx,1\n\ny,1,5", "row 4: 3 cells stand under 2 names"),
        ("a,b\nx,1\ny,<0.5", "row 3, column 'b': '<0.5' is not a number"),
        ("a,b\nx,1\ny,1_000", "not a number"),
        ("a,b\nx,1\ny,1e999", "too large"),
        ("a,b\nx,1\ny,2021-03-04", "is a date, not a number"),
        ('a,b\nx,1\n"y,2\nz,3', "row 3: a quote is opened and never closed"),
        ("a,b\nx,1 mm\ny,2 mm\nz,0.1 in", "row 4, column 'b': '0.1 in' is in in, and the others are in mm"),
        ("a,b (mm)\nx,1 cm", "'1 cm' is in cm, and the others are in mm"),
        ("a,b\nx,1\ny,2\nz,3 cm", "the others are bare numbers"),
        ("a,b\nx,1 %\ny,2 %\nz,0.03", "row 4, column 'b': '0.03' stands among per cents"),
        ("a,b\nx,1\ny,12k", "'12k' is not a number"),
        ("a,b\nx,1\ny,1.5 M", "'1.5 M' is not a number"),
        ('a,b,c\nx,1,"12 inch\ny,2,3\nz,3,8"', "row 2: a quote opens here and closes in row 4"),
        ("<html><table><tr><td>1,2", "is a web page"),
        ("a,b\n", "no rows under its header"),
        ("\n \n", "is empty"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(table, text, words):
    with pytest.raises(InputError, match=words):
        numbers(table(text))


def test_the_decimal_flag_settles_it_and_is_held_to(table):
    assert numbers(table("a;b\nx;1,234", decimal="comma")) == [1.234]
    assert numbers(table("a;b\nx;1,234", decimal="point")) == [1234]
    with pytest.raises(InputError, match="not a number with ',' as its decimal mark"):
        numbers(table("a;b\nx;0.5", decimal="comma"))


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=9), st.sampled_from(",;\t"), st.sampled_from(".,"))
def test_any_numbers_survive_any_convention(tmp_path_factory, values, delimiter, mark):
    path = tmp_path_factory.mktemp("table") / "table.csv"
    spelling = str.maketrans({".": mark, ",": "," if mark == "." else "."})
    with open(path, "w", newline="") as file:
        rows = [["name", "value"], *(["x", f"{value:,.4f}".translate(spelling)] for value in values)]
        csv.writer(file, delimiter=delimiter).writerows(rows)
    assert numbers(Table(path)) == [round(value, 4) for value in values]


@pytest.mark.parametrize(
    "text",
    ["2021-03-24", "2021/3/24", "24.03.2021", "24/03/2021 0:00", "3/24/2021 12:00 AM", "24-Mar-21",
     "March 24th, 2021", "Wed, 24 Mar 2021", "2021-03-24T02:00:00+02:00", "24MAR2021:00:00:00",
     "Wednesday, the 24th of March 2021", "Wed Mar 24 01:00:00 CET 2021", "2021 Mar 24",
     "Wed Mar 24 2021 02:00:00 GMT+0200 (Eastern European Time)", "Tue, 23 Mar 2021 19:00:00 -0500",
     "March 23, 2021 at 8:00 PM EDT", "24 March 2021 03:00 UTC+3", "2021-03-24 00:00:00 UTC",
     "Mittwoch, 24. März 2021", "mercredi 24 mars 2021", "24 de marzo de 2021", "2021年3月24日",
     "Mar. 24, 2021 12 am", "Wed 24/03/2021", "24 Mar 2021 Wed", "24 Mar 2021 UTC", "20210324T000000Z",
     "24 Mar 2021 01:00 Europe/Berlin", "2021-03-24T01:00+01:00[Europe/Berlin]", "24 mars 2021 00h00",
     "24-MAR-21 12.00.00.000000 AM", "24/Mar/2021:01:00:00 +0100", "March 24, 2021 at 12:00 a.m. GMT"],
)  # fmt: skip
def test_dates_as_people_write_them(text):
    assert to_date(text, None) == datetime.datetime(2021, 3, 24)


@pytest.mark.parametrize(
    "text",
    ["March 24", "Mar 21", "Pump 12 2021", "24 jui 2021", "24 March 2021 10:00 XYZ", "12:30:00", "1.2.3",
     "24 March 2021 10:00 Mars/Olympus", "0001-01-01 00:30 Europe/Berlin"],
)  # fmt: skip
def test_no_part_of_a_date_is_guessed(text):
    assert dates_in(text) == {}


@given(
    st.datetimes(datetime.datetime(1970, 1, 1), datetime.datetime(2060, 1, 1)),
    st.sampled_from(["%d %B %Y", "%b %d, %Y", "%A, %B %d %Y", "%a %d-%b-%y", "%Y-%b-%d", "%d%b%Y"]),
    st.sampled_from([" %H:%M %z", ", %I:%M:%S %p %z", " %H:%M GMT%z"]),
    st.integers(-11, 12),
)
def test_any_moment_survives_any_spelling_that_names_its_month(moment, day, clock, hours):
    moment = moment.replace(second=0, microsecond=0)
    local = moment.replace(tzinfo=datetime.UTC).astimezone(datetime.timezone(datetime.timedelta(hours=hours)))
    assert to_date(local.strftime(day + clock), None) == moment


def test_the_column_settles_the_order_of_day_and_month(table):
    def months(text, **options):
        read = table(f"a,b\n{text}", **options)
        return [read.date(row, 1).month for row in read.rows]

    assert months("x,03/04/2021\ny,25/04/2021") == [4, 4]
    assert months("x,03/04/2021\ny,04/25/2021") == [3, 4]
    assert months("x,03/04/2021", dates="month-first") == [3]
    with pytest.raises(InputError, match=r"row 2, .* could be 3 April or 4 March; pass --dates"):
        months("x,03/04/2021")
    with pytest.raises(InputError, match=r"row 3, .* not a day-first date"):
        months("x,25/04/2021\ny,04/25/2021")
    with pytest.raises(InputError, match="not a date"):
        months("x,2021-02-30")


def test_titles_and_idle_rows_are_skipped_and_counted(table):
    read = table("Pumps, north, 2021\nOperator:,Ann\n\na,b\nx,1\n,\na,b\n# checked\ny,2\nz,3\n")
    assert (read.names, numbers(read), [row.number for row in read.rows]) == (
        ["a", "b"],
        [1, 2, 3],
        [5, 9, 10],
    )
    assert describe_skipped(read.skipped) == (
        "Skipped 6 rows: 3 above the header, 1 empty, 1 repeating the header, 1 with a comment."
    )


def test_a_bad_first_row_is_not_taken_for_the_header(table):
    read = table("id,sigma\nA,high\nB,1\n", is_name={"id", "sigma"}.__contains__)
    assert [read.text(row, 0) for row in read.rows] == ["A", "B"]


def test_a_workbook_gives_its_one_table_or_asks_which(tmp_path):
    rows = [["Title"], [], ["a", "b"], [101, 1.234], [102, "0,5"]]
    read = Table(workbook(tmp_path / "one.xlsx", Cover=[["Read me"]], Data=rows))
    assert (numbers(read), read.text(read.rows[0], 0), read.rows[0].number) == ([1.234, 0.5], "101", 4)
    two = workbook(tmp_path / "two.xlsx", North=rows, South=[["a", "b"], [1, 7], [2, 8]])
    with pytest.raises(InputError, match="--sheet: 'North', 'South'"):
        Table(two)
    assert numbers(Table(two, sheet="south")) == [7, 8]


def test_a_formula_with_no_saved_result_is_not_an_empty_cell(tmp_path):
    with pytest.raises(InputError, match=r"row 3, column 'b': the formula '=B2\*2' was never calculated"):
        numbers(Table(workbook(tmp_path / "book.xlsx", Data=[["a", "b"], ["x", 1], ["y", "=B2*2"]])))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0", "password"),
        (b"\x89PNG\0\0\1", "not a text"),
    ],
)
def test_other_files_are_refused(tmp_path, content, words):
    (tmp_path / "file.xlsx").write_bytes(content)
    with pytest.raises(InputError, match=words):
        Table(tmp_path / "file.xlsx")


def test_limits_on_size(tmp_path, table):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(tables.SIZE_LIMIT + 1)
    with pytest.raises(LimitError, match="32 MiB"):
        Table(tmp_path / "large.csv")
    with pytest.raises(LimitError, match="1,000,000 rows"):
        table("a,b\n" + "1,2\n" * 1_100_000)
    book = workbook(tmp_path / "book.xlsx", Data=[["a", "b"], [1, 2]])
    with zipfile.ZipFile(book, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", bytes(UNZIPPED_LIMIT))
    with pytest.raises(LimitError, match="unzips to more"):
        Table(book)
