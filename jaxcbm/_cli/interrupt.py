"""Ctrl-C ends the program at once, with a word on what is kept.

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

STATUS = 130
# The main thread has this long to unwind by itself, which removes its drafts.
_GRACE_SECONDS = 0.7
_SHOW_CURSOR = "\x1b[?25h"
_farewell = ["Stopped."]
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
    """Within this block, a thread hears Ctrl-C even if the main one is busy, and ends the process."""
    listener, bell = socket.socketpair()
    bell.setblocking(False)

    def listen() -> None:
        with listener:
            while signals := listener.recv(64):
                if signal.SIGINT in signals:
                    time.sleep(_GRACE_SECONDS)
                    leave()

    threading.Thread(target=listen, name="jaxcbm-interrupt", daemon=True).start()
    report = sys.unraisablehook
    # An interrupt that lands in a callback of the garbage collector would be printed with a traceback.
    sys.unraisablehook = lambda event: None if event.exc_type is KeyboardInterrupt else report(event)
    with bell:
        before = signal.set_wakeup_fd(bell.fileno())
        try:
            yield
        finally:
            signal.set_wakeup_fd(before)
            sys.unraisablehook = report


def leave() -> NoReturn:
    """Say what is kept, and end the process without waiting for its threads."""
    with _leaving:
        try:
            if sys.stderr.isatty():
                print(_SHOW_CURSOR, file=sys.stderr)  # a progress bar hides it
            note(" ".join(_farewell))
            sys.stderr.flush()
        finally:
            os._exit(STATUS)
