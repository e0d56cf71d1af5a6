"""Timing whole processes."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass

PSRL = (sys.executable, "-m", "psrl_pyomo")


@dataclass
class Measured:
    seconds: float
    megabytes: float
    output: str

    @property
    def reply(self):
        return json.loads(self.output.splitlines()[-1])


def measure(*command):
    began = time.perf_counter()
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):
        raise RuntimeError(f"{command} failed: {output}")
    return Measured(
        time.perf_counter() - began, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), output
    )
