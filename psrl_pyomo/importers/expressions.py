"""Pick states by expressions over labels, variables and state numbers, such as `finished & !(x=2 | y>=limit+1)`."""

import operator
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError, listing, suggestion
from psrl_pyomo.mdp.portable.readings import composed
from psrl_pyomo.mdp.space import Mask

MAX_NESTING = 100
LEVELS: tuple[dict[str, Callable[[Any, Any], Any]], ...] = (  # From the loosest to the tightest.
    {"=>": lambda given, then: ~given | then},
    {"|": operator.or_, ",": operator.or_},
    {"&": operator.and_},
    {
        "=": operator.eq,
        "==": operator.eq,
        "!=": operator.ne,
        "<": operator.lt,
        "<=": operator.le,
        ">": operator.gt,
        ">=": operator.ge,
    },
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul, "/": operator.truediv},
)
COMPARING = 3  # The levels before this one join truths, and `!` binds just more tightly than they do.
ORDERING = {"<", "<=", ">", ">="}
COMPARING_SIGNS = {sign for level in LEVELS[COMPARING:] for sign in level}
_NUMBER = r"\d+\.?\d*(?:[eE][+-]?\d+)?"
_TOKEN = rf""""[^"]*"|'[^']*'|=>|[!<>=]=|{_NUMBER}(?!\w)|[\w.\u0300-\u036f]+|\S"""


def states_satisfying(
    expression: str,
    variables: Mapping[str, NDArray],
    size: int,
    labels: Mapping[str, Mask] | None = None,
    numbered: bool = True,
) -> Mask:
    """Find the states at which an expression holds. If they are `numbered`, a bare number is that state."""
    return _Parser(expression, variables, size, labels or {}, numbered).whole()


def variable_values(cells: Sequence[str]) -> NDArray:
    """Read a variable's values as truths, as numbers, or else as words."""
    if set(cells) <= {"true", "false"}:
        return np.array(cells) == "true"
    with suppress(ValueError):
        return np.array(cells, dtype=float)
    return np.array(cells)


class _Parser:
    """Evaluates an expression at all states at once, by recursive descent through `LEVELS`."""

    def __init__(
        self, expression: str, variables: Mapping[str, NDArray], size: int, labels: Mapping[str, Mask], numbered: bool
    ) -> None:
        self._expression = expression
        self._variables = variables
        self._labels = labels
        self._known = {**variables, **labels}
        self._size = size
        self._numbered = numbered
        self._takes_numbers = numbered  # Whether a bare number is a state at this point.
        odd = sorted((name for name in self._known if not re.fullmatch(r"[\w.]*", name)), key=len, reverse=True)
        pattern = "".join(rf"{re.escape(name)}(?![\w.])|" for name in odd) + _TOKEN
        self._tokens = ["", *reversed(re.findall(pattern, expression))]  # A stack, with "" for the end.
        self._taken = ""

    def _pop(self) -> str:
        self._taken = self._tokens.pop()
        return self._taken

    def _fault(self, expected: str) -> InputError:
        found = repr(self._tokens[-1]) if self._tokens[-1] else "the end"
        cure = "Use labels, comparisons such as x>=2, &, | and !."
        return InputError(f"in {self._expression[:80]!r}, expected {expected} but found {found}. {cure}")

    def _take(self, token: str) -> bool:
        if self._tokens[-1] != token:
            return False
        self._pop()
        return True

    def whole(self) -> Mask:
        value = self._joined(0, 0)
        if self._tokens[-1]:
            raise self._fault("&, | or the end")
        return np.broadcast_to(self._truth(value), self._size).copy()

    def _truth(self, value: Any) -> Any:
        if np.asarray(value).dtype == bool:
            return np.asarray(value)
        if self._takes_numbers and np.ndim(value) == 0 and value in range(self._size):
            return np.arange(self._size) == value
        raise InputError(
            f"in {self._expression[:80]!r}, a part is neither true nor false. Compare each value, as in x=2 | x=4."
        )

    def _joined(self, level: int, depth: int) -> Any:
        if depth > MAX_NESTING:
            raise InputError(f"the expression is nested more than {MAX_NESTING} deep. Simplify it.")
        if level == COMPARING and self._take("!"):
            return ~self._truth(self._joined(level, depth + 1))
        if level == len(LEVELS):
            return self._atom(depth)
        if level == COMPARING:
            return self._comparison(depth)
        value = self._joined(level + 1, depth)
        while (act := LEVELS[level].get(self._tokens[-1])) is not None:
            self._pop()
            if level < COMPARING:
                value = self._applied(act, self._truth(value), self._truth(self._joined(level + 1, depth)))
            else:
                value = self._applied(act, value, self._joined(level + 1, depth))
        return value

    def _comparison(self, depth: int) -> Any:
        """Read a chain such as `0 < x < 5`, which compares each with the next, as in Python."""
        value, between = self._joined(COMPARING + 1, depth), None
        while (sign := self._tokens[-1]) in LEVELS[COMPARING]:
            self._pop()
            self._takes_numbers = False  # The 4 of `x=2,4` is meant as a value, and not as a state's number.
            words = np.asarray(value).dtype.kind == "U"
            other = self._word(value, sign) if words else self._joined(COMPARING + 1, depth)
            if between is not None and np.asarray(other).dtype != bool:
                value = value & self._applied(LEVELS[COMPARING][sign], between, other)
            else:
                value = self._applied(LEVELS[COMPARING][sign], value, other)
            between = other
        return value

    def _applied(self, act: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
        try:
            return act(left, right)
        except TypeError:
            raise InputError(f"in {self._expression[:80]!r}, a number meets a word. Correct it.") from None

    def _word(self, values: NDArray, sign: str) -> str:
        """Read the word that a variable is compared with. It must be one of its values, or a slip would pick none."""
        spelled, given = {composed(word): word for word in np.unique(values).tolist()}, self._tokens[-1].strip("'\"")
        if sign in ORDERING and re.fullmatch(_NUMBER, given):  # As text, 105 would be below 50.
            words = [word for word in spelled if not re.fullmatch(rf"-?{_NUMBER}", word)]
            raise InputError(
                f"in {self._expression[:80]!r}, {listing(words, 3)} cannot be compared with {given}. Give such states "
                "by their names, apart from the expression."
            )
        if (word := spelled.get(composed(given))) is None:
            raise self._fault(f"one of {listing(dict.fromkeys(values.tolist()))}")
        self._pop()
        return word

    def _atom(self, depth: int) -> Any:
        if self._take("("):
            outside, self._takes_numbers = self._takes_numbers, self._numbered
            value = self._joined(0, depth + 1)
            if not self._take(")"):
                raise self._fault("')'")
            self._takes_numbers = outside
            return value
        if self._tokens[-1] not in self._known and self._take("-"):
            return np.multiply(-1.0, self._joined(len(LEVELS), depth + 1))
        if (name := self._tokens[-1].strip('"')) not in self._known and not re.match(r"[\w.]", name):
            raise self._fault("a label")
        before, token = self._taken, self._pop()
        if name in self._labels and name in self._variables and token == name:
            return self._label_or_variable(name, compared=not COMPARING_SIGNS.isdisjoint((before, self._tokens[-1])))
        if name in self._known:
            return self._known[name]
        if name in ("true", "false"):
            return np.bool_(name == "true")
        if re.fullmatch(_NUMBER, name):
            return np.float64(name)
        hint = suggestion(name, self._known)
        raise InputError(f"unknown label {name!r}. The labels and variables are {listing(self._known, 20)}.{hint}")

    def _label_or_variable(self, name: str, compared: bool) -> NDArray:
        """Settle a name that is both a label and a variable. As in PRISM, a label in quotes is never in doubt."""
        label, values = self._labels[name], self._variables[name]
        if compared:
            return values
        if values.dtype == bool and (label != values).any():
            raise InputError(
                f"{name} is both a label and a variable or formula, and they differ. Write '\"{name}\"', with the "
                f"inner quotes, for the label, or '{name}=true' for the other."
            )
        return label
