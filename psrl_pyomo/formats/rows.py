"""The tables inside problems and policies: rows in the document itself, or in a CSV file that it names."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.names import Vocabulary, as_name
from psrl_pyomo.fileio.numbers import parse_number
from psrl_pyomo.fileio.tables import read_rows
from psrl_pyomo.fileio.text import located
from psrl_pyomo.mdp.space import Floats, Ints, Space


@dataclass(frozen=True)
class Rows:
    """Columns of names, a column of numbers, and a way to say where a row came from."""

    names: dict[str, list[str]]
    numbers: Floats
    where: Callable[[int], str]
    from_csv: bool = False

    def select(self, kept: Sequence[int]) -> "Rows":
        names = {heading: [column[row] for row in kept] for heading, column in self.names.items()}
        numbers = self.numbers[list(kept)] if len(self.numbers) else self.numbers
        return replace(self, names=names, numbers=numbers, where=lambda row: self.where(kept[row]))

    def pairs(self, space: Space) -> Ints:
        keys = list(zip(self.names["state"], self.names["action"], strict=True))
        found = list(map(space.pair_index.get, keys))
        if None in found:
            states, actions = Vocabulary(space.states), Vocabulary(space.pair_action)
            for row, (state, action) in enumerate(keys):
                if found[row] is None:
                    with located(self.where(row)):
                        found[row] = space.pair(states.match(state), actions.match(action))
        return np.array(found, dtype=np.int64)

    def targets(self, space: Space) -> Ints:
        found = list(map(space.state_index.get, self.names["next_state"]))
        if None in found:
            states = Vocabulary(space.states)
            for row, state in enumerate(self.names["next_state"]):
                if found[row] is None:
                    with located(self.where(row)):
                        found[row] = space.state(states.match(state))
        return np.array(found, dtype=np.int64)

    def refuse_repeats(self, keys: Ints) -> None:
        order = np.argsort(keys, kind="stable")
        if len(again := order[1:][keys[order][1:] == keys[order][:-1]]):
            row = int(again.min())
            listed = tuple(column[row] for column in self.names.values())
            raise InputError(f"{self.where(row)}: {listed} is listed twice. Keep one row for it.")


def csv_rows(path: Path, names: Sequence[str], number: str | None, optional: Sequence[str] = ()) -> Rows:
    columns, numbers, lines = read_rows(path, names, number, optional)
    return Rows(columns, numbers, lambda row: f"{path}, line {lines[row]}", from_csv=True)


def table_rows(key: str, value: Any, names: Sequence[str], number: str | None, folder: Path | None) -> Rows:
    """The table under a document's key. A path is taken from `folder`, and refused if there is none."""
    if isinstance(value, str) and folder is not None:
        return csv_rows(folder / value.replace("\\", "/"), names, number)
    shape = f"[{', '.join([*names, *([number] if number else [])])}]"
    if not isinstance(value, list | tuple):
        raise InputError(f"`{key}` must be a list of rows {shape}. Correct it.")

    def where(row: int) -> str:
        return f"`{key}` row {row + 1}"

    width = len(names) + bool(number)
    for row, cells in enumerate(value):
        if not isinstance(cells, list | tuple) or len(cells) != width:
            raise InputError(f"{where(row)}: {cells!r:.80} is not of the form {shape}. Correct it.")
    columns = list(zip(*value, strict=True)) or [()] * width
    named = {heading: _convert(columns[at], as_name, where) for at, heading in enumerate(names)}

    def described(row: int) -> str:
        return f"{where(row)} {tuple(column[row] for column in named.values())}"

    numbers = _convert(columns[-1], parse_number, described) if number else []
    return Rows(named, np.array(numbers, dtype=float), where)


def _convert(cells: Sequence[Any], convert: Callable[[Any], Any], where: Callable[[int], str]) -> list[Any]:
    try:
        if set(map(type, cells)) <= {str, int, float}:  # Long columns repeat themselves: convert each once.
            converted = {cell: convert(cell) for cell in set(cells)}
            return list(map(converted.__getitem__, cells))
    except InputError:
        pass
    results = []
    for row, cell in enumerate(cells):
        with located(where(row)):
            results.append(convert(cell))
    return results
