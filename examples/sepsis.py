"""ICU-Sepsis, from its package to a verified policy: `python examples/sepsis.py PATIENTS FOLDER`.

This is a benchmark, and NO MEDICAL ADVICE. Its model was estimated from the MIMIC-III hospital records by Choudhary,
Gupta and Thomas (2024), and comes under the MIT licence. Get it with `pip install --no-deps icu-sepsis`.
The patients here are simulated from that model, under the clinicians' policy. `plan` sees only their log.
"""

import csv
import importlib.util
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import psrl_pyomo as psrl

DEATH, SURVIVAL = 713, 714  # The states below these are living.
P = 0.19  # The clinicians' own risk is 0.218.


def tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The transitions, the start and the clinicians' policy. The package is found but not imported."""
    found = importlib.util.find_spec("icu_sepsis")
    if found is None or found.origin is None:
        sys.exit("This needs the benchmark's data: pip install --no-deps icu-sepsis")
    data = np.load(Path(found.origin).parent / "envs" / "assets" / "dynamics.npz")
    size = SURVIVAL + 1
    return data["tx_mat"][:size, :, :size], data["d_0"][:size], data["expert_policy"][:size]


def true_problem(p: float = P) -> psrl.Problem:
    """An action is five levels of fluids by five of vasopressors. It costs 1, and a quarter for each level."""
    transitions, start, clinicians = tables()
    transitions[DEATH:] = 0
    actions = np.arange(transitions.shape[1])
    costs = np.tile(1 + (actions // 5 + actions % 5) / 4, (len(transitions), 1))
    return psrl.problem_from_arrays(
        transitions, costs, start=start, goal=[SURVIVAL], unsafe=[DEATH], p=p, baseline=clinicians, name="icu-sepsis"
    )


def write_log(patients: int, path: Path, seed: int = 0) -> None:
    transitions, start, clinicians = tables()
    random, n_actions = np.random.default_rng(seed), transitions.shape[1]

    def sampler(rows: np.ndarray):
        """Draws a column for each of some rows. Row r's cumulative probabilities are laid out from r to r + 1."""
        edges = (np.arange(len(rows))[:, None] + (rows / rows.sum(1, keepdims=True)).cumsum(1).clip(max=1)).ravel()
        return lambda at: edges.searchsorted(at + random.random(len(at)), side="right") % rows.shape[1]

    act, move = sampler(clinicians[:DEATH]), sampler(transitions[:DEATH].reshape(-1, len(transitions)))
    patient, state, steps = np.arange(patients), random.choice(len(start), patients, p=start / start.sum()), []
    while len(patient):
        action = act(state)
        following = move(state * n_actions + action)
        steps.append(np.stack([patient, np.full(len(patient), len(steps)), state, action, following], axis=1))
        patient, state = patient[following < DEATH], following[following < DEATH]
    rows = np.concatenate(steps)
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["episode", "step", "state", "action", "next_state"])
        for part in np.array_split(rows[np.argsort(rows[:, 0], kind="stable")], len(rows) // 100_000 + 1):
            writer.writerows(part.tolist())


def main(patients: int, folder: Path) -> None:
    print("ICU-Sepsis is a benchmark. Nothing here is medical advice.")
    folder.mkdir(parents=True, exist_ok=True)
    truth, task, log = true_problem(), folder / "icu-sepsis.json", folder / "patients.csv"
    psrl.save_problem(replace(truth, dynamics=None), task, overwrite=True)
    write_log(patients, log)
    print(f"The clinicians' risk is at most {psrl.certify(task, 'logged', log, p=1).risk_bound:.4f}, by counting.")
    found = psrl.plan(task, log)
    if found.certificate is None:
        sys.exit(f"No policy is certified at p = {P}. The least p for {patients:,} patients is {found.least_p}.")
    psrl.save_policy(found.policy, folder / "policy.csv", overwrite=True)
    psrl.save_certificate(found.certificate, folder / "certificate.json.gz", overwrite=True)
    verdict, exact = psrl.verify(folder / "certificate.json.gz", task), psrl.evaluate(truth, found.policy)
    print(
        f"The new policy's risk is at most {verdict.risk_bound:.4f}, by {verdict.evidence}. Verified: {verdict.holds}."
    )
    print(f"In the model, which `plan` never saw, its risk is {exact.risk:.4f} and its cost {exact.cost:.2f}.")


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
