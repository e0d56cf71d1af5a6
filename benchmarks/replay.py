"""Certificates from ordered logs. It needs `pip install --no-deps icu-sepsis`.

`replay.py speed` times `plan` and `verify` on ICU-Sepsis. `replay.py bounds [PROBLEM…]` sets intervals, replay and the
true risk side by side, on ICU-Sepsis, the example plant, and any problem files with a model and a baseline.
"""

import logging
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from processes import PSRL, measure
from scipy.stats import beta

sys.path += [str(Path(__file__).parent.parent / folder) for folder in ("examples", "tests")]

import plant  # noqa: E402
import random_logs  # noqa: E402
import sepsis  # noqa: E402

import psrl_pyomo as psrl  # noqa: E402
from psrl_pyomo.learners.proposal import safest_policy  # noqa: E402
from psrl_pyomo.logs.counting import read_log  # noqa: E402
from psrl_pyomo.models.portals import Edits
from psrl_pyomo.planning.estimate import Estimate  # noqa: E402
from psrl_pyomo.planning.offline import ReplaySearch  # noqa: E402
from psrl_pyomo.planning.settings import Settings  # noqa: E402
from psrl_pyomo.proofs.shares import split_to_plan  # noqa: E402
from psrl_pyomo.proofs.worst_case import WorstCase  # noqa: E402


def speed(folder):
    task, log, certificate = folder / "task.json", folder / "log.csv", folder / "certificate.json.gz"
    psrl.save_problem(replace(truth := sepsis.true_problem(), dynamics=None), task)
    print("| Patients | `plan --p 0.19` | Memory | Of the time by the LP | Answer |\n" + "|---" * 5 + "|")
    for patients in (20_000, 200_000):
        sepsis.write_log(patients, log)
        peer = measure(*PSRL, "plan", task, "--log", log, "--route", "compiled", "--json")
        ours = measure(*PSRL, "plan", task, "--log", log, "--certificate", certificate, "--json")
        answer = ours.reply["risk_bound"] or ours.reply["least_p"]
        print(
            f"| {patients:,} | {ours.seconds:.0f} s | {ours.megabytes:.0f} MB | {ours.seconds / peer.seconds:.2f} "
            f"| {ours.reply['status']} at {answer:.4f} |",
            flush=True,
        )
    checked, exact = (
        measure(*PSRL, "verify", certificate, "--json"),
        psrl.evaluate(truth, psrl.load_certificate(certificate).policy),
    )
    print(
        f"`verify`: {checked.reply['holds']} in {checked.seconds:.1f} s. True risk {exact.risk:.4f}, cost "
        f"{exact.cost:.2f}."
    )
    counted = psrl.certify(task, "logged", log, p=1).certificate
    peer = beta.ppf(0.99, counted.failures + 1, counted.episodes - counted.failures)
    print(f"The clinicians: {counted.risk_bound:.4f}, against Clopper and Pearson's {peer:.4f}.")


def plant_problem():
    pairs = [(f"{heat}{stage}", a) for heat in ("cool", "hot") for stage in range(1, 9) for a in plant.COSTS]
    pairs = [pair for pair in pairs if pair[0] != "hot1"]
    return psrl.load_problem({
        "name": "plant", "start": "cool1", "goal": ["done"], "unsafe": ["trip"], "p": 1,
        "transitions": [[*pair, *outcome] for pair in pairs for outcome in plant.outcomes(*pair).items()],
        "costs": [[*pair, plant.COSTS[pair[1]]] for pair in pairs],
        "baseline": [[*pair, 0.2 if pair[1] == "hard" else 0.8] for pair in pairs],
    })  # fmt: skip


def least_bounds(truth, log):
    """Each kind's least bound under the default split of δ, and the true risk of the policy that has it."""
    problem = replace(truth, dynamics=None).with_p(0)
    read, task = read_log(problem, log), problem.task
    counts, provenance = read.accepted()
    intervals_delta, replay_delta = split_to_plan(task, rivals=True)
    worst, whole = WorstCase(replace(task, delta=intervals_delta), counts), Estimate(task, counts)
    chosen, w = safest_policy(worst)
    weights = np.r_[
        np.bincount(chosen, minlength=whole.phases.n_before), np.ones(whole.phases.n_choices - whole.phases.n_before)
    ]
    history = read.history(provenance.waived)
    trial = ReplaySearch(history, whole, replay_delta, Settings(), Edits()).safest
    policies = whole.phases.policy(weights, task.baseline), trial.policy
    risks = [psrl.evaluate(truth, policy).risk for policy in policies]
    return worst.bound(w), risks[0], trial.bound, risks[1]


def bounds(folder, others):
    log = folder / "log.csv"
    print("| Problem | Episodes | Intervals | Its true risk | Replay | Its true risk |\n" + "|---" * 6 + "|")
    for truth in (*map(psrl.load_problem, others), plant_problem(), sepsis.true_problem()):
        on_sepsis = truth.task.name == "icu-sepsis"
        for episodes in (20_000, 200_000, 1_000_000) if on_sepsis else (1000, 10_000, 100_000):
            if on_sepsis:
                sepsis.write_log(episodes, log)
            else:
                played = []
                while len(played) < episodes:
                    played += random_logs.play(truth, truth.task.baseline, episodes - len(played), 0, first=len(played))
                random_logs.write_episodes(log, truth.task.space, played)
            cells = " | ".join(f"{value:.3g}" for value in least_bounds(truth, log))
            print(f"| `{truth.task.name}` | {episodes:,} | {cells} |", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        speed(Path(scratch)) if sys.argv[1] == "speed" else bounds(Path(scratch), sys.argv[2:])
