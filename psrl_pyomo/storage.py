"""Read files however they are packed and encoded, and write each one whole or not at all."""

import csv
import gc
import gzip
import io
import json
import math
import mmap
import os
import re
import tarfile
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import IO, Any, TextIO

from xopen import xopen

from psrl_pyomo.errors import InputError, logger

PathLike = str | Path
Content = bytes | bytearray | mmap.mmap
MAX_FILE_BYTES = 256 * 2**20  # For any file but a table.
BLOCK = 2**20
MAPPED_FROM = 16 * BLOCK
MAX_LINE_BLOCKS = 4  # No row of a table is this long.

CELL_TYPES = {str, int, float}

OTHER_SUFFIXES = (
    *(".pq", ".parq", ".ipc", ".arrows", ".xlsm", ".xlsb", ".orc", ".avro", ".db", ".sqlite", ".h5", ".mat"),
    *(".npy", ".pkl", ".pickle", ".joblib", ".pt", ".pth", ".onnx", ".safetensors", ".py", ".lp", ".mps", ".nl"),
    *(".png", ".jpg", ".jpeg", ".svg", ".pdf", ".tex", ".md"),
)

AS_TABLE = "Load it in Python and pass a DataFrame, or save it as CSV or Parquet."
AS_PROBLEM = "Make a problem of it first, with `psrl import`."
# What a file is, and what to do with it, for when it cannot be read as what was wanted.
BY_SUFFIX = {
    **dict.fromkeys((".yaml", ".yml"), ("YAML", "Write it as JSON or TOML.")),
    **dict.fromkeys((".xml", ".html", ".htm"), ("XML or HTML", AS_TABLE)),
    **dict.fromkeys((".rds", ".rdata", ".rda"), ("an R data file", "Save it as CSV or Parquet.")),
    **dict.fromkeys((".dta", ".sav", ".sas7bdat"), ("a Stata, SPSS or SAS file", AS_TABLE)),
    **dict.fromkeys((".docx", ".doc", ".pptx", ".numbers"), ("an office document", "Save its table as CSV or .xlsx.")),
    **dict.fromkeys(
        (".pddl", ".ppddl", ".rddl"), ("a planning domain in PDDL or RDDL", "Convert it to JANI or PRISM.")
    ),
    ".mdp": ("an MDP in Cassandra's format", "Convert it to a table of transitions."),
    **dict.fromkeys((".pomdp", ".pomdpx"), ("a POMDP", "Only a model whose states are observed can be imported.")),
    ".xes": ("an event log in XES", "Save it as CSV, as `pm4py.read_xes(FILE).to_csv(OUT)` does, and import that."),
    ".onnx": ("a packed ONNX model", "Unpack it."),
    ".modest": ("a Modest model", "Convert it to JANI."),
    **dict.fromkeys((".sm", ".ma"), ("a model in continuous time", "Only an MDP or a DTMC can be imported.")),
    **dict.fromkeys(
        (".lab", ".sta", ".srew", ".trew", ".rew"), ("one part of an explicit model", "Import its .tra file.")
    ),
    **dict.fromkeys(
        (".props", ".pctl", ".prctl"), ("a list of properties", "Import the model, with `goal=` and `unsafe=`.")
    ),
    **dict.fromkeys((".map", ".track"), ("a map", "Import it as grid:FILE.")),
    **dict.fromkeys((".nm", ".pm", ".prism"), ("a model in the PRISM language", AS_PROBLEM)),
    **dict.fromkeys((".tra", ".pexp"), ("an explicit model of PRISM or Storm", AS_PROBLEM)),
    ".jani": ("a JANI model", AS_PROBLEM),
    ".umb": ("a model in the UMB format", AS_PROBLEM),
    ".drn": ("a model in Storm's DRN format", AS_PROBLEM),
}
TABLES = dict.fromkeys(
    (".csv", ".tsv", ".parquet", ".xlsx", ".xls", ".ods", ".feather", ".arrow", ".npz", ".hdf5", ".jsonl", ".ndjson"),
    ("a table", AS_PROBLEM),
)
DOCUMENTS = {".toml": ("TOML, and here a table is needed", AS_TABLE)}

FORMATS = {*BY_SUFFIX, *TABLES, *DOCUMENTS, *OTHER_SUFFIXES, ".json"}
JSON, TEXT_TABLES = (".json",), (".csv", ".tsv", ".txt")

PACKED = re.compile(r"(?i)(\.tar)?\.(gz|gzip|tgz|xz|bz2|zst|zip|7z|lz4|lzma|z)$")
BY_MARK = {
    b"\x93NUMPY": ("a NumPy array", "Load it in Python and use `problem_from_arrays`."),
    b"MATLAB": ("a MATLAB file", "Load it with SciPy and use `problem_from_arrays`."),
    b"7z\xbc\xaf": ("an archive", "Unpack it."),
    b"SQLite format": ("an SQLite database", AS_TABLE),
    **dict.fromkeys((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"), ("a pickle, which can run code", AS_TABLE)),
    b"%PDF": ("a PDF", "Give the table or the model that it shows."),
    **dict.fromkeys((b"\x89PNG", b"\xff\xd8\xff"), ("a picture", "Give the table or the map that it shows, as text.")),
    b"FEA1": ("a Feather file of version 1", AS_TABLE),
    b"ORC": ("an ORC file", AS_TABLE),
    b"Obj\x01": ("an Avro file", AS_TABLE),
}

PLAIN_NUMBER = re.compile(r"-?\d+([.,]\d+)?")
_FORMULA = re.compile(r"'*[=+\-@]")


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put a file or a row in front of the message of any InputError."""
    try:
        yield
    except InputError as error:
        if not isinstance(where, PathLike) or str(error).startswith(str(where)):
            raise
        error.args = (f"{where}: {error}",)  # The same error goes on, so that its type still tells the cause.
        raise


@contextmanager
def open_bytes(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file, unpacking gzip, xz, bzip2 or zstd, and a zip or a tar that holds nothing else."""
    if not isinstance(path, PathLike):
        raise InputError(f"expected a file's path or the object that it holds, not {path!r:.60}.")
    try:
        with xopen(path, "rb", threads=0) as stream:
            yield _only_member(path, stream)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except InputError:
        raise
    except Exception as error:  # Each unpacker has errors of its own.
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}). Give a whole, readable file.") from None


def _only_member(path: PathLike, stream: Any) -> IO[bytes]:
    head = stream.peek(512)
    if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:100]:  # Storm packs its files so.
        tar = tarfile.open(fileobj=stream, mode="r:")  # noqa: SIM115
        members: list[Any] = [tar.extractfile(member) for member in tar if member.isfile()]
    elif head.startswith(b"PK\x03\x04"):
        if not zipfile.is_zipfile(stream):
            raise InputError(f"{path}: this is a workbook or an archive, and it is cut short or damaged.")
        archive = zipfile.ZipFile(stream)
        members = [archive.open(name) for name in archive.namelist() if name[-1] != "/" and "__MACOSX" not in name]
    else:
        return stream
    if len(members) != 1:
        raise InputError(f"{path}: this is a workbook, or an archive of {len(members)} files. Give one plain file.")
    return members[0]


def _content(path: PathLike, limit: int, is_table: bool) -> Content:
    """Read all of a file's bytes. A large plain one is mapped, as copying it is slow."""
    content, unbroken = bytearray(), 0
    with open_bytes(path) as stream:
        size, is_plain = Path(path).stat().st_size, isinstance(getattr(stream, "raw", None), io.FileIO)
        while block := stream.read(BLOCK):
            content += block
            if max(len(content), size) > limit:
                raise InputError(f"{path}: larger than {limit // BLOCK:,} MiB, the limit for it. Use a smaller one.")
            unbroken = 0 if b"\n" in block or b"\r" in block else unbroken + 1
            if is_table and unbroken >= MAX_LINE_BLOCKS:
                raise InputError(f"{path}: it has a line of over {MAX_LINE_BLOCKS} MiB, so it is no table. Check it.")
            if is_plain and MAPPED_FROM < len(content) < size:
                return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    return content


def read_utf8(path: PathLike, table_bytes: int | None = None) -> Content:
    """Read a text file as UTF-8 with no BOM. A table may have `table_bytes`, and no huge line."""
    content = _content(path, table_bytes or MAX_FILE_BYTES, bool(table_bytes))
    encoding = json.detect_encoding(content[:4])
    if encoding == "utf-8" and all(content[at : at + BLOCK].isascii() for at in range(0, len(content), BLOCK)):
        return content
    with suppress(UnicodeError):
        return str(content, encoding).encode()
    with suppress(UnicodeError):
        text = str(content, "cp1252" if encoding == "utf-8" else encoding)
        logger.warning(f"{path}: not UTF-8, so read as Windows-1252.")
        return text.encode()
    raise InputError(f"{path}: not text in an encoding that we know. Save it as UTF-8.")


def open_text(path: PathLike) -> TextIO:
    """Open a text file, with any kind of line end."""
    return io.TextIOWrapper(io.BytesIO(read_utf8(path)), encoding="utf-8")


def read_text(path: PathLike) -> str:
    return open_text(path).read()


@contextmanager
def naming_kind(path: PathLike, others: Mapping[str, tuple[str, str]]) -> Iterator[None]:
    """If reading fails and the file is plainly of another kind, say that instead."""
    try:
        yield
    except InputError:
        if not Path(path).is_file():
            raise
        head, known = first_bytes(path), BY_SUFFIX | dict(others)
        by_mark = (kind for mark, kind in BY_MARK.items() if head.startswith(mark))
        suffix = Path(PACKED.sub("", Path(path).name)).suffix.lower()
        if zipfile.is_zipfile(path) and "_stable_baselines3_version" in zipfile.ZipFile(path).namelist():
            cure = "Load it in a Python file of your own, and name that as FILE.py:NAME."
            raise InputError(f"{path}: this is a Stable-Baselines3 model. {cure}") from None
        if (kind := next(by_mark, known.get(suffix))) is None:
            raise
        raise InputError(f"{path}: this is {kind[0]}. {kind[1]}") from None


def first_bytes(path: PathLike) -> bytes:
    with suppress(OSError), Path(path).open("rb") as file:
        return file.read(16)
    return b""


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
    """Yield a scratch path, which takes the place of `path` once it is written whole."""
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
    """Refuse outputs that would replace an input, each other, or without `overwrite` any file."""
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
    """Put None for each infinity and NaN, which JSON lacks."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: finite(item) for key, item in value.items()}
    return [finite(item) for item in value] if isinstance(value, list | tuple) else value


def write_json(path: PathLike, document: Mapping[str, Any]) -> None:
    """Write JSON with a row on each line, so that it can be read and compared."""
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


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t" if format_suffix(path) == ".tsv" else ",", lineterminator="\n")
    for row in chain([header], rows):
        writer.writerow([_escape_formula(cell) if isinstance(cell, str) else cell for cell in row])
    write_text(path, text.getvalue())


def _escape_formula(text: str) -> str:
    """Quote text that a spreadsheet would run as a formula. A plain negative number is harmless."""
    return "'" + text if _FORMULA.match(text) and not PLAIN_NUMBER.fullmatch(text) else text


def unescape_formula(text: str) -> str:
    return text[1:] if text.startswith("'") and _escape_formula(text[1:]) == text else text


def format_suffix(path: PathLike) -> str:
    """Give a path's suffix in lower case, ignoring `.gz`."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def require_format(path: PathLike | None, what: str, suffixes: Collection[str] = JSON) -> None:
    """Refuse an output whose suffix names another format. One that names none, such as `.v2`, passes."""
    if path is None:
        return
    suffix = format_suffix(path)
    if suffix not in suffixes and (suffix in FORMATS or suffix == ".tar" or PACKED.fullmatch(suffix)):
        raise InputError(
            f"{path}: {what} cannot be written as {suffix}. End the name with {' or '.join(suffixes)}, and with .gz "
            "after that to pack it."
        )


def require_folder(path: PathLike, files: str = "") -> None:
    """Refuse an output folder that is named like a file. `files` says which files could be asked for."""
    suffix = Path(path).suffix.lower()
    if (suffix in FORMATS or PACKED.fullmatch(suffix)) and not Path(path).is_dir():
        raise InputError(f"{path}: this output is a folder, and not a {suffix} file. Leave the suffix out{files}.")


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause Python's cycle collector, which among millions of live objects takes most of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def release_freed() -> None:
    """Hand freed pages back to the system, or the small pieces of a long log stay resident beside their joined copy."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    pa.system_memory_pool().release_unused()
