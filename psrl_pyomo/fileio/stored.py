"""Reading back files that we wrote."""

import csv
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.documents import read_document
from psrl_pyomo.fileio.json_text import checksum
from psrl_pyomo.fileio.text import PathLike, located
from psrl_pyomo.fileio.versions import require_known_version


def read_stored(path: Path) -> dict[str, Any]:
    with located(path):
        document = read_document(path)
        require_known_version(document)
    return document


@contextmanager
def reporting_damage(path: PathLike) -> Iterator[None]:
    """Turn the faults of a file that we wrote, and something else changed, into a message."""
    with located(path):
        try:
            yield
        except (KeyError, TypeError, IndexError, AttributeError, ValueError, ArithmeticError, csv.Error) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"damaged, or not a file of this kind ({type(error).__name__}: {error}). Restore it."
            ) from None


def require_checksum(document: Mapping[str, Any]) -> None:
    """The first files of format 1 have none."""
    if "checksum" in document and document["checksum"] != checksum(document):
        raise InputError("damaged: its content has changed since it was written. Restore it.")
