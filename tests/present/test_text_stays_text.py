"""What a user wrote reaches a sheet or a page as text, and steers nothing."""

import csv
import io
import os
import tempfile

import openpyxl
import pytest

import jaxcbm as cbm
from jaxcbm._cli.terminal import plain
from jaxcbm._present.description import Description, TextTable
from jaxcbm._present.html import rendered
from jaxcbm._present.plots.style import titled
from jaxcbm._sweep.export import print_csv, write_table

STEERING = "\x00\x07\x1b\x7f\x85\x9b\u061c\u200f\u2028\u202a\u202e\u2066\u2069"
FORMULAS = ["=1+1", "x;=1+1", "x; +A1", 'x;"@A1', "x\t=1+1", "x\n-A1", "a,b;=1;-A1", "x;\u202e=1", "x;＝1"]


def csv_of(*cells):
    print_csv([cells], text := io.StringIO())
    return text.getvalue()


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("text", FORMULAS)
def test_no_separator_finds_a_formula(text, separator):
    for row in csv.reader(io.StringIO(csv_of(1, text, text)), delimiter=separator):
        assert not [cell for cell in row if cell.lstrip(' "').startswith(tuple("=+-@＝"))]


def test_other_text_and_numbers_are_kept():
    assert csv_of("a; b=1", "-5", -5.0, "x;=1+1") == "a; b=1,-5,-5,x;'=1+1\n"


def test_a_workbook_holds_text_and_needs_no_temporary_file(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    write_table(path := tmp_path / "a.xlsx", [["=1+1", "#N/A", f"a{STEERING}b", "_x202E_"]], overwrite=False)
    cells = openpyxl.load_workbook(path).active[1]
    assert {cell.data_type for cell in cells} == {"s"}
    assert [cell.value for cell in cells[:3]] == ["=1+1", "#N/A", f"a{' ' * len(STEERING)}b"]
    assert openpyxl.utils.escape.unescape(cells[3].value) == "_x202E_"


@pytest.mark.skipif(os.name != "posix", reason="it limits the size of files")
@pytest.mark.parametrize("name", ["list.csv", "list.xlsx"])
def test_a_full_disk_names_the_file_and_keeps_the_old_one(tmp_path, name):
    import resource

    (path := tmp_path / name).write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(cbm.InputError) as refusal:
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
            write_table(path, [["some text", 1.5]] * 500, overwrite=True)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert str(refusal.value) == f"cannot write {path}: file too large"
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_nothing_steers_a_page_a_plot_or_the_terminal():
    text = f"Wand{STEERING}stärke"
    tables = [TextTable([[text]], [text], text)]
    description = Description(text, [text], None, [(text, text)], [text], {}, tables=tables, doubts=[text])
    page = rendered("worklist.html", description=description, pictures=[], urgent=0)
    for shown in page, titled("Level", text), plain(text):
        assert "stärke" in shown
        assert not set(STEERING) & set(shown)
