"""Where a series' episodes are played: in this process, or in a pool's."""

import faulthandler
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from uuid import uuid4

from psrl_pyomo.errors import ContradictionError, InputError, PsrlError, Warnings
from psrl_pyomo.formats.certificates.matching import changed_file
from psrl_pyomo.formats.functions import problem_sources
from psrl_pyomo.formats.sources import beside, environment_file
from psrl_pyomo.runs.descriptions import described_problem, problem_description
from psrl_pyomo.trials.rig import Block, Outcome, Rig, Rules
from psrl_pyomo.trials.subject import Subject, load_subject
from psrl_pyomo.workers.pool import LostError, Pool

GRACE_SECONDS = 2.0  # The worker's own clock has the first try at an episode that hangs.
LOADING_SECONDS = 300.0
DIED = "its process died"
NextBlock = Callable[[], tuple[int, int] | None]  # The first episode's number and the size, while any are left.

_rigs: dict[str, Rig] = {}  # In a worker, by `Remote.key`.
_scratch: list[tempfile.TemporaryDirectory] = []


@dataclass(frozen=True)
class Remote:
    """All that a worker needs to make a rig. `contents` are the user's files, for one with no shared disk."""

    key: str
    description: dict[str, Any]
    policy: Any
    sources: dict[str, str]
    reads: dict[str, str]
    rules: Rules
    contents: dict[Path, bytes] | None

    @classmethod
    def of(cls, subject: Subject, rules: Rules, with_files: bool = False) -> "Remote":
        problem, policy = subject.problem, subject.policy.document()
        paths = [*(beside(problem, name) for name in subject.files), environment_file(problem)] if with_files else []
        contents = {path.resolve(): path.read_bytes() for path in paths if path and path.is_file()}
        if "function" in policy and "gains" not in policy:  # A bare function is loaded by its reference.
            policy = policy["function"]
        sources = problem_sources(problem)
        return cls(uuid4().hex, problem_description(problem), policy, sources, subject.reads, rules, contents or None)

    def run(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """In a worker: call a method of the rig, which the first call makes."""
        with Warnings():  # The parent has loaded the same, and shown them.
            try:
                if self.key not in _rigs:
                    _deadman.allow(LOADING_SECONDS)
                    _rigs[self.key] = self._rig()
                return method(_rigs[self.key], *arguments)
            finally:
                _deadman.cancel()

    def _rig(self) -> Rig:
        try:
            problem = described_problem(self._unpacked() if self.contents else self.description)
            changed = [name for name, now in problem_sources(problem).items() if self.sources.get(name) != now]
            if fault := next(iter(changed), None) or changed_file(self.reads, problem):
                raise InputError(f"a file has changed since the trials began: {fault}. Leave it alone while they run.")
            return Rig(
                load_subject(problem, self.policy),
                self.rules,
                lambda loading: _deadman.allow(LOADING_SECONDS if loading else self.rules.timeout),
            )
        except ContradictionError:
            raise
        except InputError as error:
            raise InputError(f"in a new process, which has only what the files define: {error}") from None

    def _unpacked(self) -> dict[str, Any]:
        """Copy the sender's folders, so that paths from one file to another still hold."""
        _scratch.append(scratch := tempfile.TemporaryDirectory(prefix="psrl-trials-"))

        def copy_of(path: str | Path) -> Path:
            return Path(scratch.name, *Path(path).parts[1:])

        for path, content in (self.contents or {}).items():
            copy_of(path).parent.mkdir(parents=True, exist_ok=True)
            copy_of(path).write_bytes(content)
        folder, source = copy_of(self.description["folder"]), self.description["source"]
        folder.mkdir(parents=True, exist_ok=True)
        source = str(copy_of(source)) if Path(source).is_absolute() else source
        return self.description | {"folder": str(folder), "source": source, "path": []}


class _Deadman:
    """Ends a worker unless it is told in time that a further episode begins, even if that is in compiled code."""

    def __init__(self) -> None:
        self._due = self._seconds = 0.0

    def allow(self, seconds: float) -> None:
        if time.monotonic() > self._due or seconds != self._seconds:  # Setting it is slow.
            self._due, self._seconds = time.monotonic() + GRACE_SECONDS / 100, seconds
            faulthandler.dump_traceback_later(min(seconds, 1e8) + GRACE_SECONDS, exit=True, file=self._nowhere)

    def cancel(self) -> None:
        self._due = 0.0
        faulthandler.cancel_dump_traceback_later()

    @cached_property
    def _nowhere(self) -> int:
        return os.open(os.devnull, os.O_WRONLY)


_deadman = _Deadman()


def blocks_here(rig: Rig, next_block: NextBlock) -> Iterator[Block]:
    while (block := next_block()) is not None:
        yield rig.block(*block)


def blocks_in(
    pool: Pool, remote: Remote, next_block: NextBlock, may_share: Callable[[], bool], repeatable: bool
) -> Iterator[Block]:
    """Yield blocks as they finish. Only one is played at a time, until the series `may_share` them out."""
    running: dict[Future, tuple[int, int, bool, float]] = {}
    again: list[int] = []
    while True:
        while len(running) < (pool.size if may_share() else 1):
            if (block := (again[-1], 1) if again else next_block()) is None:
                break
            running[pool.submit(partial(remote.run, Rig.block, *block))] = *block, bool(again), time.monotonic()
            del again[-1:]
        if not running:
            return
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            first, size, is_second_try, began = running.pop(future)
            try:
                yield future.result()
            except LostError:
                # Playing them again drops their first outcomes, which is fair only if the second must be the same.
                if repeatable and not is_second_try:
                    again += reversed(range(first, first + size))
                    continue
                hung = time.monotonic() - began > remote.rules.timeout + GRACE_SECONDS
                lost = Block(first, [Outcome(remote.rules.overdue if hung else DIED)])
                yield from (replace(lost, first=number) for number in range(first, first + size))
            except PsrlError:
                raise
            except Exception as error:
                raise InputError(f"the workers could not play the episodes: {error!r}") from None
