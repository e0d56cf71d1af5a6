"""Label expressions such as `finished & !(a | "b")`."""

import re
from collections.abc import Mapping

import numpy as np

from psrl_pyomo.errors import InputError, listing, suggestion
from psrl_pyomo.mdp.space import Mask

MAX_NESTING = 100
_TOKEN = re.compile(r'"[^"]*"|[&|!()]|[^\s&|!()"]+|"')


def states_satisfying(expression: str, labels: Mapping[str, Mask], size: int) -> Mask:
    """`!` binds tightest, then `&`, then `|`."""
    tokens = [*_TOKEN.findall(expression), ""][::-1]
    known = {"true": np.ones(size, dtype=bool), "false": np.zeros(size, dtype=bool), **labels}

    def fault(expected: str) -> InputError:
        found = repr(tokens[-1]) if tokens[-1] else "the end"
        return InputError(f"in {expression[:80]!r}, expected {expected} but found {found}. Use labels, &, | and !.")

    def take(token: str) -> bool:
        return tokens[-1] == token and bool(tokens.pop())

    def either(depth: int) -> Mask:
        value = both(depth)
        while take("|"):
            value = value | both(depth)
        return value

    def both(depth: int) -> Mask:
        value = atom(depth)
        while take("&"):
            value = value & atom(depth)
        return value

    def atom(depth: int) -> Mask:
        if depth > MAX_NESTING:
            raise InputError(f"the expression is nested more than {MAX_NESTING} deep. Simplify it.")
        if take("!"):
            return ~atom(depth + 1)
        if take("("):
            value = either(depth + 1)
            if not take(")"):
                raise fault("')'")
            return value
        if tokens[-1] in ("", "&", "|", ")", '"'):
            raise fault("a label")
        if (name := tokens.pop().strip('"')) not in known:
            raise InputError(f"unknown label {name!r}. The labels are {listing(labels)}.{suggestion(name, labels)}")
        return known[name]

    result = either(0)
    if tokens[-1]:
        raise fault("&, | or the end")
    return result
