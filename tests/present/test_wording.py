import dataclasses
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcbm as cbm
from jaxcbm._model.display import Displayed
from jaxcbm._model.endings import Endings
from jaxcbm._model.study import Units
from jaxcbm._present.wording import ENDINGS, Wording, chance, figure, percent

BLADE = cbm.example("blade")


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (
            cbm.Policy(5.1354, 16.117, 5),
            "every 5.14 months, the cheap way for the first 5 inspections, then the accurate way",
        ),
        (
            cbm.Policy(1, 16.117, 0),
            "every 1 month, always the accurate way. Replace at a reading above 16.1 cm.",
        ),
        (
            cbm.Policy(5, 16, math.inf, first=20),
            "first at 20 months, then every 5 months, always the cheap way",
        ),
        (
            cbm.Policy(5, 16, 0, stages=[1, 0, 2]),
            "gauge 1 for the first inspection, with gauge 3 for the next 2",
        ),
        (
            cbm.Policy(5, 16, 2, stages=[math.inf]),
            "the cheap way for the first 2 inspections, then with gauge 1.",
        ),
        (cbm.Policy(5, 16, 2, confirm=True), "Confirm every alarm"),
    ],
)
def test_instructions(policy, words):
    assert words in " ".join(Wording(BLADE).instruction(policy))


def test_a_timetable_is_on_the_users_scale_with_the_digits_of_the_wear():
    study = dataclasses.replace(BLADE, start=5000.0, direction="falling", units=Units("h", "µm"))
    table = Wording(study).timetable(cbm.Schedule([20, 26.5], [15.04, 16.17], 1))
    assert [table.header, *table.rows] == [
        ["Inspection", "Way", "At age", "Replace below"],
        ["1", "cheap", "20 h", "4,985 µm"],
        ["2", "accurate", "26.5 h", "4,983.8 µm"],
    ]


@given(st.floats(1e-30, 1e30), st.sampled_from([1, -1]))
def test_a_figure_keeps_three_digits(size, sign):
    assert float(figure(sign * size).replace(",", "")) == pytest.approx(sign * size, rel=5.1e-3, abs=0)


def test_shares_near_the_ends():
    assert (percent(0.99996), chance(1e-6), chance(0.0715)) == ("99.996 %", "1 in 1,000,000", "7.15 %")


def test_every_ending_has_words():
    assert set(ENDINGS) == set(Endings._fields)


@dataclasses.dataclass(frozen=True)
class Result(Displayed):
    cost_rate: object
    strategies: dict = dataclasses.field(default_factory=dict)


def test_results_print_briefly_and_as_tables():
    assert repr(Result(jax.numpy.asarray(7.123456789))) == "Result(cost_rate=7.12346)"
    assert repr(Result(np.zeros(1000))) == "Result(cost_rate=[0, 0, ..., 0, 0] of shape (1000,))"
    page = Result("<b>", {"S0": Result(1.5), "SA": Result(2.5)})._repr_html_()
    assert "<th>S0</th><th>SA</th>" in page
    assert "&lt;b&gt;" in page
