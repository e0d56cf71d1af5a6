import json
import os
import signal
import subprocess
import sys

import pytest

# It stands in for a factorisation: compiled code that lets go of the interpreter, and outlasts any test.
STUCK = """
import hashlib, sys
import psrl_pyomo, psrl_pyomo.cli.watchdog
from psrl_pyomo.errors import progress

def solve(*_, **__):
    progress.info("factorising")
    for _ in range(1000):
        hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

psrl_pyomo.solve, psrl_pyomo.cli.watchdog.FIRST_REPORT, psrl_pyomo.cli.watchdog.REPORT_SECONDS = solve, 0.2, 0.2
sys.argv = ["psrl", "solve", "paper", "--json"]
psrl_pyomo.cli.main()
"""


@pytest.mark.skipif(os.name == "nt", reason="it sends a POSIX signal")
def test_compiled_code_shows_progress_and_is_interrupted():
    def usual():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "preexec_fn": usual}
    with subprocess.Popen([sys.executable, "-c", STUCK], **pipes) as child:
        try:
            assert any("factorising" in line for line in child.stderr)
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 130 and "interrupted" in json.loads(child.stdout.read())["error"]
        finally:
            child.kill()
