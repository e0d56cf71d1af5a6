"""Reading the steps that a user reports."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from psrl_pyomo.errors import ContradictionError, InputError, logger
from psrl_pyomo.fileio.names import as_name
from psrl_pyomo.fileio.numbers import parse_number
from psrl_pyomo.logs.checks.endings import lost_steps
from psrl_pyomo.logs.told_steps import read_step
from psrl_pyomo.mdp.counts import Episodes
from psrl_pyomo.mdp.kernel import Support
from psrl_pyomo.mdp.policy import Controller
from psrl_pyomo.mdp.relabelling import Relabeller, require_possible
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.runs.ledger import Ledger


class ToldEpisode:
    """One episode in the problem's terms, a step at a time. `possible` has the moves of the problem's own table."""

    def __init__(self, task: Task, relabeller: Relabeller, possible: Support | None, ledger: Ledger) -> None:
        self._task, self._relabeller, self._possible, self._ledger = task, relabeller, possible, ledger
        self.rows: list[tuple[int, int, float]] = []
        self._lost = False

    @property
    def begun(self) -> bool:
        return bool(self.rows)

    @property
    def harmed(self) -> bool:
        return any(self._task.space.unsafe[target] for _, target, _ in self.rows[-2:])

    @property
    def ended(self) -> bool:
        return bool(self.rows) and not self._task.space.acting[self.rows[-1][1]]

    def name(self, state: Any) -> str:
        return as_name(self._task.space.state_name(state))

    def pair(self, state: Any, action: Any) -> int:
        pair = self._task.space.pair(self.name(state), self._task.space.action_name(action))
        self.require_at(self.name(state))
        return pair

    def require_at(self, state: str) -> None:
        number = self._task.space.state(state)
        if (number != self.rows[-1][1]) if self.rows else not self._task.may_start(number):
            place = "where the step before ended" if self.rows else "in a start state"
            raise InputError(f"it does not begin {place}. Report one whole episode, in order.")

    def add(self, step: Sequence[Any], terminated: bool = False) -> None:
        state, action, target, cost = read_step(step)
        try:
            steps = self._relabeller.steps(self.pair(state, action), self.name(target), -cost, terminated)
            require_possible(self._task, self._possible, *np.array(steps).T)
        except ContradictionError:
            self._ledger.disproved = True
            raise
        self.rows += [(*move, charge) for move, charge in zip(steps, (cost, 0.0), strict=False)]

    def add_accident(self, pair: int) -> None:
        """For an action whose outcome is not known."""
        self._lost = True
        _, pairs, hazards = lost_steps(self._task, self._task.space.pair_state[[pair]])
        self.rows += [(pair, int(hazard), math.nan) for hazard in hazards[pairs == pair]]

    def close(self, truncated: bool) -> None:
        """The states show whether it ended."""

    def batch(self) -> Episodes:
        pair, target, cost = (np.array(column) for column in zip(*self.rows, strict=True))
        return Episodes(1, np.zeros(len(pair), dtype=np.int64), pair, target, cost, lost=self._lost)


class Episode:
    """One episode of a learner, from `Learner.episode`: `act`, then `observe`, until it is over."""

    def __init__(self, controller: Controller, told: ToldEpisode) -> None:
        self._controller, self._told = controller, told
        self._pending: tuple[Any, str] | None = None

    def act(self, state: Any) -> str:
        """Draw the action to take.

        Args:
            state: The state that the system is in.

        Returns:
            The action's name.

        Raises:
            InputError: The last action's outcome was not reported, or this is not the state that it led to.
        """
        if self._pending is not None:
            raise InputError("the last action's outcome is not known. Call `observe` after each `act`.")
        self._told.require_at(state := self._told.name(state))
        self._controller.after |= self._told.harmed
        self._pending = state, self._controller.act(state)
        return self._pending[1]

    def observe(
        self,
        next_state: Any,
        reward: float | None = None,
        *,
        terminated: bool = False,
        truncated: bool = False,
        info: Mapping[str, Any] | None = None,
    ) -> None:
        """Report what the action led to.

        Args:
            next_state: The state that the system got to.
            reward: The step's reward, which is minus its cost. It may be left out if the problem has `costs` and
                marks no reward as unsafe.
            terminated: Whether the system ended the episode here. A time limit does not count.
            truncated: Whether a time limit cut it here. Only a system with no list of states needs this.
            info: The step's info, in which such a system may say that it was unsafe.

        Raises:
            InputError: No action was drawn, or the step does not fit the problem.
        """
        if self._pending is None:
            raise InputError("each `observe` follows an `act`. Call `act` first.")
        self._told.add((*self._pending, next_state, None if reward is None else -parse_number(reward)), terminated)
        self._pending = None

    def close(self) -> None:
        if self._pending is not None:
            logger.warning(f"the outcome of {self._pending[1]!r} was not reported, so it counts as an accident.")
            self._told.add_accident(self._told.pair(*self._pending))
