"""A single answer and a fleet get their caveats by one rule. The results here are made up."""

import dataclasses
import math

import numpy as np
import pytest

import jaxcbm as cbm
from jaxcbm._adaptive import AdaptiveOptimum
from jaxcbm._analysis.evaluate import Evaluation
from jaxcbm._analysis.yardsticks import Yardsticks
from jaxcbm._model.search import Search
from jaxcbm._optimize.optimum import Optimum
from jaxcbm._present.answer import Answer
from jaxcbm._present.caveats import notes_on_answer, notes_on_asset, notes_on_policy
from jaxcbm._present.policies import describe_policy
from jaxcbm._present.verdict import Verdict
from tests.problems import PATCHED

BLADE = cbm.example("blade")
POLICY = cbm.Policy(5, 16, 0)
ADAPTIVE = cbm.AdaptivePolicy(BLADE.problem, [0], [0], [0, 20], [[[0, 0]]], [[[20, 0]]], [[[1, -1]]])
SOUND = {"cost_rate": np.float64(7000), "p_cm": 0.05, "n_imperfect": 0.0, "n_perfect": 6.0}
SOUND |= {"converged": True, "tau_bound": 0, "d_pm_bound": 0, "age": 35.0, "age_cost_rate": 7700.0}


def built(kind, numbers):
    return kind(**{field.name: numbers.get(field.name, 1.0) for field in dataclasses.fields(kind)})


def answer_with(study, numbers):
    best = built(Optimum, numbers | {"policy": POLICY, "evaluation": built(Evaluation, numbers)})
    best = dataclasses.replace(best, strategies={"S0": best})
    yardsticks = built(Yardsticks, numbers | {"run_to_failure": 10_000.0})
    return Answer(study, "exact", "periodic", best, best, yardsticks, None)


@pytest.mark.parametrize(
    ("search", "changes", "sentence", "brief"),
    [
        ({}, {}, None, None),
        ({"tau": (1, 5)}, {"tau_bound": 1}, "5 months is the longest", "tau is the longest"),
        ({"tau": (5, 5)}, {"tau_bound": 1}, None, None),
        ({}, {"tau_bound": 1, "n_perfect": 0.0}, "never to inspect", "never inspects"),
        ({}, {"d_pm_bound": -1}, "whatever the reading", "whatever the reading"),
        ({"d_pm": (16, 18)}, {"d_pm_bound": -1}, "16 cm is the earliest", "d_pm is the earliest"),
        ({}, {"converged": False}, "did not fully converge", "did not fully converge"),
    ],
)
def test_an_answer_and_an_asset_have_the_same_caveat(search, changes, sentence, brief):
    study, numbers = dataclasses.replace(BLADE, search=Search(**search)), SOUND | changes
    expected = [True] if sentence else []
    assert [sentence in note for note in notes_on_answer(answer_with(study, numbers))] == expected
    assert [brief in note for note in notes_on_asset(study, numbers)] == expected


def test_an_assets_bounds_are_on_a_falling_scale():
    study = dataclasses.replace(BLADE, start=50, direction="falling", search=Search(d_pm=(34, 40)))
    assert notes_on_asset(study, SOUND | {"d_pm_bound": -1}) == ["d_pm is the latest searched"]


@pytest.mark.parametrize(("precision", "is_tie"), [(np.float64, False), (np.float32, True)])
def test_a_tie_goes_to_not_inspecting(precision, is_tie):
    numbers = SOUND | {"cost_rate": precision(7000), "age_cost_rate": 7000.1, "age": math.inf}
    assert (answer_with(BLADE, numbers).recommended.key == "age") == is_tie
    assert (
        notes_on_asset(BLADE, numbers) == ["running to failure, with no inspection, costs no more"] * is_tie
    )


@pytest.mark.parametrize(("share", "effect"), [(0.985, "It decides"), (0.975, "lies within it")])
def test_a_limit_binds_from_98_per_cent(share, effect):
    study = dataclasses.replace(BLADE, search=Search(max_failure_probability=0.05 / share))
    assert effect in notes_on_answer(answer_with(study, SOUND))[0]


def test_a_given_policy_is_told_of_unused_gauges_and_an_approximation():
    study = cbm.Study(BLADE.problem.replace(gauges=[cbm.Gauge(cbm.GaussianNoise(0.4), 2400)]))
    unused, approximate = notes_on_policy(study, POLICY, "pairwise")
    assert "gauges are not used" in unused
    assert "pairwise method, which is an approximation" in approximate
    assert notes_on_policy(study, POLICY.replace(stages=[2])) == []


def test_an_adaptive_policy_is_told_of_an_unused_repair():
    (note,) = describe_policy(cbm.Study(PATCHED), ADAPTIVE).notes
    assert "repair is not used" in note


@pytest.mark.parametrize(
    ("age_cost_rate", "adaptive", "words"),
    [
        (7700, None, "the exact method, whose relative error here is about 3e-08."),
        (6000, None, "the exact method, whose relative error here is about 2e-12."),
        (7700, (6500, 0), "dynamic programming, whose relative error here is about 1e-04."),
        (7700, (6500, 1.3), "simulated, with a standard error of 0.02 %."),
        (7700, (7100, 1.3), "the exact method, whose relative error here is about 3e-08."),
    ],
)
def test_the_stated_error_is_that_of_the_recommended_cost(age_cost_rate, adaptive, words):
    found = answer_with(BLADE, SOUND | {"error": 3e-8, "age_cost_rate": age_cost_rate})
    found = dataclasses.replace(
        found,
        yardsticks=dataclasses.replace(found.yardsticks, error=2e-12),
        adaptive=adaptive and AdaptiveOptimum(ADAPTIVE, *adaptive, 6400, 0.05),
    )
    assert Verdict(found).accuracy().endswith(words)
