"""What a problem says of the search for better policies: its table `[search]`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple


class Range(NamedTuple):
    start: float
    low: float
    high: float


@dataclass(frozen=True)
class Search:
    """A problem holds `controller` and `trainer` as they were given, and a task holds them as `FunctionPolicy`."""

    controller: Any = None
    parameters: Mapping[str, Range] = field(default_factory=dict)
    trainer: Any = None
    start: str | None = None  # The name of the baseline or of a candidate.
    reads: tuple[Path, ...] = ()  # With a trainer: the files that the policies opened as they were loaded.
    enabled: bool = True  # If not, only the baseline and the candidates play.
