import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import jaxcbm as cbm
from jaxcbm._inference.band import band
from jaxcbm._model.study import Units
from jaxcbm._present.plots.fit import draw_fit
from tests.records import records
from tests.walls import CASES, ROWS, UNITS, text

COSTS = ("--imperfect", 5, "--perfect", 20, "--preventive", 1000, "--corrective", 5000)
QUICK = ("--process", "wiener", "--exponent", 1)


@pytest.fixture
def pipes(cli):
    Path("pipes.csv").write_text(cli("example", "readings").out)
    return "pipes.csv"


def test_the_example_says_it_is_simulated_and_its_truth_is_recovered(cli, pipes):
    assert Path(pipes).read_text().startswith("# Simulated")
    result = cli("fit", pipes, "--exponent", 1, "--json").json
    ranking = {fit["process"]["kind"]: fit for fit in result["ranking"]}
    assert [fit["aic"] for fit in ranking.values()] == sorted(fit["aic"] for fit in ranking.values())
    assert (len(ranking), result["process"]) == (3, result["ranking"][0]["process"])
    assert (result["start"], result["direction"], result["units"]) == (12, "falling", 12)
    gamma = ranking["gamma"]
    found = [gamma["process"]["shape"], gamma["process"]["rate"], gamma["noise"]["sigma"]]
    assert np.all(np.abs(np.subtract(found, [0.4, 5, 0.25])) < 2 * np.sqrt(np.diag(gamma["covariance"])))


def test_a_study_says_what_to_fill_in_and_invents_nothing(cli, pipes):
    outcome = cli("fit", pipes, *QUICK, "--perfect", 20, "--out", "pipes.toml")
    assert "Fill in d_cm, costs.imperfect, costs.preventive, costs.corrective" in outcome.err
    assert "Skipped 2 rows" in outcome.err
    assert "'thickness (mm)'" in outcome.out
    study = tomllib.loads(Path("pipes.toml").read_text())
    assert ("d_cm" in study, study["costs"]) == (False, {"perfect": 20})
    assert study["units"] == {"time": "months", "level": "mm"}
    assert "d_cm, costs.imperfect" in cli("optimize", "pipes.toml").error


def test_a_complete_study_is_on_the_users_scale(cli, pipes):
    result = cli("fit", pipes, *QUICK, *COSTS, "--d-cm", 8, "--out", "pipes.toml", "--json").json
    study = cbm.load_study("pipes.toml")
    assert (study.d_cm, study.problem.d_cm, study.direction) == (8, 4, "falling")
    assert study.problem.noise.sigma == result["noise"]["sigma"]
    assert study.fit.covariance.tolist() == result["covariance"]
    cli("fit", pipes, *QUICK, *COSTS, "--d-cm", 8, "--cheap-sigma", 0.4, "--out", "pipes.toml", "--force")
    study = cbm.load_study("pipes.toml")
    assert (study.problem.noise.sigma, study.fit.names) == (0.4, ("process.drift", "process.diffusion"))


def test_a_process_that_cannot_fit_is_reported_beside_those_that_can(cli, pipes):
    outcome = cli("fit", pipes, "--sigma", 0, "--json")
    assert [fit["process"]["kind"] for fit in outcome.json["ranking"]] == ["wiener"]
    assert "No gamma fit: row " in outcome.err
    assert "give --sigma" in outcome.err


def test_no_file_is_overwritten_unasked(cli, pipes):
    Path("mine.png").write_text("mine")
    assert "already exists" in cli("fit", pipes, "--out", "mine.png").error
    assert "already exists" in cli("fit", pipes, "--out", "new.toml", "--plot", "mine.png").error
    assert "would overwrite the readings" in cli("fit", pipes, "--out", pipes, "--force").error
    assert (Path("mine.png").read_text(), Path("new.toml").exists()) == ("mine", False)
    assert cli("fit", pipes, *QUICK, "--plot", "mine.png", "--force").status == 0
    assert Path("mine.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--d-cm", 14), "d_cm must be below the starting level of 12"),
        (("--direction", "rising"), "--direction is 'rising', but the readings are falling"),
        (("--start", 11), "--start is 11, but every unit reads 12"),
        (("--sigma", "0,5"), "--sigma must be a number"),
        (("--perfect", -1), "--perfect must be a finite number, 0 or more"),
        (("--exponent", 0), "--exponent must be above 0"),
        (("--sigma", "1e308"), "--sigma must be 0, or from 1e-75 to 1e+75"),
        (("--rounding", "1e-320"), "--rounding must be 0, or from"),
        (("--process", "gama"), "did you mean 'gamma'"),
        (("--plot", "fit.txt"), "--plot must end in"),
        (("--value", "wall"), "'pipe id', 'age (months)', 'thickness (mm)'"),
    ],
)
def test_bad_options_are_named(cli, pipes, arguments, words):
    assert words in cli("fit", pipes, *arguments).error


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("P01,0,11.5", "row 138: unit 'P01' has two values for one time"),
        ("P01,60,12", "row 138: unit 'P01' jumps back"),
    ],
)
def test_a_wrong_reading_is_named_by_its_row(cli, pipes, row, words):
    Path(pipes).write_text(f"{Path(pipes).read_text()}{row}\n")
    assert words in cli("fit", pipes).error


def test_a_replacement_is_offered_a_split_which_gives_the_plain_fit(cli):
    later = [["P5", int(age) + 14, wall] for _, age, wall in UNITS[7]]
    Path("a.csv").write_text(text(["id", "age", "thickness"], *ROWS[:49], *later))
    assert "if it was replaced, pass --split" in cli("fit", "a.csv", *QUICK).error
    found, wanted = (
        cli("fit", *file, *QUICK, "--json").json for file in (["a.csv", "--split"], [CASES / "wall_ok.csv"])
    )
    assert (found["units"], found["start"]) == (8, 12)
    for name in "drift", "diffusion":
        assert found["process"][name] == pytest.approx(wanted["process"][name], rel=1e-4)


def test_an_overflow_is_a_refusal_with_its_cause(cli):
    assert (
        "the estimates overflow"
        in cli("fit", CASES / "year.csv", "--installed", 0, "--process", "wiener").error
    )


@st.composite
def odd_records(draw):
    """Two units read four times, at any scale and offset, with stalls, slips and gaps."""
    steps = st.sampled_from([0, 0, 1e-9, 0.1, 1, 1, 1.3, 2, 50, -0.1, -1])
    clock, gauge = (draw(st.sampled_from([1e-60, 1e-6, 1, 1, 1, 1e7, 1e80])) for _ in range(2))
    epoch, start = (draw(st.sampled_from([0, 0, 1, 12, 2004, 120_000, 1.6e9])) for _ in range(2))
    rows = []
    for unit in "AB":
        ages = np.cumsum([draw(st.sampled_from([1e-6, 1, 1, 2, 300])) for _ in range(4)])
        levels = np.cumsum([draw(steps) for _ in range(4)])
        rows += zip(unit * 4, (epoch + ages - ages[0]) * clock, (start + levels) * gauge, strict=True)
    flags = ["--installed=0", "--installed=first", "--split", "--exponent=1", "--sigma=0", "--start=0"]
    return text(["id", "age", "wear"], *rows), draw(st.lists(st.sampled_from(flags), max_size=3, unique=True))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kinds", [["--process=wiener"], pytest.param([], marks=pytest.mark.slow)])
@settings(max_examples=60)
@given(case=odd_records())
def test_any_record_gets_finite_estimates_or_one_line(cli, kinds, case):
    Path("odd.csv").write_text(case[0])
    outcome = cli("fit", "odd.csv", *case[1], *kinds, "--json", "--out=odd.toml", "--force")
    if outcome.status:
        assert outcome.error.startswith("Error: odd.csv")
        return
    for fit in outcome.json["ranking"]:
        assert None not in (fit["aic"], *fit["process"].values(), *np.ravel(fit["covariance"]))
        assert min(fit["standard_errors"].values()) > 0


def test_the_picture_holds_the_readings_the_band_and_the_failure_level():
    time, value, unit = records(cbm.WienerProcess(1, 1))
    fit, ax = cbm.fit(time, 50 - value, unit, process="wiener", start=50), Figure().subplots()
    assert draw_fit(ax, fit, band(fit), Units("$h$", "mm"), 20) is ax
    readings, mean, failure = (line.get_ydata() for line in ax.lines)
    assert sorted(readings) == pytest.approx(sorted(50 - value))
    assert (mean[0], failure[0], ax.get_xlabel()) == (50, 20, r"Age (\$h\$)")


def test_from_the_lasers_to_a_policy_and_its_uncertainty(cli, data_folder):
    fit = ("fit", data_folder / "laser.csv", "--exponent", 1, "--sigma", 0)
    ranking = cli(*fit, "--json").json["ranking"]
    assert [each["process"]["kind"] for each in ranking] == ["inverse_gaussian", "gamma", "wiener"]
    cli(*fit, "--process", "gamma", "--d-cm", 10, "--cheap-sigma", 0.5, *COSTS, "--out", "laser.toml")
    result = cli("optimize", "laser.toml", "--json").json
    assert result["strategies"]["SB"]["cost_rate"] == pytest.approx(0.24898644, rel=1e-5)
    spread = result["uncertainty"]
    assert 0.23 < spread["low"] < 0.249 < spread["high"] < 0.27
    assert 0 < spread["mean_loss"] < spread["high_loss"] < 0.02


def test_a_crack_that_starts_above_0_and_speeds_up(cli, data_folder):
    outcome = cli("fit", data_folder / "alloy_a.csv", "--process", "wiener", "--d-cm", 1.6, "--out", "a.toml")
    study = tomllib.loads(Path("a.toml").read_text())
    assert (study["start"], study["d_cm"], study["noise"]) == (0.9, 1.6, {})
    assert study["process"]["exponent"] > 1.2
    assert "cannot tell sigma" in outcome.err


def test_a_light_that_fades_under_much_noise(cli, data_folder):
    file = data_folder / "luminosity.csv"
    assert "give --start" in cli("fit", file).error
    outcome = cli("fit", file, "--start", 1, "--process", "gamma", "--where", "celsius=25", "--json")
    assert (outcome.json["direction"], outcome.json["units"]) == ("falling", 25)
    # Wear is slow beside the noise, so a step's variance is little more than 2 sigma².
    _, celsius, _, light = np.loadtxt(file, delimiter=",", skiprows=1).T
    steps = np.diff(light[celsius == 25].reshape(-1, 25), axis=0)
    assert outcome.json["noise"]["sigma"] == pytest.approx(np.std(steps) / 2**0.5, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "options", "kind", "between"),
    [
        # Pooled over their temperatures, the lights get a spread whose slowest units take too long to follow.
        ("luminosity.csv", ("--start", 1, "--d-cm", 0.5, "--process", "wiener"), "wiener", (0.5, 0.6)),
        ("alloy_a.csv", ("--d-cm", 1.6, "--cheap-sigma", 0.05), "gamma", (1.3, 1.6)),
    ],
)
@pytest.mark.usefixtures("optimised_code")
def test_the_best_fit_leads_to_a_policy_that_simulation_confirms(
    cli, data_folder, file, options, kind, between
):
    fit = cli("fit", data_folder / file, *options, *COSTS, "--out", "study.toml", "--json").json
    result = cli("optimize", "study.toml", "--json").json
    best, spread = result["strategies"][result["best"]], result["uncertainty"]
    assert fit["process"]["kind"] == kind
    assert between[0] < best["d_pm"] < between[1]
    assert spread["low"] < best["cost_rate"] < spread["high"]
    policy = ("--tau", best["tau"], "--d-pm", best["d_pm"], "--m", "inf" if best["m"] is None else best["m"])
    played = cli("simulate", "study.toml", *policy, "--cycles", 200_000, "--json").json
    assert abs(played["cost_rate"] - best["cost_rate"]) < 4 * played["standard_error"]
