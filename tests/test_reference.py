"""The exact method against every outside value in `reference.csv`."""

import pytest

import jaxcbm as cbm
from tests.cases import REFERENCE


@pytest.mark.slow
@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: row.name)
def test_a_cost_rate_is_right_to_seven_digits(row):
    assert float(cbm.cost_rate(row.problem, row.policy)) == pytest.approx(row.cost_rate, rel=1e-7)
