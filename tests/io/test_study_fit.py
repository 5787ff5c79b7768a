"""Covariates and evidence in study files."""

import dataclasses

import numpy as np
import pytest

import jaxcbm as cbm
from jaxcbm._io.study import parse_study
from jaxcbm._io.study_writer import study_text
from jaxcbm._model.covariates import Covariate
from jaxcbm._model.evidence import FitCovariance, Rival, WearModel
from tests.evidence import COVARIANCE, DOUBT, fitted_blade

RIVAL = Rival(
    WearModel(cbm.WienerProcess(0.4, 0.6), 0.1, cbm.ExponentialClock(0.01)),
    FitCovariance(("spread", "clock.growth"), np.diag([1e-3, 1e-6])),
)
COVARIATES = (
    Covariate("heat (°C)", "arrhenius", 40.0, 0.5, 0.02, (25.0, 105.0)),
    Covariate("site", "category", "a.b", {"a.b": 0.0, 'wet "x"': 0.4}, {'wet "x"': 0.1}),
)
STUDY = fitted_blade(rivals=(RIVAL,), covariates=COVARIATES, policy=cbm.Policy(5, 16, 2))
TEXT = study_text(STUDY)


@pytest.mark.parametrize("version", [1, 2])
def test_all_that_a_fit_leaves_is_read_back(version):
    study = parse_study(TEXT.replace("version = 2", f"version = {version}"), "study")
    assert (study.covariates, study.doubts, study.policy) == (COVARIATES, (DOUBT,), STUDY.policy)
    assert study.evidence.rivals[0].model == RIVAL.model
    np.testing.assert_equal(study.evidence.rivals[0].fit, RIVAL.fit)
    np.testing.assert_equal(tuple(study.evidence.readings), tuple(STUDY.evidence.readings))
    assert study_text(study) == TEXT
    assert TEXT.index("[policy]") < TEXT.index("[evidence]")


@pytest.mark.parametrize(
    ("study", "version"),
    [
        (fitted_blade(evidence=None), 1),
        (fitted_blade(), 2),
        (fitted_blade(evidence=None, covariates=COVARIATES), 2),
        (cbm.example("blade").replace(spread=0), 2),
        (cbm.example("blade").replace({"clock.growth": 0.1}), 2),
    ],
)
def test_version_2_is_written_only_for_what_is_new(study, version):
    assert study_text(study).startswith(f"version = {version}\n")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"arrhenius"', '"arhenius"', "covariates.0.law cannot be 'arhenius'; did you mean"),
        ("at = 40.0", "at = -300", "must be a finite number above -273.15"),
        ("at = 40.0", "", "covariates.0.at is missing"),
        ('at = "a.b"', 'at = "dry"', "site cannot be 'dry'"),
        ('"site"', '"heat (°C)"', "twice"),
        ("coefficient = 0.5", "coefficient = nan", "covariates.0.coefficient must be a finite"),
        ("[25.0, 105.0]", "[25.0]", "seen must be the least and the greatest"),
        ("doubts = [", "doubts = [1,", "each of evidence.doubts must be text"),
        ("spread = 0.1", "spread = -1", "evidence.rivals.0: spread must be"),
        ("spread = 0.1", "", "evidence.rivals.0: parameters cannot hold 'spread'"),
        ("ages = [\n    [10,", "ages = [\n    [", "one number for each of the ages"),
        ("ages = [\n    [10,", "ages = [\n    [25,", "ages must rise"),
        ("ages = [\n", "ages = [3,\n", "ages needs a list of numbers"),
        ("start_sigma", "start_sigm", "did you mean 'start_sigma'"),
    ],
)
def test_a_mistake_is_named(old, new, message):
    assert old in TEXT
    with pytest.raises(cbm.InputError, match=message):
        parse_study(TEXT.replace(old, new), "study")


def test_a_failure_level_beyond_every_reading_is_found_when_it_is_set():
    study = fitted_blade(doubts=())
    furthest = study.evidence.readings.furthest
    assert study.replace(d_cm=furthest).doubts == ()
    (doubt,) = study.replace(d_cm=np.array([10, 2 * furthest])).doubts
    assert f"the furthest is {furthest}, or 50 % of the way" in doubt
    assert "50 % of the way" in study.replace(start=-furthest, d_cm=furthest).doubts[0]


def test_a_fit_with_no_evidence_and_conditions_beyond_it_are_doubts():
    assert cbm.example("blade").doubts == ()
    assert "was not checked" in dataclasses.replace(cbm.example("blade"), fit=COVARIANCE).doubts[0]
    cold = dataclasses.replace(COVARIATES[0], at=5.0)
    assert "cover only 25 to 105" in fitted_blade(doubts=(), covariates=(cold,)).doubts[0]


def test_a_clocks_numbers_give_a_study_that_clock():
    blade, stages = cbm.example("blade"), {"run_in": 1, "run_in_time": 2, "onset": 30, "power": 4}
    changed = blade.replace({f"clock.{name}": value for name, value in stages.items()})
    assert changed.problem.clock == cbm.ThreeStageClock(**stages)
    with pytest.raises(cbm.InputError, match=r"clock\.onset cannot stand alone"):
        blade.replace({"clock.onset": 30})
    with pytest.raises(cbm.InputError, match=r"clock\.growth must be"):
        blade.replace({"clock.growth": -1})
