"""A model checker's explicit MDP, and the problem that it makes with a goal, a hazard and a cost."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, listing, logger, suggestion
from psrl_pyomo.fileio.text import PathLike, open_text
from psrl_pyomo.formats.problem_states import MAX_STATES
from psrl_pyomo.importers.labels import states_satisfying
from psrl_pyomo.mdp.graphs import reachable

Choice = tuple[int, int]  # A state, and the number of one of its choices.


def numbered_lines(path: PathLike) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, stripped."""
    with open_text(path) as stream:
        for number, line in enumerate(stream, 1):
            if "\0" in line:
                raise unreadable(path, number, line, "text with no NUL in it")
            if text := line.strip(" \t\n\x1a\u00a0"):
                yield number, text


def unreadable(path: PathLike, number: int, line: str, expected: str) -> InputError:
    return InputError(f"{path}, line {number}: cannot read {line[:60]!r}. Expected {expected}.")


@dataclass
class ExplicitModel:
    size: int
    successors: dict[Choice, dict[int, float]] = field(default_factory=dict)
    action_names: dict[Choice, str] = field(default_factory=dict)
    labels: dict[str, list[int]] = field(default_factory=dict)
    rewards: dict[str, dict[Choice, float]] = field(default_factory=dict)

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

    def document(self, goal: str, unsafe: str, cost: str | None) -> dict[str, Any]:
        """The part that the start can reach, cut at the goal. A state that is both counts as unsafe."""
        masks = {name: np.bincount(states, minlength=self.size) > 0 for name, states in self.labels.items()}
        is_goal, is_unsafe = (states_satisfying(text, masks, self.size) for text in (goal, unsafe))
        if not is_goal.any():
            raise InputError(f"no state satisfies the goal {goal!r}. Correct it.")
        if (both := is_goal & is_unsafe).any():
            logger.warning(
                f"{both.sum()} state(s) are both goal and unsafe. They count as unsafe, and end the episode."
            )
        starts = self.labels.get("init", [])
        if len(starts) != 1:
            raise InputError(f"{len(starts)} states are labelled `init`. Label exactly one.")
        choices: dict[int, list[Choice]] = {}
        for choice in self.successors:
            choices.setdefault(choice[0], []).append(choice)
        final = is_goal | (is_unsafe & ~self._leads_to(is_goal))
        rewards = self._reward_structure(cost)
        reached, queue, transitions, costs = set(starts), list(starts), [], []
        for state in queue:
            taken: set[str] = set()
            for choice in () if final[state] else choices.get(state, ()):
                action = self.action_names.get(choice, f"a{choice[1]}")
                while action in taken:
                    action += f"_{choice[1]}"
                taken.add(action)
                transitions += [[str(state), action, str(y), q] for y, q in self.successors[choice].items()]
                costs += [[str(state), action, rewards[choice]]] if rewards.get(choice) else []
                queue += [target for target in self.successors[choice] if target not in reached]
                reached.update(self.successors[choice])
        return {
            "start": str(starts[0]),
            "goal": [str(state) for state in queue if is_goal[state] and not is_unsafe[state]],
            "unsafe": [str(state) for state in queue if is_unsafe[state]],
            "transitions": transitions,
            "costs": costs,
        }

    def _leads_to(self, goal: np.ndarray) -> np.ndarray:
        """Model checkers give every state an action. An unsafe one with no path to the goal is an end."""
        edges = np.array([(x, y) for (x, _), row in self.successors.items() for y in row]).reshape(-1, 2)
        return reachable(edges[:, 1], edges[:, 0], goal)

    def _reward_structure(self, name: str | None) -> dict[Choice, float]:
        if name in self.rewards:
            return self.rewards[name]
        if name is None and len(self.rewards) == 1:
            logger.warning(f"the cost is the only reward structure, {listing(self.rewards)}.")
            return next(iter(self.rewards.values()))
        if name is None and not self.rewards:
            logger.warning("there is no reward structure, so every step costs 1.")
            return dict.fromkeys(self.successors, 1.0)
        lacking = "several reward structures" if name is None else f"no reward structure {name!r}"
        raise InputError(
            f"it has {lacking}. Choose with --cost from: {listing(self.rewards) or 'none'}."
            + suggestion(name or "", self.rewards)
        )
