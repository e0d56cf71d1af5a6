"""Names are text. This is how they are taken in, matched after a spreadsheet, and kept from being formulas."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.portable.spelling import by_plain, composed, plain, split_outside_brackets, written

MAX_NAME_CHARACTERS = 1000  # A longer cell is a misread file, not a name.
FLOATED_INTEGER = re.compile(r"(-?\d+)[.,]0+")
PLAIN_NUMBER = re.compile(r"-?\d+([.,]\d+)?")
_SCIENTIFIC = re.compile(r"-?\d(?:[.,](\d+))?E\+(\d\d)")
_FORMULA = re.compile(r"'*[=+\-@]")
_FILLERS = re.compile(
    "[\\u034f\\u115f\\u1160\\u180b-\\u180f\\u2800\\u3164\\ufe00-\\ufe0f\\uffa0\\U000e0100-\\U000e01ef]"
)
_UNWRITABLE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")


def as_name(value: object) -> str:
    """`1`, `1.0` and `"1"` are one name, and `"01"` is another."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    elif isinstance(value, tuple) and value:
        value = written(value)
    if isinstance(value, bool) or not isinstance(value, str | int | float) or value != value:
        raise InputError(f"{value!r:.60} is not a name. Give text or a whole number.")
    name = str(value).strip()
    if not name:
        raise InputError("a name is empty. Fill it in.")
    if len(name) > MAX_NAME_CHARACTERS or _UNWRITABLE.search(name):
        raise InputError(
            f"the name {name!r:.60} has a control character or over {MAX_NAME_CHARACTERS} characters. Rename it."
        )
    return name


def are_names(texts: Collection[str]) -> bool:
    """Whether `as_name` would leave each as it is. For long columns."""
    lengths = set(map(len, texts))
    if 0 in lengths or max(lengths, default=0) > MAX_NAME_CHARACTERS:
        return False
    whole = "".join(texts)
    return not _UNWRITABLE.search(whole) and sum(map(len, map(str.strip, texts))) == len(whole)


def split_names(items: Iterable[str], known: Collection[str] = ()) -> list[str]:
    """The names in items such as `a,b` or `a | b`. An item that is itself a known name stays whole."""
    parts = (part for item in items for part in ([item] if item in known else split_outside_brackets(item, ",|")))
    return [as_name(part) for part in parts]


def escape_formula(text: str) -> str:
    """Text that a spreadsheet will not run. A plain negative number is harmless, and stays as it is."""
    return "'" + text if _FORMULA.match(text) and not PLAIN_NUMBER.fullmatch(text) else text


def unescape_formula(text: str) -> str:
    return text[1:] if text.startswith("'") and escape_formula(text[1:]) == text else text


def visible(name: str) -> str:
    """The name as it looks: accents composed, spaces plain, and without characters that take no room."""
    if name.isascii():
        return name
    kept = (letter for letter in _FILLERS.sub("", name) if unicodedata.category(letter) != "Cf")
    return unicodedata.normalize("NFC", re.sub(r"\s", " ", "".join(kept))).strip()


def _as_number(name: str) -> float | None:
    return float(name.replace(",", ".")) if PLAIN_NUMBER.fullmatch(name) else None


class Vocabulary:
    """Declared names, and the other spellings that can only mean one of them."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = set(names)
        self._accented = {composed(name): name for name in self.names if not name.isascii()}

    @cached_property
    def _by_look(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self.names:
            found.setdefault(visible(name), []).append(name)
        return found

    def match(self, name: str) -> str:
        """The declared name that this stands for, or else the name as it is."""
        if name in self.names:
            return name
        if re.sub(r"[.,](?=\d{3}$)", "", name) in self.names and PLAIN_NUMBER.fullmatch(name):
            return name  # `1,000` may be the declared 1000, so it is not taken for 1.
        if (floated := FLOATED_INTEGER.fullmatch(name)) and floated[1] in self.names:
            return floated[1]
        if (powered := _SCIENTIFIC.fullmatch(name)) and len(powered[1] or "") >= int(powered[2]):
            whole = f"{float(name.replace(',', '.')):.15g}"  # It shows every digit, so none was rounded away.
            return whole if whole in self.names else name
        if PLAIN_NUMBER.fullmatch(name) and (pointed := name.replace(",", ".")) in self.names:
            return pointed
        if composed(name) in self._accented:
            return self._accented[composed(name)]
        alike = self._by_look.get(visible(name), [])
        return alike[0] if len(alike) == 1 else self._by_plain.get(composed(plain(name)), name)

    @cached_property
    def _by_plain(self) -> dict[str, str]:
        return by_plain(self.names)


def undeclared_spellings(columns: Iterable[Collection[str]], declared: Vocabulary) -> dict[str, str]:
    """What each name in some CSV columns stands for, where the table itself declares most of them."""
    columns = [{name: declared.match(name) for name in column} for column in columns]
    spelling = {raw: name for column in columns for raw, name in column.items()}
    looks: dict[str, str] = {}
    for raw in sorted(spelling, key=lambda raw: (len(raw), raw)):  # Of names that look the same, the plainest stays.
        if spelling[raw] not in declared.names:
            spelling[raw] = looks.setdefault(visible(raw), raw)
    first: dict[str, str] = {}
    for raw, name in spelling.items():
        if name not in declared.names and not PLAIN_NUMBER.fullmatch(name) and (usual := plain(name)) != name:
            whole = usual.lstrip("-").isdigit() or usual in spelling
            spelling[raw] = usual if whole else first.setdefault(usual, name)
    numbers = (_as_number(name) for name in spelling.values())
    if any(number is not None and not number.is_integer() for number in numbers):
        return spelling  # Readings such as 0.5, 1.0 and 1.5 are names as they stand.
    for column in columns:
        for raw, name in column.items():
            if name not in declared.names and (floated := FLOATED_INTEGER.fullmatch(name)):
                grouped = re.sub(r"[.,](?=000$)", "", name)
                if floated[1] in column or (grouped != name and (grouped in spelling or grouped in declared.names)):
                    raise InputError(
                        f"{raw!r} may or may not be the name {floated[1]!r} in this table. Spell each name one way."
                    )
                spelling[raw] = floated[1]
    return spelling


def case_twins(names: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield the names that differ from an earlier one only in case, width, a final stop or what cannot be seen."""
    first: dict[str, str] = {}
    for name in names:
        look = name if name.isascii() else unicodedata.normalize("NFKC", visible(name))
        if (other := first.setdefault(look.casefold().removesuffix("."), name)) != name:
            yield other, name
