"""Records that a plain fit gets wrong. The truth of each is that of the simulation which made it."""

from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import jaxcbm as cbm
from jaxcbm._inference.band import band_of
from jaxcbm._io.readings import read_readings
from jaxcbm._model.evidence import WearModel
from tests.records import records
from tests.walls import CASES, text

COSTS = ("--imperfect", 1, "--perfect", 5, "--preventive", 100, "--corrective", 1000, "--cheap-sigma", 0.05)
STEADY = ("--exponent", 1)


def fitted(cli, file, *flags):
    result = cli("fit", file, *flags, *COSTS, "--out", "study.toml", "--force", "--json").json
    return result, cbm.load_study("study.toml")


def mean_of(result):
    numbers = dict(result["process"])
    return cbm._processes.PROCESSES[numbers.pop("kind")](**numbers).moments()[0]


def assert_band_holds(study, file):
    """Most readings lie inside at all ages, and at no age does their median lie outside."""
    readings, problem = read_readings(file), study.problem
    band = band_of(WearModel(problem.process, problem.spread, problem.clock), study.evidence.readings)
    low, high = (np.interp(readings.time, band.age, edge) for edge in (band.low, band.high))
    assert np.mean((low < readings.value) & (readings.value < high)) > 0.85
    for age in np.unique(readings.time):
        at = readings.time == age
        assert low[at][0] < np.median(readings.value[at]) < high[at][0]
    assert not any("does not fit" in doubt for doubt in study.evidence.doubts)


def test_units_with_a_pace_of_their_own(cli):
    result, study = fitted(cli, CASES / "own_pace.csv", "--d-cm", 5, "--sigma", 0, *STEADY)
    assert abs(result["spread"] - 0.4) < 2 * result["standard_errors"]["spread"]
    assert (study.problem.spread, study.fit.names[-1]) == (result["spread"], "spread")
    named, study = fitted(cli, CASES / "own_pace.csv", "--d-cm", 5, "--sigma", 0, "--process", "gamma")
    assert (named["spread"], named["clock"], study.problem.spread) == (0, None, None)
    assert any("units differ" in note for note in named["notes"])


def test_wear_in_three_stages(cli):
    flags = "--d-cm", 200, "--process", "wiener", "--clock", "auto", "--spread", "auto"
    result, study = fitted(cli, CASES / "three_stage.csv", *flags)
    assert (result["clock"]["kind"], study.problem.clock.onset) == ("three_stage", result["clock"]["onset"])
    assert 69 < mean_of(result) * study.problem.clock.at(40) < 81
    assert any("beyond every reading" in note for note in result["notes"])
    assert_band_holds(study, CASES / "three_stage.csv")


@pytest.mark.slow
def test_a_real_tool_with_all_candidates(cli, data_folder):
    result, study = fitted(cli, data_folder / "tool_wear.csv", "--d-cm", 165)
    assert (len(result["ranking"]), result["clock"]["kind"]) == (3, "three_stage")
    assert 290 < study.problem.nominal_life < 330
    assert_band_holds(study, data_folder / "tool_wear.csv")


@pytest.mark.slow
def test_failed_units_count(cli):
    result, _ = fitted(cli, CASES / "failed.csv", "--d-cm", 4, "--process", "gamma", "--sigma", 0, *STEADY)
    assert mean_of(result) == pytest.approx(0.52, abs=0.02)
    assert not any("does not fit" in note or "beyond every" in note for note in result["notes"])


def test_a_failure_needs_its_level(cli):
    assert "row 6: unit 'U1' has failed; give --d-cm" in cli("fit", CASES / "failed.csv").error


@pytest.mark.parametrize(
    "flags", [("--process", "wiener", *STEADY), pytest.param((), marks=pytest.mark.slow)]
)
def test_a_nominal_size_at_age_0(cli, flags):
    result, study = fitted(cli, CASES / "nominal.csv", "--d-cm", 9, *flags)
    assert (result["process"]["exponent"], study.start) == (1, pytest.approx(12.4, abs=0.05))
    assert study.problem.nominal_life == pytest.approx(34, rel=0.05)
    assert any("only nominal" in note for note in result["notes"])


def test_repeated_shots_tell_sigma(cli):
    result = cli("fit", CASES / "repeats.csv", "--process", "wiener", *STEADY, "--json").json
    pairs = read_readings(CASES / "repeats.csv").value.reshape(-1, 7, 2)[:, 1:]
    assert result["noise"]["sigma"] == pytest.approx(np.sqrt(np.var(pairs, axis=2, ddof=1).mean()), rel=0.03)
    assert (result["readings"], result["start"], result["sigma_below"]) == (112, 12, None)


def test_readings_below_the_gauges_limit(cli):
    flags = "--process", "gamma", *STEADY, "--sigma", 0.05, "--json"
    censored, plain = (cli("fit", CASES / name, *flags).json for name in ("below_limit.csv", "wall_ok.csv"))
    assert mean_of(censored) == pytest.approx(mean_of(plain), rel=0.02)
    assert "Took 5 readings as censored" in " ".join(censored["notes"])


@pytest.fixture
def loads(cli):
    load = np.repeat([10, 20, 40, 80], 4)
    time, value, unit = records(cbm.WienerProcess(1, 0.3), pace=(load / 10) ** 0.7)
    Path("a.csv").write_text(
        text(["id", "Load (kN)", "age", "wear"], *zip(unit, load[unit], time, value, strict=True))
    )
    return "a.csv", "--process", "wiener", *STEADY, "--sigma", 0


def test_a_covariate_reaches_the_study(cli, loads):
    result, study = fitted(cli, *loads, "--covariate", "load:power", "--at", "LOAD=10", "--d-cm", 50)
    (load,) = study.covariates
    assert (load.at, load.seen, result["covariates"][0]["coefficient"]) == (10, (10, 80), load.coefficient)
    assert abs(load.coefficient - 0.7) < 2.5 * load.standard_error
    assert mean_of(result) == pytest.approx(1, rel=0.1)
    assert "load: log pace of 80" in cli("fit", *loads, "--covariate", "load:category").out


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--covariate", "lode"), "no column is named 'lode' (--covariate)"),
        (("--covariate", "load:cubic"), "the law of load cannot be 'cubic'"),
        (("--covariate", "load", "--at", "load=high"), "--at load must be a number"),
        (("--covariate", "load", "--at", "load"), "--at takes COLUMN=VALUE"),
        (("--at", "load=3"), "--at names 'load', which is not a covariate"),
        (("--spread", "much"), "--spread must be a number"),
        (("--clock", "cuckoo"), "clock cannot be 'cuckoo'"),
        (("--status", "load"), "row 2, column 'Load (kN)': '10' does not say whether the unit had failed"),
    ],
)
def test_bad_flags_are_named(cli, loads, flags, words):
    assert words in cli("fit", *loads, *flags).error


def test_wear_too_steady_for_a_policy_is_said_to_be(cli):
    time, value, unit = records(cbm.WienerProcess(1, 0.01))
    Path("a.csv").write_text(text(["id", "age", "wear"], *zip(unit, time, value, strict=True)))
    assert (
        "too steady for a policy"
        in cli("fit", "a.csv", "--process", "wiener", "--sigma", 0, "--d-cm", 15).err
    )


def test_the_lights_have_an_activation_energy(cli, data_folder):
    file, flags = data_folder / "luminosity.csv", ("--start", 1, "--process", "wiener", "--spread", "auto")
    result = cli("fit", file, *flags, "--covariate", "celsius:arrhenius", "--json").json
    (found,), process = result["covariates"], result["process"]
    rows = np.loadtxt(file, delimiter=",", skiprows=1)
    _, celsius, hours, light = rows[np.lexsort((rows[:, 2], rows[:, 0]))].T.reshape(4, 75, -1)
    clock, normal = hours[0] ** process["exponent"], np.linspace(-6, 6, 241)[:, None, None]
    strengths, axes = np.linalg.eigh(np.minimum.outer(clock, clock))

    def log_likelihood(energy):
        heat = (1 / (found["at"] + 273.15) - 1 / (celsius[:, :1] + 273.15)) / 8.617333262e-5
        pace = np.exp(energy * heat + result["spread"] * normal)
        deviation = np.sqrt(pace * process["diffusion"] ** 2 * strengths + result["noise"]["sigma"] ** 2)
        terms = stats.norm.logpdf((1 - light) @ axes, pace * process["drift"] * (clock @ axes), deviation)
        return special.logsumexp(terms.sum(2), 0, b=0.05 * stats.norm.pdf(normal[..., 0])).sum()

    below, at, above = (
        log_likelihood(found["coefficient"] + way * found["standard_error"]) for way in (-1, 0, 1)
    )
    assert at == pytest.approx(result["log_likelihood"], abs=1e-3)
    assert (at - below, at - above) == pytest.approx((0.5, 0.5), abs=0.05)
