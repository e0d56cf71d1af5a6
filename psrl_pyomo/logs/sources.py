"""Where logged rows come from: files, or tables in memory. The reader and the checks see only their chunks."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, TypeGuard

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.chunks import Chunk
from psrl_pyomo.fileio.headers import Wanted
from psrl_pyomo.fileio.tables import read_chunks, table_label
from psrl_pyomo.fileio.text import BLOCK, PathLike, open_bytes
from psrl_pyomo.fileio.typed_tables import is_frame
from psrl_pyomo.mdp import Counts


@dataclass(frozen=True)
class LogSource:
    table: Any
    label: str

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        return read_chunks(self.table, wanted, self.label, streamed=True)

    def digest(self) -> bytes | None:
        """The same for two files only if their content is. None where only the rows can tell."""
        digest = hashlib.sha256()
        with suppress(InputError), open_bytes(self.table) as stream:
            while block := stream.read(BLOCK):
                digest.update(block)
            return digest.digest()
        return None


class Frame(Protocol):
    """A pandas, Polars or Arrow table."""

    @property
    def columns(self) -> Any: ...


LogLike = PathLike | Frame | Sequence[PathLike | Frame] | Counts


def is_given(logs: LogLike | None) -> TypeGuard[LogLike]:
    """A DataFrame has no truth value."""
    return logs is not None and not (isinstance(logs, str | list | tuple) and not logs)


def log_tables(logs: Any) -> list[Any]:
    tables = [logs] if is_frame(logs) or not isinstance(logs, list | tuple | Iterator) else list(logs)
    if strays := [table for table in tables if not isinstance(table, PathLike) and not is_frame(table)]:
        raise InputError(
            f"expected a path, a pandas, Polars or Arrow table, or a list of them, not {strays[0]!r:.60}. "
            "For rows, see Counts.from_rows."
        )
    return [table.read_all() if hasattr(table, "read_next_batch") else table for table in tables]  # It reads only once.


def log_sources(logs: Any) -> list[LogSource]:
    tables = log_tables(logs)
    places = [f" at {at} in the list" if len(tables) > 1 and is_frame(table) else "" for at, table in enumerate(tables)]
    return [LogSource(table, table_label(table) + place) for table, place in zip(tables, places, strict=True)]
