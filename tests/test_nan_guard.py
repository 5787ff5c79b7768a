import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

from tests.nan_guard import GUARDED

FLAGGED = np.array([1.0, np.nan])
# Options and methods that match NaN with NaN, and assertions that the guard does not wrap.
WAYS_AROUND = (
    r"(equal_nan|nan_ok) *= *(?!False)|\.(equals|identical|broadcast_equals)\(|__wrapped__"
    r"|check_grads|assert_trees?_all|assert_(frame|series)_equal|testing\._private"
)


@pytest.mark.parametrize(
    ("assertion", "flagged"),
    [
        (np.testing.assert_allclose, jnp.asarray(FLAGGED)),
        (np.testing.assert_array_equal, FLAGGED),
        (np.testing.assert_equal, {"slopes": [FLAGGED, 2.0]}),
        (xr.testing.assert_allclose, xr.DataArray(FLAGGED)),
        (xr.testing.assert_identical, xr.Dataset({"cost_rate": ("x", FLAGGED), "name": ("y", ["S0"])})),
    ],
)
def test_nan_does_not_equal_nan(assertion, flagged):
    with pytest.raises(AssertionError, match="NaN was compared with NaN"):
        assertion(flagged, flagged)


def test_numbers_are_still_compared():
    np.testing.assert_allclose([1, np.inf], [1 + 1e-9, np.inf])
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        np.testing.assert_allclose(1, 1.1)


def test_no_test_goes_around_the_guard():
    guarded = {name for names in GUARDED.values() for name in names}
    for path in set(Path(__file__).parent.rglob("*.py")) - {Path(__file__)}:
        text = path.read_text("utf-8")
        assert not re.search(WAYS_AROUND, text), path
        assert set(re.findall(r"testing\.(assert_\w+)", text)) <= guarded, path
