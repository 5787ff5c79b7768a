"""What a fit leaves in a study, so that every later answer can say how far to trust it."""

import dataclasses
from typing import NamedTuple

import numpy as np

# How the dotted name of every number that can be fitted begins.
FITTED = ("process.", "clock.", "spread", "noise.sigma")


class FitCovariance(NamedTuple):
    """The dotted names of the numbers that were fitted to readings, and the covariance of the estimates."""

    names: tuple[str, ...]
    covariance: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Evidence:
    """The findings of a fit.

    Attributes:
        doubts: What the checks of the model against the readings found, in sentences.
    """

    doubts: tuple[str, ...] = ()
