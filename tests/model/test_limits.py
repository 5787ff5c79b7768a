"""Requests that are too large are refused before anything is allocated."""

import numpy as np
import pytest

import jaxcbm as cbm

BLADE = cbm.example("blade")
MANY, SOME = np.linspace(1, 9, 10_000), np.linspace(1, 9, 600)


@pytest.mark.parametrize(
    ("search", "cause"),
    [
        ({"tau": MANY, "d_pm": MANY, "m": (0, 9999)}, "1,000,100,000,000 policies"),
        ({"tau": MANY, "d_pm": MANY}, "2,400,000,000 policies"),
        ({"tau": SOME, "d_pm": [16], "m": (1, 9998)}, "tau and m make 6,000,000 pairs"),
        ({"tau": [5], "d_pm": SOME, "m": (1, 9998)}, "d_pm and m make 6,000,000 pairs"),
        ({"m": range(10**30)}, "the limit is 67,108,864 values"),
    ],
)
def test_a_search_that_is_too_large(search, cause):
    with pytest.raises(cbm.LimitError, match=cause):
        cbm.optimize(BLADE.problem, **search)
    with pytest.raises(cbm.LimitError, match=cause):
        cbm.sweep(BLADE, {"noise.sigma": [1, 2]}, **search)


def test_a_grid_over_an_endless_range():
    with pytest.raises(cbm.LimitError, match="m is range"):
        cbm.grid(BLADE.problem, [5], [16], range(10**12))
