"""Hidden drafts, in which a file is written before it takes its name.

A writer holds a lock on its draft. The system frees the lock when the writer ends, however it ends, so a
draft that can be locked belongs to nobody and may be removed.
"""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

if sys.platform != "win32":
    import fcntl

_NAME = re.compile(r"\.jaxcbm-[0-9a-f]{16}\.draft")
_begun: set[Path] = set()


@contextlib.contextmanager
def draft_in(folder: Path) -> Iterator[Path]:
    """A new, empty draft, which is gone after the block. Those that killed runs left here go first."""
    _clear_stale(folder)
    draft = folder / f".jaxcbm-{os.urandom(8).hex()}.draft"
    _begun.add(draft)
    try:
        with open(draft, "xb") as file:
            if sys.platform == "win32":
                file.close()  # Windows neither renames nor removes a file that is open
            else:
                with contextlib.suppress(OSError):  # with no locks, no draft is taken to be stale either
                    fcntl.flock(file, fcntl.LOCK_EX)
            yield draft
    finally:
        _remove(draft)
        _begun.discard(draft)


def abandon_drafts() -> None:
    """Remove this process's drafts, because it is about to end without unwinding."""
    for draft in _begun.copy():
        _remove(draft)


def _remove(draft: Path) -> None:
    with contextlib.suppress(OSError):
        draft.unlink()


def _clear_stale(folder: Path) -> None:
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if _NAME.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
                _remove_if_stale(Path(entry.path))


def _remove_if_stale(draft: Path) -> None:
    if sys.platform == "win32":
        _remove(draft)
        return
    with contextlib.suppress(OSError), open(draft, "rb+") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        draft.unlink()
