"""Thinning readings that were smoothed or interpolated, whose steps are far from independent."""

import numpy as np

from jaxcbm._inference.visits import Rows

# With independent steps, a change of pace goes the way of the one before a third of the time, and with noise
# less often. Readings are thinned if more than the first share do, and until no more than the second do.
_SMOOTH, _ROUGH = 0.6, 0.5
_LEAST_READINGS, _LEAST_CHANGES = 16, 40


def rough_sample(visits: Rows) -> tuple[np.ndarray, int]:
    """Which readings to keep, and their stride. More are kept at first, where wear may run in."""
    first, stride = visits.first, 1
    lengths = np.diff(np.flatnonzero(first), append=len(first))
    number = np.arange(len(first)) - np.repeat(np.flatnonzero(first), lengths) + 1
    while np.median(lengths) >= 2 * stride * _LEAST_READINGS:
        if _persistence(visits.only(number % stride == 0)) <= (_SMOOTH if stride == 1 else _ROUGH):
            break
        stride *= 2
    kept = (number % stride == 0) | (number & (number - 1) == 0) | np.roll(first, -1)
    if stride > 1:  # a smoothed curve stands quite still only where it was kept from going back
        kept[kept] = first[kept] | (np.diff(visits.level[kept], prepend=0) != 0)
    return kept, stride


def _persistence(visits: Rows) -> float:
    """The share of the changes of pace that go the same way as the one before."""
    pace = np.diff(visits.level) / np.where(visits.first[1:], np.nan, np.diff(visits.age))
    change = np.sign(np.diff(pace))
    alike = change[1:] * change[:-1]
    told = np.abs(alike) == 1
    return float(np.mean(alike[told] > 0)) if np.count_nonzero(told) >= _LEAST_CHANGES else 0.0
