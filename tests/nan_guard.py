"""A flagged result is NaN, so no comparison in the tests may take NaN as equal to NaN.

NumPy's and xarray's assertions do, and `install` makes each of them fail on any NaN. A test that expects NaN
says where, with `isnan`. `test_nan_guard.py` holds the other ways around this shut.
"""

import functools

import numpy as np
import xarray as xr

GUARDED = {
    np.testing: (
        *("assert_allclose", "assert_almost_equal", "assert_approx_equal", "assert_array_almost_equal"),
        *("assert_array_almost_equal_nulp", "assert_array_equal", "assert_array_less"),
        *("assert_array_max_ulp", "assert_equal"),
    ),
    xr.testing: (
        *("assert_allclose", "assert_duckarray_allclose", "assert_duckarray_equal"),
        *("assert_equal", "assert_identical"),
    ),
}


def holds_nan(value):
    if isinstance(value, dict | xr.Dataset):
        return any(map(holds_nan, value.values()))
    if isinstance(value, list | tuple):
        return any(map(holds_nan, value))
    array = np.asarray(value)
    return bool(np.any(array != array))


def _guarded(assertion):
    @functools.wraps(assertion)
    def compare(actual, desired, /, *arguments, **options):
        __tracebackhide__ = True
        assertion(actual, desired, *arguments, **options)
        if holds_nan(actual):
            raise AssertionError(f"NaN was compared with NaN:\n{actual}")

    return compare


def install():
    for module, names in GUARDED.items():
        for name in names:
            setattr(module, name, _guarded(getattr(module, name)))
