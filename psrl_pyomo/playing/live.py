"""Driving a Gymnasium environment through `reset` and `step` alone."""

import math
import time
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psrl_pyomo.errors import ContradictionError, InputError, describe_exception
from psrl_pyomo.mdp.episodes import Needs, SystemEpisodes, TableEpisodes, Trajectory
from psrl_pyomo.mdp.playable import Controller, Playable, Portfolio
from psrl_pyomo.mdp.portable.readings import flat, written
from psrl_pyomo.mdp.problem import Problem, TableProblem
from psrl_pyomo.mdp.randomness import steer
from psrl_pyomo.mdp.relabelling import OTHER_SYSTEM, FlaggedError, Relabeller, refuse_unknown_names
from psrl_pyomo.mdp.space import UNSAFE_PREFIX
from psrl_pyomo.mdp.system_policies import Heard, Listener, lined_up
from psrl_pyomo.mdp.table_policies import Tables
from psrl_pyomo.mdp.task import SystemTask
from psrl_pyomo.playing.draws import DrawWatch, ResetSeeds
from psrl_pyomo.playing.environment import HARMED, Journal, Overdue, drawn_parts, episode_error
from psrl_pyomo.playing.make_env import make_environment
from psrl_pyomo.playing.recorder import (
    Step,
    SystemRecorder,
    TableRecorder,
    action_mask,
    needed_mask,
    require_cost,
    unpacked,
)
from psrl_pyomo.playing.spaces import members, value_name
from psrl_pyomo.playing.wrappers import Inside

Choose = Callable[[int, Any, Any], int]  # From the step's number, the observation and the info, to a pair.


def _running_sums(policy: Tables) -> list[list[list[float]]]:
    """By step and phase. A policy that ignores the step has one."""
    return [[[0.0, *np.cumsum(table).tolist()] for table in (step.before, step.after)] for step in policy.tables]


class LiveEnvironment:
    """Plays one episode at a time, as a real step cannot be taken back."""

    def __init__(self, problem: TableProblem, seed: int, step_limit: int) -> None:
        assert problem.environment is not None
        self._task, self._seed = problem.task, seed
        self._step_limit = min(
            step_limit, problem.task.horizon or step_limit, problem.environment.get("time_limit", step_limit)
        )
        self._reset_seed = ResetSeeds(seed)
        self._id, self._possible = problem.environment["id"], problem.possible_moves
        self._env = make_environment(problem.environment, Path(problem.source).parent)
        observations = {value_name(value) for value in members(self._env.observation_space, "observation")}
        self._actions = self._action_values(problem.environment.get("action_names"))
        space, numbers = self._task.space, {action: value_name(value) for action, value in self._actions.items()}
        self._relabeller = Relabeller(space, problem.environment, numbers)
        refuse_unknown_names(self._relabeller.rules, observations, {*numbers, *numbers.values()})
        if strays := [
            name
            for name in space.names(space.unsafe)
            if name not in observations and not name.startswith(UNSAFE_PREFIX)
        ]:
            raise InputError(
                f"{self._id} has no observation {strays[0]!r}, so that unsafe state would never be seen. "
                "Name states by their observations, or mark `unsafe_transitions`."
            )
        self._played, self.draws = False, DrawWatch(self._env)
        self._inside = Inside(self._env, problem.environment.get("judge"))
        self._journal: Journal | None = None
        self._by_number = {number: action for action, number in numbers.items()}
        self._pending: int | None = None  # The pair whose outcome is not yet recorded.
        self._sums = lru_cache(maxsize=16)(_running_sums)

    def _action_values(self, names: list[str] | None) -> dict[str, Any]:
        space, values = self._task.space, members(self._env.action_space, "action")
        own = [value_name(value) for value in values]
        used = {action for state, action in space.pairs if not state.startswith(UNSAFE_PREFIX)}
        names = names or own
        if len(names) != len(values) or not used <= set(names):
            raise InputError(
                f"the problem's actions do not fit the {len(values)} of {self._id}. Name them by number, or "
                "list them in the environment's order under `environment.action_names`."
            )
        return dict(zip(names, values, strict=True))

    def keep(self, journal: Journal) -> None:
        self._journal = journal

    def close(self) -> None:
        self._env.close()
        if self._played and self._possible is None:  # A table's rules were seen to match as it was imported.
            self._relabeller.warn_of_idle_rules()

    def play(self, policy: Tables, first: int, most: int) -> TableEpisodes:
        self._played = True
        random = np.random.default_rng([self._seed, first])
        seed = self._reset_seed(first)
        recorder = TableRecorder(self._task, self._relabeller, self._possible)
        self._pending = None
        space, tables = self._task.space, self._sums(policy)

        def choose(step: int, *_: Any) -> int:
            sums = tables[step % len(tables)][recorder.harmed]
            low, high = space.first_pair[recorder.state], space.first_pair[recorder.state + 1]
            pair = bisect_right(sums, sums[low] + random.random() * (sums[high] - sums[low]), low, high) - 1
            if self._journal is not None and not recorder.harmed:
                self._journal.note(first, pair)
            return pair

        if self._journal is not None and first in self._journal.owed:
            recorder.state = int(space.pair_state[pair := self._journal.owed[first].pair])
            recorder.abandon(space.pair_action[pair])
            if recorder.begun:
                return replace(recorder.episodes(), fair=False)
        try:
            steer([], seed)
            batch = self._episode(choose, seed, recorder)
        except (Exception, SystemExit, Overdue) as error:
            if self._pending is not None and not isinstance(error, ContradictionError):
                recorder.abandon(self._task.space.pair_action[self._pending])
            begun = replace(recorder.episodes(), fair=False) if recorder.begun else None
            raise episode_error(self._id, first, error, begun) from error
        if self._journal is not None:
            self._journal.ended(recorder.harmed)
        return batch

    def skip(self, seed: int) -> None:
        self._env.reset(seed=seed)

    def trial(self, policy: Playable, controller: Controller, seed: int) -> TableEpisodes:
        """A function is given the environment's own observations, and gives its actions or their names."""
        space, is_function, takes_mask = self._task.space, bool(policy.functions), policy.takes_mask
        recorder = TableRecorder(self._task, self._relabeller, self._possible)
        self._played = True
        self.draws.steered(policy.generators)

        def choose(step: int, observation: Any, info: Any) -> int:
            state = space.states[recorder.state]
            controller.after = recorder.harmed
            mask = needed_mask(self._env, observation, info) if takes_mask else None
            action = controller.act(observation if is_function else state, mask)
            if isinstance(action, str):
                return space.pair(state, action)
            given = written(action)
            if given not in self._by_number:
                raise InputError(f"the policy gave {given}, which is not an action in {self._env.action_space}.")
            return space.pair(state, self._by_number[given])

        return self._episode(choose, seed, recorder)

    def _episode(self, choose: Choose, seed: int, recorder: TableRecorder) -> TableEpisodes:
        space = self._task.space
        observation, info = self._inside.reset(partial(self.draws.reset, seed))
        start = value_name(observation)
        if self._relabeller.reads_info and self._inside.start_info(info, by_flags=True)["unsafe"]:
            raise ContradictionError(f"the info of its start in {start!r} says that this is unsafe. Correct `start`.")
        if not self._task.may_start(space.state(start)):
            raise ContradictionError(f"it began in state {start!r}, which `start` rules out. Correct `start`.")
        recorder.at(start)
        for step in range(self._step_limit):
            self._pending = pair = choose(step, observation, info)
            observation, reward, terminated, truncated, info = self._step(pair, observation, info)
            require_cost(-float(reward))
            self._record(recorder, pair, value_name(observation), float(reward), bool(terminated), info or {})
            self._pending = None
            if terminated or truncated or recorder.ended:
                break
        return replace(recorder.episodes(), draws=self.draws.ended())

    def _step(self, pair: int, observation: Any, info: Any) -> Step:
        state, action = self._task.space.pairs[pair]
        sees_inside = self._inside.is_wrapped and self._relabeller.reads_info
        try:
            return unpacked(
                self.draws.watched(self._inside.flagged_step if sees_inside else self._env.step)(self._actions[action])
            )
        except Exception as error:
            mask = action_mask(self._env, observation, info)
            if mask is None or dict(zip(self._actions, flat(mask), strict=False)).get(action, True):
                raise
            raise InputError(
                f"its action mask rules out {action!r} in state {state!r}, and it raised {describe_exception(error)}. "
                "Take that action out of the state's `actions`."
            ) from error

    def _record(
        self, recorder: TableRecorder, pair: int, target: str, reward: float, terminated: bool, info: Mapping[str, Any]
    ) -> None:
        """A step that the model cannot name contradicts it, as it cannot be a typing error, unlike one in a log."""
        try:
            recorder.move(pair, target, -reward, terminated, info)
        except FlaggedError:
            raise
        except InputError as error:
            if self._possible is None or (isinstance(error, ContradictionError) and not terminated):
                raise
            ending = ", which terminated," if terminated else ""
            raise ContradictionError(
                f"the step from {self._task.space.pairs[pair]} to {target!r}{ending} is not in the problem's "
                f"`transitions`. {OTHER_SYSTEM}"
            ) from None


Stepper = Callable[[Any], Any]

BATCH_SECONDS, MAX_BATCH = 0.02, 200  # Quick episodes are handed over together. An interruption loses no more.


class Turn(NamedTuple):
    """An episode, and what is to play it."""

    episode: int
    arm: int
    name: str
    policy: Playable


class SystemEnvironment:
    """A real step cannot be taken back, so a batch ends at any failed episode, which may stop the run."""

    def __init__(self, problem: Problem, task: SystemTask, seed: int, step_limit: int) -> None:
        assert problem.environment is not None and task.system is not None
        self._id, self._task, self._seed, self._step_limit = problem.environment["id"], task, seed, step_limit
        self._env = make_environment(problem.environment, Path(problem.source).parent)
        self._time_limit = problem.environment.get("time_limit", math.inf)
        self._reset_seed, self.draws = ResetSeeds(seed), DrawWatch(self._env)
        self._inside = Inside(self._env, problem.environment.get("judge"))
        self._journal: Journal | None = None
        self._played = Counter[str]()  # By arm. Its first episodes show whether it seeds the environment's noise.
        unsafe, judge = task.system.unsafe, task.system.judge
        self._judge, self._judge_inside = judge, unsafe and judge and self._inside.judging(unsafe, judge)
        self._masked, self._chooses, self._needs = False, task.system.chooses, Needs()
        self._unused = np.random.default_rng(0)  # For arms that draw nothing, as a fresh generator is slow to make.

    def keep(self, journal: Journal) -> None:
        self._journal = journal

    def close(self) -> None:
        self._env.close()

    def attend(self, needs: Needs) -> None:
        self._needs = needs

    def turns(self, policy: Portfolio, first: int, most: int) -> Iterator[Turn]:
        drawn = drawn_parts(policy, self._seed, first, min(most, MAX_BATCH), self._journal)
        for episode, part in enumerate(lined_up([policy.parts[at] for at in drawn]), first):
            yield Turn(episode, part.arm, policy.names[part.arm], part.policy)

    def play(self, policy: Portfolio, first: int, most: int) -> SystemEpisodes:
        return self.play_turns(self.turns(policy, first, most), hurried=True)

    def play_turns(self, turns: Iterable[Turn], hurried: bool) -> SystemEpisodes:
        """If `hurried`, it stops at the first failure, or when its time is up."""
        paths, arms, end = list[Trajectory](), list[int](), time.perf_counter() + BATCH_SECONDS
        for episode, arm, name, policy in turns:
            random = np.random.default_rng([self._seed, episode]) if policy.draws else self._unused
            recorder, seed, journal = None, self._reset_seed(episode), self._journal
            try:
                steer(policy.generators, seed)
                self.draws.steered(policy.generators)
                self._played[name] += 1
                self.draws.look_next = self._played[name] <= 2 and bool(policy.functions)
                start, recorder = self._begin(seed, keeps_steps=name in self._needs.steps)
                if not paths and self._chooses:
                    self._masked |= action_mask(self._env, *start) is not None
                if journal is not None and episode in journal.owed:
                    recorder.count_as_failed(start[0], harmed=journal.owed[episode].pair == HARMED)
                else:
                    if journal is not None:
                        journal.arm = name
                        journal.note(episode)
                    self._episode(name, policy.start(random), policy.takes_mask, start, recorder)
            except (Exception, SystemExit, Overdue) as error:
                if recorder is not None:
                    paths.append(recorder.trajectory())
                    arms.append(arm)
                raise episode_error(self._id, episode, error, self.batch(paths, arms) if paths else None) from error
            path = recorder.trajectory()
            paths.append(path)
            arms.append(arm)
            failed = path.harm is not None or not path.finished
            if journal is not None and episode not in journal.owed:
                if path.harm is not None:
                    journal.note(episode, HARMED)
                journal.ended(failed)
            if hurried and (failed or time.perf_counter() > end):
                break
        return self.batch(paths, arms)

    def batch(self, paths: list[Trajectory], arms: list[int]) -> SystemEpisodes:
        draws = self.draws.draws
        return SystemEpisodes(len(paths), self._task, paths, arm=np.array(arms), draws=draws, masked=self._masked)

    def trial(self, policy: Playable, controller: Controller, seed: int) -> SystemEpisodes:
        """One episode, of which only the costs and the fate are kept."""
        self.draws.steered(policy.generators)
        start, recorder = self._begin(seed, keeps_steps=False)
        self._episode("the policy", controller, policy.takes_mask, start, recorder)
        return SystemEpisodes(1, self._task, [recorder.trajectory()])

    def skip(self, seed: int) -> None:
        self._env.reset(seed=seed)

    def _begin(self, seed: int, keeps_steps: bool) -> tuple[tuple[Any, Any], SystemRecorder]:
        start = self._inside.reset(partial(self.draws.reset, seed))
        judges = self._judge_inside if self._inside.is_wrapped else self._judge, self._inside.first_observation
        info = self._inside.start_info(start[1], by_flags=self._judge is None)
        return start, SystemRecorder(self._task, info, keeps_steps=keeps_steps, judges=judges)

    def _episode(
        self, name: str, controller: Controller, takes_mask: bool, start: tuple[Any, Any], recorder: SystemRecorder
    ) -> None:
        observation, info = start[0], start[1]
        told = None
        act: Callable[[Any], Any]
        inside = self._inside.flagged_step if self._judge is None else self._inside.step
        step = self.draws.watched(
            inside if self._inside.is_wrapped else self._env.step, closely=0 < self._played[name] <= 2
        )
        if isinstance(controller, Listener):
            told = _Telling(self._env, step, controller, start, recorder)
            act, step = told.act, told.step
        elif takes_mask:
            act, step = _masked(self._env, step, controller, info)
        else:
            act = controller.act
        most = min(self._step_limit, self._time_limit, self._task.horizon or math.inf)
        taken = recorder.drive(name, recorder.at(observation), act, step, int(most))
        recorder.truncated |= taken >= self._time_limit
        self.draws.ended()
        if told is not None:
            told.tell(over=True)


class _Telling:
    """`act` and `step`, such that a listener hears of each step once it has been judged."""

    def __init__(
        self, env: Any, step: Stepper, listener: Listener, start: tuple[Any, Any], recorder: SystemRecorder
    ) -> None:
        self._env, self._step, self._listener, self._recorder = env, step, listener, recorder
        self._latest: Step = start[0], None, False, False, start[1]

    def step(self, action: Any) -> Step:
        self._latest = unpacked(self._step(action))
        return self._latest

    def act(self, observation: Any) -> Any:
        return self._listener.act(observation, self.tell(over=False).mask)

    def tell(self, over: bool) -> Heard:
        observation, reward, terminated, _, info = self._latest
        mask = action_mask(self._env, observation, info)
        reward = None if reward is None else float(reward)
        truncated = over and not terminated
        heard = Heard(observation, info or {}, mask, reward, self._recorder.is_unsafe, bool(terminated), truncated)
        self._listener.hear(heard)
        return heard


def _masked(
    env: Any, take: Stepper, controller: Controller, info: Any
) -> tuple[Callable[[Any], Any], Callable[[Any], Step]]:
    """`act` and `step`, such that the controller is given each step's mask."""

    def step(action: Any) -> Step:
        nonlocal info
        returned = unpacked(take(action))
        info = returned[-1]
        return returned

    def act(observation: Any) -> Any:
        return controller.act(observation, needed_mask(env, observation, info))

    return act, step
