"""The version of the files that we store."""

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
