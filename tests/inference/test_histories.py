import datetime

import numpy as np
import pandas as pd
import pytest

import jaxcbm as cbm
from jaxcbm._inference.histories import histories_of
from tests.records import records

TIME, VALUE = [0, 1, 2, 3, 4, 5], [0, 1.1, 1.9, 3.2, 4.0, 5.3]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"value": VALUE[:5]}, "equally long, not 6, 5 and 6"),
        ({"value": [VALUE]}, "flat list"),
        ({"value": [0, 1, "2,5", 3, 4, 5]}, "index 2 holds '2,5'"),
        ({"value": [0, 1, np.inf, 3, 4, 5]}, "index 2: the reading is not a finite"),
        ({"value": [np.nan] * 6}, "no readings"),
        ({"value": [7] * 6}, "no wear"),
        ({"value": [0, 1.1, 1.9, 1.8, 4, 5]}, r"index 3: unit 1 goes back from 1.9 \(index 2\) to 1.8"),
        ({"value": [0, 1, 1, 3, 4, 5], "rounding": 0}, "index 2: unit 1 stands still"),
        ({"time": [0, 1, None, 3, 4, 5]}, "index 2: the reading has no finite time"),
        ({"time": [-1, 1, 2, 3, 4, 5]}, "index 0: the age is negative"),
        ({"time": [0, 1, 2, 2, 4, 5]}, "index 3: unit 1 has two values for one time"),
        ({"time": [0, 1], "value": [0, 1]}, "at least 3 readings"),
        ({"time": [], "value": []}, "no readings"),
        ({"time": TIME[1:], "value": [11.5, 11.1, 10.4, 10.0, 9.4]}, "give `start`"),
        ({"unit": ["a", "a", None, "a", "a", "a"]}, "index 2: the reading has no unit"),
        ({"direction": "falling"}, "but the readings are rising"),
        ({"direction": "down"}, "direction cannot be 'down'"),
        ({"process": "weiner"}, "did you mean 'wiener'"),
        ({"sigma": -1}, "sigma must be"),
        ({"sigma": np.ones(2)}, "sigma must be one number"),
        ({"exponent": 0}, "exponent must be"),
        ({"time": TIME * 2, "value": VALUE * 2, "unit": [1] * 6 + [2] * 6, "start": 1}, "every unit reads 0"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(cbm.InputError, match=words):
        cbm.fit(**{"time": TIME, "value": VALUE, **arguments})


def test_missing_and_doubled_readings_are_skipped_and_counted():
    value = pd.Series([*VALUE, 5.3, None, pd.NA], dtype="Float64")
    histories = histories_of([*TIME, 5, 6, 7], value, pd.Series(["a"] * 9, dtype="category"))
    assert list(histories.wear) == VALUE[1:]
    assert histories.notes == ("Skipped 2 readings with no value.", "Skipped 1 reading given twice.")


@pytest.mark.parametrize(
    "time",
    [
        pd.Series(pd.date_range("2021-03-04", periods=6)),
        pd.Series(pd.date_range("2021-06-04", periods=6, tz="Europe/Paris")),
        pd.Series(pd.to_timedelta(TIME, "D")),
        [datetime.date(2021, 3, 4 + day) for day in TIME],
    ],
)
def test_dates_become_days(time):
    assert list(histories_of(time, VALUE).age) == TIME[1:]


@pytest.mark.parametrize("step", [0.5, 0.25, 2.0, 0.254])
def test_the_rounding_is_found_when_readings_stand_still(step):
    time, value, unit = records(cbm.GammaProcess(1, 1), rounding=step)
    assert histories_of(time, 0.9 + value, unit, start=0.9).rounding == pytest.approx(step)
    assert histories_of(TIME, VALUE).rounding == 0


@pytest.mark.parametrize("sigma", [0, 0.5])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_replacement_is_named(sigma, sign):
    time, value, unit = records(cbm.GammaProcess(3, 3), sigma)
    value[42:48] -= value[41]
    with pytest.raises(cbm.InputError, match=r"index 42: unit 2 jumps back from .* \(index 41\)"):
        histories_of(time, 20 + sign * value, unit, start=20)


@pytest.mark.parametrize(
    ("process", "sigma"),
    [(cbm.GammaProcess(0.2, 0.2), 0.3), (cbm.GammaProcess(3, 30, 2), 2), (cbm.WienerProcess(1, 3, 0.5), 1)],
)
def test_noise_is_not_taken_for_a_replacement(process, sigma):
    for seed in range(30):
        assert histories_of(*records(process, sigma, seed=seed), start=0).count == 256
