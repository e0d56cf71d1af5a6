"""Evidence by replay: search for the best number of walkers, and read and write their certificate."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any, cast

import numpy as np

from psrl_pyomo import strict
from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.space import Ints, Space
from psrl_pyomo.mdp.table_policies import Policy
from psrl_pyomo.mdp.task import TableTask, Task
from psrl_pyomo.proofs.assumptions import (
    CAME_FIRST,
    FIXED_BEFORE,
    NUMBERED,
    PROPOSED_APART,
    REPLAYED,
    UNSEEN,
    markov_assumptions,
)
from psrl_pyomo.proofs.certificate import (
    Attempt,
    Certificate,
    Document,
    Evidence,
    Facts,
    RanOut,
    Request,
    Stacks,
    Verdict,
    growth_by_bound,
)
from psrl_pyomo.proofs.replay_verifier import LOST, ReplayCertificate, Walk, replay_certificate, verify_replay
from psrl_pyomo.proofs.shares import Split, bound_test, delta_of_each

WALKER_GROWTH = 1.1  # A policy that was fixed beforehand is tried with ever more walkers, by this factor.
MIN_WALKERS = 8
SWEEP_STOPS, CLOSE_ENOUGH = 64, 5e-4  # In the search for the longest flawless run, which ends within this share.
MAX_SHORTAGES = 10  # As many as fit on a screen.


class ByReplay(Evidence[ReplayCertificate]):
    name = ReplayCertificate.evidence
    keys = ("generator", "seed", "walkers", "split", "starts", "stacks")
    optional_keys = ("doubtful", "apart")
    unseen = (*UNSEEN, NUMBERED)
    proves_limits = True
    on_request = True
    method = (
        "Simulated walkers follow the policy through logged steps, each of which is used at most once. One that meets "
        "an accident, or runs out of steps, has failed. The share that fail bounds the risk."
    )

    def misfit(self, task: Task, policy: Playable) -> str | None:
        if not isinstance(policy, Policy):
            return (
                "replay is proved for a single table, whose walkers may move in any order as they remember nothing. "
                f"Those of {policy.describe()} would have to"
            )
        return super().misfit(task, policy)

    def obstacle(self, logged: bool) -> str | None:
        return "the `logged` frequencies are fitted to the very steps that would test them" if logged else None

    def prove(self, request: Request) -> Attempt:
        if CAME_FIRST not in request.assume:
            raise InputError(
                "replay holds only for a policy that was fixed before the log, or without any knowledge of it. If "
                f'that is so, give `assume="{CAME_FIRST}"`. For a policy that `plan` chose from this log, keep its '
                'own certificate, or use `evidence="intervals"`.'
            )
        counts, provenance = request.log.accepted(request.assume, by_intervals=False)
        task, stacks = request.task, request.log.stacks(provenance.waived)
        trial = try_fixed_policy(task, cast(Policy, request.policy), stacks)
        growth = partial(growth_by_bound, trial.bound, request.estimated_risk(counts), task.p)
        found = trial.certificate(task, stacks)
        return Attempt(self.name, trial.bound, growth, found, provenance, trial.shortages(task.space))

    def verify(self, certificate: ReplayCertificate) -> Verdict:
        return verify_replay(certificate)

    def assumptions(self, certificate: ReplayCertificate) -> list[str]:
        chosen = FIXED_BEFORE if certificate.split is None else PROPOSED_APART
        return [*markov_assumptions(certificate.task), *REPLAYED, chosen]

    def read(self, document: Document, task: TableTask, policy: Policy, bound: float) -> ReplayCertificate:
        space, split, starts = task.space, document["split"], document["starts"]
        by_pair = [np.zeros(0, dtype=np.int64)] * space.n_pairs
        for pair, [targets] in strict.rows("stacks", document["stacks"], 2, 1).items():
            by_pair[space.pair(*pair)] = _numbers("stacks", targets, 0, space.n_states)
        starts = None if starts is None else _numbers("starts", starts, LOST, space.n_states)
        moves = space.n_pairs * space.n_states
        apart = _numbers("apart", document["apart"], 0, moves) if "apart" in document else None
        doubtful = strict.whole("doubtful", document.get("doubtful", None if task.limits else 0))
        stacks = Stacks(np.array(list(map(len, by_pair))), np.concatenate(by_pair), starts, doubtful, apart)
        split = None if split is None else _read_split(split)
        walkers = strict.whole("walkers", document["walkers"])
        certificate = replay_certificate(task, policy, stacks, walkers, split, bound)
        generator = strict.typed("generator", document["generator"], str)
        seed = strict.whole("seed", document["seed"])
        return replace(certificate, generator=generator, seed=seed)

    def write(self, certificate: ReplayCertificate) -> Document:
        stacks, pairs = certificate.stacks, certificate.task.space.pairs
        by_pair = np.split(stacks.targets, np.cumsum(stacks.sizes)[:-1])
        return {
            "generator": certificate.generator,
            "seed": certificate.seed,
            **({} if stacks.apart is None else {"apart": stacks.apart.tolist()}),
            "walkers": certificate.walkers,
            **({"doubtful": stacks.doubtful} if certificate.task.limits else {}),
            "split": None if certificate.split is None else asdict(certificate.split),
            "starts": None if stacks.starts is None else stacks.starts.tolist(),
            "stacks": [[*pair, targets.tolist()] for pair, targets in zip(pairs, by_pair, strict=True) if len(targets)],
        }

    def facts(self, certificate: ReplayCertificate) -> Facts:
        split = certificate.split
        choosing = f"{split.proposing_steps:,}, kept apart" if split else "none: it was fixed beforehand"
        return [
            ("Walkers", f"{certificate.walkers:,}"),
            ("Steps that they could use", f"{len(certificate.stacks.targets):,}"),
            ("Steps that chose the policy", choosing),
        ]


def _read_split(value: Any) -> Split:
    names = [item.name for item in fields(Split)]
    given = strict.keys("`split`", value, names)
    return Split(*(strict.whole(name, given[name]) for name in names))


def _numbers(key: str, value: Any, least: int, end: int) -> Ints:
    numbers = strict.typed(key, value, list)
    are_whole = set(map(type, numbers)) <= {int}
    if not are_whole or min(numbers, default=0) < least or max(numbers, default=0) >= end:
        raise InputError(f"`{key}` has an entry that is not the number of a state or a move. Restore the file.")
    return np.array(numbers, dtype=np.int64)


@dataclass(frozen=True)
class Trial:
    """The best of some numbers of walkers. `ran_out` counts by pair those that found an empty stack."""

    policy: Policy
    split: Split | None
    walkers: int
    failures: int
    bound: float
    ran_out: Ints
    limit_bounds: tuple[float, ...] = ()

    def over_limits(self, task: TableTask) -> float:
        """The most by which a further limit's bound is above it, as a share of that bound."""
        return max(
            (1 - min(limit.p / bound, 1) for limit, bound in zip(task.limits, self.limit_bounds, strict=True)),
            default=0.0,
        )

    def certificate(self, task: TableTask, stacks: Stacks) -> Certificate:
        """Make its certificate, which is not yet verified."""
        return replay_certificate(task, self.policy, stacks, self.walkers, self.split, self.bound, self.limit_bounds)

    def shortages(self, space: Space) -> list[RanOut]:
        worst: list[int] = np.argsort(-self.ran_out, kind="stable")[:MAX_SHORTAGES].tolist()
        return [RanOut(*space.pairs[pair], int(self.ran_out[pair])) for pair in worst if self.ran_out[pair]]


def try_policy(task: TableTask, policy: Policy, stacks: Stacks, split: Split | None, walkers: Iterable[int]) -> Trial:
    """Find the best of these numbers of walkers. `ran_out` is from the first, from that on, at which some did."""
    walk = Walk(task, policy, stacks)
    test = bound_test(split, delta_of_each(task))
    trials: list[Trial] = []
    for number in walkers:
        failures = walk.failures(number)
        bound, *further = (test.bound(failing, number) for failing in (failures, *walk.limit_failures()))
        trials.append(Trial(policy, split, number, failures, bound, walk.ran_out.copy(), tuple(further)))
        if 2 * walk.ran_out.sum() > number:
            break
    best = min(trials, key=lambda trial: (trial.over_limits(task), trial.bound))
    short = next((trial for trial in trials if trial.walkers >= best.walkers and trial.ran_out.any()), best)
    return replace(best, ran_out=short.ran_out)


def try_flawless(task: TableTask, stacks: Stacks, split: Split, rival: Trial) -> Trial:
    """Try the same policy with all of the walkers before the first that fails, and keep the lower bound."""
    test = bound_test(split, delta_of_each(task))
    enough = test.episodes_to_prove(0, rival.bound * (1 - 1e-6), len(stacks.targets))
    if enough is None or Walk(task, rival.policy, stacks).failures(enough):
        return rival
    walkers, too_many = enough, len(stacks.targets) + 1
    while too_many - walkers > 1 + CLOSE_ENOUGH * walkers:
        walk = Walk(task, rival.policy, stacks)  # It can only go on, so each sweep narrows the range as far as it can.
        for number in range(walkers, too_many, math.ceil((too_many - walkers) / SWEEP_STOPS)):
            if walk.failures(number):
                too_many = number
                break
            walkers = number
    return replace(try_policy(task, rival.policy, stacks, split, [walkers]), ran_out=rival.ran_out)


def try_fixed_policy(task: TableTask, policy: Policy, stacks: Stacks) -> Trial:
    most = max(len(stacks.targets), 1)
    steps = np.arange(max(math.log(most / MIN_WALKERS, WALKER_GROWTH), 0) + 1)
    walkers = np.unique(np.minimum(MIN_WALKERS * WALKER_GROWTH**steps, most).astype(np.int64))
    return try_policy(task, policy, stacks, None, walkers.tolist())
