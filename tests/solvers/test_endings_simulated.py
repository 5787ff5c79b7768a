"""The exact endings against the simulator's counts, which share no code with them."""

import math

import pytest
from scipy import stats

import jaxcbm as cbm
from tests.problems import EXAMPLE

CYCLES = 30_000
PROCESSES = EXAMPLE.process, cbm.InverseGaussianProcess(1, 1.5, 1.2), cbm.WienerProcess(1, 0.8, 1.2)


def assert_agree(problem, policy):
    chances = cbm.endings(problem, policy)
    counts = cbm.simulate(problem, policy, key=4, cycles=CYCLES).counts
    assert float(sum(chances)) == pytest.approx(1, abs=1e-7)
    for name, chance, count in zip(chances._fields, chances, counts, strict=True):
        assert stats.binomtest(int(count), CYCLES, float(chance)).pvalue > 1e-4, (name, chance, count)
    return counts


@pytest.mark.parametrize("process", PROCESSES, ids=lambda process: process.kind)
@pytest.mark.parametrize("m", [0, 4, math.inf])
def test_each_ending_is_as_common_as_in_simulation(process, m):
    counts = assert_agree(EXAMPLE.replace(process=process), cbm.Policy(1.3, 7.0, m))
    if m == 4:
        assert min(counts) > 30


@pytest.mark.parametrize(("sigma", "d_pm"), [(0, 6.5), (6, 6.5), (2, 0), (2, 12)])
def test_at_the_edges(sigma, d_pm):
    assert_agree(EXAMPLE.replace({"noise.sigma": sigma}), cbm.Policy(1.3, d_pm, 4))
