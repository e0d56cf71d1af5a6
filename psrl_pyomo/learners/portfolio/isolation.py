"""Keep a user's trainer apart: it runs only while the learner waits, and may change no frozen policy."""

import os
import queue
import random
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import ContradictionError, InputError, logger
from psrl_pyomo.files.sources import files_read
from psrl_pyomo.mdp.episodes import as_json, kept
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.portable.agents import file_hash
from psrl_pyomo.mdp.system_policies import Heard, output_count
from psrl_pyomo.mdp.task import System

RESET, FINISHED = object(), object()  # What a trainer may be waiting for, if not for the outcome of an action.
CLOSING_SECONDS, PATIENT_SECONDS = 5.0, 60.0
ONLY_ONE = "there is only one `env`. It cannot be copied, or played from another process."

PROBES, PROBES_AN_EPISODE = 24, 6
RETRIES = 500  # A policy that draws may give the same answers twice by chance. They then come again.
FIRST, LATEST = "the first policy that it handed in", "a policy that it handed in"
REPLACED = "a policy that it handed in earlier"


class RunIsOver(BaseException):
    """It unwinds the trainer. It is not an `Exception`, which the trainer might catch."""


class TrainerThread:
    """Runs the trainer. `request` is its action, or `RESET` or `FINISHED`.

    It has its own state of the global generators. If it could seed ours, other arms' episodes might repeat.
    """

    def __init__(self, train: Callable[[], Any], seed: int) -> None:
        self._train, self._closed, self.request = train, False, RESET
        self._process = os.getpid()
        self._answers: queue.SimpleQueue[Heard | None] = queue.SimpleQueue()
        self._requests: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="psrl-trainer", daemon=True)
        short_seed = int(np.random.SeedSequence([seed, 6]).generate_state(1)[0])
        self._generators: Any = random.Random(short_seed).getstate(), np.random.RandomState(short_seed).get_state()

    def _run(self) -> None:
        try:
            self._train()
            self._requests.put((FINISHED, None))
        except BaseException as error:
            self._requests.put((FINISHED, error))

    def ask(self, request: Any) -> Heard:
        """In the trainer's thread: wait for the learner to get to this."""
        if os.getpid() != self._process:
            raise InputError(ONLY_ONE)
        if not self._closed:
            self._requests.put((request, None))
            if (answer := self._answers.get()) is not None:
                return answer
        raise RunIsOver

    def answer(self, heard: Heard) -> None:
        """Let the trainer run up to its next request."""
        if self._thread.ident is None:
            self._wait_after(self._thread.start)
        if self.request is not FINISHED:
            self._wait_after(lambda: self._answers.put(heard))

    def _wait_after(self, wake: Callable[[], None]) -> None:
        self._swap_generators()
        try:
            wake()
            self.request, error = self._next_request()
        finally:
            self._swap_generators()
        if error is not None:
            raise error

    def _next_request(self) -> tuple[Any, BaseException | None]:
        try:
            return self._requests.get(timeout=PATIENT_SECONDS)
        except queue.Empty:
            logger.warning("the run waits for the trainer, which has not used its `env` for a minute.")
        return self._requests.get()

    def _swap_generators(self) -> None:
        python_state, numpy_state = self._generators
        self._generators = random.getstate(), np.random.get_state()  # noqa: NPY002
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002

    def close(self) -> None:
        self._closed = True
        if self._thread.is_alive():
            self._answers.put(None)
            self._thread.join(CLOSING_SECONDS)


class FrozenWatch:
    """Checks that no policy changes: its answers to some observations, what it holds, and the files that it opens.

    Policies that are handed in share their controller, so the first and the latest stand for them all.
    """

    def __init__(self, system: System, own: Mapping[str, Playable], reads: Iterable[Path]) -> None:
        self._files = {path: file_hash(path) for path in reads}
        self._stamps = {path: _stamp(path) for path in self._files}
        self._policies = {f"the arm {name!r}": policy for name, policy in own.items()}
        actions, self._observations = system.interface["actions"], list[Any]()
        self._mask = np.ones(output_count(actions, chooses=True), np.int8) if system.chooses else None
        self._answers: dict[str, list[Any] | None] = {}  # None for a policy that draws.

    @property
    def needs_steps(self) -> bool:
        return not self._answers and len(self._observations) < PROBES

    def see(self, observations: Sequence[Any]) -> None:
        if self.needs_steps:
            self._observations += observations[:: len(observations) // PROBES_AN_EPISODE + 1]

    def add(self, policy: Playable) -> None:
        """Watch a new policy. It is asked at once, so one that cannot act is refused before it plays."""
        self._refuse(self._touched())  # Asking any policy would put back what the trainer has changed.
        name = LATEST if FIRST in self._policies else FIRST
        if name == LATEST and LATEST in self._answers and REPLACED not in self._policies:
            # It may be proved by now, and the trainer may have changed it before it handed in this one.
            self._policies[REPLACED] = self._policies[LATEST]
            self._answers[REPLACED] = self._answers[LATEST]
        self._policies[name] = policy
        self._note(name)
        self._restore()

    def before_trainer(self) -> None:
        for name in self._policies:
            if self._answers.get(name) is None:
                self._note(name)
        self._restore()

    def _restore(self) -> None:
        for policy in self._policies.values():
            for function in policy.functions:
                function.agent.holdings.restore()

    def _touched(self) -> list[str]:
        policies = self._policies.items()
        return [name for name, policy in policies if any(one.agent.holdings.changed() for one in policy.functions)]

    def _note(self, name: str) -> None:
        policy = self._policies[name]
        drew = name in self._answers and self._answers[name] is None
        answers = None if drew else self._ask_noting_files(policy)
        self._answers[name] = answers if answers is not None and answers == self._ask(policy) else None

    def after_trainer(self) -> None:
        """Refuse any change. What is held comes first, as asking one policy may change what another holds."""
        self._refuse(self._touched())
        changed = [name for name, answers in self._answers.items() if answers and self._answers_otherwise(name)]
        changed += [f"{path}, which a policy reads," for path in self._files if self._is_rewritten(path)]
        if self._policies.pop(REPLACED, None) is not None:
            del self._answers[REPLACED]
        self._refuse(changed)

    def _refuse(self, changed: list[str]) -> None:
        if changed:
            raise ContradictionError(
                f"{changed[0]} has changed while the trainer ran, so its episodes prove nothing. "
                "Let it share no model, variable or file with the trainer."
            )

    def _ask_noting_files(self, policy: Playable) -> list[Any]:
        with files_read("a trainer") as opened:
            answers = self._ask(policy)
        for path in opened - self._files.keys():
            self._files[path], self._stamps[path] = file_hash(path), _stamp(path)
        return answers

    def _is_rewritten(self, path: Path) -> bool:
        if (stamp := _stamp(path)) == self._stamps[path]:
            return False
        self._stamps[path] = stamp
        return stamp is None or file_hash(path) != self._files[path]

    def _answers_otherwise(self, name: str) -> bool:
        """One that turns out to draw must be seen to have drawn all along, and not only since the trainer ran."""
        policy, first = self._policies[name], self._answers[name]
        if self._ask(policy) == first:
            return False
        if all(self._ask(policy) != first for _ in range(RETRIES)):
            return True
        self._answers[name] = None
        return False

    def _ask(self, policy: Playable) -> list[Any]:
        answers = []
        for part in policy.parts:
            controller = part.policy.start(np.random.default_rng(0))
            answers += [as_json(controller.act(kept(seen), self._mask)) for seen in self._observations]
        return answers


def _stamp(path: Path) -> tuple[int, int] | None:
    """Give a file's time and size, which is far quicker than a hash."""
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else None
