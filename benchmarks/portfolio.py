"""The portfolio learner with its defaults: `portfolio.py SEEDS PROBLEM:EPISODES…`.

SEEDS is a list such as 0,1,2. `sepsis` names ICU-Sepsis at p = 0.25. `controllers.py` measures systems.
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parent.parent / "examples"))

import sepsis  # noqa: E402

import psrl_pyomo as psrl  # noqa: E402


def last_tenth(run, episodes):
    """The true cost where the model is known, and otherwise the observed one."""
    rows = list(run.history())
    shares = [min(max(row.episode + row.episodes - 1 - 0.9 * episodes, 0), row.episodes) for row in rows]
    costs = [row.observed_cost / row.episodes if row.cost is None else row.cost for row in rows]
    return float(np.average(costs, weights=shares))


def measured(problem, episodes, seed):
    began = time.process_time()
    run = psrl.learn(problem, "portfolio", episodes=episodes, seed=seed)
    seconds, summary = time.process_time() - began, run.summary
    return {
        "regret": summary["regret"],
        "last tenth": last_tenth(run, episodes),
        "unsafe share": summary["unsafe_episodes"] / episodes,
        "largest true risk": summary["max_risk"],
        "CPU seconds": seconds,
    }


def shown(figures):
    return ", ".join(f"{key} {value:.5g}" for key, value in figures.items() if value is not None)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name, _, episodes in (item.rpartition(":") for item in sys.argv[2:]):
        problem, runs = sepsis.true_problem(0.25) if name == "sepsis" else psrl.load_problem(name), []
        for seed in map(int, sys.argv[1].split(",")):
            runs.append(measured(problem, int(episodes), seed))
            print(f"{name}, seed {seed}: {shown(runs[-1])}", flush=True)
        means = {key: np.mean([run[key] for run in runs]) for key, value in runs[0].items() if value is not None}
        print(f"{name}, mean: {shown(means)}", flush=True)
