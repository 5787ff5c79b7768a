"""A sweep's Zarr store, which survives being stopped at any moment.

While it is unfinished, a store has no `zarr.json` at its root, so no Zarr reader opens it as a dataset.
It has a folder that says whose it is and which tiles are done. A tile is marked only when its chunks are
on the disk, and the root is written, in one step, only when every tile is marked.

Zarr reads a lost chunk as its fill value. So a store is read through before it is trusted, and a tile that
is lost or damaged counts as not done.
"""

from __future__ import annotations

import contextlib
import dataclasses
import errno
import hashlib
import json
import math
import os
import re
import shutil
import warnings
from collections.abc import Container, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import filelock
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec

from jaxcbm._errors import InputError, LimitError
from jaxcbm._io.study_writer import study_text
from jaxcbm._numerics.special import is_double
from jaxcbm._sweep.names import ALWAYS_REPLACE, ROOT, UNFINISHED
from jaxcbm._sweep.question import Status
from jaxcbm._version import __version__

if TYPE_CHECKING:
    from jaxcbm._io.text import PathLike
    from jaxcbm._sweep.plan import Region, Shape, SweepPlan

FORMAT_VERSION = 1
# What a file takes on the disk beyond its content, at most.
_BLOCK = 4096
_DIFFERENCES = {
    "kind": "another kind of sweep",
    "study": "another study, or another search",
    "method": "another method",
    "precision": "another precision",
    "points": "a sweep over other values",
}


def attributes(plan: SweepPlan) -> dict[str, Any]:
    """What a result says of itself. `points` is a digest of the axes, and `notes` are the doubts."""
    points = hashlib.sha256()
    for name, values in [*plan.labels.items(), *(x for axis in plan.numbers.values() for x in axis.items())]:
        points.update(json.dumps([name, values.tolist()]).encode())
    return {
        "format_version": FORMAT_VERSION,
        "jaxcbm_version": __version__,
        "kind": plan.question.kind,
        "study": study_text(plan.study),
        "method": plan.question.method,
        "precision": "float64" if is_double() else "float32",
        "points": points.hexdigest(),
        **({"notes": list(doubts)} if (doubts := plan.doubts) else {}),
    }


def folder_name(plan: SweepPlan, version: str = "") -> str:
    """A name that only this plan's store has. Release 0.1.0 put its `version` into the digest."""
    described = {**attributes(plan), "jaxcbm_version": version}
    described.pop("notes", None)  # they follow from the rest
    return f"{hashlib.sha256(repr(described).encode()).hexdigest()[:16]}.zarr"


def attributes_of(plan: SweepPlan, variable: str) -> dict[str, Any]:
    """A variable's attributes, by the CF conventions."""
    described: dict[str, Any] = {"long_name": plan.question.variables()[variable].meaning}
    if variable == "status":
        described["flag_values"] = [status.value for status in Status]
        described["flag_meanings"] = " ".join(status.name.lower() for status in Status)
    return described


class Store:
    """The store of one plan.

    Attributes:
        finished: Whether it holds the whole result.
        tile: The shape of a tile, which is fixed when the store is begun; and `done`, a byte for each.
        damage: A sentence on what has been lost since it was written, or "".
    """

    def __init__(self, path: PathLike, plan: SweepPlan) -> None:
        """Look at the path, and refuse it unless it is free or holds this sweep. Nothing is written."""
        self.name, self.path, self.plan = path, Path(os.path.realpath(path)), plan
        self.work, self.attributes = self.path / UNFINISHED, attributes(plan)
        self.tile: Shape | None = None
        self.done, self.damage = bytearray(), ""
        with self._explained():
            self._look()
            if self.finished and not self._has_skeleton():
                self.damage = f"{self.name} is damaged: its labels and metadata will be written again."
            elif self.finished:
                self._verify()

    def _look(self) -> None:
        if not self.path.parent.is_dir():
            raise InputError(f"cannot write {self.name}: there is no folder {Path(self.name).parent}")
        self.finished = (self.path / ROOT).exists()
        if self.finished:
            root = self._read(self.path / ROOT)
            self._require_same(root)
            self._keep_to(root.get("consolidated_metadata", {}).get("metadata", ()))
            self.tile = self._tile_of(root)
            self.done = bytearray([1] * self._tiles(self.tile))
        elif (self.work / "sweep.json").exists():
            begun = self._read(self.work / "sweep.json")
            self._require_same(begun)
            self._keep_to(begun.get("variables", ()))
            self.tile = tuple(begun["tile"])
            if (self.work / "done").exists():
                self.done = bytearray((self.work / "done").read_bytes())
        elif self.path.exists() and (not self.path.is_dir() or set(os.listdir(self.path)) - {UNFINISHED}):
            raise self._refusal("exists, and is not a jaxcbm sweep")

    def _read(self, path: Path) -> dict[str, Any]:
        with contextlib.suppress(ValueError, KeyError, TypeError):
            content = json.loads(path.read_bytes())
            if {"format_version", "jaxcbm_version"} <= set(content["attributes"]):
                return content
        raise self._refusal("exists, and is not a jaxcbm sweep")

    def _require_same(self, content: dict[str, Any]) -> None:
        theirs = content["attributes"]
        if theirs["format_version"] != FORMAT_VERSION:
            raise self._refusal(f"has format {theirs['format_version']!r}, and this jaxcbm {FORMAT_VERSION}")
        for key, words in _DIFFERENCES.items():
            if theirs.get(key) != self.attributes[key]:
                raise self._refusal(f"belongs to {words}")
        if not self.finished and _release(theirs["jaxcbm_version"]) > _release(__version__):
            raise self._refusal(f"was begun by jaxcbm {theirs['jaxcbm_version']}, newer than this one")

    def _keep_to(self, variables: Container[str]) -> None:
        """A store that was begun before there was an `ALWAYS_REPLACE` goes on as it began."""
        if ALWAYS_REPLACE in self.plan.question.variables() and ALWAYS_REPLACE not in variables:
            question: Any = self.plan.question
            self.plan = dataclasses.replace(self.plan, question=dataclasses.replace(question, flags=False))

    def _tile_of(self, root: dict[str, Any]) -> Shape:
        """A finished store's tile, which is the chunk of its cost rates."""
        with contextlib.suppress(ValueError, KeyError, TypeError):
            grid = root["consolidated_metadata"]["metadata"]["cost_rate"]["chunk_grid"]
            sides = dict(zip(self.plan.dims("cost_rate"), grid["configuration"]["chunk_shape"], strict=True))
            return tuple(sides[axis] for axis in self.plan.axes)
        raise self._refusal(f"has a damaged {ROOT}")

    def _verify(self) -> None:
        """Read all that is marked as done. A tile that cannot be read loses its mark."""
        assert self.tile is not None
        marked = self.done.count(1)
        arrays = {
            name: zarr.open_array(self.path / name, mode="r") for name in self.plan.question.variables()
        }
        for number, region in enumerate(self.plan.regions(self.tile)):
            self.done[number] = self.done[number] and all(
                self._chunk(name, array, region).exists()
                and _values(array, self.plan.place(name, region)) is not None
                for name, array in arrays.items()
            )
        if lost := marked - self.done.count(1):
            cause = f"{lost:,} of its {len(self.done):,} tiles"
            self.damage = f"{self.name} is damaged: {cause} cannot be read, and will be computed again."

    def _has_skeleton(self) -> bool:
        """Whether every variable opens, and every axis has its labels."""
        return all(_opened(self.path / name) is not None for name in self.plan.question.variables()) and all(
            np.array_equal(_values(_opened(self.path / name), ...), labels)
            for name, (_, labels) in self.plan.coordinates.items()
        )

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self.name} {cause}; it was left alone, so choose another name")

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise InputError(
                    f"the disk is full while writing {self.name}; what is done is kept,"
                    " so free some space and run the same command again"
                ) from None
            raise InputError(f"cannot use {self.name}: {(error.strerror or str(error)).lower()}") from None

    def _tiles(self, tile: Shape) -> int:
        return math.prod(math.ceil(length / side) for length, side in zip(self.plan.shape, tile, strict=True))

    def _require_room(self, tile: Shape) -> None:
        tiles = self._tiles(tile)
        whole = self.plan.nbytes + _BLOCK * (tiles + 4) * len(self.plan.question.variables())
        needed = whole * (1 - self.done.count(1) / tiles)
        free = shutil.disk_usage(self.path if self.path.exists() else self.path.parent).free
        if needed > free:
            raise LimitError(f"{self.name} needs {size_of(needed)}, and the disk has {size_of(free)} free")

    @contextlib.contextmanager
    def held(self, tile: Shape) -> Iterator[Shape]:
        """Begin the store with this tile, or take it up again. Yields its own tile, and keeps others out."""
        with self._explained():
            self._require_room(self.tile or tile)
            self.work.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(self.work / "lock", blocking=False)
            try:
                lock.acquire()
            except filelock.Timeout:
                raise InputError(f"{self.name} is being written by another run") from None
        try:
            with self._explained():
                self._look()  # another run may have come and gone meanwhile
                self.tile = self.tile or tile
                self._lay_out(self.tile)
                self._verify()
                self._put(self.work / "done", bytes(self.done))
                names = self.plan.question.variables()
                self._arrays = {name: zarr.open_array(self.path / name, mode="r+") for name in names}
            yield self.tile
        finally:
            lock.release()

    def _lay_out(self, tile: Shape) -> None:
        """Make it an unfinished store, and write every file but the variables' chunks afresh."""
        begun = {
            "attributes": self.attributes,
            "tile": tile,
            "variables": list(self.plan.question.variables()),
        }
        self._put(self.work / "sweep.json", json.dumps(begun).encode())
        if len(self.done) != self._tiles(tile):
            self.done = bytearray(self._tiles(tile))
        if self.finished:
            self._put(self.work / "done", bytes(self.done))
            (self.path / ROOT).unlink()
            self.finished = False
        self._skeleton = _skeleton(self.plan, tile, self.attributes)
        for key, content in self._skeleton.items():
            if key != ROOT:
                (self.path / key).parent.mkdir(exist_ok=True)
                self._put(self.path / key, content)

    def _put(self, path: Path, content: bytes) -> None:
        draft = self.work / "draft"
        draft.write_bytes(content)
        _flush(draft)
        os.replace(draft, path)
        _flush(path.parent)

    def _chunk(self, name: str, array: zarr.Array, region: Region) -> Path:
        """The file of a variable that holds a tile."""
        place = self.plan.place(name, region)
        index = tuple((cut.start or 0) // side for cut, side in zip(place, array.chunks, strict=True))
        return self.path / name / array.metadata.encode_chunk_key(index)

    def write(self, number: int, region: Region, variables: dict[str, np.ndarray]) -> None:
        """Save a tile."""
        with self._explained():
            for name, values in variables.items():
                array = self._arrays[name].with_config({"write_empty_chunks": True})
                # What a power cut left there may be torn, and Zarr would read it before writing an edge.
                (chunk := self._chunk(name, array, region)).unlink(missing_ok=True)
                array[self.plan.place(name, region)] = values
                _flush(chunk)
                _flush(chunk.parent)
            with open(self.work / "done", "rb+") as marks:
                marks.seek(number)
                marks.write(b"\1")
            self.done[number] = 1

    def finish(self) -> None:
        """Make the store a dataset. Every tile must be done."""
        assert all(self.done)
        with self._explained():
            for half_written in self.path.glob("*/*.partial"):
                half_written.unlink()
            self._put(self.path / ROOT, self._skeleton[ROOT])
        self.finished = True

    def dataset(self) -> xr.Dataset:
        """The finished result. It is read from the disk as it is used."""
        shutil.rmtree(self.work, ignore_errors=True)
        return xr.open_zarr(self.path, chunks=None)


def _release(version: object) -> list[int]:
    """The major, minor and patch numbers, which sort as releases do."""
    return [int(part) for part in re.findall(r"\d+", str(version))[:3]]


def _opened(path: Path) -> zarr.Array | None:
    try:
        return zarr.open_array(path, mode="r")
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None


def _values(array: zarr.Array | None, place: Any) -> Any:
    """This part of an array, or None if it cannot be decoded."""
    try:
        return None if array is None else array[place]
    except PermissionError:
        raise
    except Exception:  # each codec has errors of its own
        return None


def _skeleton(plan: SweepPlan, tile: Shape, described: dict[str, Any]) -> dict[str, bytes]:
    """Every file of the store but the variables' chunks."""
    files: dict[str, Any] = {}
    group = zarr.create_group(memory := zarr.storage.MemoryStore(files), zarr_format=3, attributes=described)
    flat: Any = {"name": "default", "separator": "."}
    for name, (dim, labels) in plan.coordinates.items():
        group.create_array(
            name,
            shape=labels.shape,
            dtype=str if labels.dtype.kind == "U" else labels.dtype,
            dimension_names=[dim],
            chunk_key_encoding=flat,
        )[:] = labels
    sides = dict(zip(plan.axes, tile, strict=True))
    others = [name for name in plan.coordinates if name not in plan.labels]
    listed = {"coordinates": " ".join(others)} if others else {}
    for name in plan.question.variables():
        dims, dtype = plan.dims(name), plan.dtype(name)
        group.create_array(
            name,
            shape=plan.shape_of(name),
            chunks=tuple(sides.get(dim, len(plan.labels[dim])) for dim in dims),
            dtype=dtype,
            compressors=ZstdCodec(checksum=True),
            fill_value=np.nan if dtype.kind == "f" else None,
            dimension_names=dims,
            chunk_key_encoding=flat,
            attributes=attributes_of(plan, name) | listed,
        )
    with warnings.catch_warnings():
        # Zarr warns that consolidated metadata is an extension, and xarray warns if there is none.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(memory)
    return {key: content.to_bytes() for key, content in files.items()}


def _flush(path: Path) -> None:
    """Wait until a file, or a folder's list of files, is on the disk. Windows cannot open a folder."""
    if not (is_folder := path.is_dir()) or os.name == "posix":
        handle = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def size_of(count: float) -> str:
    """A number of bytes, for a message."""
    power = min(int(math.log(max(count, 1), 1024)), 4)
    return f"{count / 1024**power:.4g} {('bytes', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"
