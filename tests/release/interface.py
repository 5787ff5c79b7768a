"""What the jaxcbm on the path promises, as plain data: its signatures, its flags and the keys of its JSON."""

import contextlib
import dataclasses
import hashlib
import inspect
import io
import sys
from collections.abc import Mapping
from typing import Literal, get_args, get_origin

import typer.main

import jaxcbm as cbm
from jaxcbm import plot
from jaxcbm.__main__ import main
from jaxcbm._cli.app import app

# Users receive these classes, so their fields are public even where their names are not.
RECEIVED = (
    *("ConditionalProbabilities", "Endings", "Evaluation", "Fit", "FitCovariance", "Optimum"),
    *("Robustness", "Search", "Simulation", "Uncertainty", "Units", "Yardsticks"),
    *("Covariate", "Evidence", "Rival", "UnitReadings"),
)


def signatures():
    """Each public function's parameters, and each public class's parameters, bases and members."""
    public = {name: getattr(cbm, name) for name in cbm.__all__ if name != "__version__"}
    public |= {f"plot.{name}": getattr(plot, name) for name in plot.__all__}
    modules = [module for name, module in sys.modules.items() if name.startswith("jaxcbm.")]
    received = {name: vars(module)[name] for module in modules for name in RECEIVED if name in vars(module)}
    return {name: _described(value) for name, value in sorted((received | public).items())}


def _described(value):
    if not inspect.isclass(value):
        return {"parameters": parameters(value)}
    if issubclass(value, Exception):
        return {"bases": [base.__name__ for base in value.__mro__]}
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    members = {name: getattr(value, name) for name in dir(value) if name[0] != "_" and name not in fields}
    if hasattr(value, "from_moments"):  # the rest of a process, and of a resolution, served the engine
        members = {
            name: members[name] for name in members.keys() & {"kind", "moments", "from_moments", "replace"}
        }
    elif value is cbm.Resolution or issubclass(value, tuple):
        members = {}
    methods = {name: parameters(member) if callable(member) else None for name, member in members.items()}
    return {"parameters": parameters(value), "members": methods}


def parameters(function):
    """Each parameter as "name kind", or "name kind default"."""
    return [
        f"{p.name} {p.kind.name.lower()}" + f" {p.default!r}" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
    ]


def flags():
    """Each command's arguments in order, and its options by every spelling."""
    program = typer.main.get_command(app)
    described = {}
    for name, command in {"jaxcbm": program, **program.commands}.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        options = [p for p in command.params if p not in arguments]
        described[name] = {
            "arguments": [_usage(argument) for argument in arguments],
            "options": {flag: _usage(p) for p in options for flag in (*p.opts, *p.secondary_opts)},
        }
    return described


def _usage(parameter):
    kind = parameter.type_descriptor.annotation
    return {
        "required": parameter.required,
        "takes_value": not getattr(parameter, "is_flag", False),
        "repeats": parameter.multiple,
        "default": parameter.default,
        "choices": list(get_args(kind)) if get_origin(kind) is Literal else [],
    }


def plain(value):
    """Records, arrays and tuples as JSON holds them."""
    if dataclasses.is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def study_facts(path):
    """All that a study file says, once it is read."""
    study = cbm.load_study(path)
    parts = ("name", "units", "direction", "policy", "fit", "covariates", "evidence")
    facts = {"values": study.values(), "kind": study.problem.process.kind, "search": study.search.given()}
    return plain(facts | {part: getattr(study, part) for part in parts})


def policy_facts(path):
    """A saved adaptive policy's problem, a digest of each of its tables, and some of its decisions."""
    policy = cbm.load_policy(path)
    tables = ("ages", "variances", "levels", "repair", "wait", "kind")
    histories = [((), ()), ([23], [9.0]), ([23, 30], [11.0, 15.5]), ([23], [18.0])]
    return {
        "values": plain(cbm.Study(policy.problem).values()),
        "filtered": policy.filtered,
        "tables": {name: hashlib.sha256(getattr(policy, name).tobytes()).hexdigest() for name in tables},
        "decisions": [plain(policy.decide(*history)) for history in histories],
    }


def printed(command):
    """What a command prints. It must succeed."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(command.split()) == 0, command
    return output.getvalue()


def leaves(value, path=""):
    """The values in JSON by their dotted paths. The items of a list share one path, which keeps the last."""
    if isinstance(value, dict):
        return {at: x for key, item in value.items() for at, x in leaves(item, f"{path}.{key}").items()}
    if isinstance(value, list):
        return {path: []} | {at: x for item in value for at, x in leaves(item, f"{path}[]").items()}
    return {path: value}
