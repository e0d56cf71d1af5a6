"""Bounds from whole episodes against the true risk, on random problems. As a program, it makes the full study."""

import logging
import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import random_logs
from random_problems import random_document

import psrl_pyomo as psrl
from psrl_pyomo.logs.counting import read_log
from psrl_pyomo.logs.history import episode_failures
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.models.portals import Edits
from psrl_pyomo.planning import offline as search
from psrl_pyomo.planning.estimate import Estimate
from psrl_pyomo.planning.offline import plan_by_replay
from psrl_pyomo.planning.settings import Settings
from psrl_pyomo.proofs.certificate import Request
from psrl_pyomo.proofs.failures import least_bound
from psrl_pyomo.proofs.registry import EVIDENCE
from psrl_pyomo.proofs.replay import try_fixed_policy
from psrl_pyomo.proofs.shares import bound_test, proposing_steps

DELTAS = (0.01, 0.2)


def logged(problem, seed, random):
    """The episodes, and the policy if the logger kept to one."""
    episodes, kind = int(10 ** random.uniform(2.5, 3.3)), random.choice(["fixed", "adapts", "stops when lucky"])
    if kind == "adapts":
        return random_logs.play_adaptively(problem, episodes, seed), None
    policy = random_logs.random_policy(problem.task.space, random)
    played = random_logs.play(problem, policy, episodes, seed)
    if kind == "stops when lucky":
        harmed = np.cumsum([any(problem.task.space.unsafe[y] for _, y in steps) for steps in played])
        played = played[: 100 + int(np.argmin((harmed / np.arange(1, episodes + 1))[100:])) + 1]
    return played, policy


def trial(seed):
    """For each kind of bound and each δ: the most by which any look fell below the true risk, as a ratio."""
    random, problem = np.random.default_rng([seed, 3]), psrl.load_problem(random_document(seed))
    space, evaluate = problem.task.space, Evaluator(problem)
    (played, behaviour), fixed = logged(problem, seed, random), random_logs.random_policy(space, random)
    ratios = defaultdict(float)

    def record(kind, delta, policy, bound):
        ratios[kind, delta] = max(ratios[kind, delta], evaluate(policy).risk / bound)

    def every_candidate(walk, *given):
        """The list does not depend on δ, so one search serves both. Any candidate that it tries may be chosen."""
        found = walk(*given)
        for delta in DELTAS:
            holds, level = bound_test(found.split, delta)
            record("plan", delta, found.policy, least_bound(holds, found.failures, found.walkers, level))
        return found

    watched = {name: partial(every_candidate, getattr(search, name)) for name in ("try_policy", "try_flawless")}
    settings = Settings().with_route("direct" if seed % 2 else "compiled")
    with tempfile.TemporaryDirectory() as folder, patch.multiple(search, **watched):
        for size in (len(played) // 4, len(played) // 2, len(played)):
            log = read_log(problem, random_logs.write_episodes(Path(folder, "log.csv"), space, played[:size]))
            history = log.history(())
            for delta in DELTAS:
                task = replace(problem.task, delta=delta)
                record(
                    "certify",
                    delta,
                    fixed,
                    try_fixed_policy(task, fixed, history.stacks(min(len(history) // 2, 256))).bound,
                )
                if behaviour is not None:
                    failed = episode_failures(log.task, log.endings)[0]
                    unchecked = SimpleNamespace(
                        counts=log.counts, accepted_episodes=lambda _, seen=failed: (seen, None)
                    )
                    attempt = EVIDENCE["episodes"].prove(Request(task, fixed, unchecked, (), None))
                    record("episodes", delta, behaviour, attempt.least_bound)
            if proposing_steps(len(history)) and (size == len(played) or seed % 4 == 0):
                task = replace(problem.task, p=min(1.5 * evaluate(fixed).risk + 0.02, 1))
                plan_by_replay(replace(history, task=task), Estimate(task, log.counts), 0.2, settings, Edits())
    return dict(ratios)


def shares_below(results):
    """By kind and δ: the trials, the share in which a bound was below the true risk, and the median ratio."""
    found = {key: [result[key] for result in results if key in result] for key in sorted(set().union(*results))}
    return {
        key: (len(ratios), float(np.mean(np.array(ratios) > 1)), float(np.median(ratios)))
        for key, ratios in found.items()
    }


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with ProcessPoolExecutor(int(sys.argv[2]) if sys.argv[2:] else None) as pool:
        results = list(pool.map(trial, range(int(sys.argv[1])), chunksize=10))
    for (kind, delta), (trials, below, ratio) in shares_below(results).items():
        print(f"{kind}, δ = {delta}: below the true risk in {below:.2%} of {trials:,}; median risk / bound {ratio:.2f}")
