"""Run a program under a limit on its memory: `memory_limit.py MOST_BYTES PROGRAM…`.

The program is killed once it holds more memory than that, or once this process's input closes, as it does when the
process that started it is gone.
"""

import os
import signal
import sys
import threading
from contextlib import suppress
from subprocess import DEVNULL, PIPE, STDOUT, Popen

import psutil

OUT_OF_MEMORY = 99
WATCH_SECONDS = 0.05


def run_limited(command: list[str], most_bytes: int) -> tuple[int, str]:
    """Run a program, and give its exit status and all that it printed."""
    watch = [sys.executable, "-P", __file__, str(most_bytes), *command]
    with Popen(watch, stdin=PIPE, stdout=PIPE, stderr=STDOUT, text=True, errors="replace") as watcher:
        assert watcher.stdout is not None
        said = watcher.stdout.read()
        return watcher.wait(), said


def _watch(command: list[str], most_bytes: int) -> int:
    program = psutil.Popen(command, stdin=DEVNULL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    orphaned = threading.Thread(target=os.read, args=(0, 1), daemon=True)
    orphaned.start()
    try:
        while program.poll() is None and orphaned.is_alive():
            with suppress(psutil.Error):
                if program.memory_info().rss > most_bytes:
                    return OUT_OF_MEMORY
            orphaned.join(WATCH_SECONDS)
        return program.returncode or 0
    finally:
        with suppress(psutil.Error):
            program.kill()
        program.wait()


if __name__ == "__main__":
    sys.exit(_watch(sys.argv[2:], int(sys.argv[1])))
