"""Stopping a solver's program that ignores its own time limit."""

import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

GRACE_SECONDS, GRACE_SHARE = 2.0, 0.25  # For reading the model and writing the answer, which its limit leaves out.
STRICT_GRACE_SECONDS = 0.8  # Where the limit is one on all of the work.


@contextmanager
def deadline(seconds: float | None, strict: bool = False) -> Iterator[None]:
    """Kill the processes started in this block, with their own children, if it outlasts the limit."""
    if seconds is None:
        yield
        return
    own, expired = psutil.Process(), threading.Event()
    earlier = set(own.children())

    def stop() -> None:
        for child in set(own.children()) - earlier:
            expired.set()
            with suppress(psutil.Error):
                for process in (child, *child.children(recursive=True)):
                    with suppress(psutil.Error):
                        process.kill()

    timer = threading.Timer(seconds + (STRICT_GRACE_SECONDS if strict else seconds * GRACE_SHARE + GRACE_SECONDS), stop)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        if expired.is_set():
            raise subprocess.TimeoutExpired("the solver", seconds)
