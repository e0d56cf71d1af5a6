"""Keeping account of what a user's own loop has played, so that no episode goes untold."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.policy import Controller, Policy, Seed, own_stream
from psrl_pyomo.mdp.portfolio import Portfolio


@dataclass
class Ledger:
    asked: bool = False
    refused: bool = False  # An episode was refused, and has not been told again.
    disproved: bool = False  # It was refused for a step that the problem rules out.
    untold: int = 0  # Actions drawn, less steps told.
    draws: int = 0
    controllers: int = 0  # Those that have drawn since the last `tell`.
    tells: int = 0
    highest_seed: int = -1
    arm: int | None = None  # Of a portfolio: the one that was drawn for the episode in play.
    issues: int = 0  # The portfolios given out so far.
    longest: int = 0  # The most steps in an episode so far.

    def told(self, steps: int, unfinished: bool, truncated: bool = False) -> None:
        # A loop may draw the next action before it sees that time is up. Short of the limit, it may be a lost accident.
        self.longest = max(self.longest, steps)
        spare = unfinished and (truncated or steps == self.longest) and self.controllers == 1
        self.untold = max(self.untold - steps - spare, 0)
        self.asked, self.refused, self.disproved = self.untold > 0, False, False
        self.controllers, self.tells, self.arm = 0, self.tells + 1, self.arm if self.untold else None

    def excuse(self) -> None:
        self.refused, self.untold, self.arm = False, 0, None

    def drew(self) -> None:
        self.untold, self.draws = self.untold + 1, self.draws + 1

    def fault(self) -> str | None:
        """Why the next episode may not begin."""
        if self.refused:
            return "the last episode was refused and not told again. Correct it and tell it."
        if self.untold:
            return (
                f"{self.untold} action(s) were drawn in an episode, or a part of one, that was never told. Tell "
                "it, however it went, and say `truncated=True` if it was only cut short."
            )
        return None

    def generator(self, seed: Seed) -> np.random.Generator:
        """A seed that may have been used before would draw alike, so it is mixed with the number of draws so far."""
        if not isinstance(seed, int | np.integer):
            return np.random.default_rng(seed)
        fresh, self.highest_seed = seed > self.highest_seed, max(self.highest_seed, int(seed))
        return own_stream(seed) if fresh else np.random.default_rng([int(seed), self.draws, self.tells, 1])


@dataclass(frozen=True, eq=False)
class IssuedPolicy(Policy):
    """A policy whose controllers write in a learner's ledger."""

    ledger: Ledger = field(repr=False)

    def controller(self, seed: Seed = None) -> Controller:
        return _AccountedController(self, self.ledger.generator(seed), self.ledger)


class _AccountedController(Controller):
    def __init__(self, policy: Policy, random: np.random.Generator, ledger: Ledger) -> None:
        super().__init__(policy, random)
        self._ledger, self._episode = ledger, -1

    def act(self, state: str) -> str:
        ledger = self._ledger
        if self._episode != ledger.tells:  # It is new, or is being reused in a later episode.
            self._episode, self.after, ledger.controllers = ledger.tells, False, ledger.controllers + 1
        action = super().act(state)
        ledger.drew()
        return action


@dataclass(frozen=True, eq=False)
class IssuedPortfolio(Portfolio):
    """Its arm is drawn once for each episode, so making another controller cannot pick another."""

    ledger: Ledger = field(repr=False)
    issue: int

    def controller(self, seed: Seed = None) -> "_ArmController":
        if self.issue != self.ledger.issues or not self.ledger.asked:
            raise InputError("this portfolio was for an earlier episode. Call `ask`, and play the one that it gives.")
        ledger, random = self.ledger, self.ledger.generator(seed)
        ledger.arm = int(self.draw(random.random())) if ledger.arm is None else ledger.arm
        if isinstance(arm := self.arms[ledger.arm], Policy):
            return _ArmController(_AccountedController(arm, random, ledger), ledger)
        return _ArmController(arm.controller(random), ledger)


class _ArmController:
    def __init__(self, inner: Any, ledger: Ledger) -> None:
        self._inner, self._ledger, self._episode = inner, ledger, ledger.tells

    @property
    def after(self) -> bool:
        return bool(self._inner.after)

    @after.setter
    def after(self, value: bool) -> None:
        self._inner.after = value

    def act(self, observation: Any) -> Any:
        if self._episode != self._ledger.tells:
            raise InputError("this controller's episode is over. Each episode draws its own arm: `ask` again.")
        if not isinstance(self._inner, _AccountedController):
            self._ledger.drew()  # First, as an arm that raises has still begun the episode.
            self._ledger.controllers = 1
        return self._inner.act(observation)


def issued(policy: Policy | Portfolio, ledger: Ledger) -> Any:
    if isinstance(policy, Portfolio):
        ledger.issues += 1
        return IssuedPortfolio(policy.names, policy.arms, policy.weights, ledger, ledger.issues)
    return IssuedPolicy(policy.space, policy.before, policy.after, ledger)
