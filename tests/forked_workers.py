"""Workers that start in a moment, for tests that need one but are not about how it starts.

Each is forked from a server that has imported the libraries and nothing else. So, like a real one, it is a process of
its own that knows only what it is sent and what the files define.
"""

import gc
import multiprocessing
import os
import random
from multiprocessing import forkserver
from unittest.mock import patch

import numpy as np
from loky import ProcessPoolExecutor

from psrl_pyomo.playing import trial_workers

LIBRARIES = [
    "gymnasium",
    "loky",
    "psrl_pyomo.api.learn",
    "psrl_pyomo.learners.certified",
    "psrl_pyomo.playing.trial_workers",
    "psrl_pyomo.reports.suite_runs",
    "psrl_pyomo.solvers.highs",
    "pyomo.environ",
]


def start_server():
    forkserver.set_forkserver_preload(LIBRARIES)
    with patch.dict(os.environ, PYTHONSAFEPATH="1"):  # Or the checkout would take the place of a mutant's copy.
        forkserver.ensure_running()


def executor(workers, initializer, initargs, env):
    """Stand in for loky's. The worker gets this process's environment and waiting times, as they are now."""
    seconds = trial_workers.RESET_SECONDS, trial_workers.GRACE_SECONDS
    return ProcessPoolExecutor(
        workers,
        context=multiprocessing.get_context("forkserver"),
        initializer=_settle_in,
        initargs=(trial_workers.__file__, os.environ | env, seconds, initializer, initargs),
    )


def _settle_in(file, environment, seconds, initializer, initargs):
    assert trial_workers.__file__ == file, "the server has imported another copy of the package"
    gc.freeze()
    os.environ.clear()
    os.environ.update(environment)
    random.seed()  # Otherwise all would draw alike, which real ones do not.
    np.random.seed()  # noqa: NPY002
    trial_workers.RESET_SECONDS, trial_workers.GRACE_SECONDS = seconds
    initializer(*initargs)
