"""The states of a log that `--goal` or `--unsafe` means: by their names, or by expressions over their columns."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import compress, product

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.fileio.names import Vocabulary, split_names
from psrl_pyomo.fileio.numbers import decimal_mark, parse_number
from psrl_pyomo.importers.labels import states_satisfying
from psrl_pyomo.portable.readings import Readings, bin_names


class StatePicks:
    """`named` has the states that are given by name, and `expressions` the rest of the items."""

    def __init__(self, readings: Readings, items: Sequence[str], states: Sequence[str]) -> None:
        self._readings, self._headings = readings, readings.headings("state")
        of_columns = bool(readings.bins) or len(self._headings) > 1
        # With one plain column, `x=0` may be a state's name.
        comparing = (
            "[<>=]" if of_columns else rf"{_mention(self._headings[0])}\s*[<>=!]|[<>=]\s*{_mention(self._headings[0])}"
        )
        known = Vocabulary(states)
        self.expressions = [item for item in items if item not in known.names and re.search(comparing, item)]
        self.named = split_names([item for item in items if item not in self.expressions], known.names)
        if len(self._headings) > 1:
            self.named = list(map(known.match, self.named))
        for heading, expression in product(self._headings, self.expressions):
            if (edges := readings.edges(heading)) is not None:
                _require_edges(heading, edges, expression)

    def names(self, judged: Mapping[str, tuple[str, ...]], unseen: bool = False) -> list[str]:
        """List the states that are picked. `judged` has the cells of those that no list names outright.

        With `unseen`, an expression that picks none becomes a state itself.
        """
        found = list(self.named)
        width = min(map(len, judged.values()), default=0)  # A last `next_state` may lack some of the columns.
        for expression in self.expressions:
            if lacked := [one for one in self._headings[width:] if judged and re.search(_mention(one), expression)]:
                short = listing(name for name, parts in judged.items() if len(parts) == width)
                raise InputError(
                    f"the state {short} has no {lacked[0]!r}, so {expression!r} cannot judge it. Give `next_state` "
                    "that column too, or name the state itself in `unsafe=` or `goal=`."
                )
            columns = {one: self._values(at, judged, expression) for at, one in enumerate(self._headings[:width])}
            picked = list(compress(judged, states_satisfying(expression, columns, len(judged), numbered=False)))
            if not picked and not unseen:
                raise InputError(
                    f"no state of the log satisfies {expression!r}. It has {listing(judged, 4)}. Correct it. Only if "
                    'it is an accident that never happened, give `assume="unseen"`.'
                )
            found += picked or [expression]
        return list(dict.fromkeys(found))

    def _values(self, place: int, states: Mapping[str, tuple[str, ...]], expression: str) -> NDArray:
        """Give a column's values: numbers if all are, and else words. A bin stands for its lower edge."""
        heading, cells = self._headings[place], [parts[place] for parts in states.values()]
        if (edges := self._readings.edges(heading)) is not None:
            lowest = dict(zip(bin_names(edges), (-math.inf, *edges), strict=True))
            return np.array([lowest[cell] for cell in cells])
        mark, numbers = decimal_mark(cells), dict[str, float]()
        for cell in dict.fromkeys(cells):
            with suppress(InputError):
                numbers[cell] = parse_number(cell, mark)
        if not (unread := [name for name, cell in zip(states, cells, strict=True) if cell not in numbers]):
            return np.array([numbers[cell] for cell in cells])
        by_word = rf"""{_mention(heading)}\s*[=!]?=\s*(?:["']|[^\W\d])"""
        if len(re.findall(_mention(heading), expression)) > len(re.findall(by_word, expression)):
            raise InputError(
                f"a reading of {heading!r} is {states[unread[0]][place]!r}, which is not a finite number, so "
                f"{expression!r} cannot judge it. Correct it, or name {listing(unread)} in `unsafe=` or `goal=`. If "
                f'the column holds labels, compare it with one in quotes, as in {heading}="1".'
            )
        return np.array(cells)


def _mention(heading: str) -> str:
    """Give a pattern for the heading as a whole word, in quotes or not."""
    return rf'(?<![\w.])"?{re.escape(heading)}"?(?![\w.])'


def _require_edges(heading: str, edges: Sequence[float], expression: str) -> None:
    """Any other test would cut through a bin, and call some unsafe readings safe."""
    test = r"(?:\s*(?:<|>=)\s*(-?[\d.]+(?:[eE][+-]?\d+)?)\s*(?=$|[&|,)]))?"
    for found in re.finditer(_mention(heading) + test, expression):
        alone = re.search(r"(^|[&|,(!])\s*$", expression[: found.start()])
        if not alone or found[1] is None or parse_number(found[1]) not in edges:
            raise InputError(
                f"{expression!r} would cut through a bin of {heading!r}. A bin holds its lower edge, so compare "
                f"with < or >= at an edge, as in {heading}>={edges[-1]:g}."
            )
