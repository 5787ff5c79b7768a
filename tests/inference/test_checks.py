"""The checks of a fitted model."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcbm as cbm
from benchmarks.checks import FAULTY, SOUND, Design, shares
from jaxcbm.__main__ import main
from jaxcbm._inference.checks import evidence_of, statistics
from jaxcbm._inference.checks.residuals import Residuals
from jaxcbm._inference.checks.sample import Sample
from jaxcbm._inference.checks.statistics import Bootstrap, strays
from jaxcbm._model.evidence import WearModel
from tests.records import records
from tests.walls import CASES

KINDS = cbm.GammaProcess, cbm.InverseGaussianProcess, cbm.WienerProcess


def true_sample(design, seed):
    """A record with the model that made it, which needs no fit."""
    age, level, unit = design.records(seed)
    model = WearModel(cbm.GammaProcess.from_moments(1, design.variance, 1), design.spread or None)
    sample = Sample.at_ages(model, design.sigma, np.split(age, np.flatnonzero(np.diff(unit)) + 1))
    wear = np.clip(level, design.limit, design.stop if design.fails else np.inf)
    return dataclasses.replace(sample, wear=wear, side=np.sign(level - wear))


@pytest.mark.parametrize("kind", KINDS)
def test_replicates_have_the_covariance_that_the_residuals_remove(kind):
    model = WearModel(kind.from_moments(0.7, 0.2, 1.3), 0.3, cbm.ExponentialClock(0.1))
    sample = Sample.at_ages(model, 0.4, [np.array([1.0, 2, 5]), np.array([0.0, 3, 3, 4])])
    sample = dataclasses.replace(sample, pace=1.0 + sample.unit, shots=1 + sample.age, rounding=0.2)
    innovations = Residuals(sample).innovations(sample.replicates(100_000))
    np.testing.assert_allclose(innovations.mean(axis=1), 0, atol=0.012)
    np.testing.assert_allclose(np.cov(innovations), np.eye(7), atol=0.03)


@given(st.lists(st.floats(0.1, 3), min_size=3, max_size=8), st.floats(0, 0.6), st.floats(0, 1))
def test_a_deleted_residual_is_that_of_the_prediction_from_the_rest(steps, spread, sigma):
    age = np.cumsum(steps)
    sample = Sample.at_ages(WearModel(cbm.WienerProcess(1, 0.5), spread), sigma, [age])
    pace, wear = np.exp(spread**2 / 2), np.sqrt(age)
    covariance = 0.25 * pace * np.minimum.outer(age, age) + (pace**4 - pace**2) * np.outer(age, age)
    covariance, miss = covariance + sigma**2 * np.eye(len(age)), wear - pace * age
    wanted = miss[0] - covariance[0, 1:] @ np.linalg.solve(covariance[1:, 1:], miss[1:])
    assert np.multiply(*Residuals(sample).deleted(wear[:, None]))[0, 0] == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize(
    "design",
    [
        Design(units=100, variance=1, stop=5, fails=True),
        Design(units=40, spread=0.4, sigma=0.2, stop=6, fails=True),
        Design(units=40, limit=3),
    ],
)
def test_censored_readings_and_failures_draw_no_false_warning(design):
    tests = [Bootstrap(true_sample(design, seed)) for seed in range(40)]
    assert sum(test.misfit_by_age() is not None for test in tests) <= 4
    assert sum(test.excess_spread() is not None for test in tests) <= 4


def test_strays_that_hide_each_other_are_found_in_a_long_history():
    sample = true_sample(Design(units=2, readings=150, sigma=0.3), 0)
    sample.wear[[64, 100, 299]] += [8, -8, 8]
    assert sorted(stray.at for stray in strays(sample)) == [64, 100, 299]


def test_the_pilot_spares_replicates_and_changes_no_verdict(monkeypatch):
    samples = [true_sample(Design(variance=1, sigma=0.2, stray=2 * (seed % 8)), seed) for seed in range(40)]
    counts, replicates = [], Sample.replicates
    monkeypatch.setattr(Sample, "replicates", lambda *given: counts.append(given[1]) or replicates(*given))
    found = [strays(sample) for sample in samples]
    with_pilot = sum(counts)
    monkeypatch.setattr(statistics, "_LEAST_AFTER_A_PILOT", np.inf)
    assert found == [strays(sample) for sample in samples]
    assert 5 < sum(map(bool, found)) < 35 and with_pilot < sum(counts) - with_pilot


@pytest.mark.parametrize("fault", FAULTY)
def test_each_check_finds_its_fault(fault):
    assert shares(FAULTY[fault], 10)[fault] >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma wear", "units with their own starts", "a spread", "a covariate"])
def test_sound_records_seldom_draw_a_warning(name):
    assert shares(SOUND[name], 30)["any"] <= 0.1


@pytest.mark.parametrize(
    ("name", "d_cm", "words"),
    [
        ("zero_last", 8, "row 57: unit 'P8' reads 0, where"),
        (
            "two_sizes",
            5,
            "start at 8 reach 5 at an age of about 14",
        ),
        ("three_stage", 200, "does not fit the readings at every age"),
        ("three_stage", 200, "The failure level of 200 lies beyond every reading: the furthest is 161.9"),
    ],
)
def test_what_a_file_shows_is_printed_and_kept_in_its_study(name, d_cm, words, tmp_path, capsys):
    prices = "--imperfect 1 --perfect 5 --preventive 9 --corrective 99"
    options = f"--process wiener --d-cm {d_cm} --cheap-sigma 1 {prices}"
    assert main(["fit", str(CASES / f"{name}.csv"), "--out", str(tmp_path / "a.toml"), *options.split()]) == 0
    assert words in capsys.readouterr().err
    assert words in " ".join(cbm.load_study(tmp_path / "a.toml").doubts)


def test_the_evidence_holds_the_close_rivals_and_a_sample_of_the_readings():
    time, value, unit = records(cbm.WienerProcess(1, 0.5), units=300, readings=30)
    best = cbm.fit(time, value, unit, process="wiener")
    others = [dataclasses.replace(best, aic=best.aic + gap, spread=gap / 10) for gap in (1.9, 2.1)]
    evidence = evidence_of([best, *others], None)
    assert [rival.model.spread for rival in evidence.rivals] == [0.19]
    kept = evidence.readings
    assert (len(kept.ages), sum(map(len, kept.levels)), kept.units) == (100, 1500, 300)
    assert kept.furthest == pytest.approx(value.max())
    assert set(zip(*map(np.concatenate, kept[:2]), strict=True)) < set(zip(time, value, strict=True))
