"""An output's name may promise a format. It is then written in that format, or refused."""

from collections.abc import Collection
from pathlib import Path

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.kinds import BY_SUFFIX, DOCUMENTS, PACKED, TABLES
from psrl_pyomo.fileio.text import PathLike

OTHERS = (
    *(".pq", ".parq", ".ipc", ".arrows", ".xlsm", ".xlsb", ".orc", ".avro", ".db", ".sqlite", ".h5", ".mat"),
    *(".npy", ".pkl", ".pickle", ".joblib", ".pt", ".pth", ".onnx", ".safetensors", ".py", ".lp", ".mps", ".nl"),
    *(".png", ".jpg", ".jpeg", ".svg", ".pdf", ".tex", ".md"),
)
FORMATS = {*BY_SUFFIX, *TABLES, *DOCUMENTS, *OTHERS, ".json"}
JSON, TEXT_TABLES = (".json",), (".csv", ".tsv", ".txt")


def format_suffix(path: PathLike) -> str:
    """In lower case, and without `.gz`."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def require_format(path: PathLike | None, what: str, suffixes: Collection[str] = JSON) -> None:
    """A suffix that names no format, such as `.v2`, promises nothing."""
    if path is None:
        return
    suffix = format_suffix(path)
    if suffix not in suffixes and (suffix in FORMATS or suffix == ".tar" or PACKED.fullmatch(suffix)):
        raise InputError(
            f"{path}: {what} cannot be written as {suffix}. End the name with {' or '.join(suffixes)}, and with .gz "
            "after that to pack it."
        )


def require_folder(path: PathLike, files: str = "") -> None:
    """`files` says which single files could be asked for instead."""
    suffix = Path(path).suffix.lower()
    if (suffix in FORMATS or PACKED.fullmatch(suffix)) and not Path(path).is_dir():
        raise InputError(f"{path}: this output is a folder, and not a {suffix} file. Leave the suffix out{files}.")
