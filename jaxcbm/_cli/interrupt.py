"""Ctrl-C, SIGTERM or SIGHUP ends the program at once, with a word on what is kept.

Python would wait for XLA: it hears no signal while the main thread compiles, and joins the other threads
before it exits. Files are written so that being stopped at any moment loses nothing.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import NoReturn

from jaxcbm._cli.terminal import note
from jaxcbm._io.drafts import abandon_drafts

STATUS = 130
# A shell reports the end by a signal as this number plus the signal's.
_SIGNALLED = 128
_REQUESTS_TO_END = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
# The main thread has this long to unwind by itself.
_GRACE_SECONDS = 0.7
_SHOW_CURSOR = "\x1b[?25h"
_farewell = ["Stopped."]
_status = [STATUS]
_leaving = threading.Lock()


def keeps_work_in(place: object | None) -> None:
    """Name the store that a long run writes to, or None if it has none."""
    _farewell[1:] = [
        "Nothing is kept; with --out, a run resumes where it stopped."
        if place is None
        else f"The work so far is kept in {place}; run the same command again to finish it."
    ]


@contextlib.contextmanager
def watched() -> Iterator[None]:
    """Within this block, a thread hears these signals even if the main one is busy, and ends the process."""
    listener, bell = socket.socketpair()
    bell.setblocking(False)

    # A signal that is ignored, as under nohup, stays so.
    requests = [each for each in _REQUESTS_TO_END if signal.getsignal(each) == signal.SIG_DFL]

    def unwind(number: int, _: object) -> None:
        _status[0] = _SIGNALLED + number
        raise KeyboardInterrupt

    def listen() -> None:
        with listener:
            while signals := listener.recv(64):
                if heard := {signal.SIGINT, *requests}.intersection(signals):
                    _status[0] = _SIGNALLED + min(heard)
                    time.sleep(_GRACE_SECONDS)
                    leave()

    threading.Thread(target=listen, name="jaxcbm-interrupt", daemon=True).start()
    report = sys.unraisablehook
    # An interrupt that lands in a callback of the garbage collector would be printed with a traceback.
    sys.unraisablehook = lambda event: None if event.exc_type is KeyboardInterrupt else report(event)
    with bell:
        before = signal.set_wakeup_fd(bell.fileno())
        try:
            for request in requests:
                signal.signal(request, unwind)
            yield
        finally:
            for request in requests:
                signal.signal(request, signal.SIG_DFL)
            signal.set_wakeup_fd(before)
            sys.unraisablehook = report


def leave() -> NoReturn:
    """Say what is kept, and end the process without waiting for its threads."""
    with _leaving:
        try:
            abandon_drafts()
            if sys.stderr.isatty():
                print(_SHOW_CURSOR, file=sys.stderr)  # a progress bar hides it
            note(" ".join(_farewell))
            sys.stderr.flush()
        finally:
            os._exit(_status[0])
