"""Repairs in study files and on the command line."""

import base64
import dataclasses
import math
import re

import jax
import numpy as np
import pytest

import jaxcbm as cbm
from jaxcbm._io.study import parse_study
from jaxcbm._io.study_writer import study_text
from jaxcbm._postoptimal.surface import Surface
from jaxcbm._present.details import Details
from jaxcbm._present.page import page
from tests.present.test_caveats import SOUND, answer_with
from tests.problems import PATCHED

REPAIR = "\n[repair]\nprice = 90000\neffect = 0.6\n"
POLICY = "\n[policy]\ntau = 5\nd_pm = 15\nm = 3\nrepairs = 2\n"


def test_a_study_keeps_its_repair_when_it_is_written(study_file):
    study = cbm.load_study(study_file(added=REPAIR + POLICY + "[search]\nrepairs = { min = 0, max = inf }\n"))
    assert (study.problem, study.policy.repairs, study.search.repairs) == (PATCHED, 2, (0, math.inf))
    assert (text := study_text(study)).startswith("version = 2")
    assert parse_study(text, "copy") == study


def test_evaluate_and_simulate_follow_the_repairs(cli, study_file, blade):
    exact = cli("evaluate", study_file(added=REPAIR + POLICY), "--json").json
    assert exact["cost_rate"] == pytest.approx(float(cbm.cost_rate(PATCHED, cbm.Policy(5, 15, 3, repairs=2))))
    assert "repaired twice, replace it" in exact["instruction"] and exact["policy"]["repairs"] == 2
    options = (
        "--set repair.price=9e4 --set repair.effect=0.6 --tau 5 --d-pm 15 --m 3 --repairs 2 --cycles 5000"
    )
    played = cli("simulate", blade, *options.split(), "--json").json
    assert abs(played["cost_rate"] - exact["cost_rate"]) < 4 * played["standard_error"]
    assert played["n_repairs"] == pytest.approx(exact["n_repairs"], rel=0.02)


def test_the_report_of_a_policy_with_repairs(study_file):
    """The search and the surface are made up, around the evaluation that is compiled anyway."""
    study, policy = cbm.load_study(study_file(added=REPAIR)), cbm.Policy(5, 15, 3, repairs=2)
    result, found = jax.device_get(cbm.evaluate(PATCHED, policy)), answer_with(study, SOUND)
    changes = {"policy": policy, "evaluation": result, "cost_rate": result.cost_rate, "repairs_bound": 0}
    best = dataclasses.replace(found.best, **changes, unrepaired=found.best)
    best = dataclasses.replace(best, strategies={"SB": best})
    effects = dict.fromkeys(study.values(), 0.4)
    details = Details(dataclasses.replace(found, periodic=best, best=best, sensitivity=effects))
    axes = np.array([4.0, 5, 6]), np.array([14.0, 15, 16]), np.array([0, 3, math.inf])
    costs = result.cost_rate * (1 + 0.02 * abs(np.indices((3, 3, 3)) - 1).sum(0))
    details.surface = Surface(study, policy, *axes, costs, costs > 0, "exact")
    details.risk_curve = found.best

    html = page(details).replace("\N{NO-BREAK SPACE}", " ")
    saved = 7000 - result.cost_rate
    assert f"Repairing pays: it saves {saved:,.1f} EUR per month, or {saved / 70:.3g} %" in html
    assert "repaired twice" in html and f"<dd>{result.n_repairs:.3g} on average" in html
    assert f"the chance of failing in service is {100 * result.p_cm:.3g} %" in html
    assert "2 simulated units" in html and "step back is a repair" in html and "with no repair." in html
    pictures = [base64.b64decode(data).decode() for data in re.findall('base64,([^"]+)', html)]
    assert len(pictures) == 7 and "Act above (cm)" in pictures[1]


def test_a_repair_that_is_not_used_gets_a_note(cli, study_file):
    found = cli("evaluate", study_file(added=REPAIR), "--tau", 5.3, "--d-pm", 16, "--m", 5, "--json").json
    assert found["n_repairs"] == 0 and "repair is not used" in found["notes"][0]


@pytest.mark.parametrize(
    ("added", "command", "message"),
    [
        (POLICY, "evaluate", "the problem needs a repair"),
        (POLICY, "evaluate --set repair.price=1", "give both repair.price and repair.effect"),
        (REPAIR.replace("0.6", "60"), "optimize", "repair.effect must be a number from 0 to 1, not 60"),
        ("\n[repair]\nprice = 1\n", "optimize", "repair.effect is missing"),
        (REPAIR + POLICY, "simulate --repairs -1", "repairs must be a whole number"),
        (REPAIR, "optimize --schedule free", "cannot go with a repair"),
        (REPAIR + POLICY, "advise readings.csv", "advise needs a policy with none"),
    ],
)
def test_mistakes_are_named(cli, study_file, tmp_path, added, command, message):
    (tmp_path / "readings.csv").write_text("unit,age,depth\na,10,6\na,20,9\n", encoding="utf-8")
    verb, *options = command.split()
    assert message in cli(verb, study_file(added=added), *options).error
