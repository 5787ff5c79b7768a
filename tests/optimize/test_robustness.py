import numpy as np
import pytest

import jaxcbm as cbm
from experiments import lab
from tests import oracle
from tests.problems import EXAMPLE

NOISY, SHARP = (EXAMPLE.replace({"noise.sigma": sigma}) for sigma in (3.5, 1))


@pytest.fixture(scope="module")
def search():
    """As in the experiments, so that the two share their compilations."""
    return {"resolution": lab.resolution(), "tau": lab.PAPERS_BASIN, "strategy": "SA"}


def test_the_assumed_optimum_is_costed_on_the_actual_problem(search):
    found = cbm.robustness(EXAMPLE, NOISY, **search)
    np.testing.assert_allclose([found.policy.tau, found.policy.d_pm], [1.3807, 6.3002], atol=1e-3)
    np.testing.assert_allclose(found.promised, 7.5465271, rtol=1e-7)
    policy = map(float, (found.policy.tau, found.policy.d_pm, found.policy.m))
    true = oracle.solve(oracle.Case("gamma", (1.5, 1.5), 1.2, 10, 3.5, (1, 3, 30, 80), *policy))
    np.testing.assert_allclose([found.cost_rate, found.p_cm], [true.cost_rate, true.p_cm], rtol=1e-7)
    np.testing.assert_allclose(found.best, cbm.optimize(NOISY, **search).cost_rate)
    np.testing.assert_allclose(found.loss, true.cost_rate / found.best - 1, atol=1e-7)
    assert found.converged
    assert found.loss > 1e-3


def test_lists_give_every_pair_and_only_a_wrong_assumption_loses(search):
    found = cbm.robustness([SHARP, NOISY], [SHARP, NOISY, EXAMPLE], **search)
    assert (found.policy.tau.shape, found.cost_rate.shape, found.best.shape) == ((2,), (2, 3), (3,))
    right = np.eye(2, 3, dtype=bool)
    np.testing.assert_allclose(found.loss[right], 0, atol=1e-8)
    assert (found.loss[~right] > 1e-6).all()
    one_row = cbm.robustness(NOISY, [SHARP, NOISY, EXAMPLE], **search)
    np.testing.assert_array_equal(one_row.cost_rate, found.cost_rate[1])


@pytest.mark.parametrize(
    ("assumed", "actual", "words"),
    [
        (EXAMPLE, 2.0, "actual must be a Problem or a list of them, not float"),
        ([EXAMPLE, "blade"], EXAMPLE, "assumed must be a Problem or a list of them, not str"),
        ([], EXAMPLE, "assumed is an empty list"),
        (EXAMPLE, EXAMPLE.replace({"noise.sigma": np.ones(2)}), "noise.sigma has shape"),
    ],
)
def test_bad_input_is_refused(assumed, actual, words):
    with pytest.raises(cbm.InputError, match=words):
        cbm.robustness(assumed, actual)
