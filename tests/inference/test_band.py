import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcbm as cbm
from jaxcbm._inference.band import _kaplan_meier, band_of, passage
from jaxcbm._model.evidence import UnitReadings, WearModel
from tests.evidence import blade_readings
from tests.problems import BLADE


def test_the_band_follows_the_spread_and_the_clock():
    model = WearModel(cbm.GammaProcess(2, 4, 1.2), 0.4, cbm.ExponentialClock(0.1))
    band = band_of(model, UnitReadings((np.array([8.0]),), (np.array([3.0]),), 30, 3, 0, 0, 1))
    normal, weight = np.polynomial.hermite_e.hermegauss(40)
    shape, weight = 2 * (np.expm1(0.8) / 0.1) ** 1.2 * np.exp(0.4 * normal), weight / weight.sum()
    below = [weight @ stats.gamma.cdf(30 - edge[-1], shape, scale=1 / 4) for edge in (band.high, band.low)]
    assert below == pytest.approx([0.05, 0.95], abs=0.007)
    assert band.mean[-1] == pytest.approx(30 - weight @ shape / 4)


@given(st.lists(st.tuples(st.integers(1, 6), st.booleans()), min_size=1, max_size=12))
def test_the_share_that_has_passed_is_kaplan_and_meiers(units):
    time, passed = map(np.array, zip(*units, strict=True))
    age = np.arange(8.0)
    wanted = stats.ecdf(stats.CensoredData.right_censored(time, ~passed)).cdf.evaluate(age)
    assert _kaplan_meier(time[:, None], passed[:, None], age)[:, 0] == pytest.approx(wanted)


def test_units_that_were_followed_briefly_do_not_lower_the_share():
    whole = blade_readings(np.arange(2.0, 50, 2), units=400)
    ages, levels = ([row[: 8 if at % 2 else None] for at, row in enumerate(rows)] for rows in whole[:2])
    found = passage(WearModel.of(BLADE), whole._replace(ages=ages, levels=levels), 18)
    wanted = stats.gamma.sf(18, 0.542 * found.age + 1e-9, scale=1 / 1.147)
    assert found.mean == pytest.approx(wanted, abs=0.015)
    assert found.seen == pytest.approx(wanted, abs=0.08)
    assert found.low[18] < wanted[18] - 0.03 < wanted[18] + 0.03 < found.high[18]
