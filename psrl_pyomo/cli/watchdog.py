"""Keeping the command responsive while compiled code runs: it says what it is doing, and obeys Ctrl-C."""

import logging
import os
import select
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable

from psrl_pyomo.errors import progress

FIRST_REPORT, REPORT_SECONDS = 3.0, 5.0
PATIENCE = 1.0  # Seconds for Python to take an interrupt in its own way. Every file is replaced whole, so none is hurt.


class Watchdog(logging.Handler):
    def __init__(self, give_up: Callable[[], int]) -> None:
        super().__init__()
        self._give_up, self._doing, self._taken = give_up, "working", threading.Event()
        self._reading, self._writing = socket.socketpair()

    def emit(self, record: logging.LogRecord) -> None:
        self._doing = record.getMessage()

    def start(self) -> None:
        progress.setLevel(logging.INFO)
        progress.addHandler(self)
        progress.propagate = False
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            self._writing.setblocking(False)
            signal.set_wakeup_fd(self._writing.fileno())
            signal.signal(signal.SIGINT, self._interrupt)
        threading.Thread(target=self._watch, daemon=True).start()

    def _interrupt(self, *_: object) -> None:
        self._taken.set()
        raise KeyboardInterrupt

    def _watch(self) -> None:
        began, wait = time.monotonic(), FIRST_REPORT
        while True:
            if not select.select([self._reading], [], [], wait)[0]:
                if not progress.disabled:  # A progress bar has taken over.
                    print(f"{time.monotonic() - began:.0f} s: {self._doing}", file=sys.stderr, flush=True)
                wait = REPORT_SECONDS
            elif signal.SIGINT in self._reading.recv(64) and not self._taken.wait(PATIENCE):
                os._exit(self._give_up())
