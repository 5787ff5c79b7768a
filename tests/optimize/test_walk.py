"""The search over whole numbers, against trying them all."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcbm._model.policy import strategy_of
from jaxcbm._optimize.family import Member
from jaxcbm._optimize.schedule import _settle
from jaxcbm._optimize.walk import walk

counts = st.integers(0, 400)


@given(
    counts, counts, st.floats(-3, 420), st.floats(0.1, 10), st.integers(1, 30), st.lists(counts, max_size=2)
)
def test_it_finds_the_least_of_a_function_with_one_dip(last, start, centre, skew, leap, hints):
    tried = []

    def score(count):
        tried.append(count)
        return abs(count - centre) * (skew if count > centre else 1)

    best = walk(score, min(start, last), 0, last, leap=leap, hints=[min(hint, last) for hint in hints])
    assert len(set(tried)) == len(tried) < 30
    assert set(tried) <= set(range(last + 1))
    assert score(best) == min(map(score, range(last + 1)))


def test_it_stops_on_an_endless_plateau():
    assert 10 <= walk(lambda count: 0.5**count, 1, 1, np.inf, worth=1e-3) < 40


class Bowl:
    """A family whose score is least at some counts."""

    kind = "staged"

    def __init__(self, centre):
        self.centre = np.array(centre)

    def refine(self, member):
        ends = np.array(member.ends)
        assert (ends[1:] >= ends[:-1]).all() and ends[0] >= 0
        return member._replace(score=((ends - self.centre)[ends < np.inf] ** 2).sum())


@pytest.mark.parametrize("start", [(0, 0, 0), (0, 0, 1), (2, 5, 9), (3, 3, np.inf), (4, np.inf, np.inf)])
@pytest.mark.parametrize("centre", [(1.2, 4.1, 11), (7, 2.2, 6.3), (-2, -1, -3)])
def test_the_stages_of_a_schedule_stay_in_order_and_in_their_strategy(start, centre):
    family = Bowl(centre)
    allowed = [
        ends
        for ends in itertools.combinations_with_replacement([*range(13), np.inf], 3)
        if strategy_of(ends[-1]) == strategy_of(start[-1]) and (np.isinf(ends) == np.isinf(start)).all()
    ]
    found = _settle(family, family.refine(Member(np.zeros(2), start)))
    assert found.ends in allowed
    assert found.score == pytest.approx(
        min(family.refine(found._replace(ends=ends)).score for ends in allowed)
    )
