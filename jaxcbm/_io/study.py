"""Reading study files."""

import dataclasses
import difflib
import re
import tomllib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxcbm._errors import InputError
from jaxcbm._io.examples import STUDIES, example_text
from jaxcbm._io.text import PathLike, decode, read_bytes
from jaxcbm._model.clock import CLOCKS
from jaxcbm._model.evidence import FITTED
from jaxcbm._model.parts import policy_from
from jaxcbm._model.policy import AnyPolicy
from jaxcbm._model.problem import Costs, Gauge, GaussianNoise, Problem
from jaxcbm._model.record import FINITE, require, suggest
from jaxcbm._model.search import Search
from jaxcbm._model.study import FitCovariance as FitCovariance
from jaxcbm._model.study import Study as Study
from jaxcbm._model.study import Units as Units
from jaxcbm._model.study import sign_of, wear_at_failure
from jaxcbm._processes import PROCESSES

VERSION = 1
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

_TOP_VALUES = ("version", "name", "d_cm", "start", "direction", "interest", "spread")
_KEYS = {
    "": (*_TOP_VALUES, "units", "process", "clock", "noise", "costs", "gauges", "fit", "policy", "search"),
    "units": Units._fields,
    "noise": ("sigma", "bias", "growth"),
    "costs": ("imperfect", "perfect", "preventive", "corrective", "downtime"),
    "fit": ("parameters", "covariance"),
    "policy": ("tau", "d_pm", "m", "first", "times", "stages", "confirm"),
    "search": tuple(field.name for field in dataclasses.fields(Search)),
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
    # Read as Windows-1252, another code page (or damaged UTF-8) gives runs of accented letters and signs.
    odd = re.search("[\x80-\xff]{3}|[ÂÃ][\x80-\xbf]", text)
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
        raise InputError(f"{source}: {error}") from None


def _toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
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
    _check_keys(top, "", _KEYS[""])
    units, noise, costs = (_table(top, name) for name in ("units", "noise", "costs"))
    process = _of_kind("process", top.get("process"), PROCESSES)
    for name in supplied.keys() & TO_FILL_IN.keys():
        table, _, key = name.rpartition(".")
        {"": top, "noise": noise, "costs": costs}[table].setdefault(key, supplied[name])
    given = {*top, *(f"noise.{key}" for key in noise), *(f"costs.{key}" for key in costs)}
    if missing := [name for name in TO_FILL_IN if name not in given]:
        if len(missing) == 1:
            raise InputError(f"{missing[0]} is missing; fill in {TO_FILL_IN[missing[0]]}")
        raise InputError(f"{', '.join(missing)} are missing; fill them in, with no # before them")
    start = _number("start", top.get("start", 0.0))
    direction = _text("direction", top.get("direction", "rising")).lower()
    sign = sign_of(direction)
    problem = Problem(
        process=process,
        d_cm=wear_at_failure(_number("d_cm", top["d_cm"]), start, direction),
        noise=_noise(noise, "noise.", sign),
        costs=_record(Costs, costs, "costs."),
        gauges=_gauges(top.get("gauges", []), sign),
        **{name: _number(name, top[name]) for name in ("interest", "spread") if name in top},
        clock=_of_kind("clock", top["clock"], CLOCKS) if "clock" in top else None,
    )
    return Study(
        problem,
        name=_text("name", top.get("name", "")),
        units=Units(**{key: _text(f"units.{key}", value) for key, value in units.items()}),
        start=start,
        direction=direction,
        fit=_fit(_table(top, "fit"), problem) if "fit" in top else None,
        policy=_policy(_table(top, "policy")),
        search=_search(_table(top, "search")),
    )


def _check_version(top: dict[str, Any]) -> None:
    if not top:
        raise InputError("the file holds no study; `jaxcbm example blade` prints one to start from")
    if "version" not in top:
        _check_keys(top, "", _KEYS[""])
        raise InputError(f"version is missing; put `version = {VERSION}` on the first line")
    version = top["version"]
    if type(version) in (int, float) and version > VERSION:
        raise InputError(f"version {version} is newer than this jaxcbm reads ({VERSION}); upgrade jaxcbm")
    if version != VERSION or version is True:
        raise InputError(f"version must be {VERSION}, not {version!r}")


def _check_keys(table: dict[str, Any], prefix: str, keys: Collection[str]) -> None:
    for key in table:
        if key in keys:
            continue
        hint = suggest(key, keys)
        if not difflib.get_close_matches(key.lower(), keys, cutoff=0.9):
            home = next((name for name, known in _KEYS.items() if key in known), None)
            if home is not None:
                hint = f"it belongs under [{home}]" if home else "it belongs at the top, above every [table]"
        raise InputError(f"unknown key {prefix + key!r}; {hint}")


def _table(top: dict[str, Any], name: str) -> dict[str, Any]:
    table = top.get(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, headed [{name}], not {table!r}")
    _check_keys(table, f"{name}.", _KEYS[name])
    return table


def _text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be text in quotes, not {value!r}")
    return value.strip()


def _number(name: str, value: object) -> float:
    if isinstance(value, str):
        raise InputError(f"{name} must be a number without quotes, not the text {value!r}")
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{name} must be a number, not {value}")
    try:
        return float(value)
    except OverflowError:
        raise InputError(f"{name} is too large a number") from None


def _record(kind: Any, table: dict[str, Any], prefix: str, **parts: Any) -> Any:
    for field in dataclasses.fields(kind):
        if field.default is dataclasses.MISSING and field.name not in {*table, *parts}:
            raise InputError(f"{prefix}{field.name} is missing")
    numbers = {key: _number(prefix + key, value) for key, value in table.items()}
    try:
        return kind(**numbers, **parts)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def _of_kind(name: str, table: object, kinds: Mapping[str, Any]) -> Any:
    """The process or the clock that a table names by its `kind`."""
    if not isinstance(table, dict):
        example = next(iter(kinds))
        raise InputError(f'there is no [{name}] table, with kind = "{example}" (say) and its parameters')
    if "kind" not in table:
        raise InputError(f"{name}.kind is missing; choose from {', '.join(kinds)}")
    kind = re.sub("[- ]", "_", _text(f"{name}.kind", table["kind"]).lower())
    if kind not in kinds:
        raise InputError(f"{name}.kind cannot be {table['kind']!r}; {suggest(kind, kinds)}")
    numbers = {key: value for key, value in table.items() if key != "kind"}
    keys = [field.name for field in dataclasses.fields(kinds[kind])]
    if "scale" in numbers and "rate" in keys:
        # The nearest key is "shape", and renaming it to "rate" would be wrong too.
        raise InputError(f"unknown key '{name}.scale'; give rate, which is 1 / scale")
    _check_keys(numbers, f"{name}.", keys)
    return _record(kinds[kind], numbers, f"{name}.")


def _noise(table: dict[str, Any], prefix: str, sign: float) -> GaussianNoise:
    noise = _record(GaussianNoise, table, prefix)
    return noise if noise.bias is None else noise.replace(bias=sign * noise.bias)


def _gauges(tables: object, sign: float) -> tuple[Gauge, ...]:
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError("each gauge needs a table of its own, headed [[gauges]] in double brackets")
    gauges = []
    for index, table in enumerate(tables):
        prefix = f"gauges.{index}."
        if "sigma" in table:
            raise InputError(f"unknown key '{prefix}sigma'; write noise.sigma = … in that table")
        _check_keys(table, prefix, ("price", "noise"))
        noise = table.get("noise", {})
        if not isinstance(noise, dict):
            raise InputError(f"{prefix}noise must be a table; write noise.sigma = {noise!r}")
        _check_keys(noise, f"{prefix}noise.", _KEYS["noise"])
        price = {key: value for key, value in table.items() if key != "noise"}
        gauges.append(_record(Gauge, price, prefix, noise=_noise(noise, f"{prefix}noise.", sign)))
    return tuple(gauges)


def _numbers(name: str, value: object) -> float | list[float]:
    return [_number(name, item) for item in value] if isinstance(value, list) else _number(name, value)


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
    readers = {"strategy": _text, "schedule": _text, "confirm": _flag, "max_failure_probability": _number}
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
        return _number(name, value["min"]), _number(name, value["max"])
    return [_number(name, item) for item in (value if isinstance(value, list) else [value])]


def _fit(table: dict[str, Any], problem: Problem) -> FitCovariance:
    names, rows = table.get("parameters"), table.get("covariance")
    if not isinstance(names, list) or not names:
        raise InputError('fit.parameters must list the fitted numbers, as in ["process.shape"]')
    known = [name for name, _, _ in problem.numbers() if name.startswith(FITTED)]
    for name in names:
        if name not in known:
            raise InputError(f"fit.parameters cannot hold {name!r}; {suggest(name, known)}")
        if names.count(name) > 1:
            raise InputError(f"fit.parameters holds {name!r} twice")
    size = len(names)
    if not (isinstance(rows, list) and [isinstance(r, list) and len(r) for r in rows] == [size] * size):
        raise InputError(
            f"fit.covariance must be {size} rows of {size} numbers, as there are {size} parameters"
        )
    covariance = np.array([[_number("fit.covariance", value) for value in row] for row in rows])
    require("fit.covariance", covariance, FINITE)
    deviation = np.sqrt(np.abs(np.diag(covariance)))
    correlation = covariance / np.outer(*[np.where(deviation > 0, deviation, 1)] * 2)
    # The margin allows for a matrix that was typed with three or four digits.
    if np.abs(correlation - correlation.T).max() > 1e-3 or np.linalg.eigvalsh(correlation)[0] < -1e-3:
        raise InputError("fit.covariance must be symmetric, with no negative variance in any direction")
    return FitCovariance(tuple(names), covariance)
