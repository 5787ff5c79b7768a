"""The parts of a zipped workbook, and the limits that keep a small file from filling the memory."""

import io
import zipfile
from collections.abc import Iterator
from xml.parsers import expat

from jaxcbm._io.workbooks.sheet import Overrun

UNZIPPED_LIMIT = 64 * 2**20
# Elements and attributes that are held at once. A spreadsheet program writes fewer in the unzipped limit.
NODE_LIMIT = 3_000_000
_DEPTH_LIMIT = 100
_TAG_LIMIT = 2**20
_CHUNK = 2**16


def unzipped(data: bytes) -> dict[str, bytes]:
    """Each part by its name. None is unzipped past the size that it states."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    parts = archive.infolist()
    if sum(part.file_size for part in parts) > UNZIPPED_LIMIT:
        raise Overrun(f"unzips to more than the limit of {UNZIPPED_LIMIT // 2**20} MiB; save it as CSV")
    if any(part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for part in parts):
        raise ValueError("no workbook is compressed so, and zipfile cannot bound the result")
    return {part.filename: archive.open(part).read(part.file_size) for part in parts}


def elements(part: bytes) -> Iterator[tuple[str, str, dict[str, str]]]:
    """Each XML element's parent, name and attributes, without building a tree. Names lose their prefix."""
    parser, parents = expat.ParserCreate(), [""]
    found: list[tuple[str, str, dict[str, str]]] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        found.append((parents[-1], name := name.rpartition(":")[2], attributes))
        parents.append(name)
        if len(parents) > _DEPTH_LIMIT:
            raise ValueError("no workbook is nested so deeply")

    def declare(*entity: object) -> None:
        raise ValueError("no workbook declares entities or attributes, which can multiply its size")

    parser.StartElementHandler, parser.EndElementHandler = start, lambda name: parents.pop()
    parser.EntityDeclHandler = parser.AttlistDeclHandler = declare
    for at in range(0, len(part), _CHUNK):
        parser.Parse(part[at : at + _CHUNK], at + _CHUNK >= len(part))
        if at - parser.CurrentByteIndex > _TAG_LIMIT:
            raise ValueError("no workbook has so long a tag")
        yield from found
        found.clear()


def too_intricate() -> Overrun:
    return Overrun("has too many XML elements to hold in memory; save it as CSV")
