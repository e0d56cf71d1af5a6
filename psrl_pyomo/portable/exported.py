"""What an exported file offers, and its checks that the user's files are those that it was written with."""

import base64
import importlib.util
import json
import os
import random
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.portable.agents import Act, Agent, Tuned
from psrl_pyomo.portable.beside import file_hash, run_module
from psrl_pyomo.portable.holdings import Holdings
from psrl_pyomo.portable.interface import with_infinite_ends
from psrl_pyomo.portable.onnx_models import OnnxModel, onnx_reading
from psrl_pyomo.portable.openings import only_read
from psrl_pyomo.portable.player import Player, prepared_policy, prepared_problem

OTHER_FILE = "is not the file that this policy was exported with"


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
