"""The reduced experiments, run once. What docs/paper.md claims is checked on their files."""

import ast
import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import experiments
import jaxcbm as cbm
from experiments import __main__ as command

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("experiments") / "new folder"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XLA_FLAGS", "")  # as the fixture `optimised_code` does for one test
        assert command.main(["--quick", "--out", str(folder)]) == 0
    return folder


def read(folder, name):
    """The numeric columns of a result."""
    with (folder / f"{name}.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    names = [name for name in rows[0] if name not in ("strategy", "study", "input")]
    return {name: np.array([float(row[name] or math.nan) for row in rows]) for name in names}


@pytest.mark.parametrize("number", range(2, 12))
def test_each_table_has_printed_exact_and_pairwise_values(folder, number):
    table = read(folder, f"table_{number:02}")
    # The paper's Table 7 has slipped by a row, and its Table 9 has a misprint.
    np.testing.assert_allclose(table["exact"], table["printed"], rtol=0.04 if number in (7, 9) else 0.01)
    # In Tables 8 and 9 each method runs its own optimum; elsewhere the gap is the chain's bias.
    np.testing.assert_allclose(table["pairwise"], table["exact"], rtol=0.081 if number in (8, 9) else 0.0125)
    assert (table["pairwise"] != table["exact"]).any()


@pytest.mark.parametrize("number", range(14, 22))
def test_each_figure_has_its_numbers_and_a_picture(folder, number):
    rows = read(folder, f"figure_{number}")
    assert np.isfinite([rows["exact"], rows["pairwise"]]).all()
    assert imread(folder / f"figure_{number}.png").std() > 0.05


def test_the_optima_are_the_known_ones_and_were_simulated(folder):
    for name, best in [
        ("example_optima", [7.6917797, 7.5465271, 7.4418919]),
        ("table_10", [6986.1559, 6926.1652, 6885.5225]),
    ]:
        table = read(folder, name)
        np.testing.assert_allclose(table["exact"], best, rtol=1e-7)
        assert (abs(table["simulated"] - table["exact"]) < 4.5 * table["standard_error"]).all()
        assert (table["exact"][1:] < table["exact_at_printed_policy"][1:]).all()
    assert json.loads((folder / "run.json").read_text())["version"] == 1


def test_the_example_has_cheaper_policies_outside_the_papers_basin(folder):
    near, anywhere = read(folder, "example_optima"), read(folder, "example_global_optima")
    assert (anywhere["exact"] < 0.97 * near["exact"]).all()
    assert read(folder, "yardsticks")["age_cost_rate"][0] < anywhere["exact"].min()


def test_the_printed_m_is_ours_plus_one(folder):
    table = read(folder, "table_06")
    shifted, unshifted = (
        abs(table[name] / table["printed"] - 1).max() for name in ("exact", "exact_unshifted")
    )
    assert shifted < 0.005 < 0.03 < unshifted


def test_table_7_fits_the_next_printed_row(folder):
    table = read(folder, "table_07")
    assert table["exact"][0] == pytest.approx(table["printed_in_next_row"][0], rel=0.005)


def test_a_simulation_that_contradicts_an_optimum_fails_the_run(folder, tmp_path, monkeypatch, capsys):
    simulate = cbm.simulate
    monkeypatch.setattr(cbm, "simulate", lambda problem, *a, **k: simulate(problem.replace(d_cm=8), *a, **k))
    everything = command.experiments
    monkeypatch.setattr(
        command, "experiments", lambda lab: (e for e in everything(lab) if e[0] == "example_optima")
    )
    assert command.main(["--quick", "--out", str(tmp_path)]) == 1
    assert "contradict" in capsys.readouterr().err


def test_a_folder_that_cannot_be_made_is_refused_at_once(tmp_path, capsys):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match="2"):
        command.main(["--out", str(tmp_path / "file")])
    assert "cannot write to" in capsys.readouterr().err


def test_only_the_public_interface_is_used():
    for path in Path(experiments.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.module.startswith("jaxcbm"), path
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "cbm":
                assert node.attr in cbm.__all__, path
