"""The parent's end of a worker: a rig in a child process, which is made anew if it is lost."""

import time
from dataclasses import asdict
from typing import Any

from psrl_pyomo.errors import ContradictionError, InputError
from psrl_pyomo.runs.descriptions import problem_description
from psrl_pyomo.trials.probing import Block, Probe
from psrl_pyomo.trials.rig import Outcome, Rules
from psrl_pyomo.trials.subject import Subject
from psrl_pyomo.workers.children import Child, LostError

TRIES = 3
LOADING_SECONDS, GRACE_SECONDS = 300.0, 5.0  # The child's own clock has the first try at an episode that hangs.
MAX_PILED, MAX_NAP = 500, 0.25  # As many lines as a pipe holds, and seconds.
DIED = "its process died"


def described(subject: Subject, rules: Rules, vouched: bool) -> dict[str, Any]:
    """All that a child needs. `vouched` is the user's word that no two processes draw alike."""
    return {
        **problem_description(subject.problem),
        "policy": subject.policy.document(),
        "files": subject.files,
        "rules": asdict(rules),
        "vouched": vouched,
    }


class RemoteRig:
    def __init__(self, description: dict[str, Any]) -> None:
        self._description, self._rules = description, Rules(**description["rules"])
        self._child: Child | None = None
        self._probe: Probe | None = None
        self._closed = self._was_replaced = False
        self._episode_seconds = 0.0

    def close(self) -> None:
        self._closed = True
        self._drop()

    def _drop(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            child.stop()

    def _receive(self, child: Child, grace: float = GRACE_SECONDS) -> Any:
        while (message := child.receive(self._rules.timeout + grace)) is None:  # Only a sign of life.
            pass
        if isinstance(message, dict) and "error" in message:
            self._drop()
            if message["contradiction"]:
                raise ContradictionError(message["error"])
            raise InputError(f"in a worker, which has only what the files define: {message['error']}")
        return message

    def _begin(self) -> Probe:
        for _ in range(TRIES):
            if self._closed:
                break
            self._child = child = Child("psrl_pyomo.trials.child")
            try:
                child.send(self._description)
                return Probe(**self._receive(child, LOADING_SECONDS)["probe"])
            except LostError:
                self._drop()
        raise InputError(f"a worker died or hung {TRIES} times, in loading the policy or in its first episodes.")

    def probe(self) -> Probe:
        self._probe = self._probe or self._begin()
        return self._probe

    def play(self, first: int, size: int) -> Block:
        probe, outcomes, retried = self.probe(), list[Outcome](), set[int]()
        while True:
            number = first + len(outcomes)
            try:
                obstacle = self._play_on(number, first + size - number, outcomes)
                return Block(first, outcomes, probe, obstacle, self._was_replaced)
            except LostError as lost:
                number = first + len(outcomes)
                # Playing it again drops its first outcome, which is fair only if the second must be the same.
                if len(outcomes) < size and (lost.hung or number in retried or probe.obstacle):
                    outcomes.append(Outcome(self._rules.overdue if lost.hung else DIED))
                elif number in retried:
                    raise InputError("a worker died twice after one block of episodes.") from None
                retried.add(number)
                self._replace(probe)

    def _play_on(self, first: int, size: int, outcomes: list[Outcome]) -> str | None:
        if (child := self._child) is None:
            raise LostError(hung=False)
        child.send([first, size])
        left = size
        while left:
            # Waking for each line would slow the child down, so half of those that are left may pile up first.
            piled = min((left + 1) // 2, MAX_PILED)
            time.sleep(min(0.9 * (piled - 1) * self._episode_seconds, MAX_NAP))
            for _ in range(piled):
                outcomes.append(Outcome(*self._receive(child)))
            left -= piled
        ending = self._receive(child)
        self._episode_seconds = ending["episode_seconds"]  # Of its processor, which neither a nap nor a stall adds to.
        return ending["obstacle"]

    def _replace(self, probe: Probe) -> None:
        self._drop()
        self._was_replaced = True
        if probe.obstacle and not self._description["vouched"]:
            raise InputError(f"the worker died or hung, and another might repeat its episodes, as {probe.obstacle}.")
        if self._begin().canary != probe.canary and not probe.obstacle:
            raise ContradictionError("a new worker plays the same seeds differently from the one that was lost.")
