"""Driving a Gymnasium environment through `reset` and `step` alone."""

import math
from bisect import bisect_right
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.environments.gymnasium_spaces import (
    make_environment,
    matching_rules,
    members,
    refuse_unknown_names,
    value_name,
)
from psrl_pyomo.errors import InputError, PsrlError, describe_exception, logger
from psrl_pyomo.formats.problem_schema import GOAL_END, UNSAFE_END, UNSAFE_PREFIX
from psrl_pyomo.mdp.counts import Episodes
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.task import Problem


class LiveEnvironment:
    """Plays one episode at a time, as a real step cannot be taken back."""

    def __init__(self, problem: Problem, seed: int, step_limit: int) -> None:
        assert problem.environment is not None
        self._task, self._seed, self._step_limit = problem.task, seed, step_limit
        self._id, self._rules = problem.environment["id"], problem.environment.get("unsafe_transitions", [])
        self._env = make_environment(problem.environment, Path(problem.source).parent)
        observations = {value_name(value) for value in members(self._env.observation_space, "observation")}
        self._actions = self._action_values(problem.environment.get("action_names"))
        refuse_unknown_names(self._rules, observations, {*self._actions, *map(value_name, self._actions.values())})
        space = self._task.space
        if strays := [
            name
            for name in space.names(space.unsafe)
            if name not in observations and not name.startswith(UNSAFE_PREFIX)
        ]:
            raise InputError(
                f"{self._id} has no observation {strays[0]!r}, so that unsafe state would never be seen. "
                "Name states by their observations, or mark `unsafe_transitions`."
            )
        self._numbers = {action: value_name(value) for action, value in self._actions.items()}
        self._fired: set[int] = set()
        self._policy: Policy | None = None
        self._sums: list[list[float]] = []

    def _action_values(self, names: list[str] | None) -> dict[str, Any]:
        space, values = self._task.space, members(self._env.action_space, "action")
        own = [value_name(value) for value in values]
        lists = {space.actions(state) for state in space.names(space.acting) if not state.startswith(UNSAFE_PREFIX)}
        used = {action for actions in lists for action in actions}
        if names is None and not used <= set(own) and len(lists) == 1:
            names = list(next(iter(lists)))
            order = ", ".join(f"{name} = {value}" for name, value in zip(names, own, strict=False))
            logger.warning(f"actions are matched to {self._id} by order: {order}. `action_names` sets that.")
        if len(names := names or own) != len(values) or not used <= set(names):
            raise InputError(
                f"the problem's actions do not fit the {len(values)} of {self._id}. Name them by number, or "
                "list them in the environment's order under `environment.action_names`."
            )
        return dict(zip(names, values, strict=True))

    def close(self) -> None:
        self._env.close()
        if self._policy and (idle := [rule for at, rule in enumerate(self._rules) if at not in self._fired]):
            logger.warning(f"no step matched the unsafe transition {idle[0]}. If some should have, correct it.")

    def play(self, policy: Policy, first: int, most: int) -> Episodes:
        if policy is not self._policy:
            self._policy = policy
            self._sums = [[0.0, *np.cumsum(table).tolist()] for table in (policy.before, policy.after)]
        try:
            steps = self._episode(np.random.default_rng([self._seed, first]))
        except PsrlError as error:
            raise InputError(f"{self._id}, episode {first + 1}: {error}") from None
        except Exception as error:
            raise InputError(f"{self._id}, episode {first + 1}: {describe_exception(error)}. Correct it.") from error
        pair, target, cost = (np.array(column) for column in zip(*steps, strict=True))
        self._task.support.require(pair, target)
        known = self._task.costs
        return Episodes(1, np.zeros(len(pair), dtype=np.int64), pair, target, cost if known is None else known[pair])

    def _episode(self, random: np.random.Generator) -> list[tuple[int, int, float]]:
        space = self._task.space
        state = space.state(value_name(self._env.reset(seed=int(random.integers(2**62)))[0]))
        if not self._task.may_start(state):
            raise InputError(f"it began in state {space.states[state]!r}, which `start` rules out. Correct `start`.")
        steps, after = [], False
        for _ in range(self._step_limit):
            sums, low, high = self._sums[after], space.first_pair[state], space.first_pair[state + 1]
            pair = bisect_right(sums, sums[low] + random.random() * (sums[high] - sums[low]), low, high) - 1
            name, action = space.pairs[pair]
            if len(returned := self._env.step(self._actions[action])) != 5:
                raise InputError("`step` must return (observation, reward, terminated, truncated, info). Correct it.")
            observation, reward, terminated, truncated, _ = returned
            if not math.isfinite(reward := float(reward)):
                raise InputError(f"the reward at state {name!r} is {reward}. Rewards must be finite.")
            target = value_name(observation)
            marked = matching_rules(self._rules, name, (action, self._numbers[action]), target, reward)
            self._fired |= marked
            state = self._arrival(target, bool(marked), bool(terminated))
            steps.append((pair, state, -reward))
            after = after or bool(space.unsafe[state])
            if space.states[state].startswith(UNSAFE_PREFIX) and space.acting[state]:
                steps.append((int(space.first_pair[state]), state := space.state(target), 0.0))
            if terminated or truncated or not space.acting[state]:
                break
        return steps

    def _arrival(self, target: str, marked: bool, terminated: bool) -> int:
        """The problem's state for a step's end. Unsafe overrides `terminated`."""
        space = self._task.space
        state = space.state(target) if target in space.state_index or not terminated else None
        unsafe = state is not None and space.unsafe[state]
        if marked and not unsafe:
            landing = UNSAFE_PREFIX + target if UNSAFE_PREFIX + target in space.state_index else UNSAFE_PREFIX + "any"
            return space.state(UNSAFE_END if terminated or space.goal[state] else landing)
        if terminated and (state is None or space.acting[state]):
            ending = UNSAFE_END if unsafe else GOAL_END
            if ending not in space.state_index:
                raise InputError(
                    f"it terminated in state {target!r}, which the problem does not end at. List that state "
                    f"as goal or unsafe, mark the step under `unsafe_transitions`, or add {ending!r} to "
                    f"`{'unsafe' if unsafe else 'goal'}` (and to `states`, if given) for such steps."
                )
            return space.state(ending)
        assert state is not None
        return state
