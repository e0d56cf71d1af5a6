"""`play`: one episode of a policy, step by step."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

from psrl_pyomo.api.trials import TrialOptions
from psrl_pyomo.display import Listing, Tabular
from psrl_pyomo.formats.inputs import PolicyLike
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.numerics.steering import generators_restored
from psrl_pyomo.recording.systems import as_json
from psrl_pyomo.trials.rig import UNSAFE, Rig
from psrl_pyomo.trials.subject import load_subject


@dataclass(frozen=True, repr=False)
class PlayResult(Tabular):
    """One episode.

    Attributes:
        seed: Its seed, which the environment's `reset` was given.
        unsafe: Whether an accident was seen.
        cause: Why it failed: "unsafe", or what cut it short. None if it did not fail.
        cost: Its total cost. None if it raised an error or hung.
        steps: For each step, the observation or state that the policy was shown, and its action, as JSON values.
    """

    seed: int
    unsafe: bool
    cause: str | None
    cost: float | None
    steps: list[tuple[Any, Any]]

    def _table(self) -> Listing:
        return ["step", "observation", "action"], [(number, *step) for number, step in enumerate(self.steps, 1)]


def play(
    problem: ProblemLike,
    policy: PolicyLike,
    seed: int = 0,
    *,
    timeout: float | None = None,
    step_limit: int | None = None,
    simulate: bool = False,
) -> PlayResult:
    """Play one episode, such as one that failed in `certify`.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        policy: As `certify` takes it.
        seed: The episode's own seed, as in a result's `failures`.
        timeout: As in `certify`.
        step_limit: As in `certify`.
        simulate: As in `certify`.

    Returns:
        A `PlayResult`. An episode that fails raises nothing.

    Raises:
        InputError: The problem or the policy is invalid, or there is nothing to play.
    """
    options = TrialOptions(seed=seed, timeout=timeout, step_limit=step_limit, simulate=simulate)
    with generators_restored():
        subject = load_subject(load_problem(problem), policy)
        with generators_restored(subject.policy.generators), closing(Rig(subject, options.rules(subject, 0))) as rig:
            outcome, steps = rig.trace(int(seed))
    shown = [(as_json(seen), as_json(action)) for seen, action in steps]
    return PlayResult(int(seed), outcome.cause == UNSAFE, outcome.cause, outcome.cost, shown)
