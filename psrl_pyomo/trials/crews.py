"""Who plays the blocks of episodes: this process, children on local cores, or a Dask cluster.

With `--scheduler`, your files travel to the cluster if they are named by relative paths. A lost worker's episode is
played again, and fails if it kills the next worker too. Without workers, `--timeout` cannot stop compiled code, and
does nothing on Windows or off the main thread.
"""

import base64
import json
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol
from uuid import uuid4

from psrl_pyomo.errors import InputError, PsrlError
from psrl_pyomo.formats.sources import beside
from psrl_pyomo.trials.probing import Block, CheckedRig, Probe
from psrl_pyomo.trials.remote import RemoteRig
from psrl_pyomo.trials.rig import Rig, Rules
from psrl_pyomo.trials.subject import Subject
from psrl_pyomo.workers.cluster import connect

CLOSING_SECONDS = 5.0
NextBlock = Callable[[], tuple[int, int] | None]  # The first episode's number and the size, while any are left.


class Crew(Protocol):
    is_several: bool

    def probe(self) -> Probe: ...

    def blocks(self, next_block: NextBlock) -> Iterator[Block]:
        """As they finish."""

    def alone(self) -> "Crew":
        """One process in its place."""

    def close(self) -> None:
        """It may be called twice."""


class InProcess:
    is_several = False

    def __init__(self, subject: Subject, rules: Rules) -> None:
        self._rig, self._is_open = Rig(subject, rules), True

    def probe(self) -> Probe:
        self._checked = CheckedRig(self._rig)
        return self._checked.probe

    def blocks(self, next_block: NextBlock) -> Iterator[Block]:
        while (block := next_block()) is not None:
            yield self._checked.play(*block)

    def alone(self) -> Crew:
        return self

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._rig.close()


def _as_they_finish(
    submit: Callable[[int, int], Future], room: Callable[[], int], next_block: NextBlock
) -> Iterator[Block]:
    running: set[Future] = set()
    while True:
        while len(running) < room() and (block := next_block()) is not None:
            running.add(submit(*block))
        if not running:
            return
        done, running = wait(running, return_when=FIRST_COMPLETED)
        yield from (future.result() for future in done)


class OnCores:
    def __init__(self, description: dict[str, Any], workers: int) -> None:
        self._rigs = [RemoteRig(description) for _ in range(workers)]
        self._threads, self._idle, self.is_several = ThreadPoolExecutor(workers), list(self._rigs), workers > 1

    def probe(self) -> Probe:
        probes = list(self._threads.map(RemoteRig.probe, self._rigs))
        return probes[0]

    def _play(self, first: int, size: int) -> Block:
        rig = self._idle.pop()
        block = rig.play(first, size)
        self._idle.append(rig)
        return block

    def _submit(self, first: int, size: int) -> Future:
        return self._threads.submit(self._play, first, size)

    def blocks(self, next_block: NextBlock) -> Iterator[Block]:
        return _as_they_finish(self._submit, lambda: len(self._rigs), next_block)

    def alone(self) -> Crew:
        for rig in self._rigs[1:]:
            rig.close()
        self._rigs, self._idle, self.is_several = self._rigs[:1], self._rigs[:1], False
        return self

    def close(self) -> None:
        for rig in self._rigs:
            rig.close()
        self._threads.shutdown(cancel_futures=True)


class OnCluster:
    """The files travel with the description, so its workers need no shared disk."""

    is_several = True

    def __init__(self, description: dict[str, Any], subject: Subject, scheduler: str) -> None:
        self._description, self._key, self._client = description, uuid4().hex, connect(scheduler)
        paths = [beside(subject.problem, name).resolve() for name in subject.files]
        contents = {str(path): base64.b64encode(path.read_bytes()).decode() for path in paths}
        # As the result of a task, it is sent to each worker once, and made again if they are all lost.
        self._packed = self._client.submit(str, json.dumps([description, contents]), pure=False)
        self._executor: Executor = self._client.get_executor(pure=False)
        self._running: list[Future] = []

    def _submit(self, first: int, size: int) -> Future:
        future = self._executor.submit(_play_there, self._key, self._packed, first, size)
        self._running = [*(one for one in self._running if not one.done()), future]
        return future

    def probe(self) -> Probe:
        """Every block comes with its process's probe, so an empty one is played."""
        only_empty = iter([(0, 0)])
        return next(self.blocks(lambda: next(only_empty, None))).probe

    def blocks(self, next_block: NextBlock) -> Iterator[Block]:
        try:
            yield from _as_they_finish(self._submit, lambda: sum(self._client.nthreads().values()) or 1, next_block)
        except PsrlError:
            raise
        except Exception as error:
            raise InputError(f"the cluster could not play the episodes: {error!r}") from None

    def alone(self) -> Crew:
        return OnCores(self._description, 1)

    def close(self) -> None:
        wait(self._running, timeout=CLOSING_SECONDS)  # Dask prints errors for a task that is cut off.
        self._running = []
        with suppress(Exception):  # The cluster may be gone, and its children with it.
            self._client.run(_close_there, self._key)
        self._client.close()


_there: dict[tuple[str, int], tuple[RemoteRig, tempfile.TemporaryDirectory]] = {}  # On a worker, by series and thread.


def _play_there(key: str, packed: str, first: int, size: int) -> Block:
    own = key, threading.get_ident()
    if own not in _there:
        scratch = tempfile.TemporaryDirectory(prefix="psrl-trials-")
        _there[own] = RemoteRig(_unpacked(packed, Path(scratch.name))), scratch
    rig, _ = _there[own]
    return rig.play(first, size)


def _unpacked(packed: str, root: Path) -> dict[str, Any]:
    """The files go into a copy of the sender's folders, so that paths from one to another still hold."""

    def copy_of(path: str) -> Path:
        return root.joinpath(*Path(path).parts[1:])

    description, contents = json.loads(packed)
    for path, content in contents.items():
        copy_of(path).parent.mkdir(parents=True, exist_ok=True)
        copy_of(path).write_bytes(base64.b64decode(content))
    folder, source = copy_of(description["folder"]), description["source"]
    folder.mkdir(parents=True, exist_ok=True)
    source = str(copy_of(source)) if Path(source).is_absolute() else source
    return description | {"folder": str(folder), "source": source, "path": []}


def _close_there(key: str) -> None:
    for own in [own for own in _there if own[0] == key]:
        rig, scratch = _there.pop(own)
        rig.close()
        scratch.cleanup()
