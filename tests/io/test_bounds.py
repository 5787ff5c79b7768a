"""Small files that ask for much time or memory, and files that are no tables. None of these is timed: each
would run for minutes, or fill the memory, if its guard were lost."""

import struct
import tracemalloc
import zipfile

import pytest

from jaxcbm import InputError, LimitError
from jaxcbm._io import layouts, measures, rows
from jaxcbm._io.cells import split_bound
from jaxcbm._io.tables import Table
from jaxcbm._io.workbooks import ods, workbook_rows, xlsx
from tests.io.test_workbooks import rewritten
from tests.walls import CASES

OPEN_DOCUMENT = "application/vnd.oasis.opendocument."
ONE = 'office:value-type="float" office:value="1"'


@pytest.fixture
def inserted(tmp_path):
    """The table of a `shown` workbook, with text put in before a mark."""

    def read(kind, text, before=None):
        mark = (before or {"ods": "</table:table>", "xlsx": "</sheetData>"}[kind]).encode()
        source, target = CASES / f"shown.{kind}", tmp_path / "a"
        return Table(rewritten(source, target, lambda part: part.replace(mark, text.encode() + mark, 1)))

    return read


def ods_rows(count, attributes, text="1"):
    cell = f"<table:table-cell {attributes}><text:p>{text}</text:p></table:table-cell>"
    return f'<table:table-row table:number-rows-repeated="{count}">{cell}</table:table-row>'


@pytest.mark.parametrize("bracket", "([")
def test_open_brackets_are_passed_once(bracket):
    heading = bracket * 300_000
    assert (measures.unit_in(heading), layouts._time_in(heading)) == ("", "")
    assert measures.unit_in(f"wear {bracket}mm) (left)") == "mm"


def test_a_heading_of_brackets_is_read(read):
    assert list(read(f"id,age,{'(' * 100_000}\nA,1,2\nA,2,3\n").value) == [2, 3]


def test_long_runs_of_spaces_and_digits_are_passed_once(read):
    assert split_bound(f"<{'1' * 300_000}\n")[0] == 0
    with pytest.raises(InputError, match="row 4: a quote is opened"):
        read(f'id age wear\nA 1 2\nA 2 3\nA{" " * 300_000}3 4 "\nA 4 5\n')


def test_limits_on_a_tables_width(read):
    with pytest.raises(LimitError, match="5,001 columns and 5,000 rows"):
        read("id,age,wear" + "," * 4998 + "note\n" + "A,1,2\n" * 5000)
    with pytest.raises(LimitError, match="row 2: there are over 100,000 columns"):
        read("id,age,wear\nA,1,2" + "," * 100_000 + "3\nA,2,3")


@pytest.mark.parametrize(
    ("kind", "text", "words"),
    [
        ("ods", ods_rows(10**12, f'table:number-columns-repeated="{10**12}" {ONE}'), "20,000 cells"),
        ("ods", ods_rows(10**5, "", "a" * 10**5), "characters in its cells"),
        ("ods", ods_rows(1, "", "a" * 2**18), "a cell has over 131,072 characters"),
        ("ods", ods_rows(-1, ONE), "is damaged"),
        ("ods", "<a>" * 1000 + "</a>" * 1000, "is damaged"),
        ("ods", f'<a b="{"c" * 2**21}"/>', "is damaged"),
        ("ods", "<a/>" * 30_000, "too many XML elements"),
        ("xlsx", "<a/>" * 30_000, "too many XML elements"),
        ("xlsx", f"<row>{'<c/>' * 30_000}</row>", "too many XML elements"),
        ("xlsx", '<row r="99999999999"><c><v>1</v></c></row>', "is damaged"),
        ("xlsx", '<row r="2"><c><v>1</v></c></row>', "is damaged"),
    ],
    ids=lambda value: value[:24],
)
def test_a_small_workbook_cannot_ask_for_much(monkeypatch, inserted, kind, text, words):
    for module, limit in (
        (rows, "CELL_LIMIT"),
        (ods, "NODE_LIMIT"),
        (xlsx, "NODE_LIMIT"),
        (xlsx, "_ROW_NODES"),
    ):
        monkeypatch.setattr(module, limit, 20_000)
    monkeypatch.setattr(rows, "TEXT_LIMIT", 10**6)
    with pytest.raises(InputError, match=words):
        inserted(kind, text)


def test_empty_rows_and_stated_dimensions_cost_nothing(inserted):
    assert len(inserted("ods", ods_rows(10**30, f'table:number-columns-repeated="{10**30}"', "")).rows) == 3
    assert len(inserted("xlsx", '<dimension ref="A1:XFD1048576"/>', "<dimension").rows) == 3
    assert len(inserted("xlsx", f"<!--{'<row <mergeCell ' * 50_000}-->").rows) == 3


def test_a_long_number_format_is_refused(inserted):
    with pytest.raises(LimitError, match=r"has a number format of over 1,000 characters, '\[\[\["):
        inserted("xlsx", "[" * 100_000, "00000")


def test_entities_are_not_expanded(inserted):
    with pytest.raises(InputError, match="is damaged"):
        inserted("ods", '<!DOCTYPE a [<!ENTITY b "c">]>', "<office:document-content")


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_a_part_is_not_unzipped_past_the_size_that_it_states(tmp_path, method):
    with zipfile.ZipFile(tmp_path / "a", "w", method) as archive:
        archive.writestr("content.xml", bytes(2**23))
    data = bytearray((tmp_path / "a").read_bytes())
    struct.pack_into("<I", data, data.rfind(b"PK\1\2") + 24, 1000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="is damaged"):
            workbook_rows(bytes(data), "a", None)
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"mimetype": f"{OPEN_DOCUMENT}text", "content.xml": "<a/>"}, r"is an OpenDocument text \(odt\)"),
        ({"mimetype": f"{OPEN_DOCUMENT}text-template", "content.xml": "<a/>"}, "is an OpenDocument text"),
        ({"mimetype": f"{OPEN_DOCUMENT}presentation", "content.xml": "<a/>"}, "an OpenDocument presentation"),
        ({"content.xml": "<a/>"}, "has no sheet of cells"),
        ({"[Content_Types].xml": "", "word/document.xml": ""}, "is a Word document"),
        ({"[Content_Types].xml": "", "ppt/presentation.xml": ""}, "is a PowerPoint presentation"),
        ({"[Content_Types].xml": "", "xl/workbook.bin": ""}, r"is a binary Excel workbook \(xlsb\)"),
        ({"readings.csv": "a,b"}, "is a zip archive"),
    ],
)
def test_another_kind_of_archive_is_named(tmp_path, parts, words):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    with pytest.raises(InputError, match=words):
        Table(tmp_path / "a")


def test_an_old_word_document_is_named(read):
    workbook, document = (f"{name:\0<16}".encode("utf-16-le") for name in ("Workbook", "WordDocument"))
    with pytest.raises(InputError, match="is a Word document"):
        read((CASES / "shown.xls").read_bytes().replace(workbook, document))


def test_an_xls_whose_sectors_run_in_a_circle_is_refused(read):
    data = bytearray((CASES / "shown.xls").read_bytes())
    (table,) = struct.unpack_from("<i", data, 60)  # where the header says that the short sectors are listed
    struct.pack_into("<i", data, 512 * (table + 1) + 4, 0)  # the second leads back to the first
    with pytest.raises(InputError, match="is damaged"):
        read(bytes(data))


def test_an_only_sheet_is_read_though_it_is_hidden(tmp_path):
    def hide(part):
        return part.replace(b'state="visible"', b'state="hidden"')

    assert len(Table(rewritten(CASES / "scaled.xlsx", tmp_path / "a", hide)).rows) == 12
