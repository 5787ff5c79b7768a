"""A flagged result is NaN, so no comparison in the tests may take NaN as equal to NaN.

NumPy's and xarray's assertions do, and `install` makes each of them fail on any NaN. Python's `max` and
`min`, and xarray's reductions, can pass over one, and are made to fail in the same way. A test that expects
NaN says where, with `isnan`. `test_nan_guard.py` holds the other ways around this shut.
"""

import functools
import sys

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
SKIPPING = ("max", "min", "mean", "median", "sum", "std", "var", "quantile")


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


def _guarded_reduction(reduction):
    @functools.wraps(reduction)
    def reduce(data, *arguments, **options):
        if sys._getframe(1).f_globals["__name__"].startswith("tests.") and holds_nan(data):
            raise AssertionError(f"{reduction.__name__} would pass over NaN:\n{data}")
        return reduction(data, *arguments, **options)

    return reduce


def _guarded_extreme(extreme):
    def choose(*values, key=lambda value: value, **options):
        def checked(value):
            if np.any((size := key(value)) != size):
                raise AssertionError(f"{extreme.__name__} would pass over NaN")
            return size

        return extreme(*values, key=checked, **options)

    return choose


def install():
    for module, names in GUARDED.items():
        for name in names:
            setattr(module, name, _guarded(getattr(module, name)))
    for kind in xr.DataArray, xr.Dataset:
        for name in SKIPPING:
            setattr(kind, name, _guarded_reduction(getattr(kind, name)))


def install_in(module):
    """Give a module of tests a `max` and a `min` of its own. The package keeps Python's."""
    for extreme in max, min:
        vars(module).setdefault(extreme.__name__, _guarded_extreme(extreme))
