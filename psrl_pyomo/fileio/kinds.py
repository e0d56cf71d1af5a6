"""Telling what a file is, so that one of the wrong kind is refused by name."""

import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.text import PathLike

AS_TABLE = "Load it in Python and pass a DataFrame, or save it as CSV or Parquet."
AS_PROBLEM = "Make a problem of it first, with `psrl import`."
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
