"""Keeping a loop over like problems on one program, where compiling takes far longer than running."""

import dataclasses
from collections.abc import Hashable

from jaxcbm._solvers.choice import open_ended, rounded
from jaxcbm._state.resolution import Resolution

_SIZES = "nodes", "points", "times"
# A second program has this much room for those that follow. One with more than this is too slow to serve.
_ROOM, _MOST_ROOM = 1.15, 3.0
_CUTOFF_SLACK, _MOST_CALLS = 3, 256
_in_use: dict[Hashable, list[Resolution]] = {}


def _serves(used: Resolution, wanted: Resolution) -> bool:
    """It may have a refinement's tail cut-off less, since the error estimate judges it all the same."""
    is_alike = (used.layout, bool(used.anchors)) == (wanted.layout, bool(wanted.anchors))
    is_alike = is_alike and used.surprise >= wanted.surprise - _CUTOFF_SLACK
    shares = [getattr(used, name) / getattr(wanted, name) for name in _SIZES]
    return is_alike and used.steps >= wanted.steps and min(shares) >= 1 and max(shares[:2]) <= _MOST_ROOM


def reused(call: Hashable, wanted: Resolution) -> Resolution:
    """One that is large enough, among those that a `call` of this shape has had in this process.

    The first call gets what it wants. If that does not serve a later one, more are likely, so it gets room.
    """
    if call not in _in_use and len(_in_use) >= _MOST_CALLS:
        _in_use.clear()
    used = _in_use.setdefault(call, [])
    if (found := next((each for each in used if _serves(each, wanted)), None)) is not None:
        return found
    if used:
        sizes = rounded(True, **{name: _ROOM * getattr(wanted, name) for name in _SIZES})
        sizes = {name: max(size, getattr(wanted, name)) for name, size in sizes.items()}
        wanted = open_ended(dataclasses.replace(wanted, **sizes))
    used.append(wanted)
    return wanted
