"""Seeing, in an arm's first two episodes, whether the user's code ties one episode to the next."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from psrl_pyomo.environments.draws import shared_states
from psrl_pyomo.errors import ContradictionError
from psrl_pyomo.formats.holdings import held_generators, held_state, rounded_text
from psrl_pyomo.mdp import Controller, Playable
from psrl_pyomo.numerics.steering import generators_restored, steer
from psrl_pyomo.recording.systems import kept

REMEMBERS = (
    "the policy keeps something from one episode to the next that changes its actions, so its episodes are no "
    "independent trials. Put its memory in a class, which is made anew for each episode, or clear it in `reset()`."
)
RESEEDS = (
    "the policy seeds a global generator from which the environment draws, so its episodes are copies of one another. "
    "Give the policy a generator of its own, or let the environment draw from `np_random`."
)

Steps = Sequence[Sequence[Any]]


class Traced(Controller):
    """It keeps each step's observation, mask and action."""

    def __init__(self, inner: Controller) -> None:
        self._inner, self.steps = inner, list[list[Any]]()

    def act(self, state: Any, action_mask: Any = None) -> Any:
        self.steps.append([kept(state), kept(action_mask), None])
        self._inner.after |= self.after
        action = self._inner.act(state, action_mask)
        self.steps[-1][2] = kept(action)
        return action


class PolicyWatch:
    """A policy is asked about past observations only if something suggests a fault. No further episode is played."""

    def __init__(self) -> None:
        self._first: dict[str, tuple[Steps, bool]] = {}  # By arm: its first episode, and whether what it holds changed.
        self._held, self._done = "", set[str]()

    def wants(self, name: str, policy: Playable) -> bool:
        return name not in self._done and bool(policy.functions)

    def start(self, policy: Playable, random: np.random.Generator) -> Traced:
        self._held = held_state(policy)
        return Traced(policy.start(random))

    def ended(self, name: str, policy: Playable, steps: Steps, shared_in_use: set[int]) -> None:
        """`shared_in_use` has the places of the global generators from which the environment draws."""
        has_changed = held_state(policy) != self._held
        if name not in self._first:
            self._first[name] = steps, has_changed
            return
        earlier, had_changed = self._first.pop(name)
        self._done.add(name)
        if has_changed or had_changed:
            first, _, again = (_asked(policy, one, seed=0)[0] for one in (steps, earlier, steps))
            if first != again:
                raise ContradictionError(f"{name}: {REMEMBERS}")
        if shared_in_use:
            one, other = (_asked(policy, steps, seed)[1] for seed in (0, 1))
            if any(one[place] == other[place] for place in shared_in_use):
                raise ContradictionError(f"{name}: {RESEEDS}")


def _asked(policy: Playable, steps: Steps, seed: int) -> tuple[list[str], list[str]]:
    """Its actions when all of its draws follow from `seed`, and how it leaves the global generators."""
    own = held_generators(policy)
    with generators_restored(own):
        steer(own, seed)
        controller = policy.start(np.random.default_rng(seed))
        return [rounded_text(controller.act(kept(seen), kept(mask))) for seen, mask, _ in steps], shared_states()
