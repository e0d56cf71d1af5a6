"""Names such as level=3&month=2, taken apart."""

import re
from collections.abc import Sequence

Value = int | float | str | None
PART = re.compile(r"\s*([^=&]*[^=&\s])\s*=\s*([^&]*?)\s*")
WHOLE, DECIMAL = re.compile(r"0|-?[1-9]\d*"), re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?")


def name_parts(names: Sequence[str]) -> dict[str, list[Value]]:
    """By part, its value in each name: None where a name lacks it, and numbers if all of its values are."""
    parts = list(map(_parts, names))
    keys = dict.fromkeys(key for found in parts for key in found)
    return {key: _typed([found.get(key) for found in parts]) for key in keys}


def _parts(name: str) -> dict[str, str]:
    found = [PART.fullmatch(text) for text in name.split("&")]
    parts = {part[1]: part[2] for part in found if part}
    return parts if len(parts) == len(found) else {}


def _typed(texts: list[str | None]) -> list[Value]:
    given = {text for text in texts if text is not None}
    for pattern, kind in ((WHOLE, int), (DECIMAL, float)):
        if all(map(pattern.fullmatch, given)) and len(set(map(kind, given))) == len(given):
            return [None if text is None else kind(text) for text in texts]
    return list(texts)
