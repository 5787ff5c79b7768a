"""Keeping the parts of tables, within a bound on the memory that they take."""

import contextlib
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

_MOST_BYTES = 2**29


def _on_disk(array: np.ndarray) -> np.ndarray:
    """The array in a file with no name, which goes when the array does. A search reads little of a panel."""
    with tempfile.TemporaryFile() as file:
        file.write(np.ascontiguousarray(array).data)
        file.flush()
        return np.memmap(file, array.dtype, "r", shape=array.shape)


class Memory:
    """Tuples of arrays that threads share.

    Those used longest ago go to the disk, since one can take a minute to make. If the disk has no room, they
    are dropped, and made again if need be.
    """

    def __init__(self) -> None:
        self._held: OrderedDict[Hashable, Any] = OrderedDict()
        self._spilled: dict[Hashable, Any] = {}
        self._makers: dict[Hashable, threading.Lock] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Any], *, wait: bool = True) -> Any:
        """The part, or None if another thread is making it and this one is not to `wait`."""
        with self._lock:
            maker = self._makers.setdefault(key, threading.Lock())
        if not maker.acquire(wait):
            return None
        try:
            with self._lock:
                if key in self._spilled:
                    return self._spilled[key]
                if key in self._held:
                    self._held.move_to_end(key)
                    return self._held[key]
            part = make()
            with self._lock:
                self._held[key] = part
                self._make_room()
            return part
        finally:
            maker.release()

    def _make_room(self) -> None:
        while (
            len(self._held) > 1 and sum(x.nbytes for part in self._held.values() for x in part) > _MOST_BYTES
        ):
            key, part = self._held.popitem(last=False)
            with contextlib.suppress(OSError):
                self._spilled[key] = tuple(map(_on_disk, part))
