"""Parquet files and folders of them, and Arrow's own files and streams."""

import filecmp
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.fileio.chunks import Chunk
from psrl_pyomo.fileio.headers import Wanted
from psrl_pyomo.fileio.kinds import first_bytes
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.fileio.typed_tables import BATCH_ROWS, MAX_COLUMN_BYTES, TOO_LONG, batch_chunks, typed_layout

PARQUET, ARROW_FILE, ARROW_STREAM = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"
MAX_MEAN_CELL_BYTES = 4096
NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
VERSIONED = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


@contextmanager
def _mapped(path: PathLike, kind: str) -> Iterator[Any]:
    import pyarrow as pa

    try:
        with pa.memory_map(str(path)) as raw:
            yield raw
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path}: this {kind} file cannot be read ({error}). Give a whole one.") from None


def arrow_chunks(path: PathLike, wanted: Wanted) -> Iterator[Chunk]:
    import pyarrow as pa

    with _mapped(path, "Arrow") as raw:
        if first_bytes(path).startswith(ARROW_FILE):
            file = pa.ipc.open_file(raw)
            batches = map(file.get_batch, range(file.num_record_batches))
        else:
            file = batches = pa.ipc.open_stream(raw)
        layout = typed_layout(path, file.schema.names, wanted)
        yield from batch_chunks(layout, (batch.select(list(layout.column_at)).columns for batch in batches), 1)


def parquet_chunks(
    path: PathLike, wanted: Wanted, partition: Mapping[str, str] | None = None, in_order: bool = True
) -> Iterator[Chunk]:
    """`partition` has the columns that the folders above it stand for."""
    import pyarrow as pa
    from pyarrow import parquet

    with _mapped(path, "Parquet") as raw:
        file = parquet.ParquetFile(raw)
        stored = file.schema_arrow.names
        constant = {name: value for name, value in (partition or {}).items() if name not in stored}
        layout = typed_layout(path, [*stored, *constant], wanted, in_order)
        names = [layout.headings[at] for at in layout.column_at]
        own = [name for name in names if name in stored]
        file = parquet.ParquetFile(raw, metadata=file.metadata, read_dictionary=_coded_texts(path, file, own))
        batches = (
            [batch[name] if name in stored else pa.repeat(constant[name], len(batch)) for name in names]
            for batch in file.iter_batches(BATCH_ROWS, columns=own or stored[:1])
        )
        yield from batch_chunks(layout, batches, 1)


def _coded_texts(path: PathLike, file: Any, names: list[str]) -> list[str]:
    """The columns of text that are stored by a dictionary. Read so, their cells' size is known before it is needed."""
    coded = {name for name in names if str(file.schema_arrow.field(name).type).endswith(("string", "binary"))}
    for group in map(file.metadata.row_group, range(file.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            if (name := column.path_in_schema) not in names:
                continue
            if column.total_uncompressed_size > max(MAX_COLUMN_BYTES, MAX_MEAN_CELL_BYTES * column.num_values):
                raise InputError(f"{path}, `{name}`: {TOO_LONG}")
            if any(encoding.startswith("DELTA") for encoding in column.encodings):
                coded.discard(name)
    return sorted(coded)


def folder_chunks(folder: PathLike, wanted: Wanted) -> Iterator[Chunk]:
    """As Spark, DuckDB and pandas write it. A subfolder such as "action=fast" gives its files that column."""
    parts = _parts(Path(folder))
    columns: set[str] = set()  # Those of the first chunk.
    for part in parts:
        keys = (name.partition("=") for name in part.relative_to(folder).parts[:-1] if "=" in name)
        partition = {unquote(name): "" if value == NO_PARTITION else unquote(value) for name, _, value in keys}
        for chunk in parquet_chunks(part, wanted, partition, in_order=len(parts) == 1):
            columns = columns or set(chunk.columns)
            if odd := sorted(columns ^ set(chunk.columns)):
                raise InputError(f"{part}: only some parts have the column {listing(odd)}. Give each log by itself.")
            yield chunk


def _parts(folder: Path) -> list[Path]:
    from pyarrow import parquet

    for mark, kind in VERSIONED.items():
        if (folder / mark).exists():
            raise InputError(
                f"{folder}: this is a {kind} table, whose files may hold rows that were since replaced. "
                "Load it in Python and pass a DataFrame."
            )
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    shown = [path for path in files if not any(name[0] in "._" for name in path.relative_to(folder).parts)]
    strays = [path.name for path in shown if not first_bytes(path).startswith(PARQUET)]
    if strays or not shown:
        held = f"it holds {listing(strays, 3)}" if strays else "it is empty"
        raise InputError(
            f"{folder}: a folder is read only if all of its files are Parquet, and {held}. Name each file."
        )
    alike: dict[tuple[Path, int], list[Path]] = {}
    for path in shown:
        others = alike.setdefault((path.parent, path.stat().st_size), [])
        twin = next((other for other in others if filecmp.cmp(path, other, shallow=False)), None)
        with _mapped(path, "Parquet") as raw:
            if twin is not None and parquet.read_metadata(raw).num_rows:
                raise InputError(f"{path}: the same file as {twin}. Its rows would count twice: keep one of them.")
        others.append(path)
    return shown
