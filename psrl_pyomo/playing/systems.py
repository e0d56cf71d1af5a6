"""Driving a Gymnasium environment that has no list of states."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psrl_pyomo.mdp.episodes import Needs, SystemEpisodes, Trajectory
from psrl_pyomo.mdp.learnt_policies import Heard, Listener, lined_up
from psrl_pyomo.mdp.playable import Controller, Playable, Portfolio
from psrl_pyomo.mdp.problem import Problem
from psrl_pyomo.mdp.randomness import steer
from psrl_pyomo.mdp.task import SystemTask
from psrl_pyomo.playing.draws import DrawWatch
from psrl_pyomo.playing.environment import HARMED, Journal, Overdue, episode_error
from psrl_pyomo.playing.recorder import Step, SystemRecorder, action_mask, needed_mask, unpacked
from psrl_pyomo.playing.simulator import drawn_parts
from psrl_pyomo.playing.spaces import ResetSeeds, make_environment
from psrl_pyomo.playing.wrappers import Inside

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
