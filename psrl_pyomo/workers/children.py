"""A child process that takes and gives lines of JSON. A crash there costs one job, and it never outlives its parent."""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import Any

from psrl_pyomo.workers.sweeper import kill_children

WATCH_SECONDS = 0.2


class LostError(Exception):
    """The child died, or was silent for too long and has been killed."""

    def __init__(self, hung: bool) -> None:
        self.hung = hung


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Child:
    """It runs a module of ours that calls `parent_lines`."""

    def __init__(self, module: str) -> None:
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        command, pipe = [sys.executable, "-P", "-m", module], subprocess.PIPE
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment)
        self._deadline, self._hung = inf, False
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        while self._process.poll() is None:
            if time.monotonic() > self._deadline:
                self._hung = True
                self._process.kill()
            time.sleep(WATCH_SECONDS)

    def send(self, message: Any) -> None:
        try:
            print(json.dumps(message), file=self._process.stdin, flush=True)
        except (OSError, ValueError):
            raise LostError(self._hung) from None

    def receive(self, patience: float = inf) -> Any:
        assert self._process.stdout is not None
        self._deadline = time.monotonic() + patience
        try:
            return json.loads(self._process.stdout.readline())
        except (OSError, ValueError):
            raise LostError(self._hung) from None
        finally:
            self._deadline = inf

    def stop(self) -> None:
        if self._process.poll() is None:
            kill_children(self._process.pid)  # A user's environment may have processes of its own.
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                if pipe is not None:
                    pipe.close()


def parent_lines() -> tuple[Callable[[], Any], Callable[[Any], None]]:
    """In the child: how to receive a message, and how to send one."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    jobs, results = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # What a user's code prints must not mix with the results.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # Nor may it read the jobs.
    lines: queue.Queue[str] = queue.Queue()

    def listen() -> None:
        for line in jobs:
            lines.put(line)
        os._exit(0)  # The parent is gone, so stop even in the middle of a job.

    threading.Thread(target=listen, daemon=True).start()
    return lambda: json.loads(lines.get()), lambda message: print(json.dumps(message), file=results, flush=True)
