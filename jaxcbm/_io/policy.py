"""Adaptive policies in files: JSON with a version, the problem as a study's text, and the tables."""

import json
from typing import Any

import numpy as np

from jaxcbm._errors import InputError, LimitError
from jaxcbm._io.study import parse_study
from jaxcbm._io.study_writer import study_text
from jaxcbm._io.text import PathLike, read_text, write_text
from jaxcbm._model.adaptive import REPLACE, AdaptivePolicy
from jaxcbm._model.problem import require_in_scale
from jaxcbm._model.record import overrides_of
from jaxcbm._model.study import Study

VERSION = 1
_FORMAT = "jaxcbm adaptive policy"
_ARRAYS = ("ages", "variances", "levels", "repair", "wait", "kind")
_SIZE_LIMIT = 2**26
# An empty list takes three bytes of a file, and twenty times as many of memory.
_MOST_LISTS = 2**20
_EXACT_DIGITS = 16
# A table ends within so many times d_cm, of wear or of its mean by that age.
_FURTHEST = 1e12
# In nominal lives, either way. With a small exponent, real waits span dozens of powers of ten.
_WIDEST_WAIT = 1e100
# In nominal lives. A simulation would take minutes to give up on a table of shorter waits.
_LEAST_USUAL_WAIT = 1e-5


def save_policy(policy: AdaptivePolicy, path: PathLike, *, overwrite: bool = False) -> None:
    """Write an adaptive policy to a file, which `load_policy` and `--policy` read.

    Args:
        policy: The policy.
        path: The file. It is JSON.
        overwrite: Whether a file that exists may be replaced.

    Raises:
        InputError: If the policy is not adaptive or overrides a method, or the file exists or cannot be
            written.

    Example:
        >>> import pathlib, tempfile
        >>> policy = cbm.optimize_adaptive(cbm.example("blade").problem, strategy="S0").policy
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     cbm.save_policy(policy, path := pathlib.Path(folder, "blade.json"))
        ...     cbm.load_policy(path).decide() == policy.decide()
        True
    """
    if not isinstance(policy, AdaptivePolicy):
        raise InputError(f"policy must be an AdaptivePolicy, not {type(policy).__name__}")
    policy.check()
    for part in filter(None, (policy, policy.problem.clock)):
        base, overridden = overrides_of(part)
        if overridden:
            raise InputError(
                f"{type(part).__name__} overrides {' and '.join(overridden)} of {base.__name__}, and a file "
                "holds only numbers"
            )
    stored: dict[str, Any] = {"format": _FORMAT, "version": VERSION, "filtered": policy.filtered}
    stored["problem"] = study_text(Study(policy.problem))
    for name in _ARRAYS:
        stored[name] = getattr(policy, name).astype(int if name in ("repair", "kind") else float).tolist()
    write_text(path, json.dumps(stored, separators=(",", ":")) + "\n", overwrite=overwrite)


def load_policy(path: PathLike) -> AdaptivePolicy:
    """Read a policy that `save_policy` or `jaxcbm optimize --save-policy` wrote.

    Args:
        path: The file, or "-" for standard input.

    Returns:
        The policy, with the problem that it was made for.

    Raises:
        InputError: If the file cannot be read, is damaged, or is of a later version.

    Example:
        >>> cbm.load_policy("no-such-policy.json")  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        jaxcbm...InputError: ...no-such-policy.json...
    """
    text = read_text(path, limit=_SIZE_LIMIT)
    if (lists := text.count("[") + text.count("{") + text.count('"')) > _MOST_LISTS:
        raise LimitError(f"{path} has {lists:,} brackets and quotes, and the limit is {_MOST_LISTS:,}")
    try:
        stored = json.loads(text, parse_int=_whole_number)
    except RecursionError:
        raise InputError(f"{path}: not a policy file: its brackets are nested too deeply") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: not a whole policy file: {error}") from None
    if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
        raise InputError(f"{path}: not a policy file; `jaxcbm optimize --save-policy` writes one")
    if (version := stored.get("version")) != VERSION or version is True:
        raise InputError(f"{path}: version {version!r:.20} is not one that this jaxcbm reads ({VERSION})")
    for name, kind in {"problem": str, "filtered": bool, **dict.fromkeys(_ARRAYS, list)}.items():
        if not isinstance(stored.get(name), kind):
            raise InputError(f"{path}: {name} is missing or damaged")
    problem = parse_study(stored["problem"], path).problem
    try:
        policy = AdaptivePolicy(
            problem, filtered=stored["filtered"], **{name: stored[name] for name in _ARRAYS}
        )
        _require_in_scale(policy)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    return policy


def _whole_number(digits: str) -> int | float:
    """A long one becomes a float, and so infinity if it is too large. `int` would refuse it."""
    return int(digits) if len(digits) < _EXACT_DIGITS else float(digits)


def _require_in_scale(policy: AdaptivePolicy) -> None:
    """Refuse numbers that no planner gives for the policy's own problem, and that would overflow or stall."""
    require_in_scale(policy.problem)
    life, d_cm = np.float64(policy.problem.nominal_life), np.float64(policy.problem.d_cm)
    with np.errstate(all="ignore"):
        shares = {
            "ages": policy.problem.standard_clock.at(policy.ages / life),
            "levels": np.abs(policy.levels) / d_cm,
            "variances": np.sqrt(policy.variances) / (d_cm if policy.filtered else 1),
        }
        for name, share in shares.items():
            if (far := getattr(policy, name)[~(share <= _FURTHEST)]).size:
                raise LimitError(f"{name} holds {far[0]:g}, which is far beyond the failure of any unit")
        waits = np.append(policy.wait[policy.kind != REPLACE], policy.decide().wait)
        for wait in waits.min(), policy.wait.max():
            if not 1 / _WIDEST_WAIT <= wait / life <= _WIDEST_WAIT:
                raise LimitError(f"a wait of {wait:g} is out of all proportion to a life of {life:.3g}")
        if (usual := np.median(waits)) < _LEAST_USUAL_WAIT * life:
            raise LimitError(f"the median wait is {usual:g}, which is too short for a life of {life:.3g}")
