"""A policy as the plain numbers of a study file, a command line or JSON."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._model.policy import AnyPolicy, Policy, Schedule

_NEEDED = {
    "tau": "the time between inspections",
    "d_pm": "the reading at which a unit is replaced",
    "m": "how many inspections are cheap ones: 0, 1, 2, … or inf",
}


def policy_from(parts: Mapping[str, Any]) -> AnyPolicy:
    """A Schedule if `times` is among the parts, and otherwise a Policy."""
    listed = "times" in parts
    for name, meaning in _NEEDED.items():
        if name not in parts and not (listed and name == "tau"):
            raise InputError(f"{name} is missing; give {meaning}")
    for name, value in parts.items():
        if listed and name in ("tau", "first"):
            raise InputError(f"{name} cannot go with times, which sets every inspection's age")
        if np.ndim(value) and name not in ("times", "stages") and not (listed and name == "d_pm"):
            raise InputError(f"{name} must be one number, not the list {value}")
    return Schedule(**parts) if listed else Policy(**parts)


def parts_of(policy: AnyPolicy) -> dict[str, Any]:
    """The parts that are set, as Python numbers and lists. Counts are whole numbers, or infinite."""
    parts = {name: np.asarray(value).tolist() for name, value in vars(policy).items() if value is not None}
    parts["m"] = _count(parts["m"])
    if "repairs" in parts:
        parts["repairs"] = _count(parts["repairs"])
    if "stages" in parts:
        parts["stages"] = [_count(stage) for stage in parts["stages"]]
    order = ("tau", "times", "d_pm", "m", "first", "stages", "confirm", "repairs")
    return {name: parts[name] for name in order if parts.get(name, False) is not False}


def _count(value: float) -> float:
    return int(value) if np.isfinite(value) else value
