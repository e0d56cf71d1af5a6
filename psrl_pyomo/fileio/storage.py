"""Writing files so that a crash or a full disk leaves the old one or the new one, never half of either."""

import csv
import gzip
import io
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.names import escape_formula
from psrl_pyomo.fileio.suffixes import format_suffix
from psrl_pyomo.fileio.text import PathLike

CELL_TYPES = {str, int, float}


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn a failure to write into a message."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). Free some space, or choose another place."
        ) from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once it is written whole."""
    path = Path(path)
    refuse_existing(path, overwrite=True)
    scratch = path.with_name(f".{os.getpid()}.part{path.suffix}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def refuse_existing(*paths: PathLike | None, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    named = [Path(path) for path in paths if path is not None]
    read = {Path(path).resolve() for path in inputs}
    if clashes := [path for path in named if path.exists() and path.resolve() in read]:
        raise InputError(f"{clashes[0]}: is also an input, which would be lost. Give the output another name.")
    if len({path.resolve() for path in named}) < len(named):
        raise InputError(f"{named[0]}: named for two outputs. Give each its own name.")
    for path in named:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is a folder or a device. Give the name of an ordinary file.")
        if path.exists() and not overwrite:
            raise InputError(f"{path}: already exists. Choose another name, or pass `overwrite=True`.")


def write_text(path: PathLike, text: str) -> None:
    content = text.encode()
    with replacing(path) as scratch:
        scratch.write_bytes(gzip.compress(content, 6, mtime=0) if str(path).lower().endswith(".gz") else content)


def finite(value: Any) -> Any:
    """The value with null for each infinity and NaN, which JSON lacks."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: finite(item) for key, item in value.items()}
    return [finite(item) for item in value] if isinstance(value, list | tuple) else value


def write_json(path: PathLike, document: Mapping[str, Any]) -> None:
    """JSON with a row on each line, so that it can be read and compared."""
    write_text(path, _layout(document, "") + "\n")


def _layout(value: Any, indent: str) -> str:
    inner = indent + " "
    if isinstance(value, Mapping) and value:
        lines = [f"{inner}{_layout(key, '')}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if (
        isinstance(value, list)
        and set(map(type, value)) == {list}
        and set(map(type, chain.from_iterable(value))) <= CELL_TYPES
    ):
        # One call for a whole table. No line break is inside a cell, so they mark where cells and rows part.
        cells = json.dumps(value, ensure_ascii=False, allow_nan=False, separators=("\n", ":"))[1:-1]
        rows = (part.replace("\n", ", ") for part in cells.split("]\n["))
        return f"[\n{inner}" + f"],\n{inner}[".join(rows) + f"\n{indent}]"
    if isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple | Mapping):
        return "[\n" + ",\n".join(inner + _layout(row, inner) for row in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def csv_text(rows: Iterable[Sequence[Any]], delimiter: str = ",") -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerows([escape_formula(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    return text.getvalue()


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    write_text(path, csv_text(chain([header], rows), "\t" if format_suffix(path) == ".tsv" else ","))
