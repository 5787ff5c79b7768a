"""Options as the commands spell them, and what they do to a study. Importing it loads no JAX."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from jaxcbm._errors import InputError, LimitError
from jaxcbm._io.text import PathLike

if TYPE_CHECKING:
    from jaxcbm._model.adaptive import AdaptivePolicy
    from jaxcbm._model.study import Study

# The likelihood squares these numbers and their ratios.
_LARGEST = 1e75


def require_alone(**options: Any) -> None:
    """Raise InputError if any of the options that name another policy goes with `--policy`."""
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"--policy cannot go with --{given[0].replace('_', '-')}; leave out one of the two")


def open_policy(path: PathLike, **options: Any) -> AdaptivePolicy:
    """The policy of `--policy`, which none of the options that name another may go with."""
    from jaxcbm._io.policy import load_policy

    require_alone(**options)
    return load_policy(path)


def with_numbers(study: Study, values: Mapping[str, float], note: Callable[[str], None]) -> Study:
    """The study with the numbers of `--set`, and without what its fit said of the earlier ones."""
    from jaxcbm._model.evidence import WEAR
    from jaxcbm._model.policy import require_in_proportion
    from jaxcbm._model.problem import require_in_scale

    if study.fit is not None and set(values) & set(study.fit.names):
        note("--set changes a fitted number, so the fit's uncertainty is left out.")
        study = dataclasses.replace(study, fit=None)
    if study.evidence is not None and any(name.startswith(WEAR) for name in values):
        study = dataclasses.replace(study, evidence=dataclasses.replace(study.evidence, rivals=()))
    study = study.replace(values)
    require_in_scale(study.problem)
    if study.policy is not None:
        require_in_proportion(study.problem, study.policy)
    return study


def with_search(study: Study, **options: Any) -> Study:
    """The study with those options that are given in the place of its [search] table's."""
    from jaxcbm._model.policy import Policy, require_in_proportion

    given = {name: value for name, value in options.items() if value is not None}
    search = dataclasses.replace(study.search, **given)
    if search.tau is not None:
        require_in_proportion(study.problem, Policy(min(search.tau), 0, 0))
    return dataclasses.replace(study, search=search)


def with_policy(study: Study, confirm: bool | None, **options: str | None) -> Study:
    """The study with the policy that the options name. Its own [policy] supplies what they leave out."""
    from jaxcbm._model.parts import parts_of, policy_from
    from jaxcbm._model.policy import require_in_proportion

    given: dict[str, Any] = {} if confirm is None else {"confirm": confirm}
    for name, text in options.items():
        if text is not None:
            flag = "--" + name.replace("_", "-")
            listed = name in ("times", "stages") or (name == "d_pm" and "," in text)
            given[name] = numbers(flag, text) if listed else number(flag, text)
    if study.policy is None and not given:
        raise InputError("name a policy, as in --tau 5 --d-pm 16 --m 3, or give the study a [policy] table")
    displaced = ("tau", "first") if "times" in given else ("times",) if "tau" in given else ()
    stored = {} if study.policy is None else parts_of(study.policy)
    stored = {name: value for name, value in stored.items() if name not in displaced}
    require_in_proportion(study.problem, policy := policy_from({**stored, **given}))
    return dataclasses.replace(study, policy=policy)


def number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        hint = "; write one number, with a decimal point" if "," in text else ""
        raise InputError(f"{flag} must be a number, not {text!r}{hint}") from None


def numbers(flag: str, text: str) -> list[float]:
    return [number(flag, part) for part in text.split(",")]


def finite_number(flag: str, text: str | None, *, signed: bool = False) -> float | None:
    """A number that a fit can work with. It is 0 or more, unless `signed`."""
    if text is None:
        return None
    value = number(flag, text)
    if not abs(value) < float("inf") or (value < 0 and not signed):
        raise InputError(f"{flag} must be a finite number{'' if signed else ', 0 or more'}, not {text}")
    if value and not 1 / _LARGEST <= abs(value) <= _LARGEST:
        raise LimitError(f"{flag} must be 0, or from {1 / _LARGEST:g} to {_LARGEST:g} in size, not {text}")
    return value


def laws_of(covariates: list[str]) -> dict[str, str | None]:
    """Each column's law, if it has one, from texts such as "celsius:arrhenius"."""
    laws: dict[str, str | None] = {}
    for text in covariates:
        column, _, law = text.rpartition(":") if ":" in text else (text, "", "")
        if (column := column.strip()) in laws:
            raise InputError(f"--covariate names {column!r} twice")
        laws[column] = law.strip().lower() or None
    return laws
