"""Keeping the parts of tables, within a bound on their size."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

_MOST_BYTES = 3 * 2**28


class Memory:
    """Tuples of arrays that threads share. Those used longest ago are dropped, and made again if need be."""

    def __init__(self) -> None:
        self._parts: OrderedDict[Hashable, Any] = OrderedDict()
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
                part = self._parts.get(key)
            part = make() if part is None else part
            with self._lock:
                self._parts[key] = part
                self._parts.move_to_end(key)
                while len(self._parts) > 1 and self._bytes() > _MOST_BYTES:
                    self._parts.popitem(last=False)
            return part
        finally:
            maker.release()

    def _bytes(self) -> int:
        return sum(array.nbytes for part in self._parts.values() for array in part)
