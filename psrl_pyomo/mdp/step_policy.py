"""A policy that depends on the step, for a problem with a horizon, and the tables within any policy."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from psrl_pyomo.display import Listing
from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.mdp.playable import Controller, Playable
from psrl_pyomo.mdp.policy import Policy, TableController
from psrl_pyomo.mdp.space import Space


@dataclass(frozen=True, eq=False, repr=False)
class StepPolicy(Playable):
    """`steps` has a `Policy` for each step up to the horizon, counted from 0."""

    steps: tuple[Policy, ...]

    @property
    def space(self) -> Space:
        return self.steps[0].space

    @property
    def tables(self) -> tuple[Policy, ...]:
        return self.steps

    def fitted(self, space: Space | None, horizon: int | None) -> "StepPolicy":
        steps = tuple(table.fitted(space) for table in self.steps)
        if len(steps) != horizon:
            own = "no `horizon`" if horizon is None else f"the horizon {horizon}"
            raise InputError(f"the policy is for a horizon of {len(steps)} steps, and the problem has {own}.")
        return StepPolicy(steps)

    def probabilities(self, state: str, step: int = 0, *, after: bool = False) -> dict[str, float]:
        """Look up what the policy does at a state and a step.

        Args:
            state: The state's name.
            step: The number of steps taken so far.
            after: Whether to read the table used from the first unsafe state on.

        Returns:
            `{action: probability}` for the actions of positive probability.

        Raises:
            InputError: The state is unknown, or the step is not within the horizon.
        """
        return self._table_at(step).probabilities(state, after=after)

    def _table_at(self, step: int) -> Policy:
        if not 0 <= step < len(self.steps):
            raise InputError(f"the horizon is {len(self.steps)} steps, so the episode is over. Start another.")
        return self.steps[step]

    def randomised_states(self) -> list[str]:
        return list(dict.fromkeys(state for table in self.steps for state in table.randomised_states()))

    def start(self, random: np.random.Generator) -> Controller:
        return _StepController(self, random)

    def document(self) -> dict[str, Any]:
        two_phases = any((table.before != table.after).any() for table in self.steps)
        keys = ("before", "after") if two_phases else ("before",)
        steps = [{key: tables[key] for key in keys} for tables in map(Policy.document, self.steps)]
        return {"format": FORMAT, "steps": steps}

    def describe(self) -> str:
        return "a table for each step"

    def _facts(self) -> dict[str, Any]:
        return {"steps": len(self.steps), "states": int(self.space.acting.sum())}

    def _table(self) -> Listing:
        tables = [policy._table() for policy in self.steps]
        return ["step", *tables[0][0]], [(step, *row) for step, (_, rows) in enumerate(tables) for row in rows]


class _StepController(TableController):
    def __init__(self, policy: StepPolicy, random: np.random.Generator) -> None:
        super().__init__(policy.steps[0], random)
        self._steps, self._step = policy, 0

    def act(self, state: Any, action_mask: Any = None) -> str:
        space = self._steps.space
        state = space.state_name(state)
        if not space.passing[space.state(state)]:
            self._policy = self._steps._table_at(self._step)
            self._step += 1
        return super().act(state)


Tables = Policy | StepPolicy


def tabular_parts(policy: Playable) -> list[tuple[Tables, float]]:
    """What an episode may draw, with its weight. The policy must fit a problem that lists its states."""
    return [(cast(Tables, part.policy), part.weight) for part in policy.parts if part.weight > 0]


def mean_table(policy: Playable) -> Policy:
    """One table that acts much as the policy does. Its risk may be higher, so it only guides searches."""
    if isinstance(policy, Policy):
        return policy
    weighted = [(table, weight / len(part.tables)) for part, weight in tabular_parts(policy) for table in part.tables]
    tables, weights = zip(*weighted, strict=True)
    before, after = np.average([(one.before, one.after) for one in tables], axis=0, weights=weights)
    return Policy(tables[0].space, before, after)
