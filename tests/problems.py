"""The three example studies, as problems, and `approx` for JAX arrays."""

import numpy as np
import pytest

import jaxcbm as cbm

EXAMPLE = cbm.Problem(cbm.GammaProcess(1.5, 1.5, 1.2), 10, cbm.GaussianNoise(2), cbm.Costs(1, 3, 30, 80))
BLADE = cbm.Problem(
    cbm.GammaProcess(0.542, 1.147), 20, cbm.GaussianNoise(1), cbm.Costs(2000, 3000, 225000, 440000)
)
LASER = cbm.Problem(
    cbm.GammaProcess(0.0287836, 14.1241), 10, cbm.GaussianNoise(0.5), cbm.Costs(5, 20, 1000, 5000)
)
PROBLEMS = {"example": EXAMPLE, "blade": BLADE, "laser": LASER}
PATCHED = BLADE.replace(repair=cbm.Repair(price=90_000, effect=0.6))


def approx(expected, **tolerances):
    return pytest.approx(np.asarray(expected), **tolerances)
