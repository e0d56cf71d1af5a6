"""A user's trainer, which runs only while the learner waits for it. The two never run at once."""

import os
import queue
import random
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.mdp.explorers import Heard

RESET, FINISHED = object(), object()  # What a trainer may be waiting for, if not for the outcome of an action.
CLOSING_SECONDS, PATIENT_SECONDS = 5.0, 60.0
ONLY_ONE = "there is only one `env`. It cannot be copied, or played from another process."


class RunIsOver(BaseException):
    """It unwinds the trainer. It is not an `Exception`, which the trainer might catch."""


class TrainerThread:
    """`request` is the trainer's action, or `RESET` or `FINISHED`.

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
