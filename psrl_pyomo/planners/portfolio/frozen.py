"""Checking that a trainer leaves the arms alone. One that shares a model or a file with it would go on learning."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import ContradictionError
from psrl_pyomo.formats.local_files import files_read
from psrl_pyomo.mdp import Playable, System
from psrl_pyomo.mdp.corrections import output_count
from psrl_pyomo.portable.beside import file_hash
from psrl_pyomo.recording.systems import as_json, kept

PROBES, PROBES_AN_EPISODE = 24, 6
RETRIES = 500  # A policy that draws may give the same answers twice by chance. They then come again.
FIRST, LATEST = "the first policy that it handed in", "a policy that it handed in"
REPLACED = "a policy that it handed in earlier"


class FrozenWatch:
    """A policy must answer some observations as it first did. What it holds must not change either.

    Nor may the files that it opens. Policies that are handed in share their controller, so the first and the latest
    stand for them all.
    """

    def __init__(self, system: System, own: Mapping[str, Playable], reads: Iterable[Path]) -> None:
        self._files = {path: file_hash(path) for path in reads}
        self._stamps = {path: _stamp(path) for path in self._files}
        self._policies = {f"the arm {name!r}": policy for name, policy in own.items()}
        actions, self._observations = system.interface["actions"], list[Any]()
        self._mask = np.ones(output_count(actions, chooses=True), np.int8) if system.chooses else None
        self._answers: dict[str, list[Any] | None] = {}  # None for a policy that draws.

    @property
    def needs_steps(self) -> bool:
        return not self._answers and len(self._observations) < PROBES

    def see(self, observations: Sequence[Any]) -> None:
        if self.needs_steps:
            self._observations += observations[:: len(observations) // PROBES_AN_EPISODE + 1]

    def add(self, policy: Playable) -> None:
        """It is asked at once, so one that cannot act is refused before it plays."""
        self._refuse(self._touched())  # Asking any policy would put back what the trainer has changed.
        name = LATEST if FIRST in self._policies else FIRST
        if name == LATEST and LATEST in self._answers and REPLACED not in self._policies:
            # It may be proved by now, and the trainer may have changed it before it handed in this one.
            self._policies[REPLACED] = self._policies[LATEST]
            self._answers[REPLACED] = self._answers[LATEST]
        self._policies[name] = policy
        self._note(name)
        self._restore()

    def before_trainer(self) -> None:
        for name in self._policies:
            if self._answers.get(name) is None:
                self._note(name)
        self._restore()

    def _restore(self) -> None:
        for policy in self._policies.values():
            for function in policy.functions:
                function.agent.holdings.restore()

    def _touched(self) -> list[str]:
        policies = self._policies.items()
        return [name for name, policy in policies if any(one.agent.holdings.changed() for one in policy.functions)]

    def _note(self, name: str) -> None:
        policy = self._policies[name]
        drew = name in self._answers and self._answers[name] is None
        answers = None if drew else self._ask_noting_files(policy)
        self._answers[name] = answers if answers is not None and answers == self._ask(policy) else None

    def after_trainer(self) -> None:
        """What is held is compared first, as asking one policy may change what another holds."""
        self._refuse(self._touched())
        changed = [name for name, answers in self._answers.items() if answers and self._answers_otherwise(name)]
        changed += [f"{path}, which a policy reads," for path in self._files if self._is_rewritten(path)]
        if self._policies.pop(REPLACED, None) is not None:
            del self._answers[REPLACED]
        self._refuse(changed)

    def _refuse(self, changed: list[str]) -> None:
        if changed:
            raise ContradictionError(
                f"{changed[0]} has changed while the trainer ran, so its episodes prove nothing. "
                "Let it share no model, variable or file with the trainer."
            )

    def _ask_noting_files(self, policy: Playable) -> list[Any]:
        with files_read("a trainer") as opened:
            answers = self._ask(policy)
        for path in opened - self._files.keys():
            self._files[path], self._stamps[path] = file_hash(path), _stamp(path)
        return answers

    def _is_rewritten(self, path: Path) -> bool:
        if (stamp := _stamp(path)) == self._stamps[path]:
            return False
        self._stamps[path] = stamp
        return stamp is None or file_hash(path) != self._files[path]

    def _answers_otherwise(self, name: str) -> bool:
        """One that turns out to draw must be seen to have drawn all along, and not only since the trainer ran."""
        policy, first = self._policies[name], self._answers[name]
        if self._ask(policy) == first:
            return False
        if all(self._ask(policy) != first for _ in range(RETRIES)):
            return True
        self._answers[name] = None
        return False

    def _ask(self, policy: Playable) -> list[Any]:
        answers = []
        for part in policy.parts:
            controller = part.policy.start(np.random.default_rng(0))
            answers += [as_json(controller.act(kept(seen), self._mask)) for seen in self._observations]
        return answers


def _stamp(path: Path) -> tuple[int, int] | None:
    """Far quicker than a hash of its content."""
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else None
