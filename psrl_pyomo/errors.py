"""The errors that users see, and the logger that carries warnings."""

import difflib
import logging
import traceback
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path

logger = logging.getLogger("psrl_pyomo")
progress = logger.getChild("progress")  # What long work is doing, at the level INFO.


class PsrlError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(PsrlError, ValueError):
    """A file, an argument or a setting is wrong. The message names the cause and the cure."""


class UncertifiedError(InputError):
    """There is no baseline and the data prove no policy safe, so no episode may be played."""


class RefutedError(UncertifiedError):
    """The episodes played show that the risk is above p, so learning has stopped."""


class ContradictionError(InputError):
    """The system did what the problem rules out, so no bound from that problem holds."""


class FailedCheckError(InputError):
    """A log shows an assumption to be false."""


class SolverError(PsrlError, RuntimeError):
    """A solver is missing, or gave no answer that passed our checks."""


class UnhonouredError(InputError, SolverError):
    """A user's change to a model gives solutions that no policy can follow, or that break the problem's limits."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a ' Did you mean …?' to end a message with, or nothing."""
    by_folded = {other.casefold(): other for other in islice(known, 5000)}
    close = difflib.get_close_matches(name[:100].casefold(), by_folded, n=1, cutoff=0.7)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few of some names, for a message."""
    shown = [repr(name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


class Warnings(logging.Handler):
    """While in a `with` block, collects each distinct warning, and passes it to `show`."""

    def __init__(self, show: Callable[[str], None] | None = None) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        self._show = show

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.messages:
            self.messages.append(message)
            if self._show is not None:
                self._show(message)

    def __enter__(self) -> "Warnings":
        logger.addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        logger.removeHandler(self)


def describe_exception(error: BaseException) -> str:
    """Describe an error from a user's own code, with the line that raised it."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = Path(frame.filename).parent == Path(__file__).parent / "mdp" / "portable"  # It could not be called.
    place = "" if is_ours else f" (at {frame.filename}, line {frame.lineno})"
    return f"{type(error).__name__}: {str(error).rstrip('.')}{place}"
