"""Evidence from walkers who follow a table through logged steps."""

from dataclasses import asdict, fields, replace
from functools import partial
from typing import Any, cast

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio import strict
from psrl_pyomo.mdp import Playable, Policy, TableTask, Task
from psrl_pyomo.numerics.arrays import Ints
from psrl_pyomo.safety.assumptions import (
    CAME_FIRST,
    FIXED_BEFORE,
    NUMBERED,
    PROPOSED_APART,
    REPLAYED,
    UNSEEN,
    markov_assumptions,
)
from psrl_pyomo.safety.certificate import Verdict
from psrl_pyomo.safety.growth import growth_by_bound
from psrl_pyomo.safety.kind import Attempt, Document, Evidence, Facts, Request
from psrl_pyomo.safety.replay import LOST, ReplayCertificate, Stacks, replay_certificate, verify_replay
from psrl_pyomo.safety.splits import EQUAL_SHARES, Split
from psrl_pyomo.safety.walking import try_fixed_policy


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
        apart = (
            None if "apart" not in document else _numbers("apart", document["apart"], 0, space.n_pairs * space.n_states)
        )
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
            "split": None if certificate.split is None else _split_document(certificate.split),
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
    given = strict.keys("`split`", {"scheme": EQUAL_SHARES} | strict.typed("split", value, dict), names)
    return Split(*(strict.whole(name, given[name]) for name in names))


def _split_document(split: Split) -> Document:
    """The first scheme is not named, so that its certificates are saved as they were read."""
    document = asdict(split)
    if split.scheme == EQUAL_SHARES:
        del document["scheme"]
    return document


def _numbers(key: str, value: Any, least: int, end: int) -> Ints:
    numbers = strict.typed(key, value, list)
    are_whole = set(map(type, numbers)) <= {int}
    if not are_whole or min(numbers, default=0) < least or max(numbers, default=0) >= end:
        raise InputError(f"`{key}` has an entry that is not the number of a state or a move. Restore the file.")
    return np.array(numbers, dtype=np.int64)
