"""The version of the files that we store.

All formats are at version 1. A JSON file has it under `format`, and a CSV that we write in a `format` column. The
policy table keeps to its own columns, for controllers. Nothing uses pickle. An output whose suffix names a format is
written in it, or refused. One that names none, such as `.txt`, gets the usual format.
"""

from collections.abc import Mapping
from typing import Any

from psrl_pyomo.errors import InputError

FORMAT = 1


class FormatVersionError(InputError):
    """The file is whole, but of a format that this release does not read."""


def require_known_version(document: Mapping[str, Any]) -> None:
    version = document.get("format", FORMAT)
    if version not in (FORMAT, str(FORMAT)):
        raise FormatVersionError(
            f"`format` is {version!r}, and this version of psrl-pyomo reads format {FORMAT}. "
            "Upgrade psrl-pyomo, or correct the key."
        )
