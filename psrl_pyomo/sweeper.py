"""Kills what a process has started, once that process is gone, even if it was killed outright: `sweeper.py PID`."""

import os
import subprocess
import sys
import time
from collections.abc import Iterable
from contextlib import suppress

import psutil

LOOK_SECONDS = 0.25


def kill_children(owner: int | None = None) -> None:
    """Kill all that a process has started. By default the process is this one."""
    with suppress(psutil.Error):
        _kill(psutil.Process(owner).children(recursive=True))


def sweep_when_needed() -> None:
    """Wait until this process has a child, such as a solver's program, and then run a sweeper. Call it in a thread."""
    while not has_children():
        time.sleep(LOOK_SECONDS)
    quiet = subprocess.DEVNULL
    command = [sys.executable, "-P", __file__, str(os.getpid())]
    subprocess.run(command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True)


def has_children() -> bool:
    """Say whether this process has a child, if possible without psutil, which reads every process of the machine."""
    if not hasattr(os, "waitid"):
        return bool(psutil.Process().children())
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)  # It neither waits nor takes an exit status.
    except ChildProcessError:
        return False
    return True


def _kill(processes: Iterable[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


def _sweep(owner: int) -> None:
    known: set[psutil.Process] = set()
    with suppress(psutil.Error):
        parent = psutil.Process(owner)
        while parent.status() != psutil.STATUS_ZOMBIE:
            known = {process for process in (*known, *parent.children(recursive=True)) if process.is_running()}
            time.sleep(LOOK_SECONDS)
    _kill(known - {psutil.Process()})


if __name__ == "__main__":
    _sweep(int(sys.argv[1]))
