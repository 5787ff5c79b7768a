"""The check of a command's files, before any work: no output is an input, another output, or in a store."""

import contextlib
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TextIO

from jaxcbm._errors import InputError
from jaxcbm._io.text import PathLike, require_writable
from jaxcbm._sweep.names import ROOT, UNFINISHED

Files = Mapping[str, str | None]

# The file at the root of a finished store has this key.
_MARK = b'"jaxcbm_version"'
_MOST_ROOT_BYTES = 2**22


def check_files(
    inputs: Files, outputs: Files | None = None, *, store: PathLike | None = None, force: bool = False
) -> None:
    """Raise InputError unless every output can be written, and harms nothing else that the command uses.

    Args:
        inputs: Each file that is read, by what it holds. "-" is standard input, and None is not given.
        outputs: Each file that is written, by its flag.
        store: The folder that `--out` has the command fill.
        force: Whether an output may replace any other file.
    """
    if len(piped := [what for what, path in inputs.items() if path == "-"]) > 1:
        raise InputError(f"the {piped[0]} and the {piped[1]} cannot both come from standard input")
    read = {f"the {what}": path for what, path in inputs.items() if path and path != "-"}
    streams = {f"the {what}": sys.stdin for what in piped}
    streams |= {"standard output": sys.stdout, "standard error": sys.stderr}
    for what, source in read.items():
        if _is_behind(source, sys.stdout):
            raise InputError(f"standard output goes to {what}, {source}; send it to another file")
        if store is not None and _is_within(source, store):
            raise InputError(f"the store {store} would overwrite {what}; choose another name")
    if store is not None:
        _require_outside_stores(f"the store {store}", store)
    taken = {**read, "the store": store}
    for flag, path in (outputs or {}).items():
        if path is None:
            continue
        clashes = [what for what, other in taken.items() if other is not None and _is_within(path, other)]
        clashes += [what for what, stream in streams.items() if _is_behind(path, stream)]
        if clashes:
            raise InputError(f"{flag} {path} would overwrite {clashes[0]}; choose another name")
        _require_outside_stores(f"{flag} {path}", path)
        require_writable(path, overwrite=force)
        taken[f"the file of {flag}"] = path


def check_list_files(inputs: Files, out: str | None, report: str | None, *, force: bool) -> None:
    """The same for a work list and its page."""
    if out is not None and Path(out).suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"--out must end in .csv or .xlsx, and {out} does not")
    check_files(inputs, {"--out": out, "--report": report}, force=force)


def _is_within(path: PathLike, place: PathLike) -> bool:
    """Whether a path is this file or folder, or lies in it, under any name. Neither needs to exist."""
    inner, outer = Path(os.path.realpath(path)), Path(os.path.realpath(place))
    return any(_is_same(each, outer) for each in (inner, *inner.parents))


def _is_same(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        # Paths ignore case by themselves on Windows, and the usual disk of a Mac does so too.
        return str(one).casefold() == str(other).casefold() if sys.platform == "darwin" else one == other


def _is_behind(path: str, stream: TextIO | None) -> bool:
    """Whether the shell has redirected a stream from or to this ordinary file."""
    with contextlib.suppress(OSError, ValueError):
        if stream is not None and os.path.isfile(path):
            return os.path.samestat(os.stat(path), os.fstat(stream.fileno()))
    return False


def _require_outside_stores(name: str, path: PathLike) -> None:
    for folder in Path(os.path.realpath(path)).parents:
        if _is_store(folder):
            raise InputError(f"{name} lies inside the store {folder}; choose another place")


def _is_store(folder: Path) -> bool:
    if os.path.isfile(folder / ROOT):
        with contextlib.suppress(OSError), open(folder / ROOT, "rb") as root:
            return _MARK in root.read(_MOST_ROOT_BYTES)
    return os.path.isdir(folder / UNFINISHED)
