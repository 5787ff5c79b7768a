import pytest

import jaxcbm as cbm
from jaxcbm._present.wear import describe_wear

STAGES = {"clock.run_in": 3, "clock.run_in_time": 2, "clock.onset": 30, "clock.power": 4}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"spread": 0.3}, "nine in ten wear 0.611 to 1.64 times as fast"),
        ({"clock.growth": 0.1}, "The wear speeds up: its pace doubles every 6.93 months."),
        ({"clock.growth": 0.1, "process.exponent": 2}, "before its exponent of 2, speeds up"),
        (STAGES, "starts at 4 times the steady pace, the excess halves every 1.39 months"),
        (STAGES | {"clock.run_in": 0}, "is steady and then speeds up"),
    ],
)
def test_the_spread_and_the_clock_are_put_into_words(changes, words):
    (sentence,) = describe_wear(cbm.example("blade").replace(changes))
    assert words in sentence
