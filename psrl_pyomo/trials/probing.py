"""Finding out, on episodes that are not counted, whether a rig's episodes are fair trials, and may be pooled.

`certify` gives the same result for any number of workers, as each episode follows from its own seed. That seed goes to
`reset`. It also seeds the global generators of Python, NumPy and PyTorch, and any that the policy holds. To check this,
four uncounted episodes are played first, and then again in reverse on a new environment.

- If they repeat, and the seed is seen to drive them, episodes from several workers and sittings are counted together.
  Each new process must play those four alike.
- If they do not repeat, or the environment has a generator of its own, or it shows no randomness, two processes might
  play copies of each other's episodes. So one worker plays and `--resume` is refused, unless you say `--assume
  sittings`.
- If they repeat only in their first order, as with a list of scenarios, there is no bound unless you say `--assume
  independent`. A list whose first episodes look alike goes unseen.
- If the system or the policy is another each time that it is made, or a global generator is given a fixed seed in each
  episode, there is no bound.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

from psrl_pyomo.environments.draws import shared_states
from psrl_pyomo.environments.gymnasium_spaces import ResetSeeds
from psrl_pyomo.environments.policy_watch import REMEMBERS
from psrl_pyomo.errors import ContradictionError
from psrl_pyomo.formats.holdings import held_generators, held_state, rounded_text
from psrl_pyomo.formats.local_files import files_read, name_for
from psrl_pyomo.portable.beside import file_hash
from psrl_pyomo.recording.episodes import Draws
from psrl_pyomo.recording.systems import kept
from psrl_pyomo.trials.rig import Outcome, Rig

PROBES = 4
MAKINGS, REPEATS = 4, 8  # To tell a system that differs each time it is made from one that is only random.
MEMORY_BLOCK = 32  # After a shorter block, the policy is asked again only now and then.

OWN_GENERATOR = "it draws from a generator that the seed of `reset` does not set"
UNREPEATABLE = "an episode does not come out the same when its seed is played again"
BY_ORDER = "the environment's episodes follow from how many it has played, and not from their seeds"
UNDRIVEN = "the seed of `reset` is not seen to drive the environment"
REMADE = (
    "the environment or the policy is another each time that it is made, as with a layout or weights that are drawn "
    "at random. A bound on one says nothing of the next. Fix that draw with a seed, or make it in `reset`."
)


@dataclass(frozen=True)
class Probe:
    canary: list[str]  # A hash of each probing episode, which any other process must match.
    obstacle: str | None  # Why episodes from several processes may repeat each other.
    varies: bool  # Whether any randomness was seen.
    keeps_state: bool  # Whether the policy holds something that changed between episodes.
    reads: dict[str, str] = field(default_factory=dict)  # The hash of each file that was read meanwhile.


def _story(outcome: Outcome, steps: Sequence[Sequence[Any]]) -> list[str]:
    """What the environment said at the even places, and the policy at the odd ones."""
    told = []
    for seen, mask, action in steps:
        told += [rounded_text(seen) + rounded_text(mask), rounded_text(action)]
    return [*told, rounded_text([outcome.cause is None, outcome.hits, outcome.cost])]


def _environment_differs_first(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether two stories first differ in what the environment said, and not in an action."""
    for place, (one, other) in enumerate(zip(first, second, strict=False)):
        if one != other:
            return place % 2 == 0
    return False


class CheckedRig:
    """`beat` is called at each probing episode, to show that it has not hung."""

    def __init__(self, rig: Rig, beat: Callable[[], None] = lambda: None) -> None:
        self._rig, self._beat, self._seeds = rig, beat, ResetSeeds(rig.rules.seed)
        self._probe_seeds = [self._seeds(-1 - number) for number in range(PROBES)]
        self._blocks, self._states = 0, set[str]()
        self._answers: dict[int, list[str]] = {}  # By seed: the policy's actions on that probe's observations.
        self._traces: dict[int, list[list[Any]]] = {}  # By seed, as it was first played.
        self._policy_draws_shared = False
        problem = rig.subject.problem
        code = str([problem.source, problem.environment, [one.reference for one in rig.policy.functions]])
        with files_read(code) as opened:  # Such as weights that are loaded at the first step.
            probe = self._probe()
        self.probe = replace(probe, reads={name_for(problem, path): file_hash(path) for path in sorted(opened)})

    def _tell(self, seed: int) -> list[str]:
        self._beat()
        outcome, steps = self._rig.trace(seed)
        self._traces.setdefault(seed, steps)
        return _story(outcome, steps)

    def _probe(self) -> Probe:
        rig, seeds = self._rig, self._probe_seeds

        def state_at_start() -> str:
            _controller = rig.start(seeds[0])  # Kept alive while the state is read.
            return held_state(rig.policy)

        with rig.clock.listening():
            unplayed, _ = rig.timed(state_at_start)
        first = {seed: self._tell(seed) for seed in seeds}
        has_changed = unplayed != held_state(rig.policy)
        rig.remake()
        # The policy is asked while it is new, as its memory may settle within a few episodes.
        self._answers = {seed: self._ask(seed) for seed in seeds}
        second = {seed: self._tell(seed) for seed in reversed(seeds)}
        alike = [self._answers_alike(seed) for seed in reversed(seeds)]  # Each is asked, as any may show a memory.
        self._policy_repeats = all(alike)
        differing = [seed for seed in seeds if first[seed] != second[seed]]
        if differing and self._differs_by_making(differing[0]):
            raise ContradictionError(REMADE)
        if differing and has_changed and self._policy_repeats and self._answered_otherwise(first):
            raise ContradictionError(REMEMBERS)
        watch, stories = rig.environment.draws, list(second.values())
        drawn = watch is None or watch.draws is Draws.FRESH or (watch.drew_shared and not self._policy_draws_shared)
        is_driven = drawn or any(_environment_differs_first(*two) for two in combinations(stories, 2))
        obstacle = self.obstacle()
        if obstacle is None and differing and self._follows_order(first):
            obstacle = BY_ORDER
        elif obstacle is None and (differing or not self._policy_repeats):
            obstacle = UNREPEATABLE
        elif obstacle is None and not is_driven:
            obstacle = UNDRIVEN
        canary = [hashlib.sha256("\n".join(story).encode()).hexdigest()[:16] for story in stories]
        varies = obstacle != UNDRIVEN or len(set(canary)) > 1
        return Probe(canary, obstacle, varies, keeps_state=len(self._states) > 1)

    def _answered_otherwise(self, stories: Mapping[int, list[str]]) -> bool:
        """Whether its answers differ from its first actions: the only sign of memory if it cannot be loaded anew."""
        played = ((self._answers[seed], story[1::2]) for seed, story in stories.items())
        return not self._policy_draws_shared and any(asked != own[: len(asked)] for asked, own in played)

    def _follows_order(self, stories: Mapping[int, list[str]]) -> bool:
        """Whether a new environment plays them alike in their first order, though not in another."""
        self._rig.remake()
        return all(self._tell(seed) == story for seed, story in stories.items())

    def _differs_by_making(self, seed: int) -> bool:
        constants = set()
        for _ in range(MAKINGS):
            self._rig.remake()
            story = self._tell(seed)
            if any(self._tell(seed) != story for _ in range(REPEATS - 1)):
                return False
            constants.add(tuple(story))
        return len(constants) > 1

    def _ask(self, seed: int) -> list[str]:
        """The policy alone is shown a probe's observations again."""
        rig, actions = self._rig, list[str]()

        def answer() -> None:
            controller, before = rig.start(seed), shared_states()
            self._states.add(held_state(rig.policy))
            for seen, mask, _ in self._traces[seed]:
                actions.append(rounded_text(controller.act(kept(seen), kept(mask))))
            self._policy_draws_shared |= shared_states() != before

        self._beat()
        if rig.policy.functions:
            with rig.clock.listening():
                rig.timed(answer)
        return actions

    def _answers_alike(self, seed: int) -> bool:
        """Other answers may only be fresh randomness, unless something that it holds has changed too."""
        if (alike := self._ask(seed) == self._answers[seed]) or len(self._states) == 1:
            return alike
        raise ContradictionError(REMEMBERS)

    def obstacle(self) -> str | None:
        """Any generator that the seed does not set. It may show only in a rare step, long after the probe."""
        watch, steered = self._rig.environment.draws, set(map(id, self._rig.generators))
        is_own = watch is not None and watch.draws is Draws.OWN
        if is_own or any(id(one) not in steered for one in held_generators(self._rig.policy)):
            return OWN_GENERATOR
        return None

    def outcomes(self, first: int, size: int) -> Iterator[Outcome]:
        with self._rig.clock.listening():
            for number in range(first, first + size):
                if number == first + size - 1:
                    self._rig.look_next()
                yield self._rig.play(self._seeds(number))

    def after_block(self, size: int) -> str | None:
        """Any obstacle to pooling that has shown since the probe."""
        self._blocks += 1
        is_due = self._policy_repeats and (size >= MEMORY_BLOCK or self._blocks.bit_count() == 1)
        if is_due and not self._answers_alike(self._probe_seeds[self._blocks % PROBES]):
            return UNREPEATABLE
        return self.obstacle()

    def play(self, first: int, size: int) -> "Block":
        outcomes = list(self.outcomes(first, size))
        return Block(first, outcomes, self.probe, self.after_block(size))


@dataclass(frozen=True)
class Block:
    """Episodes from one process, with what it found of itself before them and after."""

    first: int
    outcomes: list[Outcome]
    probe: Probe
    obstacle: str | None
    was_replaced: bool = False  # Whether that process was lost, and another took over.
