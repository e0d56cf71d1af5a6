"""Tables that know their cells' types: pandas, Polars and Arrow objects, and batches from files of Arrow's kinds."""

import uuid
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.chunks import Chunk, Layout, cell_text
from psrl_pyomo.fileio.headers import Wanted, find_header
from psrl_pyomo.fileio.names import MAX_NAME_CHARACTERS

BATCH_ROWS = 2**18
MAX_COLUMN_BYTES = 2**28  # In one batch. A small file can repeat one huge cell in every row.
TOO_LONG = f"its cells are far too long, as a name may have {MAX_NAME_CHARACTERS:,} characters. Check the column."


def is_frame(value: Any) -> bool:
    if _is_pandas(value):
        return hasattr(value, "columns")  # A Series has none.
    return hasattr(value, "__arrow_c_stream__") or _is_polars(value)


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def _is_polars(value: Any) -> bool:
    return hasattr(value, "collect_schema") and hasattr(value, "lazy")


def frame_chunks(frame: Any, label: str, wanted: Wanted) -> Iterator[Chunk]:
    """Only the wanted columns are converted, so the others may hold anything."""
    import pyarrow as pa

    if _is_pandas(frame):
        levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
        frame = frame.reset_index(levels) if levels else frame
        layout = typed_layout(label, list(map(str, frame.columns)), wanted)
        table = pa.table({name: _from_pandas(frame.iloc[:, at]) for at, name in layout.column_at.items()})
        return batch_chunks(layout, (batch.columns for batch in table.to_batches(BATCH_ROWS)), 0)
    if _is_polars(frame):
        layout = typed_layout(label, frame.collect_schema().names(), wanted)
        table = frame.lazy().select([layout.headings[at] for at in layout.column_at]).collect().to_arrow()
        return batch_chunks(layout, (batch.columns for batch in table.to_batches(BATCH_ROWS)), 0)
    reader = pa.RecordBatchReader.from_stream(frame)
    layout = typed_layout(label, reader.schema.names, wanted)
    return batch_chunks(layout, (batch.select(list(layout.column_at)).columns for batch in reader), 0)


def _from_pandas(column: Any) -> Any:
    import pyarrow as pa

    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # Mixed types, or arrays of several dimensions.
        cells = column.tolist()
    if all(isinstance(cell, np.ndarray) and cell.ndim > 1 for cell in cells):
        return pa.array([cell.tolist() for cell in cells])
    texts = ("" if absent else cell_text(cell) for cell, absent in zip(cells, column.isna().tolist(), strict=True))
    return pa.array(texts, pa.string())


def typed_layout(label: object, names: list[str], wanted: Wanted, in_order: bool = True) -> Layout:
    return Layout(label, "row", find_header(label, [(0, "", names)], wanted)[2], wanted, in_order=in_order)


def batch_chunks(layout: Layout, batches: Iterable[list[Any]], first: int) -> Iterator[Chunk]:
    """Each batch has the layout's columns, in its order. Rows in which all of them are empty are left out."""
    for whole in batches:
        for offset in range(0, len(whole[0]), BATCH_ROWS):
            columns = [column.slice(offset, BATCH_ROWS) for column in whole]
            lines: Any = range(first, first + len(columns[0]))
            first = lines.stop
            for at, column in zip(layout.column_at, columns, strict=True):
                if (row := _overlong_row(column)) is not None:
                    raise InputError(f"{layout.label}, row {lines[row]}, `{layout.headings[at]}`: {TOO_LONG}")
            columns = list(map(decoded, columns))
            if all(column.null_count for column in columns):
                filled = [column.is_valid().to_numpy(zero_copy_only=False) for column in columns]
                kept = np.flatnonzero(np.any(filled, axis=0))
                lines, columns = kept + lines.start, [column.take(kept) for column in columns]
            if len(lines):
                yield layout.chunk(lines, dict(zip(layout.column_at.values(), columns, strict=True)))


def _overlong_row(column: Any) -> int | None:
    """The row of the longest cell, if the column would not fit once it is decoded."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if not pa.types.is_dictionary(column.type):
        return None
    values = decoded(column.dictionary)
    if values.type not in (pa.string(), pa.binary()):
        return None
    lengths = pc.binary_length(values).take(column.indices).fill_null(0).to_numpy()
    return int(lengths.argmax()) if lengths.sum(dtype=np.int64) > MAX_COLUMN_BYTES else None


def decoded(column: Any) -> Any:
    """The same values, in a type that Arrow's functions take."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type
    if pa.types.is_dictionary(kind):
        return decoded(column.dictionary).take(column.indices)
    if pa.types.is_run_end_encoded(kind):
        return decoded(pc.run_end_decode(column))
    if isinstance(kind, pa.BaseExtensionType):
        return _from_extension(column)
    if pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        return column.cast(pa.string())
    if pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind):
        return column.cast(pa.binary())
    return pa.nulls(len(column), pa.string()) if pa.types.is_null(kind) else column


def _from_extension(column: Any) -> Any:
    """Intervals, periods and UUIDs are spelled as in a CSV. Any other type is what it stores."""
    import pyarrow as pa

    if column.type.extension_name.startswith("pandas."):
        values = column.to_pandas()
        return pa.array(values.astype(str).tolist(), pa.string(), mask=values.isna().to_numpy())
    if column.type.extension_name == "arrow.uuid":
        texts = [None if value is None else str(uuid.UUID(bytes=value)) for value in column.storage.to_pylist()]
        return pa.array(texts, pa.string())
    return decoded(column.storage)
