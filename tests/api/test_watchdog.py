import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from helpers import DATA, PSRL

# It stands in for a factorisation: compiled code that lets go of the interpreter, and outlasts any test.
STUCK = """
import hashlib, sys
import psrl_pyomo, psrl_pyomo.api.cli.watchdog
from psrl_pyomo.errors import progress

def solve(*_, **__):
    progress.info("factorising")
    for _ in range(1000):
        hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

psrl_pyomo.solve, psrl_pyomo.api.cli.watchdog.FIRST_REPORT, psrl_pyomo.api.cli.watchdog.REPORT_SECONDS = solve, 0.2, 0.2
sys.argv = ["psrl", "solve", "paper", "--json"]
psrl_pyomo.api.cli.main()
"""


# An interrupt that comes while a finaliser runs is printed and dropped.
DROPPED = """
import signal, sys, time
import psrl_pyomo, psrl_pyomo.api.cli

class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
        time.sleep(60)

def solve(*_, **__):
    Finalised()
    for _ in range(6000):
        time.sleep(0.01)

psrl_pyomo.solve, sys.argv = solve, ["psrl", "solve", "paper", "--json"]
psrl_pyomo.api.cli.main()
"""
WITH_A_SOLVER = """
import subprocess, sys
import psrl_pyomo, psrl_pyomo.api.cli

psrl_pyomo.solve = lambda *_, **__: subprocess.run([sys.executable, "-c", "import time; time.sleep(600)"])
sys.argv = ["psrl", "solve", "paper"]
psrl_pyomo.api.cli.main()
"""
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
pytestmark = pytest.mark.skipif(os.name == "nt", reason="they send POSIX signals")


def started(*command):
    return subprocess.Popen(command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), **PIPES)


def wait_until(holds):
    for _ in range(1200):
        if found := holds():
            return found
        time.sleep(0.05)
    raise AssertionError("it never came to pass")


def test_compiled_code_shows_progress_and_is_interrupted():
    with started(sys.executable, "-c", STUCK) as child:
        try:
            assert any("factorising" in line for line in child.stderr)
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 130 and "interrupted" in json.loads(child.stdout.read())["error"]
        finally:
            child.kill()


def test_an_interrupt_that_python_drops_still_ends_the_command():
    with started(sys.executable, "-c", DROPPED) as child:
        reply, said = child.communicate()
    assert "Exception ignored" in said and child.returncode == 130 and "interrupted" in json.loads(reply)["error"]


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("stop", ["SIGTERM", "SIGKILL"])
@pytest.mark.parametrize("work", ["storm", "solver"])
def test_no_child_outlives_the_command(work, stop):
    command = [sys.executable, "-c", WITH_A_SOLVER]
    if work == "storm":
        pytest.importorskip("stormpy")
        model = str(DATA / "cases/prism-vast/big.nm")
        command = [*PSRL, "import", model, "--goal", "x0=99", "--unsafe", "x1=99", "--out", "o.json"]
    with started(*command) as child:
        family = psutil.Process(child.pid).children
        wait_until(lambda: len(family(recursive=True)) >= 2)
        time.sleep(1)  # The sweeper has just started, and needs its first look.
        children = family(recursive=True)
        child.send_signal(getattr(signal, stop))
        assert child.wait(60) in (-getattr(signal, stop), 128 + getattr(signal, stop))
    assert children and wait_until(lambda: all(map(is_gone, children)))


LOOKS_FOR_CHILDREN = """
import subprocess, sys, time, psutil
from psrl_pyomo.sweeper import has_children

seen = [has_children()]
child = subprocess.Popen([sys.executable, "-c", "input(); exit(3)"], stdin=subprocess.PIPE)
seen.append(has_children())
child.stdin.write(b"\\n")
child.stdin.close()
while psutil.Process(child.pid).status() != psutil.STATUS_ZOMBIE:
    time.sleep(0.01)
print(*seen, has_children(), child.wait(), has_children())
"""


def test_looking_for_children_leaves_their_exit_status_to_the_caller():
    run = subprocess.run([sys.executable, "-c", LOOKS_FOR_CHILDREN], capture_output=True, text=True, timeout=60)
    assert run.stdout.split() == ["False", "True", "True", "3", "False"]
