"""Playing a policy from its stored document. The tests hold this against the package's own controllers."""

import random
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.portable.agents import Agent
from psrl_pyomo.portable.corrections import corrected, outputs
from psrl_pyomo.portable.interface import NO_MASK, check_reading, flat
from psrl_pyomo.portable.readings import Readings, Speller

Document = Mapping[str, Any]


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
