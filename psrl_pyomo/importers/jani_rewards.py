"""Which of a JANI variable's values are earned: those on edges, those in locations, or both.

Storm gives both, and where nothing sets the variable it has its initial value. A property says which to add up.
"""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from psrl_pyomo.errors import InputError, listing, logger

Parts = dict[str, list[float]]  # For each row of the model, under "steps" and "exit".
SETTERS = {"assignments": "steps", "transient-values": "exit"}
_REWARD = re.compile(r'R\{"(?P<name>.*?)"\}')
_MAXIMUM = re.compile(r'[TR](\[\w+\])?(\{".*?"\})?(\[\w+\])?max')
_ONLY = re.compile(r"\[((?:steps|exit|time)(?:, \w+)*)\]")


class JaniRewards:
    def __init__(self, text: str, properties: Mapping[str, str], structures: dict[str, Parts], rows: int) -> None:
        """`properties` are as Storm prints them."""
        self._text, self._structures = text, structures
        self._by_property: dict[str, Parts] = {}
        self._uses: dict[str, list[str]] = {}
        self._maxima = {title for title, formula in properties.items() if _MAXIMUM.match(formula)}
        for title, formula in properties.items():
            if formula.startswith("T"):
                self._by_property[title] = {"steps": [1.0] * rows}
            elif (reward := _REWARD.search(formula)) and reward["name"] in structures:
                only = _ONLY.search(formula[reward.end() :])
                own = structures[reward["name"]]
                self._by_property[title] = {part: own[part] for part in own if not only or part in only[1]}
                self._uses.setdefault(reward["name"], []).append(title)

    def counted(self, cost: str | None) -> dict[str, Parts]:
        """The structures, of which the one for the cost has only the parts that count. It may be a property's."""
        if cost in self._by_property and (cost in self._maxima or cost not in self._structures):
            sign = -1 if cost in self._maxima else 1
            if sign < 0:
                logger.warning(f"the property {cost!r} is a maximum, so the cost is minus its value.")
            return {cost: {part: [sign * one for one in own] for part, own in self._by_property[cost].items()}}
        name = next(iter(self._structures)) if cost is None and len(self._structures) == 1 else cost
        if name is None or name not in self._structures:
            return self._structures
        if not (titles := self._uses.get(name)):
            set_at = {part for part, variable in _settings(json.loads(self._text)) if variable == name} or {"steps"}
            return {name: {part: values for part, values in self._structures[name].items() if part in set_at}}
        if cost is None and self._maxima.issuperset(titles):
            otherwise = "" if name in titles else f", or {name!r} to minimise it"
            raise InputError(f"its properties maximise {name!r}. Give `cost=` {titles[0]!r} to do so{otherwise}.")
        if any(self._by_property[title] != self._by_property[titles[0]] for title in titles):
            raise InputError(
                f"its properties add up {name!r} in different ways. Give `cost=` one of {listing(titles)}."
            )
        return {name: self._by_property[titles[0]]}


def _settings(node: Any) -> Iterator[tuple[str, Any]]:
    """Each place that sets a variable: its kind, and the variable."""
    if isinstance(node, list):
        for item in node:
            yield from _settings(item)
    elif isinstance(node, dict):
        for key, value in node.items():
            if key in SETTERS:
                yield from ((SETTERS[key], item["ref"]) for item in value if isinstance(item["ref"], str))
            elif key in ("automata", "locations", "edges", "destinations"):
                yield from _settings(value)
