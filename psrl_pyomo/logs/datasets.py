"""Read the tables that programs store with types: frames, Parquet, Arrow, JSON Lines and the arrays of offline RL."""

import json
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.logs.cells import Sheet, cell_text, max_table_bytes
from psrl_pyomo.logs.csv_and_workbooks import ZIPPED
from psrl_pyomo.logs.headings import AT_RESET
from psrl_pyomo.mdp.names import MAX_NAME_CHARACTERS
from psrl_pyomo.storage import BLOCK, Content, PathLike, first_bytes

PARQUET, ARROW_FILE, ARROW_STREAM, HDF5 = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff", b"\x89HDF"
MAX_REPEATED_BYTES = 2**28  # A small file can repeat one huge cell in every row.
MAX_WIDTH = 1000  # Of a vector whose parts are columns.
VERSIONED = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}
BY_STATE = ("observations", "infos")  # Minari has these at the start of an episode too.


def is_frame(value: Any) -> bool:
    if hasattr(value, "iloc"):
        return hasattr(value, "columns")  # A Series has none.
    return hasattr(value, "__arrow_c_stream__") or hasattr(value, "collect_schema")


def table_label(source: Any) -> str:
    return str(source) if isinstance(source, PathLike) else f"the {type(source).__name__}"


def read_frame(frame: Any, label: str) -> Sheet:
    import pyarrow as pa

    if hasattr(frame, "iloc"):
        levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
        frame = frame.reset_index(levels) if levels else frame
        frame = pa.table([_from_pandas(cells) for _, cells in frame.items()], list(map(str, frame.columns)))
    elif hasattr(frame, "collect_schema"):
        frame = frame.lazy().collect().to_arrow()
    return _sheet(label, pa.table(frame), first=0)


def _from_pandas(column: Any) -> Any:
    import pyarrow as pa

    with suppress(pa.ArrowException, TypeError, OverflowError):
        return pa.array(column, from_pandas=True)
    cells = column.tolist()  # Mixed types, or arrays of several dimensions.
    if all(isinstance(cell, np.ndarray) and cell.ndim > 1 for cell in cells):
        return pa.array([cell.tolist() for cell in cells])
    texts = ("" if absent else cell_text(cell) for cell, absent in zip(cells, column.isna().tolist(), strict=True))
    return pa.array(texts, pa.string())


def read_parquet(path: PathLike) -> Sheet:
    from pyarrow import parquet

    with _reading(path, "Parquet"):
        about = parquet.read_metadata(path)
        groups = list(map(about.row_group, range(about.num_row_groups)))
        _require_room(path, max(sum(group.total_byte_size for group in groups), 4 * about.num_rows * about.num_columns))
        chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
        # Read by its dictionary, a text's size is known before it is copied into each row.
        coded = {one.path_in_schema for one in chunks if one.physical_type == "BYTE_ARRAY" and one.has_dictionary_page}
        coded -= {one.path_in_schema for one in chunks if "DELTA" in "".join(one.encodings)}
        return _sheet(path, parquet.ParquetFile(path, read_dictionary=coded & set(about.schema.names)).read())


def read_arrow(path: PathLike) -> Sheet:
    import pyarrow as pa

    with _reading(path, "Arrow"), pa.OSFile(str(path)) as file:
        table = (pa.ipc.open_file if first_bytes(path).startswith(ARROW_FILE) else pa.ipc.open_stream)(file).read_all()
        if "id" not in (about := _minari_metadata(Path(path).parent)):
            return _sheet(path, table)
        while any(pa.types.is_struct(kind) for kind in table.schema.types):
            table = table.flatten()
        return _sheet(path, _minari_steps(about["id"], dict(zip(table.column_names, table.columns, strict=True))))


def read_folder(folder: Path) -> list[Sheet]:
    """Read a Minari data set, or Parquet as Spark, DuckDB and pandas write it."""
    import pyarrow as pa
    from pyarrow import dataset

    for data in (folder, folder / "data"):
        if "total_episodes" in _minari_metadata(data):
            if (data / "main_data.hdf5").is_file():
                return [read_hdf5(data / "main_data.hdf5")]
            episodes = sorted(data.glob("*/*.arrow"), key=lambda path: (len(path.parent.name), path))
            return list(map(read_arrow, episodes))
    for mark, kind in VERSIONED.items():
        if (folder / mark).exists():
            raise InputError(
                f"{folder}: this is a {kind} table, whose files may hold rows that were since replaced. "
                "Load it in Python and pass a DataFrame."
            )
    with _reading(folder, "a folder of Parquet files"):
        keys = dataset.dataset(folder, partitioning="hive").partitioning.schema.names
        schema = pa.schema(dict.fromkeys(keys, pa.string()))  # As text, `07` stays apart from `7`.
        partitioning = dataset.partitioning(schema, flavor="hive")
        files = list(dataset.dataset(folder, schema, partitioning=partitioning).get_fragments())
    sheets = []
    for file in files:
        sheet = read_parquet(file.path)
        for key, value in dataset.get_partition_keys(file.partition_expression).items():
            if key not in sheet.headings:
                sheet.headings.append(key)
                sheet.columns.append(pa.repeat(value or "", len(sheet.lines)))
        sheets.append(replace(sheet, in_order=len(files) == 1))
    if not sheets:
        raise InputError(f"{folder}: this folder is empty. Name a file, or a folder of Parquet files.")
    return sheets


def read_json_lines(path: PathLike, content: Content) -> Sheet:
    import pyarrow as pa
    from pyarrow import json as arrow_json

    with _reading(path, "JSON Lines, with an object on each line"):
        return _sheet(path, arrow_json.read_json(pa.py_buffer(content), arrow_json.ReadOptions(block_size=8 * BLOCK)))


def is_npz(path: PathLike) -> bool:
    with suppress(zipfile.BadZipFile, OSError), zipfile.ZipFile(path) as archive:
        return first_bytes(path).startswith(ZIPPED) and all(name.endswith(".npy") for name in archive.namelist())
    return False


def read_npz(path: PathLike) -> Sheet:
    def load(name: str) -> Any:
        try:
            return arrays[name]
        except ValueError as error:  # Python's objects are pickled, and loading those could run code.
            raise InputError(
                f"{path}: the array {name!r} cannot be read ({error}). Save only numbers and text."
            ) from None

    with _reading(path, "NumPy's arrays"), np.load(path, allow_pickle=False) as arrays:
        _require_room(path, sum(part.file_size for part in arrays.zip.infolist()))
        return _sheet(path, _by_step(path, {name: load(name) for name in arrays}))


def read_hdf5(path: PathLike) -> Sheet:
    """Read D4RL's arrays, or Minari's group for each episode."""
    import h5py
    import pyarrow as pa

    def arrays(group: Any) -> dict[str, Any]:
        names: list[str] = []
        group.visit(names.append)
        found = {name.replace("/", "."): group[name] for name in names if isinstance(group[name], h5py.Dataset)}
        return {name: one for name, one in found.items() if not name.startswith("metadata.")}

    with _reading(path, "HDF5"), h5py.File(path) as file:
        groups = {
            int(name[8:]): arrays(file[name]) for name in file if name.startswith("episode_") and name[8:].isdigit()
        }
        _require_room(path, sum(one.nbytes for group in groups.values() or [arrays(file)] for one in group.values()))
        if not groups:
            return _sheet(path, _by_step(path, {name: one[()] for name, one in arrays(file).items()}))
        episodes = (
            _minari_steps(number, {name: _from_numpy(one[()]) for name, one in groups[number].items()})
            for number in sorted(groups)
        )
        return _sheet(path, pa.concat_tables(episodes, promote_options="permissive"))


def _by_step(path: PathLike, arrays: Mapping[str, Any]) -> Any:
    """Make a table of arrays that each have a row for every step."""
    import pyarrow as pa

    columns = {name: _from_numpy(array) for name, array in arrays.items() if np.ndim(array) and all(array.shape[1:])}
    if len(set(map(len, columns.values()))) != 1:
        sizes = ", ".join(f"{name} has {len(cells):,}" for name, cells in columns.items())
        raise InputError(
            f"{path}: a log's arrays have one row for each step, but {sizes or 'it has none'}. "
            "If they are a model, load them in Python and use `problem_from_arrays`."
        )
    return pa.table(columns)


def _from_numpy(array: Any) -> Any:
    import pyarrow as pa

    width = int(np.prod(array.shape[1:]))
    return pa.array(array.ravel()) if width == 1 else pa.FixedSizeListArray.from_arrays(array.ravel(), width)


def declared_states(source: Any) -> range:
    """Give the numbers that a Minari data set's observations may take, if they are discrete."""
    if not isinstance(source, PathLike):
        return range(0)
    for folder in (Path(source) / "data", Path(source), *Path(source).parents[:2]):
        with suppress(KeyError, TypeError, ValueError):
            if (space := json.loads(_minari_metadata(folder)["observation_space"]))["type"] == "Discrete":
                return range(space["start"], space["start"] + space["n"])
    return range(0)


def _minari_metadata(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        if "total_steps" in (about := json.loads((folder / "metadata.json").read_bytes())):
            return dict(about)
    return {}


def _minari_steps(episode: int, arrays: Mapping[str, Any]) -> Any:
    """Make a row for each step of an episode that has one observation more than steps."""
    import pyarrow as pa

    steps = min(len(cells) for name, cells in arrays.items() if name.startswith("observations")) - 1
    columns = {"episode": pa.array(np.full(steps, episode)), "step": pa.array(np.arange(steps))}
    for name, cells in arrays.items():
        if name.startswith(BY_STATE) and len(cells) > steps:
            columns[f"next_{name}" if name.startswith("observations") else name] = cells[1:]
        columns.setdefault(name, cells[:steps])
        if name.startswith("infos") and len(cells) > steps:
            columns[name + AT_RESET] = cells.take(np.zeros(steps, dtype=int))
    return pa.table(columns)


def parts(cells: Any) -> dict[str, Any]:
    """Split a column of records or of vectors of one length. Any other has no parts."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_struct(cells.type):
        return {field.name: pc.struct_field(cells, [at]) for at, field in enumerate(cells.type)}
    if not hasattr(cells.type, "value_type") or pa.types.is_map(cells.type):
        return {}
    least, most = pc.min_max(pc.list_value_length(cells)).as_py().values()
    if not most or least != most or most > MAX_WIDTH:
        return {}
    return {str(at): pc.list_element(cells, at) for at in range(most)}


def decoded(column: Any) -> Any:
    """Give the same values in a type that Arrow's functions take."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if isinstance(column, pa.ChunkedArray):
        return pa.chunked_array(list(map(decoded, column.chunks)) or [decoded(column.combine_chunks())])
    kind, extension = column.type, getattr(column.type, "extension_name", "")
    if pa.types.is_dictionary(kind):
        return decoded(column.dictionary).take(column.indices)
    if pa.types.is_run_end_encoded(kind):
        return decoded(pc.run_end_decode(column))
    if extension.startswith("pandas."):  # Intervals and periods are spelled as in a CSV.
        values = column.to_pandas()
        return pa.array(values.astype(str).tolist(), pa.string(), mask=values.isna().to_numpy())
    if extension == "arrow.uuid":
        return pa.array([one and str(uuid.UUID(bytes=one)) for one in column.storage.to_pylist()], pa.string())
    if extension:
        return decoded(column.storage)
    if pa.types.is_large_string(kind) or pa.types.is_string_view(kind) or pa.types.is_null(kind):
        return column.cast(pa.string())
    return column.cast(pa.binary()) if pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind) else column


def _sheet(label: object, table: Any, first: int = 1) -> Sheet:
    """Make a sheet of an Arrow table, unless a huge cell is repeated in so many rows that it would fill the memory."""
    import pyarrow.compute as pc

    for heading, cells in zip(table.column_names, table.columns, strict=True):
        for chunk in cells.chunks if hasattr(cells.type, "index_type") else ():
            if str((values := decoded(chunk.dictionary)).type) in ("string", "binary"):
                lengths = pc.binary_length(values).take(chunk.indices).fill_null(0).to_numpy()
                if lengths.max(initial=0) > MAX_NAME_CHARACTERS and lengths.sum(dtype=np.int64) > MAX_REPEATED_BYTES:
                    raise InputError(
                        f"{label}, row {first + lengths.argmax()}, `{heading}`: its cells are far too long, as a name "
                        f"may have {MAX_NAME_CHARACTERS:,} characters. Check the column."
                    )
    return Sheet(str(label), table.column_names, list(map(decoded, table.columns)), range(first, first + len(table)))


@contextmanager
def _reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn a library's errors into one that names the file."""
    import pyarrow as pa

    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: it cannot be read as {kind} ({error}). Give a whole, sound file.") from None


def _require_room(path: PathLike, size: int) -> None:
    if size > max_table_bytes():
        raise InputError(f"{path}: unpacked, it has {size // BLOCK:,} MiB, too much for this machine. Use a part.")
