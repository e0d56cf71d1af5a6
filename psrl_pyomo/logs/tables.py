"""Read any table, from a file or from memory: choose its reader, pick its columns, and drop rows that are no data."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeGuard

import numpy as np

from psrl_pyomo.errors import InputError, progress
from psrl_pyomo.logs import datasets
from psrl_pyomo.logs.cells import SHEET_ERROR, Places, Sheet, Table, as_text, max_table_bytes
from psrl_pyomo.logs.csv_and_workbooks import is_workbook, read_csv, read_workbook
from psrl_pyomo.logs.datasets import is_frame, table_label
from psrl_pyomo.logs.headings import Wanted, find_header
from psrl_pyomo.mdp.portable.readings import JOINED, column_key
from psrl_pyomo.mdp.space import Counts, Ints
from psrl_pyomo.storage import DOCUMENTS, PathLike, first_bytes, naming_kind, read_utf8

# The reader of each form that its first bytes show. Any other file is taken for text.
FORMS = {
    datasets.PARQUET: datasets.read_parquet,
    datasets.ARROW_FILE: datasets.read_arrow,
    datasets.ARROW_STREAM: datasets.read_arrow,
    datasets.HDF5: datasets.read_hdf5,
}


class Frame(Protocol):
    """A pandas, Polars or Arrow table."""

    @property
    def columns(self) -> Any: ...


LogLike = PathLike | Frame | Sequence[PathLike | Frame] | Counts


def is_given(logs: LogLike | None) -> TypeGuard[LogLike]:
    """Say whether there is a log. A DataFrame has no truth value."""
    return logs is not None and not (isinstance(logs, str | list | tuple) and not logs)


def log_tables(logs: Any, *choices: Wanted) -> list[Table]:
    """Read a table for each file of a log."""
    sources, tables = log_sources(logs), []
    for place, source in enumerate(sources):
        label = table_label(source) + (f" at {place} in the list" if len(sources) > 1 and is_frame(source) else "")
        progress.info("reading %s", label)
        tables += read_tables(source, *choices, label=label)
    return tables


def log_sources(logs: Any) -> list[Any]:
    """List the paths and frames that make up a log."""
    sources = [logs] if is_frame(logs) or not isinstance(logs, list | tuple | Iterator) else list(logs)
    if strays := [source for source in sources if not isinstance(source, PathLike) and not is_frame(source)]:
        raise InputError(
            f"expected a path, a pandas, Polars or Arrow table, or a list of them, not {strays[0]!r:.60}. "
            "For rows, see Counts.from_rows."
        )
    return [one.read_all() if hasattr(one, "read_next_batch") else one for one in sources]  # A reader reads only once.


def read_tables(source: Any, *choices: Wanted, label: str | None = None) -> list[Table]:
    """Read a table for each file or part that has rows, with the first choice of columns that its header fits."""
    found = _sheets(source, choices, label or table_label(source))
    return [table for sheet in found for table in _tidied(_table(sheet, choices)) if len(table)]


def _sheets(source: Any, choices: Sequence[Wanted], label: str) -> list[Sheet]:
    """Read a source with the reader that its kind or its first bytes call for."""
    if not isinstance(source, PathLike):
        return [datasets.read_frame(source, label)]
    book, mark, name = str(source).rpartition("#")
    if mark and not Path(source).exists() and is_workbook(book):
        return [read_workbook(book, choices, name)]
    if Path(source).is_dir():
        return datasets.read_folder(Path(source))
    for start, read in FORMS.items():
        if first_bytes(source).startswith(start):
            return [read(source)]
    if is_workbook(source):
        return [read_workbook(source, choices)]
    if datasets.is_npz(source):
        return [datasets.read_npz(source)]
    with naming_kind(source, DOCUMENTS):
        content = read_utf8(source, max_table_bytes())
        if re.match(rb"\s*\[\s*[\[{]", content[:1000]):
            raise InputError(f"{source}: this is a JSON array. Save it as JSON Lines, with an object on each line.")
        if re.match(rb'\s*\{\s*"', content[:1000]):
            return [datasets.read_json_lines(source, content)]
        return [read_csv(source, content, choices)]


def _opened_records(sheet: Sheet, choices: Sequence[Wanted]) -> tuple[list[str], list[Any]]:
    """Give the headings and columns, with each record or vector split up if a part such as `obs.0` is asked for."""
    import pyarrow as pa

    asked = [column_key(part) for one in choices for text in one.renamed.values() for part in text.split(",")]
    asked += ["next" + key for key in asked] + ["new" + key for key in asked]
    headings, columns = [], []
    pending = list(zip(sheet.headings, sheet.columns, strict=True))
    while pending:
        heading, cells = pending.pop(0)
        if any(key.startswith(column_key(heading) + ".") for key in asked) and (own := datasets.parts(cells)):
            pending[:0] = [(f"{heading}.{name}", datasets.decoded(part)) for name, part in own.items()]
        else:
            headings.append(heading.strip())
            columns.append(cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells]))
    return headings, columns


def _table(sheet: Sheet, choices: Sequence[Wanted]) -> Table:
    """Sort a sheet's columns into the wanted, the ignored and the others."""
    headings, columns = _opened_records(sheet, choices)
    wanted = find_header(sheet.label, [headings], choices)[1]
    places = wanted.places(sheet.label, headings)
    unused = [at for at in range(len(headings)) if at not in places.values()]
    labels = {
        at: headings[at] if headings.count(headings[at]) == 1 and headings[at] else f"column {at + 1}" for at in unused
    }
    ignored = [at for at in unused if wanted.ignores(labels[at]) or wanted.ignores(headings[at] or labels[at])]
    return Table(
        sheet.label,
        {name: columns[at] for name, at in places.items()},
        {name: headings[at] for name, at in places.items()},
        {labels[at]: columns[at] for at in unused if at not in ignored},
        Places([(f"{sheet.label}, {sheet.unit}", sheet.lines)]),
        tuple(labels[at] for at in ignored),
        sheet.decimal,
        sheet.in_order,
        sheet.hides_errors,
    )


def _tidied(table: Table) -> Iterator[Table]:
    """Drop empty rows, comments and the foot, and begin a new table at each repeated header."""
    import pyarrow as pa
    import pyarrow.compute as pc

    key, cells = next(iter(table.columns.items()))
    if pa.types.is_string(cells.type):
        own = column_key(table.headings[key])
        odd = [one for one in cells.unique().to_pylist() if not one or one[0] == "#" or column_key(one) in ("", own)]
        suspects = np.flatnonzero(pc.is_in(cells, pa.array(odd, pa.string())).to_numpy()) if odd else np.zeros(0, int)
    else:
        suspects = np.flatnonzero(cells.is_null(nan_is_null=True).to_numpy())
    texts = _texts(table, suspects)
    filled = sum(column != "" for column in texts.values())
    comments = sum(np.char.startswith(column, "#") for column in texts.values()) * (filled == 1) > 0
    for column in texts.values():  # An error such as #N/A is no comment.
        comments &= ~np.isin(column, list(filter(SHEET_ERROR.fullmatch, set(column))))
    headers = suspects[np.all([np.char.lower(texts[name]) == one.lower() for name, one in table.headings.items()], 0)]
    dropped = np.r_[suspects[(filled == 0) | comments], headers]
    rows = np.delete(np.arange(len(table)), dropped) if len(dropped) else range(len(table))
    end = len(rows)
    while end > 1 and _is_foot(table, rows[end - 1]):
        end -= 1
    if end == len(table):
        yield table
    else:
        kept = np.asarray(rows[:end], dtype=np.int64)
        yield from map(table.take, np.split(kept, kept.searchsorted(headers)))


def _texts(table: Table, rows: Ints) -> dict[str, Any]:
    """Give some rows of every column as stripped text."""
    columns = {**{f"other {name}": cells for name, cells in table.others.items()}, **table.columns}
    if not len(rows):
        return dict.fromkeys(columns, np.zeros(0, dtype=str))
    texts = {name: as_text(cells.take(rows)).to_pylist() for name, cells in columns.items()}
    return {name: np.array([text[:100].strip(" \t\x1a\u00a0") for text in own]) for name, own in texts.items()}


def _is_foot(table: Table, row: int) -> bool:
    """Say whether a last row has fewer than the two names that a step needs. Dropping it only shortens the table."""

    def cell(name: str) -> str:
        return as_text(table.columns[name][row : row + 1])[0].as_py()

    names = [part for name in (*JOINED, "episode", "terminated", "done") for part in table.parts(name)]
    filled = {name: text for name in names if (text := cell(name).strip())}
    if "step" in table.columns and set(filled) - {"episode"} and cell("step"):
        return False
    return len(names) > 1 and len(filled) <= 1 and not any(map(SHEET_ERROR.fullmatch, filled.values()))
