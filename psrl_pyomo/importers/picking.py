"""The states of a log that `--goal` or `--unsafe` means: by their names, or by expressions over their columns."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import compress, product

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.fileio.names import Vocabulary, split_names
from psrl_pyomo.fileio.numbers import decimal_mark, parse_number
from psrl_pyomo.fileio.text import located
from psrl_pyomo.importers.labels import states_satisfying, variable_values
from psrl_pyomo.logs.naming import UNREAD
from psrl_pyomo.numerics.arrays import Mask
from psrl_pyomo.portable.readings import Readings, bin_names

MISSING = UNREAD - {"inf", "-inf"}


class StatePicks:
    def __init__(self, readings: Readings, items: Sequence[str]) -> None:
        self._readings, self._headings = readings, readings.headings("state")
        of_columns = bool(readings.bins) or len(self._headings) > 1
        # With one plain column, `x=0` may be a state's name.
        comparing = "[<>=]" if of_columns else rf"(?<![\w.]){re.escape(self._headings[0])}\"?\s*[<>]"
        self.expressions = [item for item in items if re.search(comparing, item)]
        self._items = [item for item in items if not re.search(comparing, item)]
        for heading, expression in product(self._headings, self.expressions):
            if (edges := readings.edges(heading)) is not None:
                _require_edges(heading, edges, expression)

    def names(self, names: list[str], parts: list[tuple[str, ...]]) -> list[str]:
        found = split_names(self._items, set(names))
        known = Vocabulary(names)
        found = [known.match(name) if len(self._headings) > 1 else name for name in found]
        for expression in self.expressions:
            if not (picked := list(compress(names, self._satisfying(expression, parts)))):
                raise InputError(f"no state of the log satisfies {expression!r}. It has {listing(names, 4)}.")
            found += picked
        return list(dict.fromkeys(found))

    def mask(self, names: list[str], parts: list[tuple[str, ...]]) -> Mask:
        given = Vocabulary(split_names(self._items, set(names)))
        named = np.array([bool(given.names) and given.match(name) in given.names for name in names])
        return np.any([named, *(self._satisfying(expression, parts) for expression in self.expressions)], axis=0)

    def _satisfying(self, expression: str, parts: list[tuple[str, ...]]) -> Mask:
        """A bin stands for its lower edge. A state that is one word, such as a goal's name, satisfies none."""
        whole, known = np.array([len(one) == len(self._headings) for one in parts]), {}
        for at, heading in enumerate(self._headings):
            cells = [one[at] for one in compress(parts, whole)]
            if (edges := self._readings.edges(heading)) is None:
                known[heading] = _values(heading, cells, expression)
            else:
                lowest = dict(zip(bin_names(edges), (-math.inf, *edges), strict=True))
                known[heading] = np.array([lowest.get(cell, math.nan) for cell in cells])
        whole[whole] = states_satisfying(expression, known, int(whole.sum()), numbered=False)
        return whole

    def require_readings(self, parts: Iterable[tuple[str, ...]]) -> None:
        """A reading that is missing may be an unsafe one."""
        for one in parts:
            for heading, cell in zip(self._headings, one, strict=False):
                if cell.casefold() in MISSING and any(_is_ordered(heading, text) for text in self.expressions):
                    raise InputError(
                        f"a reading of {heading!r} is {cell!r}, so {self.expressions[0]!r} cannot judge it. Fill it "
                        "in, or give it a word that you name as unsafe."
                    )


def _mention(heading: str) -> str:
    """A pattern for the heading as a whole word, in quotes or not."""
    return rf'(?<![\w.])"?{re.escape(heading)}"?(?![\w.])'


def _is_ordered(heading: str, expression: str) -> bool:
    """Whether the column has any part in asking what is above or below what."""
    tests = re.split(r"[&|,]", expression)
    return any(re.search("[<>]", test) and re.search(_mention(heading), test) for test in tests)


def _meets_a_number(heading: str, expression: str) -> bool:
    """Whether the expression asks if the column is above or below a number."""
    name = _mention(heading)
    return re.search(rf"{name}\s*[<>]=?\s*-?[\d.]|[\d.]\s*[<>]=?\s*{name}", expression) is not None


def _values(heading: str, cells: list[str], expression: str) -> NDArray:
    """Readings may have decimal commas. A word among them, such as a goal's name, satisfies no comparison."""
    values = variable_values(cells)
    if values.dtype.kind != "U" or not _meets_a_number(heading, expression):
        return values
    mark = decimal_mark(cells)
    with located(f"the readings of {heading!r}"):
        return np.array([parse_number(cell, mark) if re.search(r"\d", cell) else math.nan for cell in cells])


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
