"""Reading files as people save them, and writing files so that nothing is lost."""

import codecs
import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxcbm._errors import InputError, LimitError
from jaxcbm._io.drafts import draft_in

PathLike = str | os.PathLike[str]

# Read as Windows-1252, another code page (or damaged UTF-8) gives runs of accented letters and signs.
GARBLED = re.compile("[\x80-\xff]{3}|[ÂÃ][\x80-\xbf]")
# What a spreadsheet takes for the start of a formula.
FORMULA_MARKS = tuple("=+-@＝＋－＠")
# What a terminal would obey, what reorders text, and what XML cannot hold. Every other character is data.
_CONTROLS = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Which of every four bytes are zero, in text that is mostly digits and Latin letters.
_ZERO_PATTERNS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}


def read_bytes(path: PathLike, *, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes. The path "-" is standard input."""
    too_large = LimitError(f"{path} is larger than the limit of {limit / 2**20:g} MiB")
    try:
        if os.fspath(path) == "-":
            data = sys.stdin.buffer.read(limit + 1)
        elif os.path.isdir(path):
            raise InputError(f"{path} is a folder, not a file")
        elif os.path.getsize(path) > limit:
            raise too_large
        else:
            with open(path, "rb") as file:
                data = file.read(limit + 1)  # a pipe does not know its size
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {cause_of(error)}") from None
    if len(data) > limit:
        raise too_large
    return data


def decode(data: bytes, source: PathLike) -> str:
    """Text with no byte-order mark and "\\n" line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    for encoding in _encodings(data):
        with contextlib.suppress(UnicodeDecodeError):
            text = data.decode(encoding)
            if "\0" not in text:
                # Old Windows programs end a file with Ctrl-Z.
                return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{source} is not a text file, or is damaged; save it as UTF-8 text")


def read_text(path: PathLike, *, limit: int) -> str:
    """The decoded content of a text file of at most `limit` bytes."""
    return decode(read_bytes(path, limit=limit), path)


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    head = data[:4096]
    zeros = tuple(2 * head[start::4].count(0) > len(head[start::4]) for start in range(4))
    return [_ZERO_PATTERNS[zeros]] if zeros in _ZERO_PATTERNS else ["utf-8", "cp1252"]


def printable(text: str) -> str:
    """The text on one line, with a space for each character that would steer what shows it."""
    return _CONTROLS.sub(" ", text)


def require_writable(path: PathLike, *, overwrite: bool = False) -> None:
    """Raise InputError if the file could not be written. Call it before long work."""
    target = Path(os.path.realpath(path))
    if os.path.isdir(target):
        raise InputError(f"cannot write {path}: it is a folder")
    if os.path.exists(target) and not os.path.isfile(target):
        raise InputError(f"cannot write {path}: it is not an ordinary file")
    if os.path.exists(target) and not overwrite:
        raise _exists(path)
    if not os.path.isdir(target.parent):
        raise InputError(f"cannot write {path}: there is no folder {Path(path).parent}")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {path}: its folder is read-only")


@contextlib.contextmanager
def writing(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield the path of an empty draft. It becomes `path` in one step, if the block succeeds."""
    require_writable(path, overwrite=overwrite)
    target = Path(os.path.realpath(path))
    try:
        with draft_in(target.parent) as draft:
            yield draft
            with open(draft, "rb+") as file:
                os.fsync(file.fileno())
            if overwrite:
                os.replace(draft, target)
            else:
                _publish_new(draft, target)
    except FileExistsError:
        raise _exists(path) from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {cause_of(error)}") from None


def write_bytes(path: PathLike, content: bytes, *, overwrite: bool = False) -> None:
    """Write the whole content or nothing."""
    with writing(path, overwrite=overwrite) as draft:
        draft.write_bytes(content)


def write_text(path: PathLike, text: str, *, overwrite: bool = False) -> None:
    """Write the whole text or nothing, with its line ends as they are."""
    write_bytes(path, text.encode(errors="replace"), overwrite=overwrite)


def _publish_new(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)  # unlike a rename, this fails if the file has appeared meanwhile
    except OSError:  # it has, or the file system has no hard links
        target.touch(exist_ok=False)
        os.replace(draft, target)


def _exists(path: PathLike) -> InputError:
    return InputError(f"{path} already exists; choose another name, or overwrite it with --force")


def cause_of(error: OSError) -> str:
    """The system's words for a fault, without the name of the file."""
    return (error.strerror or str(error)).lower()
