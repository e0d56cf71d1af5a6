"""Make a problem from a model checker's explicit MDP, given a goal, a hazard and a cost."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, listing, logger, suggestion
from psrl_pyomo.files.problems import MAX_STATES
from psrl_pyomo.importers.expressions import states_satisfying, variable_values
from psrl_pyomo.mdp.graphs import reachable
from psrl_pyomo.mdp.names import MAX_NAME_CHARACTERS
from psrl_pyomo.mdp.space import Mask

Choice = tuple[int, int]  # A state, and the number of one of its choices.
LOCATION = "_loc_"
STORMS_OWN = re.compile(rf"{LOCATION}|_OutOfBoundsBit")
STEP_COSTS = ("steps", "per-step")  # The second is for a model that has its own `steps`.


@dataclass
class ExplicitModel:
    """An MDP as a model checker holds it: numbered states and choices, with labels, rewards and variables."""

    size: int
    successors: dict[Choice, dict[int, float]] = field(default_factory=dict)
    action_names: dict[Choice, str] = field(default_factory=dict)
    labels: dict[str, list[int]] = field(default_factory=dict)
    rewards: dict[str, dict[Choice, float]] = field(default_factory=dict)
    variables: dict[str, list[str]] = field(default_factory=dict)  # Each one's value at every state, as written.
    derived: dict[str, list[str]] = field(default_factory=dict)  # The same for constants and formulas.

    def __post_init__(self) -> None:
        if not 0 < self.size <= MAX_STATES:
            raise InputError(f"it declares {self.size:,} states. The limit is {MAX_STATES:,}.")

    def state(self, text: str) -> int:
        if not 0 <= (number := int(text)) < self.size:
            raise ValueError(text)
        return number

    def add(self, choice: Choice, target: int, probability: float) -> None:
        row = self.successors.setdefault(choice, {})
        row[target] = row.get(target, 0.0) + probability

    def document(
        self, goal: str, unsafe: str, cost: str | None, start: Any = None, numbered: bool = False
    ) -> dict[str, Any]:
        """Make a problem's keys of the part that the start can reach, cut at the goal. An unsafe goal is unsafe."""
        names, notes = self._names(), list[str]()
        pick = self._picker(names)
        names = list(map(str, range(self.size))) if numbered else names
        is_goal, is_unsafe = pick(goal), pick(unsafe)
        if not is_goal.any():
            raise InputError(f"no state satisfies the goal {goal!r}. Correct it.")
        if (both := is_goal & is_unsafe).any():
            cause = f"{both.sum()} state(s) are both goal and unsafe."
            logger.warning(f"{cause} They count as unsafe, and end the episode.")
        starts = _without_goals(self._start(start, pick, notes), is_goal & ~is_unsafe, notes)
        choices: dict[int, list[Choice]] = {}
        for choice in self.successors:
            choices.setdefault(choice[0], []).append(choice)
        final = is_goal | (is_unsafe & ~self._leads_to(is_goal))
        rewards = self._reward_structure(cost)
        reached, queue, transitions, costs = set(starts), list(starts), [], []
        for state in queue:
            if final[state]:
                continue
            taken: set[str] = set()
            for choice in choices.get(state, ()):
                action = self.action_names.get(choice, f"a{choice[1]}")
                while action in taken:
                    action += f"_{choice[1]}"
                taken.add(action)
                transitions += [[names[state], action, names[y], q] for y, q in self.successors[choice].items()]
                if rewards.get(choice):
                    costs.append([names[state], action, rewards[choice]])
                queue += [target for target in self.successors[choice] if target not in reached]
                reached.update(self.successors[choice])
        stuck = (
            x for x in queue if not final[x] and all(set(self.successors[one]) == {x} for one in choices.get(x, ()))
        )
        if dead_ends := [names[state] for state in stuck]:
            notes.append(
                f"State {listing(dead_ends)} is a dead end: it is neither goal nor unsafe, and cannot be left. "
                "No policy that may reach it is sure to end. If it ends the episode, add it to `goal=` or `unsafe=`."
            )
        return {
            "notes": notes,
            "start": names[queue[0]] if len(starts) == 1 else {names[state]: share for state, share in starts.items()},
            "goal": [names[state] for state in queue if is_goal[state] and not is_unsafe[state]],
            "unsafe": [names[state] for state in queue if is_unsafe[state]],
            "transitions": transitions,
            "costs": costs,
        }

    def _names(self) -> list[str]:
        """Name states as in `x=0&y=1`, which is also the expression that picks one, or else by their numbers."""
        own = {name: values for name, values in self.variables.items() if not STORMS_OWN.match(name)}
        for variables in (own, own | self._locations()):
            parts = [[f"{name}={value}" for value in values] for name, values in variables.items()]
            names = list(map("&".join, zip(*parts, strict=True)))
            if len(set(names)) == self.size and max(map(len, names)) <= MAX_NAME_CHARACTERS:
                return names
        return list(map(str, range(self.size)))

    def _locations(self) -> dict[str, list[str]]:
        """Give the location of each of JANI's automata that ever moves."""
        return {
            f"{name.removeprefix(LOCATION)}.location": values
            for name, values in self.variables.items()
            if name.startswith(LOCATION) and len(set(values)) > 1
        }

    def _picker(self, names: list[str]) -> Callable[[str], Mask]:
        """Make the function that finds the states of an expression, or of a list of names."""
        variables = self.variables | self._locations() | self.derived
        known = {name: variable_values(values) for name, values in variables.items()}
        labels = {name: np.bincount(states, minlength=self.size) > 0 for name, states in self.labels.items()}
        number = {name: state for state, name in enumerate(names)}

        def pick(expression: str) -> Mask:
            listed = [number.get(part.strip(" ()"), -1) for part in re.split(r"[,|]", expression)]
            if min(listed) >= 0:  # A long list of states would take a pass over all states for each.
                return np.bincount(listed, minlength=self.size) > 0
            return states_satisfying(expression, known, self.size, labels)

        return pick

    def _start(self, start: Any, pick: Callable[[str], Mask], notes: list[str]) -> dict[int, float]:
        """Read an expression, or the probability of each of several. The states that one picks are equally likely."""
        shares = np.zeros(self.size)
        given = start if isinstance(start, Mapping) else {start or "init": 1.0}
        for expression, share in given.items():
            lacks_label = expression == "init" and "init" not in self.labels
            picked = np.zeros(self.size, dtype=bool) if lacks_label else pick(expression)
            if not picked.any():
                raise InputError(
                    f"no state satisfies the start {expression!r}. Give `start=` an expression that some do."
                )
            shares += share * picked / picked.sum()
            if picked.sum() > 1:
                notes.append(
                    f"{picked.sum():,} states satisfy {expression!r}, and are taken as equally likely starts. Risk is "
                    "the mean over them, and may be higher from one. `start=` picks another."
                )
        return {state: float(shares[state]) for state in np.flatnonzero(shares).tolist()}

    def _leads_to(self, goal: np.ndarray) -> np.ndarray:
        """Find the states with a path to the goal. Every state has an action, so only this shows which are ends."""
        edges = np.array([(x, y) for (x, _), row in self.successors.items() for y in row]).reshape(-1, 2)
        return reachable(edges[:, 1], edges[:, 0], goal)

    def _reward_structure(self, name: str | None) -> dict[Choice, float]:
        if name in self.rewards:
            return self.rewards[name]
        if name in STEP_COSTS:
            return dict.fromkeys(self.successors, 1.0)
        if name is None and len(self.rewards) == 1:
            logger.warning(f"the cost is the only reward structure, {listing(self.rewards)}.")
            return next(iter(self.rewards.values()))
        if name is None and not self.rewards:
            logger.warning("there is no reward structure, so every step costs 1.")
            return dict.fromkeys(self.successors, 1.0)
        lacking = "several reward structures" if name is None else f"no reward structure {name!r}"
        counting = next(word for word in STEP_COSTS if word not in self.rewards)
        raise InputError(
            f"it has {lacking}. Choose with `cost=` from: {listing(self.rewards) or 'none'}. "
            f"With {counting!r}, every step costs 1.{suggestion(name or '', self.rewards)}"
        )


def _without_goals(starts: dict[int, float], is_goal: Mask, notes: list[str]) -> dict[int, float]:
    """Leave out the starts that are goals. Those episodes have no risk, so this can only raise it."""
    others = {state: share for state, share in starts.items() if not is_goal[state]}
    if not others or len(others) == len(starts):
        return starts
    total = sum(others.values())
    notes.append(
        f"{len(starts) - len(others):,} start(s) are goals, and are left out. Cost and risk are those of the other "
        f"episodes: for the mean over all starts, multiply them by {total:.6g}."
    )
    return {state: share / total for state, share in others.items()}
