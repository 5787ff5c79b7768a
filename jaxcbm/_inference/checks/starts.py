"""Whether new units start so differently that no one starting level stands for them all."""

import numpy as np

from jaxcbm._inference.checks.sample import Sample

# Starts matter if their standard deviation, or a gap between them, is this share of the wear to failure.
_WIDE, _GAP = 0.15, 0.3
# A gap is this many standard errors of a start, and a deviation this many, before it is believed.
_GAP_ERRORS, _WIDE_ERRORS = 6.0, 2.5
_MOST_GROUPS = 4


def own_starts(sample: Sample) -> tuple[np.ndarray, float]:
    """The sorted starts of the units that have their own, as wear, and the largest standard error of one."""
    firsts = sample[sample.first & sample.free]
    variance = np.max(firsts.covariance(firsts.shown, firsts.shown) + firsts.error**2, initial=0)
    return np.sort(firsts.wear - firsts.mean), float(variance**0.5)


def groups_of_starts(sample: Sample, to_failure: float | None) -> list[np.ndarray]:
    """The starts in their groups, or as one if they scatter evenly. None are returned if they are alike."""
    starts, error = own_starts(sample)
    if len(starts) < 2:
        return []
    whole = to_failure or np.max(sample.wear - sample.wear[sample.starts][sample.member])
    cuts = np.flatnonzero(np.diff(starts) > max(_GAP * whole, _GAP_ERRORS * error)) + 1
    if 0 < len(cuts) < _MOST_GROUPS:
        return np.split(starts, cuts)
    return [starts] if np.std(starts) > max(_WIDE * whole, _WIDE_ERRORS * error) else []
