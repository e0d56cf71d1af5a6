"""One call in a child process, which is given up at a fixed time whatever it is doing."""

import base64
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from psrl_pyomo.errors import PsrlError
from psrl_pyomo.workers.children import Child, LostError, parent_lines

Result = TypeVar("Result")


def _packed(value: Any) -> str:
    return base64.b64encode(pickle.dumps(value)).decode()


def _unpacked(text: str) -> Any:
    return pickle.loads(base64.b64decode(text))


@contextmanager
def called_aside(call: Callable[[], Result], end: float) -> Iterator[Callable[[], Result | None]]:
    """Start the call, and give a way to wait for its result: None if the monotonic clock passes `end` first."""
    child, job, answers = Child(__name__), _packed(call), list[Any]()

    def talk() -> None:
        with suppress(LostError):
            child.send(job)
            answers.append(_unpacked(child.receive()))

    def wait() -> Result | None:
        talking.join(max(end - time.monotonic(), 0))
        if answers and isinstance(answers[0], PsrlError):
            raise answers[0]
        return answers[0] if answers else None

    talking = threading.Thread(target=talk, daemon=True)
    talking.start()
    try:
        yield wait
    finally:
        child.stop()


def _serve() -> None:
    receive, send = parent_lines()
    try:
        answer = _unpacked(receive())()
    except PsrlError as error:
        answer = error
    send(_packed(answer))


if __name__ == "__main__":
    _serve()
