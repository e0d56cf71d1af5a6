"""Ending an episode that hangs."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

AGAIN = 1.0  # Seconds until the next try, if the user's code swallows the first.


class Overdue(BaseException):
    """Not an `Exception`, which the user's code might catch."""


class Clock:
    """It needs signals, and so does nothing on Windows or off the main thread. A child has its parent's watch too."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._deadline = min(seconds, 1e8), math.inf
        self.rang = False
        self._works = hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()

    def _ring(self, *_: Any) -> None:
        """The timer is not set for each episode, which is slow. So it may ring early, and is then set again."""
        left = min(self._deadline - time.monotonic(), self._seconds)
        signal.setitimer(signal.ITIMER_REAL, left if left > 0 else AGAIN)
        if left <= 0:
            self.rang = True
            raise Overdue

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Around any number of calls of `timed`."""
        if not self._works:
            yield
            return
        handler, timer = signal.signal(signal.SIGALRM, self._ring), signal.setitimer(signal.ITIMER_REAL, self._seconds)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, signal.SIG_DFL if handler is None else handler)
            signal.setitimer(signal.ITIMER_REAL, *timer)

    def timed(self, work: Callable[[], Any]) -> Any:
        self.rang, self._deadline = False, time.monotonic() + self._seconds
        try:
            return work()
        finally:
            self._deadline = math.inf
