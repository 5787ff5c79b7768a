import ast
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


@pytest.mark.parametrize(
    "reduce",
    [
        lambda values: max(values),
        lambda values: min(*jnp.asarray(values)),
        lambda values: max(range(2), key=values.item),
        lambda values: xr.DataArray(values).max(),
        lambda values: xr.Dataset({"gap": ("x", values)}).mean()["gap"],
    ],
)
def test_no_reduction_passes_over_nan(reduce):
    assert reduce(np.array([1.0, 1.0])) >= 0
    with pytest.raises(AssertionError, match="would pass over NaN"):
        reduce(FLAGGED)


def test_the_other_comparisons_are_false_for_nan_by_themselves():
    for is_close in np.allclose, jnp.allclose, np.array_equal, lambda a, b: a == pytest.approx(b):
        assert is_close(FLAGGED[:1], FLAGGED[:1]) and not is_close(FLAGGED, FLAGGED)


def true_for_nan(source):
    """The lines that NaN satisfies: a denied comparison, or a function that skips NaN without counting it."""

    def holds(node, pattern):
        return re.search(pattern, ast.dump(node))

    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Assert):
            for part in ast.walk(node.test):
                is_denied = isinstance(part, ast.UnaryOp) and isinstance(part.op, ast.Not | ast.Invert)
                if is_denied and holds(part, r"[LG]tE?\(\)|'(allclose|isclose|array_equal|approx)'"):
                    yield part.lineno
                if isinstance(part, ast.Compare) and holds(part, r"NotEq\(\)") and holds(part, "'approx'"):
                    yield part.lineno
        elif isinstance(node, ast.FunctionDef) and not holds(node, "'(isnan|isfinite)'"):
            skipping = r"attr='(nan[a-z_]+|fmax|fmin|dropna|fillna)'"
            yield from [node.lineno] if holds(node, skipping) else []


@pytest.mark.parametrize(
    ("line", "is_found"),
    [
        ("assert not (gap > 1e-6)", True),
        ("assert not np.any(gap >= 1e-6)", True),
        ("assert not np.allclose(found, other)", True),
        ("assert found != pytest.approx(other)", True),
        ("assert np.nanmax(gap) < 1e-6", True),
        ("assert np.nanmax(gap) < 1e-6 and np.isnan(gap).sum() == 1", False),
        ("assert gap.max() < 1e-6 and not found.notes", False),
    ],
)
def test_what_nan_would_satisfy_is_found(line, is_found):
    assert bool(list(true_for_nan(f"def test():\n    {line}"))) == is_found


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
        assert list(true_for_nan(text)) == [], path
