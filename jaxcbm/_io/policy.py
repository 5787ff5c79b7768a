"""Adaptive policies in files: JSON with a version, the problem as a study's text, and the tables."""

import json
from typing import Any

from jaxcbm._errors import InputError
from jaxcbm._io.study import parse_study
from jaxcbm._io.study_writer import study_text
from jaxcbm._io.text import PathLike, read_text, write_text
from jaxcbm._model.adaptive import AdaptivePolicy
from jaxcbm._model.study import Study

VERSION = 1
_FORMAT = "jaxcbm adaptive policy"
_ARRAYS = ("ages", "variances", "levels", "repair", "wait", "kind")
_SIZE_LIMIT = 2**26


def save_policy(policy: AdaptivePolicy, path: PathLike, *, overwrite: bool = False) -> None:
    """Write an adaptive policy to a file, which `load_policy` and `--policy` read.

    Args:
        policy: The policy.
        path: The file. It is JSON.
        overwrite: Whether a file that exists may be replaced.

    Raises:
        InputError: If the policy is not adaptive, or the file exists or cannot be written.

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
    try:
        stored = json.loads(read_text(path, limit=_SIZE_LIMIT))
    except (json.JSONDecodeError, RecursionError) as error:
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
        return AdaptivePolicy(
            problem, filtered=stored["filtered"], **{name: stored[name] for name in _ARRAYS}
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
