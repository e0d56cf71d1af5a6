"""The certified learner's regret, and how the cost of a run grows with its length."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from processes import PSRL, measure

import psrl_pyomo as psrl

SEEDS = range(5)


def regret_table():
    print("| Problem | Episodes | Regret | Never learning | Largest true risk | p | Time a run |\n" + "|---" * 7 + "|")
    for name, episodes in (("paper", 10**5), ("paper", 10**6), ("frozenlake", 10**5), ("ledge", 10**5)):
        runs = [psrl.learn(name, episodes=episodes, seed=seed).summary for seed in SEEDS]
        never = episodes * (psrl.evaluate(name, "baseline").cost - runs[0]["optimal_cost"])
        regret, seconds = (np.mean([run[key] for run in runs]) for key in ("regret", "seconds"))
        risk = max(run["max_risk"] for run in runs)
        print(
            f"| `{name}` | {episodes:,} | {regret:,.0f} | {never:,.0f} | {risk:.3f} "
            f"| {runs[0]['p']} | {seconds:.1f} s |"
        )


def growth_table():
    print("\n| pSRL on `paper` | Memory | Time for each plan | Regret |\n|---|---|---|---|")
    for episodes, replan in ((10**5, "every"), (10**6, "every"), (10**6, "1.01")):
        with tempfile.TemporaryDirectory() as folder:
            flags = ("--episodes", episodes, "--replan", replan, "--out", folder, "--json")
            run = measure(*PSRL, "learn", "paper", "--algorithm", "psrl", *flags)
        each = 1000 * run.reply["seconds"] / run.reply["solves"]
        print(
            f"| {episodes:,} episodes, `--replan {replan}` | {run.megabytes:.0f} MB | {each:.2f} ms "
            f"| {run.reply['regret']:,.0f} |"
        )


def plan_from_samples(path, samples=3 * 10**7):
    """`plan` from that many draws of each pair, with the model left out of the problem."""
    document, random, rows = json.loads(Path(path).read_text()), np.random.default_rng(0), {}
    for state, action, target, probability in document.pop("transitions"):
        rows.setdefault((state, action), {})[target] = probability
    lines, document["actions"] = ["state,action,next_state,count"], {}
    for (state, action), row in rows.items():
        document["actions"].setdefault(state, []).append(action)
        hits = random.multinomial(samples, np.array(list(row.values())) / sum(row.values()))
        lines += [f"{state},{action},{target},{count}" for target, count in zip(row, hits, strict=True)]
    with tempfile.TemporaryDirectory() as folder:
        task, log, policy = (Path(folder, name) for name in ("task.json", "log.csv", "policy.json"))
        task.write_text(json.dumps(document))
        log.write_text("\n".join(lines))
        run = measure(*PSRL, "plan", task, "--log", log, "--policy", policy, "--json")
        exact = psrl.evaluate(path, policy)
    print(
        f"\n`plan` on `{document['name']}`: {run.reply['status']} in {run.seconds:.1f} s, bound "
        f"{run.reply['risk_bound']:.3g}, true risk {exact.risk:.3g}, true cost {exact.cost:.4f}."
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        plan_from_samples(sys.argv[1])
    else:
        regret_table()
        growth_table()
