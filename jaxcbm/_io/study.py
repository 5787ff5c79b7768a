"""Reading study files."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from jaxcbm._errors import InputError, LimitError
from jaxcbm._io.examples import STUDIES, example_text
from jaxcbm._io.study_fit import covariance_in, covariates_in, evidence_in
from jaxcbm._io.study_limits import require_modest
from jaxcbm._io.study_values import (
    KEYS,
    as_number,
    as_record,
    as_text,
    check_keys,
    of_kind,
    table_of,
    tables_of,
)
from jaxcbm._io.text import GARBLED, PathLike, decode, read_bytes
from jaxcbm._model.clock import CLOCKS
from jaxcbm._model.parts import policy_from
from jaxcbm._model.policy import AnyPolicy
from jaxcbm._model.problem import Costs, Gauge, GaussianNoise, Problem, Repair
from jaxcbm._model.search import Search
from jaxcbm._model.study import FitCovariance as FitCovariance
from jaxcbm._model.study import Study as Study
from jaxcbm._model.study import Units as Units
from jaxcbm._model.study import sign_of, wear_at_failure
from jaxcbm._processes import PROCESSES

# Version 2 added the spread, the clock, repair, covariates and evidence. A study with none is written as 1.
VERSIONS = (1, 2)
SIZE_LIMIT = 2**20
# What the user must supply, since readings cannot tell it.
TO_FILL_IN = {
    "d_cm": "the level at which a unit fails",
    "noise.sigma": "the standard deviation of a cheap inspection's error, in the level's unit",
    "costs.imperfect": "the cost of one cheap inspection",
    "costs.perfect": "the cost of one accurate inspection",
    "costs.preventive": "the cost of a planned replacement",
    "costs.corrective": "the cost of a replacement after a failure",
}


def load_study(path: PathLike) -> Study:
    """Read a TOML study file.

    Args:
        path: The file, or "-" for standard input.

    Returns:
        The study. Its `.problem` is what `optimize` and the other functions take.

    Raises:
        InputError: If the file cannot be read, or a key is unknown, missing or out of range.

    Example:
        >>> import pathlib, tempfile
        >>> text = '''
        ... version = 1
        ... d_cm = 10
        ... process = { kind = "gamma", shape = 2, rate = 4 }
        ... noise = { sigma = 0.5 }
        ... costs = { imperfect = 1, perfect = 5, preventive = 100, corrective = 1000 }
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = (path := pathlib.Path(folder, "pump.toml")).write_text(text)
        ...     study = cbm.load_study(path)
        >>> study.d_cm
        10.0
    """
    return load_draft(path, {})


def load_draft(path: PathLike, supplied: Mapping[str, float]) -> Study:
    """Read a study file, and take what it leaves to be filled in from `supplied`, by dotted name."""
    data = read_bytes(path, limit=SIZE_LIMIT)
    text = decode(data, path)
    odd = GARBLED.search(text)
    if odd and odd[0].encode("latin-1") in data and not _is_utf8(data):
        row = text.count("\n", 0, odd.start()) + 1
        raise InputError(f"{path}: line {row} is in an unknown encoding; save the file as UTF-8")
    return parse_study(text.replace("\xa0", " "), path, supplied)  # pasted text brings no-break spaces


def _is_utf8(data: bytes) -> bool:
    return data.decode(errors="ignore").encode() == data


def example(name: str) -> Study:
    """One of the studies that ship with the package.

    Args:
        name: "example" or "blade", from Hao, Yang and Bérenguer (2020), or "laser".

    Returns:
        The study, as `load_study` would read it.

    Raises:
        InputError: If no example has this name.

    Example:
        >>> blade = cbm.example("blade")
        >>> blade.d_cm, blade.units.level
        (20.0, 'cm')
    """
    return parse_study(example_text(name, STUDIES), name)


def parse_study(text: str, source: PathLike, supplied: Mapping[str, float] | None = None) -> Study:
    """The study in this TOML text. Messages begin with `source`."""
    try:
        return _study(_toml(text), supplied or {})
    except InputError as error:
        raise type(error)(f"{source}: {error}") from None


def _toml(text: str) -> dict[str, Any]:
    if len(text) > SIZE_LIMIT:
        raise LimitError(f"the study is larger than the limit of {SIZE_LIMIT / 2**20:g} MiB")
    require_modest(text)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        cause = str(error)
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", cause)
    if place is None:
        raise InputError(f"not valid TOML: {cause}")
    lines = text.split("\n")
    row = int(place[1] or len(text.rstrip().split("\n")))
    line, cause = lines[row - 1].strip(), cause[0].lower() + cause[1 : place.start()]
    if re.search(r"=\s*[-+]?\d+[, ']\d", line):
        cause = "write numbers with a decimal point and no thousands separator"
    elif re.search("=\\s*[“”„‘’]", line):
        cause = 'write text between straight quotes, as in "month"'
    elif re.search(r"=\s*[-+]?[\d.]+\s*[^\d\s.#eE_]", line):
        cause = "write the number alone; its unit belongs under [units]"
    raise InputError(f"line {row} is not valid TOML ({line[:60]!r}): {cause}")


def _study(top: dict[str, Any], supplied: Mapping[str, float]) -> Study:
    _check_version(top)
    check_keys(top, "", KEYS[""])
    units, noise, costs = (table_of(top, name) for name in ("units", "noise", "costs"))
    process = of_kind("process", top.get("process"), PROCESSES)
    for name in supplied.keys() & TO_FILL_IN.keys():
        table, _, key = name.rpartition(".")
        {"": top, "noise": noise, "costs": costs}[table].setdefault(key, supplied[name])
    given = {*top, *(f"noise.{key}" for key in noise), *(f"costs.{key}" for key in costs)}
    if missing := [name for name in TO_FILL_IN if name not in given]:
        if len(missing) == 1:
            raise InputError(f"{missing[0]} is missing; fill in {TO_FILL_IN[missing[0]]}")
        raise InputError(f"{', '.join(missing)} are missing; fill them in, with no # before them")
    start = as_number("start", top.get("start", 0.0))
    direction = as_text("direction", top.get("direction", "rising")).lower()
    sign = sign_of(direction)
    problem = Problem(
        process=process,
        d_cm=wear_at_failure(as_number("d_cm", top["d_cm"]), start, direction),
        noise=_noise(noise, "noise.", sign),
        costs=as_record(Costs, costs, "costs."),
        gauges=_gauges(top.get("gauges", []), sign),
        **{name: as_number(name, top[name]) for name in ("interest", "spread") if name in top},
        clock=of_kind("clock", top["clock"], CLOCKS) if "clock" in top else None,
        repair=as_record(Repair, table_of(top, "repair"), "repair.") if "repair" in top else None,
    )
    return Study(
        problem,
        name=as_text("name", top.get("name", "")),
        units=Units(**{key: as_text(f"units.{key}", value) for key, value in units.items()}),
        start=start,
        direction=direction,
        fit=covariance_in(table_of(top, "fit"), problem) if "fit" in top else None,
        policy=_policy(table_of(top, "policy")),
        search=_search(table_of(top, "search")),
        covariates=covariates_in(top.get("covariates", [])),
        evidence=evidence_in(table_of(top, "evidence"), problem) if "evidence" in top else None,
    )


def _check_version(top: dict[str, Any]) -> None:
    if not top:
        raise InputError("the file holds no study; `jaxcbm example blade` prints one to start from")
    if "version" not in top:
        check_keys(top, "", KEYS[""])
        raise InputError("version is missing; put `version = 1` on the first line")
    version = top["version"]
    if type(version) in (int, float) and version > VERSIONS[-1]:
        raise InputError(
            f"version {version} is newer than this jaxcbm reads ({VERSIONS[-1]}); upgrade jaxcbm"
        )
    if version not in VERSIONS or version is True:
        raise InputError(f"version must be 1 or 2, not {version!r}")


def _noise(table: dict[str, Any], prefix: str, sign: float) -> GaussianNoise:
    noise = as_record(GaussianNoise, table, prefix)
    return noise if noise.bias is None else noise.replace(bias=sign * noise.bias)


def _gauges(tables: object, sign: float) -> tuple[Gauge, ...]:
    gauges = []
    for index, table in enumerate(tables_of("gauges", tables, "gauge")):
        prefix = f"gauges.{index}."
        if "sigma" in table:
            raise InputError(f"unknown key '{prefix}sigma'; write noise.sigma = … in that table")
        check_keys(table, prefix, ("price", "noise"))
        noise = table.get("noise", {})
        if not isinstance(noise, dict):
            raise InputError(f"{prefix}noise must be a table; write noise.sigma = {noise!r}")
        check_keys(noise, f"{prefix}noise.", KEYS["noise"])
        price = {key: value for key, value in table.items() if key != "noise"}
        gauges.append(as_record(Gauge, price, prefix, noise=_noise(noise, f"{prefix}noise.", sign)))
    return tuple(gauges)


def _numbers(name: str, value: object) -> float | list[float]:
    return [as_number(name, item) for item in value] if isinstance(value, list) else as_number(name, value)


def _flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, without quotes, not {value!r}")
    return value


def _policy(table: dict[str, Any]) -> AnyPolicy | None:
    try:
        parts = {key: (_flag if key == "confirm" else _numbers)(key, value) for key, value in table.items()}
        return policy_from(parts) if parts else None
    except InputError as error:
        raise InputError(f"policy.{error}") from None


def _search(table: dict[str, Any]) -> Search:
    readers = {
        "strategy": as_text,
        "schedule": as_text,
        "confirm": _flag,
        "max_failure_probability": as_number,
    }
    try:
        return Search(**{key: readers.get(key, _choices)(key, value) for key, value in table.items()})  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f"search.{error}") from None


def _choices(name: str, value: object) -> tuple[float, ...] | list[float]:
    if isinstance(value, dict):
        if set(value) != {"min", "max"}:
            raise InputError(
                f"{name} needs both min and max, as in {{ min = 1, max = 12 }}, and no other key"
            )
        return as_number(name, value["min"]), as_number(name, value["max"])
    return [as_number(name, item) for item in (value if isinstance(value, list) else [value])]
