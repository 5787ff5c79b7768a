"""The blade as a fitted study, with readings that NumPy drew."""

import dataclasses

import numpy as np

import jaxcbm as cbm
from jaxcbm._io.study_writer import study_text
from jaxcbm._model.evidence import Evidence, FitCovariance, UnitReadings

DOUBT = 'The <b>units</b> differ, says "P8".'
COVARIANCE = FitCovariance(("process.shape",), np.array([[0.02**2]]))


def blade_readings(ages=(10.0, 20, 30, 40, 50), units=12):
    steps = np.broadcast_to(np.diff(ages, prepend=0), (units, len(ages)))
    levels = np.random.default_rng(0).gamma(0.542 * steps, 1 / 1.147).cumsum(axis=1).round(2)
    return UnitReadings((np.array(ages),) * units, tuple(levels), 0.0, float(levels.max()), 0.0, 0.0, units)


def fitted_blade(doubts=(DOUBT,), rivals=(), **fields):
    evidence = Evidence(doubts, rivals, blade_readings())
    return dataclasses.replace(cbm.example("blade"), **{"fit": COVARIANCE, "evidence": evidence, **fields})


def saved(study, folder):
    (path := folder / "fitted.toml").write_text(study_text(study), encoding="utf-8")
    return path
