"""One pool of worker processes, on local cores or on a Dask cluster. A crash there costs one call."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any
from uuid import uuid4

import psutil

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.sweeper import kill_children

WATCH_SECONDS, CLOSING_SECONDS = 0.1, 5.0
# Pyomo and BLAS each get a core to themselves, and a file in the working folder must not pass for one of Python's.
ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "PYTHONSAFEPATH": "1"}

_workers: dict[str, list["_Worker"]] = {}  # By pool, in the process that has the pool's threads.
_lock = threading.Lock()


class LostError(Exception):
    """The process died before it answered."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Pool:
    """Runs each call in a child process, which keeps its state for later calls and dies with the pool's process."""

    def __init__(self, workers: int = 1, scheduler: str | None = None) -> None:
        self._key, self._size, self._running = uuid4().hex, workers, list[Future]()
        self._client = None if scheduler is None else _connect(scheduler)
        self._threads: Executor
        if self._client is None:
            self._threads, _workers[self._key] = ThreadPoolExecutor(workers), []
        else:
            self._threads = self._client.get_executor(pure=False)

    @property
    def size(self) -> int:
        return self._size if self._client is None else sum(self._client.nthreads().values()) or 1

    def submit(self, call: Callable[[], Any]) -> Future:
        future = self._threads.submit(_in_worker, self._key, call, self._client is not None)
        self._running = [*(one for one in self._running if not one.done()), future]
        return future

    def close(self) -> None:
        if self._client is None:
            self._threads.shutdown(wait=False, cancel_futures=True)
            _stop_workers(self._key)
            return
        wait(self._running, timeout=CLOSING_SECONDS)  # Dask prints errors for a task that is cut off.
        with suppress(Exception):  # The cluster may be gone, and its children with it.
            self._client.run(_stop_workers, self._key)
        self._client.close()


class _Worker:
    """One child process. It has its own executor, as loky gives up all of an executor's work when one process dies."""

    def __init__(self) -> None:
        import loky

        _start_trackers()
        multiprocessing.current_process().daemon = False  # Dask marks its own so, which would forbid children.
        self._executor = loky.ProcessPoolExecutor(1, initializer=_settle_in, initargs=(os.getpid(),), env=ENVIRONMENT)
        self.is_busy = True

    def call(self, call: Callable[[], Any]) -> Any:
        from loky import BrokenProcessPool
        from loky.process_executor import ShutdownExecutorError

        try:
            future = self._executor.submit(call)
            # A helper that the process has forked keeps its pipe open, so loky would not see it die.
            while not wait([future], WATCH_SECONDS).done and all(map(_is_alive, self._processes())):
                pass
            if future.done():
                return future.result()
        except (BrokenProcessPool, ShutdownExecutorError):
            pass
        raise LostError

    def _processes(self) -> list[int]:
        return list(self._executor._processes or ()) or [-1]

    def stop(self) -> None:
        for process in self._processes():
            if process > 0:
                _kill_with_helpers(process)
        self._executor.shutdown(kill_workers=True)


def _start_trackers() -> None:
    """Start the helpers that free semaphores, such that they do so without a word when this process is killed."""
    if os.name == "posix":
        from multiprocessing import resource_tracker

        from loky.backend.resource_tracker import ensure_running

        quiet = {"PYTHONWARNINGS": "ignore", "PYTHONSAFEPATH": "1"}
        before = {name: os.environ.get(name) for name in quiet}
        os.environ.update(quiet)
        try:
            ensure_running()
            resource_tracker.ensure_running()
        finally:
            for name, value in before.items():
                if value is None:
                    del os.environ[name]
                else:
                    os.environ[name] = value


def _in_worker(key: str, call: Callable[[], Any], on_cluster: bool) -> Any:
    """In one of a pool's threads: make the call in the first process that is free."""
    with _lock:
        if (workers := _workers.setdefault(key, []) if on_cluster else _workers.get(key)) is None:
            raise LostError
        if (worker := next((one for one in workers if not one.is_busy), None)) is None:
            workers.append(worker := _Worker())
        worker.is_busy = True
    try:
        return worker.call(call)
    except LostError:
        with _lock, suppress(ValueError):
            workers.remove(worker)
            worker.stop()
        raise
    finally:
        worker.is_busy = False


def _stop_workers(key: str) -> None:
    with _lock:
        workers = _workers.pop(key, [])
        while workers:
            workers.pop().stop()


def _is_alive(process: int) -> bool:
    with suppress(psutil.Error, ValueError):
        return psutil.Process(process).status() != psutil.STATUS_ZOMBIE
    return False


def _kill_with_helpers(process: int) -> None:
    kill_children(process)
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(process, signal.SIGKILL)
    with suppress(psutil.Error):
        psutil.Process(process).kill()


def _settle_in(parent: int) -> None:
    """In a worker: keep off the parent's input, output and Ctrl-C, and end as soon as the parent does."""
    if hasattr(os, "setsid"):
        os.setsid()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    multiprocessing.set_start_method(None, force=True)  # loky's own would not suit the user's code.

    def watch() -> None:
        while _is_alive(parent):
            time.sleep(WATCH_SECONDS)
        _kill_with_helpers(os.getpid())

    threading.Thread(target=watch, daemon=True).start()


def _connect(scheduler: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError("`scheduler=` needs Dask. Install it with `pip install 'dask[distributed]'`.") from None
    try:
        client = distributed.Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {scheduler} ({error}). Start one, or check the address."
        ) from None
    if not client.nthreads():
        logger.warning(f"the scheduler at {scheduler} has no workers yet, so the work waits for some.")
    return client
