"""Where logged rows come from. The reader and the checks know a log only through these two protocols."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.tables import read_chunks
from psrl_pyomo.fileio.text import BLOCK, PathLike, open_bytes
from psrl_pyomo.mdp.space import Floats


class LogTable(Protocol):
    """Some rows of a source, by column. Columns go by our names for them."""

    @property
    def columns(self) -> Mapping[str, Sequence[str]]:
        """Each column's cells as written."""

    def where(self, row: int) -> str:
        """The row's place, as its owner would look it up."""

    def locator(self) -> Callable[[int], str]:
        """`where`, without keeping the cells alive."""

    def name(self, column: str, row: int) -> str: ...

    def numbers(self, column: str, *, whole: bool = False, blanks: bool = False) -> Floats:
        """The column as finite numbers. With `blanks`, an empty cell is NaN."""


class LogSource(Protocol):
    @property
    def label(self) -> str: ...

    def tables(
        self, required: Sequence[str], optional: Sequence[str], renamed: Mapping[str, str]
    ) -> Iterator[LogTable]:
        """All rows in order, a table at a time."""

    def digest(self) -> bytes:
        """The same for two sources only if their content is."""


@dataclass(frozen=True)
class CsvSource:
    path: PathLike

    @property
    def label(self) -> str:
        return str(self.path)

    def tables(
        self, required: Sequence[str], optional: Sequence[str], renamed: Mapping[str, str]
    ) -> Iterator[LogTable]:
        return read_chunks(self.path, required, optional, renamed, streamed=True)

    def digest(self) -> bytes:
        digest = hashlib.sha256()
        with open_bytes(self.path) as stream:
            while block := stream.read(BLOCK):
                digest.update(block)
        return digest.digest()


def log_paths(logs: Any) -> list[PathLike]:
    paths = list(logs) if isinstance(logs, list | tuple | Iterator) else [logs]
    if strays := [path for path in paths if not isinstance(path, str | Path)]:
        raise InputError(f"expected a path or a list of paths, not {strays[0]!r:.60}. For rows, see Counts.from_rows.")
    return paths


def log_sources(logs: Any) -> list[LogSource]:
    return [CsvSource(path) for path in log_paths(logs)]
