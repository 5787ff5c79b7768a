"""Whether the package's files are still those that this process imported.

`git pull` or `pip install -U` can replace them under a notebook or an idle worker. The package imports this
module before any other, so that it sees the files as they were.
"""

import functools
import hashlib
from pathlib import Path


def _stamps() -> dict[Path, tuple[int, int, int]]:
    found = {}
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        try:
            status = path.stat()
        except OSError:  # it is being replaced, or is an editor's dangling link
            continue
        found[path] = status.st_mtime_ns, status.st_size, status.st_ino
    return found


_AT_IMPORT = _stamps()


@functools.cache
def _digest() -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in _AT_IMPORT)).hexdigest()


def running_source() -> str | None:
    """A digest of the source that this process runs, or None if the files no longer show what that is."""
    try:
        digest = _digest()
    except OSError:
        return None
    return digest if _AT_IMPORT and _stamps() == _AT_IMPORT else None
