"""The many ways in which Python, NumPy and spreadsheets write one whole number, or one tuple of values."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

_WRAPPED = re.compile(r"(?:np\.|numpy\.)?(?:u?int\d*|float\d*|bool_?|str_|array|tensor)\((.*?)(?:, *dtype=[\w.']+)?\)")
_FLOATED = re.compile(r"\+?(-?(?:0|[1-9]\d*))(?:\.(\d*))?(?:[eE]([+-]?\d{1,2}))?")
_TRUTHS = {"true": "1", "false": "0", "np.true_": "1", "np.false_": "0"}


def written(value: Any) -> str:
    """A value from Python as a name: `3` for 3.0, and `0_1` for (0, 1)."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, tuple | list):
        return "_".join(map(plain_part, map(written, value)))
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def plain(name: str) -> str:
    """The one spelling that all of a name's share. `007`, and a number that lost digits, stay as they are."""
    if wrapped := _WRAPPED.fullmatch(name):
        return plain(wrapped[1].strip("'"))
    if (number := _FLOATED.fullmatch(name)) and len(number[2] or "") >= int(number[3] or 0):
        return str(int(value)) if (value := Decimal(name)) == value.to_integral_value() else name
    if name[:1] + name[-1:] in ("()", "[]") and (inside := name[1:-1].strip()):
        parts = split_outside_brackets(inside, ",")
        parts = split_outside_brackets(inside, " ") if len(parts) == 1 else parts
        return "_".join(plain_part(part.strip().strip("'\"")) for part in parts if part.strip())
    return name


def composed(name: str) -> str:
    """With each accent in one character, where Unicode has one."""
    return unicodedata.normalize("NFC", name)


def plain_part(name: str) -> str:
    return _TRUTHS.get(name.casefold()) or plain(name)


def split_outside_brackets(text: str, marks: str) -> list[str]:
    parts, depth = [""], 0
    for letter in text:
        depth = max(depth + (letter in "([") - (letter in ")]"), 0)
        if letter in marks and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return parts


def by_plain(names: Iterable[str]) -> dict[str, str]:
    """Each name under its plain spelling, unless another has the same."""
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault(composed(plain(name)), []).append(name)
    return {spelling: alike[0] for spelling, alike in found.items() if len(alike) == 1}
