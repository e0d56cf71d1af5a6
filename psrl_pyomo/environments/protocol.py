"""What every environment offers, and how one that fails says so."""

from typing import Any, Protocol

from psrl_pyomo.environments.clock import Overdue
from psrl_pyomo.environments.journal import Journal
from psrl_pyomo.errors import ContradictionError, InputError, PsrlError, describe_exception
from psrl_pyomo.recording.episodes import Episodes, Needs


class Environment(Protocol):
    def play(self, policy: Any, first: int, most: int) -> Episodes:
        """Play from 1 to `most` episodes, numbered from `first`."""

    def attend(self, needs: Needs) -> None:
        """It holds for the episodes that are played from now on."""

    def keep(self, journal: Journal) -> None:
        """Note each real episode there, and fail those that it owes."""

    def close(self) -> None: ...


class AbortedEpisode(InputError):
    """The user's code or the environment failed in an episode, which `batch` ends with, as far as it got."""

    def __init__(self, message: str, batch: Episodes) -> None:
        super().__init__(message)
        self.batch = batch


def episode_error(name: str, episode: int, error: BaseException, batch: Episodes | None) -> InputError:
    """`batch` ends with that episode, if it was begun."""
    cause = str(error) if isinstance(error, PsrlError) else f"{describe_exception(error)}. Correct it."
    if isinstance(error, Overdue):
        cause = "it took longer than `timeout=` allows."
    message = f"{name}, episode {episode + 1}: {cause}"
    if isinstance(error, ContradictionError):
        return ContradictionError(message)
    return InputError(message) if batch is None else AbortedEpisode(message, batch)
