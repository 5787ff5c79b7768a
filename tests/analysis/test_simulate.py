"""The simulator against reference values and closed forms. The engine's tests then lean on it."""

import csv
import math
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcbm as cbm
from jaxcbm._analysis.paths import sample_paths
from jaxcbm._processes import PROCESSES
from tests.problems import EXAMPLE

ROWS = list(csv.DictReader((Path(__file__).parents[1] / "reference.csv").read_text().splitlines()))
POLICY = cbm.Policy(1.47, 6.5, 3)
# Wear so steady that the level is the age, to 1e-5: every cycle can be worked out by hand.
CLOCKWORK = EXAMPLE.replace({"process": cbm.GammaProcess(1e11, 1e11), "noise.sigma": 0})


def run(problem, policy, cycles=20_000, key=0):
    return cbm.simulate(problem, policy, key=key, cycles=cycles)


@pytest.mark.parametrize("seed", range(len(ROWS)), ids=[f"{row['case']}, m={row['m']}" for row in ROWS])
def test_reference_rows(seed):
    row = ROWS[seed]
    parameters = {name: float(value) for name, value in (p.split("=") for p in row["parameters"].split())}
    costs = cbm.Costs(*(float(row[key]) for key in ("imperfect", "perfect", "preventive", "corrective")))
    process = PROCESSES[row["process"]](**parameters, exponent=float(row["exponent"]))
    problem = cbm.Problem(process, float(row["d_cm"]), cbm.GaussianNoise(float(row["sigma"])), costs)
    policy = cbm.Policy(float(row["tau"]), float(row["d_pm"]), float(row["m"]))
    result = run(problem, policy, 2000 if policy.tau == 0.1 else 25_000, seed)
    assert abs(result.cost_rate - float(row["cost_rate"])) < 4 * result.standard_error
    assert result.standard_error < 0.005 * result.cost_rate
    assert sum(result.counts) == result.cycles


@pytest.mark.parametrize("tau", [40, 1e200])
@pytest.mark.parametrize("kind", PROCESSES)
def test_failure_times_are_unbiased_however_long_the_interval(kind, tau):
    process = PROCESSES[kind].from_moments(1.0, 2.0, 2.0)

    def surviving(age):
        s = age**2
        if kind == "wiener":
            return stats.invgauss.sf(s, 10 / 50, scale=50)
        return (
            stats.gamma.cdf(10, s / 2, scale=2)
            if kind == "gamma"
            else stats.invgauss.cdf(10, 2 / s, scale=s * s / 2)
        )

    result = run(EXAMPLE.replace(process=process), cbm.Policy(tau, 5, 0))
    assert abs(result.cost_rate - 80 / integrate.quad(surviving, 0, 15)[0]) < 4 * result.standard_error
    assert (result.p_cm, result.n_perfect) == (1, 0)


@pytest.mark.slow
def test_the_standard_error_is_the_scatter_between_seeds():
    results = [run(EXAMPLE, POLICY, 500, seed) for seed in range(120)]
    scores = [(result.cost_rate - 7.44363827357) / result.standard_error for result in results]
    assert 0.8 < np.std(scores) < 1.2
    assert abs(np.mean(scores)) < 0.35


def test_batches_combine_and_report_progress():
    done = []
    many = cbm.simulate(EXAMPLE, POLICY, key=jax.random.key(1), cycles=140_000, progress=done.append)
    few = run(EXAMPLE, POLICY, 35_000)
    assert done == [65536, 131072, 140000]
    assert sum(many.counts) == 140_000
    assert many.standard_error == pytest.approx(few.standard_error / 2, rel=0.03)


GAUGED = {"gauges": (cbm.Gauge(cbm.GaussianNoise(0), 2),)}
BIASED = {"noise.bias": 2.5}
BY_HAND = {
    "plain": ({}, cbm.Policy(1.5, 6.5, 2), (2 + 9 + 30) / 7.5, "replaced_at_perfect"),
    "first": ({}, cbm.Policy(1, 6.5, 9, first=5), (3 + 30) / 7, "caught_at_once"),
    "schedule": ({}, cbm.Schedule([4, 6, 7], [5, 7, 8.5], 1), (1 + 12 + 30) / 9, "replaced_at_perfect"),
    "stages": (GAUGED, cbm.Policy(1.5, 6.5, 1, stages=[2]), (1 + 4 + 6 + 30) / 7.5, "replaced_at_perfect"),
    "unused gauge": (GAUGED, cbm.Policy(1.5, 6.5, 1), (1 + 12 + 30) / 7.5, "replaced_at_perfect"),
    "bias": (BIASED, cbm.Policy(1.5, 6.5, math.inf), (3 + 30) / 4.5, "false_alarm"),
    "confirm": (BIASED, cbm.Policy(1.5, 6.5, math.inf, confirm=True), (5 + 9 + 30) / 7.5, "caught_at_once"),
    "late": ({"noise.bias": -2}, cbm.Policy(1.5, 6.5, math.inf), (6 + 30) / 9, "caught_late"),
    "missed": ({"noise.bias": -5}, cbm.Policy(1.5, 6.5, math.inf), (6 + 80) / 10, "failed_after_miss"),
    "unseen": ({}, cbm.Policy(6, 6.5, 1), (1 + 80) / 10, "failed_unseen"),
    "passed": ({}, cbm.Policy(6, 6.5, 0), (3 + 80) / 10, "failed_in_perfect_stage"),
    "hidden": ({"costs.downtime": 7}, cbm.Policy(6, 6.5, 1), (1 + 3 + 14 + 80) / 12, "failed_unseen"),
    "hidden, unconfirmed": (
        {"costs.downtime": 0},
        cbm.Policy(6, 6.5, 2, confirm=True),
        (2 + 80) / 12,
        "failed_unseen",
    ),
    "interest": (
        {"interest": 0.1},
        cbm.Policy(6, 6.5, 1),
        0.1 * (math.exp(-0.6) + 80 * math.exp(-1)) / -math.expm1(-1),
        "failed_unseen",
    ),
    "hidden, with interest": (
        {"interest": 0.1, "costs.downtime": 7},
        cbm.Policy(6, 6.5, 1),
        0.1 * (math.exp(-0.6) + 70 * math.exp(-1) + (83 - 70) * math.exp(-1.2)) / -math.expm1(-1.2),
        "failed_unseen",
    ),
}


@pytest.mark.parametrize(("changes", "policy", "rate", "ending"), BY_HAND.values(), ids=BY_HAND)
def test_extensions_on_a_cycle_worked_out_by_hand(changes, policy, rate, ending):
    result = run(CLOCKWORK.replace(changes), policy, 100)
    assert result.cost_rate == pytest.approx(rate, rel=3e-5)
    assert getattr(result.counts, ending) == 100
    assert result.availability == pytest.approx(10 / 12 if "costs.downtime" in changes else 1, rel=3e-5)


def test_noise_grows_with_the_level():
    result = run(CLOCKWORK.replace({"noise.sigma": 0.9, "noise.growth": 0.2}), cbm.Policy(6, 7.5, 1))
    assert stats.binomtest(result.counts.false_alarm, result.cycles, stats.norm.sf(1)).pvalue > 1e-3


def test_units_do_not_matter_in_float32():
    process = cbm.GammaProcess(1.5 * 1e6**-1.2, 1.5e6, 1.2)
    problem = cbm.Problem(process, 1e-5, cbm.GaussianNoise(2e-6), cbm.Costs(1e20, 3e20, 3e21, 8e21))
    with jax.enable_x64(False):
        result = run(problem, cbm.Policy(1.47e6, 6.5e-6, 3), 70_000)
    assert abs(result.cost_rate - 7.44363827357e14) < 4 * result.standard_error < 0.01 * result.cost_rate


def test_traced_calls_equal_eager_ones_and_flag_bad_input():
    problem = EXAMPLE.replace(process=cbm.WienerProcess(1, 0.8))
    rate = jax.jit(lambda tau: run(problem, cbm.Policy(tau, 6.5, 3), 3000).cost_rate)
    assert rate(1.47) == pytest.approx(run(problem, POLICY, 3000).cost_rate, rel=1e-12)
    assert np.isnan([rate(-1.0), rate(1e-9)]).all()


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (POLICY, {"cycles": 1}, "cycles must be"),
        (POLICY, {"cycles": 2.5}, "cycles must be"),
        (POLICY, {"cycles": math.inf}, "cycles must be"),
        (POLICY, {"cycles": 10**15}, "too many cycles"),
        (POLICY, {"key": "a"}, "key must be"),
        (POLICY, {"key": -1}, "seed must be"),
        (POLICY.replace(tau=1e-9), {}, "tau is too short"),
        (POLICY.replace(tau=np.ones(2)), {}, "use jax.vmap"),
        (POLICY.replace(stages=[1]), {}, "0 gauges"),
        ((1, 2, 3), {}, "must be a Policy"),
    ],
)
def test_refusals(policy, options, message):
    with pytest.raises(cbm.InputError, match=message):
        run(EXAMPLE, policy, **options)


def test_sample_paths_obey_the_policy():
    paths = sample_paths(EXAMPLE, POLICY, key=0, count=400)
    for path in paths:
        assert path.inspection_age == pytest.approx(1.47 * np.arange(1, len(path.reading) + 1))
        assert list(path.perfect) == [n >= 3 for n in range(len(path.reading))]
        assert list(path.reading > 6.5) == [
            path.ending == "replaced" and age == path.age[-1] for age in path.inspection_age
        ]
        wear = np.interp(path.inspection_age, path.age, path.wear)
        assert path.reading[path.perfect] == pytest.approx(wear[path.perfect])
        assert (path.wear[-1] == 10) == (path.ending == "failed")
    lengths = [path.age[-1] for path in paths]
    assert abs(np.mean(lengths) - run(EXAMPLE, POLICY).length) < 4 * stats.sem(lengths)
