"""Runs a program that cannot look after itself: `keeper.py MOST_BYTES PROGRAM…`.

The program is killed once it holds more memory than that, or once this process's input closes, as it does when the
process that started it is gone.
"""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

import psutil

OUT_OF_MEMORY = 99
WATCH_SECONDS = 0.05


def run_limited(command: list[str], most_bytes: int) -> tuple[int, str]:
    """The program's exit status, and all that it printed."""
    pipe = subprocess.PIPE
    keeper = [sys.executable, "-P", __file__, str(most_bytes), *command]
    with subprocess.Popen(
        keeper, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, text=True, errors="replace"
    ) as one:
        assert one.stdout is not None
        said = one.stdout.read()
        return one.wait(), said


def _keep(command: list[str], most_bytes: int) -> int:
    program = psutil.Popen(command, stdin=subprocess.DEVNULL)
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
    sys.exit(_keep(sys.argv[2:], int(sys.argv[1])))
