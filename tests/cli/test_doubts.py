"""A fit's doubts, covariates and rivals reach every answer."""

import csv
import io

import numpy as np
import pytest
import xarray as xr

import jaxcbm as cbm
from jaxcbm._model.covariates import Covariate
from jaxcbm._model.evidence import Rival, WearModel
from tests.evidence import COVARIANCE, DOUBT, fitted_blade, saved
from tests.problems import BLADE

POLICY = "--tau", 5.3, "--d-pm", 16, "--m", 5
COVARIATES = (
    Covariate("load (bar)", "power", 2.0, 1.5, seen=(1.0, 3.0)),
    Covariate("site", "category", "dry", {"dry": 0.1, "wet": 0.3}),
)


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.mark.parametrize("command", [["optimize"], ["evaluate", *POLICY], ["simulate", *POLICY]])
def test_doubts_follow_the_instruction(cli, tmp_path, command):
    path = saved(fitted_blade(), tmp_path)
    assert cli(*command, path, "--json").json["notes"] == [DOUBT]
    text = cli(*command, path).out
    assert text.index("Replace at") < text.index(DOUBT) < text.index("Cost rate")


def test_a_range_says_whether_its_model_was_checked(cli, tmp_path):
    assert "passed its checks" in cli("optimize", saved(fitted_blade(doubts=()), tmp_path)).out
    text = cli("optimize", saved(fitted_blade(evidence=None), tmp_path)).out
    assert text.index("was not checked") < text.index("90 % confidence") < text.index("the doubts above")


@pytest.mark.slow
def test_the_range_covers_a_rival(cli, tmp_path):
    faster = BLADE.at_pace(1.1)
    path = saved(fitted_blade(rivals=(Rival(WearModel.of(faster), COVARIANCE),)), tmp_path)
    answer = cli("optimize", path, "--json").json
    policy = cbm.Policy(*(answer["strategies"]["SB"][key] for key in ("tau", "d_pm", "m")))
    ends = [
        cbm.cost_rate(problem.at_pace(np.exp(normal * 0.02 / problem.process.shape)), policy)
        for problem, normal in ((BLADE, -1.645), (faster, 1.645))
    ]
    found = answer["uncertainty"]
    assert [found["low"], found["high"]] == pytest.approx(np.array(ends), rel=3e-4)
    assert found["low"] < found["rivals"][0]["low"] < found["rivals"][0]["high"] == found["high"]
    assert "about as well: gamma wear." in cli("optimize", path).out


def test_the_exponent_matters_alike_in_any_unit_of_time(cli, blade):
    months, days = (
        cli("optimize", blade, "--json", "--set", f"process.shape={0.542 / n}").json for n in (1, 30)
    )
    assert days["sensitivity"]["process.exponent"] > months["sensitivity"]["process.exponent"] + 3
    policy = cbm.Policy(*(months["strategies"]["SB"][key] for key in ("tau", "d_pm", "m")))
    ahead, behind = (
        BLADE.replace({"process.exponent": power, "process.shape": 20 * 1.147 / BLADE.nominal_life**power})
        for power in np.exp([1e-3, -1e-3])
    )
    wanted = np.log(cbm.cost_rate(ahead, policy) / cbm.cost_rate(behind, policy)) / 2e-3
    assert [each["exponent_at_fixed_life"] for each in (months, days)] == pytest.approx(
        [wanted] * 2, abs=1e-4
    )
    assert f"same nominal life {wanted:+.3f} %" in " ".join(cli("optimize", blade).out.split())


def test_a_sweep_keeps_the_doubts_with_its_result(cli, tmp_path):
    command = "sweep", saved(fitted_blade(), tmp_path), "--vary", "d_cm=20,34", "--surface", *POLICY
    done = cli(*command, "--out", "a.zarr", "--csv", "a.csv")
    notes = xr.open_zarr(tmp_path / "a.zarr", chunks=None).attrs["notes"]
    assert (notes[0], notes[1][:36]) == (DOUBT, "The failure level of 34 lies beyond ")
    assert all(note in done.err for note in notes)
    assert [row["notes"] for row in rows_of((tmp_path / "a.csv").read_text())] == [" ".join(notes), ""]


def test_a_fleets_conditions_set_each_assets_pace(cli, tmp_path):
    (tmp_path / "assets.csv").write_text("id,Load (bar),site\na,,dry\nb,8,wet\nc,2,damp\nd,-1,dry\n")
    done = cli("fleet", saved(fitted_blade(covariates=COVARIATES), tmp_path), "assets.csv")
    usual, fast, *faulty = rows_of(done.out)
    pace = 4**1.5 * np.exp(0.2)
    assert [float(row["pace"]) for row in (usual, fast)] == pytest.approx([1, pace])
    # On the clock t, wear that is k times as fast costs k times as much.
    assert [float(row["cost_rate"]) / 6885.5225 for row in (usual, fast)] == pytest.approx([1, pace])
    assert usual["note"] == f"the study supplies load (bar); {DOUBT}"
    assert "cover only 1 to 3" in fast["note"]
    assert "site cannot be 'damp'" in faulty[0]["error"]
    assert "must be a finite number above 0" in faulty[1]["error"]
    assert DOUBT in done.err
    assert "For 1 of the assets" in done.err


def test_a_condition_in_another_unit_or_misspelt_is_refused(cli, tmp_path):
    path = saved(fitted_blade(covariates=COVARIATES), tmp_path)
    for heading, words in ("load (psi)", "the fit's was in bar"), ("loads", "did you mean 'load (bar)'"):
        (tmp_path / "assets.csv").write_text(f"id,{heading},noise.sigma\na,30,1\n")
        assert words in cli("fleet", path, "assets.csv").error


@pytest.mark.slow
def test_a_study_gains_a_spread_from_a_fleet_and_from_options(cli, blade, tmp_path):
    (tmp_path / "assets.csv").write_text("id,spread\na,30 %\nb,\n")
    rates = [float(row["cost_rate"]) for row in rows_of(cli("fleet", blade, "assets.csv").out)]
    assert rates == pytest.approx([float(cbm.optimize(BLADE.replace(spread=0.3)).cost_rate), 6885.5225])
    text = cli("evaluate", blade, *POLICY, "--set", "spread=0.3").out
    assert "6,723 EUR" in text
    assert "nine in ten wear 0.611 to 1.64 times as fast" in text
