"""What may be given as a log: files, or tables in memory."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol, TypeGuard

from psrl_pyomo.errors import InputError, progress
from psrl_pyomo.fileio.cells import Table
from psrl_pyomo.fileio.datasets import is_frame, table_label
from psrl_pyomo.fileio.headers import Wanted
from psrl_pyomo.fileio.tables import read_tables
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.mdp import Counts


class Frame(Protocol):
    """A pandas, Polars or Arrow table."""

    @property
    def columns(self) -> Any: ...


LogLike = PathLike | Frame | Sequence[PathLike | Frame] | Counts


def is_given(logs: LogLike | None) -> TypeGuard[LogLike]:
    """Say whether there is a log. A DataFrame has no truth value."""
    return logs is not None and not (isinstance(logs, str | list | tuple) and not logs)


def log_sources(logs: Any) -> list[Any]:
    sources = [logs] if is_frame(logs) or not isinstance(logs, list | tuple | Iterator) else list(logs)
    if strays := [source for source in sources if not isinstance(source, PathLike) and not is_frame(source)]:
        raise InputError(
            f"expected a path, a pandas, Polars or Arrow table, or a list of them, not {strays[0]!r:.60}. "
            "For rows, see Counts.from_rows."
        )
    return [one.read_all() if hasattr(one, "read_next_batch") else one for one in sources]  # A reader reads only once.


def log_tables(logs: Any, *choices: Wanted) -> list[Table]:
    """Read a table for each file of a log."""
    sources, tables = log_sources(logs), []
    for place, source in enumerate(sources):
        label = table_label(source) + (f" at {place} in the list" if len(sources) > 1 and is_frame(source) else "")
        progress.info("reading %s", label)
        tables += read_tables(source, *choices, label=label)
    return tables
