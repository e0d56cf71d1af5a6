"""The worker's end: load a subject from its description, probe it, and play the blocks that come."""

import time
from dataclasses import asdict
from typing import Any

from psrl_pyomo.errors import ContradictionError, InputError, Warnings
from psrl_pyomo.formats.certificates.matching import changed_file
from psrl_pyomo.runs.descriptions import described_problem
from psrl_pyomo.trials.probing import CheckedRig
from psrl_pyomo.trials.rig import Rig, Rules
from psrl_pyomo.trials.subject import load_subject
from psrl_pyomo.workers.children import parent_lines


def _rig(description: dict[str, Any]) -> Rig:
    problem, policy = described_problem(description), description["policy"]
    if fault := changed_file(description["files"], problem):
        raise InputError(f"a file has changed since the trials began: {fault}. Leave it alone while they run.")
    if "function" in policy and "gains" not in policy:  # A bare function is loaded by its reference.
        policy = policy["function"]
    return Rig(load_subject(problem, policy), Rules(**description["rules"]))


def serve() -> None:
    receive, send = parent_lines()
    try:
        with Warnings():  # The parent has loaded the same, and shown them.
            rig = CheckedRig(_rig(receive()), lambda: send(None))
            send({"probe": asdict(rig.probe)})
            while True:
                first, size = receive()
                began = time.thread_time()
                for outcome in rig.outcomes(first, size):
                    send(outcome)
                seconds = time.thread_time() - began
                send({"obstacle": rig.after_block(size), "episode_seconds": seconds / max(size, 1)})
    except InputError as error:
        send({"error": str(error), "contradiction": isinstance(error, ContradictionError)})


if __name__ == "__main__":
    serve()
