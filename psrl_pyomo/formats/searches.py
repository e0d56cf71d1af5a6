"""Reading and writing a problem's table `[search]`."""

import math
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.formats.functions import reference_of
from psrl_pyomo.formats.problem_schema import SystemSchema
from psrl_pyomo.mdp import Range, Search


def read_search(problem: SystemSchema) -> Search:
    keys = problem.search
    if not keys.enabled:
        return Search(enabled=False)
    if keys.trainer and (keys.parameters or keys.start):
        raise InputError("a `search.trainer` does its own searching. Leave out `parameters` and `start`.")
    if keys.parameters and not keys.controller:
        raise InputError("`search.parameters` needs a `controller` that makes a policy from them, as FILE.py:NAME.")
    if keys.controller and not (keys.parameters or keys.trainer):
        raise InputError("`search.controller` needs `parameters`, such as { gain = [start, low, high] }.")
    if problem.cells and (keys.controller or keys.trainer or keys.start):
        raise InputError("both `cells` and `search` say how arms are proposed. Keep one of them.")
    ranges = {name: _range(name, numbers) for name, numbers in keys.parameters.items()}
    return Search(keys.controller or None, ranges, keys.trainer or None, keys.start)


def _range(name: str, numbers: list[float]) -> Range:
    if len(numbers) != len(Range._fields) or not -math.inf < numbers[1] <= numbers[0] <= numbers[2] < math.inf:
        raise InputError(
            f"`search.parameters.{name}` is {numbers}. Give [start, low, high], with the start from low to high."
        )
    return Range(*numbers)


def search_document(search: Search) -> dict[str, Any] | None:
    if not search.enabled:
        return {"enabled": False}
    keys = {
        "controller": reference_of(search.controller),
        "parameters": {name: list(one) for name, one in search.parameters.items()},
        "trainer": reference_of(search.trainer),
        "start": search.start,
    }
    return {key: value for key, value in keys.items() if value} or None
