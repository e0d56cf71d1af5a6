"""Playing a policy from its stored document. The tests hold this against the package's own controllers."""

import base64
import importlib.util
import itertools
import json
import math
import os
import random
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from functools import cache, partial
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.portable.agents import Act, Agent, Tuned, file_hash, only_read, run_module
from psrl_pyomo.mdp.portable.holdings import Holdings
from psrl_pyomo.mdp.portable.onnx_models import OnnxModel, onnx_reading
from psrl_pyomo.mdp.portable.readings import (
    NO_MASK,
    Readings,
    Speller,
    check_reading,
    flat,
    is_whole,
    with_infinite_ends,
)

Document = Mapping[str, Any]

OTHER_FILE = "is not the file that this policy was exported with"


class Player:
    """One episode. Set `after` once it has had an accident that no state shows.

    `problem` has a system's `observations`, or else `states`, `unsafe`, `passing` and `readings`.
    """

    def __init__(
        self,
        policy: Document,
        problem: Document,
        agents: Callable[[Document], Agent],
        draws: random.Random,
        check: bool,
        ranges: bool,
    ) -> None:
        self._problem, self._draws, self._check, self._ranges = problem, draws, check, ranges
        self._policy, self._step, self.after = self._drawn(policy), 0, False
        self._chain = [self._policy]  # Each corrects the next, or falls back on it.
        while inner := self._chain[-1].get("fallback", self._chain[-1].get("base")):
            self._chain.append(self._drawn(inner))
        self._agent = agents(self._chain[-1]) if "function" in self._chain[-1] or "onnx" in self._chain[-1] else None
        self._call = None if self._agent is None else self._agent.begin()

    def _drawn(self, policy: Document) -> Document:
        while "arms" in policy:
            arms = policy["arms"]
            policy = self._draws.choices(arms, [arm["weight"] for arm in arms])[0]["policy"]
        return policy

    def act(self, observation: Any, action_mask: Any = None) -> Any:
        """The action for the next step. Call it at every step, in order."""
        if "before" in self._policy or "steps" in self._policy:
            return self._by_table(self._state(observation))
        if self._problem["states"].names:  # A function that plays a table's environment.
            self._state(observation)
        check_reading(observation, self._problem.get("observations", {}) if self._check else {}, self._ranges)
        takes_mask = self._agent is not None and self._agent.takes_mask
        if action_mask is None and (takes_mask or any(part.get("masked") for part in self._chain)):
            raise InputError(NO_MASK)
        return self._by_chain(0, observation, action_mask)

    def _by_chain(self, link: int, observation: Any, mask: Any) -> Any:
        policy = self._chain[link]
        if "base" in policy:
            scores = outputs(policy, flat(observation))
            return corrected(policy, self._by_chain(link + 1, observation, mask), scores, mask)
        if "fallback" in policy:
            number = self._by_cell(policy, flat(observation))
            if number >= 0 and (not policy.get("masked") or flat(mask)[number]):
                return deepcopy(policy["actions"][number])
            return self._by_chain(link + 1, observation, mask)
        assert self._agent is not None and self._call is not None
        return self._call(observation, mask) if self._agent.takes_mask else self._call(observation)

    def _by_cell(self, cells: Document, values: Sequence[float]) -> int:
        if len(values) != len(cells["shape"]):
            raise InputError(f"`observation` has {len(values)} reading(s), and the system gives {len(cells['shape'])}.")
        if self._draws.random() < cells["noise"]:
            return self._draws.randrange(len(cells["actions"]))
        number = 0
        for value, low, high, size in zip(values, cells["low"], cells["high"], cells["shape"], strict=True):
            number = number * size + min(max(int((value - low) * (1 / ((high - low) / size))), 0), size - 1)
        return cells["table"][number]

    def _state(self, observation: Any) -> str:
        if (state := self._problem["states"].meant(observation)) not in self._problem["states"].names:
            raise InputError(f"unknown state {state!r}.")
        return state

    def _by_table(self, state: str) -> str:
        problem, tables = self._problem, self._policy
        if "steps" in tables:
            self._step += state not in problem["passing"]
            if self._step > len(tables["steps"]):
                raise InputError(f"the horizon is {len(tables['steps'])} steps, so the episode is over. Start another.")
            tables = tables["steps"][max(self._step - 1, 0)]
        self.after = self.after or state in problem["unsafe"]
        if not (row := tables["after" if self.after and "after" in tables else "before"].get(state)):
            raise InputError(f"state {state!r} ends the episode, so it has no action.")
        return self._draws.choices(list(row), list(row.values()))[0]


def prepared_problem(problem: Document) -> Document:
    states = Speller(set(problem.get("states", ())), Readings(**problem.get("readings", {})), "state")
    return {**problem, "states": states, **{key: set(problem.get(key, ())) for key in ("unsafe", "passing")}}


def prepared_policy(policy: Document) -> Document:
    """With each table by state and action."""
    if "arms" in policy:
        return {"arms": [{**arm, "policy": prepared_policy(arm["policy"])} for arm in policy["arms"]]}
    if "steps" in policy:
        return {"steps": list(map(prepared_policy, policy["steps"]))}
    if "before" not in policy:
        return policy
    tables: dict[str, Any] = {name: {} for name in ("before", "after") if name in policy}
    for name, table in tables.items():
        for state, action, probability in policy[name]:
            table.setdefault(state, {})[action] = probability
    return tables


def outputs(policy: Mapping[str, Any], readings: Sequence[float]) -> list[float]:
    if len(readings) != (size := len(policy["weights"][0])):
        raise InputError(f"`observation` has {len(readings)} reading(s), and the system gives {size}.")
    return [
        math.fsum(weight * reading for weight, reading in zip(row, readings, strict=True)) + offset
        for row, offset in zip(policy["weights"], policy["offsets"], strict=True)
    ]


def corrected(policy: Mapping[str, Any], action: Any, scores: list[float], mask: Any) -> Any:
    space, entries = with_infinite_ends(policy["actions"]), []
    if policy["masked"]:
        scores = [score if allowed else -math.inf for score, allowed in zip(scores, flat(mask), strict=True)]
    left = iter(scores)
    for own, low, high in zip(flat(action), itertools.cycle(space["low"]), itertools.cycle(space["high"])):
        if policy["chooses"]:
            by_choice = {choice: next(left) + (choice == own) for choice in range(low, high + 1)}
            entries.append(max(by_choice, key=by_choice.__getitem__))
        else:
            entry = min(max(own + next(left), low), high)
            entries.append(round(entry) if is_whole(space) else entry)
    if space["shape"] and (numpy := sys.modules.get("numpy")) and isinstance(action, numpy.ndarray):
        return numpy.array(entries, space["dtype"]).reshape(space["shape"])
    return _shaped(entries, space["shape"])


def _shaped(entries: list[Any], shape: Sequence[int]) -> Any:
    if not shape:
        return entries[0]
    size = math.prod(shape[1:])
    return [_shaped(entries[first : first + size], shape[1:]) for first in range(0, len(entries), size)]


class Exported:
    def __init__(self, text: str, folder: Path) -> None:
        data, folder = json.loads(text), folder.resolve()
        self._policy, self._problem = prepared_policy(data["policy"]), prepared_problem(data["problem"])
        for name, expected in data["files"].items():
            if file_hash(folder / name) != expected:
                raise InputError(f"{folder / name} {OTHER_FILE}.")
        self._agents: dict[int, Agent] = {}  # By the identity of the part of the policy that each plays.
        self._uses = Counter[Any]()  # By seed.
        self._load(data, folder)

    def _load(self, data: Mapping[str, Any], folder: Path) -> None:
        here = Path.cwd()
        defined = cache(lambda reference: _defined(reference, folder / data["functions"][reference]))
        holdings = cache(lambda reference: Holdings(defined(reference)) if reference else Holdings())
        os.chdir(folder / data["working_folder"])  # So that a relative path finds the copy.
        try:
            for part in _agent_parts(self._policy):
                spaces = {
                    **self._problem,
                    **({"actions": with_infinite_ends(part["actions"])} if "onnx" in part else {}),
                }
                load = partial(_source, part, defined), partial(holdings, part.get("function"))
                self._agents[id(part)] = _WatchedAgent(*load, spaces, data["files"])
        finally:
            os.chdir(here)
        for name, expected in data["modules"].items():
            origin = getattr(importlib.util.find_spec(name), "origin", None)
            if origin is not None and not (Path(origin).is_file() and file_hash(Path(origin)) == expected):
                raise InputError(f"the module {name} comes from {origin}, which {OTHER_FILE}. Rename one of the two.")

    def controller(
        self, seed: int | random.Random | None = None, *, check: bool = True, ranges: bool = False
    ) -> Player:
        """Give a player for one episode. Each draws afresh, also if it is given a seed that an earlier one had.

        A reading must be there and be finite. `check` holds it to the system's size, and `ranges` to its ranges.
        """
        draws = _own_draws(seed, self._uses[seed])
        self._uses[seed] += 1
        return Player(self._policy, self._problem, lambda part: self._agents[id(part)], draws, check, ranges)

    def controllers(
        self, seed: int | random.Random | None = None, *, check: bool = True, ranges: bool = False
    ) -> Iterator[Player]:
        """Give a fresh one for each episode, without end, all from one seed."""
        draws = _own_draws(seed)
        while True:
            yield self.controller(draws, check=check, ranges=ranges)


def _agent_parts(policy: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    """Those that are a function or a model."""
    if "function" in policy or "onnx" in policy:
        yield policy
    arms = [arm["policy"] for arm in policy.get("arms", ())]
    for inner in filter(None, [*arms, policy.get("fallback"), policy.get("base")]):
        yield from _agent_parts(inner)


def _source(part: Mapping[str, Any], defined: Callable[[str], Any]) -> Any:
    if "onnx" in part:
        return OnnxModel(base64.b64decode(part["onnx"]), part["reading"])
    return Tuned(defined(part["function"]), part["gains"]) if "gains" in part else defined(part["function"])


def _defined(reference: str, path: Path) -> Any:
    if path.suffix.lower() == ".onnx":
        return OnnxModel(path, onnx_reading(reference))
    return getattr(run_module(path, path.read_bytes()), reference.rpartition(":")[2])


class _WatchedAgent(Agent):
    """It stops for good if the user's code opens another file under the name of one that was exported."""

    def __init__(
        self, load: Callable[[], Any], held: Callable[[], Holdings], spaces: Any, files: Mapping[str, str]
    ) -> None:
        self._names = {Path(name).name for name in files if not name.endswith(".py")}
        self._hashes, self._strays = set(files.values()), list[Path]()
        self._watched(super().__init__, self._watched(load), lambda: spaces, held())

    def _watched(self, call: Callable[..., Any], *arguments: Any) -> Any:
        if not self._names:
            return call(*arguments)
        with only_read() as opened:
            result = call(*arguments)
        self._strays += [path for path in opened if path.name in self._names and file_hash(path) not in self._hashes]
        if self._strays:
            raise InputError(f"the policy read {self._strays[0]}, which {OTHER_FILE}.")
        return result

    def begin(self, blame: Callable[[BaseException], BaseException] | None = None) -> Act:
        return partial(self._watched, self._watched(super().begin, blame))


def _own_draws(seed: int | random.Random | None, uses: int = 0) -> random.Random:
    """An environment may be given the same seed. Its numbers must not be the ones that choose the actions."""
    if isinstance(seed, random.Random):
        return seed
    if seed is not None and not hasattr(seed, "__index__"):
        raise InputError("the seed is a whole number, a `random.Random` or None.")
    return random.Random(None if seed is None else f"actions {seed}" + f" {uses}" * bool(uses))
