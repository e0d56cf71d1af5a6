"""`certify` with no log: trials of a policy on a simulator."""

import math
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from psrl_pyomo.api.results import PlanResult
from psrl_pyomo.display import Listing, Tabular
from psrl_pyomo.errors import ContradictionError, InputError, logger
from psrl_pyomo.files.matching import changed_file
from psrl_pyomo.files.policies import PolicyLike
from psrl_pyomo.files.problems import ProblemLike, load_problem
from psrl_pyomo.files.run_folder import locked
from psrl_pyomo.files.writing import FROM_PYTHON
from psrl_pyomo.mdp.episodes import as_json
from psrl_pyomo.mdp.problem import Problem
from psrl_pyomo.mdp.randomness import generators_restored
from psrl_pyomo.planning.planner import Guarantee
from psrl_pyomo.playing.trial_series import (
    Failure,
    Series,
    TrialsFolder,
    certificate_or_reason,
    policy_notes,
    stored_series,
)
from psrl_pyomo.playing.trial_workers import NextBlock, Remote, Repeater, blocks_here, blocks_in
from psrl_pyomo.playing.trials import UNSAFE, Block, Rig, Rules, Subject, load_subject
from psrl_pyomo.proofs.assumptions import VOUCHED
from psrl_pyomo.proofs.trials import MAX_EPISODES, Stop, TrialsCertificate
from psrl_pyomo.storage import PathLike
from psrl_pyomo.workers import Pool

DEFAULT_EPISODES, DEFAULT_FACTOR = 10_000, 10  # Or that many times the least, if that is more.
DEFAULT_TIMEOUT = 60.0
SAVE_SECONDS = 1.0


@dataclass(frozen=True, repr=False)
class TrialResult(PlanResult):
    """What `certify` found by playing. Its `status` may also be "refuted", and `episodes` is the number counted.

    Attributes:
        unsafe_episodes: Those in which an accident was seen.
        failed_episodes: Those, and any that were cut short, hung or raised an error. The bound counts them all.
        failures: The first 1,000 that count against any limit, each with its `episode`, `seed` and `cause`.
        mean_cost: The mean cost of the episodes that raised no error.
        cost_interval: Student's 95% interval for that mean. It is approximate, and no part of the guarantee.
        least_episodes: How many episodes a proof takes in all, if no further one fails.
        seed: The seed of the series.
        endings: On a system, how many episodes ended in each way.
    """

    unsafe_episodes: int = 0
    failed_episodes: int = 0
    failures: list[Failure] = field(default_factory=list)
    mean_cost: float | None = None
    cost_interval: tuple[float, float] | None = None
    least_episodes: int | None = None
    seed: int = 0
    endings: dict[str, int] = field(default_factory=dict)

    def summary_document(self) -> dict[str, Any]:
        shared = ("status", "p", "guarantee", "evidence", "risk_bound", "episodes", "reason", "limits", "waived")
        own = {key: getattr(self, key) for key in (*shared, *TrialResult.__annotations__)}
        return own | {"failures": list(map(asdict, self.failures))}


@dataclass(frozen=True)
class TrialOptions:
    """As `certify` takes them."""

    episodes: int | None = None
    seed: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    timeout: float | None = None
    step_limit: int | None = None
    simulate: bool = False
    out: PathLike | None = None
    resume: bool = False
    overwrite: bool = False

    def __post_init__(self) -> None:
        for name, least in (("episodes", 1), ("seed", 0), ("workers", 1), ("step_limit", 1)):
            if (value := getattr(self, name)) is not None and not (value >= least and value % 1 == 0):
                raise InputError(f"`{name}=` is {value}. Give a whole number of {least} or more.")
        if self.timeout is not None and not self.timeout > 0:
            raise InputError(f"`timeout=` is {self.timeout}. Give a number of seconds above 0.")
        if self.resume and (self.overwrite or self.out is None):
            raise InputError("to resume, give the folder as `out=`, and leave out `overwrite=True`.")
        if self.out is not None and Path(self.out).is_file():
            raise InputError(f"{self.out}: is a file. Give a folder for `out=`.")

    def rules(self, subject: Subject, seed: int) -> Rules:
        if self.simulate:
            _ = subject.problem.tabular("`simulate=True`").known_dynamics  # It raises if there are none.
        # A policy that was mended where it failed must not meet the same seeds again, nor those that it was learnt on.
        own_seed = (seed << 128) + (1 << 64) + int(subject.mark, 16)
        step_limit = int(self.step_limit or subject.problem.task.usual_step_limit)
        return Rules(own_seed, step_limit, self.timeout or DEFAULT_TIMEOUT, self.simulate)


def certify_by_trials(
    problem: Problem,
    policy: PolicyLike,
    options: TrialOptions,
    assumed: Collection[str],
    progress: Callable[[int, int], None] | None,
) -> TrialResult:
    stored = (stored_series(Path(options.out or "")) if options.resume else None) or {}
    seed = int(stored.get("seed", 0) if options.seed is None else options.seed)
    with ExitStack() as stack:
        stack.enter_context(generators_restored())
        subject = load_subject(problem, policy)
        stack.enter_context(generators_restored(subject.policy.generators))
        rules, live = options.rules(subject, seed), problem.environment is not None and not options.simulate
        series = Series(subject.problem.task, rules, live, assumed)
        most = _most_episodes(series, options.episodes or stored.get("episodes"))
        folder = None
        if options.out is not None:
            stack.enter_context(locked(Path(options.out)))
            folder = TrialsFolder(Path(options.out), subject, rules, {"seed": seed, "episodes": most})
            folder.open(series, resume=options.resume, overwrite=options.overwrite)
        series.notes.update(policy_notes(subject))
        repeater = stack.enter_context(closing(Repeater(subject, rules, assumed)))
        if "independent" in assumed:
            series.notes.add(VOUCHED["independent"])
        if fault := changed_file(series.reads, problem):
            raise InputError(f"a file has changed since the trials began: {fault}. Start them again.")
        repeater.check(series.sample)
        if series.count.stop is None and series.count.episodes < most:
            play = _player(stack, series, subject, rules, options, "independent" not in assumed)
            _run(series, play, repeater, most, folder, progress)
        result = _result(series, subject, seed, live)
        if folder is not None:
            folder.finish(result.summary_document(), result.certificate)
    return result


def _most_episodes(series: Series, given: int | None) -> int:
    least = series.count.least_episodes()
    if math.isinf(least):
        raise InputError("no number of episodes can prove a limit as small as that. Raise p.")
    most = int(min(given or max(DEFAULT_EPISODES, DEFAULT_FACTOR * least), MAX_EPISODES // 2))
    if most < least:
        logger.warning(f"a proof takes at least {least:,} episodes, and `episodes=` allows only {most:,}.")
    return most


def _player(
    stack: ExitStack, series: Series, subject: Subject, rules: Rules, options: TrialOptions, repeatable: bool
) -> Callable[[NextBlock], Iterator[Block]]:
    if subject.stays_here and (options.scheduler or (options.workers or 1) > 1):
        logger.warning(FROM_PYTHON)
    if subject.stays_here or (options.scheduler is None and options.workers is None):
        return partial(blocks_here, stack.enter_context(closing(Rig(subject, rules))))
    pool = stack.enter_context(closing(Pool(int(options.workers or 1), options.scheduler)))
    remote = Remote.of(subject, rules, with_files=options.scheduler is not None)
    return lambda next_block: blocks_in(pool, remote, next_block, series.may_share, repeatable)


def _run(
    series: Series,
    play: Callable[[NextBlock], Iterator[Block]],
    repeater: Repeater,
    most: int,
    folder: TrialsFolder | None,
    progress: Callable[[int, int], None] | None,
) -> None:
    count, next_save = series.count, 0.0

    def report() -> None:
        if progress is not None:
            total = count.episodes if count.stop else min(max(count.least_episodes(), count.episodes), most)
            progress(count.episodes, int(total))

    def after_block() -> None:
        nonlocal next_save
        if folder is not None and (count.stop or count.episodes == most or time.monotonic() > next_save):
            folder.save(series)
            next_save = time.monotonic() + SAVE_SECONDS
        repeater.look_ahead(series.sample)
        report()

    report()
    try:
        series.run(play, most, after_block)
        if count.stop not in (Stop.REFUTED, Stop.LOST):
            repeater.check(series.sample)
    except ContradictionError as error:
        if folder is not None:
            folder.save(series, str(error))
        raise


def _result(series: Series, subject: Subject, seed: int, live: bool) -> TrialResult:
    count, task = series.count, series.task
    found = certificate_or_reason(series, subject, seed, live)
    reason, certificate = (found, None) if isinstance(found, str) else (None, found)
    status, guarantee = "certified", Guarantee.CERTIFIED.value
    if reason:
        status, guarantee = "uncertified", Guarantee.NONE.value
    is_withheld = bool(reason) and count.stop is Stop.PROVED
    bound, *further = [1.0] * len(count.limits) if is_withheld else count.bounds()
    lost = int(count.failures[0] - count.hits[0])
    if lost and count.stop is not Stop.LOST:
        logger.warning(f"{lost:,} episode(s) were cut short, hung or raised an error, and count as failures.")
    if task.budgets:
        logger.warning("trials prove nothing of the problem's `budgets`.")
    least, width = count.least_episodes(), series.cost.half_width()
    return TrialResult(
        "refuted" if count.stop is Stop.REFUTED else status,
        task.p,
        guarantee,
        subject.policy,
        certificate,
        bound,
        episodes=count.episodes,
        reason=reason,
        waived=sorted(series.waived),
        evidence=TrialsCertificate.evidence,
        claim=TrialsCertificate.claim,
        limits={
            limit.name: {"limit": limit.p, "bound": own, "estimate": hits / count.episodes, "guarantee": guarantee}
            for limit, own, hits in zip(task.limits, further, count.hits[1:].tolist(), strict=True)
        },
        unsafe_episodes=int(count.hits[0]),
        failed_episodes=int(count.failures[0]),
        failures=series.failures,
        mean_cost=series.cost.mean if series.cost.size else None,
        cost_interval=None if math.isnan(width) else (series.cost.mean - width, series.cost.mean + width),
        least_episodes=None if math.isinf(least) else int(least),
        seed=seed,
        endings=dict(series.endings),
    )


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
