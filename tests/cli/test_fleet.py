import csv
import io
import sys

import jax
import numpy as np
import openpyxl
import pytest

import jaxcbm as cbm
from jaxcbm.__main__ import main
from jaxcbm._io.examples import example_text
from jaxcbm._sweep import fleet, store, workers
from jaxcbm._sweep.assets import read_fleet
from tests.problems import EXAMPLE

ASSETS = """site,id,noise.sigma,costs.corrective
north,=1+1,2.5,400
south,007,,80
"a, b",bad,-1,80
@home,text,two,1
north,twin,2.5,400
Åby,-5,2,1000.5
"""


@pytest.fixture
def study(tmp_path):
    (path := tmp_path / "example.toml").write_text(example_text("example"), encoding="utf-8")
    (tmp_path / "assets.csv").write_text(ASSETS, encoding="utf-8")
    return path


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_each_row_gets_its_policy_or_its_reason(cli, study, tmp_path):
    done = cli("fleet", study, "assets.csv", "--out", "policies.csv")
    assert (done.status, done.out) == (1, "")
    assert "No policy for 2 of 6 assets" in done.err
    rows = rows_of((tmp_path / "policies.csv").read_text(encoding="utf-8-sig"))
    assert [row["id"] for row in rows] == ["'=1+1", "007", "bad", "text", "twin", "-5"]
    assert [row["site"] for row in rows] == ["north", "south", "a, b", "'@home", "north", "Åby"]
    assert [row["error"] for row in rows[2:4]] == [
        "noise.sigma must be a finite number, 0 or more, not -1",
        "column 'noise.sigma': 'two' is not a number",
    ]
    assert not any(row[name] for row in rows[2:4] for name in ("strategy", "tau", "cost_rate"))
    resolution = cbm.choose_resolution(EXAMPLE)
    for index, sigma, price in (0, 2.5, 400), (1, 2, 80), (4, 2.5, 400), (5, 2, 1000.5):
        row, problem = rows[index], EXAMPLE.replace({"noise.sigma": sigma, "costs.corrective": price})
        wanted = jax.device_get(cbm.optimize(problem, resolution=resolution))
        by_age = float(cbm.yardsticks(problem).age_cost_rate)
        assert (float(row["noise.sigma"]), row["error"], row["row"]) == (sigma, "", str(index + 2))
        assert float(row["cost_rate"]) == pytest.approx(wanted.cost_rate, rel=1e-8)
        assert float(row["cost_rate.S0"]) == pytest.approx(wanted.strategies["S0"].cost_rate, rel=1e-8)
        assert row["cost_rate"] == row[f"cost_rate.{row['strategy']}"]
        for name in "tau", "d_pm", "m":
            assert float(row[name]) == pytest.approx(getattr(wanted.policy, name), rel=1e-3)
        assert float(row["age_cost_rate"]) == pytest.approx(by_age)
        assert ("replacing by age" in row["note"]) == (by_age < wanted.cost_rate)
    assert rows[1]["note"].endswith("whatever the reading; the study supplies noise.sigma")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["assets.csv", "example.toml", "policies.csv"]


def test_a_workbook_in_and_out_keeps_text_as_text(cli, study, tmp_path):
    book = openpyxl.Workbook()
    for row in ["Our pumps"], [], ["ID", "Noise Sigma (mm)", "tau"], ["=1+1", 2, "#N/A"], [12, 2.5, "x"]:
        book.active.append(row)
    book.active["A4"].data_type = book.active["C4"].data_type = "s"
    book.save(tmp_path / "assets.xlsx")
    assert cli("fleet", study, "assets.xlsx", "--out", "policies.xlsx").status == 0
    header, *rows = openpyxl.load_workbook(tmp_path / "policies.xlsx").active.iter_rows()
    first, second = ({name.value: cell for name, cell in zip(header, row, strict=True)} for row in rows)
    assert [(first[name].value, first[name].data_type) for name in ("id", "input.tau")] == [
        ("=1+1", "s"),
        ("#N/A", "s"),
    ]
    assert (second["id"].value, second["noise.sigma"].value) == ("12", 2.5)
    assert first["cost_rate"].value == pytest.approx(7.0915975, rel=1e-7)


def test_a_fleet_resumes(cli, study, tmp_path, monkeypatch):
    unbroken = cli("fleet", study, "assets.csv").out

    def fail(_):
        raise cbm.InputError("stopped")

    with monkeypatch.context() as patch:
        patch.setattr(fleet.FleetRun, "table", fail)
        patch.setattr(store, "__version__", "0.0.9")
        assert cli("fleet", study, "assets.csv", "--out", "policies.csv").status == 2
    assert not (tmp_path / "policies.csv").exists()
    monkeypatch.setattr(workers, "solve_tile", None)
    assert cli("fleet", study, "assets.csv", "--out", "policies.csv").status == 1
    assert (tmp_path / "policies.csv").read_text(encoding="utf-8-sig") == unbroken


def test_printed_ids_stay_whole_under_a_narrow_code_page(study, tmp_path, monkeypatch):
    ids = ["東京A", "大阪A", "\ue000A"]
    (tmp_path / "a.csv").write_text("id,noise.sigma\n" + "".join(f"{name},-1\n" for name in ids), "utf-8")
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main(["fleet", str(study), str(tmp_path / "a.csv")]) == 1
    assert [row["id"] for row in rows_of(pipe.buffer.getvalue().decode())] == ids


def test_a_european_file_reads_as_the_clean_one(tmp_path):
    text = "Flotte\n\n ID ;noise_sigma;COSTS.Corrective\nä;2,5;1.400,5\n;;\nb;n/a;80\n"
    (tmp_path / "a.csv").write_bytes(text.encode("utf-16"))
    found = read_fleet(tmp_path / "a.csv", cbm.Study(EXAMPLE))
    assert found.assets == [
        (4, ["ä"], {"noise.sigma": 2.5, "costs.corrective": 1400.5}, "", {}),
        (6, ["b"], {"costs.corrective": 80}, "", {}),
    ]


def test_a_total_and_an_unknown_code_page_do_not_pass_unremarked(tmp_path):
    (tmp_path / "a.csv").write_bytes("id,costs.corrective\nнасос,80\nb,90\nTotal,170\n".encode("cp1251"))
    found = read_fleet(tmp_path / "a.csv", cbm.Study(EXAMPLE))
    assert [asset.fault for asset in found.assets] == ["", ""]
    assert "Skipped the totals or averages in row 4 (Total)." in found.remarks()
    assert "save the file as UTF-8" in found.remarks()[-1]


def test_optional_numbers_stay_absent_where_their_cell_is_empty(tmp_path):
    (tmp_path / "a.csv").write_text("id,costs.downtime,process.rate\na,5,1\nb,,2\nc,0,1\nd,,1e6\ne,1,2,3\n")
    study = cbm.Study(EXAMPLE)
    work = fleet.FleetRun(study, read_fleet(tmp_path / "a.csv", study), "exact", None)
    kinds = {tuple(plan.numbers["asset"]): (list(assets), list(at)) for plan, assets, at in work.parts}
    assert kinds == {
        ("costs.downtime", "process.rate"): ([0, 2], [1, 0]),
        ("process.rate",): ([1, 3], [0, 1]),
    }
    work.parts = [fleet.Part(work.parts[1].plan.part({"asset": slice(1, 2)}), np.array([3]), np.array([0]))]
    work.optimize(None, None, lambda *_: None, print, lambda _: [])
    assert "too steady" in dict(work.errors())[5]
    assert "4 cells stand under 3 names" in dict(work.errors())[6]


@pytest.mark.parametrize("decimal", [None, "point", "comma"])
@pytest.mark.parametrize(
    "cells",
    [
        "1.125 1.250 0.125 0.250 12.5 12.7 -1.125 -1.250 1.5e3 1.5e4 1.5e400",
        "1,125 1,250 0,125 0,250 1.125,5 1.135,5 two",
        "1,125 1,250 1,125.5 1,135.5 1,125,000 1,135,000",
        "1.125 1.250 1.135 100 101",
        "0.00 0.01 0.02 100 101 5% 6% 7% 8% 9% 10% 11%",
        "100 101 102 103 1.02.2021 1.03.2021 100mm 101mm n/a",
    ],
)
def test_a_column_is_read_as_its_cells_are(tmp_path, cells, decimal):
    rows = "".join(f"T{at};{cell}\n" for at, cell in enumerate(cells.split()))
    (tmp_path / "a.csv").write_text(f"id;noise.bias\n{rows}")
    found = read_fleet(tmp_path / "a.csv", cbm.Study(EXAMPLE), decimal=decimal)
    for row, asset in zip(found.table.rows, found.assets, strict=True):
        try:
            wanted = found.table.number(row, 1), ""
        except cbm.InputError as error:
            wanted = None, str(error).partition(f"row {row.number}, ")[2]
        assert (asset.numbers.get("noise.bias"), asset.fault) == wanted


def test_a_large_fleet_is_checked_by_columns_and_its_bad_rows_are_named(tmp_path, monkeypatch):
    prices = [-at if at in (7, 1500) else 100 + at for at in range(2000)]
    (tmp_path / "a.csv").write_text("id,costs.corrective\n" + "".join(f"T{x},{x}\n" for x in prices))
    study, replace, calls = cbm.Study(EXAMPLE), cbm.Study.replace, []
    monkeypatch.setattr(cbm.Study, "replace", lambda *given: calls.append(1) or replace(*given))
    work = fleet.FleetRun(study, read_fleet(tmp_path / "a.csv", study), "exact", None)
    assert work.errors() == [
        (at + 2, f"costs.corrective must be a finite number, 0 or more, not -{at}") for at in (7, 1500)
    ]
    assert len(calls) < 50


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("id,noise.sigm", "did you mean 'noise.sigma'"),
        ("d_cm,Corrective cost", "did you mean 'costs.corrective'"),
        ("d_cm,process.scale", "is no number of the study"),
        ("d_cm,D CM", "two columns for d_cm"),
        ("id,site", "no column names a number"),
    ],
)
def test_a_doubtful_header_is_refused(cli, study, tmp_path, header, words):
    (tmp_path / "assets.csv").write_text(f"{header}\n1,2\n")
    assert words in cli("fleet", study, "assets.csv").error


def test_no_input_is_overwritten(cli, study):
    assert (
        "would overwrite the assets"
        in cli("fleet", study, "assets.csv", "--out", "assets.csv", "--force").error
    )
