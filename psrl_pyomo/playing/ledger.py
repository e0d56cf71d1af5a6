"""Keep account of what a user's own loop has played, so that no episode goes untold."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.episodes import alike, as_json, kept
from psrl_pyomo.mdp.names import parse_number
from psrl_pyomo.mdp.playable import Controller, Playable, Portfolio, Seed, own_stream
from psrl_pyomo.mdp.portable.readings import NO_MASK
from psrl_pyomo.mdp.table_policies import Policy, TableController, Tables
from psrl_pyomo.playing.recorder import Recorder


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
    arm: int | None = None  # Of a portfolio: the part that was drawn for the episode in play.
    issues: int = 0  # The portfolios given out so far.
    longest: int = 0  # The most steps in an episode so far.
    drawn: list[Any] = field(default_factory=list)  # In this episode: each action, on a table with its state.
    restarted: bool = False  # A controller that remembers was made anew in the middle of this episode.
    longest_ended: int = 0  # The most steps of an episode that was not truncated.
    trusted_cuts: int = 0  # Truncations that were taken for the system's time limit.
    owed: int = 0  # Those of them that have since turned out not to be, and are not yet counted as failures.

    def __post_init__(self) -> None:
        self.drawing = False  # Whether a controller has been made since it was loaded, which may be in mid-episode.

    def overridden(self, plays: Sequence[Any]) -> bool:
        return not all(map(alike, map(as_json, plays), self.drawn))

    def played_as_drawn(self, plays: Sequence[Any]) -> bool:
        return not self.restarted and len(plays) <= len(self.drawn) and not self.overridden(plays)

    def ended_by_itself(self, steps: int, cut: bool, time_limit: int | None) -> bool:
        """Say whether an episode may count. A truncation is the system's own only if it comes at its time limit.

        An unknown limit is at least as long as any episode so far, and longer than those that ended untruncated.
        """
        if time_limit is not None:
            return not cut or steps >= time_limit
        if steps > self.longest or (steps == self.longest and not cut):
            self.owed, self.trusted_cuts = self.owed + self.trusted_cuts, 0
        if not cut:
            self.longest_ended = max(self.longest_ended, steps)
        elif steps < self.longest or steps <= self.longest_ended:
            return False
        if self.owed:
            self.owed -= 1
            return False
        if cut:
            self.trusted_cuts += 1
        return True

    def told(self, steps: int, unfinished: bool, truncated: bool = False) -> None:
        self.longest = max(self.longest, steps)
        accounted = steps
        # A loop may draw the next action before it sees that time is up. Short of the limit, it may be a lost accident.
        if unfinished and (truncated or steps == self.longest) and self.controllers == 1:
            accounted += 1
        self.untold = max(self.untold - accounted, 0)
        self.tells += 1
        self.controllers = 0
        self.refused = self.disproved = False
        self.asked = self.restarted = self.untold > 0
        if self.untold:
            self.drawn = self.drawn[steps:]
        else:
            self.drawn, self.arm = [], None

    def excuse(self) -> None:
        self.refused, self.untold, self.arm = False, 0, None
        self.controllers, self.drawn, self.restarted = 0, [], False

    def disprove(self) -> None:
        self.disproved = True

    def drew(self) -> None:
        self.untold, self.draws = self.untold + 1, self.draws + 1

    def fault(self) -> str | None:
        """Say why the next episode may not begin."""
        if self.refused:
            return "the last episode was refused and not told again. Correct it and tell it."
        if self.untold:
            return (
                f"{self.untold} action(s) were drawn in an episode, or a part of one, that was never told. Tell "
                "it, however it went, and say `truncated=True` if it was only cut short."
            )
        return None

    def generator(self, seed: Seed) -> np.random.Generator:
        """Make a generator. A seed that may have been used before is mixed with the number of draws so far."""
        if not isinstance(seed, int | np.integer):
            return np.random.default_rng(seed)
        if seed > self.highest_seed:
            self.highest_seed = int(seed)
            return own_stream(seed)
        return np.random.default_rng([int(seed), self.draws, self.tells, 1])

    def issued(self, policy: Playable) -> Playable:
        """Copy a policy, so that its controllers write in this ledger."""
        if isinstance(policy, Portfolio):
            self.issues += 1
        return replace(policy, issuer=partial(self._controller, self.issues))

    def _controller(self, issue: int, policy: Playable, seed: Seed) -> Controller:
        """Make a controller. A portfolio's arm is drawn once for each episode, so another cannot pick again."""
        if not isinstance(policy, Portfolio):
            return _AccountedController(policy, self.generator(seed), self, None)
        if issue != self.issues or not self.asked:
            raise InputError("this portfolio was for an earlier episode. Call `ask`, and play the one that it gives.")
        random = self.generator(seed)
        if self.arm is None:
            self.arm = int(policy.draw(random.random()))
        return _AccountedController(policy.parts[self.arm].policy, random, self, self.tells)


class _AccountedController(Controller):
    """Notes each action in the ledger. Unless it is for `only` one episode, it starts afresh in each."""

    def __init__(self, policy: Playable, random: np.random.Generator, ledger: Ledger, only: int | None) -> None:
        self._policy, self._random, self._ledger, self._only = policy, random, ledger, only
        self._episode = -1
        self._inner: Controller

    def act(self, state: Any, action_mask: Any = None) -> Any:
        ledger = self._ledger
        if self._only not in (None, ledger.tells):
            raise InputError("this controller's episode is over. Each episode draws its own arm: `ask` again.")
        if self._episode != ledger.tells:
            self._begin()
        if not isinstance(self._inner, TableController):
            if action_mask is None and self._policy.takes_mask:
                raise InputError(NO_MASK)
            ledger.drew()  # First, as a function that raises has still begun the episode.
            action = self._inner.act(state, action_mask)
            ledger.drawn.append(as_json(action))
            return action
        self._inner.after = self.after
        action = self._inner.act(state)
        self.after = self._inner.after
        ledger.drew()
        ledger.drawn.append([cast(Tables, self._policy).space.state_name(state), action])
        return action

    def _begin(self) -> None:
        ledger, policy = self._ledger, self._policy
        if self._only is not None and ledger.controllers and ledger.drawing:
            raise InputError(
                "this episode's arm is drawn, so a further controller would play that arm again, not the portfolio. "
                "Tell the episode and `ask` again. To play on without telling, take the learner's `final.policy`."
            )
        varies = policy.draws or not all(one.agent.is_plain for one in policy.functions)
        forgets = not varies or (isinstance(policy, Policy) and not policy.space.recoverable)
        ledger.restarted |= bool(ledger.drawn) and not forgets
        ledger.controllers = ledger.controllers + 1 if varies else 1
        ledger.drawing = True
        self._episode, self._inner, self.after = ledger.tells, policy.start(self._random), False


class Episode:
    """One episode of a learner, from `Learner.episode`: `act`, then `observe`, until it is over."""

    def __init__(self, controller: Controller, recorder: Recorder) -> None:
        self._controller, self._recorder = controller, recorder
        self._waiting, self._action = False, None

    def act(self, state: Any, action_mask: Any = None) -> Any:
        """Draw the action to take.

        Args:
            state: The state that the system is in, or with no list of states its observation.
            action_mask: Which actions are allowed now, for a baseline or a candidate that reads that.

        Returns:
            The action's name, or with no list of states the environment's own action.

        Raises:
            InputError: The last action's outcome was not reported, or this is not the state that it led to.
        """
        if self._waiting:
            raise InputError("the last action's outcome is not known. Call `observe` after each `act`.")
        state = self._recorder.at(state)
        self._controller.after |= self._recorder.harmed
        action = self._controller.act(state, action_mask)
        self._waiting, self._action = True, kept(action)
        return action

    def observe(
        self,
        next_state: Any,
        reward: float | None = None,
        *,
        terminated: bool = False,
        truncated: bool = False,
        info: Mapping[str, Any] | None = None,
        action: Any = None,
    ) -> None:
        """Report what the action led to.

        Args:
            next_state: The state that the system got to.
            reward: The step's reward, which is minus its cost. It may be left out if the problem has `costs` and
                marks no reward as unsafe.
            terminated: Whether the system ended the episode here. A time limit does not count.
            truncated: Whether the system's own time limit cut it here. Only one with no list of states needs this.
            info: The step's info, in which the system may say that it was unsafe.
            action: The action that was really played, if that is not the one drawn.

        Raises:
            InputError: No action was drawn, or the step does not fit the problem.
        """
        if not self._waiting:
            raise InputError("each `observe` follows an `act`. Call `act` first.")
        cost = math.nan if reward is None else -parse_number(reward)
        self._recorder.step(self._action if action is None else action, next_state, cost, terminated, info)
        self._waiting, self._recorder.truncated = False, truncated

    def close(self) -> None:
        if self._waiting:
            self._recorder.abandon(self._action)
